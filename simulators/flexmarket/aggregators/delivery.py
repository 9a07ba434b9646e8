"""Slots that an aggregator has carried out, as rows of the results' tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flexmarket.aggregators.chunks import rows_per_chunk
from flexmarket.aggregators.responses import Schedules
from flexmarket.arrays import Columns, Floats, Ints
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Tasks
from flexmarket.protocol.quantities import Prices


@dataclass(frozen=True)
class Delivery:
    """It keeps sums for each slot. Single devices' rows are worked out again if they are wanted."""

    tasks: Tasks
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
        tasks = self.tasks
        for rows in self.runs_of_devices(below):
            own, (row, slot, fixed_kw) = tasks.take(rows), tasks.fixed
            course = kind.simulate(own, self.schedules(rows), self.reserve_call)
            power_kw, order, here = course.power_kw.copy(), np.argsort(rows), np.isin(row, rows)
            power_kw[order[np.searchsorted(rows[order], row[here])], slot[here]] += fixed_kw[here]
            devices, first_rows = np.unique(own.device, return_index=True)
            power_kw = np.add.reduceat(power_kw, first_rows)
            yield "schedules", self.cells(devices, power_kw != 0, power_kw=power_kw)
            for name, values in kind.states(own, course).items():
                values = np.fmax.reduceat(values, first_rows)
                cells = self.cells(devices, ~np.isnan(values), **{name: values})
                yield from ((table, cells) for table in kind.state_tables)

    def runs_of_devices(self, below: int | None = None) -> Iterator[Ints]:
        """The rows in the order of their devices, in chunks that never part a device's stays."""
        device = self.tasks.device
        rows = np.arange(len(device)) if below is None else np.flatnonzero(device < below)
        rows = rows[np.argsort(device[rows], kind="stable")]
        edges = np.searchsorted(device[rows], device[rows[:: rows_per_chunk(self.tasks)]])
        yield from np.split(rows, np.unique(edges))[1:]

    def cells(self, devices: Ints, wanted: np.ndarray, **matrices: Floats) -> Columns:
        """The wanted cells of devices × slots, in long form."""
        row, column = np.nonzero(wanted)
        where = {"device": devices[row], "slot": self.tasks.window.start + column}
        return where | {name: each[row, column] for name, each in matrices.items()}
