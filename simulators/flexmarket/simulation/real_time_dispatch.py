"""Generators meet what is really drawn in a slot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from flexmarket.markets.commitment.rules import Adherence
from flexmarket.markets.market import Clearing, Conditions, Market
from flexmarket.protocol.quantities import Connection, Totals


@dataclass(frozen=True)
class RealTimeDispatch:
    """The market of one slot, cleared around fixed powers. Its prices are the real-time ones."""

    market: Market
    clearing: Clearing

    @classmethod
    def of(
        cls, whole_run: Market, real: Conditions, at: Sequence[Connection], drawn: Sequence[Totals]
    ) -> RealTimeDispatch:
        """Units depart from the plan's ramps, and then from its commitment, to avoid a shortage."""
        if real.planned_units is None:
            steps = [Adherence.NONE]
        elif real.least_mw is not None:
            steps = [Adherence.COMMITMENT]
        else:
            steps = [Adherence.RAMPS, Adherence.COMMITMENT, Adherence.NONE]
        tried = []
        for adherence in steps:
            market = whole_run.over(replace(real, adherence=adherence))
            attempt = cls(market, market.clear_fixed(at, drawn))
            tried.append(attempt)
            if attempt.shortage_cost == 0:
                break
        feasible = [each for each in tried if each.clearing.feasible]
        best = min(feasible or tried, key=lambda each: each.shortage_cost)
        return cls(best.market, best.market.priced(best.clearing))

    @property
    def shortage_cost(self) -> float:
        """To four digits, so that the solver's noise does not decide between two dispatches."""
        cost = self.clearing.dispatch.costs.get("shortage", 0.0)
        return float(f"{cost:.4g}")

    @property
    def is_short(self) -> bool:
        return not self.clearing.feasible or self.shortage_cost != 0
