"""A checked fleet, before any draw: where each of its devices' values comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from flexmarket.arrays import Ints
from flexmarket.readers.tables import Table
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.sources import GivenValues, ValueSource

LIKE_THE_LOADS = "loads"


@dataclass(frozen=True)
class FleetSpecification:
    """A `[[fleet]]` table with its file, and the source of each device value by its name."""

    section: schema.Fleet
    place: str
    table: Table | None
    sources: dict[str, ValueSource]
    bus: GivenValues | None
    """None spreads the devices like the grid's loads."""
    rows: Ints | None = None
    """The file's rows that become devices."""
    earlier_rows: Ints | None = None
    """The rows of a log that lie before the run."""
    accounts: dict[str, dict[str, float]] | None = None
    """What became of a log's rows: the number of `rows` and their `energy_kwh`, for each fate."""
    broken: Sequence[tuple[str, str]] = ()
    """The place and the cause of each row that was left out as broken."""
    first_device: int = 0
    """The number of the first device, if this is one share of a fleet."""

    @property
    def devices(self) -> int:
        return self.section.count or (0 if self.rows is None else len(self.rows))

    @property
    def is_nested(self) -> bool:
        """Whether a larger count has to keep the devices of a smaller one."""
        return self.section.placement == "random"

    def share(self, index: int, shares: int) -> FleetSpecification:
        """One of equal parts of the fleet. Only the first accounts for the file's rows."""
        if shares == 1:
            return self
        first = self.devices * index // shares
        end = self.devices * (index + 1) // shares
        own = self if index == 0 else replace(self, accounts=None, broken=())
        if self.section.count is not None or self.rows is None:
            section = self.section.model_copy(update={"count": end - first})
            return replace(own, section=section, first_device=first)
        earlier = None if self.earlier_rows is None else self.earlier_rows[index::shares]
        return replace(own, rows=self.rows[first:end], earlier_rows=earlier)


def name_buses(buses: ArrayLike) -> str:
    """The fix for an unknown bus number: the numbers that there are."""
    numbers = np.unique(buses).tolist()
    shown = numbers if len(numbers) <= 12 else [*numbers[:6], "…", *numbers[-3:]]
    return "use one of " + ", ".join(map(str, shown))
