"""The fleet side of every scheme: answers to the market's signals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from flexmarket.devices.group import Bills, DeviceGroup, Plan
from flexmarket.exchange import Message, Prices, Totals

Handler = Callable[["Agent", Message], Message]


@dataclass(frozen=True)
class Commitment:
    plan: Plan
    totals: Totals
    bills: Bills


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
        plan = group.plan_from_classes(group.census.mixed_duty(signal["rules"], signal["weights"]))
    else:
        plan, agent.memory = agent.memory.plan, None
    totals, bills = group.settle(plan, Prices.from_message(signal), signal["offers_reserve"])
    if signal["commit"]:
        agent.commitment = Commitment(plan, totals, bills)
    return totals.to_message() | {
        "devices": group.devices,
        "regret": float(bills.regret.sum()),
        "max_regret": float(bills.regret.max()),
        "unmet_kwh": float(group.tasks.unmet_kwh.sum()),
    }
