"""`market.commitment`: who says which generators are on, and a file that says it."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import Faults, InputError, some_of, suggest
from flexmarket.grid.feeders import System
from flexmarket.markets.causes import generator_label
from flexmarket.markets.commitment.rules import CommitmentTerms, UnitRules
from flexmarket.readers.cells import map_distinct
from flexmarket.readers.names import words
from flexmarket.readers.series.reading import read_series
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.tables import Table, read_table
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import check_zone
from flexmarket.scenario.series import SeriesReader
from flexmarket.timeline import Timeline

_NUMBER = re.compile(r"(?i)(?:(ext_grid|sgen|gen)|generator|unit|g)?[ _-]*(\d+)(?:\.0)?")
_TIME_WORDS = {"year", "month", "day", "hour", "period", "time", "date", "timestamp", "datetime"}
_COUNTERS = ("", "slot")
_WORDS = {"true": 1, "on": 1, "yes": 1, "false": 0, "off": 0, "no": 0}
MOST_FAULTS = 20


def read_commitment(
    spec: schema.NodalMarket, grid: System, series: SeriesReader
) -> CommitmentTerms:
    """The terms, with a given commitment read and checked."""
    place = f"{series.label}, market"
    if isinstance(spec.commitment, schema.CommitmentFile):
        if spec.commitment.zone is not None:
            check_zone(spec.commitment.zone, f"{place}.commitment.zone")
        # A header of nothing but numbers is known by one that is neither 0 nor 1.
        wanted = [str(number) for number in grid.generators.number if number > 1][:1]
        table = read_table([*map(Path, spec.commitment.file)], wanted)
        terms = CommitmentTerms(_given(table, spec.commitment, grid, series.timeline))
        _check_minimum_times(terms, grid, series.timeline, table.path.name)
        return terms
    if spec.commitment == "all":
        return CommitmentTerms()
    if "swaps" in (spec.coordination, *spec.compare):
        raise InputError(
            f'{place}.commitment: "swaps" move one device at a time, and cannot choose which '
            'generators are on; use "equilibrium", or give the commitment in a file'
        )
    return CommitmentTerms(None, spec.commitment_gap, spec.commitment_seconds)


def _given(table: Table, spec: schema.CommitmentFile, grid: System, timeline: Timeline) -> Mask:
    """A generator that is not committable needs no column."""
    table.require_rows()
    faults = Faults()
    texts = {x: table.texts(x) for x in table.positions}
    values = {column: map_distinct(table.cells(column), _state) for column in texts}
    columns = _columns_of_units(table, values, grid)
    for column in columns.values():
        table.report(faults, np.isnan(values[column]), column, "is neither 0 nor 1; correct it")
    faults.raise_if_any()
    states = np.reshape([values[column] == 1 for column in columns.values()], (-1, len(table)))
    others = [x for x in values if x not in columns.values() and x.lower() not in _COUNTERS]
    others += [x for x in values if x.lower() in _COUNTERS and not texts[x].str.isdecimal().all()]
    if any(np.isnan(values[x]).any() or _TIME_WORDS & set(words(x)) for x in others):
        states = _by_slot(table, others, states, spec, timeline)
    elif len(table) != timeline.slots:
        fix = f"give {timeline.slots}, one for each slot, or add a column of times"
        raise InputError(f"{table.path.name}: it has {len(table)} rows; {fix}")
    on = np.ones((len(grid.generators.bus), timeline.slots), bool)
    on[list(columns)] = states
    return on


def _state(cell: str) -> float:
    """0 or 1, also where a solver has written them a little off; else NaN."""
    with suppress(ValueError):
        value = float(_WORDS.get(cell.lower(), cell.replace(",", ".")))
        if min(abs(value), abs(value - 1)) < 1e-4:
            return float(value > 0.5)
    return np.nan


def _columns_of_units(table: Table, values: dict[str, Floats], grid: System) -> dict[int, str]:
    """The column of each generator that has one, by its position."""
    units = grid.generators
    faults = Faults()
    columns = dict[int, str]()
    for column in dict.fromkeys(x for x in table.columns if x and x not in values):
        faults.add(table.column_place(column), "comes twice; keep one")
    for column in filter(None, values):
        place = table.column_place(column)
        found = np.char.lower(units.name) == column.lower()
        numbered = _NUMBER.fullmatch(column)
        if numbered and not found.any():
            element, number = numbered.groups()
            found = units.number == int(number)
            if found.sum() > 1 and element:
                found &= np.array(units.element) == element.lower()
        is_state = not np.isnan(values[column]).any() and values[column].any()
        if found.sum() == 1 and int(found.argmax()) not in columns:
            columns[int(found.argmax())] = column
        elif found.any():
            fix = "keep one column for each, with a name such as 'gen 1' or 'sgen 1'"
            faults.add(place, f"does not name a generator of its own; {fix}")
        elif is_state and not {*_TIME_WORDS, *_COUNTERS} & set(words(column)):
            known = [each for each in units.name if each] or map(str, units.number)
            faults.add(place, f"is no generator in service; {suggest(column, known)}")
    lacking = [n for n in np.flatnonzero(units.is_committable).tolist() if n not in columns]
    if lacking:
        labels = some_of([generator_label(grid, n) for n in lacking])
        fix = "add one of 0 and 1, under its number or name"
        faults.add(table.path.name, f"there is no column for {labels}; {fix}")
    faults.raise_if_any()
    return columns


def _by_slot(
    table: Table, others: list[str], states: Mask, spec: schema.CommitmentFile, timeline: Timeline
) -> Mask:
    """From generators × rows to generators × slots. The times are among the `others`.

    Each distinct row gets a number, which is read as a series. If its square is read as well, their
    means show whether a slot holds rows that differ.
    """
    distinct, numbers = np.unique(states, axis=1, return_inverse=True)
    keys = spec.model_dump(exclude={"file"})
    means = []
    keys["time"] = tuple(spec.time)
    for series in (numbers.ravel(), numbers.ravel() ** 2):
        own = table.with_columns(others, {"commitment": pa.array(series.astype(str))})
        source = SeriesSource(table.path, "commitment", unit="MW", hours_across=False, **keys)
        means.append(read_series(source, timeline, "power", own).values)
    mean, mean_square = means
    is_mixed = mean_square - mean**2 > 1e-3
    if is_mixed.any():
        slot = int(is_mixed.argmax())
        raise InputError(
            f"{table.path.name}: a generator starts or stops within slot {slot} "
            f"({timeline.label(slot)}); change it at a slot's start, or use shorter slots"
        )
    return distinct[:, mean.round().astype(int)]


def _check_minimum_times(
    terms: CommitmentTerms, grid: System, timeline: Timeline, name: str
) -> None:
    assert terms.given is not None
    units = grid.generators
    faults = Faults()
    hours = timeline.slot_hours
    rules = UnitRules.of(units, terms, hours, None)
    for unit in np.flatnonzero(rules.switches).tolist():
        changes = np.flatnonzero(np.diff(terms.given[unit])) + 1
        for first, slots in zip(changes.tolist(), np.diff(changes).tolist(), strict=False):
            is_on = terms.given[unit, first]
            state = "on" if is_on else "off"
            key = "min_up_h" if is_on else "min_down_h"
            least = (rules.up_slots if is_on else rules.down_slots)[unit]
            if slots < least and len(faults.found) < MOST_FAULTS:
                faults.add(
                    name,
                    f"{generator_label(grid, unit)} is {state} for {slots * hours:g} h from slot "
                    f"{first} ({timeline.label(first)}), but its {key} is "
                    f"{getattr(units, key)[unit]:g}; keep it {state} up to slot "
                    f"{first + least - 1}, or lower {key}",
                )
    faults.raise_if_any()
