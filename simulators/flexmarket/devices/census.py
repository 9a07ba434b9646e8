"""A group of devices as weighted classes: all that a price round needs to know of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices import KINDS
from flexmarket.devices.chain import Chain, tally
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

    def duty(self, rule: Rule) -> Floats:
        kind = KINDS[self.kind]
        if "baseline" in rule:
            return kind.baseline_duty(self.classes, rule["baseline"], len(self.fixed_mw))
        return kind.best_duty(self.classes, Prices.from_message(rule))

    def mixed_duty(self, rules: Sequence[Rule], weights: Sequence[float]) -> Floats:
        duty = np.zeros((len(self.rating_mw), len(self.fixed_mw)))
        for rule, weight in zip(rules, weights, strict=True):
            duty += weight * self.duty(rule)
        return duty

    def totals(self, rule: Rule) -> Totals:
        free = np.zeros_like(self.fixed_mw)
        sums = tally(self.classes, self.duty(rule), self.rating_mw, free, free)
        discomfort = float(self.slot_hours * self.rating_mw @ sums.discomfort)
        return Totals(sums.power_mw + self.fixed_mw, sums.reserve_mw, discomfort)

    def least_bill_per_mw(self, prices: Prices) -> Floats:
        duty = KINDS[self.kind].best_duty(self.classes, prices)
        sums = tally(self.classes, duty, self.rating_mw, prices.energy, prices.reserve)
        return self.slot_hours * (sums.energy_cost - sums.reserve_income + sums.discomfort)

    def to_message(self) -> Message:
        return {
            "kind": self.kind,
            "classes": [np.asarray(part).tolist() for part in self.classes],
            "rating_mw": self.rating_mw.tolist(),
            "fixed_mw": self.fixed_mw.tolist(),
            "slot_hours": self.slot_hours,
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
        )
