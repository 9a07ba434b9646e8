"""The generators of a pandapower network, with limits and costs as its own OPF takes them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flexmarket.errors import Faults
from flexmarket.network.grid import Generators

GENERATOR_TABLES = ("ext_grid", "gen", "sgen")


class _Unit(NamedTuple):
    number: int
    element: str
    index_in_table: int
    bus: int
    min_mw: float
    max_mw: float


def read_generators(net: Any, position_of_bus: dict[int, int], name: str) -> Generators:
    faults = Faults()
    units = sorted(_units(net, position_of_bus), key=lambda unit: unit.number)
    polynomials = {(row.et, row.element): row for row in net.poly_cost.itertuples()}
    curves = {
        (row.et, row.element): row.points
        for row in net.pwl_cost.itertuples()
        if row.power_type == "p"
    }
    segments, cost_per_h = [], []
    for owner, unit in enumerate(units):
        key, place = (unit.element, unit.index_in_table), f"{name}, generator {unit.number}"
        cost = polynomials.get(key)
        constant, linear, quadratic = (
            (cost.cp0_eur, cost.cp1_eur_per_mw, cost.cp2_eur_per_mw2) if cost else (0.0, 0.0, 0.0)
        )
        curve = curves.get(key, [(0.0, 0.0, 0.0)])
        if not cost and key not in curves and unit.min_mw < unit.max_mw:
            faults.add(place, f"this {unit.element} has no cost; give it one")
        if quadratic < 0 or (np.diff([slope for *_, slope in curve]) < -1e-9).any():
            faults.add(place, "its marginal cost falls with output; give it a convex cost")
        # The first and last slopes go on to the generator's limits.
        edges = np.clip([unit.min_mw, *(low for low, *_ in curve[1:]), unit.max_mw], *unit[-2:])
        for part, (low, _, slope) in enumerate(curve):
            base_mw = edges[part] if part else 0.0
            limits = edges[part] - base_mw, edges[part + 1] - base_mw
            segments.append((owner, *limits, linear + slope, quadratic))
            if part and low < unit.min_mw:
                constant += (slope - curve[part - 1][2]) * (unit.min_mw - low)
        cost_per_h.append(constant)
    faults.raise_if_any()
    number, element, _, bus, min_mw, max_mw = zip(*units, strict=True)
    owners, *by_segment = np.array(segments, float).T
    return Generators(
        np.array(number),
        list(element),
        np.array(bus),
        np.array(min_mw),
        np.array(max_mw),
        np.array(cost_per_h),
        owners.astype(np.int64),
        *by_segment,
    )


def _units(net: Any, position_of_bus: dict[int, int]) -> Iterator[_Unit]:
    for element in GENERATOR_TABLES:
        for index, row in net[element].iterrows():
            if not row.in_service or row.bus not in position_of_bus:
                continue
            controllable = row.get("controllable", element == "gen")
            if element == "ext_grid" or (controllable is True or controllable is np.True_):
                low, high = row.get("min_p_mw", np.nan), row.get("max_p_mw", np.nan)
                limits = -np.inf if np.isnan(low) else low, np.inf if np.isnan(high) else high
            else:
                limits = (row.p_mw * row.scaling,) * 2
            number = int(row.get("case_row", index))
            yield _Unit(number, element, index, position_of_bus[row.bus], *map(float, limits))
