"""Appliances that run once in each stay, and cannot be interrupted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np
from numba import njit

from flexmarket.arrays import Column, Floats, Ints, Mask
from flexmarket.devices.parameters import (
    Conflict,
    Parameter,
    PowerKw,
    StayValues,
    Value,
    Values,
    departure_h,
)
from flexmarket.devices.program import Program
from flexmarket.devices.staying import StayingKind
from flexmarket.devices.storage.lattice import snap
from flexmarket.devices.tasks import Constraints, PowerRange, Trajectory, Window
from flexmarket.protocol.quantities import Prices

# A start with less than this share in a mix is the solver's dust.
DUST = 1e-6
ROUNDING_PASSES = 3


class ApplianceValues(StayValues):
    """The values of an appliance. Its stay is the window in which it has to run."""

    run_h: Annotated[Value, Parameter(unit="h", above=0, daily=True)] = None
    """How long it runs."""
    power_kw: PowerKw = None
    """What it draws while it runs."""


class Appliance(StayingKind):
    """It runs for `run_h` at `power_kw`, from the start of a slot, and within its stay.

    Its only choice is that start s, from `earliest` to `latest`. With a run of L slots it draws

        u_t = P·min(max(L − (t − s), 0), 1)   for t ≥ s.

    It offers no reserve. The state `left` is the part of its run that is still to come, in slots.
    """

    name = "appliance"
    can_pause = False
    slot_columns = ("earliest", "latest")
    parameters = ApplianceValues.parameters()
    possible_if = "run_h must fit into the stay, so shorten it or lengthen the stay"

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        yield from super().conflicts(values)
        stay_h = (
            departure_h(values) - values["arrival"] if "departure" in values else values["stay_h"]
        )
        too_long = (values["run_h"] > stay_h + 1e-9) & (stay_h >= 0)
        yield Conflict(too_long, "run_h", "is longer than the stay; correct one of the two")

    @classmethod
    def stay_kwh(cls, values: Values) -> Floats:
        return values["run_h"] * values["power_kw"]

    def stay_rows(self, values: Values) -> dict[str, Column]:
        """What does not fit into a stay's whole slots is unmet."""
        hours = self.data.timeline.slot_hours
        slots = self.last_edge
        slot_kwh = values["power_kw"] * hours
        length = snap(values["run_h"] / hours)
        departure = snap(departure_h(values) / hours)
        first = np.ceil(snap(values["arrival"] / hours))
        latest = np.floor(departure) - np.ceil(length)
        fits = latest >= first
        if "deferred_kwh" in values:
            # It starts so much later that it draws this much less before the edge.
            edge = np.where(first < 0, 0, slots)
            before = np.clip(edge - first, 0, length) - values["deferred_kwh"] / slot_kwh
            first = np.where(values["deferred_kwh"] > 0, edge - np.rint(before), first)
        # One that is running at an edge keeps its start. Any other runs on one side of it.
        latest = np.where(first < 0, 0, np.minimum(latest, slots - np.ceil(length)))
        left = np.clip(slots - first, 0, length) - np.clip(-first, 0, length)
        left = np.where(fits, snap(left), 0.0)
        first = np.clip(first, 0, slots)
        unmet_kwh = np.where(~fits & (departure <= slots), length * slot_kwh, 0.0)
        return {
            "first": first.astype(np.int64),
            "latest": np.maximum(latest, first).astype(np.int64),
            "left": left,
            "rating_kw": values["power_kw"],
            "requested_kwh": left * slot_kwh + unmet_kwh,
            "unmet_kwh": unmet_kwh,
        }

    def tasks(self, window: Window) -> Constraints:
        """Each stay's `earliest` and `latest` start, in slots from the window's first."""
        assert window.end is not None
        rows = self.known_rows(window)
        horizon = window.end - window.start
        earliest = np.maximum(rows["first"] - window.start, 0)
        latest = np.maximum(rows["latest"] - window.start, 0)
        # This is the last start from which the appliance finishes by the window's end.
        last_inside = horizon - np.ceil(rows["left"]).astype(np.int64)
        # A stay that outlasts the window is due in it if the middle of its starts is no later than
        # that. In an eager window, one such start is enough.
        is_due = (last_inside >= earliest) & (window.eager | (2 * last_inside >= earliest + latest))
        if not window.eager:
            # One that is not due, and may finish after the window, waits for its latest start.
            earliest = np.where(is_due | (latest <= last_inside), earliest, latest)
        latest = np.where(is_due, np.minimum(latest, last_inside), latest)
        columns = {"earliest": earliest, "latest": latest, "left": rows["left"]}
        return Constraints(
            window, rows["device"], columns | {"rating_kw": rows["rating_kw"]}, key=rows["stay"]
        )

    @classmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        starts = _cheapest_starts(tasks["earliest"], tasks["latest"], tasks["left"], prices.price)
        return _runs_kw(tasks, starts)

    @classmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        return _runs_kw(tasks, tasks["earliest"])

    @classmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        """It starts in the first slot in which it is told to, or at the latest. Then it runs on."""
        slots = np.arange(tasks.window.slots)
        is_told = (planned_kw > 0) & (slots >= tasks["earliest"][:, None])
        first_told = np.where(is_told.any(axis=1), is_told.argmax(axis=1), tasks["latest"])
        starts = np.minimum(first_told, tasks["latest"])
        done = np.maximum(slots + 1 - starts[:, None], 0)
        left = np.maximum(tasks["left"][:, None] - done, 0.0)
        return Trajectory(_runs_kw(tasks, starts), {"left": left})

    @property
    def can_feed_in(self) -> bool:
        return False

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        """Each row takes one of its starts. The last stands for any after the window."""
        slots = tasks.window.slots
        is_due = tasks["left"] > 0
        first = np.minimum(tasks["earliest"], slots)[:, None]
        last = np.minimum(tasks["latest"], slots)[:, None]
        starts = np.arange(slots + 1)
        row, start = np.nonzero((first <= starts) & (starts <= last) & is_due[:, None])
        chosen = program.variables(row, 0.0, 1.0, is_whole=True)
        rows, position = np.unique(row, return_inverse=True)
        just_one = program.constraints(rows, 1.0, 1.0)
        program.terms(just_one[position], chosen, 1.0)
        runs_kw = _runs_kw(tasks.take(row), start)
        option, slot = np.nonzero(runs_kw)
        program.power(row[option], slot, chosen[option], runs_kw[option, slot])

    @classmethod
    def power_range(cls, tasks: Constraints) -> PowerRange:
        """Those that have to start soonest start first."""
        return super().power_range(tasks)._replace(rise_order=tasks["latest"].astype(float))

    @classmethod
    def needs_kwh(cls, tasks: Constraints) -> Floats:
        return tasks["left"] * tasks["rating_kw"] * tasks.window.slot_hours

    @classmethod
    def slots_used(cls, tasks: Constraints) -> tuple[Ints, Ints]:
        return tasks["earliest"], tasks["latest"] + np.ceil(tasks["left"]).astype(np.int64)

    @classmethod
    def mixes_freely(cls, tasks: Constraints, lowest_net_price: Floats) -> bool:
        return np.array_equal(tasks["earliest"], tasks["latest"])

    @classmethod
    def restrict(
        cls, tasks: Constraints, mixed_kw: Floats, lowest_net_price: Floats
    ) -> Constraints:
        mixed_kw = np.ascontiguousarray(mixed_kw)
        starts = _whole_starts(
            tasks["earliest"], tasks["latest"], tasks["left"], tasks["rating_kw"], mixed_kw
        )
        return replace(tasks, columns={**tasks.columns, "earliest": starts, "latest": starts})

    def advance(self, tasks: Constraints, end_state: Mapping[str, Floats]) -> None:
        rows = self.rows
        now = tasks.window.start + tasks.window.slots
        left = rows["left"].copy()
        left[rows["arrival"] <= now] = end_state.get("left", 0.0)
        # One that is under way has to go on at once.
        latest = np.where(left < rows["left"], now, rows["latest"])
        self.state = self.state | {"left": left, "latest": latest}
        over: Mask = left == 0
        self.leave(over, np.zeros(over.sum()))

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        return {}


def _runs_kw(tasks: Constraints, starts: Ints) -> Floats:
    since = np.arange(tasks.window.slots) - starts[:, None]
    power = np.where(since >= 0, np.clip(tasks["left"][:, None] - since, 0, 1), 0.0)
    return power * tasks["rating_kw"][:, None]


@njit(cache=True, nogil=True)
def _along_run(values: Floats, start: int, length: float) -> float:
    """The sum of the values in a run's slots, weighted by its power per unit."""
    total = 0.0
    for slot in range(start, min(start + int(np.ceil(length)), len(values))):
        total += values[slot] * min(length - (slot - start), 1.0)
    return total


@njit(cache=True, nogil=True)
def _cheapest_starts(earliest: Ints, latest: Ints, length: Floats, price: Floats) -> Ints:
    starts = earliest.copy()
    for row in range(len(starts)):
        least = np.inf
        for start in range(earliest[row], min(latest[row], len(price)) + 1):
            cost = _along_run(price, start, length[row])
            if cost < least:
                starts[row] = start
                least = cost
    return starts


@njit(cache=True, nogil=True)
def _whole_starts(
    earliest: Ints, latest: Ints, length: Floats, rating_kw: Floats, mixed_kw: Floats
) -> Ints:
    """Each takes one of the starts in its mix, so that the sum of all stays near that of the mixes.

    The largest choose first. In each later pass every row chooses again, given the others' choices.
    """
    rows, slots = mixed_kw.shape
    starts = earliest.copy()
    error_kw = np.zeros(slots)
    share = np.zeros(slots)
    order = np.argsort(-rating_kw * length, kind="mergesort")
    for turn in range(ROUNDING_PASSES * rows):
        row = order[turn % rows]
        first = earliest[row]
        rating = rating_kw[row]
        span = length[row]
        if span == 0 or first >= slots:
            continue
        if turn < rows:
            error_kw -= mixed_kw[row]
        else:
            _add_run(error_kw, starts[row], span, -rating)
        # The mix is a sum of runs. Each start's share is what the earlier ones leave of its slot.
        share[:] = mixed_kw[row] / rating
        least = np.inf
        for start in range(first, min(latest[row] + 1, slots)):
            weight = share[start] / min(span, 1.0)
            if weight > DUST:
                _add_run(share, start, span, -weight)
                miss = _along_run(error_kw, start, span)
                if miss < least:
                    starts[row] = start
                    least = miss
        _add_run(error_kw, starts[row], span, rating)
    return starts


@njit(cache=True, nogil=True)
def _add_run(values: Floats, start: int, length: float, height: float) -> None:
    for slot in range(start, min(start + int(np.ceil(length)), len(values))):
        values[slot] += height * min(length - (slot - start), 1.0)
