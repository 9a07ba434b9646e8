"""Time zones as cells and headers name them, and wall-clock times as instants."""

from __future__ import annotations

import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import InputError
from flexmarket.timeline import steady_offsets, zone_named

_OFFSETS_H = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "JST": 9},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
# In a header these name a region's clock, summer time included.
_REGIONS = {
    "GMT/BST|BST": "Europe/London",
    "(?i:CES?T)|MES?Z": "Europe/Berlin",
    "(?i:EES?T)": "Europe/Helsinki",
    "WET": "Europe/Lisbon",
    "(?i:EPT)|EDT": "America/New_York",
    "CPT|CDT": "America/Chicago",
    "MPT|MDT": "America/Denver",
    "PPT|PDT": "America/Los_Angeles",
    "(?i:AEDT)": "Australia/Sydney",
    "(?i:AEST)": "Australia/Brisbane",
    "(?i:JST)": "Asia/Tokyo",
}
_SPELLED = {
    r"australian eastern (s|d)\w+ time": r"AE\1T",
    r"(c|e)(?:entral|astern) european (?:\w+ )?time": r"\1ET",
    r"(e|c|m|p)(?:astern|entral|ountain|acific) standard time": r"\1ST",
    r"(e|c|m|p)(?:astern|entral|ountain|acific) (?:prevailing |daylight )?time": r"\1PT",
}
# At a word's start or end, but not inside "outcome" or "mgmt".
_UTC = r"(?i:(?<![a-z])(?:utc|gmt)|(?:utc|(?<!m)gmt)(?![a-z]))"
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?"


def offset_minutes(text: str) -> float:
    """The offset from UTC that follows a time, such as "+01:00" or "CEST"; NaN if it is none."""
    if found := re.fullmatch(_OFFSET, text.upper()):
        sign, hours, minutes = found.groups(default="0")
        total = 60.0 * int(hours) + int(minutes)
        if total > 14 * 60:
            return np.nan
        return -total if sign == "-" else total
    return 60.0 * _OFFSETS_H.get(text.upper(), np.nan)


def abbreviated(text: str) -> str:
    """The text with "EST" for "Eastern Standard Time", and so on."""
    for pattern, short in _SPELLED.items():
        while found := re.search(rf"(?i)\b{pattern}\b", text):
            text = text.replace(found[0], found.expand(short).upper())
    return text


def zone_in(name: str) -> str | None:
    """The zone that a column's name states, as in "Time (CET/CEST)" or "datetime_utc"."""
    found = re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", name)
    if found and _is_zone(found[0]):
        return found[0]
    spaced = abbreviated(re.sub(r"_|(?<=[a-z\d])(?=[A-Z])", " ", name))
    found = re.search(rf"(?=UTC|GMT){_OFFSET}", spaced.upper())
    if found and not np.isnan(offset_minutes(found[0])):
        sign, hours, minutes = found.groups(default="00")
        return f"UTC{sign}{int(hours):02}:{minutes}"
    for pattern, zone in _REGIONS.items():
        if re.search(rf"\b(?:{pattern})\b", spaced):
            return zone
    return "UTC" if re.search(_UTC, spaced) else None


def fixed_zone(offset_min: float) -> str | None:
    """The name of a clock that is always this far ahead of UTC; None if no clock is."""
    if not abs(offset_min) <= 14 * 60:
        return None
    if offset_min == 0:
        return "UTC"
    sign = "-" if offset_min < 0 else "+"
    hours, minutes = divmod(round(abs(offset_min)), 60)
    return f"UTC{sign}{hours:02}:{minutes:02}"


def standard_zone(zone: str, year: int) -> str:
    """The zone's clock without summer time."""
    clock = zone_named(zone)
    offsets = [pd.Timestamp(year, month, 15, 12, tz=clock).utcoffset() for month in (1, 7)]
    return fixed_zone(min(offsets).total_seconds() / 60) or zone


def _is_zone(zone: str) -> bool:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        return False
    return True


def check_zone(zone: str, place: str) -> None:
    """Refuse a name that is neither a known time zone nor an offset from UTC."""
    if not (_is_zone(zone) or re.fullmatch(r"(UTC)?[-+]([01]\d):[0-5]\d", zone)):
        raise InputError(f"{place}: '{zone}' is not a time zone; use a name like 'Europe/London'")


def to_utc(
    wall: pd.DatetimeIndex, offsets_min: Floats, zone: str, second: Mask | None = None
) -> pd.DatetimeIndex:
    """Instants, by each time's own offset or else the zone's; NaT where the clocks skip.

    `second` marks the later pass of an hour that the clocks repeat. Without it that hour is NaT.
    """
    clock = zone_named(zone)
    in_utc = (wall - steady_offsets(wall, clock)).to_numpy(copy=True)
    near_change = np.isnat(in_utc)
    ambiguous = "NaT" if second is None else ~second[near_change]
    local = wall[near_change].tz_localize(clock, ambiguous=ambiguous, nonexistent="NaT")
    in_utc[near_change] = local.tz_convert(None)
    instants = pd.DatetimeIndex(in_utc).tz_localize("UTC")
    is_local = np.isnan(offsets_min)
    if is_local.all():
        return instants
    shifts = np.nan_to_num(offsets_min).astype("timedelta64[m]")
    return instants.where(is_local, (wall - shifts).tz_localize("UTC"))
