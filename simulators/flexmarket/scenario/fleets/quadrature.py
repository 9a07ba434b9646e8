"""A density's distributions as weighted cells, one slot wide. Nothing is left to chance."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from flexmarket.arrays import Floats
from flexmarket.errors import InputError
from flexmarket.scenario.fleets.sources import Distribution, GivenValues, ValueSource
from flexmarket.scenario.fleets.specification import FleetSpecification
from flexmarket.timeline import Timeline

MOST_CELLS = 20_000_000


def cells(spec: FleetSpecification, timeline: Timeline) -> dict[str, Floats]:
    """Cells whose task does not fit between their start and the run's end are left out."""
    place = spec.place
    energy = spec.sources["energy_mwh"]
    if not isinstance(energy, GivenValues):
        raise InputError(f"{place}energy_mwh: this is the total of the density; give one number")
    task_h, task_share = _bins(spec.sources["task_h"], timeline, first_slot=1)
    start_h, start_share = _bins(spec.sources["start_h"], timeline, first_slot=0)
    if len(task_h) * len(start_h) > MOST_CELLS:
        raise InputError(f"{place}task_h: the density has too many cells; use longer slots")
    fits = np.add.outer(start_h, task_h) <= timeline.hours * (1 + 1e-12)
    share = np.where(fits, np.outer(start_share, task_share), 0.0)
    if share.sum() < 0.5:
        raise InputError(
            f"{place}task_h: most tasks do not fit between their start and the end of the run; "
            "shorten them, or add slots"
        )
    start, task = np.nonzero(share > 1e-14)
    energy_mwh = energy.numbers[0] * share[start, task] / share[start, task].sum()
    return {"energy_mwh": energy_mwh, "task_h": task_h[task], "start_h": start_h[start]}


def _bins(source: ValueSource, timeline: Timeline, first_slot: int) -> tuple[Floats, Floats]:
    """Values on the slots' edges, each with the probability of lying nearest to it."""
    low, high = source.span
    if not isinstance(source, Distribution) or low == high:
        return np.array([low]), np.ones(1)
    hours = timeline.slot_hours
    first = int(np.clip(round(low / hours), first_slot, timeline.slots + 1))
    last = int(np.clip(round(high / hours), first_slot, timeline.slots + 1))
    values = np.arange(first, last + 1, dtype=float) * hours
    edges = np.r_[max(low, 0.0), values[:-1] + hours / 2, high]
    is_uniform = source.mean is None
    cumulative = edges if is_uniform else ndtr((edges - source.mean) / source.sd)
    weight = np.diff(cumulative)
    return values, weight / weight.sum()
