"""The changes that would remove a shortage, as sentences that name the scenario's keys."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from flexmarket.arrays import Ints
from flexmarket.errors import first_few
from flexmarket.grid.feeders import System
from flexmarket.markets.causes import WITHOUT_TARGETS, Change, generator_label
from flexmarket.scenario import schema

# A change of two things is advised only if neither of them is enough.
_PARTS = {
    Change.LESS_DEMAND_AND_DEVICES: (Change.LESS_DEMAND, Change.FEWER_DEVICES),
    Change.LESS_RESERVE_AND_SHARE: (Change.LESS_RESERVE, Change.LESS_RESERVE_SHARE),
}


def remedies(
    grid: System,
    top: schema.TopLevel,
    changes: Mapping[str, Collection[int]],
    tripped: Collection[int] = (),
    slot_hours: float = 0.0,
) -> Iterator[str]:
    """A sentence for each `Change`, given its targets. No limit helps a `tripped` generator."""
    for change in Change:
        if change not in changes:
            continue
        if any(part in changes for part in _PARTS.get(change, ())):
            continue
        targets = sorted(changes[change])
        if change == Change.RAISE_MAXIMUM:
            targets = [unit for unit in targets if unit not in tripped]
        if not targets and change not in WITHOUT_TARGETS:
            continue
        market_commits = top.market.get("commitment") == "optimal"
        if market_commits and change in (Change.SWITCH_ON, Change.SWITCH_OFF):
            yield from _freer_commitment(grid, top, targets, slot_hours)
        else:
            yield _sentence(grid, top, change, targets)


def _freer_commitment(
    grid: System, top: schema.TopLevel, targets: list[int], slot_hours: float
) -> Iterator[str]:
    """The market chooses the commitment, so only what binds that choice can be at fault."""
    units = grid.generators
    times_h = {"min_up_h": units.min_up_h[targets], "min_down_h": units.min_down_h[targets]}
    is_binding = {key: time_h > slot_hours for key, time_h in times_h.items()}
    keys = [key for key, binds in is_binding.items() if binds.any()]
    if not keys:
        return
    held = np.array(targets)[is_binding["min_up_h"] | is_binding["min_down_h"]]
    labels = first_few([generator_label(grid, unit) for unit in held.tolist()])
    windows = ", or use longer windows" if top.receding else ""
    yield f"Give {labels} a shorter {' or '.join(keys)}{windows}."


def _sentence(grid: System, top: schema.TopLevel, change: Change, targets: list[int]) -> str:
    """The `targets` are generators, buses, branches or parts of the system, as the change needs."""

    def generators() -> str:
        return first_few([generator_label(grid, unit) for unit in targets])

    def keys(key: str, parts: Iterable[int], main: str = "grid") -> str:
        return " and ".join(f"{_table(grid, part, main)}.{key}" for part in sorted(set(parts)))

    match change:
        case Change.LESS_DEMAND | Change.MORE_DEMAND:
            verb = "Lower" if change == Change.LESS_DEMAND else "Raise"
            return f"{verb} the demand with {_demand_keys(grid, top, targets)}."
        case Change.LESS_DEMAND_AND_DEVICES:
            demand = _demand_keys(grid, top, targets)
            return f"Lower the demand with {demand}, and also give the fleets fewer devices."
        case Change.LESS_RENEWABLE:
            series = [keys("renewable_mw", targets, main="demand")]
            series += _forecast_keys(top, targets, "renewable_forecast_mw")
            return f"Lower {' and '.join(series)}."
        case Change.LOWER_MIN_VOLTAGE:
            return f"Allow a lower voltage with {keys('min_vm_pu', targets)}."
        case Change.RAISE_MAX_VOLTAGE:
            return f"Allow a higher voltage with {keys('max_vm_pu', targets)}."
        case Change.RAISE_MAXIMUM:
            return f"In [[grid.generator]], give a higher available_mw to {generators()}."
        case Change.CURTAIL:
            return (
                f"In [[grid.generator]], give available_mw to {generators()}. "
                "The market may then curtail that output."
            )
        case Change.LOWER_MINIMUM:
            files = keys("case", _parts_of(grid, grid.generators.number[targets]))
            is_substation = grid.generators.is_slack[targets].any()
            exports = " A minimum below 0 allows export." if is_substation else ""
            return f"In {files}, lower the minimum (min_p_mw or Pmin) of {generators()}.{exports}"
        case Change.SWITCH_ON | Change.SWITCH_OFF:
            if isinstance(top.market.get("commitment"), dict):
                return f"In the file of market.commitment, switch {change} {generators()}."
            return 'Let generators stop, with market.commitment = "optimal".'
        case Change.FASTER_RAMP:
            return f"In [[grid.generator]], give a higher ramp_mw_per_h to {generators()}."
        case Change.OFFER_RESERVE:
            buses = _buses(grid, grid.generators.bus[targets])
            return f"Add a [[market.reserve_offer]] for {buses}."
        case Change.ADD_GENERATOR:
            return f"Add a [[grid.generator]] with available_mw at {_buses(grid, targets)}."
        case Change.FEWER_DEVICES:
            buses = _buses(grid, targets)
            return f"Give the fleets at {buses} fewer devices, by their count or file."
        case Change.RAISE_RATING:
            parts = _parts_of(grid, grid.branches.number[targets])
            branches = first_few([grid.branches.label(branch) for branch in targets])
            rating = f"Raise the limit of {branches} in {keys('case', parts)}"
            if not np.isfinite(grid.branches.rating_mw[targets]).all():
                return f"{rating}."
            return f"{rating}, or allow more with {keys('max_loading_percent', parts)}."
        case Change.WIDEN_ANGLE:
            return "Widen the angle limit (ANGMIN or ANGMAX) in the grid's file."
        case Change.LESS_RESERVE:
            return "Lower market.reserve_mw."
        case Change.LESS_RESERVE_SHARE:
            return "Lower market.reserve_share."
        case Change.LESS_RESERVE_AND_SHARE:
            return "Lower both market.reserve_mw and market.reserve_share."


def _buses(grid: System, positions: Iterable[int]) -> str:
    numbers = [str(number) for number in np.unique(grid.bus_numbers[list(positions)])]
    noun = "buses" if len(numbers) > 1 else "bus"
    return f"{noun} {first_few(numbers)}"


def _table(grid: System, part: int, main: str) -> str:
    """The scenario's table for a part of the system. Part 0 is the main grid, with table `main`."""
    return main if part == 0 else f"feeder.{grid.parts[part].name}"


def _parts_of(grid: System, numbers: Ints) -> list[int]:
    """The parts whose files hold the generators or branches that have these numbers."""
    feeder_starts = [part.first_number for part in grid.parts[1:]]
    return [bisect_right(feeder_starts, number) for number in numbers]


def _demand_keys(grid: System, top: schema.TopLevel, parts: list[int]) -> str:
    """The keys that set the demand of these parts."""
    keys = []
    for part in parts:
        written = (top.demand if part == 0 else top.feeder[part - 1]) or {}
        given = [key for key in ("peak_mw", "total_mw", "by_bus") if key in written]
        # `peak_mw` rescales any demand, so it serves wherever no series is given in MW.
        key = given[0] if given else "peak_mw"
        keys.append(f"{_table(grid, part, 'demand')}.{key}")
    if "peak_mw" not in (top.demand or {}):
        keys += _forecast_keys(top, parts, "demand_forecast_mw")
    return " and ".join(keys)


def _forecast_keys(top: schema.TopLevel, parts: list[int], key: str) -> list[str]:
    """Windows are planned with the main grid's forecast, so that has to change with its series."""
    if 0 in parts and key in (top.receding or {}):
        return [f"receding.{key}"]
    return []
