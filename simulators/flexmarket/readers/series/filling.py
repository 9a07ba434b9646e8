"""The rows of a run in the order of time, with its gaps filled where that is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import InputError
from flexmarket.readers.series.coverage import Coverage
from flexmarket.readers.series.source import Fill
from flexmarket.timeline import Timeline

_MAX_FILLED = 10_000_000


@dataclass(frozen=True)
class Pieces:
    """Intervals that follow each other and cover the run, and may reach a row beyond its ends."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    values: Floats
    filled: int = 0

    def inside(self, timeline: Timeline) -> Pieces:
        kept = (self.ends > timeline.start) & (self.starts < timeline.end)
        return Pieces(self.starts[kept], self.ends[kept], self.values[kept], self.filled)

    def hours(self, share: float, timeline: Timeline) -> Floats:
        """From the run's start to that share of each interval."""
        return timeline.hours_until(self.starts + (self.ends - self.starts) * share)


def pieces_of(coverage: Coverage, values: Floats, fill: Fill | None, usual: Floats) -> Pieces:
    """`values` has one for each row of the table, NaN where it holds none.

    `usual` has what each row lends to a gap beside it.
    """
    intervals = coverage.intervals
    run = coverage.timeline
    rows = coverage.rows[~np.isnan(values[coverage.rows])]
    before, after = _neighbours(coverage, values)
    rows = np.concatenate([before, rows, after])
    known = Pieces(intervals.starts[rows], intervals.ends[rows], values[rows])
    if fill is not None:
        known = _with_gaps_filled(known, usual[rows], coverage, fill)
    # A row beyond an end of the run helps to interpolate only if no gap parts it from the rest.
    kept = (known.ends > run.start) & (known.starts < run.end)
    inner = np.flatnonzero(kept)
    kept |= (known.ends == known.starts[inner[0]]) | (known.starts == known.ends[inner[-1]])
    return Pieces(known.starts[kept], known.ends[kept], known.values[kept], known.filled)


def _neighbours(coverage: Coverage, values: Floats) -> tuple[Ints, Ints]:
    """The nearest row with a value on each side of the run, if there is no doubt about it."""
    starts = coverage.intervals.starts
    ends = coverage.intervals.ends
    is_usable = ~np.isnan(values) & starts.notna() & ends.notna()

    def nearest(rows: Ints, pick: Callable[[Ints], np.int64]) -> Ints:
        if not len(rows):
            return rows
        rows = rows[starts.asi8[rows] == pick(starts.asi8[rows])]
        do_agree = len(np.unique(values[rows])) == 1
        return rows[:1] if do_agree else rows[:0]

    before = np.flatnonzero(is_usable & (ends <= coverage.timeline.start))
    after = np.flatnonzero(is_usable & (starts >= coverage.timeline.end))
    return nearest(before, np.max), nearest(after, np.min)


def _with_gaps_filled(known: Pieces, usual: Floats, coverage: Coverage, fill: Fill) -> Pieces:
    run = coverage.timeline
    name = coverage.table.path.name
    if fill == "zero" and (not len(known.values) or known.starts[0] > run.start):
        # A row of nothing before the run makes its start a gap like any other.
        start = pd.DatetimeIndex([run.start]).tz_convert("UTC")
        known = Pieces(
            starts=(start - coverage.intervals.step).append(known.starts),
            ends=start.append(known.ends),
            values=np.append(0.0, known.values),
        )
    if not len(known.values) or known.starts[0] > run.start:
        raise InputError(
            f"{name}: fill needs a value before the gap at the run's start, "
            f"{coverage.when(run.start)}; add one, or move time.start"
        )
    if fill == "linear" and known.ends[-1] < run.end:
        raise InputError(
            f'{name}: fill = "linear" needs a value after the gap that begins at '
            f'{coverage.when(known.ends[-1])}; add one, or set fill = "previous"'
        )
    starts, ends = _missing_rows(known, coverage)
    if fill == "zero":
        values = np.zeros(len(starts))
    elif fill == "previous":
        values = usual[known.starts.searchsorted(starts) - 1]
    else:
        middles_h = run.hours_until(starts + (ends - starts) / 2)
        values = np.interp(middles_h, known.hours(0.5, run), usual)
    filled = int(((ends > run.start) & (starts < run.end)).sum())
    starts = known.starts.append(starts)
    ends = known.ends.append(ends)
    order = starts.argsort()
    return Pieces(starts[order], ends[order], np.concatenate([known.values, values])[order], filled)


def _missing_rows(known: Pieces, coverage: Coverage) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts and ends of rows of the usual step that close the gaps in and next to the run."""
    run = coverage.timeline
    step = coverage.intervals.step.value
    opens = known.ends.as_unit("ns").asi8
    closes = np.append(known.starts.as_unit("ns").asi8[1:], max(run.end.value, opens[-1]))
    if opens[-1] <= run.end.value:  # the last row is a whole one too
        closes[-1] += (opens[-1] - closes[-1]) % step
    opens = opens + np.maximum((run.start.value - opens) // step - 1, 0) * step
    # A day of 25 hours is still one row, and so is any gap shorter than a step.
    fewest = np.where(closes > opens, 1, 0)
    whole = np.maximum(np.rint((closes - opens) / step), fewest).astype(np.int64)
    counts = np.clip((run.end.value - opens) // step + 2, 0, whole)
    if counts.sum() > _MAX_FILLED:
        raise InputError(
            f"{coverage.table.path.name}: {counts.sum():,} rows are missing, and at most "
            f"{_MAX_FILLED:,} are filled; add rows, or shorten the run"
        )
    gap = np.repeat(np.arange(len(opens)), counts)
    index = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
    starts = opens[gap] + index * step
    ends = np.where(index + 1 == whole[gap], closes[gap], starts + step)
    return pd.to_datetime(starts, utc=True), pd.to_datetime(ends, utc=True)
