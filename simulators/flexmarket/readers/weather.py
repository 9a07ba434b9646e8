"""Weather files: the heads of TMY3 and EPW, and typical years laid onto the dates of a run."""

from __future__ import annotations

import re
from calendar import isleap
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from flexmarket.arrays import Ints
from flexmarket.readers.zones import fixed_zone
from flexmarket.timeline import DAY, Timeline

# As the EnergyPlus documentation names them.
_EPW_FIELDS = (
    *("Year", "Month", "Day", "Hour", "Minute", "Data Source and Uncertainty Flags"),
    *("Dry Bulb Temperature (°C)", "Dew Point Temperature (°C)", "Relative Humidity (%)"),
    "Atmospheric Station Pressure (Pa)",
    "Extraterrestrial Horizontal Radiation (Wh/m2)",
    "Extraterrestrial Direct Normal Radiation (Wh/m2)",
    *("Horizontal Infrared Radiation Intensity (Wh/m2)", "Global Horizontal Radiation (Wh/m2)"),
    *("Direct Normal Radiation (Wh/m2)", "Diffuse Horizontal Radiation (Wh/m2)"),
    *("Global Horizontal Illuminance (lux)", "Direct Normal Illuminance (lux)"),
    *("Diffuse Horizontal Illuminance (lux)", "Zenith Luminance (cd/m2)"),
    *("Wind Direction (degrees)", "Wind Speed (m/s)", "Total Sky Cover", "Opaque Sky Cover"),
    *("Visibility (km)", "Ceiling Height (m)", "Present Weather Observation"),
    *("Present Weather Codes", "Precipitable Water (mm)", "Aerosol Optical Depth"),
    *("Snow Depth (cm)", "Days Since Last Snowfall", "Albedo"),
    *("Liquid Precipitation Depth (mm)", "Liquid Precipitation Quantity (h)"),
)
_EPW_HEAD = re.compile(
    r'^ *"?LOCATION"?(?P<separator>[,;\t])(?:.*\n){1,30}?(?P<last>"?DATA PERIODS.*)\n+(?P<row>.*)',
    re.IGNORECASE | re.MULTILINE,
)
_NUMBER = r"[-+]?\d+(?:[.,]\d*)?"
_STATIONS = (
    rf"(?i)LOCATION .* {_NUMBER} {_NUMBER} (?P<hours>{_NUMBER}) {_NUMBER}",  # EPW
    rf"\d{{6}} .* [A-Za-z]{{2}} (?P<hours>{_NUMBER}) {_NUMBER} {_NUMBER} {_NUMBER}",  # TMY3
)


def with_epw_header(text: str) -> str:
    """An EPW file with a header in place of its last title, so that lines keep their numbers."""
    found = _EPW_HEAD.search(text, 0, 100_000)
    if found is None:
        return text
    separator = found["separator"]
    width = found["row"].count(separator) + 1  # older files lack the last fields
    header = separator.join(_EPW_FIELDS[:width])
    return text[: found.start("last")] + header + text[found.end("last") :]


def has_weather_header(columns: Sequence[str]) -> bool:
    """Whether the columns are those of a TMY3 or an EPW file."""
    is_tmy3 = "Date (MM/DD/YYYY)" in columns and "Dry-bulb (C)" in columns
    return is_tmy3 or has_epw_header(columns)


def has_epw_header(columns: Sequence[str]) -> bool:
    """Whether the columns are those of an EPW file."""
    return "Data Source and Uncertainty Flags" in columns


def station_zone(titles: Sequence[str]) -> str | None:
    """The standard time that the station's line in a TMY3 or EPW file states."""
    for title, pattern in product(titles[:10], _STATIONS):
        if found := re.fullmatch(pattern, title[:500]):
            return fixed_zone(float(found["hours"].replace(",", ".")) * 60)
    return None


def typical_days(wall: pd.DatetimeIndex, is_known_as_one: bool) -> pd.DatetimeIndex | None:
    """The day of each row if the months come from different years (a typical year); else None."""
    if wall.isna().all():
        return None
    # The midnight that ends a month belongs to that month's year.
    days = wall.normalize()
    days_if_ends = (wall - pd.Timedelta(seconds=1)).normalize()
    if len(_months_of(days_if_ends)) < len(_months_of(days)):
        days = days_if_ends
    months = _months_of(days)
    if not months.month.is_unique:
        return None
    jumps = np.count_nonzero(np.diff(months.sort_values().asi8) != 1)
    is_typical = is_known_as_one or (len(months) == 12 and jumps > 1)
    return days if is_typical else None


def _months_of(days: pd.DatetimeIndex) -> pd.PeriodIndex:
    return days.dropna().unique().to_period("M").unique()


def onto_run(
    wall: pd.DatetimeIndex, days: pd.DatetimeIndex, timeline: Timeline
) -> tuple[Ints, pd.DatetimeIndex]:
    """The rows, repeated for each year that the run touches, and their times in that year."""
    # 29 February is 229, and a row without a time is 0.
    dates = np.asarray((days.month * 100 + days.day).fillna(0), dtype=np.int64)
    rows = [np.flatnonzero(dates == 0)]
    times = [wall[dates == 0]]
    for year in range((timeline.start - 2 * DAY).year, (timeline.end + 2 * DAY).year + 1):
        own = np.flatnonzero((dates > 0) & ((dates != 229) | isleap(year)))
        months = ((year - 1970) * 12 + dates[own] // 100 - 1).astype("datetime64[M]")
        moved = pd.DatetimeIndex(months + (dates[own] % 100 - 1).astype("timedelta64[D]"))
        rows.append(own)
        times.append(moved + (wall - days)[own])
        if isleap(year) and 229 not in dates:
            repeated = dates[own] == 228
            rows.append(own[repeated])
            times.append(times[-1][repeated] + DAY)
    joined = times[0].append(times[1:])
    order = np.argsort(joined.asi8, kind="stable")
    return np.concatenate(rows)[order], joined[order]


def lends_leap_day(days: pd.DatetimeIndex, timeline: Timeline) -> bool:
    """Whether 28 February stands in for the 29th in this run."""
    run = pd.date_range(timeline.start.date(), (timeline.end - timeline.slot_length / 2).date())
    return _has_leap_day(run) and not _has_leap_day(days)


def _has_leap_day(days: pd.DatetimeIndex) -> bool:
    return bool(((days.month == 2) & (days.day == 29)).any())
