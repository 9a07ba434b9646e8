"""The sheets of an xlsx workbook. Only rows that hold something take memory."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.readers.formats.archives import Archive
from flexmarket.readers.formats.layout import HEAD_ROWS, TextRow, find_header, trimmed
from flexmarket.readers.formats.sheets import Sheet, no_header, plain_cell
from flexmarket.readers.limits import check_shape, check_spread
from flexmarket.readers.numbers import number_text

_LAST_ROW = 2**20  # as in Excel


def read_workbook(data: bytes, path: Path, wanted: Sequence[str]) -> dict[str, Sheet]:
    """Each sheet that has a header, by its name."""
    pages = _pages(data, path)
    sheets = {}
    for name, page in pages.items():
        rows = list(page.values())
        lines = list(page)
        if found := find_header(rows[:HEAD_ROWS], wanted):
            index, _ = found
            columns = list(zip_longest(*rows[index:], fillvalue=""))
            header = [column[0] for column in columns]
            cells = [pa.array(column[1:], pa.string()) for column in columns]
            below = np.array(lines[index + 1 :], dtype=np.int64)
            sheets[name] = Sheet(header, cells, below, line_word="row", head=rows[:index])
    if not sheets:
        raise no_header(path, not any(pages.values()))
    return sheets


def read_frames(data: bytes, path: Path) -> dict[str, pd.DataFrame]:
    """The typed cells of each sheet of a saved grid. An empty cell is NaN."""
    list(Archive(data, path).files(data, path))  # refuses one that unpacks to too much
    for page in filter(None, _pages(data, path).values()):
        last_row = max(page)
        width = max(len(row) for row in page.values())
        check_spread(path, len(data), last_row * width, last_row)
    with _opening(path):
        book = pd.ExcelFile(io.BytesIO(data), "openpyxl")
        return dict(book.parse(None, header=None, dtype=object))


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        problem = f"this is no workbook that can be read ({error})"
        raise InputError(f"{path.name}: {problem}; save it as .xlsx") from None


def _pages(data: bytes, path: Path) -> dict[str, dict[int, TextRow]]:
    """For each sheet, the rows that are not empty, by their number."""
    import openpyxl

    pages: dict[str, dict[int, TextRow]] = {}
    seen = 0
    with _opening(path):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the stated size may be wrong, or vast
            page: dict[int, TextRow] = {}
            pages[sheet.title] = page
            width = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                if number > _LAST_ROW:
                    raise ValueError(f"it has more than {_LAST_ROW:,} rows")
                seen += len(row) + 1
                texts = trimmed(["" if cell is None else _text(cell) for cell in row])
                if texts:
                    page[number] = texts
                    width = max(width, len(texts))
                check_spread(path, len(data), max(seen, len(page) * width), number)
            check_shape(path, len(page), width)
    return pages


def _text(cell: object) -> str:
    if isinstance(cell, datetime):  # a workbook holds days as floats, a hair off the second
        return f"{cell + timedelta(milliseconds=500):%Y-%m-%d %H:%M:%S}"
    if cell == timedelta(days=1):
        return "24:00"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else number_text(cell)
    return plain_cell(str(cell))
