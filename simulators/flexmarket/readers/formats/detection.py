"""Tells a file's format, and reads Parquet."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from flexmarket.errors import InputError
from flexmarket.readers.formats.archives import part_of
from flexmarket.readers.formats.delimited import read_delimited
from flexmarket.readers.formats.green_button import is_green_button, read_green_button
from flexmarket.readers.formats.nem12 import nem12_separator, read_nem12
from flexmarket.readers.formats.records import is_json, read_records
from flexmarket.readers.formats.sheets import Sheet, plain_cells
from flexmarket.readers.formats.workbooks import read_workbook
from flexmarket.readers.limits import check_memory, check_shape, check_size
from flexmarket.readers.text import decode
from flexmarket.readers.weather import with_epw_header


def read_sheets(data: bytes, path: Path, wanted: Sequence[str]) -> list[tuple[Path, Sheet]]:
    """A file's tables, by name. The content tells the format: many an .xls is plain text."""
    if data.startswith(b"PAR1"):
        return [(path, _read_parquet(data, path))]
    if data.startswith(b"PK\x03\x04"):
        sheets = read_workbook(data, path, wanted)
        return [(part_of(path, name), sheet) for name, sheet in sheets.items()]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name}: this is an old or locked workbook; save it as xlsx or CSV")
    check_memory(path, 12 * len(data))
    text = decode(data, path, wanted)
    if re.match(r"\s*<[!?a-zA-Z]", text):
        if is_green_button(text):
            return [(path, read_green_button(text, path, wanted))]
        problem = "this is HTML or XML, and no Green Button file"
        raise InputError(f"{path.name}: {problem}; save the table as CSV or xlsx")
    if is_json(text) or (path.suffix.lower() == ".json" and "{" in text):
        sheets = read_records(text, path, wanted)
        return [(part_of(path, name), sheet) for name, sheet in sheets.items()]
    try:
        if separator := nem12_separator(text):
            return [(path, read_nem12(text, separator, path, wanted))]
        return [(path, read_delimited(with_epw_header(text), path, wanted))]
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{path.name}: cannot be split into cells ({error}); look for a quote left open"
        ) from None


def _read_parquet(data: bytes, path: Path) -> Sheet:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        facts = file.metadata
        check_shape(path, facts.num_rows, facts.num_columns)
        size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
        check_size(path, size, " once unpacked")
        check_memory(path, 3 * size + 40 * facts.num_rows * facts.num_columns)
        # A text that many rows repeat is stored once. Measure it before it is spread out.
        table = pyarrow.parquet.ParquetFile(
            pa.BufferReader(data), read_dictionary=list(range(facts.num_columns))
        ).read()
        size = sum(_text_bytes(chunk) for column in table for chunk in column.chunks)
        check_size(path, size, " once unpacked")
        check_memory(path, 3 * size)
        cells = [plain_cells(_as_strings(column)) for column in table]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path.name}: the Parquet file is damaged ({error})") from None
    return Sheet(table.column_names, cells, np.arange(1, len(table) + 1), "row")


def _text_bytes(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return 0
    lengths = pc.binary_length(chunk.dictionary)
    return int(pc.sum(lengths.take(chunk.indices)).as_py() or 0)


def _as_strings(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type):
        suffix = "Z" if column.type.tz else ""
        naive = column.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.binary_join_element_wise(naive, suffix, "")
    if pa.types.is_duration(column.type):
        seconds = column.cast(pa.duration("s"), safe=False).cast(pa.int64()).cast(pa.string())
        return pc.binary_join_element_wise(seconds, "s", " ")
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):  # as `number_text`
        return pc.replace_substring_regex(column.cast(pa.string()), r"^-?\d+\.\d{3}$", r"\00")
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # lists, records and raw bytes are no cells
        return pa.chunked_array([pa.nulls(len(column), pa.string())])
