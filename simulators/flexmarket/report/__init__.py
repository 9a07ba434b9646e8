"""Figures of a run, the page that shows them, and tables as CSV."""
