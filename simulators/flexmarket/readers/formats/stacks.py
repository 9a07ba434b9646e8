"""Picks one table out of several that stand below each other in a sheet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Ints
from flexmarket.readers.cells import fits, mask
from flexmarket.readers.formats.layout import TextRow, has_value, is_note, is_unit_row, trimmed
from flexmarket.readers.formats.sheets import Sheet, titles_of
from flexmarket.readers.names import matches, words

_MOST_HEADERS = 100_000
_MOST_TITLES = 20
_NUMBER_OR_TIME = r"^[-+$(]?[.,]?\d[-+\d.,:/ TZ]*$"


def without_tables_above(head: Sequence[TextRow]) -> list[TextRow]:
    """The rows above a header, without the tables of values among them."""
    is_data = [has_value(row[:1]) and has_value(row[1:]) for row in head] + [False]
    dropped: set[int] = set()
    for index in range(len(head)):
        if is_data[index] and is_data[index + 1]:
            dropped |= {index - 1, index, index + 1}
    return [row for index, row in enumerate(head) if index not in dropped]


def wanted_table(sheet: Sheet, wanted: Sequence[str], is_series: bool) -> Sheet:
    """The rows under the first header that has the first wanted name, wherever it stands again.

    The rows under other headers are left out, and so are the titles above each header.
    """
    lines = np.union1d(sheet.lines, np.array(list(sheet.ragged), dtype=np.int64))
    headers = _headers_below(sheet, lines)
    if not headers:
        return sheet
    first = trimmed(sheet.header)
    fitting = [row for row in (first, *headers.values()) if wanted and matches(wanted[0], row)]
    own = fitting[0] if fitting else first
    # Such a table may go on with the data. A series would show the loss as a gap, but no log.
    refused = {
        line: "a table with other names begins here; give it the first one's header, or remove it"
        for line, row in headers.items()
        if row != own and (row in fitting or (len(row) == len(own) and not is_series))
    }
    titles = {line: _titles_above(sheet, lines, line) for line in headers}
    is_own = np.array([row == own for row in (first, *headers.values())])
    tables = np.searchsorted(list(headers), lines, "right")
    kept = is_own[tables]
    if own == first:  # a table of another width also ends where this one's width comes back
        is_ragged = np.array([False, *(line in sheet.ragged for line in headers)])
        kept |= is_ragged[tables] & np.isin(lines, sheet.lines)
    kept &= ~np.isin(lines, [*headers, *(line for above in titles.values() for line in above)])
    own_titles = [sheet.row(n) for line in headers if headers[line] == own for n in titles[line]]
    others = ["another table" for own_table in is_own if not own_table]
    notes = [*sheet.notes, *titles_of(own_titles), *others]
    chosen = replace(sheet.without_lines(lines[~kept].tolist()), notes=notes, refused=refused)
    return chosen if own == first else _under_header(chosen, own)


def _headers_below(sheet: Sheet, lines: Ints) -> dict[int, TextRow]:
    """By line, the rows of names that begin a table."""
    wordy = np.arange(len(sheet.lines))
    for column, name in zip(sheet.cells, sheet.header, strict=False):
        cells = column.take(wordy)
        wordy = wordy[~fits(cells, _NUMBER_OR_TIME) | mask(pc.equal(cells, name))]
        if not len(wordy):
            break
    candidates = sorted([*sheet.lines[wordy].tolist(), *sheet.ragged])[:_MOST_HEADERS]
    first = trimmed(sheet.header)
    found = {}
    for line, index in zip(candidates, np.searchsorted(lines, candidates).tolist(), strict=True):
        row = trimmed(sheet.row(line))
        is_inside = 0 < index < len(lines) - 1
        if row == first or (is_inside and _is_header(sheet, row, lines[index - 1 : index + 3])):
            found[line] = row
    return found


def _is_header(sheet: Sheet, row: TextRow, around: Ints) -> bool:
    """`around` are the lines of the row above, of the row itself, and of the next one or two."""
    above, line, *following = around.tolist()
    names = [cell for cell in row if cell]
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    shared = set(names) & set(sheet.header)
    if has_value(row) and not any({"time", "date"} & set(words(name)) for name in shared):
        return False
    data = sheet.row(following[0])
    if is_unit_row(data):
        data = sheet.row(following[-1])
    # The first column may have data but no name.
    most_filled = len(names) if row[0] else len(names) + 1
    if not has_value(data) or sum(map(bool, data)) > most_filled:
        return False
    if line in sheet.ragged:
        return len(data) == len(sheet.ragged[line])
    # A row of data may be all words too, so something else has to set a header apart.
    is_apart = line - above > following[0] - line or not has_value(sheet.row(above))
    return bool(shared) or is_apart


def _titles_above(sheet: Sheet, lines: Ints, header_line: int) -> list[int]:
    """The lines of the notes and totals between a header and the data above it."""
    index = int(np.searchsorted(lines, header_line))
    first_row = sheet.row(int(lines[0]))
    found: list[int] = []
    for line in reversed(lines[max(index - _MOST_TITLES, 1) : index].tolist()):
        if not is_note(sheet.row(line), first_row, set_apart=True):
            break
        found.insert(0, line)
    return found


def _under_header(sheet: Sheet, header: TextRow) -> Sheet:
    """The same rows under another header, which may have another width."""
    width = len(header)
    if len(sheet.cells) >= width and not sheet.ragged:
        return replace(sheet, header=header)
    columns = [column.to_pylist() for column in sheet.cells]
    rows = dict(sheet.ragged)
    for index, line in enumerate(sheet.lines.tolist()):
        rows.setdefault(line, [column[index] for column in columns])
    rows = dict(sorted(rows.items()))
    whole = {line: row for line, row in rows.items() if len(trimmed(row)) <= width <= len(row)}
    return replace(
        sheet,
        header=header,
        cells=[pa.array([row[n] for row in whole.values()], pa.string()) for n in range(width)],
        lines=np.array(list(whole), dtype=np.int64),
        ragged={line: row for line, row in rows.items() if line not in whole},
    )
