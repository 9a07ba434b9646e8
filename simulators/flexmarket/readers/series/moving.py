"""The stretches of another year that stand for a run, slot by slot."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from flexmarket.readers.years import days_in_a_row, days_within, on_the_clock
from flexmarket.timeline import Timeline


def stretches_in(year: int, timeline: Timeline) -> list[list[Timeline]]:
    """The ways to fill the run from `year`, with the better first. Each is a list of stretches.

    A run that passes the end of that year goes on into the next, or else begins that year anew.
    """
    run_days = timeline.starts.tz_localize(None).normalize()
    choices = [days_in_a_row(run_days, year)]
    if choices[0][-1].year > year:
        choices.append(days_within(run_days, year))
    return [_stretches(run_days - days, timeline) for days in choices]


def _stretches(shifts: pd.TimedeltaIndex, timeline: Timeline) -> list[Timeline]:
    """Slots keep their time of day, so a stretch also ends where only one year changes clocks."""
    run = timeline.starts
    wall = run.tz_localize(None) - shifts
    elapsed = (run.tz_convert("UTC") - shifts).tz_convert(run.tz)
    # Where both years repeat an hour, elapsed time tells its two passes apart.
    starts = elapsed.where(elapsed.tz_localize(None) == wall, on_the_clock(wall, run.tz))
    breaks = np.flatnonzero(np.diff(starts.asi8 - run.asi8)) + 1
    return [
        Timeline(starts[first], timeline.slot_minutes, end - first)
        for first, end in pairwise([0, *breaks.tolist(), timeline.slots])
    ]
