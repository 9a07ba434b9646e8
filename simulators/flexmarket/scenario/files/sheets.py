"""Turns delimited text, a workbook or a Parquet file into columns of strings under a header."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from flexmarket.arrays import Ints
from flexmarket.errors import InputError
from flexmarket.scenario.files.layout import HEAD_ROWS, Header, Row, find_header
from flexmarket.scenario.files.text import decode, read_bytes

_SEPARATORS = "\t;,| "


@dataclass
class Sheet:
    """All that stands below a header, empty rows and notes included."""

    header: Row
    cells: list[pa.Array]
    """A column each, stripped, with "" for nothing."""
    lines: Ints
    """Each row's number, as the user's editor shows it."""
    line_word: str = "line"
    separator: str = ""
    titles: list[str] = field(default_factory=list)
    ragged: dict[int, Row] = field(default_factory=dict)
    """By line, the rows with another number of cells than `cells` has columns."""


def read_sheet(path: Path, wanted: Sequence[str]) -> Sheet:
    """The content tells the format: exports named .xls are often plain text."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, path)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, path, wanted)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name}: this is an old or locked workbook; save it as xlsx or CSV")
    text = decode(data, path)
    del data
    if re.match(r'\s*(<[!?a-zA-Z]|\[?\s*\{\s*")', text):
        raise InputError(f"{path.name}: this is HTML, XML or JSON; save the table as CSV or xlsx")
    try:
        return _read_delimited(text, path, wanted)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{path.name}: cannot be split into cells ({error}); look for a quote left open"
        ) from None


def _no_header(path: Path, is_empty: bool) -> InputError:
    problem = "the file is empty" if is_empty else "no line names the columns"
    return InputError(f"{path.name}: {problem}; it needs a header, and rows below it")


def _titles(rows: Sequence[Row]) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows if any(row)]


def _stripped(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(column.fill_null("")).combine_chunks()


def _split(text: str, separator: str) -> tuple[list[Row], list[int]]:
    """The rows of a short text, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in rows], [line for _, line in rows]


def _find_separator(head: str, wanted: Sequence[str]) -> tuple[str, int] | None:
    """The separator that gives the likeliest header, and that header's row."""
    found = []
    for separator in (mark for mark in _SEPARATORS if mark in head or mark == "\t"):
        if header := find_header(_split(head, separator)[0], wanted):
            index, merits = header
            # Spaces stand inside names and times too, so they come last.
            rank = (*merits[:2], merits.filled_cells > 1, separator != " ", *merits[2:])
            found.append((rank, separator, index))
    return max(found, key=lambda entry: entry[0])[1:] if found else None


def _read_delimited(text: str, path: Path, wanted: Sequence[str]) -> Sheet:
    head_lines = text[:2_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS]
    head = "\n".join(head_lines)
    found = _find_separator(head, wanted)
    if found is None:
        raise _no_header(path, not head.strip())
    separator, index = found
    rows, last_lines = _split(head, separator)
    header_line = last_lines[index]
    body = text[sum(len(line) + 1 for line in head_lines[:header_line]) :]
    if separator == " ":
        body = re.sub(r"(?m)^ +| +(?= )", "", body)
    elif ' "' in body:  # Arrow sees a quote only at the very start of a cell
        body = re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', body)
    widths = Counter(len(row) for row in rows[index:] if len(row) >= len(rows[index]) - 1)
    width = max(len(rows[index]), widths.most_common(1)[0][0])
    cells, lines, ragged = _read_body(body, separator, width, header_line + 1)
    return Sheet(rows[index], cells, lines, "line", separator, _titles(rows[:index]), ragged)


def _read_body(
    body: str, separator: str, width: int, first_line: int
) -> tuple[list[pa.Array], Ints, dict[int, Row]]:
    skipped: dict[int, str] = {}

    def keep_aside(row: Any) -> str:
        skipped[row.number - 1] = row.text
        return "skip"

    names = [str(index) for index in range(width)]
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
    heights = np.ones(len(table) + len(skipped), dtype=np.int64)
    regular = np.delete(np.arange(len(heights)), list(skipped))
    if '"' in body:  # a quoted cell may span lines
        heights[regular] += sum(pc.count_substring(cells, "\n").to_numpy() for cells in table)
        heights[list(skipped)] = [text.count("\n") + 1 for text in skipped.values()]
    lines = first_line + np.cumsum(heights) - heights
    ragged = {int(lines[row]): _split(text, separator)[0][0] for row, text in skipped.items()}
    return [_stripped(cells) for cells in table], lines[regular], ragged


def _read_parquet(data: bytes, path: Path) -> Sheet:
    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name}: the Parquet file is damaged ({error})") from None
    cells = [_stripped(_as_strings(column)) for column in table]
    return Sheet(table.column_names, cells, np.arange(1, len(table) + 1), "row")


def _as_strings(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type):
        suffix = "Z" if column.type.tz else ""
        naive = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.binary_join_element_wise(naive, suffix, "")
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # lists, records and raw bytes are no cells
        return pa.chunked_array([pa.nulls(len(column), pa.string())])


def _read_workbook(data: bytes, path: Path, wanted: Sequence[str]) -> Sheet:
    pages = _workbook_pages(data, path)
    headers: dict[str, tuple[int, Header]] = {
        name: header
        for name, rows in pages.items()
        if (header := find_header(rows[:HEAD_ROWS], wanted))
    }
    if not headers:
        raise _no_header(path, not any(pages.values()))
    best = max(merits[:2] for _, merits in headers.values())
    names = [name for name, (_, merits) in headers.items() if merits[:2] == best]
    if len(names) > 1 and best[0]:
        raise InputError(f"{path.name}: the sheets {names} all hold such a table; keep one")
    rows, index = pages[names[0]], headers[names[0]][0]
    columns = list(zip_longest(*rows[index:], fillvalue=""))
    cells = [pa.array(column[1:], pa.string()) for column in columns]
    lines = np.arange(index + 2, len(rows) + 1)
    return Sheet([column[0] for column in columns], cells, lines, "row", "", _titles(rows[:index]))


def _workbook_pages(data: bytes, path: Path) -> dict[str, list[Row]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = pd.read_excel(
                io.BytesIO(data),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path.name}: not a readable xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None
    return {
        name: [[_cell_text(cell) for cell in row] for row in page.to_numpy()]
        for name, page in book.items()
    }


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime):  # a workbook holds days as floats, a hair off the second
        return f"{cell + timedelta(milliseconds=500):%Y-%m-%d %H:%M:%S}"
    if cell == timedelta(days=1):
        return "24:00"
    return str(cell).strip()
