"""Why an AC power flow does not converge, in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.diagnosis.remedies import remedies
from flexmarket.grid.feeders import System
from flexmarket.markets.causes import Change
from flexmarket.markets.market import Demand
from flexmarket.scenario import schema
from flexmarket.scenario.record import RunRecord

HALVINGS = 7


def why_diverged(
    run: RunRecord,
    demand: Demand,
    grid: System,
    slot: int,
    load_mw: Floats,
    load_mvar: Floats,
    is_out: Mask,
) -> str:
    """Say how much of the buses' net loads the grid can carry in this slot, and what helps."""

    def voltages_pu(share: Floats | float) -> Floats:
        """NaN in each part of the system whose power flow does not converge."""
        state = grid.solve_ac((share * load_mw)[:, None], (share * load_mvar)[:, None], is_out)
        return np.asarray(state.vm_pu[:, 0])

    def converges(share: Floats | float) -> bool:
        return bool(np.isfinite(voltages_pu(share)).all())

    head = f"The AC power flow does not converge in slot {slot} ({run.timeline.label(slot)})"
    carried = _largest_share(converges)
    if not carried:
        return (
            f"{head}, not even with {0.5**HALVINGS:.0%} of the power. Check the units of the "
            f"demand, and the impedances in grid.case.\n{_use_dc(run.top)}"
        )

    failed = np.isnan(voltages_pu(1.0))
    # The power of a substation is whatever the flow needs, so it causes nothing.
    failed[grid.generators.bus[grid.generators.is_slack]] = False
    feeds = failed & (load_mw < 0)
    draws = failed & ~feeds
    converges_without_feed_in = converges(np.where(feeds, 0.0, 1.0))
    converges_without_load = converges(np.where(draws, 0.0, 1.0))
    if converges_without_feed_in == converges_without_load:
        is_feed_in = load_mw[failed].sum() < 0
    else:
        is_feed_in = converges_without_feed_in
    if is_feed_in and run.market.kind == "nodal" and not grid.is_feeder:
        # Dispatched generators follow the demand, so only output that must be taken is at fault.
        units = grid.generators
        minimum_mw = np.maximum(units.min_mw, 0.0)[feeds[units.bus]].sum()
        renewable_mw = demand.renewable_mw[feeds, slot].sum()
        is_feed_in = minimum_mw + renewable_mw > -carried * load_mw[feeds].sum()

    at_fault = feeds if is_feed_in else draws
    power_mw = np.where(at_fault, np.abs(load_mw), 0.0)
    vm_pu = voltages_pu(carried)
    worst = np.where(failed, np.abs(vm_pu - 1), -1.0).argmax()
    lines = [
        f"{head}: the grid cannot carry the {power_mw.sum():,.4g} MW that are "
        f"{'fed in' if is_feed_in else 'drawn'}.",
        f"It converges with about {carried:.0%} of each bus's power. The voltage at bus "
        f"{grid.bus_numbers[worst]} is then {vm_pu[worst]:.2f} pu.",
    ]
    series_mw = demand.renewable_mw if is_feed_in else demand.inflexible_mw
    fixes = list(_less_power(run.top, grid, series_mw[:, slot], is_feed_in, power_mw, carried))
    fixes.append(_use_dc(run.top))
    return "\n".join(lines + [f"  - {fix}" for fix in fixes])


def _largest_share(converges: Callable[[float], bool]) -> float:
    """By bisection. It is 0 if the power flow fails at every share that is tried."""
    carried = 0.0
    step = 0.5
    for _ in range(HALVINGS):
        if converges(carried + step):
            carried += step
        step /= 2
    return carried


def _less_power(
    top: schema.TopLevel,
    grid: System,
    series_mw: Floats,
    is_feed_in: bool,
    power_mw: Floats,
    carried: float,
) -> Iterator[str]:
    """How to lower the power that is at fault.

    It comes from the scenario's series, and from generators or fleets. Lowering one of the two does
    not help if the other alone is more than the grid can carry.
    """
    series_mw = np.clip(series_mw, 0.0, power_mw)
    others_mw = power_mw - series_mw
    most_mw = carried * power_mw.sum()
    needs_both = min(series_mw.sum(), others_mw.sum()) > most_mw
    if needs_both:
        yield "Make both of the next two changes."
    if needs_both or others_mw.sum() <= most_mw:
        parts = [number for number, span in enumerate(grid.spans) if series_mw[span].any()]
        change = Change.LESS_RENEWABLE if is_feed_in else Change.LESS_DEMAND
        yield from remedies(grid, top, {change: parts})
    if needs_both or (series_mw.sum() <= most_mw and others_mw.any()):
        bus = grid.bus_numbers[others_mw.argmax()]
        if is_feed_in:
            yield f"Lower the output of the grid's generators. Most is fed in at bus {bus}."
        else:
            yield f"Give the fleets fewer devices. They draw most at bus {bus}."


def _use_dc(top: schema.TopLevel) -> str:
    tables = (top.grid, *top.feeder)
    keys = [key for key in ("min_vm_pu", "max_vm_pu") if any(key in each for each in tables)]
    without = f", and take out {' and '.join(keys)}" if keys else ""
    return f'Set grid.power_flow = "dc"{without}. Voltages are then not computed.'
