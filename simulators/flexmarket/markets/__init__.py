"""Demand and offers in, prices and dispatch out."""
