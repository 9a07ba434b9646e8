"""Values that repeat, such as a day's tariff, as one value for each slot."""

from __future__ import annotations

import math

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.readers.series.resampling import interpolated, slot_means
from flexmarket.timeline import Timeline


def repeated(
    values: Floats, every_minutes: float, timeline: Timeline, method: str | None
) -> Floats:
    """Repeat the values from the run's start. With no `method` of interpolation, each is held.

    A pattern that lasts whole days follows the local clock. It skips the hour that the clocks
    skip, and passes twice through the hour that they repeat. Any other follows elapsed time.
    """
    step_h = every_minutes / 60
    run_h = timeline.hours
    days = len(values) * step_h / 24
    begins_h = np.zeros(1)
    shifts_h = np.zeros(1)
    if math.isclose(days, round(days), rel_tol=1e-6):
        begins_h, shifts_h = timeline.clock_shifts()
    # For each part of the run between clock changes, the steps of the pattern that it meets.
    firsts = np.floor((begins_h + shifts_h) / step_h + 1e-9).astype(int)
    stops = np.ceil((np.append(begins_h[1:], run_h) + shifts_h) / step_h - 1e-9).astype(int)
    if method is not None:
        points = np.arange(firsts.min(), stops.max() + 1)
        part = np.searchsorted(begins_h, timeline.middles_h + 1e-9, "right") - 1
        at_points = values[points % len(values)]
        return interpolated(at_points, points * step_h, timeline, method, shifts_h[part])
    steps = np.concatenate(
        [np.arange(first, stop) for first, stop in zip(firsts, stops, strict=True)]
    )
    part = np.repeat(np.arange(len(begins_h)), stops - firsts)
    starts_h = np.maximum(steps * step_h - shifts_h[part], begins_h[part])
    return slot_means(values[steps % len(values)], timeline.times_after(starts_h), timeline)
