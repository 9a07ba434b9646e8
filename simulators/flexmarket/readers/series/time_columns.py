"""Finds the columns that say when each row of a series holds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError
from flexmarket.readers.cells import fits
from flexmarket.readers.formats.layout import BOOKKEEPING
from flexmarket.readers.names import END_WORDS, START_WORDS, Side, named_side, quoted, words
from flexmarket.readers.tables import Table
from flexmarket.readers.times import CLOCK, is_stamp, join_date, join_date_and_clock, parse_stamps
from flexmarket.readers.weather import has_epw_header
from flexmarket.readers.zones import to_utc, zone_in

HOUR_WORDS = {"hour", "hours", "hr", "hh", "he", "hb", "stunde", "heure", "hora", "ora", "uur"}
HOUR_WORDS |= {"godzina", "godz", "hodina", "timme", "tunti"}
_PERIOD_WORDS = HOUR_WORDS | {"period", "periodo", "sp", "interval", "slot", "ptu", "isp", "block"}
_TIME_WORDS = HOUR_WORDS | {"time", "hhmm", "uhrzeit", "heures"}
_DATE_PARTS = (
    "year yr yyyy yy jahr année annee año ano anno jaar år vuosi rok 年 y",
    "month mo mon monat mois mes mês mese maand månad måned kuukausi kk miesiąc 月 mm m",
    "day dy dd tag jour día dia giorno dag päivä pv dzień 日 d",
)
_MINUTE_WORDS = {"minute", "minutes", "min", "minuto", "mi", "mn", "mm"}

# A bare hyphen parts two clock times only where no date precedes: there it starts an offset.
_INTERVAL = r"^(?P<start>.*\d:\d\d.*?)(?: [-–] | to | bis | ?~ ?|–|/)(?P<end>.*\d:\d\d.*)$"
_CLOCK_INTERVAL = rf"^({CLOCK})-({CLOCK})$"
_REMARK = r" ?\([^()]*\)$"

_COUNT = r"(?i)^(?:he ?|h)?(\d{1,3})(?:\.0+| ?[abx*]| dst)?$"
"""The number of an hour or a period. A letter after it marks an hour that the clocks repeat."""

DAY_COLUMN = "date (across)"
"""The added column that holds the dates which head a table's columns."""
_YEAR = "(year)"
_HOURS_A_YEAR = {8760: 2001, 8784: 2000}  # and a year that has as many
_NO_YEAR = r"^(\d\d?)([-/.])(\d\d?)\.?([T ] *\d\d?:\d\d.*)?$"

_AMOUNT = re.compile(r"-?\d{1,7}([.,]\d+)?")
_RANGE = r"^([0-2]?\d)\s*[-–]\s*([0-2]?\d)$"


@dataclass(frozen=True)
class TimeColumns:
    """The cells that give each row's time, joined into one column of text."""

    names: list[str]
    """The columns that give `stamps` and `periods`."""
    stamps: pa.Array
    """A time for each row, or only a date if there are `periods`."""
    ends: pa.Array | None = None
    end_name: str | None = None
    periods: str | None = None
    """The column that numbers the periods of a day."""
    side: Side | None = None
    """What `stamps` stand for, if they were worked out and not read."""
    remark: str = ""
    """What follows each interval in brackets, such as its zone."""
    has_no_year: bool = False
    """Whether the file gives only month and day. The year of `stamps` is then a stand-in."""


def find_time_columns(table: Table, given: Sequence[str], value_column: str) -> TimeColumns:
    """Work out the part of each `given` column, or of all the table's if none is given."""
    if given and DAY_COLUMN in table.positions:
        given = [DAY_COLUMN, *given]
    completed = _with_a_year(table, given, value_column)
    if completed is None:
        return _find(table, given, value_column)
    if given and _YEAR in completed.columns:
        given = [*given, _YEAR]
    found = _find(completed, given, value_column)
    return replace(found, names=[name for name in found.names if name != _YEAR], has_no_year=True)


def _with_a_year(table: Table, given: Sequence[str], value_column: str) -> Table | None:
    """If the dates have no year, the table with a stand-in for it."""
    names = [table.require(name) for name in given] or list(table.positions)
    names = [name for name in names if name != value_column]
    if len(table) in _HOURS_A_YEAR and not has_dates(table, names):
        for name in names[:10]:
            if not given and not _TIME_WORDS & set(words(name)):
                continue
            timed = _with_hours_of_the_year(table, name)
            if timed is not None:
                return timed
    yearless = [name for name in names[:10] if _lacks_the_year(table.cells(name), name)]
    parts = _date_parts([*names, _YEAR])
    has_only_month_and_day = bool(parts) and parts[0] == _YEAR
    if not (yearless or has_only_month_and_day) or _kinds(table, names) & {"time", "date"}:
        return None
    if yearless:
        cells = table.cells(yearless[0])
        year = 2000 if fits(cells, r"^(0?2\W29|29\W0?2)\b").any() else 2001
        dated = pc.replace_substring_regex(cells, _NO_YEAR, rf"\1\2\3\2{year}\4")
        kept = [name for name in table.positions if name != yearless[0]]
        return table.with_columns(kept, {yearless[0]: dated})
    dates = join_date([pa.repeat("2000", len(table)), *map(table.cells, parts[1:])])
    year = 2000 if fits(dates, r"-0?2-29$").any() else 2001
    return table.with_columns(list(table.positions), {_YEAR: pa.repeat(str(year), len(table))})


def _with_hours_of_the_year(table: Table, name: str) -> Table | None:
    """If the column numbers the hours of a year, the table with their times in its place."""
    hours = table.numbers(name, Faults())
    if hours[0] not in (0, 1) or not (np.diff(hours) == 1).all():
        return None
    year = _HOURS_A_YEAR[len(table)]
    times = pd.date_range(str(year), periods=len(table), freq="h").astype(str)
    if hours[0] == 1:  # hour 1 ends at 01:00, and the last one at 24:00
        times = times[1:].append(pd.Index([f"{year}-12-31 24:00"]))
    kept = [other for other in table.positions if other != name]
    return table.with_columns(kept, {name: pa.array(times, pa.string())})


def _lacks_the_year(cells: pa.Array, name: str) -> bool:
    """Whether the cells are like "01/31 18:00", or like "31.01." under a name for dates."""
    sample = cells[:50]
    if not len(sample) or not fits(sample, _NO_YEAR).all():
        return False
    return bool(fits(sample, ":").all() or {"date", "datum"} & set(words(name)))


def _find(table: Table, given: Sequence[str], value_column: str) -> TimeColumns:
    is_given = bool(given)
    if is_given:
        names = [table.require(name) for name in given]
    else:
        names = [name for name in table.positions if name != value_column]
    spelled = {name: _as_clocks(table.cells(name), name) for name in names}
    kinds = {name: _kind(spelled[name], name, is_given) for name in names}
    others = [name for name in names if given or not BOOKKEEPING.search(name)]
    if any(kinds[name] in ("time", "date") for name in others):
        names = others
    times = [name for name in names if kinds[name] == "time"]
    dates = [name for name in names if kinds[name] == "date"]
    clocks = [name for name in names if kinds[name] == "clock"]
    if times:
        return _from_stamps(table, {name: table.cells(name) for name in times}, [], is_given)
    date_names, days = _dates(table, dates, names, is_given)
    counts = [name for name in names if kinds[name] == "count" and name not in date_names]
    if clocks:
        cells = {name: join_date_and_clock(days, _spaced(spelled[name])) for name in clocks}
        return _from_stamps(table, cells, date_names, is_given)
    minutes = [name for name in names if " ".join(words(name)) in _MINUTE_WORDS]
    minutes = [name for name in minutes if name not in date_names]
    hours = [name for name in counts if HOUR_WORDS & set(words(name))]
    if len(hours) == 1 and has_epw_header(table.columns):
        clock = _epw_ends(days, counts_in(table.cells(hours[0])))
        return TimeColumns([*date_names, *hours], join_date_and_clock(days, clock), side="end")
    if minutes and len(hours) == 1:
        clock = _from_minutes(counts_in(table.cells(hours[0])), counts_in(table.cells(minutes[0])))
        return TimeColumns([*date_names, *hours, minutes[0]], join_date_and_clock(days, clock))
    if len(counts) == 2 and len(hours) == 1:
        (hour,) = hours
        (part,) = (name for name in counts if name != hour)
        clock = _from_parts_of_hours(counts_in(table.cells(hour)), counts_in(table.cells(part)))
        if clock is not None:
            stamps = join_date_and_clock(days, clock)
            return TimeColumns([*date_names, hour, part], stamps, side="start")
    if counts:
        period = _only(table, counts)
        return TimeColumns([*date_names, period], days, periods=period)
    if not dates:
        return TimeColumns(date_names, days)
    return _from_stamps(table, {name: table.cells(name) for name in dates}, [], is_given)


def has_dates(table: Table, names: Sequence[str]) -> bool:
    """Whether these columns give the day of each row."""
    return bool(_date_parts(names) or _kinds(table, names) & {"time", "date"})


def has_time_of_day(table: Table, names: Sequence[str]) -> bool:
    """Whether one of these columns holds times, or numbers the hours or periods of a day."""
    return bool(_kinds(table, names) & {"time", "clock", "count"})


def with_title_dates(table: Table) -> Table:
    """If the rows give only the time of day, the dates of their titles become a column."""
    dates = table.title_dates()
    if not fits(dates, r"\d").any() or _date_parts(table.columns):
        return table
    kinds = _kinds(table, table.columns)
    if kinds & {"time", "date"} or not kinds & {"clock", "count"}:
        return table
    return table.with_columns(table.columns, {"date in the title": dates})


def _kinds(table: Table, names: Sequence[str]) -> set[str | None]:
    return {
        _kind(_as_clocks(table.cells(name), name), name, is_given=False)
        for name in names
        if name in table.positions and not BOOKKEEPING.search(name)
    }


def _kind(cells: pa.Array, name: str, is_given: bool) -> str | None:
    """What the column holds: "time" (with its date), "date", "clock", "count" or none of them."""
    distinct = pc.unique(cells.filter(pc.not_equal(cells, "")))
    if not len(distinct):
        return None
    may_count = is_given or bool(_PERIOD_WORDS & set(words(name)))
    if not may_count and all(_AMOUNT.fullmatch(cell) for cell in distinct[:50].to_pylist()):
        return None  # most columns of a wide table, and parsing each as times is slow
    stride = 2 * (len(distinct) // 100) + 1  # it is odd, and so out of step with the hours of a day
    sample = distinct.take(np.arange(0, len(distinct), stride)[:200])
    sample = pa.concat_arrays([sample, distinct[:3]])  # lest the stride meet midnights only
    starts, _ = _halves(sample)
    if is_stamp(starts).mean() >= 0.5:
        by_day = parse_stamps(starts, day_first=True).wall
        by_month = parse_stamps(starts, day_first=False).wall
        walls = by_day.append(by_month).dropna()
        return "date" if (walls == walls.normalize()).all() else "time"
    if fits(starts, rf"^{CLOCK}").mean() >= 0.5:
        return "clock"
    is_count = fits(sample, _COUNT).mean() >= 0.5
    return "count" if is_count and may_count else None


def _halves(cells: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """The starts and ends of cells such as "00:00 - 01:00"; other cells are only starts."""
    found = pc.extract_regex(_spaced(cells), _INTERVAL)
    if found.null_count == len(cells):
        return cells, None
    starts = pc.struct_field(found, "start")
    ends = pc.struct_field(found, "end")
    return pc.coalesce(starts, cells), ends.fill_null("")


def _spaced(cells: pa.Array) -> pa.Array:
    """With "00:00 - 01:00" for "00:00-01:00", whose end could be taken for an offset."""
    return pc.replace_substring_regex(cells, _CLOCK_INTERVAL, r"\1 - \2")


def _date_parts(names: Sequence[str]) -> list[str]:
    """The columns of the year, the month and the day, or none."""
    plain = {" ".join(words(name)): name for name in reversed(names)}
    parts = [[plain[word] for word in part.split() if word in plain] for part in _DATE_PARTS]
    return [found[0] for found in parts] if all(parts) else []


def _dates(
    table: Table, dates: list[str], names: list[str], is_given: bool
) -> tuple[list[str], pa.Array]:
    """The columns that give each row's date, and those dates as text."""
    if dates:
        name = _only(table, _narrowed({name: table.cells(name) for name in dates}))
        cells = table.cells(name)
        is_empty = pc.equal(cells, "")
        if pc.mean(is_empty).as_py() > 0.5:  # the date stands only in the first row of its day
            cells = pc.fill_null_forward(pc.if_else(is_empty, None, cells)).fill_null("")
        return [name], cells
    parts = _date_parts(names)
    if not parts and is_given and len(names) >= 3:
        begins_with_year = fits(table.cells(names[0]), r"^(19|20)\d\d(\.0)?$").any()
        parts = names[:3] if begins_with_year else []
    if parts:
        return parts, join_date([table.cells(name) for name in parts])
    parts = [name for word in ("year", "doy") for name in names if words(name) == [word]]
    if len(parts) == 2:  # the day of the year
        texts = table.texts(parts[0]) + " " + table.texts(parts[1])
        days = pd.to_datetime(texts, format="%Y %j", errors="coerce").dt.strftime("%Y-%m-%d")
        return parts, pa.array(days.fillna("").tolist(), pa.string())
    raise InputError(
        f"{table.path.name}: none of the columns {_listed(names)} holds dates like 2024-01-31 or "
        "times like 2024-01-31 18:30; add one, format a spreadsheet's day numbers as dates, "
        "or give the series as a list with one value a slot"
    )


def _from_stamps(
    table: Table, candidates: dict[str, pa.Array], date_names: list[str], is_given: bool
) -> TimeColumns:
    """Choose among columns of times the one of the starts, and perhaps one of the ends."""
    ending = [name for name in candidates if END_WORDS & set(words(name))]
    if is_given and len(candidates) == 2 and not ending:
        ending = list(candidates)[1:]
    starting = {name: cells for name, cells in candidates.items() if name not in ending}
    if not is_given and not any(zone_in(name) or named_side(name) for name in starting):
        # Ends in a known zone say more than times of which neither side nor zone is known.
        zoned = {name: candidates[name] for name in ending if zone_in(name)}
        if zoned:
            candidates = zoned
            starting = {}
    name = _only(table, _narrowed(starting or candidates))
    stamps, ends = _halves(candidates[name])
    names = [*date_names, name]
    if ends is not None:
        return _from_spans(names, stamps, ends)
    ending = [other for other in ending if zone_in(other) == zone_in(name)]
    if starting and len(ending) == 1:
        return TimeColumns(names, stamps, ends=candidates[ending[0]], end_name=ending[0])
    return TimeColumns(names, stamps)


def _from_spans(names: list[str], stamps: pa.Array, ends: pa.Array) -> TimeColumns:
    """For a column whose cells each hold a start and an end, such as "00:00 - 01:00 (CET)"."""
    remark = re.search(_REMARK, ends[len(ends) // 2].as_py())
    if remark:
        bare = pc.replace_substring_regex(ends, _REMARK, "")
        ends = pc.if_else(pc.ends_with(stamps, ")"), ends, bare)
    # An end with no date of its own takes the start's.
    dates = pc.replace_substring_regex(stamps, rf"[T ]{CLOCK}.*$", "")
    dateless = pc.match_substring_regex(ends, rf"^{CLOCK}")
    ends = pc.if_else(dateless, join_date_and_clock(dates, ends), ends)
    return TimeColumns(names, stamps, ends, remark=remark[0] if remark else "")


def _narrowed(candidates: dict[str, pa.Array]) -> list[str]:
    """Prefers the columns that change from row to row, that are starts, and that state a zone."""
    if len(candidates) == 1:
        return list(candidates)
    counts = {name: len(pc.unique(cells)) for name, cells in candidates.items()}
    # The dates of ends reach one day further than those of starts.
    most = max(counts[name] - 1 if named_side(name) == "end" else counts[name] for name in counts)
    names = [name for name in candidates if counts[name] >= 0.9 * most]
    names = [name for name in names if not END_WORDS & set(words(name))] or names
    names = [name for name in names if START_WORDS & set(words(name))] or names
    instants = {}
    for name in names:
        starts, _ = _halves(candidates[name][:50])
        stamps = parse_stamps(starts, day_first=True)
        if zone_in(name) or not np.isnan(stamps.offsets_min).all():
            instants[name] = to_utc(stamps.wall, stamps.offsets_min, zone_in(name) or "UTC")
    in_utc = [name for name in instants if zone_in(name) == "UTC"]
    zoned = in_utc or list(instants)
    if zoned and all(instants[name].equals(instants[zoned[0]]) for name in zoned):
        return zoned[:1]
    return names


def _only(table: Table, names: list[str]) -> str:
    if len(names) > 1:
        raise InputError(
            f"{table.path.name}: any of the columns {_listed(names)} may give the time; "
            "name the right ones, with the date's if it is apart, in time = [...]"
        )
    return names[0]


def _listed(names: list[str]) -> str:
    return f"{quoted(names[:12])}, …" if len(names) > 12 else quoted(names)


def counts_in(cells: pa.Array) -> Floats:
    """The numbers of hours or periods in cells such as "7", "HE 07" or "2B"; NaN for others."""
    digits = pc.replace_substring_regex(cells, _COUNT, r"\1")
    return np.asarray(
        pc.if_else(pc.match_substring_regex(cells, _COUNT), digits, "nan").cast(pa.float64())
    )


def _as_clocks(cells: pa.Array, name: str) -> pa.Array:
    """Respells a column of "00 - 01", or one of 0, 30, 100, 130 and so on to 2330."""
    is_named = bool(_TIME_WORDS & set(words(name)))
    sample = cells[:100] if is_named else cells[:3]
    ranges = [re.match(_RANGE, cell) for cell in sample.to_pylist()]
    are_hours = [found and (int(found[2]) - int(found[1])) % 24 == 1 for found in ranges]
    if any(ranges) and (is_named or all(are_hours)):
        return pc.replace_substring_regex(cells, _RANGE, r"\1:00 - \2:00")
    if not is_named:
        return cells
    if not fits(cells, r"^(\d\d?|[0-2]?\d[0-5]\d)$").all():
        return cells
    numbers = np.asarray(cells.cast(pa.int64()))
    if not (numbers % 100 < 60).all() or not 100 <= numbers.max(initial=0) <= 2400:
        return cells
    return _clocks(numbers // 100 * 60.0 + numbers % 100)


def _from_minutes(hours: Floats, minutes: Floats) -> pa.Array:
    # With minutes that count up to 60, hour 1 is the one that ends at 01:00.
    if (minutes == 60).any():
        hours = hours - 1
    return _clocks(hours * 60 + minutes)


def _epw_ends(days: pa.Array, hours: Floats) -> pa.Array:
    """Hour n ends at n o'clock, and its rows share it evenly. Programs disagree on the minutes."""
    rows = pd.DataFrame({"day": days.to_pandas(), "hour": hours}).groupby(["day", "hour"])
    if not rows.ngroups:
        return _clocks(hours)
    an_hour = rows.size().mode().min()
    return _clocks((hours - 1 + (rows.cumcount().to_numpy(float) + 1) / an_hour) * 60)


def _from_parts_of_hours(hours: Floats, parts: Floats) -> pa.Array | None:
    """The starts of rows that number an hour, and a part of it from 1; None if they do not."""
    known = ~np.isnan(hours + parts)
    if not known.any():
        return None
    first_hour = hours[known].min()
    an_hour = parts[known].max()
    if first_hour > 1 or parts[known].min() != 1 or an_hour not in (2, 4, 6, 12):
        return None
    return _clocks((hours - first_hour + (parts - 1) / an_hour) * 60)


def _clocks(since_midnight_min: Floats) -> pa.Array:
    distinct, rows = np.unique(np.rint(since_midnight_min), return_inverse=True)
    texts = [f"{each // 60:.0f}:{each % 60:02.0f}" for each in distinct.tolist()]
    return pa.array(texts, pa.string()).take(rows)
