"""Splits delimited text into cells, whatever its separator."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from flexmarket.arrays import Ints
from flexmarket.errors import InputError
from flexmarket.readers.formats.layout import HEAD_ROWS, TextRow, find_header
from flexmarket.readers.formats.sheets import Sheet, no_header, plain_cell, plain_cells
from flexmarket.readers.limits import MAX_COLUMNS, MAX_UNEVEN_ROWS, check_shape

_SEPARATORS = "\t;,| "


def _split(text: str, separator: str) -> tuple[list[TextRow], list[int]]:
    """The rows of a short text, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [([plain_cell(cell) for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in rows], [line for _, line in rows]


def _find_separator(head: str, wanted: Sequence[str]) -> tuple[str, int] | None:
    """The separator that gives the likeliest header, and that header's row."""
    ranks = {}
    for separator in _SEPARATORS:
        # The tab is always tried, since it stands for a table of one column.
        if separator not in head and separator != "\t":
            continue
        rows, _ = _split(head, separator)
        rows = [row[: MAX_COLUMNS + 1] for row in rows]
        header = find_header(rows, wanted)
        if header is None:
            continue
        index, merits = header
        # Spaces stand inside names and times too, so they come last.
        splits = merits.filled_cells > 1 and separator != " "
        # A name seldom has a semicolon or a tab in it.
        splits = splits and not any(";" in name or "\t" in name for name in rows[index])
        named = 0 if separator == " " and not merits.heads_data else merits.wanted_names
        rank = (named, splits, merits.heads_data, merits.filled_cells, merits.earliness)
        ranks[separator, index] = rank
    return max(ranks, key=ranks.__getitem__, default=None)


def read_delimited(text: str, path: Path, wanted: Sequence[str]) -> Sheet:
    """Split the text at the separator that gives the likeliest header with the `wanted` names."""
    head_lines = text[:2_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    head = "\n".join(head_lines)
    found = _find_separator(head, wanted)
    if found is None:
        raise no_header(path, not head.strip())
    separator, index = found
    rows, last_lines = _split(head, separator)
    header_line = last_lines[index]
    body = text[sum(len(line) + 1 for line in head_lines[:header_line]) :]
    if separator == " ":
        body = re.sub(r"(?m)^ +| +(?= )", "", body)
    elif ' "' in body:  # Arrow sees a quote only at the very start of a cell
        body = re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', body)
    widths = Counter(len(row) for row in rows[index:] if len(row) >= len(rows[index]) - 1)
    header = rows[index]
    usual = max(widths, key=widths.__getitem__)
    if usual == len(header) - 1 and "|" in header[-1]:
        header = header[:-1]  # a tag for the whole table, such as "BZN|FR", heads no column
    width = max(len(header), usual)
    check_shape(path, body.count("\n"), width)
    cells, lines, ragged = _read_body(body, path, separator, width, header_line + 1)
    return Sheet(header, cells, lines, separator=separator, head=rows[:index], ragged=ragged)


def _read_body(
    body: str, path: Path, separator: str, width: int, first_line: int
) -> tuple[list[pa.Array], Ints, dict[int, TextRow]]:
    """The columns and lines of the rows that have `width` cells, and the other rows by line."""
    skipped: dict[int, str] = {}

    def keep_aside(row: pyarrow.csv.InvalidRow) -> str:
        skipped[row.number - 1] = row.text
        return "skip" if len(skipped) <= MAX_UNEVEN_ROWS else "error"

    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode() or b"\n"),
            # Only one thread knows the numbers of the rows that it skips.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        if len(skipped) <= MAX_UNEVEN_ROWS:
            raise
        problem = f"more than {MAX_UNEVEN_ROWS:,} rows do not have the header's {width} cells"
        raise InputError(f"{path.name}: {problem}; give each row as many") from None
    heights = np.ones(len(table) + len(skipped), dtype=np.int64)
    regular = np.delete(np.arange(len(heights)), list(skipped))
    if '"' in body:  # a quoted cell may span lines
        heights[regular] += sum(pc.count_substring(cells, "\n").to_numpy() for cells in table)
        heights[list(skipped)] = [text.count("\n") + 1 for text in skipped.values()]
    lines = first_line + np.cumsum(heights) - heights
    ragged = {}
    for row, text in skipped.items():
        rows, _ = _split(text, separator)
        ragged[int(lines[row])] = rows[0]
    return [plain_cells(cells) for cells in table], lines[regular], ragged
