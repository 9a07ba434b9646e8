"""The stretch of time over which each row of a series holds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import InputError
from flexmarket.readers.cells import fits
from flexmarket.readers.names import Side, named_side, words
from flexmarket.readers.series.time_columns import TimeColumns
from flexmarket.readers.tables import Table
from flexmarket.readers.times import Stamps, parse_stamps, swap_day_and_month
from flexmarket.readers.zones import to_utc
from flexmarket.timeline import DAY, HOUR, Timeline, local_times, zone_named

# Publishers cut their days at midnight in UTC, or on the clock of Europe's markets.
_ZONES_OF_DAYS = ("UTC", "Europe/Berlin")
_USUAL_STEPS = pd.to_timedelta([1, 5, 10, 15, 30, 60], unit="min")
_FEWEST_STEADY_STEPS = 4  # fewer may be rows that are missing by chance


# The values of `Intervals.read_at`.
AT_START = 0.0
IN_THE_MIDDLE = 0.5
AT_END = 1.0


@dataclass(frozen=True)
class Intervals:
    """One for each row of the table."""

    starts: pd.DatetimeIndex
    """In UTC, like `ends`; NaT where a row has no time, or one that the zone's clocks skip."""
    ends: pd.DatetimeIndex
    wall: pd.DatetimeIndex
    """The start on the file's clock; NaT only where a row has no time."""
    step: pd.Timedelta
    stamped: str
    """What the file's times stand for, in words."""
    read_at: float = IN_THE_MIDDLE
    """The share of its interval at which a row's reading was taken."""
    whole_hours: Floats | float = 0.0
    """How long each row lasted before it was joined up with the others."""
    has_sure_clock: bool = False
    """Whether offsets, a stated UTC or the format fix the clock, so that no `zone` can help."""

    @property
    def are_readings(self) -> bool:
        """Whether each row has just one time, which is the start or the end of its interval."""
        return self.read_at != IN_THE_MIDDLE

    def joined_up(self) -> Intervals:
        """Readings come at uneven times, so each lasts to the next unless one is missing."""
        if not self.are_readings or self.starts.isna().all():
            return self
        spacing = self._spacing()
        is_near = spacing <= 1.5 * self.step
        whole_hours = np.asarray((self.ends - self.starts) / HOUR)
        return replace(self._lasting(spacing, is_near), whole_hours=whole_hours)

    def with_local_steps(self) -> Intervals:
        """A meter may change its step. Rows that keep another for a while each last that long."""
        if not self.are_readings or self.step > HOUR or self.starts.isna().all():
            return self
        rows, times = self._read_times().factorize(sort=True)
        steps = pd.Series(times[1:] - times[:-1])
        in_a_row = steps.groupby((steps != steps.shift()).cumsum()).transform("size")
        steady = steps.where((in_a_row >= _FEWEST_STEADY_STEPS) & steps.isin(_USUAL_STEPS))
        if not (steady.notna() & (steady != self.step)).any():
            return self
        # A start lasts for the step after it, and an end for the step before it.
        places = rows - 1 if self.read_at == AT_END else rows
        # The row at an end of the file has no neighbour there, and is like the one beside it.
        places = np.clip(places, 0, len(steady) - 1)
        lengths = pd.TimedeltaIndex(steady)[places]
        return self._lasting(lengths, lengths.notna() & (rows >= 0))

    def _read_times(self) -> pd.DatetimeIndex:
        return self.ends if self.read_at == AT_END else self.starts

    def _spacing(self) -> pd.TimedeltaIndex:
        """From each start to the next, or to each end from the one before; NaT if there is none."""
        own = self._read_times()
        times = own.dropna().unique().sort_values()
        if self.read_at == AT_END:
            spacing = own - times[np.clip(times.searchsorted(own) - 1, 0, len(times) - 1)]
        else:
            spacing = times[np.minimum(times.searchsorted(own, "right"), len(times) - 1)] - own
        return spacing.where(spacing > pd.Timedelta(0))

    def _lasting(self, lengths: pd.TimedeltaIndex, rows: Mask) -> Intervals:
        """Give these rows these lengths. The time that the file gives stays."""
        if self.read_at == AT_END:
            return replace(self, starts=(self.ends - lengths).where(rows, self.starts))
        return replace(self, ends=(self.starts + lengths).where(rows, self.ends))

    def taken(self, rows: Mask) -> Intervals:
        """The intervals of some rows."""
        return replace(self, starts=self.starts[rows], ends=self.ends[rows], wall=self.wall[rows])

    def overlapping(self, rows: Mask) -> Mask:
        """Which rows share some time with one of `rows`."""
        known = np.asarray(self.starts.notna() & self.ends.notna())
        starts = np.sort(self.starts.asi8[rows & known])
        ends = np.sort(self.ends.asi8[rows & known])
        begun = np.searchsorted(starts, self.ends.asi8)
        return np.asarray(known & (begun > np.searchsorted(ends, self.starts.asi8, "right")))

    def has_any(self, times: pd.DatetimeIndex) -> bool:
        """Whether one of the times lies in a row's interval."""
        times = times.dropna().sort_values()
        known = self.starts.notna() & self.ends.notna()
        inside = times.searchsorted(self.ends[known]) - times.searchsorted(self.starts[known])
        return bool(inside.any())

    def covers(self, timeline: Timeline) -> bool:
        """Whether the rows in the run last as long as it does."""
        rows = self.within(timeline)
        return bool((self.ends[rows] - self.starts[rows]).sum() >= timeline.end - timeline.start)

    def within(self, timeline: Timeline) -> Mask:
        """The rows that overlap the run."""
        return np.asarray((self.ends > timeline.start) & (self.starts < timeline.end))

    def skipped(self, timeline: Timeline, zone: str) -> Mask:
        """The rows of the run whose time does not exist in the zone."""
        first, last = wall_span(timeline, zone)
        return np.asarray(self.starts.isna() & (self.wall >= first) & (self.wall < last))


def wall_span(timeline: Timeline, zone: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The run's start and end on the zone's clock."""
    clock = zone_named(zone)
    start = timeline.start.tz_convert(clock).tz_localize(None)
    end = timeline.end.tz_convert(clock).tz_localize(None)
    return start, end


def stamped_intervals(
    table: Table,
    columns: TimeColumns,
    stamps: Stamps,
    side: Side | None,
    zone: str,
    timeline: Timeline,
) -> Intervals:
    """The intervals of rows that carry a time, and perhaps their end too."""
    if columns.ends is not None:
        ends = parse_stamps(columns.ends, stamps.day_first)
        if table.swapped_dates:
            ends = replace(ends, wall=swap_day_and_month(ends.wall))
        if ends.wall.notna().any():
            return _between(stamps, ends, zone, timeline)
    step = _usual_step(stamps, zone, timeline)
    if step is None:
        raise InputError(
            f"{table.path.name}: with only one time, nothing says how long a row holds; "
            "add rows, name a column of hours in time = [...], or give the series as a number"
        )
    side = columns.side or side or named_side(columns.names[-1])
    if side is None and _is_known_to_end(table, columns, stamps):
        return from_ends(stamps, step, zone, timeline, "ends, as this publisher writes them")
    if side is None and _looks_end_stamped(table, columns, stamps, step, zone, timeline):
        return from_ends(stamps, step, zone, timeline, "ends, as the file's days end at 24:00")
    if side == "end":
        return from_ends(stamps, step, zone, timeline, "ends")
    return from_starts(stamps, step, zone, "starts")


def from_starts(stamps: Stamps, step: pd.Timedelta, zone: str, stamped: str) -> Intervals:
    """The intervals of rows whose times are their starts."""
    starts = _in_file_order(stamps.wall, stamps, zone)
    # Steps of several hours follow the clock, so that a day's row lasts 23 or 25 hours.
    ends = starts + step if step <= HOUR else _ends_by_clock(starts, stamps, step, zone)
    read_at = IN_THE_MIDDLE if step >= DAY else AT_START  # a day's value is its mean
    return Intervals(starts, ends, stamps.wall, step, stamped, read_at)


def _ends_by_clock(
    starts: pd.DatetimeIndex, stamps: Stamps, step: pd.Timedelta, zone: str
) -> pd.DatetimeIndex:
    """One step later on the clock. A row's own offset may no longer hold by then."""
    length = pd.DateOffset(months=1) if 28 <= step.days <= 31 else step
    ends = _end_instants(stamps.wall + length, stamps, zone)
    if np.isnan(stamps.offsets_min).all():
        return ends
    # The rows may follow the zone's clock, even if they are written in UTC.
    local = local_times(starts, zone_named(zone))
    no_offsets = replace(stamps, offsets_min=np.full(len(local), np.nan))
    in_zone = _end_instants(local + length, no_offsets, zone)
    fits_zone = in_zone.isin(starts) | (local == stamps.wall)
    # Or they follow another clock, and the next row shows its new offset.
    first = ~stamps.wall.duplicated() & stamps.wall.notna()
    following = pd.Series(starts[first], stamps.wall[first]).reindex(stamps.wall + length)
    other = pd.DatetimeIndex(following).where(following.notna(), in_zone.where(fits_zone, ends))
    return ends.where(ends.isin(starts), other)


def from_ends(
    stamps: Stamps, step: pd.Timedelta, zone: str, timeline: Timeline, stamped: str
) -> Intervals:
    """Where clocks change, an end is written by the old clock or by the new: take what fits."""
    earlier = replace(stamps, wall=stamps.wall - step)
    ends = _in_file_order(stamps.wall, stamps, zone)
    by_new_clock = Intervals(ends - step, ends, earlier.wall, step, stamped)
    best = best_fit([from_starts(earlier, step, zone, stamped), by_new_clock], zone, timeline)
    return replace(best, read_at=IN_THE_MIDDLE if step >= DAY else AT_END)


def best_fit(readings: list[Intervals], zone: str, timeline: Timeline) -> Intervals:
    """The first reading that covers the most of the run with the fewest clashes."""

    def misfit(reading: Intervals) -> int:
        starts = reading.starts[reading.within(timeline)]
        clashes = starts.duplicated().sum() + reading.skipped(timeline, zone).sum()
        return int(clashes - starts.nunique())

    return min(readings, key=misfit)


def _in_file_order(wall: pd.DatetimeIndex, stamps: Stamps, zone: str) -> pd.DatetimeIndex:
    """Instants, where the order of the rows tells the two passes of a repeated hour apart."""
    if stamps.second_pass is not None and stamps.second_pass.any():
        return to_utc(wall, stamps.offsets_min, zone, stamps.second_pass)
    moves = np.sign(np.diff(wall.dropna().asi8))
    newest_first = moves.sum() < 0
    second = wall.duplicated(keep="last" if newest_first else "first")
    if abs(moves.sum()) < 0.6 * np.count_nonzero(moves):
        second[:] = False  # rows in no order tell nothing, so the passes clash and are reported
    return to_utc(wall, stamps.offsets_min, zone, second)


def _end_instants(wall: pd.DatetimeIndex, stamps: Stamps, zone: str) -> pd.DatetimeIndex:
    first_pass = np.zeros(len(wall), dtype=bool)
    ends = to_utc(wall, stamps.offsets_min, zone, first_pass)
    return ends.where(ends.notna(), to_utc(wall + HOUR, stamps.offsets_min, zone, first_pass))


def _usual_step(stamps: Stamps, zone: str, timeline: Timeline) -> pd.Timedelta | None:
    """The commonest step around the run: a long file may change its resolution."""
    if np.isnan(stamps.offsets_min).all():
        return _commonest_step(stamps.wall, zone, timeline)
    walls = local_times(to_utc(stamps.wall, stamps.offsets_min, zone), zone_named(zone))
    step = _commonest_step(walls, zone, timeline)
    # A day of 23 hours on the rows' own clock is still a step of one day.
    is_nearly_a_day = step is not None and step != DAY and abs(step - DAY) <= HOUR
    return _commonest_step(stamps.wall, zone, timeline) if is_nearly_a_day else step


def _commonest_step(walls: pd.DatetimeIndex, zone: str, timeline: Timeline) -> pd.Timedelta | None:
    walls = walls.dropna().unique().sort_values()
    if len(walls) < 2:
        return None
    first, last = walls.searchsorted(list(wall_span(timeline, zone)))
    around = pd.Series(walls[max(first - 12, 0) : last + 12])
    return around.diff().mode().min()


def _looks_end_stamped(
    table: Table,
    columns: TimeColumns,
    stamps: Stamps,
    step: pd.Timedelta,
    zone: str,
    timeline: Timeline,
) -> bool:
    """Whether the file writes 24:00, or begins a step after midnight and runs to midnight.

    The latter also fits starts, if the days were cut on a clock that is one step behind.
    """
    row = int(stamps.wall.argmin())
    first = stamps.wall[row]
    last = stamps.wall.max()
    if first == first.normalize() or step > HOUR:
        return False
    if fits(columns.stamps, r"[ T]24:00").any():
        return True
    is_shifted = first - first.normalize() == step and last == last.normalize()
    run_start, _ = wall_span(timeline, zone)
    if not is_shifted or first == run_start:
        return False
    instant = to_utc(stamps.wall[[row]], stamps.offsets_min[[row]], zone)
    cut_in = [
        other for other in _ZONES_OF_DAYS if local_times(instant, zone_named(other)).is_normalized
    ]
    if not cut_in:
        return True
    beside = [
        table.cells_at(index)[row]
        for index, name in enumerate(table.columns)
        if named_side(name) is None
    ]
    has_utc = parse_stamps(pa.array(beside, pa.string())).wall == instant.tz_convert(None)[0]
    has_utc &= fits(pa.array(beside, pa.string()), r"\d:\d\d")
    if cut_in[0] == "UTC" and (has_utc.any() or not np.isnan(stamps.offsets_min[row])):
        return False
    raise InputError(
        f"{table.place(row, columns.names[-1])}: the times run from {first:%H:%M} to midnight. "
        f"They may be the ends of their intervals, or the starts in days that were cut in "
        f'{cut_in[0]}; set stamps = "end" or "start"'
    )


def _is_known_to_end(table: Table, columns: TimeColumns, stamps: Stamps) -> bool:
    """Some publishers write the ends of intervals, but say so only in their manuals."""
    name = " ".join(words(" ".join(columns.names)))
    if name == "horodate":  # Enedis
        return "Courbe de charge" in " ".join(table.titles[:5])
    first = stamps.wall.min()
    return name in ("settlement date", "messzeitpunkt") and first != first.normalize()


def _between(stamps: Stamps, ends: Stamps, zone: str, timeline: Timeline) -> Intervals:
    """The intervals of rows that give both their start and their end."""
    lengths = pd.Series(ends.wall - stamps.wall)
    step = _usual_step(stamps, zone, timeline) or lengths.abs().max()
    lengths = lengths.mask(lengths < -HOUR, lengths % DAY)  # 23:00 to 00:00 on one date
    for tick in (pd.Timedelta(seconds=1), pd.Timedelta(minutes=1)):  # 00:00 to 00:59
        lengths = lengths.mask((lengths + tick == step) & (step > 2 * tick), step)
    # Around a clock change, exports write ends that lie before their starts.
    lengths = pd.TimedeltaIndex(lengths.where(lengths > pd.Timedelta(0), step))
    starts = _in_file_order(stamps.wall, stamps, zone)
    by_clock = _end_instants(stamps.wall + lengths, ends, zone)
    instants = (starts + lengths).where(lengths <= HOUR, by_clock)
    return Intervals(starts, instants, stamps.wall, step, "intervals")
