"""What some sites have to do in a window: their load, their limits, and their devices' tasks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexmarket.aggregators.chunks import map_chunks
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints, Trajectory, Window

# Power that passes a limit by no more than this is rounding.
LIMIT_TOLERANCE_KW = 1e-6
LIMIT_TOLERANCE_SHARE = 1e-8


class FleetConstraints(NamedTuple):
    """The tasks of one fleet's devices."""

    kind: DeviceKind
    tasks: Constraints


@dataclass(frozen=True)
class SiteConstraints:
    """The rows of all fleets count as one list, fleet after fleet. Schedules are rows × slots."""

    window: Window
    numbers: Ints
    """What the results call each site."""
    given_kw: Floats
    """Sites × slots: the load, and all other power that is not planned here."""
    import_limit_kw: Floats
    export_limit_kw: Floats
    """These two have a value for each slot, which is infinite where there is no limit."""
    peak_kw: Floats
    """Each site's highest import so far in the billing period of the window's first slot."""
    fleets: Sequence[FleetConstraints]
    site: Ints
    """Each row's, by its position here."""

    def __len__(self) -> int:
        return len(self.numbers)

    def by_fleet(self) -> Iterator[tuple[DeviceKind, Constraints, slice]]:
        """Each fleet's kind, its tasks and its rows."""
        first = 0
        for kind, tasks in self.fleets:
            yield kind, tasks, slice(first, first + len(tasks))
            first += len(tasks)

    def take(self, sites: Ints, among: Mask | None = None) -> tuple[SiteConstraints, Ints]:
        """Some sites, in rising order, with their rows or those `among` some; and those rows."""
        rows = np.sort(self._rows_of_sites[sites].indices).astype(np.int64)
        if among is not None:
            rows = rows[among[rows]]
        fleets = []
        for kind, tasks, own in self.by_fleet():
            of_fleet = rows[(own.start <= rows) & (rows < own.stop)]
            fleets.append(FleetConstraints(kind, tasks.take(of_fleet - own.start)))
        taken = replace(
            self,
            numbers=self.numbers[sites],
            given_kw=self.given_kw[sites],
            peak_kw=self.peak_kw[sites],
            fleets=fleets,
            site=np.searchsorted(sites, self.site[rows]),
        )
        return taken, rows

    def by_site(self, by_row: Floats) -> Floats:
        """The sum over each site's rows."""
        return np.asarray(self._rows_of_sites @ by_row)

    def net_kw(self, power_kw: Floats) -> Floats:
        """What passes each meter, as sites × slots."""
        return self.given_kw + self.by_site(power_kw)

    def beyond_limits(self, net_kw: Floats, slack: float = 1.0) -> Mask:
        """In which slots each site breaks a limit, by more than `slack` times the rounding."""
        net_kw = net_kw * (1 - slack * LIMIT_TOLERANCE_SHARE)
        excess_kw = np.maximum(net_kw - self.import_limit_kw, -net_kw - self.export_limit_kw)
        return excess_kw > slack * LIMIT_TOLERANCE_KW

    def baseline_kw(self, name: str) -> Floats:
        """Each device's own baseline, blind to its site's limits."""
        parts = [kind.baseline(tasks, name) for kind, tasks in self.fleets if len(tasks)]
        return np.vstack([np.zeros((0, self.window.slots)), *parts])

    def simulate(self, planned_kw: Floats, is_imposed: bool = True) -> Trajectory:
        """The rows' real power, and their own costs."""
        power_kw = np.zeros_like(planned_kw)
        cost = np.zeros(len(planned_kw))
        for kind, tasks, own in self.by_fleet():
            window = replace(tasks.window, is_imposed=is_imposed)
            _follow(kind, replace(tasks, window=window), planned_kw[own], power_kw[own], cost[own])
        return Trajectory(power_kw, cost=cost)

    @cached_property
    def _rows_of_sites(self) -> sparse.csr_array:
        rows = len(self.site)
        return sparse.csr_array((np.ones(rows), (self.site, np.arange(rows))), (len(self), rows))


def _follow(
    kind: DeviceKind, tasks: Constraints, planned_kw: Floats, power_kw: Floats, cost: Floats
) -> None:
    """Write what comes of one fleet's schedules into `power_kw` and `cost`."""

    def follow(chunk: Constraints, rows: slice) -> None:
        course = kind.simulate(chunk, planned_kw[rows])
        power_kw[rows] = course.power_kw
        cost[rows] = 0.0 if course.cost is None else course.cost

    map_chunks(follow, tasks)
