"""JSON as a sheet, with dotted names for nested fields."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.readers.formats.nesting import (
    Keys,
    chosen_lists,
    dotted_names,
    fields_of,
    list_name,
    stated_facts,
    too_deep,
)
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.limits import MAX_FIELDS, check_shape
from flexmarket.readers.text import skip

# Numbers stay as they are written, like the cells of any other table.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[][{}]')
_SPACE = re.compile(r"\s*")


class _Field(NamedTuple):
    """The rows that have a field, and their cells in it."""

    rows: list[int]
    cells: list[str]


def is_json(text: str) -> bool:
    """Whether the text begins like a JSON object or a list of them."""
    return bool(re.match(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*([]\[]|$)', text))


def read_records(text: str, path: Path, wanted: Sequence[str]) -> dict[str, Sheet]:
    """By name, the lists of rows that have most of the `wanted` fields. JSON Lines is read too."""
    try:
        document, is_cut = _parse(text.rstrip(), path)
    except RecursionError:
        raise too_deep(path) from None
    lists = chosen_lists(document, path, wanted)
    sheets = {
        list_name(keys): _sheet_of(document, keys, records, path, wanted)
        for keys, records in lists.items()
    }
    if is_cut:
        last = list(sheets.values())[-1]
        number = len(last.lines) + len(last.unread) + 1
        last.unread[number] = "the file breaks off here; download it again"
    return sheets


def _sheet_of(
    document: object, keys: Keys, records: list[object], path: Path, wanted: Sequence[str]
) -> Sheet:
    columns: dict[str, _Field] = {}
    unread = {}
    rows = 0
    for number, record in enumerate(records, start=1):
        if not isinstance(record, dict):
            unread[number] = "this is no record of named fields in { }; remove it"
            continue
        for name, cell in fields_of(record, path):
            if name not in columns:
                _check_width(path, len(columns) + 1, len(records))
                columns[name] = _Field(rows=[], cells=[])
            columns[name].rows.append(rows)
            columns[name].cells.append(cell)
        rows += 1
    lines = np.setdiff1d(np.arange(1, len(records) + 1), list(unread))
    cells = [_spread(field.rows, field.cells, rows) for field in columns.values()]
    names = {field: field for field in columns} | dotted_names(keys, list(columns), wanted)
    head = stated_facts(document, keys, names)
    header = list(names.values())
    return Sheet(header, cells, lines, "record", head=head, unread=unread, is_all_data=True)


def _parse(text: str, path: Path) -> tuple[object, bool]:
    """The document, and whether it had to be closed because it breaks off."""
    documents: list[object] = []
    position = skip(_SPACE, text, 0)
    while position < len(text):  # JSON Lines has a document for each record
        try:
            document, end = _DECODER.raw_decode(text, position)
        except json.JSONDecodeError as error:
            is_in_string = error.msg.startswith("Unterminated")
            at_end = is_in_string or not re.search(r"[][{},]", text[error.pos :])
            if at_end and documents:
                return documents, True
            closed = _closed(text) if at_end else None
            if closed and closed != text:
                document, _ = _parse(closed, path)
                return document, True
            cause = "it breaks off" if at_end else error.msg
            fix = "download it again" if at_end else "mend it"
            raise InputError(
                f"{path.name}, line {error.lineno}: this is not valid JSON ({cause}); {fix}"
            ) from None
        documents.append(document)
        position = skip(_SPACE, text, end)
    whole = documents[0] if len(documents) == 1 else documents
    return whole, False


def _closed(text: str) -> str | None:
    """The text up to the last whole record of its outermost list, with its brackets closed."""
    awaited: list[str] = []
    end = 0
    closers = ""
    for token in _TOKEN.finditer(text):
        if token[0] in "[{":
            awaited.append("]" if token[0] == "[" else "}")
        elif token[0] in "]}" and awaited:
            awaited.pop()
            if awaited[-1:] == ["]"] and awaited.count("]") == 1:
                end = token.end()
                closers = "".join(reversed(awaited))
    return text[:end] + closers if end else None


def _spread(rows: list[int], cells: list[str], length: int) -> pa.Array:
    """A column that is empty where a record lacks the field."""
    indices = np.full(length, len(cells))
    indices[rows] = np.arange(len(cells))
    try:
        return pa.array([*cells, ""], pa.string()).take(indices)
    except UnicodeEncodeError:  # JSON can spell half a character
        return _spread(rows, [cell.encode(errors="replace").decode() for cell in cells], length)


def _check_width(path: Path, fields: int, records: int) -> None:
    if fields > MAX_FIELDS:
        raise InputError(
            f"{path.name}: the records have more than {MAX_FIELDS:,} different fields, counting "
            "each item of a nested list; remove those that the run does not need"
        )
    check_shape(path, records, fields)
