"""The ways to plan a window for devices that are billed one by one."""
