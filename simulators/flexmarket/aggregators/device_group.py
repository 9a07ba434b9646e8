"""The devices of one fleet at one bus as a run goes: their events, their bills, their tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from flexmarket.aggregators.bills import AMOUNTS, Bills, Invoice, invoice
from flexmarket.aggregators.delivery import Delivery
from flexmarket.aggregators.responses import Schedules
from flexmarket.arrays import Column, Columns, Floats, Rows, State
from flexmarket.devices.kind import DeviceEvent, DeviceKind
from flexmarket.devices.tasks import Course, Tasks
from flexmarket.horizon import Horizon, Occurrence
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import EventEffect, Figure, Statement

RandomStream = Callable[[str, str], np.random.Generator]
"""Gives the random numbers of one event in one slot."""

# So many devices of a fleet are followed in every run, for the report.
SAMPLED_DEVICES = 5
_NOT_FIGURES = {*AMOUNTS, "payment", "bill", "regret", "finish_h"}


class DeviceGroup:
    """It carries out the schedules that it is given. It counts its devices from 0."""

    def __init__(
        self, devices: DeviceKind, horizon: Horizon, fleet: str, stream: RandomStream
    ) -> None:
        self.devices, self.fleet, self.slot = devices, fleet, -1
        self.bills, self.events = Bills(devices.data.count), list[EventEffect]()
        self.scheme_columns: dict[str, Column] = {}
        """What a scheme or a site adds to the table `devices`."""
        self._horizon, self._stream = horizon, stream
        self._deliveries: list[Delivery] = []
        """What it has carried out since it last entered a slot, in the order of the slots."""

    def enter(self, slot: int) -> None:
        """Begin a slot, and let its events befall the devices."""
        self._deliveries = []
        self._undergo(slot)

    def follow(self, tasks: Tasks, schedules: Schedules) -> None:
        """Carry out schedules that someone else pays for."""
        free = Prices.for_energy(np.zeros(tasks.window.slots))
        found = self._invoice(tasks, schedules, free, offers_reserve=False, is_final=True)
        self._carry_out(tasks, schedules, free, found)

    def statement(self) -> Statement:
        """The kind's figures are worked out only once the last slot is carried out."""
        count, figures = self.devices.data.count, dict[str, Figure]()
        if self._is_finished:
            own, columns = self.devices.columns(), self.bills.table(self.devices.has_deadline)
            named = {name: own[name] for name in self.devices.figures if name in own}
            named |= {name: columns[name] for name in columns.keys() - _NOT_FIGURES}
            named["mean_finish_h"] = columns["finish_h"][~np.isnan(columns["finish_h"])]
            for name, values in sorted(named.items()):
                value = values.max() if name.startswith("max_") else values.sum()
                figures[name] = Figure(float(value), len(values))
        max_regret = float(self.bills.columns.get("regret", np.zeros(1)).max())
        return Statement(devices=count, max_regret=max_regret, figures=figures)

    def figures(self) -> dict[str, Figure]:
        """The statement's, with those that the market cannot work out for devices at a site."""
        count, sums = self.devices.data.count, self.bills.columns
        figures = {"devices": Figure(count)} | self.statement().figures
        if self._is_finished:
            figures["energy_mwh"] = Figure(float(sums["energy_mwh"].sum()))
            figures["mean_discomfort_cost"] = Figure(float(sums["discomfort_cost"].sum()), count)
        return figures

    # What the results take

    def fleet_row(self, slot: int) -> dict[str, float] | None:
        """`power_mw`, `reserve_mw` and whatever the kind reports; None while rounds go on."""
        return delivery.fleet_row(slot) if (delivery := self._holding(slot)) else None

    def device_tables(self, slot: int, schedules: bool) -> Iterator[tuple[str, Columns]]:
        """The rows that are due in this slot, with a `device` column, and their table's name."""
        if schedules and (delivery := self._ending_in(slot)):
            yield from delivery.device_tables(self.devices)

    def sample(self, slot: int) -> Rows:
        """The rows of its first few devices that are due in this slot, for the report."""
        delivery = self._ending_in(slot)
        first = delivery and next(delivery.device_tables(self.devices, SAMPLED_DEVICES), None)
        return {"sample_schedules": first[1]} if first else {}

    def device_columns(self) -> dict[str, Floats]:
        """After the last slot: one value for each device."""
        bills = self.bills.table(self.devices.has_deadline)
        return self.devices.columns() | bills | self.scheme_columns

    def state(self) -> State:
        own = {"devices": self.devices.state, "bills": self.bills.columns}
        return own | {"scheme_columns": self.scheme_columns}

    def restore(self, state: State) -> None:
        self.devices.state, self.bills.columns = state["devices"], state["bills"]
        self.scheme_columns = state["scheme_columns"]

    @property
    def _is_finished(self) -> bool:
        return self._ending_in(self._horizon.slots - 1) is not None

    def _holding(self, slot: int) -> Delivery | None:
        for each in self._deliveries:
            if slot <= each.last_slot:
                return each
        return None

    def _ending_in(self, slot: int) -> Delivery | None:
        return next((each for each in self._deliveries if each.last_slot == slot), None)

    def _events_in(self, slot: int) -> list[Occurrence]:
        lasting = self._horizon.calendar.during(slot, *self.devices.events)
        return [each for each in lasting if each.concerns(self.fleet)]

    def _undergo(self, slot: int) -> None:
        self.slot, self.events = slot, []
        for each in self._events_in(slot):
            rng = self._stream(str(each.number), str(slot))
            event = DeviceEvent(each.kind, each.share, rng, each.keys)
            self.events.append(EventEffect(each.kind, *self.devices.apply_event(slot, event)))

    def _invoice(
        self,
        tasks: Tasks,
        schedules: Schedules,
        prices: Prices,
        offers_reserve: bool = True,
        is_final: bool = False,
        reserve_call: float = 0.0,
    ) -> Invoice:
        def course(chunk: Tasks, rows: slice) -> Course:
            return self.devices.simulate(chunk, schedules(rows), reserve_call)

        observe = self.devices.observe if is_final else None
        return invoice(tasks, course, prices, offers_reserve, observe=observe)

    def _carry_out(
        self, tasks: Tasks, schedules: Schedules, prices: Prices, found: Invoice, call: float = 0.0
    ) -> Totals:
        found = found.with_fixed_power(tasks, prices)
        self.bills.add(tasks.device, found.by_row)
        self.devices.advance(tasks, found.end_state)
        sums = {"power_mw": found.totals.power_mw, "reserve_mw": found.totals.reserve_mw}
        self._deliveries.append(Delivery(tasks, schedules, prices, call, {**sums, **found.by_slot}))
        return found.totals
