"""NEM12, the format of Australia's interval meters.

A row that begins with 200 names a meter and its channel. Each row 300 below it holds a day's
readings, and rows 400 give the quality of parts of that day.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from flexmarket.errors import InputError
from flexmarket.readers.formats.channels import Block, sheet_of
from flexmarket.readers.formats.layout import TextRow, trimmed
from flexmarket.readers.formats.sheets import Sheet

# Portals often leave out the row 100, which names the format.
_BEGINNING = re.compile(
    r'^ *"?(?:100"?(?=[,;\t] *"?NEM1[23])|200"?(?=[,;\t].*\n\s*"?300"?[,;\t] *"?\d{8}))(.)',
    re.IGNORECASE | re.MULTILINE,
)
_MINUTES_A_DAY = 1440
_NO_DATA = "N"
_MARKET_TIME = "UTC+10:00"
_WESTERN_POWER = "WPNTK"  # the one sender outside the national market
_WESTERN_TIME = "UTC+08:00"


@dataclass(frozen=True)
class _Channel:
    meter: str
    suffix: str
    unit: str
    minutes: int


@dataclass(frozen=True)
class _Day:
    channel: _Channel
    midnight_s: int
    values: list[str]
    updated: str
    line: int


def nem12_separator(text: str) -> str | None:
    """The separator, if the text begins like a NEM12 file."""
    found = _BEGINNING.search(text, 0, 5000)
    return found[1] if found else None


def read_nem12(text: str, separator: str, path: Path, wanted: Sequence[str]) -> Sheet:
    """The readings of the wanted channel, such as E1."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    zone = _MARKET_TIME
    channel = None
    days: list[_Day] = []
    for cells in reader:
        row = trimmed([cell.strip() for cell in cells]) or [""]
        place = f"{path.name}, line {reader.line_num}"
        if row[0] == "100":
            zone = _zone_of_sender(row, place)
        elif row[0] == "200":
            channel = _channel_in(row, place)
        elif row[0] == "300" and channel:
            days.append(_day_in(row, channel, reader.line_num, place))
        elif row[0] == "400" and days:
            _blank_missing_part(row, days[-1], place)
        elif row[0] not in ("500", "900") and row[0].isdecimal():
            problem = f"a row {row[0][:20]} cannot stand here in NEM12"
            raise InputError(f"{place}: {problem}; download the file again")
    return sheet_of([_block_of(day) for day in _newest(days)], path, wanted, zone)


def _cell(row: TextRow, index: int) -> str:
    """A row may end early, and its further cells are then empty."""
    return row[index] if index < len(row) else ""


def _small_number(cell: str) -> int:
    """0 if the cell holds none."""
    return int(cell) if re.fullmatch(r"[0-9]{1,4}", cell) else 0


def _zone_of_sender(row: TextRow, place: str) -> str:
    if "NEM13" in map(str.upper, row):
        raise InputError(
            f"{place}: NEM13 holds only the totals between a meter's visits; "
            "ask for the detailed data, in NEM12"
        )
    return _WESTERN_TIME if _cell(row, 3).startswith(_WESTERN_POWER) else _MARKET_TIME


def _channel_in(row: TextRow, place: str) -> _Channel:
    minutes = _small_number(_cell(row, 8))
    if not minutes or _MINUTES_A_DAY % minutes or not row[4]:
        raise InputError(
            f"{place}: a row 200 needs its channel in cell 5, and the minutes of an interval in "
            "cell 9; download the file again"
        )
    return _Channel(meter=row[1], suffix=row[4], unit=row[7], minutes=minutes)


def _day_in(row: TextRow, channel: _Channel, line: int, place: str) -> _Day:
    date = _cell(row, 1)
    try:
        midnight = datetime.strptime(date.zfill(8), "%Y%m%d").replace(tzinfo=UTC)
    except ValueError:
        raise InputError(f"{place}: '{date[:20]}' is no date like 20240131; correct it") from None
    # The day's quality, such as A or S14, follows its last reading.
    qualities = (n for n, cell in enumerate(row) if re.fullmatch(r"[A-Za-z]\d{0,2}", cell))
    end = next(qualities, len(row))
    values = row[2:end]
    count = _MINUTES_A_DAY // channel.minutes
    if len(values) != count:
        raise InputError(
            f"{place}: the day has {len(values)} readings, but intervals of {channel.minutes} "
            f"minutes make {count}; download the file again"
        )
    if _cell(row, end) == _NO_DATA:
        values = [""] * count
    updated = _cell(row, end + 3)
    return _Day(channel, int(midnight.timestamp()), values, updated, line)


def _blank_missing_part(row: TextRow, day: _Day, place: str) -> None:
    """Intervals without data are written as zeros, which must not pass for readings."""
    if _cell(row, 3) != _NO_DATA:
        return
    first = _small_number(row[1])
    last = _small_number(row[2])
    if not 1 <= first <= last <= len(day.values):
        problem = f"the day above has no intervals '{row[1][:20]}' to '{row[2][:20]}'"
        raise InputError(f"{place}: {problem}; download the file again")
    day.values[first - 1 : last] = [""] * (last - first + 1)


def _newest(days: list[_Day]) -> list[_Day]:
    """The days that no later update replaces."""
    keys = [(day.channel.meter, day.channel.suffix, day.midnight_s) for day in days]
    latest: dict[tuple[str, str, int], str] = {}
    for key, day in zip(keys, days, strict=True):
        latest[key] = max(latest.get(key, ""), day.updated)
    return [day for key, day in zip(keys, days, strict=True) if day.updated in (latest[key], "")]


def _block_of(day: _Day) -> Block:
    count = len(day.values)
    length_s = 60 * day.channel.minutes
    return Block(
        meter=day.channel.meter,
        channel=day.channel.suffix,
        unit=day.channel.unit,
        starts_s=day.midnight_s + length_s * np.arange(count),
        lengths_s=np.full(count, length_s),
        values=day.values,
        lines=np.full(count, day.line),
    )
