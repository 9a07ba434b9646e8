"""`[[grid.generator]]` and `grid.generator_file`: changes to a grid's generators, and new ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Columns
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.grid.feeders import System, joined_units
from flexmarket.grid.model import OPERATING_DEFAULTS, Branches, Generators
from flexmarket.readers.cells import fits
from flexmarket.readers.names import quoted
from flexmarket.readers.tables import Table, read_table
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import parse
from flexmarket.scenario.fleets.specification import name_buses

_TEXTS = ("generator", "element", "name", "fuel")
_FILE_KEY = "grid.generator_file"
_UNITS = {"available_mw": "MW", "min_up_h": "h", "min_down_h": "h"}


class GeneratorEntry(NamedTuple):
    """One `[[grid.generator]]` or one row of the file, and what messages call it."""

    keys: schema.Generator
    place: str


class LocatedEntry(NamedTuple):
    """A `GeneratorEntry`, with the position of its generator in the system."""

    position: int
    keys: schema.Generator
    place: str


def read_entries(spec: schema.Grid, label: str) -> list[GeneratorEntry]:
    """The file's rows come first, so that the scenario's own tables can overrule them."""
    entries = _entries_in(spec.generator_file) if spec.generator_file else []
    for index, keys in enumerate(spec.generator):
        entries.append(GeneratorEntry(keys, f"grid.generator[{index}]"))
    return entries


def _rows_of(table: Table) -> list[dict[str, object]]:
    """The keys that each row gives."""
    known = list(schema.Generator.model_fields)
    faults = Faults()
    columns = {key: column for key in known if (column := table.find(key))}
    table.require_rows()
    for column in table.columns:
        if column in columns.values():
            continue
        fix = suggest(column, known)
        cells = table.cells_at(table.columns.index(column))
        # Remarks may stand beside the keys, but numbers are never left unused.
        if fix.endswith("?") or fits(cells, r"^[-+]?[\d.,]+$").any():
            faults.add(table.column_place(column), f"is no key of a generator; {fix}")
    if not columns.keys() & {"generator", "name", "bus"}:
        faults.add(table.path.name, f"add a column 'generator'; it has {quoted(table.columns)}")
    rows: list[dict[str, object]] = [{} for _ in range(len(table))]
    for key, column in columns.items():
        texts = table.texts(column)
        is_given = (texts != "").to_numpy(bool)
        cells = texts if key in _TEXTS else table.numbers(column, faults, _UNITS.get(key), is_given)
        for row, cell, given in zip(rows, cells.tolist(), is_given, strict=True):
            if given:
                row[key] = cell
    faults.raise_if_any()
    return rows


def _entries_in(files: Sequence[str]) -> list[GeneratorEntry]:
    table = read_table([Path(file) for file in files])
    faults = Faults()
    entries = []
    first_rows: dict[object, int] = {}
    for number, row in enumerate(_rows_of(table)):
        unit = row.get("generator")
        # A name without a bus picks a generator. With a bus, it names a new one.
        if unit is None and "bus" not in row:
            unit = row.get("name")
        if unit:
            is_number = str(unit).removesuffix(".0").isdecimal()
            row["generator"] = float(str(unit)) if is_number else unit
            row.pop("bus", None)
            first = first_rows.setdefault((row["generator"], row.get("element")), number)
            if first != number:
                problem = f"{table.line(first)} has this generator too; keep one"
                faults.add(table.place(number), problem)
        with faults.collect():
            keys = parse(schema.Generator, row, f"{table.place(number)}, ", faults)
            entries.append(GeneratorEntry(keys, f"{_FILE_KEY} ({table.place(number)})"))
    faults.raise_if_any()
    return entries


def with_entries(system: System, entries: Sequence[GeneratorEntry], label: str) -> System:
    """The system with its new generators, and with the names, ramps and the like of all."""
    tables = [system.generators]
    buses = system.bus_numbers.tolist()
    for unit, key in entries:
        place = f"{label}, {key}"
        if (unit.bus is None) == (unit.generator is None):
            raise InputError(
                f"{place}: give either the `generator` to change, or a new one's `bus`"
            )
        if unit.bus is None:
            continue
        if unit.bus not in buses:
            raise InputError(f"{place}.bus: {unit.bus} is not in the grid; {name_buses(buses)}")
        if unit.available_mw is None:
            raise InputError(f"{place}.available_mw: a new generator needs it; add it")
        number = int(tables[-1].number.max(initial=0)) + 1
        tables.append(_free_unit(number, buses.index(unit.bus)))
    units = joined_units(tables)
    # Later entries may call a generator by the name that an earlier one gave it.
    for at, unit, _ in positions_of(entries, units, label):
        given = unit.model_dump(include=set(OPERATING_DEFAULTS), exclude_none=True)
        for key, value in given.items():
            getattr(units, key)[at] = value
    return replace(system, generators=units)


def positions_of(
    entries: Sequence[GeneratorEntry], units: Generators, label: str
) -> Iterator[LocatedEntry]:
    """Find the generator that each entry adds or changes."""
    added = iter(np.flatnonzero(np.array(units.element) == "added").tolist())
    for unit, key in entries:
        place = f"{label}, {key}.generator"
        if unit.generator is None:
            position = next(added)
        elif isinstance(unit.generator, int):
            position = position_in(units, unit.generator, unit.element, place)
        elif units.name.count(unit.generator) == 1:
            position = units.name.index(unit.generator)
        else:
            names = [name for name in units.name if units.name.count(name) == 1 and name]
            fix = suggest(unit.generator, names) if names else "give its number"
            raise InputError(f"{place}: no single generator is called '{unit.generator}'; {fix}")
        yield LocatedEntry(position, unit, key)


def repeated_entries(entries: Sequence[GeneratorEntry], units: Generators) -> Iterator[str]:
    """Sentences on generators that are given twice. A table may overrule the file in silence."""
    earlier: dict[tuple[int, str, bool], str] = {}
    for at, unit, place in positions_of(entries, units, ""):
        is_from_file = place.startswith(_FILE_KEY)
        overruled: dict[str, list[str]] = defaultdict(list)
        for key in unit.model_dump(exclude_none=True, exclude={"generator", "element", "bus"}):
            if first := earlier.get((at, key, is_from_file)):
                overruled[first].append(key)
            earlier[at, key, is_from_file] = place
        for first, keys in overruled.items():
            yield (
                f"{place}: generator {units.number[at]} gets its {' and '.join(keys)} twice. This "
                f"entry overrules {first}; keep one of the two."
            )
        if unit.bus is not None and unit.name and unit.name in units.name[:at]:
            yield (
                f"{place}: the name '{unit.name}' is given twice, since an entry with a bus adds a "
                f'generator. To change the first one, write generator = "{unit.name}" instead.'
            )


def _free_unit(number: int, bus: int) -> Generators:
    """A new generator without costs or limits. Its entry gives those later."""
    zero = np.zeros(1)
    unlimited = np.full(1, np.inf)
    defaults: Columns = {key: [value] for key, value in OPERATING_DEFAULTS.items()}
    return Generators(
        number=np.array([number]),
        element=["added"],
        bus=np.array([bus]),
        min_mw=zero,
        max_mw=unlimited,
        set_point_mw=zero,
        cost_per_h=zero,
        is_slack=np.zeros(1, bool),
        must_run=np.zeros(1, bool),
        priced=np.ones(1, bool),
        segment_owner=np.zeros(1, np.int64),
        segment_max_mw=unlimited,
        segment_linear=zero,
        segment_quadratic=zero,
        **defaults,
    )


def position_in(table: Generators | Branches, number: int, element: str | None, place: str) -> int:
    """The position of a generator or a branch. `place` ends in the key that gives its number."""
    elements = np.array(table.element)
    key = place.rpartition(".")[2]
    fits_entry = table.number == number
    if element is not None:
        fits_entry &= elements == element
    found = np.flatnonzero(fits_entry)
    if len(found) > 1:
        choices = [f'"{each}"' for each in elements[found] if each != "trafo3w"]
        if not choices:
            fix = "pick a line or a transformer with two windings"
            raise InputError(f"{place}: {number} has three windings, which cannot fail; {fix}")
        fix = "add element = " + " or ".join(choices)
        raise InputError(f"{place}: several have the number {number}; {fix}")
    if not len(found):
        fix = name_buses(table.number)
        raise InputError(f"{place}: no {element or key} {number} is in service; {fix}")
    return int(found[0])
