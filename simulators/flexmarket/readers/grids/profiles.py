"""A grid's own year of SimBench-style profiles, on the slots of a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import InputError
from flexmarket.grid.bare import TableRow, is_controllable
from flexmarket.grid.model import GridModel
from flexmarket.readers.series.resampling import cut_into_slots
from flexmarket.timeline import Timeline, local_times

_MINUTE_NS = 60 * 10**9
_DAY_MINUTES = 24 * 60
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_LEAP_DAY = 59


@dataclass(frozen=True)
class Profiles:
    """The loads and the generation that a grid's profiles give in each slot."""

    load_mw: Floats
    """Buses × slots. With `GridModel.standing_mw` added, storage follows its profiles too."""
    load_mvar: Floats
    generator_mw: Floats
    """Generators × slots; NaN for those without a profile."""


def own_profiles(net: pandapowerNet, grid: GridModel, timeline: Timeline) -> Profiles | None:
    """Each element's power times the slot's mean of its profile; None if the grid has none."""
    tables = net.get("profiles")
    if not isinstance(tables, dict):
        return None
    means = {
        key: _slot_means(table, timeline, f"the grid's {key} profiles")
        for key, table in tables.items()
        if len(table) and table.shape[1] > 1
    }
    if not means:
        return None
    of_loads = means.get("load", {})
    of_storage = means.get("storage", {})
    of_plants = means.get("powerplants", {}) | means.get("renewables", {})

    def at_buses(element: str, column: str, shapes: dict[str, Floats], suffix: str) -> Floats:
        """What the profiles add to the elements' own power."""
        table = net[element]
        added = np.zeros((len(grid.bus_numbers), timeline.slots))
        table = table[table.in_service & ~is_controllable(net, element)]
        buses = pd.Index(grid.bus_numbers).get_indexer(table.bus)
        for row, bus in zip(table.itertuples(), buses, strict=True):
            if bus < 0:
                continue
            shape = _shape(row, element, shapes, suffix)
            if shape is not None:
                added[bus] += getattr(row, column) * row.scaling * (shape - 1)
        return added

    units = grid.generators
    generator_mw = np.full((len(units.bus), timeline.slots), np.nan)
    for element in ("gen", "sgen"):
        rows = {row.Index: row for row in net[element].itertuples()}
        for position in np.flatnonzero(np.array(units.element) == element):
            row = rows.get(units.number[position])
            if row is None:
                continue
            shape = _shape(row, element, of_plants, "")
            if shape is not None:
                generator_mw[position] = row.p_mw * row.scaling * shape
    stored_mw = at_buses("storage", "p_mw", of_storage, "")
    return Profiles(
        load_mw=grid.load_mw[:, None] + at_buses("load", "p_mw", of_loads, "_pload") + stored_mw,
        load_mvar=grid.load_mvar[:, None] + at_buses("load", "q_mvar", of_loads, "_qload"),
        generator_mw=generator_mw,
    )


def _shape(row: TableRow, element: str, shapes: dict[str, Floats], suffix: str) -> Floats | None:
    """The element's profile in each slot; None if it names none."""
    name = getattr(row, "profile", None)
    if not isinstance(name, str) or not name:
        return None
    shape = shapes.get(name + suffix, shapes.get(name))
    place = f"the grid's {element} {row.Index}: its profile '{name}{suffix}'"
    if shape is None:
        raise InputError(f"{place} is not among the grid's profiles; add it, or correct the name")
    if not np.isfinite(shape).all():
        raise InputError(f"{place} lacks a number during the run; fill the gap")
    return shape


def _slot_means(table: pd.DataFrame, timeline: Timeline, place: str) -> dict[str, Floats]:
    minutes, row_minute = np.unique(_minute_of_year(_times(table, place)), return_inverse=True)
    weights = _weights(minutes, timeline, place)
    # The hour that a clock change repeats gets the mean of its two rows, which keeps its energy.
    share = 1 / np.bincount(row_minute)[row_minute]
    by_row = weights @ sparse.csr_array((share, (row_minute, np.arange(len(table)))))
    used = np.unique(by_row.indices)
    values = table.iloc[used].drop(columns="time").apply(pd.to_numeric, errors="coerce")
    means = by_row[:, used] @ values.to_numpy(float)
    return dict(zip(values.columns, means.T, strict=True))


def _times(table: pd.DataFrame, place: str) -> pd.DatetimeIndex:
    stamps = table.get("time", pd.Series([None])).astype(str)
    times = pd.to_datetime([_as_iso(stamp) for stamp in stamps], format="ISO8601", errors="coerce")
    if times.hasnans or times.max() - times.min() >= pd.Timedelta(days=366):
        raise InputError(
            f"{place}: they need a column 'time' that spans a year at most, with times such as "
            "'31.12.2016 23:45' or '2016-12-31 23:45'; correct it"
        )
    return times


def _as_iso(stamp: str) -> str:
    """Reordering SimBench's "31.12.2016 23:45" is much faster than parsing it by format."""
    if stamp[2:3] == ".":
        return f"{stamp[6:10]}-{stamp[3:5]}-{stamp[:2]}{stamp[10:]}"
    return stamp[: len("2016-12-31 23:45:00")]


def _minute_of_year(times: pd.DatetimeIndex) -> Ints:
    """Minutes since the year began, by the local clock and as if it were a leap year."""
    day = _DAYS_BEFORE_MONTH[times.month - 1] + times.day - 1
    return np.asarray(day * _DAY_MINUTES + times.hour * 60 + times.minute, np.int64)


def _weights(minutes: Ints, timeline: Timeline, place: str) -> sparse.csr_array:
    """Slots × rows: cut the run wherever a row may start, and weigh the pieces by length."""
    grain_ns = np.gcd(np.gcd.reduce(minutes), 15) * _MINUTE_NS
    grains_ns = np.arange(timeline.start.value // grain_ns * grain_ns, timeline.end.value, grain_ns)
    cuts_ns, slots, shares = cut_into_slots(grains_ns, timeline)
    cuts = local_times(pd.to_datetime(cuts_ns, utc=True), timeline.start.tz)
    wanted = _minute_of_year(cuts)
    if _LEAP_DAY not in minutes // _DAY_MINUTES:
        wanted[wanted // _DAY_MINUTES == _LEAP_DAY] -= _DAY_MINUTES
    rows = np.searchsorted(minutes, wanted, "right") - 1
    step = np.median(np.diff(minutes)) if len(minutes) > 1 else 0
    # A row is also held over the hour that a clock change skips, but not beyond the last one.
    reach = step + np.where(np.diff(minutes, append=-1) == step + 60, 60, 0)
    missed = (rows < 0) | (wanted - minutes[rows] >= reach[rows])
    if missed.any():
        raise InputError(
            f"{place}: they have no row for {cuts[missed][0]:%d %B %H:%M}; "
            "choose dates that they cover"
        )
    return sparse.csr_array((shares, (slots, rows)), (timeline.slots, len(minutes)))
