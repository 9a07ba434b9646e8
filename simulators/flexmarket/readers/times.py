"""Dates and times as people write them, parsed a column at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Floats, Mask
from flexmarket.readers.cells import fits, groups, map_distinct, mask
from flexmarket.readers.zones import offset_minutes

CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?| ?[AaPp][Mm])"

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# Latin letters. With \pL, Arrow would take 25 ms to compile the pattern in every call.
_MONTH = "[a-zà-öø-ɏ]{3,9}"
_STAMP = (
    rf"(?i)^'?{_WEEKDAY}(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ])[ ]?(?P<b>\d\d?|{_MONTH})"
    r"(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{1,4})\.?"
    r"(?:(?:T|,? +|[_:])(?P<hour>\d\d?)(?P<turn>[ab]\b|\*)?"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\.?)?(?: ?uhr)? ?\(?(?P<zone>[a-z]{0,4} ?(?:[-+]\d\d?:?(?:\d\d)?)?)\)?)?$"
)
_CLOCK_FOR_A_YEAR = r"^\d\d?[-/.]\d\d?\.? +\d\d?:"  # the 18 of "01/31 18:00:00" is no year
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[T :_]?(\d\d):?(\d\d)|\b)"
_COMPACT_HOUR = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([01]\d|2[0-4])$"
_MONTH_NAMES = (
    "jan|ene|gen feb|fév|fev mar|mär|mrz|mrt|maa apr|avr|abr may|mai|mag|mei|maj jun|juin|giu "
    "jul|juil|lug aug|aoû|aou|ago sep|set oct|okt|ott|out nov dec|dez|déc|dic|des"
)
_SPELLINGS = {
    r"(\d:\d\d.*[-+]\d\d:?\d\d) ?[(\[].*[)\]]$": r"\1",  # a zone's name after its offset
    r"^\w{3} (\w{3}) +(\d\d?) (\d\d:.*) (\d{4})$": r"\1 \2 \4 \3",  # the year after the clock
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?(\d.*)?$": r"\1-\2-\3 \4",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)[T ](\d:\d\d|\d\d?$)": r"\1-\2-\3 \4",
}
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split(), start=1)
    for name in names.split("|")
}
_YEARS = range(1700, 2250)  # inside what pandas can hold
_FEWEST_IN_ORDER = 8  # fewer rows may fall into an order by chance


@dataclass(frozen=True)
class Stamps:
    """A column of times as they are written."""

    wall: pd.DatetimeIndex
    """What the clock shows; NaT where a cell is no time."""
    offsets_min: Floats
    """From UTC; NaN where a cell states none."""
    either_way: Mask
    """Cells that are NaT because nothing says whether day or month comes first."""
    day_first: bool | None = None
    """How dates such as 01/02/2024 were read, if there are any."""
    second_pass: Mask | None = None
    """Cells that are marked as the repeat of an hour, like "02:00 DST" or "2B:00"."""


def parse_stamps(
    cells: pa.Array,
    day_first: bool | None = None,
    table: Sequence[pa.Array] = (),
    days_follow: bool = False,
) -> Stamps:
    """Parse dates, with or without a clock time and a zone; 24:00 is the end of its day.

    If neither `day_first` nor the cells say whether day or month comes first, the other columns of
    the `table` may, or else, with `days_follow`, the only reading that leaves no day out.
    """
    if plain := _iso_stamps(cells):
        return plain
    distinct = cells.dictionary_encode()  # devices share few times, and rows few dates
    rows = distinct.indices.to_numpy()
    fields = _Fields(distinct.dictionary)
    by_day = fields.wall(day_first=True)
    by_month = fields.wall(day_first=False)
    if day_first is None and fields.year_last.any():
        day_first = _shown_order([fields])
        if day_first is None:
            day_first = _shown_order([_Fields(column[:2000]) for column in table])
        if day_first is None and days_follow:
            day_first = _unbroken_order(by_day[rows], by_month[rows])
    wall = by_month if day_first is False else by_day
    either_way = np.zeros(len(wall), dtype=bool)
    if day_first is None:
        either_way = (by_day != by_month) & (by_day.notna() | by_month.notna())
    return Stamps(
        wall=wall.where(~either_way)[rows],
        offsets_min=fields.offsets_min[rows],
        either_way=either_way[rows],
        day_first=day_first if fields.year_last.any() else None,
        second_pass=fields.second_pass[rows],
    )


def is_stamp(cells: pa.Array) -> Mask:
    """Which cells hold a date or a time, whether its day or its month comes first."""
    stamps = parse_stamps(cells)
    return np.asarray(stamps.wall.notna() | stamps.either_way)


def join_date_and_clock(dates: pa.Array, clocks: pa.Array) -> pa.Array:
    """One column of times. Spreadsheets pad a date with midnight, and a clock with a day zero."""
    midnight = r"[T ]0?0:00(:00(\.0+)?)?(Z|\+00(:00)?)?$| 12:00(:00)? AM$"
    dates = pc.replace_substring_regex(dates, midnight, "")
    clocks = pc.replace_substring_regex(clocks, r"^1900-01-01 00:00:00$", "24:00")
    clocks = pc.replace_substring_regex(clocks, r"^(\d\d)(\d\d)$", r"\1:\2")
    joined = pc.binary_join_element_wise(dates, clocks, " ")
    return pc.if_else(pc.equal(clocks, ""), "", joined)


def join_date(parts: Sequence[pa.Array]) -> pa.Array:
    """One column of dates, from those of the year, the month and the day."""
    year, month, day = (pc.replace_substring_regex(cells, r"\.0+$", "") for cells in parts)
    year = pc.replace_substring_regex(year, r"^\d\d$", r"20\0")
    return pc.binary_join_element_wise(year, month, day, "-")


def swap_day_and_month(wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The times with day and month exchanged, wherever the day is 12 or less."""
    may_swap = np.asarray(wall.day <= 12)
    own = wall[may_swap]
    months = np.asarray((own.year - 1970) * 12 + own.day - 1).astype("datetime64[M]")
    times = wall.to_numpy(copy=True)
    times[may_swap] = months + np.asarray(own.month - 1).astype("timedelta64[D]")
    times[may_swap] += (own - own.normalize()).to_numpy()
    return pd.DatetimeIndex(times)


def first_swapped(wall: pd.DatetimeIndex) -> int | None:
    """A row that shows day and month to be swapped, if the order of the rows says so.

    It does if swapping them back leaves fewer steps against the order of time, and halves the
    days that are passed in going from row to row.
    """

    def disorder(days: pd.DatetimeIndex) -> tuple[int, int]:
        """The steps against the main direction, and the days that all steps pass."""
        steps = np.diff(days.to_numpy().astype("datetime64[D]").astype(np.int64))
        return int(min((steps < 0).sum(), (steps > 0).sum())), int(np.abs(steps).sum())

    rows = np.flatnonzero(wall.notna())
    turns, path_days = disorder(wall[rows])
    if not 0 < turns <= len(rows) / 3 or len(rows) < _FEWEST_IN_ORDER:  # in order, or in none
        return None
    other = swap_day_and_month(wall[rows])
    other_turns, other_path_days = disorder(other)
    if other_turns < turns and 2 * other_path_days < path_days:
        return int(rows[np.argmax(other != wall[rows])])
    return None


def _iso_stamps(cells: pa.Array) -> Stamps | None:
    """The fast path: every cell is ISO 8601, and all or none are in UTC."""
    in_utc = len(cells) > 0 and cells[0].as_py().endswith("Z")
    if in_utc and not mask(pc.ends_with(cells, "Z")).all():
        return None
    try:
        times = cells.cast(pa.timestamp("ns", "UTC" if in_utc else None))
    except pa.ArrowInvalid:
        return None
    wall = pd.DatetimeIndex(times.to_numpy())
    offsets_min = np.full(len(cells), 0.0 if in_utc else np.nan)
    known = (wall >= pd.Timestamp(_YEARS.start, 1, 1)) & (wall < pd.Timestamp(_YEARS.stop, 1, 1))
    return Stamps(wall.where(known), offsets_min, np.zeros(len(cells), dtype=bool))


def _date_part(text: str) -> float:
    if text.isdecimal():
        return float(text)
    return _MONTHS.get(text[:4].lower()) or _MONTHS.get(text[:3].lower(), np.nan)


def _respelled(cells: pa.Array) -> pa.Array:
    """Spells out Unix times and dates such as 20240131, and evens out the spaces."""
    for pattern, spelling in _SPELLINGS.items():
        if fits(cells, pattern).any():
            cells = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(cells, pattern, spelling))
    # Ten digits are a date and an hour only if all such cells are. Otherwise they are Unix times.
    if fits(cells, _COMPACT_HOUR).sum() == fits(cells, r"^\d{10}$").sum():
        cells = pc.replace_substring_regex(cells, _COMPACT_HOUR, r"\1 \2:00")
    is_unix = pc.match_substring_regex(cells, r"^1\d{9}(000)?$")
    if mask(is_unix).any():
        seconds = pc.utf8_slice_codeunits(pc.if_else(is_unix, cells, "0"), 0, 10).cast(pa.int64())
        spelled = seconds.cast(pa.timestamp("s")).cast(pa.string())
        cells = pc.if_else(is_unix, pc.binary_join_element_wise(spelled, "Z", ""), cells)
    cells = pc.replace_substring_regex(cells, _COMPACT + r"(?::?(\d\d))?", r"\1-\2-\3 \4:\5:\6")
    cells = pc.replace_substring_regex(cells, r"(\d) ::$|(:\d\d):($|[^\d])", r"\1\2\3")
    return pc.replace_substring_regex(cells, r"\s+", " ")


class _Fields:
    """The parts of each time, as numbers. The date's are a, b and c, in the order written."""

    def __init__(self, cells: pa.Array) -> None:
        part = groups(_respelled(cells), _STAMP)
        self.a = map_distinct(part["a"], _date_part)
        self.b = map_distinct(part["b"], _date_part)
        self.c = map_distinct(part["c"], _date_part)
        self.month_is_a = mask(pc.utf8_is_alpha(part["a"]))
        self.month_is_b = mask(pc.utf8_is_alpha(part["b"]))
        # Some logs pad a two-digit year to 0014. Year 0001 is a database's "no date".
        padded = fits(part["a"], r"^00\d\d$")
        self.a = np.where(padded, np.where(self.a > 1, self.a + 2000, 100), self.a)
        self.year_first = self.a > 99
        self.year_last = ~(self.year_first | self.month_is_a | self.month_is_b | np.isnan(self.a))
        self.dotted = mask(pc.equal(part["mark"], "."))
        self.offsets_min = map_distinct(part["zone"], lambda text: offset_minutes(text.strip()))
        zone = pc.utf8_upper(part["zone"])
        turn = pc.utf8_upper(part["turn"])
        self.second_pass = mask(pc.equal(zone, "DST")) | mask(pc.is_in(turn, pa.array(["B", "*"])))
        no_zone = mask(pc.is_in(zone, pa.array(["", "DST"])))
        zone_is_readable = no_zone | ~np.isnan(self.offsets_min)
        # A year that comes last has two digits or four.
        year_is_readable = self.year_first | np.isin(pc.utf8_length(part["c"]), (0, 2, 4))
        readable = zone_is_readable & year_is_readable & ~fits(cells, _CLOCK_FOR_A_YEAR)
        self.seconds = np.where(readable, _seconds_of_day(part), np.nan)

    def wall(self, day_first: bool) -> pd.DatetimeIndex:
        month_leads = self.month_is_a if day_first else self.month_is_a | self.year_last
        year = np.where(self.year_first, self.a, self.c + np.where(self.c < 100, 2000, 0))
        month = np.where(month_leads, self.a, self.b)
        day = np.where(self.year_first, self.c, np.where(month_leads, self.b, self.a))
        valid = (year >= _YEARS.start) & (year < _YEARS.stop) & (month >= 1) & (month <= 12)
        valid &= ~np.isnan(day + self.seconds)
        months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
        dates = months + np.where(valid, day - 1, 0).astype("timedelta64[D]")
        valid &= dates.astype("datetime64[M]") == months  # 30 February spills into March
        clock = np.where(valid, np.round(self.seconds * 1e6), 0).astype("timedelta64[us]")
        return pd.DatetimeIndex(dates + clock).as_unit("ns").where(valid)


def _seconds_of_day(part: dict[str, pa.Array]) -> Floats:
    def number(text: str) -> float:
        return float(text or 0)

    hour = map_distinct(part["hour"], number)
    minute = map_distinct(part["minute"], number)
    second = map_distinct(part["second"], number)
    half = map_distinct(part["half"], lambda text: {"a": 0, "p": 12}.get(text[:1].lower(), np.nan))
    valid = (minute < 60) & (second < 60) & (np.isnan(half) | (hour <= 12))
    seconds = np.where(np.isnan(half), hour, hour % 12 + half) * 3600 + minute * 60 + second
    return np.where(valid & (seconds <= 86_400), seconds, np.nan)


def _shown_order(columns: Sequence[_Fields]) -> bool | None:
    """Whether the day comes first in most of the dates that show it. With dots it always does."""
    lead = 0
    for fields in columns:
        month_first = fields.year_last & (fields.b > 12)
        day_first = fields.year_last & ~month_first & ((fields.a > 12) | fields.dotted)
        lead += int(day_first.sum()) - int(month_first.sum())
    return None if lead == 0 else lead > 0


def _unbroken_order(by_day: pd.DatetimeIndex, by_month: pd.DatetimeIndex) -> bool | None:
    """Whether the day comes first, if just one of the two readings leaves no day out."""

    def is_unbroken(wall: pd.DatetimeIndex) -> bool:
        days = wall.dropna().normalize().unique()
        return len(days) > 1 and (days.max() - days.min()).days < len(days)

    if not 1 < by_day.normalize().nunique() < len(by_day):
        return None  # one row a date may as well be one a month
    if is_unbroken(by_day) == is_unbroken(by_month):
        return None
    return is_unbroken(by_day)
