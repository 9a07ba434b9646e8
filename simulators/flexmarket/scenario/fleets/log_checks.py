"""Reads a fleet's file, and checks a charging log's columns against each other."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError
from flexmarket.readers.selection import selected
from flexmarket.readers.tables import Table, read_table
from flexmarket.readers.times import swap_day_and_month
from flexmarket.readers.units import unit_in
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.logs import broken_share, is_log
from flexmarket.scenario.fleets.sources import GivenValues, ValueSource
from flexmarket.timeline import HOUR, Timeline

# What the median row of a real log stays within. A slip of the unit is a factor of 60 or more.
MOST_ENERGY_RATIO = 25
MOST_POWER_KW = 2000
MOST_STAY_H = 72
LEAST_ENERGY_KWH = 0.1
_MONTH_H = 27 * 24


def read_fleet_file(
    spec: schema.Fleet, wanted: Sequence[str], value_names: Collection[str]
) -> Table:
    """The fleet's files as one table, which holds back its reports of bad cells.

    `wanted` are the columns to look for. One that is no device value's name was written by the
    user, so a unit in it counts.
    """
    paths = [Path(name) for name in spec.file or ()]
    table = read_table(
        paths, [*wanted, *spec.where], skip_broken=broken_share(spec) > 0, in_parts=is_log(spec)
    )
    if spec.where:
        table = selected(table, spec.where, any_case=True)
    table = table.with_units([name for name in wanted if name not in value_names])
    table.excused = []
    table.swapped_dates = spec.swapped_dates
    if not len(table):
        raise InputError(f"{table.path}: has no rows; add devices, or take the fleet out")
    if is_log(spec):
        problem = "stands in a row that an earlier file has too; remove one of the two"
        table.report(Faults(), table.repeats_an_earlier_part(), table.columns[0], problem)
    return table


def check_log(table: Table, sources: Mapping[str, ValueSource], timeline: Timeline) -> None:
    """Refuse a log whose usual row shows that a column has another unit, or swapped dates."""
    rows = np.arange(len(table))
    values = {name: source.typical(rows) for name, source in sources.items()}
    columns = {
        name: source.column
        for name, source in sources.items()
        if isinstance(source, GivenValues) and source.column
    }
    unknown = np.full(len(table), np.nan)
    arrival = values.get("arrival", unknown)
    energy_kwh = values.get("energy_kwh", unknown)
    power_kw = values.get("power_kw", unknown)
    stay_h = values.get("stay_h", unknown)
    if "departure" in values:
        stay_h = values["departure"] - arrival
    if "departure" in columns and table.swapped_dates is None:
        _check_long_stays(table, columns["departure"], arrival, stay_h, timeline)
    usual_kwh = _median(energy_kwh)
    usual_kw = _median(power_kw)
    usual_h = _median(stay_h)
    ratio = _median(energy_kwh / np.where(power_kw * stay_h > 0, power_kw * stay_h, np.nan))
    needs = f"{usual_kwh:,.6g} kWh, which is {ratio:,.0f} times what its stay and its power allow"
    # The first unit is the one that was assumed, and the others are those that may be meant.
    for name, is_odd, usual, (assumed, *others) in (
        ("energy_kwh", ratio > MOST_ENERGY_RATIO, needs, ("kWh", "Wh")),
        ("energy_kwh", usual_kwh < LEAST_ENERGY_KWH, f"only {usual_kwh:.2g} kWh", ("kWh", "MWh")),
        ("power_kw", usual_kw > MOST_POWER_KW, f"{usual_kw:,.0f} kW", ("kW", "W")),
        ("stay_h", usual_h > MOST_STAY_H, f"{usual_h:,.0f} hours", ("h", "min", "s")),
    ):
        if is_odd and name in columns and not unit_in(columns[name]):
            names = " or ".join(f"'{columns[name]} ({unit})'" for unit in others)
            raise InputError(
                f"{table.column_place(columns[name])}: the name has no unit, and in {assumed} "
                f"the median row has {usual}. If the unit is {' or '.join(others)}, call the "
                f"column {names} in `columns`; if not, call it '{columns[name]} ({assumed})'"
            )


def _median(numbers: Floats) -> float:
    """The median of the numbers above zero."""
    return float(np.median(numbers[numbers > 0])) if (numbers > 0).any() else np.nan


def _check_long_stays(
    table: Table, column: str, arrival_h: Floats, stay_h: Floats, timeline: Timeline
) -> None:
    """With day and month swapped, a stay over one night lasts a month."""
    rows = np.flatnonzero((np.abs(stay_h) > _MONTH_H) & (np.abs(stay_h) < 366 * 24))
    arrivals = timeline.times_after(arrival_h[rows]).tz_localize(None)
    departures = timeline.times_after(arrival_h[rows] + stay_h[rows]).tz_localize(None)
    other_h = (swap_day_and_month(departures) - swap_day_and_month(arrivals)) / HOUR
    mended = np.flatnonzero((other_h > 0) & (other_h < 48))
    is_short = (stay_h > 0) & (stay_h < 48)
    # A car may really stay for a month, but that is rare, and seldom fits so well.
    if 2 * len(mended) > len(rows) and len(mended) > is_short.sum() / 200:
        row = int(rows[mended[0]])
        sign = f"its stay of {stay_h[row] / 24:.0f} days"
        raise table.swap_error(row, column, departures[mended[0]], sign)
