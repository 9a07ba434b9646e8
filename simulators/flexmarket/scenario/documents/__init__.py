"""A scenario as plain data: its file, its overrides, its attachments and their checks."""
