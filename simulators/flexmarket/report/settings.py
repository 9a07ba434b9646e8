"""The keys in which the scenarios of several runs differ."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import shortened

MOST_KEYS = 20


def differing_keys(runs: Mapping[str, FinishedRun]) -> list[list[str]]:
    """A row for each such key, with each run's value. Runs without a folder give no rows."""
    scenarios = [_stored_keys(run) for run in runs.values()]
    if not all(scenarios):
        return []
    rows = []
    keys = dict.fromkeys(key for each in scenarios for key in each if key != "name")
    for key in keys:
        values = [each.get(key, "not set") for each in scenarios]
        if any(value != values[0] for value in values):
            rows.append([f"key {key}", *map(shortened, values)])
    return rows[:MOST_KEYS]


def _stored_keys(run: FinishedRun) -> dict[str, object]:
    table = run.tables.get("system")
    if not isinstance(table, Path):
        return {}
    try:
        return dict(_flat(tomllib.loads(table.with_name("scenario.toml").read_text("utf-8"))))
    except (OSError, ValueError):
        return {}


def _flat(content: Mapping[str, object], place: str = "") -> Iterator[tuple[str, object]]:
    """Keys as `--set` writes them."""
    for key, value in content.items():
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            value = {str(each.get("name", number)): each for number, each in enumerate(value)}
        if isinstance(value, dict):
            yield from _flat(value, f"{place}{key}.")
        else:
            yield place + key, value
