"""Thin mosaik adapters, and their wiring."""
