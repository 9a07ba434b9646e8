"""Customers who shed load, or add it, at a convex and rising cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices.costs import Cost, Function, FunctionCost, QuadraticCost
from flexmarket.devices.kind import Conflict, DeviceKind, Value, Values


class Curtailable(DeviceKind):
    values = (
        Value("linear", default=0, at_least=0, why="the cost has to rise"),
        Value("quadratic", default=0, at_least=0, why="the cost has to be convex"),
        Value("limit_mw", "MW", default=np.inf, at_least=0),
    )
    cost_values = ("linear", "quadratic")
    possible_if = "keep linear and quadratic above 0"

    def conflicts(self, values: Values) -> Iterator[Conflict]:
        if "linear" in values:
            free = (values["linear"] == 0) & (values["quadratic"] == 0)
            problem = "with a linear cost of 0 gives a cost that does not rise; raise either"
            yield Conflict(free, "quadratic", problem)


@dataclass(frozen=True)
class Customers:
    """Amounts are in MW and costs per hour. `needed_mw` is the size of the deficit or surplus."""

    values: Values
    function: Function | None = None

    def cost(self, needed_mw: float) -> Cost:
        upper_mw = np.minimum(self.values["limit_mw"], needed_mw)
        if self.function is not None:
            return FunctionCost(upper_mw, self.function)
        return QuadraticCost(upper_mw, self.values["linear"], self.values["quadratic"])

    def most_mw(self, each_at_most_mw: Floats) -> Floats:
        limits_mw = np.sort(self.values["limit_mw"])
        below = np.searchsorted(limits_mw, each_at_most_mw)
        whole_mw = np.r_[0, np.cumsum(limits_mw)][below]
        return np.asarray(whole_mw + (len(limits_mw) - below) * each_at_most_mw)

    def offer_mw(self, price: float, needed_mw: float, strategic: bool) -> Floats:
        """A bid times the price: equations (11) and (26) of the bidding model."""
        cost = self.cost(needed_mw)
        return cost.best_in_oligopoly(price, needed_mw) if strategic else cost.best(price, 0.0)

    def best_revenue(
        self, shed_mw: Floats, price: float, needed_mw: float, strategic: bool
    ) -> Floats:
        """The most that each could net by another bid, while the others keep theirs."""
        cost = self.cost(needed_mw)
        if not strategic:
            best_mw = cost.best(price, 0.0)
            return price * best_mw - cost.value(best_mw)
        others_bids = np.maximum(needed_mw - shed_mw, 1e-12 * needed_mw) / price
        best_mw = cost.best(needed_mw / others_bids, 2 / others_bids)
        return np.asarray(best_mw * (needed_mw - best_mw) / others_bids - cost.value(best_mw))
