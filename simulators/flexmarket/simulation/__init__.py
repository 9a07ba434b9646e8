"""The one loop of every run: plan a window, carry out its slots, and keep the books."""
