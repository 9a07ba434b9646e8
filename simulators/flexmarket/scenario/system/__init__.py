"""From a scenario to its power system: grids, loads, generators, markets, windows and events."""
