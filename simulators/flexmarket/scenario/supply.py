"""The generators' limits and costs, with the series that the scenario gives them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flexmarket.errors import InputError
from flexmarket.markets.supply import Supply
from flexmarket.network.feeders import System
from flexmarket.scenario.network import position_in

if TYPE_CHECKING:
    from flexmarket.scenario.study import Study


def read_supply(study: Study, grid: System) -> Supply:
    assert study.network is not None
    units, spec, slots = grid.generators, study.network.spec, study.timeline.slots
    min_mw, max_mw = (np.repeat(mw[:, None], slots, axis=1) for mw in (units.min_mw, units.max_mw))
    price = np.full(min_mw.shape, np.nan)
    profile_mw = study.loads.generator_mw
    follows = ~np.isnan(profile_mw)
    is_fixed = (units.min_mw == units.max_mw)[:, None]
    min_mw = np.where(
        follows, np.where(is_fixed, profile_mw, np.minimum(min_mw, profile_mw)), min_mw
    )
    max_mw = np.where(follows, profile_mw, max_mw)
    elements = np.array(units.element)
    if spec.import_price is not None:
        price[units.is_slack] = study.series.read(spec.import_price, "grid.import_price", "price")
    added = iter(np.flatnonzero(elements == "added").tolist())
    for index, unit in enumerate(spec.generator):
        key = f"grid.generator[{index}]"
        if unit.generator is None:
            at = next(added)
        else:
            at = position_in(units, unit.generator, unit.element, f"{study.label}, {key}.generator")
        if unit.available_mw is not None:
            max_mw[at] = study.series.read(unit.available_mw, f"{key}.available_mw", at_least=0.0)
            min_mw[at] = 0.0 if is_fixed[at] else np.minimum(min_mw[at], max_mw[at])
        if unit.price is not None:
            price[at] = study.series.read(unit.price, f"{key}.price", "price")

    repriced = ~np.isnan(price[:, 0])
    free = ~units.priced & ~repriced & (min_mw < max_mw).any(axis=1) & ~is_fixed[:, 0]
    if free.any():
        names = [f"{e} {n}" for e, n in zip(elements[free], units.number[free], strict=True)]
        raise InputError(
            f"{study.label}, grid.case: {', '.join(names[:12])}{' and more' * (len(names) > 12)} "
            "can be dispatched but has no cost. Give costs in the file, grid.import_price for a "
            "substation, or a price in [[grid.generator]]"
        )
    own = ~repriced[units.segment_owner]
    units = replace(
        units,
        cost_per_h=units.cost_per_h * ~repriced,
        segment_linear=units.segment_linear * own,
        segment_quadratic=units.segment_quadratic * own,
    )
    return Supply(units, min_mw, max_mw, np.nan_to_num(price), np.ones_like(price))
