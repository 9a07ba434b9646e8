"""The zone that a file states apart from its times: in a column of its own, or above the table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.readers.cells import map_distinct
from flexmarket.readers.formats.layout import TextRow
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.names import named_side, words
from flexmarket.readers.times import Stamps
from flexmarket.readers.zones import abbreviated, fixed_zone, offset_minutes, zone_in

_ZONE_NAME = re.compile(r"(?!.*local)(.* )?(time ?zone|zeitzone|tz)( .*)?")
# The names under which a head gives an offset from UTC as a number.
_MINUTES_PER_UNIT = {"utc offset seconds": 1 / 60, "time zone": 60, "timezone": 60}
_STANDARD_TIMES = {
    "EST": "America/New_York",
    "CST": "America/Chicago",
    "MST": "America/Denver",
    "PST": "America/Los_Angeles",
}


def _zone_of(text: str) -> str | None:
    return zone_in(text) or fixed_zone(offset_minutes(text))


def _zone_cells(sheet: Sheet, column: str) -> pa.Array | None:
    """The column of zones that goes with a column of times."""
    names = [name for name in sheet.header if _ZONE_NAME.fullmatch(" ".join(words(name)))]
    if len(names) > 1:
        names = [name for name in names if named_side(name) == (named_side(column) or "start")]
    return sheet.cells[sheet.header.index(names[0])] if len(names) == 1 else None


def zone_beside(sheet: Sheet, column: str) -> str | None:
    """The one zone that a column of zones gives to all rows."""
    cells = _zone_cells(sheet, column)
    texts = [] if cells is None else pc.unique(cells)[:3].to_pylist()
    if len(texts) == 2 and abs(offset_minutes(texts[0]) - offset_minutes(texts[1])) == 60:
        summer = max(texts, key=offset_minutes)  # EDT names its region, but an offset does not
        return zone_in(summer) if summer.isalpha() else None
    return _zone_of(texts[0]) if len(texts) == 1 else None


def with_offsets_beside(stamps: Stamps, sheet: Sheet, column: str) -> Stamps:
    """Times with no offset take that of a column that changes, as between EST and EDT."""
    cells = _zone_cells(sheet, column)
    if cells is None or zone_in(column) or len(pc.unique(cells)) < 2:
        return stamps
    own = stamps.offsets_min
    beside = map_distinct(cells, offset_minutes)
    return replace(stamps, offsets_min=np.where(np.isnan(own), beside, own))


def zone_around(head: Sequence[TextRow], texts: Sequence[str], column: str) -> str | None:
    """The zone in a small table above the header, or in a title or note on the times."""
    for names, values in pairwise(head):
        facts = {" ".join(words(name)): value for name, value in zip(names, values, strict=False)}
        for key, minutes in _MINUTES_PER_UNIT.items():
            if re.fullmatch(r"[-+]?\d+([.,]\d+)?", facts.get(key, "")):
                return fixed_zone(float(facts[key].replace(",", ".")) * minutes)
    for text in texts:  # a line of a legend, such as "HH Stunde (MEZ)"
        found = re.match(rf"{re.escape(column)}:? [^(]{{1,40}}\((\w+)!?\)", text)
        if found and (zone := zone_in(found[1])):
            return zone
    for lead in (
        rf"{re.escape(column)} in",
        r"(?:time ?zone|zeitzone)\W*|(?:times|timestamps|dates|hours)\b.{0,60}? (?:in|are(?! in))",
    ):
        for text in texts:
            short = abbreviated(text[:2000])
            found = re.search(rf"(?i)(?<!\w)(?<!local )(?:{lead}) ?([\w/+:-]+)", short)
            if found and (zone := _zone_of(found[1])):
                return zone
    return None


def standard_time_in(name: str, wall: pd.DatetimeIndex) -> str | None:
    """The zone of "Time (EST)": standard time, unless the file has a short day in spring."""
    in_name = [word.upper() for word in words(abbreviated(name))]
    word = next((word for word in in_name if word in _STANDARD_TIMES), None)
    if word is None:
        return None
    rows = wall.normalize().value_counts()
    short_days = rows.index[rows * 24 == rows.median() * 23]
    is_spring_sunday = (short_days.day_of_week == 6) & short_days.month.isin([3, 4])
    if is_spring_sunday.any():
        return _STANDARD_TIMES[word]
    return fixed_zone(offset_minutes(word))
