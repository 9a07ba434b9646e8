"""Tables with a row for each day and a column for each hour, or the other way round."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.errors import InputError
from flexmarket.readers.cells import mask
from flexmarket.readers.formats.layout import day_columns, hour_labels
from flexmarket.readers.names import matches, named_side
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.series.time_columns import DAY_COLUMN, has_dates, has_time_of_day
from flexmarket.readers.tables import Table
from flexmarket.readers.times import parse_stamps
from flexmarket.timeline import DAY, Timeline


def with_one_time_a_row(
    table: Table, source: SeriesSource, timeline: Timeline | None = None
) -> Table:
    """The table as `hours_across` says. Without that key, no hour is taken for its whole day."""
    days = [table.columns[index] for index in day_columns(table.columns)]
    others = [name for name in table.columns if name not in days]
    if days and not has_dates(table, others):
        if source.time or has_time_of_day(table, others):
            return _days_down_the_rows(table, days, source, timeline)
        if len(others) == 1 and hour_labels(table.texts(others[0])[:1000].tolist()):
            numbered = table.with_columns(days, {f"{others[0]} (period)": table.cells(others[0])})
            return _days_down_the_rows(numbered, days, source, timeline)
    if source.hours_across:
        return _down_the_rows(table, source.column)
    names = [table.columns[index] for index in hour_labels(table.columns)]
    if not names:
        return table
    column = table.find(source.column)
    others = [name for name in table.columns if name not in names]
    if has_time_of_day(table, others):
        return table
    if column in others or source.hours_across is False:
        return table.with_columns([name for name in table.columns if name in (column, *others)], {})
    raise InputError(
        f"{table.path.name}: the file seems to have a column for each hour or period of the day, "
        f"'{names[0]}' to '{names[-1]}'; set hours_across = true to read them as one series"
        + (f", or false to hold '{column}' for the whole day" if column else "")
    )


def _days_down_the_rows(
    table: Table, days: list[str], source: SeriesSource, timeline: Timeline | None
) -> Table:
    """The days' columns below each other, under the name `source.column`.

    That may be the name of one of them, if the run touches that day.
    """
    others = [name for name in table.columns if name not in days]
    if matches(source.column, others):
        raise InputError(
            f"{table.column_place(source.column)}: the file has a column for each day, and this "
            'is none of them; set column to a name of your own for all days, such as "values"'
        )
    names_a_day = source.column in days and source.year is None
    if timeline and names_a_day and not _touches(source.column, timeline):
        raise InputError(
            f"{table.column_place(source.column)}: this day is not in the run, which starts at "
            f"{timeline.label(0)}; change time.start, or set column to a name of your own for all "
            'days, such as "values"'
        )
    places, rows = np.divmod(np.arange(len(table) * len(days)), len(table))
    values = pa.concat_arrays([table.cells(day) for day in days])
    filled = np.flatnonzero(mask(pc.not_equal(values, "")))  # most days have no hour 25
    added = {DAY_COLUMN: pa.array(days).take(places[filled]), source.column: values.take(filled)}
    return table.take(rows[filled]).with_columns(others, added)


def _touches(day: str, timeline: Timeline) -> bool:
    """Whether the run touches this date, be its day or its month first."""
    first = timeline.start.tz_localize(None) - DAY
    last = timeline.end.tz_localize(None)
    dates = (parse_stamps(pa.array([day]), day_first).wall[0] for day_first in (True, False))
    return any(first < date < last for date in dates)


def _down_the_rows(table: Table, column: str) -> Table:
    """The table with a row for each filled cell, whose value stands in `column`.

    If rows are labelled with that name, as with "Price (EUR/MWh)", only those rows are taken.
    """
    labels = hour_labels(table.columns)
    if not labels:
        raise InputError(
            f"{table.path.name}: hours_across is set, but no columns are named like 1 to 24, "
            "H1 to H24 or 00:00 to 23:30; name them so, or take the key out"
        )
    names = [table.columns[index] for index in labels]
    others = [name for name in table.columns if name not in names and name != column]
    for name in others:
        if found := matches(column, pc.unique(table.cells(name))[:500].to_pylist()):
            table = table.take(np.flatnonzero(mask(pc.equal(table.cells(name), found[0]))))
            column = found[0]
            break
    else:
        others = [name for name in others if not matches(column, [name])]
    times = list(labels.values())
    if ":" in times[0]:
        time_name = "time"
        times[-1] = re.sub(r"(?i)^(0?0:00(:00)?|12:00 ?am)$", "24:00", times[-1])
    else:
        time_name = "hour" if len(times) <= 26 else "period"
    time_name += f" ({named_side(names[0]) or 'across'})"
    rows, places = np.divmod(np.arange(len(table) * len(names)), len(names))
    values = pa.concat_arrays([table.cells_at(index) for index in labels])
    values = values.take(places * len(table) + rows)
    filled = np.flatnonzero(mask(pc.not_equal(values, "")))  # most days have no hour 25
    added = {time_name: pa.array(times).take(places[filled]), column: values.take(filled)}
    return table.take(rows[filled]).with_columns(others, added)
