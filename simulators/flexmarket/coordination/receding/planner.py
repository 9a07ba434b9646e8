"""The clearings of a receding horizon, and the plan that is in force."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.outcome import Outcome, coordinate
from flexmarket.coordination.receding.horizon import Prospects, shifted
from flexmarket.coordination.roles import State, Talk
from flexmarket.coordination.scheme import Channel, Scheme, Setting
from flexmarket.devices.census import Rule
from flexmarket.exchange import Rows
from flexmarket.markets.market import Market
from flexmarket.markets.price_parts import PriceParts

MOST_EARLIER_RULES = 8


class Planner:
    def __init__(
        self, scheme: Scheme, eager: bool, setting: Setting, whole: Market, prospects: Prospects
    ) -> None:
        self._scheme, self._eager, self._setting = scheme, eager, setting
        self._whole, self.prospects = whole, prospects
        self.state: State = {"start": 0, "rules": [], "latest": {}, "first": {}}
        """`latest` and `first` have arrays whose last axis counts the slots from `start`."""

    def is_due(self, slot: int) -> bool:
        horizon = self.prospects.horizon
        return slot % horizon.every_slots == 0 or horizon.calendar.calls_for_clearing(slot)

    def latest(self, key: str, slot: int) -> Floats:
        return np.asarray(self.state["latest"][key][..., slot - self.state["start"]])

    def enter_into(self, rows: Rows, slot: int) -> None:
        """What the first window that held this slot made of it, and the last one's price parts."""
        column = slot - self.state["start"]
        for key, cells in self.state["first"].items():
            rows["buses"][f"planned_{key}"] = cells[:, column]
        if self.state["parts"] is not None:
            PriceParts(*self.state["parts"]).enter_into(rows, column)

    def clear(self, slot: int) -> Talk[Outcome]:
        outlook = self.prospects.expected(slot)
        slots, elapsed = outlook.slots.stop - slot, slot - self.state["start"]
        opening = {"kind": "window", "slots": slots, "eager": self._eager}
        yield from Channel(self._setting).ask_each(opening)
        day = max(round(24 / self._whole.timeline.slot_hours), 1)
        earlier = [[shifted(r, elapsed, slots, day) for r in each] for each in self.state["rules"]]
        setting = replace(
            self._setting, new_market=lambda: self._whole.over(outlook), earlier_rules=earlier
        )
        outcome = yield from coordinate(self._scheme, setting)
        clearing, demand = outcome.clearing, outlook.demand
        plan = {
            "price": clearing.price,
            "flexible_mw": clearing.flexible_mw,
            "inflexible_mw": demand.inflexible_mw,
            "renewable_mw": demand.renewable_mw,
        }
        first = {}
        for key, cells in plan.items():
            kept = self.state["first"].get(key, cells[:, :0])[:, elapsed:]
            first[key] = np.hstack([kept, cells[:, kept.shape[1] :]])
        own = np.reshape([clearing.prices_at(site).energy for site in clearing.sites], (-1, slots))
        latest = plan | {"reserve_price": clearing.reserve_price, "site_price": own}
        self.state = {
            "start": slot,
            "rules": _rules_in_use(outcome),
            "latest": latest,
            "parts": clearing.parts,
            "first": first,
        }
        return outcome


def _rules_in_use(outcome: Outcome) -> list[list[Rule]]:
    """As rounds for the next clearing: the last prices, and each participant's weightiest rules."""
    by_participant: list[Any] = []
    for site, plan in zip(outcome.clearing.sites, outcome.agreement.plans, strict=True):
        weights = np.array(plan.get("weights", []))
        used = [plan["rules"][n] for n in np.argsort(-weights, kind="stable") if weights[n] > 1e-3]
        by_participant.append([outcome.clearing.prices_at(site).to_message(), *used])
    rounds = min(max(map(len, by_participant), default=0), MOST_EARLIER_RULES)
    return [[rules[min(n, len(rules) - 1)] for rules in by_participant] for n in range(rounds)]
