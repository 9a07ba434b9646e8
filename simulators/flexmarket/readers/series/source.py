"""What a scenario says of a series in a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from flexmarket.readers.selection import Where

Fill = Literal["linear", "previous", "zero"]


@dataclass(frozen=True)
class SeriesSource:
    """A file and its column, and what the file may not say itself."""

    path: Path | Sequence[Path]
    column: str
    zone: str | None = None
    unit: str | None = None
    stamps: Literal["start", "end"] | None = None
    time: tuple[str, ...] = ()
    where: Where = field(default_factory=dict)
    day_first: bool | None = None
    decimal: str | None = None
    interpolate: Literal["linear", "cubic"] | None = None
    fill: Fill | None = None
    hours_across: bool | None = None
    swapped_dates: bool | None = None
    running_total: bool | None = None
    year: int | None = None
    scale: float = 1.0
    """The caller multiplies the values by this, so their size tells nothing about their unit."""
