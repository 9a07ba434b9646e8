"""Tables as CSV files that a spreadsheet can open safely."""

from __future__ import annotations

import codecs
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from flexmarket.errors import InputError
from flexmarket.report.files import replacing
from flexmarket.scenario.documents.paths import file_digest
from flexmarket.timeline import local_times, zone_named

RECORD = ".flexmarket-csv.json"
# A spreadsheet takes such a cell for a formula, even in quotes, unless an apostrophe comes first.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"

TableParts = Mapping[str, Iterable[pa.Table]]
"""Each table in its parts."""


def check_free(names: Iterable[str], folder: Path) -> None:
    """An export replaces only the files of an earlier one, and only if nobody has changed them."""
    earlier = _record(folder)
    others = []
    for name in names:
        path = folder / f"{name}.csv"
        is_ours = path.is_file() and earlier.get(path.name) == file_digest(path)
        if os.path.lexists(path) and not is_ours:
            others.append(path.name)
    if others:
        raise InputError(
            f"{folder}: the export would replace {', '.join(others)}, which no earlier export "
            "left like that; choose another folder"
        )


def write_csv(tables: TableParts, folder: Path) -> list[Path]:
    """Write each table as NAME.csv, and record the files' digests for the next export."""
    check_free(tables, folder)
    record = _record(folder)
    paths = []
    for name, parts in tables.items():
        path = folder / f"{name}.csv"
        paths.append(path)
        with replacing(path) as file:
            # Without this mark, Excel misreads all but ASCII.
            file.write(codecs.BOM_UTF8)
            for number, part in enumerate(parts):
                csv.write_csv(_as_cells(part), file, csv.WriteOptions(include_header=number == 0))
        record[path.name] = file_digest(path)
        with replacing(folder / RECORD) as file:
            file.write(json.dumps(record, indent=2).encode())
    return paths


def _as_cells(table: pa.Table) -> pa.Table:
    names = _as_text(pa.array(table.column_names, pa.string())).to_pylist()
    return pa.table([_column(column) for column in table.columns], names)


def _column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz:
        return _local_times(column.to_pandas(), kind.tz)
    if pa.types.is_nested(kind):
        return _as_text(pa.array(map(str, column.to_pylist()), pa.string()))
    if pa.types.is_dictionary(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _as_text(column.cast(pa.string()))
    if pa.types.is_floating(kind):
        return pc.if_else(pc.is_nan(column), None, column)
    return column


def _as_text(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells, _FORMULA, r"'\1", max_replacements=1)


def _local_times(times: pd.Series, zone: str) -> pa.Array:
    """With their offset from UTC, to the second. pandas' own formatting takes ten times as long."""
    local = pd.Series(local_times(pd.DatetimeIndex(times), zone_named(zone)))
    minutes = (local - times.dt.tz_convert(None)) // pd.Timedelta(minutes=1)
    offsets = {each: _offset_text(each) for each in map(int, minutes.dropna().unique())}
    clock = pa.array(local.dt.round("s")).cast(pa.timestamp("s")).cast(pa.string())
    offset = pa.array(minutes.map(offsets).astype(object), pa.string(), from_pandas=True)
    return pc.binary_join_element_wise(clock, offset, "")


def _offset_text(minutes: int) -> str:
    """Such as +01:00."""
    sign = "-" if minutes < 0 else "+"
    hours, rest = divmod(abs(minutes), 60)
    return f"{sign}{hours:02}:{rest:02}"


def _record(folder: Path) -> dict[str, str]:
    """The digest of each file that an earlier export left in the folder."""
    try:
        return dict(json.loads((folder / RECORD).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        return {}
