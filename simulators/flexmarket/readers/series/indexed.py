"""A pandas Series with a time index, as the plain keys of a series: `times` and `values`."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.readers.times import is_stamp
from flexmarket.readers.zones import fixed_zone
from flexmarket.timeline import zone_named

INDEXED_KEYS = ("zone", "unit", "stamps", "fill", "interpolate", "year", "running_total")
"""The keys that may stand beside such a Series."""

_CALENDAR_STEPS = (pd.offsets.MonthBegin, pd.offsets.QuarterBegin, pd.offsets.YearBegin)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_LAST_PYTZ_YEAR = 2037


def has_time_index(value: object) -> bool:
    """Whether this is a Series or a DataFrame whose index says when its values hold."""
    return isinstance(value, pd.Series | pd.DataFrame) and _holds_times(value.index)


def _holds_times(index: pd.Index) -> bool:
    if isinstance(index, pd.MultiIndex):
        return any(map(_holds_times, index.levels))
    if isinstance(index, pd.IntervalIndex):
        return _holds_times(index.left)
    labels = index.dropna()[:100].tolist()
    texts = [label.strip() for label in labels if isinstance(label, str)]
    if texts and is_stamp(pa.array(texts, pa.string())).any():
        return True
    return any(isinstance(label, _TIME_TYPES) for label in labels)


def spell_out(series: pd.Series | pd.DataFrame, place: str) -> dict[str, Any]:
    """The keys that say the same as the Series, in types that TOML and JSON keep exactly."""
    index = series.index
    if isinstance(series, pd.DataFrame):
        raise InputError(
            f"{place}: is a DataFrame with {series.shape[1]} columns, but a series has one; "
            "choose a column, as in frame['name']"
        )
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            f"{place}: the Series' index has {index.nlevels} levels; keep only that of the times"
        )
    values = [_cell(value) for value in series.tolist()]
    if index.dtype.kind == "m" or index.inferred_type in ("time", "timedelta"):
        return {"values": values, "every_minutes": _even_step_minutes(index, place)}
    if index.dtype.kind == "M" and not isinstance(index, pd.DatetimeIndex):
        index = pd.DatetimeIndex(index.tolist())  # Arrow's times
    starts, ends = _edges(index)
    keys = {"times": _texts(starts, place), "values": values}
    return keys if ends is None else keys | {"ends": _texts(ends, place)}


def _cell(value: object) -> float | str:
    """NaN becomes text: JSON has no such number, and it would not equal itself in a resume."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return str(value).strip()


def _even_step_minutes(index: pd.Index, place: str) -> float:
    """An index of durations counts from the run's start."""
    if index.inferred_type != "time" and len(index) > 1:
        minutes = np.asarray(pd.TimedeltaIndex(index.tolist()) / pd.Timedelta(minutes=1))
        if minutes[1] > 0 and np.allclose(minutes, minutes[1] * np.arange(len(index)), 1e-12):
            return float(minutes[1])
    raise InputError(
        f"{place}: the Series' index has neither dates nor even durations from zero; give it "
        "dates, or give { values, every_minutes } with the values from the run's start on"
    )


def _edges(index: pd.Index) -> tuple[pd.Index, pd.Index | None]:
    """The rows' starts, and their ends where the spacing of the starts would not tell them."""
    if isinstance(index, pd.PeriodIndex):
        return index.start_time, (index + 1).start_time
    if isinstance(index, pd.IntervalIndex):
        return index.left, index.right
    step = getattr(index, "freq", None)
    if step is not None and step.n > 0 and (len(index) == 1 or isinstance(step, _CALENDAR_STEPS)):
        return index, index + step
    return index, None


def _texts(index: pd.Index, place: str) -> list[str]:
    """Times as a file would write them, with their offsets from UTC if they have a zone."""
    if not isinstance(index, pd.DatetimeIndex):
        for label in index:
            check_summer_time([label], getattr(label, "tzinfo", None), place)
        return [str(label).strip() for label in index]
    check_summer_time(index, index.tz, place)
    wall = index.tz_localize(None)
    texts: list[str] = np.datetime_as_string(wall.round("s").to_numpy(), "s").tolist()
    if index.tz is None:
        return texts
    minutes = ((wall - index.tz_convert(None)) / pd.Timedelta(minutes=1)).fillna(0)
    suffixes = {offset: _offset_text(offset) for offset in minutes.unique()}
    return [text + suffixes[offset] for text, offset in zip(texts, minutes, strict=True)]


def _offset_text(offset_min: float) -> str:
    """Such as "+01:00", or "Z" for UTC."""
    zone = fixed_zone(offset_min) or "UTC"
    return "Z" if zone == "UTC" else zone.removeprefix("UTC")


def check_summer_time(
    times: Sequence[datetime.datetime] | pd.DatetimeIndex, zone: datetime.tzinfo | None, place: str
) -> None:
    """Refuse times to which pytz gave a wrong offset: their clock or their instant may be meant."""
    name = getattr(zone, "zone", None)  # only pytz's zones have this
    if name is None:
        return
    late = pd.DatetimeIndex(times)
    late = late[late.year > _LAST_PYTZ_YEAR]
    wrong = late[late.tz_localize(None) != late.tz_convert(zone_named(name)).tz_localize(None)]
    if len(wrong):
        raise InputError(
            f"{place}: {wrong[0]} is not a time of {name}, because pandas 2 knows no clock changes "
            f"after {_LAST_PYTZ_YEAR} for a zone given by name; give the zone as "
            f"zoneinfo.ZoneInfo('{name}') where you make or convert the times"
        )
