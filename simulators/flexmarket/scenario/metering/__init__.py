"""From `[[site]]` and `tariff` tables to meters, with their loads and limits."""
