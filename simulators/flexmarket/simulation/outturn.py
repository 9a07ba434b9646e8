"""Slots as they turned out, whether as planned or not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from flexmarket.arrays import Columns, Rows
from flexmarket.coordination.agreement import ClearedWindow
from flexmarket.markets.market import Clearing, Market, Tables
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import Statement

T = TypeVar("T")


@dataclass(frozen=True)
class Outturn:
    """One or more slots from `first_slot` on. The sequences have an entry for each participant."""

    first_slot: int
    slots: int
    clearing: Clearing
    """At the prices that are paid."""
    totals: Sequence[Totals]
    prices: Sequence[Prices]
    statements: Sequence[Statement]
    costs: dict[str, float]
    cost_scale: float
    payments: dict[str, float]
    shortages: list[Columns]
    tables: Tables

    @classmethod
    def of(
        cls, market: Market, clearing: Clearing, statements: Sequence[Statement], first_slot: int
    ) -> Outturn:
        """The slots of a clearing, at its own prices."""
        return cls(
            first_slot=first_slot,
            slots=market.timeline.slots,
            clearing=clearing,
            totals=clearing.mixes,
            prices=[clearing.prices_at(connection) for connection in clearing.connections],
            statements=statements,
            costs=clearing.dispatch.costs | {"discomfort": clearing.own_cost},
            cost_scale=clearing.cost_scale,
            payments=market.payments(clearing),
            shortages=market.shortages(clearing),
            tables=market.tables(clearing),
        )

    @classmethod
    def as_planned(cls, plan: ClearedWindow, first_slot: int) -> Outturn:
        """A window in which nothing unforeseen can happen."""
        outturn = cls.of(plan.market, plan.clearing, plan.statements, first_slot)
        outturn.add(plan.slot_tables)
        return outturn

    def add(self, tables: Tables) -> None:
        """More tables, and more columns for those that it has."""
        for name, columns in tables.items():
            self.tables.setdefault(name, {}).update(columns)

    def holds(self, slot: int) -> bool:
        return self.first_slot <= slot < self.first_slot + self.slots

    def with_reserve_of(self, market: Market, clearing: Clearing) -> Outturn:
        """The same slots, with the reserve that another clearing of them has bought."""
        tables = market.tables(clearing)
        costs = _on_reserve(clearing.dispatch.costs)
        return replace(
            self,
            costs=self.costs | costs,
            cost_scale=self.cost_scale + sum(costs.values()),
            payments=self.payments | _on_reserve(market.payments(clearing)),
            tables={
                name: columns | _on_reserve(tables.get(name, {}))
                for name, columns in self.tables.items()
            },
        )

    def rows(self, slot: int) -> Rows:
        """One slot's rows of each table."""
        column = slot - self.first_slot
        rows = {name: _one_slot(table, column) for name, table in self.tables.items()}
        if self.clearing.parts is not None:
            self.clearing.parts.enter_into(rows, column)
        return rows


def _one_slot(table: Columns, column: int) -> Columns:
    """If the table has a column `is_listed`, that says which rows there are."""
    rows = {key: cells[:, column] if np.ndim(cells) == 2 else cells for key, cells in table.items()}
    is_listed = rows.pop("is_listed", None)
    if is_listed is None:
        return rows
    return {key: cells[is_listed] for key, cells in rows.items()}


def _on_reserve(entries: Mapping[str, T]) -> dict[str, T]:
    """A market names all its columns, costs and payments for reserve products with that word."""
    return {key: value for key, value in entries.items() if "reserve" in key}
