"""What a device kind has to say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices.chain import Chain
from flexmarket.exchange import Prices

Values = Mapping[str, Floats]
"""Device values by name, one row per task. Times are hours from the run's start."""

Baseline = Literal["flat", "time-greedy"]

WHOLE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Value:
    """One device value. The same entry checks scenarios, files and draws."""

    name: str
    unit: str | None = None
    default: float | None = None
    above: float = -np.inf
    at_least: float = -np.inf
    at_most: float = np.inf
    is_time: bool = False
    daily: bool = False
    """Drawn anew for each day's stay."""
    instead_of: str | None = None
    optional: bool = False
    why: str = ""
    """The reason for its range, where that is not plain."""

    def out_of_range(self, numbers: Floats) -> Mask:
        return (numbers <= self.above) | (numbers < self.at_least) | (numbers > self.at_most)

    @property
    def range_text(self) -> str:
        if self.at_least == self.at_most:
            return f"{self.at_least:g}"
        bounds = {"above": self.above, "at least": self.at_least, "at most": self.at_most}
        text = " and ".join(f"{word} {x:g}" for word, x in bounds.items() if np.isfinite(x))
        return f"{text} ({self.why})" if self.why else text


class Conflict(NamedTuple):
    """Rows whose values are each in range, but do not go together."""

    rows: Mask
    value: str
    problem: str


class FixedDraw(NamedTuple):
    """Duty that is drawn without flexibility, as sparse entries."""

    row: Ints
    slot: Ints
    duty: Floats


@dataclass(frozen=True)
class Tasks:
    """What some devices must do in a run: one row per battery, or per stay of an EV."""

    chain: Chain
    rating_kw: Floats
    unmet_kwh: Floats
    fixed: FixedDraw = field(
        default_factory=lambda: FixedDraw(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    )


class Lattice(NamedTuple):
    """Each row as an exact mix of a few classes, whose levels are whole numbers."""

    classes: Chain
    corners: Ints
    shares: Floats


class DeviceKind(ABC):
    values: tuple[Value, ...]
    possible_if: str
    """The fix for distributions that give no valid device."""
    is_continuum = False
    """Rows are cells of a density, not devices."""
    cost_values: tuple[str, ...] = ()
    """The values that a cost function from Python may replace."""

    @abstractmethod
    def conflicts(self, values: Values) -> Iterator[Conflict]: ...

    def unwanted(self, values: Values) -> Mask:
        """Rows that are valid in a file, but that a draw should not produce."""
        return np.zeros(len(next(iter(values.values()))), bool)


class ScheduledKind(DeviceKind):
    """Devices that plan their power over many slots."""

    @abstractmethod
    def tasks(self, values: Values, slot_hours: float, slots: int) -> Tasks: ...

    @abstractmethod
    def lattice(self, chain: Chain) -> Lattice: ...

    @abstractmethod
    def best_changes(self, classes: Chain, prices: Prices) -> Floats:
        """Of level, in a schedule of least bill: classes × slots. Without losses, its duties."""

    @abstractmethod
    def baseline_changes(self, classes: Chain, baseline: Baseline, slots: int) -> Floats: ...


@njit(cache=True, nogil=True)
def snap(numbers: Floats) -> Floats:
    """Undo rounding errors next to whole numbers, where they would cost a slot or a class."""
    snapped = np.rint(numbers)
    for index, number in enumerate(numbers):
        if not abs(number - snapped[index]) < WHOLE_TOLERANCE:
            snapped[index] = number
    return snapped
