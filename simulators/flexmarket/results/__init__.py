"""The results folder: tables, summary and report."""
