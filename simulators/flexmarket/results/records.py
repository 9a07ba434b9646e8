"""A market's outcome as rows, slot by slot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from flexmarket.coordination.outcome import Outcome
from flexmarket.markets.market import Tables


def outcome_tables(main: Outcome, compared: Mapping[str, Outcome]) -> Tables:
    tables = main.market.tables(main.clearing)
    clearings = {name: each.clearing for name, each in compared.items() if each.clearing.feasible}
    if clearings:
        buses, others = main.market.bus_numbers, clearings.values()
        tables["compared"] = {
            "coordination": np.repeat(list(clearings), len(buses)),
            "bus": np.tile(buses, len(clearings)),
            "flexible_mw": np.vstack([each.flexible_mw for each in others]),
            "price": np.vstack([each.price for each in others]),
            "reserve_price": np.repeat([each.reserve_price for each in others], len(buses), axis=0),
        }
    return tables


def rows_of_slot(tables: Tables, slot: int) -> dict[str, dict[str, list[Any]]]:
    def cut(column: Any) -> list[Any]:
        column = np.asarray(column)
        return list((column[:, slot] if column.ndim == 2 else column).tolist())

    return {name: {key: cut(table[key]) for key in table} for name, table in tables.items()}


def whole_run_tables(outcome: Outcome) -> dict[str, dict[str, list[Any]]]:
    rounds = {
        "round": list(range(1, len(outcome.rounds) + 1)),
        "total_cost": [each.total_cost for each in outcome.rounds],
        "gap": [each.gap for each in outcome.rounds],
        "feasible": [each.feasible for each in outcome.rounds],
    }
    return {
        name: {key: np.asarray(column).tolist() for key, column in table.items()}
        for name, table in {"rounds": rounds, **outcome.tables}.items()
    }
