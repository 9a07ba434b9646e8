"""The scenario schema, and everything that a scenario points to."""
