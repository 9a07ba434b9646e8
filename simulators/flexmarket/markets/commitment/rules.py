"""What ties a generator's slots together: starts, minimum times and ramps.

Let u_t be 1 while a unit is on, and q_t its output above its minimum, which is 0 while it is off.

    |q_t − q_(t−1)| ≤ ramp · Δt
    after a start, u = 1 for min_up_h;  after a stop, u = 0 for min_down_h.

Minimum times are rounded up to whole slots. The state in a run's first slot is free.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.grid.model import Generators

# An output that is this near to a ramp limit keeps it.
RAMP_TOLERANCE_MW = 1e-5


class CommitmentTerms(NamedTuple):
    """Who says which units are on. With neither `given` nor `gap`, all that can run are on."""

    given: Mask | None = None
    """Generators × slots."""
    gap: float | None = None
    """The market chooses, and searches until its cost is proved within this share."""
    seconds: float = np.inf
    """The search's time limit in each window."""

    @property
    def switches_units(self) -> bool:
        return self.given is not None or self.gap is not None

    def describe(self, units: int) -> list[str]:
        """Lines for `flexmarket check`, given the number of units that can be switched."""
        if not self.switches_units:
            return []
        how = "as the file says" if self.gap is None else f"at least cost, within {self.gap:.2%}"
        return [f"{units} generators start and stop {how}"]


class UnitSchedule(NamedTuple):
    """Both are generators × slots."""

    on: Mask
    above_min_mw: Floats


class UnitStates(NamedTuple):
    """Each generator at the end of a slot."""

    on: Mask
    above_min_mw: Floats
    slots: Floats
    """For how many it has been on, or off. Infinite if that is so since the run began."""

    @classmethod
    def after(cls, before: UnitStates | None, slot: UnitSchedule) -> UnitStates:
        """The states once the first slot of this schedule is over."""
        on = slot.on[:, 0]
        slots = np.full(len(on), np.inf)
        if before is not None:
            slots = np.where(on == before.on, before.slots + 1, 1.0)
        return cls(on, slot.above_min_mw[:, 0], slots)


class Adherence(Enum):
    """How far a clearing is bound to the plan in force."""

    NONE = auto()
    COMMITMENT = auto()
    """Units are on as planned."""
    RAMPS = auto()
    """They also stay within a ramp of their planned output in the next slot."""


@dataclass(frozen=True)
class UnitRules:
    """The rules in one window. Arrays have an entry for each generator."""

    switches: Mask
    """Whether starts and minimum times count for it."""
    ramp_mw: Floats
    """In one slot."""
    up_slots: Ints
    down_slots: Ints
    before: UnitStates | None
    """None at the start of a run."""

    @classmethod
    def of(
        cls, units: Generators, terms: CommitmentTerms, hours: float, before: UnitStates | None
    ) -> UnitRules:
        """The rules for slots of so many `hours`."""
        return cls(
            switches=units.is_committable & terms.switches_units,
            ramp_mw=units.ramp_mw_per_h * hours,
            up_slots=_whole_slots(units.min_up_h, hours),
            down_slots=_whole_slots(units.min_down_h, hours),
            before=before,
        )

    def starts(self, on: Mask) -> Mask:
        """Where a unit starts. This and `on` are generators × slots."""
        was_on = on[:, 0] if self.before is None else self.before.on
        return on & ~np.column_stack([was_on, on[:, :-1]]) & self.switches[:, None]

    def bounds(self, available: Mask) -> tuple[Mask, Mask]:
        """Where each unit has to be on, and where it may be, given its state before the window."""
        must = available & ~self.switches[:, None]
        before = self.before
        if before is None:
            return must, available
        slot = np.arange(available.shape[1])
        is_young = slot < (self.up_slots - before.slots)[:, None]
        can_fall_mw = np.outer(self.ramp_mw, slot + 1)
        is_high = (before.above_min_mw - RAMP_TOLERANCE_MW)[:, None] > can_fall_mw
        # An outage ends the duty to stay on.
        lasts = np.logical_and.accumulate(available, axis=1)
        must |= lasts & before.on[:, None] & (is_young | is_high)
        has_stopped = (self.switches & ~before.on)[:, None]
        rests = has_stopped & (slot < (self.down_slots - before.slots)[:, None])
        return must, available & ~rests

    def nearest(self, wanted: Mask, available: Mask) -> Mask:
        """The `wanted` commitment, as far as outages and the state before the window allow it."""
        must, may = self.bounds(available)
        return (wanted | (must & self.switches[:, None])) & may

    def with_minimum_times(self, wanted: Mask, available: Mask) -> Mask:
        """The same, with each start and stop put off until the minimum times allow it."""
        on = self.nearest(wanted | ~self.switches[:, None], available)
        states = self.before
        for slot in range(on.shape[1]):
            if states is not None:
                least_slots = np.where(states.on, self.up_slots, self.down_slots)
                is_held = self.switches & (states.slots < least_slots)
                on[is_held, slot] = (states.on & available[:, slot])[is_held]
            this_slot = on[:, [slot]]
            states = UnitStates.after(states, UnitSchedule(this_slot, np.zeros(this_slot.shape)))
        return on


def _whole_slots(time_h: Floats, slot_hours: float) -> Ints:
    return np.maximum(np.ceil(time_h / slot_hours - 1e-9), 1).astype(np.int64)
