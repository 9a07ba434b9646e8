"""Finds the rows in a JSON document, and what the rest of it says about them.

Rows may be a list of records or of lists, lists of equal length side by side, or values under
their times. They may lie at any depth, also inside the records of another list.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any

from flexmarket.errors import InputError
from flexmarket.readers.formats.layout import TextRow
from flexmarket.readers.formats.sheets import plain_cell
from flexmarket.readers.limits import MAX_NESTING, MAX_PACKED_FILES
from flexmarket.readers.names import matches, words

Keys = tuple[str, ...]

_WORDS = {None: "", True: "true", False: "false"}
_TIME_KEY = re.compile(r"\d{4}-?\d\d-?\d\d|\d{10}|\d\d?[./]\d\d?[./]\d{4}")
_UNIT_WORDS = {"unit", "units", "uom", "einheit"}
_ZONE_KEYS = {"timezone", "time zone", "tz", "time standard", "utc offset seconds"}
_EACH_ROW = "*"
_SAMPLE = 20
_MOST_OUTER_FIELDS = 50  # each is copied into every inner row


def chosen_lists(document: object, path: Path, wanted: Sequence[str]) -> dict[Keys, list[object]]:
    """The lists of rows that have most of the `wanted` fields, by the keys that lead to them.

    Rows inside other rows are looked at only while the first wanted field is missing.
    """
    best: dict[Keys, list[object]] = {}
    most = -1
    level = _tables(document, path, ())
    while level:
        fits = {keys: _fit(keys, rows, path, wanted) for keys, rows in level.items()}
        if max(fits.values()) > most:
            most = max(fits.values())
            best = {keys: rows for keys, rows in level.items() if fits[keys] == most}
        if not wanted or any(_fit(keys, rows, path, wanted[:1]) for keys, rows in level.items()):
            break
        level = _inner_tables(level, path)
    if not best:
        raise InputError(
            f'{path.name}: this JSON holds no list of records like [{{"name": 1}}, …]; '
            "save the table in that form, or as CSV"
        )
    if len(best) > MAX_PACKED_FILES and most:
        problem = f"more than {MAX_PACKED_FILES:,} lists hold such records"
        raise InputError(f"{path.name}: {problem}; keep those that the run needs")
    if most:
        return best
    longest = max(best, key=lambda keys: len(best[keys]))
    return {longest: best[longest]}


def list_name(keys: Keys) -> str:
    """The dotted name of the list to which these keys lead."""
    return ".".join(key for key in keys if key != _EACH_ROW)


def dotted_names(keys: Keys, fields: Sequence[str], wanted: Sequence[str]) -> dict[str, str]:
    """By field, the longer name by which it is wanted: `gross.price` is `price` in list `gross`."""
    found: dict[str, str] = {}
    steps = list_name(keys).split(".")
    prefixes = [".".join(steps[first:]) + "." for first in range(len(steps))]
    for name, prefix in product(wanted, prefixes):
        if name.startswith(prefix) and not matches(name, fields):
            found |= {field: prefix + field for field in matches(name[len(prefix) :], fields)}
    return found


def _fit(keys: Keys, rows: list[object], path: Path, wanted: Sequence[str]) -> int:
    """How many of the wanted fields the first rows have."""
    first = [row for row in rows[:_SAMPLE] if isinstance(row, dict)]
    names = list({name for row in first for name, _ in fields_of(row, path)})
    names += dotted_names(keys, names, wanted).values()
    return sum(bool(matches(name, names)) for name in wanted)


def _tables(
    value: Any, path: Path, keys: Keys, names: Sequence[str] = ()
) -> dict[Keys, list[object]]:
    """The outermost tables in the value, as records. `names` head rows that are lists."""
    if len(keys) > MAX_NESTING:
        raise too_deep(path)
    if isinstance(value, list):
        if all(isinstance(item, list) and item and isinstance(item[0], dict) for item in value):
            value = [record for item in value for record in item]
        if any(isinstance(item, dict) for item in value):
            return {keys: value}
        if value and all(isinstance(item, list) for item in value):
            own = keys[-1] if keys else "value"
            names = names or (["time", own] if len(value[0]) == 2 else [])
            return {keys: [_named(item, names) for item in value]}
    if not isinstance(value, dict):
        return {}
    if _is_by_time(value):
        name = keys[-1] if keys else "value"
        rows = (item if isinstance(item, dict) else {name: item} for item in value.values())
        return {keys: [{"time": time} | row for time, row in zip(value, rows, strict=True)]}
    found = {}
    columns = {key: item for key, item in value.items() if _is_column(item)}
    length = max(map(len, columns.values()), default=0)
    columns = {key: item for key, item in columns.items() if len(item) == length}
    if len(columns) > 1:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        found[keys] = list[object](rows)
    header = value.get("columns")
    names = [*map(str, header)] if isinstance(header, list) and _is_column(header) else []
    for key, item in value.items():
        if isinstance(item, dict | list):
            found |= _tables(item, path, (*keys, key), names)
    return found


def _named(row: list[object], names: Sequence[str]) -> object:
    """The row as a record. One that does not fit the names stays a list, and is reported."""
    if not names:
        return {str(position): cell for position, cell in enumerate(row)}
    return dict(zip(names, row, strict=True)) if len(row) == len(names) else row


def _is_column(item: object) -> bool:
    return isinstance(item, list) and not any(isinstance(cell, dict | list) for cell in item)


def _is_by_time(value: dict[str, object]) -> bool:
    return len(value) > 1 and all(
        _TIME_KEY.match(key) and not isinstance(item, list) for key, item in value.items()
    )


def _inner_tables(tables: dict[Keys, list[object]], path: Path) -> dict[Keys, list[object]]:
    """The tables inside the rows. Each inner row also gets the plain fields of its outer one."""
    found: dict[Keys, list[object]] = {}
    for keys, rows in tables.items():
        for row in rows:
            if not isinstance(row, dict):
                continue
            inside = _tables(row, path, (*keys, _EACH_ROW))
            if not inside:
                continue
            plain = ((key, item) for key, item in row.items() if not isinstance(item, dict | list))
            outer = dict(islice(plain, _MOST_OUTER_FIELDS))
            for inner_keys, inner in inside.items():
                joined = found.setdefault(inner_keys, [])
                joined += [outer | each if isinstance(each, dict) else each for each in inner]
    return found


def fields_of(
    value: Any, path: Path, prefix: str = "", depth: int = 1
) -> Iterator[tuple[str, str]]:
    """The dotted name and the text of each field of a record, however deep it lies."""
    if depth > MAX_NESTING:
        raise too_deep(path)
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        if isinstance(item, str):
            yield f"{prefix}{key}", plain_cell(item)
        elif isinstance(item, dict | list):
            yield from fields_of(item, path, f"{prefix}{key}.", depth + 1)
        else:
            yield f"{prefix}{key}", _WORDS[item]


def stated_facts(document: object, table: Keys, columns: Mapping[str, str]) -> list[TextRow]:
    """The units and zones that the document states apart from its rows, as a table's titles.

    `columns` gives the name of each field's column.
    """
    titles: list[TextRow] = []
    for keys, text in _scalars(document, (), table):
        named = [columns[key] for key in keys if key in columns]
        is_near = len(keys) <= 2 or keys[:-1] == table[: len(keys) - 1]
        if " ".join(words(keys[-1])) in _ZONE_KEYS and is_near:
            if re.match(r"-?\d+$", text):
                titles += [[keys[-1]], [text]]  # an offset stands below its name, as in a table
            else:
                titles.append([f"Time zone: {text}"])
        elif _UNIT_WORDS & set(words(keys[-1])):
            if named or is_near:
                titles.append([f"{named[-1] if named else 'Unit'}: {text}"])
            else:
                titles.append([f"{keys[-2]} ({text})"])
        elif named and _UNIT_WORDS & set(words(" ".join(keys))):
            titles.append([f"{named[-1]}: {text}"])
    return titles


def _scalars(value: object, keys: Keys, table: Keys) -> Iterator[tuple[Keys, str]]:
    """The texts outside the table. A record with a name, in a list, stands under that name."""
    if isinstance(value, str) and keys:
        yield keys, value
    elif isinstance(value, dict) and len(keys) < MAX_NESTING and not _is_by_time(value):
        is_aside = len(keys) < len(table) and keys != table[: len(keys)]
        if is_aside and isinstance(value.get(table[len(keys)]), list):
            return  # what is said beside another such list does not hold for this one
        for key, item in value.items():
            yield from _scalars(item, (*keys, key), table)
    elif isinstance(value, list) and keys != table[: len(keys)]:
        for item in value[:200]:
            name = item.get("name", item.get("id")) if isinstance(item, dict) else None
            if isinstance(name, str):
                yield from _scalars(item, (*keys, name), table)


def too_deep(path: Path) -> InputError:
    """The error for a document that is nested past the limit."""
    return InputError(
        f"{path.name}: the JSON is nested more than {MAX_NESTING} levels deep; flatten its records"
    )
