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


_FREE = _CostCurve(constant=0.0, linear=0.0, quadratic=0.0, curve=[(0.0, 0.0, 0.0)])


def read_generators(net: pandapowerNet, position_of_bus: dict[int, int], name: str) -> Generators:
    """The generators in service at these buses. Limits or costs that make no sense are refused."""
    faults = Faults()
    units = list(_units(net, position_of_bus))
    if any("case_row" in net[element] for element in GENERATOR_TABLES):
        units.sort(key=lambda unit: unit.number)
    costs = _costs(net)
    segments = []
    cost_per_h = []
    priced = []
    for owner, unit in enumerate(units):
        cost = None
        if unit.is_controllable or unit.element == "gen":
            cost = costs.get((unit.element, unit.index_in_table))
        priced.append(cost is not None)
        cost = _without_rounding(cost or _FREE)
        if problem := _problem(unit, cost):
            kind = "generator" if "case_row" in net[unit.element] else unit.element
            faults.add(f"{name}, {kind} {unit.number}", problem)
        sign = -1.0 if unit.element in _CONSUMERS else 1.0
        # Pieces beyond the generator's limits are kept, because a series may move those limits.
        lows_mw, _, slopes = np.array(cost.curve, float).T
        bends_mw = lows_mw[1:]
        widths_mw = np.diff([0.0, *bends_mw, max([unit.max_mw, *bends_mw])])
        for width_mw, slope in zip(widths_mw, slopes, strict=True):
            segments.append((owner, width_mw, sign * (cost.linear + slope), cost.quadratic))
        cost_per_h.append(sign * cost.constant)
    faults.raise_if_any()
    owners, segment_max_mw, linears, quadratics = np.array(segments, float).T
    return Generators(
        number=np.array([unit.number for unit in units]),
        element=[unit.element for unit in units],
        bus=np.array([unit.bus for unit in units]),
        min_mw=np.array([unit.min_mw for unit in units]),
        max_mw=np.array([unit.max_mw for unit in units]),
        set_point_mw=np.array([unit.set_point_mw for unit in units]),
        cost_per_h=np.array(cost_per_h),
        segment_owner=owners.astype(np.int64),
        segment_max_mw=segment_max_mw,
        segment_linear=linears,
        segment_quadratic=quadratics,
        priced=np.array(priced),
        is_slack=np.array([unit.is_slack for unit in units]),
        must_run=np.array([not unit.is_controllable for unit in units]),
        **_operating_data(net, units),
    )


def _operating_data(net: pandapowerNet, units: list[_Generator]) -> Columns:
    """Names, and what the readers of other formats have left in columns such as `case_fuel`."""
    columns = Columns()
    for key, default in OPERATING_DEFAULTS.items():
        title = key if key == "name" else f"case_{key}"
        given = {
            (element, index): value
            for element in GENERATOR_TABLES
            if title in net[element]
            for index, value in net[element][title].dropna().items()
        }
        cells = [given.get((unit.element, unit.index_in_table), default) for unit in units]
        if isinstance(default, str):
            columns[key] = [str(cell) for cell in cells]
        else:
            columns[key] = np.array(cells, float)
    return columns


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
    falls = (np.diff(slopes) < 0).any()
    is_well_formed = (np.isfinite(widths * slopes) & (widths > 0)).all()
    if not (falls and is_well_formed):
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
    coefficients = [cost.constant, cost.linear, cost.quadratic, *slopes]
    if not np.isfinite(coefficients).all():
        return "its cost has an empty or infinite value; give a number"
    if max(*np.abs(coefficients), unit.min_mw, -unit.max_mw) > MAX_MAGNITUDE:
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
        table = net[element]
        if table.empty:
            continue
        free = is_controllable(net, element) | (element == "ext_grid")
        chosen = table.in_service & table.bus.isin(position_of_bus)
        if element in _CONSUMERS:
            chosen &= free
        for row, controllable in zip(table[chosen].itertuples(), free[chosen], strict=True):
            yield _unit(row, element, position_of_bus[row.bus], bool(controllable))


def _unit(row: TableRow, element: str, bus: int, controllable: bool) -> _Generator:
    is_slack = element == "ext_grid" or (element == "gen" and bool(row.slack))
    set_point_mw = 0.0 if is_slack else float(row.p_mw * row.scaling)
    if controllable:
        low = _value(row, "min_p_mw", -np.inf)
        high = _value(row, "max_p_mw", np.inf)
        # Some tools write a huge number for no limit.
        low = -np.inf if low < -MAX_MAGNITUDE else low
        high = np.inf if high > MAX_MAGNITUDE else high
    else:
        low = high = float(row.p_mw * row.scaling)
    unit = _Generator(
        number=int(_value(row, "case_row", row.Index)),
        element=element,
        index_in_table=row.Index,
        bus=bus,
        is_slack=is_slack,
        is_controllable=controllable,
        set_point_mw=set_point_mw,
        min_mw=low,
        max_mw=high,
    )
    if element in _CONSUMERS:
        return unit._replace(set_point_mw=-set_point_mw, min_mw=-high, max_mw=-low)
    return unit


def _value(row: TableRow, column: str, default: float) -> float:
    value = getattr(row, column, default)
    return float(default if pd.isna(value) else value)
