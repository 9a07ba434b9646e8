"""A group of devices as weighted classes: all that a price round needs to know of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import SCHEDULED
from flexmarket.devices.chain import Chain, Tally, rows_per_chunk, tally_chunks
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
        classes = self.classes.take(rows)
        duty = weights[0] * self._duty(rules[0], classes)
        for rule, weight in zip(rules[1:], weights[1:], strict=True):
            duty += weight * self._duty(rule, classes)
        return duty

    def totals(self, rule: Rule) -> Totals:
        sums = self._tally(rule, Prices(0 * self.fixed_mw, 0 * self.fixed_mw))
        discomfort = float(self.slot_hours * (self.rating_mw * sums.discomfort).sum())
        return Totals(sums.power_mw + self.fixed_mw, sums.reserve_mw, discomfort)

    def least_bill_per_mw(self, prices: Prices) -> Floats:
        sums = self._tally(prices.to_message(), prices)
        return self.slot_hours * (sums.energy_cost - sums.reserve_income + sums.discomfort)

    def _duty(self, rule: Rule, classes: Chain) -> Floats:
        kind = SCHEDULED[self.kind]
        if "baseline" in rule:
            return kind.baseline_duty(classes, rule["baseline"], len(self.fixed_mw))
        return kind.best_duty(classes, Prices.from_message(rule))

    def _tally(self, rule: Rule, prices: Prices) -> Tally:
        step = rows_per_chunk(len(self.fixed_mw))
        chunks = [slice(first, first + step) for first in range(0, len(self.rating_mw), step)]

        def plan(rows: slice) -> Floats:
            return self._duty(rule, self.classes.take(rows))

        return tally_chunks(self.classes, plan, chunks, self.rating_mw, prices)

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
        return cls(
            message["kind"],
            Chain._make(parts),
            np.array(message["rating_mw"]),
            np.array(message["fixed_mw"]),
            message["slot_hours"],
            message["devices"],
        )
