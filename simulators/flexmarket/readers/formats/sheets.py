"""What every format is read into: columns of strings under a header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Ints, Mask
from flexmarket.errors import InputError
from flexmarket.readers.formats.layout import TextRow

_PLAIN_SIGNS = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " "),
    **dict.fromkeys([0x200B, 0x200E, 0x200F], ""),  # marks of no width
    **{code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)},  # full-width forms
}
# With the formula ="007", exports keep a spreadsheet from taking a text for a number.
_FORMULA = re.compile(r'^="([^"]*)"$')


@dataclass
class Sheet:
    """All that stands below a header, empty rows and notes included."""

    header: TextRow
    cells: list[pa.Array]
    """A column each, stripped, with "" for nothing."""
    lines: Ints
    """Each row's number, as the user's editor shows it."""
    line_word: str = "line"
    separator: str = ""
    head: list[TextRow] = field(default_factory=list)
    """The rows above the header."""
    ragged: dict[int, TextRow] = field(default_factory=dict)
    """By line, the rows with another number of cells than `cells` has columns."""
    unread: dict[int, str] = field(default_factory=dict)
    """By line, the fault of each row that is left out."""
    notes: list[str] = field(default_factory=list)
    """The notes below the table, and the titles between its rows."""
    dates: dict[int, str] = field(default_factory=dict)
    """By line, the date that a title gives to the rows below it, or "" if it gives none."""
    refused: dict[int, str] = field(default_factory=dict)
    """By line, the faults that may hide any number of rows, and so cannot be skipped."""
    is_all_data: bool = False
    """Whether the format has no room for titles and notes among the rows."""
    format_zone: str | None = None
    """The zone of all times, if the format itself fixes it."""

    def row(self, line: int) -> TextRow:
        """The cells on this line."""
        if line in self.ragged:
            return self.ragged[line]
        index = int(np.searchsorted(self.lines, line))
        return [column[index].as_py() for column in self.cells]

    def with_rows(self, rows: Mask) -> Sheet:
        """Only these of the rows in `cells`. The ragged ones all stay."""
        if rows.all():
            return self
        cells = [column.filter(rows) for column in self.cells]
        return replace(self, cells=cells, lines=self.lines[rows])

    def without_lines(self, lines: Sequence[int]) -> Sheet:
        """Without the rows on these lines, be they ragged or not."""
        ragged = {line: self.ragged[line] for line in sorted(self.ragged.keys() - set(lines))}
        return replace(self.with_rows(~np.isin(self.lines, lines)), ragged=ragged)


def no_header(path: Path, is_empty: bool) -> InputError:
    """The error for a file in which no header was found."""
    problem = "the file is empty" if is_empty else "no line names the columns"
    return InputError(f"{path.name}: {problem}; it needs a header, and rows below it")


def titles_of(rows: Sequence[TextRow]) -> list[str]:
    """Each row that is not empty as one text."""
    return [" ".join(filter(None, row)) for row in rows if any(row)]


def plain_cell(text: str) -> str:
    """A cell with ordinary spaces, signs and accents within it, and with nothing around it."""
    if not text.isascii():
        text = normalize("NFC", text).translate(_PLAIN_SIGNS)
    return _FORMULA.sub(r"\1", text).strip() if text.startswith("=") else text.strip()


def plain_cells(column: pa.ChunkedArray) -> pa.Array:
    """Like `plain_cell` for a whole column, with "" for missing cells."""
    cells = pc.utf8_trim_whitespace(column.fill_null("")).combine_chunks()
    is_odd = pc.or_(pc.invert(pc.string_is_ascii(cells)), pc.starts_with(cells, "="))
    if not pc.any(is_odd).as_py():
        return cells
    odd = cells.filter(is_odd).dictionary_encode()
    plain = pa.array([plain_cell(text) for text in odd.dictionary.to_pylist()], cells.type)
    return pc.replace_with_mask(cells, is_odd, plain.take(odd.indices))
