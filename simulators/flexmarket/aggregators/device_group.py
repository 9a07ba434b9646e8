"""The devices of one fleet at one bus as a run goes: their events, their bills, their tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from flexmarket.aggregators.bills import AMOUNTS, Bills, Invoice, invoice
from flexmarket.aggregators.delivery import Delivery
from flexmarket.aggregators.planners.planner import Schedules
from flexmarket.arrays import Column, Columns, Floats, Rows, State
from flexmarket.devices.kind import DeviceEvent, DeviceKind
from flexmarket.devices.tasks import Constraints, RowChoice, Trajectory
from flexmarket.horizon import Horizon, Occurrence
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import EventEffect, Figure, Statement
from flexmarket.protocol.traded import OWN_COST, ROW, TRADED

RandomStream = Callable[[str, str], np.random.Generator]
"""Gives the random numbers of one event in one slot."""

# So many devices of a fleet are followed in every run, for the report.
SAMPLED_DEVICES = 5
_NOT_FIGURES = {*AMOUNTS, "payment", "bill", "regret", "finish_h"}


class SchemeMemory:
    """What a coordination scheme keeps at an aggregator from one signal to the next."""

    def power_kw(self, rows: RowChoice) -> Floats:
        """The schedules that the devices hold, for a `FixSchedules` without rules."""
        raise NotImplementedError

    def tables(self, delivery: Delivery) -> Iterator[tuple[str, Columns]]:
        """More tables with a `device` column, for slots that were just carried out."""
        return iter(())

    def sample(self, slot: int) -> Rows:
        """More tables on the first few devices, for the report."""
        return {}


class DeviceGroup:
    """It carries out the schedules that it is given. It counts its devices from 0."""

    def __init__(
        self, devices: DeviceKind, horizon: Horizon, fleet: str, stream: RandomStream
    ) -> None:
        self.devices = devices
        self.fleet = fleet
        self.slot = -1
        self.run_slots = horizon.slots
        self.bills = Bills(devices.data.count)
        self.events: list[EventEffect] = []
        """Those of the present slot."""
        self.memory = SchemeMemory()
        self.scheme_columns: dict[str, Column] = {}
        """What a scheme or a site adds to the table `devices`."""
        self._calendar = horizon.calendar
        self._stream = stream
        self._deliveries: list[Delivery] = []
        """What it has carried out since it last entered a slot, in the order of the slots."""

    def enter(self, slot: int) -> None:
        """Begin a slot, and let its events befall the devices."""
        self._deliveries = []
        self.undergo(slot)

    def events_in(self, slot: int) -> list[Occurrence]:
        lasting = self._calendar.during(slot, *self.devices.events)
        return [each for each in lasting if each.concerns(self.fleet)]

    def undergo(self, slot: int) -> None:
        """Let a slot's events befall the devices."""
        self.slot = slot
        self.events = []
        for each in self.events_in(slot):
            rng = self._stream(str(each.number), str(slot))
            event = DeviceEvent(each.kind, each.share, rng, each.keys)
            count, energy_kwh = self.devices.apply_event(slot, event)
            self.events.append(EventEffect(each.kind, count, energy_kwh))

    def invoice(
        self,
        tasks: Constraints,
        schedules: Schedules,
        prices: Prices,
        offers_reserve: bool = True,
        is_final: bool = False,
        reserve_call: float = 0.0,
    ) -> Invoice:
        """What the rows would draw and pay. A final invoice has all that `carry_out` needs."""

        def course(chunk: Constraints, rows: slice) -> Trajectory:
            return self.devices.simulate(chunk, schedules(rows), reserve_call)

        observe = self.devices.observe if is_final else None
        return invoice(tasks, course, prices, offers_reserve, observe=observe)

    def carry_out(
        self,
        tasks: Constraints,
        schedules: Schedules,
        prices: Prices,
        found: Invoice,
        call: float = 0.0,
    ) -> Totals:
        """Book the schedules' final invoice, and move the devices on to its end state."""
        found = found.with_fixed_power(tasks, prices)
        self.bills.add(tasks.device, found.by_row)
        self.devices.advance(tasks, found.end_state)
        by_slot = {each.quantity_key: found.totals.traded_mw[ROW[each]] for each in TRADED}
        by_slot.update(found.by_slot)
        self._deliveries.append(Delivery(tasks, schedules, prices, call, by_slot))
        return found.totals

    def follow(self, tasks: Constraints, schedules: Schedules) -> None:
        """Carry out schedules that someone else pays for."""
        free = Prices.for_energy(np.zeros(tasks.window.slots))
        found = self.invoice(tasks, schedules, free, offers_reserve=False, is_final=True)
        self.carry_out(tasks, schedules, free, found)

    @property
    def last_slot_carried_out(self) -> int | None:
        """None if nothing was carried out since the present slot began."""
        return self._deliveries[-1].last_slot if self._deliveries else None

    def statement(self) -> Statement:
        """The kind's figures are worked out only once the last slot is carried out."""
        figures = self._final_figures() if self._is_finished else {}
        regrets = self.bills.columns.get("regret")
        max_regret = 0.0 if regrets is None else float(regrets.max())
        return Statement(devices=self.devices.data.count, max_regret=max_regret, figures=figures)

    def figures(self) -> dict[str, Figure]:
        """The statement's, with those that the market cannot work out for devices at a site."""
        count = self.devices.data.count
        figures = {"devices": Figure(count)} | self.statement().figures
        if self._is_finished:
            sums = self.bills.columns
            figures["energy_mwh"] = Figure(float(sums["energy_mwh"].sum()))
            figures[f"mean_{OWN_COST}"] = Figure(float(sums[OWN_COST].sum()), count)
        return figures

    # What the results take

    def power_mw(self, slot: int) -> float | None:
        """None while rounds go on."""
        delivery = self._holding(slot)
        return None if delivery is None else delivery.power_mw(slot)

    def fleet_row(self, slot: int) -> dict[str, float] | None:
        """`power_mw`, `reserve_mw` and whatever the kind reports; None while rounds go on."""
        delivery = self._holding(slot)
        return None if delivery is None else delivery.fleet_row(slot)

    def device_tables(self, slot: int, schedules: bool) -> Iterator[tuple[str, Columns]]:
        """The rows that are due in this slot, with a `device` column, and their table's name."""
        delivery = self._ending_in(slot)
        if delivery is None:
            return
        if schedules:
            yield from delivery.device_tables(self.devices)
        yield from self.memory.tables(delivery)

    def sample(self, slot: int) -> Rows:
        """The rows of its first few devices that are due in this slot, for the report."""
        tables = dict(self.memory.sample(slot))
        delivery = self._ending_in(slot)
        if delivery is not None:
            for name, rows in delivery.device_tables(self.devices, SAMPLED_DEVICES):
                if name == "schedules":
                    tables["sample_schedules"] = rows
                    break
        return tables

    def device_columns(self) -> dict[str, Floats]:
        """After the last slot: one value for each device."""
        bills = self.bills.table(self.devices.has_deadline)
        return self.devices.columns() | bills | self.scheme_columns

    def state(self) -> State:
        return {
            "devices": self.devices.state,
            "bills": self.bills.columns,
            "scheme_columns": self.scheme_columns,
        }

    def restore(self, state: State) -> None:
        self.devices.state = state["devices"]
        self.bills.columns = state["bills"]
        self.scheme_columns = state["scheme_columns"]

    @property
    def _is_finished(self) -> bool:
        return self._ending_in(self.run_slots - 1) is not None

    def _final_figures(self) -> dict[str, Figure]:
        of_kind = self.devices.columns()
        booked = self.bills.table(self.devices.has_deadline)
        columns = {name: of_kind[name] for name in self.devices.figures if name in of_kind}
        columns |= {name: booked[name] for name in booked.keys() - _NOT_FIGURES}
        finish_h = booked["finish_h"]
        columns["mean_finish_h"] = finish_h[~np.isnan(finish_h)]
        figures = {}
        for name, values in sorted(columns.items()):
            value = values.max() if name.startswith("max_") else values.sum()
            figures[name] = Figure(float(value), len(values))
        return figures

    def _holding(self, slot: int) -> Delivery | None:
        return next((each for each in self._deliveries if slot <= each.last_slot), None)

    def _ending_in(self, slot: int) -> Delivery | None:
        return next((each for each in self._deliveries if slot == each.last_slot), None)
