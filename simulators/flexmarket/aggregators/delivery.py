"""Slots that an aggregator has carried out, as rows of the results' tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flexmarket.aggregators.chunks import rows_per_chunk
from flexmarket.aggregators.periods import ByPeriod, Period
from flexmarket.aggregators.planners.planner import Schedules
from flexmarket.arrays import Columns, Floats, Ints
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints
from flexmarket.protocol.quantities import Prices

CHUNKS_IN_PERIODS = 8


@dataclass(frozen=True)
class Delivery:
    """It keeps sums for each slot. Single devices' rows are worked out again if they are wanted."""

    tasks: Constraints
    schedules: Schedules
    prices: Prices
    reserve_call: float
    by_slot: Mapping[str, Floats]

    @property
    def last_slot(self) -> int:
        return self.tasks.window.start + self.tasks.window.slots - 1

    def fleet_row(self, slot: int) -> dict[str, float]:
        """The aggregator's row in the table `fleets`."""
        column = slot - self.tasks.window.start
        return {name: float(x[column]) for name, x in self.by_slot.items()}

    def power_mw(self, slot: int) -> float:
        return float(self.by_slot["power_mw"][slot - self.tasks.window.start])

    def device_tables(
        self, kind: DeviceKind, below: int | None = None
    ) -> Iterator[tuple[str, Columns]]:
        """Schedules and states with their tables' names, of all devices or those `below` one."""
        fixed = self.tasks.fixed
        owner = self.tasks.device[fixed.row]
        for rows in self.runs_of_devices(below):
            devices = np.unique(self.tasks.device[rows])
            power_kw, states = self._by_device(kind, rows, devices)
            here = (devices[0] <= owner) & (owner <= devices[-1])
            position = np.searchsorted(devices, owner[here])
            np.add.at(power_kw, (position, fixed.slot[here]), fixed.power_kw[here])
            yield "schedules", self.cells(devices, power_kw != 0, power_kw=power_kw)
            for name, values in states.items():
                columns = self.cells(devices, ~np.isnan(values), **{name: values})
                for table in kind.state_tables:
                    yield table, columns

    def _by_device(
        self, kind: DeviceKind, rows: Ints, devices: Ints
    ) -> tuple[Floats, dict[str, Floats]]:
        """The power and the states of these rows, as their devices × slots."""
        power_kw = np.zeros((len(devices), self.tasks.window.slots))
        states: dict[str, Floats] = {}
        for tasks, slots, planned_kw in self._pieces(kind, rows):
            course = kind.simulate(tasks, planned_kw, self.reserve_call)
            present, first_rows = np.unique(tasks.device, return_index=True)
            position = np.searchsorted(devices, present)
            power_kw[position, slots] += np.add.reduceat(course.power_kw, first_rows)
            for name, values in kind.states(tasks, course).items():
                if name not in states:
                    states[name] = np.full(power_kw.shape, np.nan)
                # At most one of a device's stays has a state in a slot. The others have NaN.
                found = np.fmax.reduceat(values, first_rows)
                states[name][position, slots] = np.fmax(states[name][position, slots], found)
        return power_kw, states

    def runs_of_devices(self, below: int | None = None) -> Iterator[Ints]:
        """The rows in the order of their devices, in chunks that never part a device's stays."""
        device = self.tasks.device
        step = rows_per_chunk(self.tasks)
        if isinstance(self.schedules, ByPeriod):
            # A row then has only its period's slots, and each period should get enough rows.
            step *= CHUNKS_IN_PERIODS * len(self.schedules.periods)
        rows = np.arange(len(device)) if below is None else np.flatnonzero(device < below)
        rows = rows[np.argsort(device[rows], kind="stable")]
        edges = np.searchsorted(device[rows], device[rows[::step]]).tolist()
        for first, end in pairwise([*dict.fromkeys(edges), len(rows)]):
            yield rows[first:end]

    def _pieces(self, kind: DeviceKind, rows: Ints) -> Iterator[tuple[Constraints, slice, Floats]]:
        """These rows in their own periods, with those periods' slots and the planned power."""
        if not isinstance(self.schedules, ByPeriod):
            yield self.tasks.take(rows), slice(None), self.schedules(rows)
            return
        for positions, slots, planned_kw in self.schedules.pieces(rows):
            yield Period(rows[positions], slots).tasks(kind, self.tasks), slots, planned_kw

    def cells(self, devices: Ints, wanted: np.ndarray, **matrices: Floats) -> Columns:
        """The wanted cells of devices × slots, in long form."""
        row, column = np.nonzero(wanted)
        where = {"device": devices[row], "slot": self.tasks.window.start + column}
        return where | {name: each[row, column] for name, each in matrices.items()}
