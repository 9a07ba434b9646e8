"""The devices of one fleet at one bus: each one's schedule, bill and regret."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numba import config, njit

from flexmarket.arrays import Floats, Ints
from flexmarket.devices import KINDS
from flexmarket.devices.census import Census
from flexmarket.devices.chain import Tally, tally
from flexmarket.devices.kind import Tasks
from flexmarket.exchange import Prices, Totals

Plan = Callable[[slice], Floats]
"""The duty of a run of rows. Millions of schedules need never be in memory at once."""

# Fixed, so that sums do not depend on the number of threads.
CELLS_PER_CHUNK = 2**19


@dataclass(frozen=True)
class Bills:
    """One value per device."""

    energy_cost: Floats
    reserve_income: Floats
    discomfort_cost: Floats
    bill: Floats
    regret: Floats


class DeviceGroup:
    def __init__(self, kind: str, tasks: Tasks, owner: Ints, slot_hours: float, slots: int) -> None:
        """`owner` gives each task's device, counted within the group and in rising order."""
        self.tasks, self.owner, self.slot_hours, self.slots = tasks, owner, slot_hours, slots
        self.devices = int(owner[-1]) + 1
        self.rating_mw = tasks.rating_kw / 1000
        classes, self._corners, self._shares = KINDS[kind].lattice(tasks.chain)
        class_mw = np.bincount(
            self._corners.ravel(),
            (self._shares * self.rating_mw[:, None]).ravel(),
            len(classes.first_slot),
        ).astype(float)
        self._fixed_mw = tasks.fixed.duty * self.rating_mw[tasks.fixed.row]
        fixed_mw = np.bincount(tasks.fixed.slot, self._fixed_mw, slots).astype(float)
        self.census = Census(kind, classes, class_mw, fixed_mw, slot_hours)

    def plan_from_classes(self, class_duty: Floats) -> Plan:
        return lambda rows: _mix_classes(class_duty, self._corners[rows], self._shares[rows])

    def totals(self, plan: Plan) -> Totals:
        free = np.zeros(self.slots)
        return self._totals(self._tally(plan, Prices(free, free)))

    def settle(self, plan: Plan, prices: Prices, offers_reserve: bool) -> tuple[Totals, Bills]:
        """Bill each device for its own schedule, which may beat the mix of its classes' bills."""
        sums = self._tally(plan, prices)
        if not offers_reserve:
            sums.reserve_mw[:] = sums.reserve_income[:] = 0.0
        unit_mwh = self.rating_mw * self.slot_hours
        energy, income, discomfort, least = (
            self.per_device(cost)
            for cost in (
                unit_mwh * sums.energy_cost,
                unit_mwh * sums.reserve_income,
                unit_mwh * sums.discomfort,
                self.rating_mw * self._least_bill_per_mw(prices),
            )
        )
        regret = np.maximum(energy - income + discomfort - least, 0.0)
        fixed = self.tasks.fixed
        fixed_cost = self.slot_hours * self._fixed_mw * prices.energy[fixed.slot]
        np.add.at(energy, self.owner[fixed.row], fixed_cost)
        bill = energy - income + discomfort
        return self._totals(sums), Bills(energy, income, discomfort, bill, regret)

    def per_device(self, per_task: Floats) -> Floats:
        if self.devices == len(self.owner):
            return per_task
        return np.bincount(self.owner, per_task).astype(float, copy=False)

    def schedules_kw(self, plan: Plan) -> Iterator[tuple[Ints, Floats]]:
        """Runs of devices, each with its power: devices × slots."""
        fixed = self.tasks.fixed
        for rows in self._chunks():
            duty = np.array(plan(rows), float)
            here = (fixed.row >= rows.start) & (fixed.row < rows.stop)
            duty[fixed.row[here] - rows.start, fixed.slot[here]] += fixed.duty[here]
            devices, first_rows = np.unique(self.owner[rows], return_index=True)
            yield devices, np.add.reduceat(duty * self.tasks.rating_kw[rows, None], first_rows)

    def _least_bill_per_mw(self, prices: Prices) -> Floats:
        by_class = self.census.least_bill_per_mw(prices)
        return _mix_classes(by_class[:, None], self._corners, self._shares)[:, 0]

    def _chunks(self) -> list[slice]:
        """Runs of rows that never part a device's stays."""
        first_owners = self.owner[:: max(1, CELLS_PER_CHUNK // self.slots)]
        edges = [*np.unique(np.searchsorted(self.owner, first_owners)), len(self.owner)]
        return [slice(*edges[index : index + 2]) for index in range(len(edges) - 1)]

    def _tally(self, plan: Plan, prices: Prices) -> Tally:
        def tally_chunk(rows: slice) -> Tally:
            chain, rating_mw = self.tasks.chain.take(rows), self.rating_mw[rows]
            return tally(chain, plan(rows), rating_mw, prices.energy, prices.reserve)

        chunks = self._chunks()
        if len(chunks) == 1:
            return tally_chunk(chunks[0])
        with ThreadPoolExecutor(config.NUMBA_NUM_THREADS) as pool:
            power, reserve, *costs = zip(*pool.map(tally_chunk, chunks), strict=True)
        return Tally(np.sum(power, axis=0), np.sum(reserve, axis=0), *map(np.concatenate, costs))

    def _totals(self, sums: Tally) -> Totals:
        discomfort = float(self.slot_hours * (self.rating_mw * sums.discomfort).sum())
        return Totals(sums.power_mw + self.census.fixed_mw, sums.reserve_mw, discomfort)


@njit(cache=True, nogil=True)
def _mix_classes(by_class: Floats, corners: Ints, shares: Floats) -> Floats:
    mixed = np.zeros((len(corners), by_class.shape[1]))
    for row in range(len(corners)):
        for corner in range(corners.shape[1]):
            share, source = shares[row, corner], corners[row, corner]
            for slot in range(by_class.shape[1]):
                mixed[row, slot] += share * by_class[source, slot]
    return mixed
