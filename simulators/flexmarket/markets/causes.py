"""The cause of a shortage as plain data: what binds, and which changes would help."""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import TypedDict

from flexmarket.grid.feeders import System


class Change(StrEnum):
    """A change to the scenario. Its targets are positions, in the list named above it."""

    # Of the system's parts, which are the main grid and then the feeders.
    LESS_DEMAND = "less demand"
    LESS_DEMAND_AND_DEVICES = "less demand and fewer devices"
    MORE_DEMAND = "more demand"
    LESS_RENEWABLE = "less renewable output"
    LOWER_MIN_VOLTAGE = "lower voltage limit"
    RAISE_MAX_VOLTAGE = "higher voltage limit"
    # Of the generators.
    RAISE_MAXIMUM = "higher maximum"
    LOWER_MINIMUM = "lower minimum"
    CURTAIL = "curtailment"
    SWITCH_ON = "on"
    SWITCH_OFF = "off"
    FASTER_RAMP = "faster ramp"
    OFFER_RESERVE = "reserve offer"
    # Of the buses.
    ADD_GENERATOR = "new generator"
    FEWER_DEVICES = "fewer devices"
    # Of the branches.
    RAISE_RATING = "higher rating"
    # Of the angle limits.
    WIDEN_ANGLE = "wider angle limit"
    # Without targets.
    LESS_RESERVE = "less reserve"
    LESS_RESERVE_SHARE = "lower reserve share"
    LESS_RESERVE_AND_SHARE = "less reserve and a lower share"


WITHOUT_TARGETS = (Change.LESS_RESERVE, Change.LESS_RESERVE_SHARE, Change.LESS_RESERVE_AND_SHARE)


class Cause(TypedDict):
    """Why a shortage arises in one slot, as plain data."""

    kind: str
    slot: int
    mw: float
    binds: list[str]
    """The limits that bind, each as a clause."""
    changes: dict[str, list[int]]
    """The targets of each `Change` that would help."""


def common_changes(causes: Sequence[Cause]) -> dict[str, list[int]]:
    """The changes that help against all these causes, or else against any, with all targets."""
    targets: dict[str, set[int]] = {}
    for cause in causes:
        for change, own in cause["changes"].items():
            targets.setdefault(change, set()).update(own)
    shared = [change for change in targets if all(change in each["changes"] for each in causes)]
    return {change: sorted(targets[change]) for change in shared or targets}


def generator_label(grid: System, position: int) -> str:
    """Its number in the results, its table where another has that number too, and its bus."""
    units = grid.generators
    number = units.number[position]
    bus = grid.bus_numbers[units.bus[position]]
    label = f"generator {number}"
    if units.name[position]:
        label += f" ({units.name[position]})"
    if (units.number == number).sum() > 1:
        label += f' (element "{units.element[position]}")'
    return f"{label} at bus {bus}"
