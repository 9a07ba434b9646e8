"""Numbers and lengths of time as people write them, with any decimal and thousands marks."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Floats, Mask
from flexmarket.readers.cells import fits, groups, mask

_SAMPLE_ROWS = 2000
_GROUPING = "'’ "
_EITHER_WAY = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 is about one, or over a thousand
_HUNDREDS = r"^-?[1-9]\d\d$"
_MANY = 50
_ENGLISH_TIME = r":\d\d.?[AP]M\b|^[A-Z][a-z]{2} \d\d?, \d{4}"

_CLOCK = (
    r"^(?:(?P<d>\d+)(?: ?days?,? | ?d |\.))?"
    r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?$"
)
_AMOUNT = r"\d+(?:\.\d+)?"
_WORDS = (
    rf"(?i)^(?:PT)?(?:(?P<d>{_AMOUNT}) ?d(?:ays?)? ?)?(?:(?P<h>{_AMOUNT}) ?h(?:ours?|rs?)? ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?m(?:in(?:ute)?s?)? ?)?(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?$"
)
_HOURS = {"d": 24, "h": 1, "m": 1 / 60, "s": 1 / 3600}


def _pattern(decimal: str) -> str:
    thousands = "," if decimal == "." else "."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def number_text(number: float) -> str:
    """A typed number as a cell. A fourth decimal keeps 1.234 from being taken for 1,234."""
    return re.sub(r"\.\d{3}$", r"\g<0>0", str(number))


def parse_numbers(
    cells: pa.Array, table: Sequence[pa.Array], separator: str, unit: str | None, given: str | None
) -> tuple[Floats, Mask]:
    """The numbers, NaN where there is none, and the cells whose decimal mark nothing settles.

    `table` holds all the file's columns. `unit` may stand after a number. `given` is the
    decimal mark, if the user has said it.
    """
    plain = _plain_numbers(cells, given or _shown_mark([cells[:_SAMPLE_ROWS]]), separator)
    if plain is not None:
        return plain, np.zeros(len(cells), dtype=bool)
    cells = _bare(cells, unit)
    either_way = fits(cells, _EITHER_WAY)
    decimal = given or _shown_mark([cells])
    if decimal is None and either_way.any():
        samples = [column[:_SAMPLE_ROWS] for column in table]
        decimal = _shown_mark(samples) or _other_than_grouping(samples)
        decimal = decimal or _usual_mark(cells, either_way, samples, separator)
    values = _convert(cells, decimal or ".")
    unsettled = either_way if decimal is None else np.zeros(len(cells), dtype=bool)
    return np.where(unsettled, np.nan, values), unsettled


def _plain_numbers(cells: pa.Array, decimal: str | None, separator: str) -> Floats | None:
    """The fast path: every cell is a number with no thousands mark."""
    has_point = mask(pc.match_substring(cells, ".")).any()
    if has_point and (decimal == "," or (decimal is None and separator != ",")):
        return None
    if decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    try:
        values = cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return np.where(np.isfinite(values), values, np.nan)


def _bare(cells: pa.Array, unit: str | None) -> pa.Array:
    """Drops currency signs, the column's own unit, and the ' that makes a spreadsheet cell text."""
    own_unit = rf"|\s*(?i:{re.escape(unit)})$" if unit and unit.isascii() else ""
    cells = pc.replace_substring_regex(cells, rf"^'|\s*[€$£]\s*{own_unit}", "")
    return pc.replace_substring_regex(cells, r"^[−–]|^\((\d.*)\)$", r"-\1")  # (5) in accounts


def _shown_mark(columns: Sequence[pa.Array]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    lead = 0
    for cells in columns:
        lead += int(fits(cells, _pattern(".")).sum()) - int(fits(cells, _pattern(",")).sum())
    if lead == 0:
        return None
    return "." if lead > 0 else ","


def _other_than_grouping(columns: Sequence[pa.Array]) -> str | None:
    """Where 987 stands among many like 1.012, and no 1.01, that mark groups the thousands."""
    for cells in columns:
        marked = cells.filter(fits(cells, _EITHER_WAY))
        if len(marked) >= _MANY and fits(cells, _HUNDREDS).any():
            return "," if "." in marked[0].as_py() else "."
    return None


def _usual_mark(
    cells: pa.Array, either_way: Mask, columns: Sequence[pa.Array], separator: str
) -> str | None:
    """The decimal mark that goes with the file's style, where the cells do not speak against it."""
    points = mask(pc.match_substring(cells.filter(either_way), "."))
    if any(fits(column[:20], _ENGLISH_TIME).any() for column in columns):
        return "."
    if separator == ";":
        return None if points.any() or fits(cells, _HUNDREDS).any() else ","
    return "." if separator == "," or points.all() else None


def _convert(cells: pa.Array, decimal: str) -> Floats:
    valid = pc.if_else(fits(cells, _pattern(decimal)), cells, "nan")
    digits = pc.replace_substring_regex(valid, rf"[^-+\deEna{decimal}]", "")
    values = pc.replace_substring(digits, decimal, ".").cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def spelled_hours(cells: pa.Array, column: str) -> Floats:
    """Hours from cells such as "1:30:00", "1 day, 2:00:00" or "90 min"; NaN for other forms."""
    if re.search(r"(?i)(?<!h.)(?<!m)mm.ss", column):
        cells = pc.replace_substring_regex(cells, r"^(\d+):(\d\d)$", r"\1m \2s")
    hours = np.full(len(cells), np.nan)
    for pattern in (_CLOCK, _WORDS):
        found = groups(cells, pattern)
        parts = np.array([_amounts(found[name]) * scale for name, scale in _HOURS.items()])
        hours = np.where(np.isnan(parts).all(axis=0), hours, np.nansum(parts, axis=0))
    return np.where(np.isfinite(hours), hours, np.nan)


def _amounts(texts: pa.Array) -> Floats:
    return np.asarray(pc.if_else(pc.equal(texts, ""), "nan", texts).cast(pa.float64()))
