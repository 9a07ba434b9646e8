"""Refusing at once what cannot fit into this machine's memory. The estimates are low."""

from __future__ import annotations

import numpy as np

from flexmarket.errors import InputError
from flexmarket.readers.limits import memory_bytes
from flexmarket.scenario.fleets.sources import Distribution
from flexmarket.scenario.fleets.specification import FleetSpecification
from flexmarket.timeline import Timeline

BYTES_PER_TASK = 250
BYTES_PER_BUS_AND_SLOT = 100
BYTES_PER_SITE_ROW_AND_SLOT = 40
# A daily stay is drawn for every day from which it could reach the run.
MOST_STAY_H = 366 * 24
MOST_SPREAD_H = 7 * 24


def fleet_bytes(spec: FleetSpecification, timeline: Timeline, recedes: bool) -> float:
    """The memory that a fleet needs. A run in advance holds the stays of all days at once."""
    reach_h = _daily_reach_h(spec)
    days = 1.0
    if _recurs_daily(spec) and not recedes:
        days = max(timeline.hours / 24, reach_h / 24, 1)
    return BYTES_PER_TASK * spec.devices * days


def _recurs_daily(spec: FleetSpecification) -> bool:
    return "arrival" in spec.sources and spec.sources["arrival"].is_clock


def _daily_reach_h(spec: FleetSpecification) -> float:
    """The longest usual stay among those that recur each day. One past a limit is refused."""
    if not _recurs_daily(spec):
        return 0.0
    for name, source in spec.sources.items():
        if isinstance(source, Distribution) and source.is_clock and source.sd > MOST_SPREAD_H:
            raise InputError(
                f"{spec.place}{name}.sd_h: is {source.sd:g}, but a time of day can spread by at "
                f"most {MOST_SPREAD_H} hours; lower it"
            )
    if "stay_h" not in spec.sources:
        return 0.0
    rows = np.arange(1) if spec.rows is None else spec.rows
    stay_h = float(spec.sources["stay_h"].typical(rows).max(initial=0.0))
    if stay_h > MOST_STAY_H:
        raise InputError(
            f"{spec.place}stay_h: is {stay_h:g}, but a stay that recurs each day can last at most "
            f"{MOST_STAY_H:,} hours; shorten it, or give the arrival a date"
        )
    return stay_h


def refuse_if_too_large(needed_bytes: float, place: str, fix: str) -> None:
    """Raise InputError if the machine has less memory than is needed."""
    if needed_bytes > memory_bytes():
        raise InputError(
            f"{place}: the run needs at least {needed_bytes / 2**30:,.0f} GiB of memory, and this "
            f"machine has {memory_bytes() / 2**30:,.1f} GiB; {fix}"
        )
