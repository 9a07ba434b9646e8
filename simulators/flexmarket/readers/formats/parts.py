"""One table from its parts: several files, or the files, sheets or lists inside one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.readers.cells import fits
from flexmarket.readers.formats.archives import Archive
from flexmarket.readers.formats.detection import read_sheets
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.names import matches, quoted
from flexmarket.readers.text import read_bytes

Part = tuple[Path, Sheet]

PART_LINES = 2**32
"""In a joined sheet, line n of part k has the number k · PART_LINES + n."""
PART_COLUMN = "part"
"""The column of a joined sheet that names each row's part, so that `where` can choose one."""


class _Merits(NamedTuple):
    """How well a sheet fits the wanted names. Of two, the greater fits better."""

    wanted_names: int
    holds_numbers: bool
    """Whether the first wanted column does, or else any column."""


def read_parts(path: Path, wanted: Sequence[str], may_be_several: bool) -> list[Part]:
    """The tables in a file that fit the `wanted` names best. Others, such as notes, are left."""
    data = read_bytes(path)
    files = Archive(data, path).files(data, path)
    del data
    parts: list[Part] = []
    unread: dict[Path, InputError] = {}
    for name, content in files:
        try:
            parts += read_sheets(content, name, wanted)
        except InputError as error:
            unread[name] = error
    parts = _fitting(parts, wanted)
    for name, fault in unread.items():  # a damaged month must not pass for a file of notes
        if not parts or any(_form(name) == _form(other) for other, _ in parts):
            raise fault
    if not parts:
        raise InputError(f"{path.name}: the archive is empty; download it again")
    if len(parts) > 1 and not may_be_several:
        names = quoted(_innermost(name) for name, _ in parts[:8])
        problem = f"the sheets, files or lists {names} all hold such a table"
        raise InputError(f"{path.name}: {problem}; keep one")
    if len(parts) > 1 or path.suffix == ".zip":
        return parts
    # Messages call a file's only table by the file's name.
    return [(path, sheet) for _, sheet in parts]


def _innermost(name: Path) -> str:
    """A part's own name, without those of the files around it."""
    return name.name.split(" > ")[-1]


def _form(name: Path) -> str:
    """A name without its date or its number."""
    return "".join(letter for letter in name.name if not letter.isdigit())


def _fitting(parts: list[Part], wanted: Sequence[str]) -> list[Part]:
    if len(parts) < 2:
        return parts
    merits = [_merits(sheet, wanted) for _, sheet in parts]
    best = max(merits)
    first_name, first = parts[merits.index(best)]
    if not best.wanted_names:
        alike = [(name, sheet) for name, sheet in parts if sheet.header == first.header]
        return alike[:1] if wanted else alike
    # A month's file that lacks a wanted column stays, so that `joined` refuses it.
    return [
        (name, sheet)
        for (name, sheet), own in zip(parts, merits, strict=True)
        if own == best
        or (own.wanted_names and sheet.separator and _form(name) == _form(first_name))
    ]


def _merits(sheet: Sheet, wanted: Sequence[str]) -> _Merits:
    found = [names[0] for name in wanted if (names := matches(name, sheet.header))]
    columns = [sheet.cells[sheet.header.index(found[0])]] if found else sheet.cells
    holds_numbers = any(fits(cells, r"^(\W*|\w{3},? (\w{3} )?)\d").any() for cells in columns)
    return _Merits(len(found), holds_numbers)


def joined(parts: Sequence[Part], wanted: Sequence[str]) -> Sheet:
    """The rows of all parts, under the columns that they share."""
    (first_path, first) = parts[0]
    sheets = [sheet for _, sheet in parts]
    if len(parts) == 1:
        return first
    for path, sheet in parts:
        if (sheet.line_word, sheet.separator) != (first.line_word, first.separator):
            problem = f"has another format or separator than {first_path.name}"
            raise InputError(f"{path.name}: {problem}; save them alike")
        for name in wanted:
            own = matches(name, sheet.header)
            usual = matches(name, first.header)
            if own != usual:
                raise InputError(
                    f"{path.name}: has {quoted(own) or 'no column'} for '{name}', but "
                    f"{first_path.name} has {quoted(usual) or 'none'}; give them the same header"
                )
    header = [name for name in first.header if all(name in sheet.header for sheet in sheets)]
    cells = [
        pa.concat_arrays([sheet.cells[sheet.header.index(name)] for sheet in sheets])
        for name in header
    ]
    if PART_COLUMN not in header:
        names = pa.array([_innermost(path) for path, _ in parts])
        owners = np.repeat(np.arange(len(parts)), [len(sheet.lines) for sheet in sheets])
        header = [*header, PART_COLUMN]
        cells = [*cells, names.take(owners)]
    shifted = [(number * PART_LINES, sheet) for number, sheet in enumerate(sheets)]
    return replace(
        first,
        header=header,
        cells=cells,
        lines=np.concatenate([shift + sheet.lines for shift, sheet in shifted]),
        head=[row for sheet in sheets for row in sheet.head],
        notes=[note for sheet in sheets for note in sheet.notes],
        unread={shift + n: why for shift, each in shifted for n, why in each.unread.items()},
        dates={shift + n: day for shift, each in shifted for n, day in each.dates.items()},
    )
