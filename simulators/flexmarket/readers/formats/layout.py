"""Tells a table's header and data from the titles and notes around them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from flexmarket.readers.names import matches
from flexmarket.readers.units import is_unit

TextRow = list[str]

HEAD_ROWS = 200
"""The header is looked for in this many rows."""

_VALUE = re.compile(r"[-+−$€£(]?[.,]?\d[-+\d.,:/'\s)eETZ%]*|.*(\d:\d\d|\d-\w{3}-\d\d).*")
_REMARK = re.compile(r"#\s|//|[*©]|[^\W\d][^\d:]*:(\s|$)")
_TRAILER = re.compile(r"(?i)([a-z] )?(end of (report|file|data)|\d+ (lines|rows|records)$)")
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|average|mean|min(imum)?|max(imum)?):?", re.IGNORECASE
)

_LABEL = re.compile(
    r"(?i)(?P<word>[^\d]{0,20}?)(?:(?P<clock>\d\d?:\d\d(?::00)?(?: ?[ap]m)?(?: ?[-–] ?\d\d?:\d\d)?)"
    r"|(?P<hour>\d\d?) ?(?P<half>[ap]m)\b\D*"
    r"|(?P<count>\d{1,3})(?:\.0|h|(?P<turn>[abx*])|q(?P<quarter>[1-4])"
    r"| ?[-–] ?(?P<until>\d\d?))?)(?: ?[(\[]\D*)?"
)
_LABELS_A_DAY = {n * hours for n in (1, 2, 4, 6, 12) for hours in (23, 24, 25)}
_DATE = re.compile(
    r"(?<![\d:])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d{4}"
    r"|\d\d?\.? [^\W\d]{3,9} \d{4}|[^\W\d]{3,9} \d\d?, \d{4})(?!\d)"
)
_DAY_NAME = re.compile(
    rf"(?:[A-Za-z]{{3,9}},? )?(?:{_DATE.pattern}|\d\d?[-/.]\w{{1,3}}[-/.]\d\d)(?: 00:00:00)?"
)
BOOKKEEPING = re.compile(
    r"(?i)publi[sc]|update|creat|modif|issue|insert|revis|last.?change|emisi|erstellt|printed"
    r"|generated|exported|downloaded"
)
"""A name or a title with such a word says when a row was written, not when it holds."""


class Header(NamedTuple):
    """A row that may be the header. Of two, the greater is the likelier."""

    wanted_names: int
    heads_data: bool
    filled_cells: int
    earliness: int


def find_header(rows: Sequence[TextRow], wanted: Sequence[str]) -> tuple[int, Header] | None:
    """The likeliest header's index and its merits; None if every row is data."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    found = []
    for position, index in enumerate(filled):
        names = [cell for cell in rows[index] if cell]
        named = sum(bool(matches(name, names)) for name in wanted) if position < 60 else 0
        below = [rows[other] for other in filled[position + 1 : position + 12]]
        if named or _is_words(names) or _is_numbered(rows[index], below):
            merits = Header(named, _heads(rows[index], below), len(names), -index)
            found.append((merits, index))
    if not found:
        return None
    merits, index = max(found)
    if not _is_words([cell for cell in rows[index] if cell]):  # a wanted name may label a row
        for above in filled:
            if above < index and hour_labels(rows[above]):
                return above, merits
    return index, merits


def _is_words(names: TextRow) -> bool:
    return 2 * sum(has_value([name]) for name in names) < len(names)


def _is_numbered(row: TextRow, below: list[TextRow]) -> bool:
    """Whether the row heads columns that are named by numbers, such as buses, hours or days."""
    if not below or has_value(row[:1]):
        return False
    if len(day_columns(row)) > 1:
        return has_value(below[0][:1]) and not day_columns(below[0])
    numbers = [cell for cell in row if has_value([cell])]
    are_names = len(set(numbers)) == len(numbers) and all(map(str.isdecimal, numbers))
    return (are_names and has_value(below[0][:1])) or bool(hour_labels(row))


def hour_labels(row: TextRow) -> dict[int, str]:
    """By position, the hour or the period that each name stands for, if they make up a day."""
    if not 23 <= len(row) <= 1000:
        return {}
    # Labels belong together if they have the same word before them, and all or none are clocks.
    runs: dict[tuple[str, bool], dict[int, str]] = {}
    for index, name in enumerate(row):
        if found := _LABEL.fullmatch(name):
            label = _plain_label(found)
            is_clock = ":" in label
            runs.setdefault((found["word"].casefold(), is_clock), {})[index] = label
    for (word, are_clocks), labels in runs.items():
        if len(labels) not in _LABELS_A_DAY or re.search("bus|node|zone|column", word):
            continue
        if are_clocks:
            return labels
        counts = [int(label.rstrip("abxABX*")) for label in labels.values()]
        if counts[0] <= 1 and len(set(counts)) >= max(max(counts) - 1, len(counts) - 4):
            return labels
    return {}


def _plain_label(found: re.Match[str]) -> str:
    """A match of `_LABEL` as a time of day, a span of two such times, or a period's number."""
    if found["half"]:
        return f"{found['hour']}:00 {found['half']}"
    if found["clock"]:
        return found["clock"]
    if found["until"]:
        return f"{found['count']}:00 - {found['until']}:00"
    if found["quarter"]:
        return str(4 * (int(found["count"]) - 1) + int(found["quarter"]))
    return found["count"] + (found["turn"] or "")


def day_columns(row: TextRow) -> list[int]:
    """The positions of the names that are dates, if no two are the same."""
    found = [index for index, name in enumerate(row) if _DAY_NAME.fullmatch(name)]
    return found if len({row[index] for index in found}) == len(found) else []


def date_in(titles: Sequence[TextRow]) -> str:
    """The one date that these titles give, or else "". A cell that is all date comes first."""
    cells = [cell[:200] for row in titles for cell in row]
    cells = [cell for cell in cells if not BOOKKEEPING.search(cell)]
    cells = [cell.removesuffix(" 00:00:00") for cell in cells]
    dates = {cell for cell in cells if _DATE.fullmatch(cell)}
    dates = dates or {date for cell in cells for date in _DATE.findall(cell)}
    return dates.pop() if len(dates) == 1 else ""


def _heads(header: TextRow, below: list[TextRow]) -> bool:
    """Whether rows of values follow at once, as wide as the header."""
    data = [row for row in below if has_value(row)]
    if not data or not (below[0] is data[0] or is_unit_row(below[0]) or is_rule(below[0])):
        return False
    named = len(trimmed(header))
    fitting = [len(trimmed(row)) <= len(header) and len(row) >= named for row in data]
    return 2 * sum(fitting) >= len(fitting)


def trimmed(row: TextRow) -> TextRow:
    """The row without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def has_value(row: TextRow) -> bool:
    """Whether a cell looks like a number or a time."""
    return any(len(cell) < 80 and _VALUE.fullmatch(cell) for cell in row)


def is_unit_row(row: TextRow) -> bool:
    """Under a header. One that says "Power (GW)" starts with an empty cell, unlike a header."""
    units = row if any(row[:1]) else map(in_brackets, row)
    return not has_value(row) and any(map(is_unit, units))


def in_brackets(cell: str) -> str:
    """What stands in brackets at the cell's end, or else all of it."""
    found = re.search(r"[(\[]([^()\[\]]+)[)\]]$", cell)
    return found[1] if found else cell


def is_rule(row: TextRow) -> bool:
    """Whether the row is a drawn line, such as "-----+-----"."""
    return bool(re.fullmatch(r"(?=.*(--|[=*_~]{3}))[-=*_~+:| ]+", "".join(row)[:1000]))


def is_note(row: TextRow, first_row: TextRow, set_apart: bool) -> bool:
    """Whether a row at the table's foot is a note or a total, rather than damaged data.

    `first_row` shows what data looks like; `set_apart` says that an empty line comes between.
    """
    cells = [cell for cell in row if cell]
    if _TOTAL.fullmatch(cells[0]) or is_rule(row):
        return True
    if re.match(r"[-+]?\d", cells[0]) and (has_value(cells[:1]) or len(cells) > 1):
        return False
    sparse = len(cells) < sum(map(bool, first_row))
    is_sentence = len(cells) == 1 and len(cells[0].split()) > 7
    if sparse and (is_sentence or _TRAILER.match(" ".join(cells))):
        return True
    unlike_data = has_value(first_row[:1]) and not has_value(cells[:1])
    if _REMARK.match(cells[0]):
        return unlike_data or sparse or not has_value(cells[1:])
    if has_value(cells[1:]):
        return set_apart and sparse and unlike_data
    return set_apart or (unlike_data and (" " in cells[0] or len(cells) == 1 < len(first_row)))
