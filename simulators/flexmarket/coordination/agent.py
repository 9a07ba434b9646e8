"""The fleet side of every scheme: answers to the market's signals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexmarket.devices.chain import Plan
from flexmarket.devices.group import Bills, DeviceGroup
from flexmarket.exchange import Message, Prices, Totals

Handler = Callable[["Agent", Message], Message]


@dataclass(frozen=True)
class Commitment:
    plan: Plan
    totals: Totals
    bills: Bills
    signal_prices: Prices | None
    """The market's prices, if each device's own signal is to be written."""


class Agent:
    """Speaks for one group of devices."""

    def __init__(self, group: DeviceGroup, scheme_handlers: Mapping[str, Handler]) -> None:
        self.group = group
        self.memory: Any = None
        """For a scheme whose devices keep schedules between signals; it must offer `plan`."""
        self.commitment: Commitment | None = None
        self._handlers = {"quote": _quote, "settle": _settle, **scheme_handlers}

    def answer(self, signal: Message) -> Message:
        return self._handlers[signal["kind"]](self, signal)


def _quote(agent: Agent, signal: Message) -> Message:
    return agent.group.census.totals(signal["rule"]).to_message()


def _settle(agent: Agent, signal: Message) -> Message:
    group = agent.group
    if "rules" in signal:
        plan = group.plan(signal["rules"], signal["weights"])
    else:
        plan, agent.memory = agent.memory.plan, None
    prices = Prices.from_message(signal)
    totals, bills = group.settle(plan, prices, signal["offers_reserve"])
    if signal["commit"]:
        agent.commitment = Commitment(
            plan, totals, bills, prices if signal.get("own_signals") else None
        )
    return totals.to_message() | {
        "devices": group.devices,
        "regret": float(bills.regret.sum()),
        "max_regret": float(bills.regret.max()),
        "finishing": int((~np.isnan(bills.finish_h)).sum()),
        "finish_h": float(np.nansum(bills.finish_h)),
        "unmet_kwh": float(group.tasks.unmet_kwh.sum()),
    }
