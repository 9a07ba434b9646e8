"""A run that is known in advance: one negotiation in the first slot settles them all."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexmarket.coordination.outcome import coordinate
from flexmarket.coordination.roles import Operator, Talk
from flexmarket.coordination.scheme import Round, Scheme, Setting
from flexmarket.exchange import Rows
from flexmarket.markets.market import Tables


class AheadOperator(Operator):
    def __init__(self, scheme: Scheme, setting: Setting) -> None:
        self._scheme, self._setting = scheme, setting

    def clear(self, slot: int) -> Talk[Rows]:
        if slot == 0:
            self._outcome = outcome = yield from coordinate(self._scheme, self._setting)
            self.feasible = outcome.clearing.feasible
            self._tables = outcome.market.tables(outcome.clearing)
            if len(outcome.rounds) > 1:
                numbers, demand_mw = zip(*outcome.demand_by_round_mw.items(), strict=True)
                self._tables["round_demand"] = {"round": numbers, "demand_mw": np.array(demand_mw)}
        rows, parts = rows_of_slot(self._tables, slot), self._outcome.clearing.parts
        if parts is not None:
            parts.enter_into(rows, slot)
        return rows

    def summary(self) -> dict[str, Any]:
        return self._outcome.summary

    def whole_run_tables(self) -> Rows:
        return {"rounds": round_rows(self._outcome.rounds), **self._outcome.agreement.tables}


def rows_of_slot(tables: Tables, slot: int) -> Rows:
    return {
        name: {
            key: cells[:, slot] if np.ndim(cells) == 2 else cells for key, cells in table.items()
        }
        for name, table in tables.items()
    }


def round_rows(rounds: list[Round]) -> dict[str, Any]:
    columns = dict(zip(Round._fields, zip(*rounds, strict=True), strict=True))
    return {"round": np.arange(len(rounds)) + 1, **columns}
