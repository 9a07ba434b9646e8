"""A group of devices as weighted classes: all that a price round needs to know of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import SCHEDULED
from flexmarket.devices.chain import Chain, Tally, tally_chunks
from flexmarket.exchange import Message, Prices, Totals

Rule = Mapping[str, Any]
"""How a device picks a schedule: `{baseline}`, or its best response to `{price, reserve_price}`."""


@dataclass(frozen=True)
class Census:
    kind: str
    classes: Chain
    rating_mw: Floats
    fixed_mw: Floats
    slot_hours: float
    devices: int

    @property
    def busy(self) -> Mask:
        """The classes that hold devices with something to do."""
        return (self.rating_mw > 0) & (self.classes.top_level > 0)

    def mixed_duty(
        self, rules: Sequence[Rule], weights: Sequence[float], rows: slice | Ints
    ) -> Floats:
        """Levels are mixed, not powers, so no slot has both charging and discharging."""
        classes = self.classes.take(rows)
        change = weights[0] * self._changes(rules[0], classes)
        for rule, weight in zip(rules[1:], weights[1:], strict=True):
            change += weight * self._changes(rule, classes)
        return classes.duty(change)

    def totals(self, rule: Rule) -> Totals:
        sums = self._tally(rule, Prices(0 * self.fixed_mw, 0 * self.fixed_mw))
        discomfort = float(self.slot_hours * (self.rating_mw * sums.discomfort).sum())
        return Totals(sums.power_mw + self.fixed_mw, sums.reserve_mw, discomfort)

    def least_bill_per_mw(self, prices: Prices) -> Floats:
        sums = self._tally(prices.to_message(), prices)
        return self.slot_hours * (sums.energy_cost - sums.reserve_income + sums.discomfort)

    def _changes(self, rule: Rule, classes: Chain) -> Floats:
        kind = SCHEDULED[self.kind]
        if "baseline" in rule:
            return kind.baseline_changes(classes, rule["baseline"], len(self.fixed_mw))
        return kind.best_changes(classes, Prices.from_message(rule))

    def _tally(self, rule: Rule, prices: Prices) -> Tally:
        step = self.classes.rows_per_chunk(len(self.fixed_mw))
        chunks = [slice(first, first + step) for first in range(0, len(self.rating_mw), step)]
        # Where wasting energy pays, it is allowed here: that keeps the answers convex, and a bound.
        wasteful = np.less(rule["price"], rule["reserve_price"]) if "price" in rule else None

        def course(classes: Chain, _: slice) -> tuple[Floats, Floats]:
            change = self._changes(rule, classes)
            return classes.duty(change, wasteful), change

        return tally_chunks(self.classes, course, chunks, self.rating_mw, prices)

    def to_message(self) -> Message:
        return {
            "kind": self.kind,
            "classes": [np.asarray(part).tolist() for part in self.classes],
            "rating_mw": self.rating_mw.tolist(),
            "fixed_mw": self.fixed_mw.tolist(),
            "slot_hours": self.slot_hours,
            "devices": self.devices,
        }

    @classmethod
    def from_message(cls, message: Mapping[str, Any]) -> Census:
        parts = (np.array(part) if isinstance(part, list) else part for part in message["classes"])
        classes = Chain._make(parts)
        return cls(
            message["kind"],
            classes._replace(losses=classes.losses.reshape(-1, 3)),
            np.array(message["rating_mw"]),
            np.array(message["fixed_mw"]),
            message["slot_hours"],
            message["devices"],
        )
