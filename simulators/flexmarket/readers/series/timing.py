"""When each row of a series holds: its columns of time, read on the file's own clock."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexmarket.arrays import Ints, Mask
from flexmarket.errors import InputError
from flexmarket.readers.clocks import standard_time_in
from flexmarket.readers.names import named_side
from flexmarket.readers.series.coverage import duration
from flexmarket.readers.series.intervals import Intervals, stamped_intervals
from flexmarket.readers.series.periods import Periods
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.series.time_columns import TimeColumns, find_time_columns, with_title_dates
from flexmarket.readers.series.values import blank_cells
from flexmarket.readers.tables import Table
from flexmarket.readers.times import Stamps
from flexmarket.readers.weather import (
    has_weather_header,
    lends_leap_day,
    onto_run,
    station_zone,
    typical_days,
)
from flexmarket.readers.zones import check_zone, standard_zone, zone_in
from flexmarket.timeline import DAY, HOUR, Timeline

# DWD and PVGIS keep UTC, but say so only in their manuals.
_SILENT_UTC = re.compile(r"^MESS_DATUM|^PVGIS")
_STANDARD_TIME = re.compile(r"\b(?:in|standard:?|zone:?) LST\b|(?i:local (?:standard|solar) time)")


@dataclass(frozen=True)
class Timing:
    """The interval of each row, and in `words` how its time was understood."""

    table: Table
    """The rows that `intervals` describes; those of a typical year come once for each year."""
    intervals: Intervals
    names: list[str]
    """The columns that give the time."""
    zone: str
    words: str
    needless: int
    """The number of rows without a value that were left out, since others cover their time."""
    remarks: list[str]


def read_timing(table: Table, column: str, source: SeriesSource, timeline: Timeline) -> Timing:
    """When each row of the column holds."""
    table = with_title_dates(table)
    columns = find_time_columns(table, source.time, column)
    columns, stamps = _read_stamps(table, columns, source)
    own_zone = _own_zone(table, columns, source.zone, stamps.wall)
    between = _between_values(table, column, stamps.wall)
    is_coarser = columns.ends is None and between.any()
    if is_coarser:
        table, columns, stamps = _taken(np.flatnonzero(~between), table, columns, stamps)
    zone = own_zone or timeline.zone
    year_words = ""
    is_weather_file = has_weather_header(table.columns) or bool(station_zone(table.titles))
    if is_weather_file and own_zone is None:
        raise InputError(
            f"{table.path.name}: the line with the station and its time zone is missing or "
            "damaged; restore it as the first line, or set the series' zone"
        )
    is_typical = is_weather_file or columns.has_no_year
    days = typical_days(stamps.wall, is_typical) if columns.ends is None else None
    if days is not None and source.year is not None:
        problem = "this is a typical year, which is moved to the run by its dates"
        raise InputError(f"{table.path.name}: {problem}; take the key `year` out")
    says_standard = own_zone is None and any(map(_STANDARD_TIME.search, table.titles))
    if days is not None or is_weather_file or says_standard:
        zone = standard_zone(zone, timeline.start.year)
    if days is not None:
        rows, wall = onto_run(stamps.wall, days, timeline)
        table, columns, stamps = _taken(rows, table, columns, stamps)
        stamps = replace(stamps, wall=wall)
        year_words = ", a typical year moved to the run's dates"
        if lends_leap_day(days, timeline):
            year_words += ", with 28 February again for the 29th"
    if columns.periods is None:
        intervals = stamped_intervals(table, columns, stamps, source.stamps, zone, timeline)
    else:
        periods = Periods(table, columns.periods, stamps, zone)
        intervals = periods.intervals(source.stamps, own_zone is not None, timeline)
    is_blank = blank_cells(table, column)
    needless = is_blank & intervals.overlapping(~is_blank) if is_blank.any() else is_blank
    if needless.any():
        table = table.take(np.flatnonzero(~needless))
        intervals = intervals.taken(~needless)
    if columns.periods is None:
        intervals = intervals.with_local_steps()
    names = " and ".join(f"'{name}'" for name in [*columns.names, columns.end_name] if name)
    order = {True: ", day first", False: ", month first", None: ""}[stamps.day_first]
    has_offsets = columns.periods is None and not np.isnan(stamps.offsets_min).any()
    is_stated = source.zone is None and (own_zone == "UTC" or table.format_zone is not None)
    intervals = replace(intervals, has_sure_clock=has_offsets or is_stated)
    clock = "with their own offsets" if has_offsets else f"in {zone}"
    step = f"every {duration(intervals.step)} ({intervals.stamped})"
    words = f"time from {names}{order}, {clock}, {step}{year_words}"
    if is_coarser:
        words += ", as the rows in between are always empty"
    if not has_offsets and own_zone is None and _ignores_summer_time(table, column, intervals):
        words += " (the file fills the hour that these clocks skip: set zone if it keeps others)"
    if is_weather_file and not source.zone:
        words += _hint_for_a_far_station(zone, timeline)
    remarks = []
    if source.stamps is None and _may_be_ends(intervals, columns):
        remarks.append(
            "Its times begin one step after midnight, and were taken as the starts of their "
            'intervals; set stamps = "end" if they are the ends, or else "start".'
        )
    return Timing(table, intervals, columns.names, zone, words, int(needless.sum()), remarks)


def _read_stamps(
    table: Table, columns: TimeColumns, source: SeriesSource
) -> tuple[TimeColumns, Stamps]:
    """The times of the rows. If 00:00 closes each day, they are ends, and the columns say so."""
    stamps = table.stamps(columns.stamps, columns.names[0], source.day_first, days_follow=True)
    wall = _to_the_second(stamps.wall)
    closing = _closing_midnights(wall)
    if closing.any() and columns.ends is None and source.stamps != "start":
        wall = wall.where(~closing, wall + DAY)
        columns = replace(columns, side="end")
    return columns, replace(stamps, wall=wall)


def _to_the_second(wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Spreadsheets export 00:59:59.997. A sensor's readings within one second stay apart."""
    rounded = wall.round("s")
    if rounded.equals(wall):
        return wall
    return rounded.where(rounded.duplicated(keep=False) == wall.duplicated(keep=False), wall)


def _closing_midnights(wall: pd.DatetimeIndex) -> Mask:
    """The rows of 00:00, if each follows the late evening of its own date and so means 24:00."""
    days = pd.Series(wall.normalize())
    hours = (pd.Series(wall) - days) / HOUR
    is_midnight = np.asarray(hours == 0)
    for before in (1, -1):  # the newest row may come first
        follows = (days.shift(2 * before) == days) & (days.shift(-before) != days)
        follows &= (hours.shift(before) >= 23) & (hours.shift(2 * before) >= 22)
        if 2 * (is_midnight & follows).sum() > is_midnight.sum():
            return is_midnight & np.asarray(follows)
    return np.zeros(len(wall), dtype=bool)


def _may_be_ends(intervals: Intervals, columns: TimeColumns) -> bool:
    if intervals.stamped != "starts" or intervals.step >= HOUR or columns.side:
        return False
    first = intervals.wall.min()
    return first - first.normalize() == intervals.step and not named_side(columns.names[-1])


def _hint_for_a_far_station(zone: str, timeline: Timeline) -> str:
    """Words for a weather station whose clock is hours from the run's, or else ""."""
    apart = timeline.start.utcoffset() - timeline.start.tz_convert(zone).utcoffset()
    apart_h = abs(apart.total_seconds()) / 3600
    if apart_h < 3:
        return ""
    return (
        f" (the station's noon is {apart_h:g} hours from the run's: to move this weather to "
        f'the run\'s place, set zone = "{timeline.zone}")'
    )


def _ignores_summer_time(table: Table, column: str, intervals: Intervals) -> bool:
    """Whether the day on which the clocks go forward has a value for all of 24 hours."""
    days = intervals.wall.normalize()
    short = days[intervals.starts.isna()].dropna()
    if not len(short):
        return False
    filled = (days == short[0]) & np.asarray(table.texts(column).str.contains(r"\d"), dtype=bool)
    return bool(intervals.wall[filled].nunique() * intervals.step == DAY)


def _taken(
    rows: Ints, table: Table, columns: TimeColumns, stamps: Stamps
) -> tuple[Table, TimeColumns, Stamps]:
    some = Stamps(
        stamps.wall[rows], stamps.offsets_min[rows], stamps.either_way[rows], stamps.day_first
    )
    return table.take(rows), replace(columns, stamps=columns.stamps.take(rows)), some


def _between_values(table: Table, column: str, wall: pd.DatetimeIndex) -> Mask:
    """Rows at a minute of the hour that never has a value: the column is coarser than the file."""
    minutes = np.asarray(wall.minute.fillna(60), dtype=np.int64)  # 60 stands for no time
    is_filled = np.asarray(table.texts(column) != "", dtype=bool)
    rows = np.bincount(minutes)
    values = np.bincount(minutes, is_filled)
    is_always_empty = (rows >= 12) & (values == 0)
    return np.asarray(is_always_empty[minutes] & (minutes < 60))


def _own_zone(
    table: Table, columns: TimeColumns, given: str | None, wall: pd.DatetimeIndex
) -> str | None:
    """The zone that the file or the series' key states."""
    if given is not None:
        check_zone(given, table.path.name)
    names = columns.names
    stated = zone_in(" ".join(names)) or zone_in(columns.remark)
    # "UTC" in a header leaves no doubt. "CET" does, about summer time, so the key overrules it.
    if stated is not None and stated.startswith("UTC"):
        return stated
    stated = stated or standard_time_in(" ".join(names), wall)
    stated = given or stated or station_zone(table.titles) or table.zone_of(names[-1])
    has_clock = (wall.dropna() != wall.dropna().normalize()).any()
    is_utc = has_clock and any(map(_SILENT_UTC.search, [*names, *table.notes]))
    return stated or ("UTC" if is_utc else None)
