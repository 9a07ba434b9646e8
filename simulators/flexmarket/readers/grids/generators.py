"""The generators of a pandapower network, with limits and costs as its own OPF takes them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.optimize import isotonic_regression

from flexmarket.arrays import Columns
from flexmarket.errors import Faults
from flexmarket.grid.bare import TableRow, is_controllable
from flexmarket.grid.model import OPERATING_DEFAULTS, Generators
from flexmarket.readers.limits import MAX_MAGNITUDE

# A controllable load or storage unit is a generator whose output is minus what it draws.
_CONSUMERS = ("load", "storage")
GENERATOR_TABLES = ("ext_grid", "gen", "sgen", *_CONSUMERS)
# A curve that lies within this share of its size of a convex one was convex before it was rounded.
ROUNDING_SHARE = 1e-4


class _Generator(NamedTuple):
    number: int
    element: str
    index_in_table: int
    bus: int
    is_slack: bool
    is_controllable: bool
    set_point_mw: float
    min_mw: float
    max_mw: float


class _CostCurve(NamedTuple):
    constant: float
    linear: float
    quadratic: float
    curve: list[tuple[float, float, float]]
    """(from MW, to MW, slope) for each piece."""


def read_generators(net: pandapowerNet, position_of_bus: dict[int, int], name: str) -> Generators:
    """The generators in service at these buses. Limits or costs that make no sense are refused."""
    faults = Faults()
    units = list(_units(net, position_of_bus))
    if any("case_row" in net[element] for element in GENERATOR_TABLES):
        units.sort(key=lambda unit: unit.number)
    costs = _costs(net)
    segments, cost_per_h, priced = [], [], []
    for owner, unit in enumerate(units):
        counts = unit.is_controllable or unit.element == "gen"
        cost = costs.get((unit.element, unit.index_in_table)) if counts else None
        priced.append(cost is not None)
        cost = _without_rounding(cost or _FREE)
        if problem := _problem(unit, cost):
            kind = "generator" if "case_row" in net[unit.element] else unit.element
            faults.add(f"{name}, {kind} {unit.number}", problem)
        constant, linear, quadratic, curve = cost
        sign = -1.0 if unit.element in _CONSUMERS else 1.0
        # Pieces beyond the generator's limits are kept, because a series may move those limits.
        bends = [low for low, *_ in curve[1:]]
        widths_mw = np.diff([0.0, *bends, max([unit.max_mw, *bends])])
        for width_mw, (*_, slope) in zip(widths_mw, curve, strict=True):
            segments.append((owner, width_mw, sign * (linear + slope), quadratic))
        cost_per_h.append(sign * constant)
    faults.raise_if_any()
    number, element, _, bus, is_slack, free, set_point_mw, min_mw, max_mw = zip(*units, strict=True)
    owners, segment_max_mw, linears, quadratics = np.array(segments, float).T
    return Generators(
        np.array(number),
        list(element),
        np.array(bus),
        np.array(min_mw),
        np.array(max_mw),
        np.array(set_point_mw),
        np.array(cost_per_h),
        owners.astype(np.int64),
        segment_max_mw,
        linears,
        quadratics,
        priced=np.array(priced),
        is_slack=np.array(is_slack),
        must_run=~np.array(free),
        **_operating_data(net, units),
    )


def _operating_data(net: pandapowerNet, units: list[_Generator]) -> Columns:
    """Names, and what the readers of other formats have left in columns such as `case_fuel`."""
    columns = Columns()
    for key, default in OPERATING_DEFAULTS.items():
        title = key if key == "name" else f"case_{key}"
        tables = {x: net[x][title].dropna().to_dict() for x in GENERATOR_TABLES if title in net[x]}
        cells = [tables.get(x.element, {}).get(x.index_in_table, default) for x in units]
        columns[key] = list(map(str, cells)) if default == "" else np.array(cells, float)
    return columns


_FREE = _CostCurve(0.0, 0.0, 0.0, [(0.0, 0.0, 0.0)])


def _costs(net: pandapowerNet) -> dict[tuple[str, int], _CostCurve]:
    costs = {
        (row.et, row.element): _CostCurve(
            row.cp0_eur, row.cp1_eur_per_mw, row.cp2_eur_per_mw2, _FREE.curve
        )
        for row in net.poly_cost.itertuples()
    }
    for row in net.pwl_cost[net.pwl_cost.power_type == "p"].itertuples():
        key = row.et, row.element
        costs[key] = costs.get(key, _FREE)._replace(curve=list(row.points))
    return costs


def _without_rounding(cost: _CostCurve) -> _CostCurve:
    """The curve's lower convex hull, if its slope falls only because its points were rounded."""
    lows, highs, slopes = np.array(cost.curve, float).T
    widths = highs - lows
    if not (np.diff(slopes) < 0).any() or not (np.isfinite(widths * slopes) & (widths > 0)).all():
        return cost
    rising = isotonic_regression(slopes, weights=widths).x
    size = abs(cost.constant + slopes[0] * lows[0]) + np.abs(slopes) @ widths
    if np.cumsum((slopes - rising) * widths).max() > ROUNDING_SHARE * size:
        return cost
    return cost._replace(
        constant=cost.constant + (slopes[0] - rising[0]) * lows[0],
        curve=list(zip(lows, highs, rising, strict=True)),
    )


def _problem(unit: _Generator, cost: _CostCurve) -> str | None:
    lows, highs, slopes = np.array(cost.curve, float).T
    if unit.min_mw > unit.max_mw:
        return "min_p_mw is above max_p_mw; correct one of the two"
    if not np.isfinite([*cost[:3], *slopes]).all():
        return "its cost has an empty or infinite value; give a number"
    if max(*np.abs([*cost[:3], *slopes]), unit.min_mw, -unit.max_mw) > MAX_MAGNITUDE:
        return f"its cost or its least output is beyond ±{MAX_MAGNITUDE:.0e}; correct it"
    if not np.allclose(lows[1:], highs[:-1]) or (highs < lows).any():
        return "the pieces of its cost do not follow one another; start each where the last ends"
    if unit.element in _CONSUMERS and (cost.quadratic or len(slopes) > 1):
        return "only a linear cost is supported here; give it one, or make it a fleet"
    if cost.quadratic < 0 or (np.diff(slopes) < -1e-9).any():
        return "its marginal cost falls with output; give it a convex cost"
    return None


def _units(net: pandapowerNet, position_of_bus: dict[int, int]) -> Iterator[_Generator]:
    for element in GENERATOR_TABLES:
        if (table := net[element]).empty:
            continue
        free = is_controllable(net, element) | (element == "ext_grid")
        chosen = table.in_service & table.bus.isin(position_of_bus)
        if element in _CONSUMERS:
            chosen &= free
        for row, controllable in zip(table[chosen].itertuples(), free[chosen], strict=True):
            is_slack = element == "ext_grid" or (element == "gen" and bool(row.slack))
            if controllable:
                low, high = _value(row, "min_p_mw", -np.inf), _value(row, "max_p_mw", np.inf)
                # Some tools write a huge number for no limit.
                low = -np.inf if low < -MAX_MAGNITUDE else low
                high = np.inf if high > MAX_MAGNITUDE else high
            else:
                low = high = float(row.p_mw * row.scaling)
            own_mw = 0.0 if is_slack else float(row.p_mw * row.scaling)
            yield _Generator(
                int(_value(row, "case_row", row.Index)),
                element,
                row.Index,
                position_of_bus[row.bus],
                is_slack,
                bool(controllable),
                *((-own_mw, -high, -low) if element in _CONSUMERS else (own_mw, low, high)),
            )


def _value(row: TableRow, column: str, default: float) -> float:
    value = getattr(row, column, default)
    return float(default if pd.isna(value) else value)
