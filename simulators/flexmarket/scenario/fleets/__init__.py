"""From a `[[fleet]]` table to its devices: their values, their stays and their buses."""
