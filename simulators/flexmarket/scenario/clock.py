"""Times as a scenario writes them."""

from __future__ import annotations

import datetime
import re

import pandas as pd

from flexmarket.errors import InputError
from flexmarket.readers.years import YEARS
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import check_zone
from flexmarket.timeline import Timeline, zone_named

CLOCK_TIME = r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?"


def make_timeline(time: schema.Time, place: str) -> Timeline:
    """The slots that `[time]` asks for."""
    start = parse_moment(time.start, check_zone(time.zone, f"{place}zone"), f"{place}start")
    if time.slots * time.slot_minutes > schema.CENTURY_MINUTES:
        raise InputError(f"{place}slots: the run would last over a century; shorten it")
    return Timeline(start, time.slot_minutes, time.slots)


def clock_hours(text: str) -> float | None:
    """Hours since midnight, if the text is a time of day."""
    found = re.fullmatch(CLOCK_TIME, text.strip())
    if not found:
        return None
    hours, minutes, seconds = found.groups(default="0")
    return int(hours) + int(minutes) / 60 + int(seconds) / 3600


def parse_moment(text: str, zone: str, place: str) -> pd.Timestamp:
    """An ISO date and time, in `zone` unless it gives its offset from UTC."""
    try:
        written = datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{place}: '{text}' is not a time; write it as 2019-01-15 12:00") from None
    if written.year not in YEARS:
        raise InputError(
            f"{place}: '{text}' is not between the years {YEARS[0]} and {YEARS[-1]}; correct it"
        )
    moment = pd.Timestamp(written).as_unit("ns")
    if moment.tz is not None:
        return moment.tz_convert(zone_named(zone))
    local = moment.tz_localize(zone_named(zone), ambiguous="NaT", nonexistent="NaT")
    if local is pd.NaT:
        raise InputError(
            f"{place}: a clock change skips or repeats {text} in {zone}; "
            f"add its offset from UTC, as in '{text}+01:00'"
        )
    return local
