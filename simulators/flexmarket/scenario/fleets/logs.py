"""What becomes of each row of a fleet's file. A charging log may have a few broken ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import KINDS
from flexmarket.devices.staying import StayingKind
from flexmarket.errors import Faults, InputError
from flexmarket.readers.tables import BadCells, Table
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.log_years import year_with_stays
from flexmarket.scenario.fleets.sources import GivenValues, ValueSource
from flexmarket.timeline import Timeline

USUAL_BROKEN_SHARE = 0.1
MOST_LISTED = 20


class BrokenRows(NamedTuple):
    """Which rows have a bad cell, and the place and cause of each."""

    rows: Mask
    listed: list[tuple[str, str]]


class SortedRows(NamedTuple):
    """The fields of a fleet's specification that say what became of its file's rows."""

    rows: Ints
    earlier_rows: Ints
    accounts: dict[str, dict[str, float]]
    broken: list[tuple[str, str]]


def is_log(spec: schema.Fleet) -> bool:
    """A file that was made for another purpose has to be told which columns to use."""
    return (
        issubclass(KINDS[spec.kind], StayingKind)
        and not KINDS[spec.kind].is_continuum
        and bool(spec.columns)
    )


def broken_share(spec: schema.Fleet) -> float:
    """The share of the file's rows that may be broken."""
    if spec.broken_share is not None:
        return spec.broken_share
    return USUAL_BROKEN_SHARE if is_log(spec) else 0.0


def excuse_idle_chargers(table: Table, sources: dict[str, ValueSource]) -> None:
    """A stay that took no energy may well have no power either. It is empty, not broken."""
    energy = sources.get("energy_kwh")
    power = sources.get("power_kw")
    if isinstance(energy, GivenValues) and isinstance(power, GivenValues):
        reports = []
        for rows, column, problem in table.excused or []:
            if column == power.column:
                rows = rows & (energy.numbers != 0)
            reports.append(BadCells(rows, column, problem))
        table.excused = reports


def excuse(table: Table, most_share: float, faults: Faults) -> BrokenRows:
    """The rows with bad cells. If they are too many, they are faults after all."""
    reports = table.excused or []
    table.excused = None
    rows = np.zeros(len(table), bool)
    for report in reports:
        rows |= report.rows
    count = int(rows.sum()) + len(table.broken)
    total = len(table) + len(table.broken)
    if count <= most_share * total:
        found = sorted(
            (int(row), column, why) for bad, column, why in reports for row in np.flatnonzero(bad)
        )
        complaints = [table.complaint(row, column, why) for row, column, why in found]
        return BrokenRows(rows, [*table.broken, *complaints])
    for place, cause in table.broken[:MOST_LISTED]:
        faults.add(place, cause)
    for report in reports:
        table.report(faults, report.rows, report.column, report.problem)
    if most_share:
        problem = f"{count:,} of {total:,} rows are broken; mend them, or raise broken_share"
        faults.add(table.path.name, problem)
    return BrokenRows(rows, [])


def sort_rows(
    table: Table,
    sources: dict[str, ValueSource],
    broken: BrokenRows,
    spec: schema.Fleet,
    timeline: Timeline,
) -> SortedRows:
    """A log keeps only the rows that charge in the run; any other file, all that are whole."""
    every = np.arange(len(table))

    def given(name: str) -> Floats:
        source = sources.get(name)
        if isinstance(source, GivenValues) and not source.is_clock:
            return source.typical(every)
        return np.full(len(table), np.nan)

    arrival = given("arrival")
    energy_kwh = given("energy_kwh")
    run_h = timeline.hours
    departure = given("departure") if "departure" in sources else arrival + given("stay_h")
    before = (arrival < 0) & (departure <= 0)
    tests = {
        "broken": broken.rows,
        "empty": (energy_kwh == 0) | (departure == arrival),
        "outside_the_run": before | (arrival >= run_h),
        "crossing_an_end": (arrival < 0) | (departure > run_h),
        "used": np.ones(len(table), bool),
    }
    # A row's fate is the first of these that holds.
    has_fate = {}
    is_open = np.ones(len(table), bool)
    for name, holds in tests.items():
        has_fate[name] = is_open & holds
        is_open &= ~holds
    accounts = {
        name: {
            "rows": int(has_fate[name].sum()),
            "energy_kwh": float(np.nansum(energy_kwh[has_fate[name]])),
        }
        for name in reversed(tests)
    }
    accounts["broken"]["rows"] += len(table.broken)
    if is_log(spec):
        rows = every[has_fate["crossing_an_end"] | has_fate["used"]]
        earlier_rows = every[before & has_fate["outside_the_run"]]
    else:
        rows = every[~broken.rows]
        earlier_rows = every[:0]
    if not len(rows):
        raise InputError(f"{table.path.name}: {_why_none_is_used(arrival, timeline, spec.year)}")
    return SortedRows(rows, earlier_rows, accounts, broken.listed)


def _why_none_is_used(arrival_h: Floats, timeline: Timeline, year: int | None) -> str:
    why = why_no_stay(arrival_h, timeline)
    if year is not None:
        return f"{why} or year (these dates are moved from {year})"
    other = year_with_stays(arrival_h, timeline)
    return f"{why}, or set year = {other} to move that year's stays to the run" if other else why


def why_no_stay(arrival_h: Floats, timeline: Timeline) -> str:
    """The problem and the fix for a fleet that has no stay in the run."""
    run = f"the run, which is from {timeline.label(0)} to {timeline.label(timeline.slots)}"
    if np.isnan(arrival_h).all():
        return f"no row has energy to charge in {run}; check `columns`"
    first, last = timeline.times_after(np.array([np.nanmin(arrival_h), np.nanmax(arrival_h)]))
    return (
        f"no stay lies in {run}, while arrivals are from {first:%Y-%m-%d %H:%M} to "
        f"{last:%Y-%m-%d %H:%M}; change time.start"
    )
