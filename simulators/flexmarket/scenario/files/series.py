"""A column of a user's file as one value for each slot of a run."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.scenario.files.coverage import Coverage, duration
from flexmarket.scenario.files.intervals import Intervals, stamped_intervals
from flexmarket.scenario.files.periods import Periods
from flexmarket.scenario.files.resampling import interpolated, slot_means
from flexmarket.scenario.files.tables import Table, read_table
from flexmarket.scenario.files.time_columns import TimeColumns, find_time_columns
from flexmarket.scenario.files.units import Unit, unit_in
from flexmarket.scenario.files.zones import check_zone, zone_in
from flexmarket.timeline import HOUR, Timeline

Quantity = Literal["power", "price"]

_DIMENSIONS = {"power": ("power", "energy"), "price": ("price",)}
_OWN_UNITS = {"power": Unit("MW", "power", 1, (0, 0)), "price": Unit("per MWh", "price", 1, (0, 0))}
_UNIT_EXAMPLES = {"power": '"MW", "kW" or "MWh"', "price": '"EUR/MWh" or "ct/kWh"'}


@dataclass(frozen=True)
class SeriesSource:
    """A file and its column, and what the file may not say itself."""

    path: Path
    column: str
    zone: str | None = None
    unit: str | None = None
    stamps: Literal["start", "end"] | None = None
    time: tuple[str, ...] = ()
    where: Mapping[str, str | float] = field(default_factory=dict)
    day_first: bool | None = None
    interpolate: Literal["linear", "cubic"] | None = None


@dataclass(frozen=True)
class Series:
    values: Floats
    """One a slot, in MW or per MWh."""
    understood: str
    """How the file was read, in one line."""


def read_series(source: SeriesSource, timeline: Timeline, quantity: Quantity) -> Series:
    """Hold coarser data and average finer data, so that energy is kept."""
    whole = read_table(source.path, [source.column, *source.time, *source.where])
    column = whole.require(source.column)
    table = _selected(whole, source.where)
    faults = Faults()
    with faults.collect():
        unit, unit_words = _unit(table, column, source.unit, quantity)
    with faults.collect():
        _require_numbers(table, column)
        columns = find_time_columns(table, source.time, column)
        intervals, zone, time_words = _timing(table, columns, source, timeline)
        coverage = Coverage(table, intervals, timeline)
        coverage.check(faults, columns.names, column)
        values = table.numbers(column, faults, needed=intervals.within(timeline))
        # Some exports keep an empty row for the hour that the clocks skip.
        skipped = intervals.skipped(timeline, zone) & ~np.isnan(values)
        problem = f"does not exist on that day in {zone}; set the series' zone to the file's own"
        table.report(faults, skipped, columns.names[-1], problem)
    faults.raise_if_any()
    starts, ends = intervals.starts[coverage.rows], intervals.ends[coverage.rows]
    values = values[coverage.rows] * unit.scale
    if unit.dimension == "energy":
        values = values / np.asarray((ends - starts) / HOUR)
    if source.interpolate is None:
        means = slot_means(values, starts, timeline)
    else:
        middles_h = timeline.hours_until(starts + (ends - starts) / 2)
        means = interpolated(values, middles_h, timeline, source.interpolate)
        time_words += f", {source.interpolate} between the rows' middles"
    parts = [
        f"{source.path.name}: '{column}' in {unit_words}",
        time_words,
        f"{len(starts):,} rows from {coverage.when(starts[0])} to {coverage.when(ends[-1])} give "
        f"{means.min():,.6g} to {means.max():,.6g} {_OWN_UNITS[quantity].text}",
        _left_out(whole, coverage),
    ]
    return Series(means, "; ".join(parts))


def _selected(table: Table, where: Mapping[str, str | float]) -> Table:
    if not len(table):
        raise InputError(f"{table.path.name}: there are no rows below the header; add some")
    for name, value in where.items():
        chosen = _equals(table, name, value)
        if not chosen.any():
            hint = suggest(str(value), table.texts(name).unique()[:50])
            raise InputError(f"{table.path.name}: where: no row has '{value}' in '{name}'; {hint}")
        table = table.take(np.flatnonzero(chosen))
    return table


def _equals(table: Table, column: str, value: str | float) -> Mask:
    if not isinstance(value, str | bool):
        return np.asarray(table.numbers(column, Faults()) == value)
    texts, text = table.texts(column), str(value).strip()
    same = texts == text
    return np.asarray(same if same.any() else texts.str.lower() == text.lower(), dtype=bool)


def _require_numbers(table: Table, column: str) -> None:
    texts = table.texts(column)
    if not texts.str.contains(r"\d").any():
        found = ", ".join(f"'{text}'" for text in texts.unique()[:4])
        raise InputError(
            f"{table.path.name}, column '{column}': there is no number in any of its "
            f"{len(table):,} rows, only {found}; name another column, or export the data again"
        )


def _unit(table: Table, column: str, given: str | None, quantity: Quantity) -> tuple[Unit, str]:
    """The column's unit, and where it comes from in words."""
    place, own = f"{table.path.name}, column '{column}'", _OWN_UNITS[quantity]
    fix = f"set unit to one such as {_UNIT_EXAMPLES[quantity]}"
    unit = unit_in(column if given is None else given)
    if given is None and (unit is None or unit.dimension == "duration"):
        for other in _units_elsewhere(table):
            is_own = (other.dimension, other.scale) == (own.dimension, own.scale)
            if other.dimension in _DIMENSIONS[quantity] and not is_own:
                problem = f"the name has no unit, but the file mentions {other.text}"
                raise InputError(f"{place}: {problem}; {fix}")
        return own, f"{own.text} (the name has no unit)"
    if unit is None or unit.dimension not in _DIMENSIONS[quantity]:
        stated = unit.text if unit else given
        raise InputError(f"{place}: '{stated}' is not a unit of {quantity}; {fix}")
    words = unit.text + " a row" * (unit.dimension == "energy")
    return unit, words + " (as set)" * (given is not None)


def _units_elsewhere(table: Table) -> list[Unit]:
    """The units in titles, in notes, and in a column of units."""
    texts = [*table.titles, *table.notes]
    for name in table.columns:
        if re.fullmatch(r"(?i)(.*[ _-])?(units?|uom|einheit)", name):
            texts.extend(table.texts(name).unique()[:10])
    return [unit for text in texts if (unit := unit_in(text))]


def _timing(
    table: Table, columns: TimeColumns, source: SeriesSource, timeline: Timeline
) -> tuple[Intervals, str, str]:
    """Each row's interval, the zone of the file's clock, and both in words."""
    stated = zone_in(" ".join(columns.names))
    # "UTC" in a header leaves no doubt. "CET" does, about summer time, so the key overrules it.
    is_fixed = stated is not None and stated.startswith("UTC")
    zone = (stated if is_fixed else source.zone or stated) or timeline.zone
    if source.zone is not None:
        check_zone(source.zone, table.path.name)
    stamps = table.stamps(columns.stamps, columns.names[0], source.day_first, days_follow=True)
    if columns.periods is None:
        intervals = stamped_intervals(table, columns, stamps, source.stamps, zone, timeline)
    else:
        periods = Periods(table, columns.periods, stamps, zone)
        intervals = periods.intervals(source.stamps, bool(source.zone or stated), timeline)
    names = " and ".join(f"'{name}'" for name in [*columns.names, columns.end_name] if name)
    order = {True: ", day first", False: ", month first", None: ""}[stamps.day_first]
    has_offsets = columns.periods is None and not np.isnan(stamps.offsets_min).any()
    clock = "with their own offsets" if has_offsets else f"in {zone}"
    step = duration(intervals.step)
    return intervals, zone, f"time from {names}{order}, {clock}, every {step} ({intervals.stamped})"


def _left_out(whole: Table, coverage: Coverage) -> str:
    timeless = int(coverage.intervals.starts.isna().sum())
    outside = len(coverage.table) - len(coverage.rows) - coverage.copies - timeless
    counts = {
        "rows outside the run": outside,
        "rows not chosen by where": len(whole) - len(coverage.table),
        "rows with no valid time": timeless,
        "copies of rows": coverage.copies,
        "lines of titles and notes": len(whole.titles) + len(whole.notes),
    }
    listed = ", ".join(f"{what} ({count:,})" for what, count in counts.items() if count)
    return f"left out: {listed or 'nothing'}"
