"""`one-shot` on a nodal market: the operator runs the price rounds alone, on the devices' classes.

One price cannot choose among tied schedules, so the single signal that follows holds the rounds'
prices and their weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator, answers
from flexmarket.aggregators.planners.classes import DeviceClasses
from flexmarket.arrays import Column, Floats
from flexmarket.coordination.agreement import Agreement
from flexmarket.coordination.equilibrium import Equilibrium
from flexmarket.coordination.negotiation import Negotiation, converse
from flexmarket.devices import KINDS
from flexmarket.devices.tasks import Constraints, Window
from flexmarket.protocol.quantities import Totals
from flexmarket.protocol.signals import Exchange, Quote, Quoted, QuoteEach, Signal
from flexmarket.protocol.wire import Check


@dataclass(frozen=True)
class ClassTable:
    """An aggregator's `DeviceClasses`, as they cross a socket."""

    kind: str
    devices: int
    rows: int
    window: Window
    columns: dict[str, Annotated[Column, Check.NONE]]
    series: dict[str, Floats]
    weights: Floats
    fixed_mw: Floats

    @property
    def classes(self) -> DeviceClasses:
        tasks = Constraints(self.window, np.arange(self.rows), self.columns, self.series)
        fixed = Totals(self.fixed_mw)
        return DeviceClasses(KINDS[self.kind], tasks, self.weights, fixed)


@dataclass(frozen=True)
class SendClasses(Signal[ClassTable], kind="census"):
    """Asks for the classes, so that the operator can work out quotes itself."""


class Emulation(Equilibrium):
    """Two messages for each aggregator: its classes, and its signal."""

    needs_single_devices = True

    @staticmethod
    def objection(classes: DeviceClasses) -> str | None:
        if classes.tasks.cost_function is not None:
            return 'a cost function from Python cannot be sent to the operator; use "equilibrium"'
        return None

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        tables = yield from negotiation.ask_each(SendClasses())
        classes = [table.classes for table in tables]

        def answer(index: int, signal: Signal[object]) -> object:
            if isinstance(signal, QuoteEach):
                return Quoted([classes[index].quote(rule) for rule in signal.rules])
            assert isinstance(signal, Quote)
            return classes[index].quote(signal.rule)

        agreement = converse(super().negotiate(negotiation), answer)
        return replace(agreement, messages=2 * len(classes))


@answers(SendClasses)
def _send_classes(aggregator: Aggregator, signal: SendClasses) -> ClassTable:
    classes = aggregator.fleet.responses.classes
    devices = aggregator.fleet.devices
    tasks = classes.tasks
    return ClassTable(
        kind=devices.name,
        devices=devices.data.count,
        rows=len(tasks),
        window=tasks.window,
        columns=dict(tasks.columns),
        series=dict(tasks.series),
        weights=classes.weights,
        fixed_mw=classes.fixed.power_mw,
    )
