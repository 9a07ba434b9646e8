"""Sharing a fleet's power in one slot among its devices."""

from __future__ import annotations

import numpy as np

from flexmarket.aggregators.chunks import map_chunks
from flexmarket.arrays import Floats
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints, PowerRange

ROUNDING_KW = 1e-6


def power_range(kind: DeviceKind, tasks: Constraints) -> PowerRange:
    """Each row's range in the first slot of the tasks' window."""
    parts = map_chunks(lambda chunk, _: kind.power_range(chunk), tasks)
    if not parts:
        return PowerRange._make(np.zeros(0) for _ in PowerRange._fields)
    return PowerRange._make(np.concatenate(column) for column in zip(*parts, strict=True))


def share_kw(kind: DeviceKind, tasks: Constraints, room: PowerRange, total_kw: float) -> Floats:
    """Each row's power, within its range, such that the sum comes near `total_kw`.

    All rows start as near to 0 as they can, and move the same way from there. So no battery charges
    another. Rows that can only jump, such as appliances, do so only if that does not overshoot.
    """
    idle_kw = np.clip(0.0, room.least_kw, room.most_kw)
    lacking_kw = total_kw - idle_kw.sum()
    if lacking_kw >= 0:
        way = 1.0
        order = room.rise_order
        span_kw = room.most_kw - idle_kw
    else:
        way = -1.0
        order = room.fall_order
        span_kw = idle_kw - room.least_kw
    wanted_kw = _level(order, room.step_kw, span_kw, abs(lacking_kw))
    moved_kw = way * (kind.nearest_kw(tasks, idle_kw + way * wanted_kw) - idle_kw)
    jumping = np.flatnonzero(moved_kw > wanted_kw + ROUNDING_KW)
    jumping = jumping[np.argsort(order[jumping], kind="stable")]
    overshoots = np.cumsum(moved_kw[jumping]) > wanted_kw[jumping].sum() + ROUNDING_KW
    moved_kw[jumping[overshoots]] = 0.0
    return idle_kw + way * moved_kw


def _level(order: Floats, step_kw: Floats, span_kw: Floats, total_kw: float) -> Floats:
    """Solves Σ clip(step·(λ − order), 0, span) = total for λ, and returns the terms."""
    free = span_kw > 0
    if total_kw >= span_kw.sum() or not free.any():
        return span_kw
    first = order[free] - order[free].min()
    steps_kw = step_kw[free]
    corners = np.r_[first, first + span_kw[free] / steps_kw]
    rising = np.argsort(corners, kind="stable")
    slopes = np.maximum(np.cumsum(np.r_[steps_kw, -steps_kw][rising]), 0.0)
    sums_kw = np.r_[0.0, np.cumsum(slopes[:-1] * np.diff(corners[rising]))]
    terms_kw = np.zeros(len(order))
    terms_kw[free] = steps_kw * (np.interp(total_kw, sums_kw, corners[rising]) - first)
    return np.clip(terms_kw, 0.0, span_kw)
