"""Picks a sheet's data rows, and refuses damaged ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.errors import InputError, counted
from flexmarket.readers.cells import fits, mask
from flexmarket.readers.formats.layout import (
    HEAD_ROWS,
    TextRow,
    date_in,
    in_brackets,
    is_note,
    is_rule,
    is_unit_row,
    trimmed,
)
from flexmarket.readers.formats.sheets import Sheet, titles_of
from flexmarket.readers.formats.stacks import wanted_table, without_tables_above
from flexmarket.readers.names import words
from flexmarket.readers.units import is_unit
from flexmarket.readers.zones import zone_in

LISTED = 20
"""Faults of one kind are listed up to this number, and then counted."""

_MOST_TITLES = 100_000
_CHANGING = re.compile(
    r"(?i)\d+|\b\w+(day|tag)\b|\b(mon|tue|wed|thu|fri|sat|sun|mittwoch)\b"
    r"|\b(jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\b"
)


def data_of(
    sheet: Sheet, file_name: str, wanted: Sequence[str], skip_broken: bool, is_series: bool
) -> Sheet:
    """The sheet cut to its data, with the titles and notes set aside."""
    if not sheet.is_all_data:
        sheet = replace(sheet, head=without_tables_above(sheet.head))
        sheet = wanted_table(_without_filler(_without_titles(sheet)), wanted, is_series)
        sheet = _with_units_in_header(sheet)
        sheet = _with_padded_rows(_without_notes(sheet))
    broken = sheet.unread | _miscounted(sheet)
    # An open quote hides an unknown number of rows, so it cannot be skipped as one.
    faults = _open_quotes(sheet) | sheet.refused
    if not skip_broken:
        faults = broken | faults
    if faults:
        listed = [
            f"{file_name}, {sheet.line_word} {line}: {faults[line]}"
            for line in sorted(faults)[:LISTED]
        ]
        if len(faults) > LISTED:
            listed.append(f"{file_name}: {len(faults) - LISTED:,} more rows are damaged")
        raise InputError(*listed)
    sheet = sheet.with_rows(~np.isin(sheet.lines, list(broken)))
    return _with_names(replace(sheet, unread=broken))


def _without_titles(sheet: Sheet) -> Sheet:
    """Sets aside the titles between days: rows like the title above the header, or a lone date."""
    sheet = replace(sheet, dates={0: date_in(sheet.head)})
    named = len(trimmed(sheet.header))
    if named < 2 or not len(sheet.lines):
        return sheet
    forms = {_form(row) for row in sheet.head if any(row)}
    filled = sum(mask(pc.not_equal(column, "")).astype(np.int64) for column in sheet.cells)
    # A lone date among rows that begin with dates is a row that breaks off.
    firsts = sheet.cells[0].take(np.flatnonzero(filled > 1)[:9]).to_pylist()
    rows_are_dated = any(date_in([[cell]]) for cell in firsts)
    widths = [1, *(sum(map(bool, row)) for row in sheet.head if any(row))]
    sparse = np.isin(filled, widths) & (filled < named)
    if sparse.mean() > 0.5 and len(sparse) > HEAD_ROWS:
        sparse[:] = False
    titles = {}
    for line in sorted([*sheet.lines[sparse].tolist(), *sheet.ragged])[:_MOST_TITLES]:
        row = sheet.row(line)
        cells = [cell for cell in row if cell]
        is_date = len(cells) == 1 and not rows_are_dated and date_in([cells])
        if cells and (is_date or (_form(row) in forms and not is_rule(row))):
            titles[line] = row
    dates = {line: date for line, row in titles.items() if (date := date_in([row]))}
    notes = titles_of(list(titles.values()))
    return replace(sheet.without_lines(list(titles)), dates=sheet.dates | dates, notes=notes)


def _form(row: TextRow) -> str:
    """A title without what changes from day to day."""
    text = " ".join(filter(None, row))[:500]
    return _CHANGING.sub("#", text)


def _without_filler(sheet: Sheet) -> Sheet:
    """Drops empty rows, rules and comments."""
    if not sheet.cells:
        return sheet
    empty = reduce(pc.and_, (pc.equal(column, "") for column in sheet.cells))
    comment = pc.starts_with(sheet.cells[0], "# ")
    ragged = {
        line: row
        for line, row in sheet.ragged.items()
        if any(row) and not (is_rule(row) or row[0].startswith("# "))
    }
    return replace(sheet.with_rows(~(mask(empty) | mask(comment))), ragged=ragged)


def _with_units_in_header(sheet: Sheet) -> Sheet:
    """Moves a row of units up into the names, and drops a rule under them."""
    if not len(sheet.lines):
        return sheet
    first = sheet.row(sheet.lines[0])
    if not (is_unit_row(first) or is_rule(first)):
        return sheet
    header = [_with_unit(name, below) for name, below in zip(sheet.header, first, strict=False)]
    return replace(sheet.without_lines([sheet.lines[0]]), header=header)


def _with_unit(name: str, below: str) -> str:
    unit = in_brackets(below)
    is_new = unit.casefold() not in [*words(name), in_brackets(name).casefold()]
    return f"{name} [{unit}]" if is_new and (is_unit(unit) or zone_in(unit)) else name


def _without_notes(sheet: Sheet) -> Sheet:
    """Sets aside the notes and totals at the table's foot."""
    foot = sorted([*sheet.lines[-HEAD_ROWS:].tolist(), *sheet.ragged])[-HEAD_ROWS:]
    if len(foot) < 2:
        return sheet
    first_row = sheet.row(min([*sheet.lines[:1].tolist(), *sheet.ragged]))
    gaps = np.flatnonzero(np.diff(foot) > 1)
    note_lines: list[int] = []
    for index in range(len(foot) - 1, 0, -1):
        # Where every other line is empty, an empty line sets nothing apart.
        set_apart = 0 < len(gaps) <= len(foot) / 3 + 1 and bool(index - 8 <= gaps[-1] < index)
        if not is_note(sheet.row(foot[index]), first_row, set_apart):
            break
        note_lines.insert(0, foot[index])
    notes = [" ".join(filter(None, sheet.row(line))) for line in note_lines]
    return replace(sheet.without_lines(note_lines), notes=[*sheet.notes, *notes])


def _with_padded_rows(sheet: Sheet) -> Sheet:
    """Takes in the rows that differ only by separators at their end."""
    if not sheet.ragged:
        return sheet
    named = len(trimmed(sheet.header))
    width = len(sheet.cells)
    # If the last column can be empty, one separator too many may have shifted the row.
    may_shift = mask(pc.equal(sheet.cells[named - 1], "")).any()
    # What stands beyond a column with no name is a remark, which most rows lack.
    remark = sheet.header.index("", 1) if "" in sheet.header[1:named] else None
    whole = {}
    for line, row in sheet.ragged.items():
        differs_only_at_end = len(trimmed(row)) <= named <= len(row)
        may_be_shifted = may_shift and len(row) > width
        if len(row) == remark or (differs_only_at_end and not may_be_shifted):
            whole[line] = (row + [""] * width)[:width]
    lines = np.concatenate([sheet.lines, np.array(list(whole), dtype=np.int64)])
    order = np.argsort(lines)
    cells = [
        pa.concat_arrays([column, pa.array([row[index] for row in whole.values()], pa.string())])
        for index, column in enumerate(sheet.cells)
    ]
    ragged = {line: row for line, row in sheet.ragged.items() if line not in whole}
    cells = [column.take(order) for column in cells]
    return replace(sheet, cells=cells, lines=lines[order], ragged=ragged)


def _miscounted(sheet: Sheet) -> dict[int, str]:
    """The line and the fault of each row whose cells cannot be matched with the header's."""
    named = len(trimmed(sheet.header))
    counts = {line: len(row) for line, row in sheet.ragged.items()}
    for index in range(len(sheet.header), len(sheet.cells)):
        beyond = sheet.lines[mask(pc.not_equal(sheet.cells[index], ""))]
        counts.update(dict.fromkeys(beyond.tolist(), index + 1))
    faults = {}
    for line, count in counts.items():
        if count < named:
            fix = "complete the row or remove it"
        else:
            fix = f"remove the extra cells, or put quotes around a cell with '{sheet.separator}'"
        faults[line] = f"the row has {counted(count, 'cell')}, but the header has {named}; {fix}"
    return faults


def _open_quotes(sheet: Sheet) -> dict[int, str]:
    """The rows with a cell that holds a line break and then a whole row."""
    named = len(trimmed(sheet.header))
    mark = sheet.separator
    if not mark or named < 2:
        return {}
    pattern = rf"\n(?:[^\n{mark}]*[{mark}]){{{min(named - 1, 50)}}}"
    lines = [n for n, row in sheet.ragged.items() if any(re.search(pattern, cell) for cell in row)]
    for column in sheet.cells:
        lines += sheet.lines[fits(column, pattern)].tolist()
    return dict.fromkeys(lines, "a quote is left open, and swallows the next rows; close it")


def _with_names(sheet: Sheet) -> Sheet:
    """Numbers the columns that have data but no name, and drops those with neither."""
    header = []
    columns = []
    for number, (name, cells) in enumerate(zip(sheet.header, sheet.cells, strict=False), 1):
        if name or mask(pc.not_equal(cells, "")).any():
            header.append(" ".join(name.split()) or f"column {number}")
            columns.append(cells)
    return replace(sheet, header=header, cells=columns)
