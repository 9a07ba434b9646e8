"""A user's table: its columns as texts, numbers or times, and the place of every fault."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.readers.cells import fits
from flexmarket.readers.clocks import with_offsets_beside, zone_around, zone_beside
from flexmarket.readers.formats.body import LISTED, data_of
from flexmarket.readers.formats.parts import PART_COLUMN, PART_LINES, joined, read_parts
from flexmarket.readers.formats.sheets import Sheet, titles_of
from flexmarket.readers.limits import MAX_MAGNITUDE
from flexmarket.readers.names import day_first_in, matches, quoted
from flexmarket.readers.numbers import parse_numbers, spelled_hours
from flexmarket.readers.times import (
    Stamps,
    first_swapped,
    join_date,
    join_date_and_clock,
    parse_stamps,
    swap_day_and_month,
)
from flexmarket.readers.units import unit_in
from flexmarket.readers.zones import check_zone, to_utc, zone_in
from flexmarket.timeline import zone_named

NOT_A_TIME = "is not a date and time; write it like 2024-01-31 18:30"
_DAY_NUMBER = r"^\d{5}([.,]\d+)?$"


class BadCells(NamedTuple):
    """Some cells of one column that have the same problem."""

    rows: Mask
    column: str
    problem: str


def read_table(
    paths: Path | Sequence[Path],
    wanted: Sequence[str] = (),
    skip_broken: bool = False,
    in_parts: bool = False,
    is_series: bool = False,
) -> Table:
    """Read files of text, xlsx, Parquet or JSON, packed or not, as one table.

    The `wanted` names help to find the header. With `skip_broken`, rows that do not fit it go to
    `Table.broken` and are not refused. With `in_parts`, all the sheets of a workbook and all the
    files of an archive that have those names are joined; without it, several are refused.
    With `is_series`, any table with other names may stand above or below the wanted one.
    """
    paths = [paths] if isinstance(paths, Path) else list(dict.fromkeys(paths))
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    try:
        parts = [
            (name, data_of(sheet, name.name, wanted, skip_broken, is_series))
            for path in paths
            for name, sheet in read_parts(path, wanted, in_parts)
        ]
        return Table(Path(f"{paths[0]}{more}"), joined(parts, wanted), parts)
    except MemoryError:
        fix = "cut it to what the run needs"
        raise InputError(f"{paths[0]}{more}: the memory ran out while reading; {fix}") from None


class _PartFacts(NamedTuple):
    """One of a table's files or sheets, without its data."""

    name: str
    head: list[list[str]]
    notes: list[str]


class Table:
    """A file's data rows, which count from 0. A `column` is any name that `find` accepts."""

    def __init__(self, path: Path, sheet: Sheet, parts: Sequence[tuple[Path, Sheet]] = ()) -> None:
        """`parts` are the files or sheets from which `sheet` was joined."""
        self.path = path
        self._sheet = sheet
        self._parts = [
            _PartFacts(name.name, part.head, part.notes) for name, part in parts or [(path, sheet)]
        ]
        self.titles = titles_of(sheet.head)
        self.notes = sheet.notes
        self.broken = [(self._place(line), cause) for line, cause in sorted(sheet.unread.items())]
        """The place and the fault of each row that was left out."""
        self.excused: list[BadCells] | None = None
        """While this is a list, reports of bad cells go there, and are no faults."""
        self.swapped_dates: bool | None = None
        """Whether day and month have changed places wherever the day is 12 or less."""
        self._row_numbers: Ints | None = None

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._sheet.header

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each column whose name no other has."""
        counts = Counter(self.columns)
        return {name: position for position, name in enumerate(self.columns) if counts[name] == 1}

    @property
    def lines(self) -> Ints:
        """For each row, a number that rises through the file and from part to part."""
        return self._sheet.lines

    def __len__(self) -> int:
        return len(self._sheet.lines)

    def find(self, name: str) -> str | None:
        """The column of that name, or else the one that differs in case, spacing or unit."""
        found = [name] if name in self.positions else matches(name, self.columns)
        if len(found) > 1:
            fix = "rename all but one" if len(set(found)) == 1 else "give the full name of one"
            listed = quoted(found)
            raise InputError(f"{self.path.name}: '{name}' fits several columns ({listed}); {fix}")
        return found[0] if found else None

    def require(self, name: str) -> str:
        """Like `find`, but a missing column is an error."""
        column = self.find(name)
        if column is None:
            hint = suggest(name, self.columns)
            raise InputError(f"{self.path.name}: there is no column '{name}'; {hint}")
        return column

    def require_rows(self) -> None:
        """Refuse a table that is only a header."""
        if not len(self):
            raise InputError(f"{self.path.name}: there are no rows below the header; add some")

    def take(self, rows: Ints) -> Table:
        """Some of the rows, which keep their places in the file."""
        cells = [column.take(rows) for column in self._sheet.cells]
        table = self._with(replace(self._sheet, cells=cells, lines=self.lines[rows]))
        table._row_numbers = self.row_numbers[rows]
        return table

    def with_copies(self, rows: Ints) -> Table:
        """The table with some rows once more at the end. The copies get their own row numbers."""
        table = self.take(np.concatenate([np.arange(len(self)), rows]))
        table.row_numbers[len(self) :] = self.row_numbers.max() + 1 + np.arange(len(rows))
        return table

    def with_columns(self, kept: Sequence[str], added: Mapping[str, pa.Array]) -> Table:
        """The same rows, with some of their columns and some new ones."""
        named = dict(zip(self.columns, self._sheet.cells, strict=True))
        cells = [*(named[name] for name in kept), *added.values()]
        return self._with(replace(self._sheet, header=[*kept, *added], cells=cells))

    def with_units(self, names: Sequence[str]) -> Table:
        """A user's name for a column replaces the file's, if it adds the unit."""
        header = list(self.columns)
        for name in filter(unit_in, names):
            found = matches(name, header)
            if len(found) == 1 and not unit_in(found[0]):
                header[header.index(found[0])] = name
        return self._with(replace(self._sheet, header=header))

    def _with(self, sheet: Sheet) -> Table:
        table = copy(self)
        table._sheet = sheet
        table.excused = None
        vars(table).pop("positions", None)
        return table

    def line(self, row: int) -> str:
        """The row as the user's editor shows it, such as "line 12"."""
        if len(self._parts) > 1:
            return self.place(row)
        return f"{self._sheet.line_word} {self.lines[row]}"

    def place(self, row: int, column: str | None = None) -> str:
        """The file, the line and perhaps the column, for a message."""
        return self._place(self.lines[row]) + (f", column '{column}'" if column else "")

    def _place(self, line: int) -> str:
        part, number = divmod(int(line), PART_LINES)
        return f"{self._parts[part].name}, {self._sheet.line_word} {number}"

    def repeats_an_earlier_part(self) -> Mask:
        """The rows that an earlier file or sheet has too, as where downloads overlap."""
        if len(self._parts) == 1:
            return np.zeros(len(self), dtype=bool)
        named = zip(self.columns, self._sheet.cells, strict=True)
        rows = pc.binary_join_element_wise(*(x for name, x in named if name != PART_COLUMN), "\0")
        content = rows.dictionary_encode().indices.to_numpy()  # equal rows get the same number
        _, first_row = np.unique(content, return_index=True)
        part = self.lines // PART_LINES
        return np.asarray(part > part[first_row[content]])

    @property
    def head(self) -> list[list[str]]:
        """The rows above the header."""
        return self._sheet.head

    @property
    def format_zone(self) -> str | None:
        """The zone of all times, if the file's format fixes it."""
        return self._sheet.format_zone

    def title_dates(self) -> pa.Array:
        """For each row, the date in the nearest title above it, or ""."""
        by_line = {0: ""} | self._sheet.dates
        lines = sorted(by_line)
        dates = pa.array([by_line[line] for line in lines])
        return dates.take(np.searchsorted(lines, self.lines, "right") - 1)

    def column_place(self, column: str) -> str:
        """The file and a column, for a message about the whole column."""
        return f"{self.path.name}, column '{column}'"

    def cells(self, column: str) -> pa.Array:
        """A column's cells as an Arrow array of text."""
        return self.cells_at(self.positions[self.require(column)])

    def cells_at(self, position: int) -> pa.Array:
        """The cells of the column at this position, for names that may come twice."""
        return self._sheet.cells[position]

    def texts(self, column: str) -> pd.Series:
        """A column's cells as a pandas Series of text."""
        return pd.Series(pd.arrays.ArrowStringArray(self.cells(column)), name=column)

    @property
    def row_numbers(self) -> Ints:
        """Each row's number among the file's rows, the broken ones included."""
        if self._row_numbers is not None:
            return self._row_numbers
        return np.arange(len(self)) + np.searchsorted(sorted(self._sheet.unread), self.lines)

    def complaint(self, row: int, column: str, problem: str) -> tuple[str, str]:
        """The place of a bad cell, and the problem with the cell quoted before it."""
        cell = self.cells(column)[row].as_py()
        if len(cell) > 60:
            cell = cell[:60] + "…"
        shown = repr(cell) if cell else "the empty cell"
        return self.place(row, column), f"{shown} {problem}"

    def report(self, faults: Faults, bad: Mask, column: str, problem: str) -> None:
        """Add a fault for each bad row: its place, the cell in quotes, and then the problem."""
        if self.excused is not None:
            self.excused.append(BadCells(bad, column, problem))
            return
        rows = np.flatnonzero(bad)
        column = self.require(column)
        for row in rows[:LISTED].tolist():
            faults.add(*self.complaint(row, column, problem))
        if len(rows) > LISTED:
            rest = f"the same in {len(rows) - LISTED:,} more rows, up to {self.line(rows[-1])}"
            faults.add(self.column_place(column), rest)

    def numbers(
        self,
        column: str,
        faults: Faults,
        unit: str | None = None,
        needed: Mask | None = None,
        decimal: str | None = None,
    ) -> Floats:
        """The column in `unit`, with NaN for bad cells. Those in `needed` rows are reported."""
        column = self.require(column)
        stated = unit_in(column)
        asked = unit_in(unit or "")
        sheet = self._sheet
        own_unit = stated.text if stated else unit
        values, unsettled = parse_numbers(
            self.cells(column), sheet.cells, sheet.separator, own_unit, decimal
        )
        if asked and asked.dimension == "duration" and np.isnan(values).any():
            # Cells such as "1:30" give hours. Bring them to the unit of the column's numbers.
            own = stated if stated and stated.dimension == "duration" else asked
            spelled = spelled_hours(self.cells(column), column) / own.scale
            values = np.where(np.isnan(values), spelled, values)
        if needed is None:
            needed = np.ones(len(values), dtype=bool)
        bad = np.isnan(values) & needed
        problem = "is not a number; write a finite one, with the decimal mark of the others"
        self.report(faults, bad & ~unsettled, column, problem)
        problem = 'may have a decimal or a thousands mark; set decimal = "." or ","'
        self.report(faults, bad & unsettled, column, problem)
        vast = np.abs(values) > MAX_MAGNITUDE
        problem = f"lies beyond ±{MAX_MAGNITUDE:g}; correct it"
        self.report(faults, vast & needed, column, problem)
        values = np.where(vast, np.nan, values)
        if stated is None or asked is None:
            return values
        if stated.dimension == asked.dimension:
            return values * (stated.scale / asked.scale) + (stated.zero - asked.zero) / asked.scale
        if stated.dimension != "duration":  # "min" at a name's end is more often a minimum
            problem = f"holds {stated.dimension} in {stated.text}, but {unit} is needed"
            faults.add(self.column_place(column), f"{problem}; name another column")
        return values

    def stamps(
        self, cells: pa.Array, column: str, day_first: bool | None, days_follow: bool = False
    ) -> Stamps:
        """Parse times that come from `column`. Raises if day and month cannot be told apart."""
        stamps = parse_stamps(cells, day_first, self._sheet.cells, days_follow)
        if stamps.either_way.any():
            stamps = parse_stamps(cells, day_first_in(column))
        if stamps.either_way.any():
            row = int(stamps.either_way.argmax())
            raise InputError(
                f"{self.place(row, column)}: '{cells[row]}' may have its day or its month first, "
                "and no other row tells; set day_first = true or false, or write it like 2024-01-31"
            )
        if self.swapped_dates:
            stamps = replace(stamps, wall=swap_day_and_month(stamps.wall))
        elif self.swapped_dates is None:
            found = first_swapped(stamps.wall)
            if found is not None:
                raise self.swap_error(found, column, stamps.wall[found], "the order of the rows")
        return with_offsets_beside(stamps, self._sheet, column)

    def swap_error(self, row: int, column: str, day: pd.Timestamp, sign: str) -> InputError:
        """The error for a date whose day and month seem to have changed places."""
        other = swap_day_and_month(pd.DatetimeIndex([day]))[0]
        return InputError(
            f"{self.place(row, column)}: this reads as {day.day} {day:%B %Y}, but {sign} points "
            f"to {other.day} {other:%B %Y}. A spreadsheet may have swapped day and month up to "
            "the 12th; set swapped_dates = true to swap them back, or false to keep them"
        )

    def zone_of(self, column: str) -> str | None:
        """The zone that a column of zones, a title or a note states for a column of times."""
        if beside := zone_beside(self._sheet, column):
            return beside
        zones = {
            zone_around(head, [*titles_of(head), *notes], column): name
            for name, head, notes in self._parts
        }
        if len(zones) > 1:
            stated = " and ".join(f"{zone or 'none'} in {name}" for zone, name in zones.items())
            fix = "download them in one zone, or set zone"
            raise InputError(f"{self.path.name}: the parts state different zones, {stated}; {fix}")
        return next(iter(zones))

    def times(
        self,
        columns: Sequence[str],
        zone: str,
        faults: Faults,
        day_first: bool | None = None,
        zone_is_given: bool = False,
    ) -> pd.DatetimeIndex:
        """Times in `zone`, NaT for bad cells, from one column or from a date and a time column.

        The date may also be three columns: year, month and day.

        With `zone_is_given`, `zone` overrules one that a title or a column of zones states.
        """
        check_zone(zone, self.path.name)
        if len(columns) not in (1, 2, 4):
            forms = "one column, a date and a time, or a year, a month, a day and a time"
            raise InputError(f"{self.path.name}: name the columns of a time as {forms}")
        names = [self.require(column) for column in columns]
        cells = [self.cells(name) for name in names]
        if len(columns) == 4:
            year, month, day, clock = cells
            names = names[2:]  # faults of the date are reported in the column of days
            cells = [join_date([year, month, day]), clock]
        whole = cells[0]
        if len(cells) == 2:
            dates, clocks = cells
            whole = join_date_and_clock(dates, clocks)
        try:
            stamps = self.stamps(whole, names[0], day_first)
        except InputError as error:
            faults.found.extend(error.faults)
            return pd.DatetimeIndex([pd.NaT] * len(self), tz=zone_named(zone))
        unread = stamps.wall.isna()
        if len(names) == 2 and unread.any():
            no_date = parse_stamps(cells[0], stamps.day_first).wall.isna()
            self.report(faults, unread & no_date, names[0], "is not a date like 2024-01-31")
            self.report(faults, unread & ~no_date, names[1], "is not a time like 18:30")
        else:
            is_serial = unread & fits(whole, _DAY_NUMBER) if unread.any() else unread
            self.report(faults, unread & ~is_serial, names[0], NOT_A_TIME)
            problem = "may be a spreadsheet's day number; format the column as a date and time"
            self.report(faults, is_serial, names[0], problem)
        stated = None if zone_is_given else self.zone_of(names[-1])
        own_zone = zone_in(" ".join(names)) or stated or zone
        instants = to_utc(stamps.wall, stamps.offsets_min, own_zone)
        problem = (
            f"is skipped or comes twice when the clocks change in {own_zone}; "
            "add its offset, such as +01:00, or set the file's zone"
        )
        self.report(faults, instants.isna() & ~unread, names[-1], problem)
        return instants.tz_convert(zone_named(zone))
