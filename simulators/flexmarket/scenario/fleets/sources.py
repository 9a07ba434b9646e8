"""Where a device value comes from: a number, a distribution or a column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from flexmarket.arrays import Floats, Ints
from flexmarket.devices.parameters import Parameter
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.readers.quantities import refuse_unit_apart
from flexmarket.readers.tables import Table
from flexmarket.scenario.clock import CLOCK_TIME, clock_hours, parse_moment
from flexmarket.timeline import Timeline

# A Gaussian is taken to reach this many standard deviations.
REACH_SD = 4.0


@dataclass(frozen=True)
class GivenValues:
    """One number, or one per row of a file. Times are hours since the run's start, or midnight."""

    numbers: Floats
    text: str
    column: str | None = None
    is_clock: bool = False

    def sample(self, rng: np.random.Generator, file_rows: Ints) -> Floats:
        return self.typical(file_rows)

    def typical(self, file_rows: Ints) -> Floats:
        return self.numbers[file_rows] if self.column else np.full(len(file_rows), self.numbers[0])

    @property
    def span(self) -> tuple[float, float]:
        return float(np.nanmin(self.numbers)), float(np.nanmax(self.numbers))


@dataclass(frozen=True)
class Distribution:
    """A Gaussian, cut or not; uniform if it has no mean."""

    mean: float | None
    sd: float
    low: float
    high: float
    text: str
    is_clock: bool = False

    def sample(self, rng: np.random.Generator, file_rows: Ints) -> Floats:
        if self.mean is None:
            return rng.uniform(self.low, self.high, len(file_rows))
        if self.sd == 0 or np.isinf([self.low, self.high]).all():
            return rng.normal(self.mean, abs(self.sd), len(file_rows))
        low, high = ndtr((np.array([self.low, self.high]) - self.mean) / self.sd)
        standard = ndtri(rng.uniform(low, high, len(file_rows)))
        return np.asarray(np.clip(self.mean + self.sd * standard, self.low, self.high))

    def typical(self, file_rows: Ints) -> Floats:
        middle = (self.low + self.high) / 2 if self.mean is None else self.mean
        return np.full(len(file_rows), middle)

    @property
    def span(self) -> tuple[float, float]:
        if self.mean is None:
            return self.low, self.high
        reach = REACH_SD * self.sd
        return max(self.low, self.mean - reach), min(self.high, self.mean + reach)


ValueSource = GivenValues | Distribution


def from_number(value: Parameter, written: object, place: str) -> GivenValues:
    """One number for all devices."""
    number = _number(written, place)
    if value.out_of_range(np.array(number)):
        raise InputError(f"{place}: is {written}, but must be {value.range_text}")
    return GivenValues(np.array([number]), f"{number:g}")


def from_time(written: object, timeline: Timeline, zone: str, place: str) -> GivenValues:
    """One time of day, or one date and time, for all devices."""
    if not isinstance(written, str):
        raise InputError(f'{place}: is {written!r}; write a time as "20:30" or "2019-01-15 20:30"')
    if (hours := clock_hours(written)) is not None:
        return GivenValues(np.array([hours]), f"{written} each day", is_clock=True)
    moment = pd.DatetimeIndex([parse_moment(written, zone, place)])
    return GivenValues(timeline.hours_until(moment), written)


def from_distribution(value: Parameter, written: dict[str, object], place: str) -> Distribution:
    """A Gaussian or uniform distribution, from its table of keys."""
    sd_key = "sd_h" if value.is_time else "sd"
    keys = ("mean", sd_key, "low", "high")
    faults = Faults()
    numbers = {}
    for key, item in written.items():
        with faults.collect():
            if key not in keys:
                raise InputError(f"{place}.{key}: unknown key; {suggest(key, keys)}")
            read = _clock if value.is_time and key != sd_key else _number
            numbers[key] = read(item, f"{place}.{key}")
    faults.raise_if_any()
    is_gaussian = {"mean", sd_key} <= numbers.keys()
    if not is_gaussian and numbers.keys() != {"low", "high"}:
        raise InputError(f"{place}: give {{ mean, {sd_key} }}, {{ low, high }} or all four")
    mean = numbers.get("mean")
    sd = numbers.get(sd_key, 0.0)
    low = numbers.get("low", -np.inf)
    high = numbers.get("high", np.inf)
    if value.is_time:
        # Times of day wrap at midnight: low comes before the mean, and high after both.
        middle = low if mean is None else mean
        if low > middle:
            low -= 24
        if high < middle:
            high += 24
    if sd < 0:
        faults.add(f"{place}.{sd_key}", f"is {sd:g}, but must be at least 0")
    if not low <= (low if mean is None else mean) <= high:
        faults.add(place, "low, mean and high must not fall, in this order; correct them")
    checked = {"low": low, "high": high} if mean is None else {"mean": mean}
    for key, number in checked.items():
        # A uniform draw may begin at a bound that no value may have, since it never hits that.
        touches = key == "low" and low == value.above < high
        if value.out_of_range(np.array(number)) and not touches:
            faults.add(f"{place}.{key}", f"is {number:g}, but must be {value.range_text}")
    faults.raise_if_any()
    text = "drawn, " + ", ".join(f"{key} {item}" for key, item in written.items())
    return Distribution(mean, sd, low, high, text, value.is_time)


def from_numbers_in(
    table: Table, column: str, value: Parameter, faults: Faults, decimal: str | None
) -> GivenValues:
    """A column of numbers. A cell that is out of range is reported, and becomes NaN."""
    refuse_unit_apart(table, column, value.unit)
    numbers = table.numbers(column, faults, value.unit, decimal=decimal)
    wrong = value.out_of_range(numbers)
    table.report(faults, wrong, column, f"must be {value.range_text}; correct it")
    return GivenValues(np.where(wrong, np.nan, numbers), f"column '{column}'", column)


def from_times_in(
    table: Table,
    columns: list[str],
    timeline: Timeline,
    faults: Faults,
    zone: str,
    day_first: bool | None,
    zone_is_given: bool,
) -> GivenValues:
    """A column of times of day, or one or two columns that give a date and a time."""
    text = " and ".join(f"column '{column}'" for column in columns)
    cells = table.texts(columns[0]) if len(columns) == 1 else None
    if cells is not None and cells[:99].str.fullmatch(CLOCK_TIME).mean() > 0.5:
        parts = cells.str.extract(f"^{CLOCK_TIME}$").astype(float)
        hours = (parts[0] + parts[1] / 60 + parts[2].fillna(0) / 3600).to_numpy(float)
        problem = "is not a time of day like the others; write it as 20:30"
        table.report(faults, np.isnan(hours), columns[0], problem)
        return GivenValues(hours, f"{text}, each day", columns[0], is_clock=True)
    times = table.times(columns, zone, faults, day_first, zone_is_given)
    return GivenValues(timeline.hours_until(times), f"{text}, in {zone} unless it says", columns[0])


def _number(written: object, place: str) -> float:
    if isinstance(written, bool) or not isinstance(written, int | float):
        raise InputError(f"{place}: is {written!r:.60}, but should be a number")
    if not abs(written) < 1e300:
        raise InputError(f"{place}: is {written!r:.60}, but should be a finite number")
    return float(written)


def _clock(written: object, place: str) -> float:
    hours = clock_hours(written) if isinstance(written, str) else None
    if hours is None:
        raise InputError(f'{place}: is {written!r:.60}, but should be a time of day, as in "20:30"')
    return hours
