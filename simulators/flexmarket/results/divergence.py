"""Why an AC power flow does not converge, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.grid.feeders import System
from flexmarket.markets.causes import Change
from flexmarket.markets.market import Demand
from flexmarket.results.remedies import remedies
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
    """Finds by bisection how much of the buses' net loads the grid can carry, and what helps."""

    def voltages_pu(share: Floats | float) -> Floats:
        """NaN in each part of the system whose power flow does not converge."""
        state = grid.solve_ac((share * load_mw)[:, None], (share * load_mvar)[:, None], is_out)
        return np.asarray(state.vm_pu[:, 0])

    head = f"The AC power flow does not converge in slot {slot} ({run.timeline.label(slot)})"
    failed = np.isnan(voltages_pu(1.0))
    carried = 0.0
    step = 0.5
    for _ in range(HALVINGS):
        carried += step * bool(np.isfinite(voltages_pu(carried + step)).all())
        step /= 2
    if not carried:
        return (
            f"{head}, not even with {2 * step:.0%} of the power. Check the units of the demand, "
            f"and the impedances in grid.case.\n{_use_dc(run.top)}"
        )
    # The power of a substation is whatever the flow needs, so it causes nothing.
    failed[grid.generators.bus[grid.generators.is_slack]] = False
    feeds = failed & (load_mw < 0)
    draws = failed & ~feeds
    without_feed_in, without_load = (
        bool(np.isfinite(voltages_pu(np.where(left_out, 0.0, 1.0))).all())
        for left_out in (feeds, draws)
    )
    is_feed_in = without_feed_in if without_feed_in != without_load else load_mw[failed].sum() < 0
    if run.market.kind == "nodal" and not grid.is_feeder:
        # Dispatched generators follow the demand, so only output that must be taken is at fault.
        units = grid.generators
        renewable_mw = demand.renewable_mw[:, slot]
        forced_mw = (
            np.maximum(units.min_mw, 0.0)[feeds[units.bus]].sum() + renewable_mw[feeds].sum()
        )
        is_feed_in = is_feed_in and forced_mw > -carried * load_mw[feeds].sum()
    power_mw = np.abs(load_mw) * (feeds if is_feed_in else draws)
    vm_pu = voltages_pu(carried)
    worst = np.where(failed, np.abs(vm_pu - 1), -1.0).argmax()
    lines = [
        f"{head}: the grid cannot carry the {power_mw.sum():,.4g} MW that are "
        f"{'fed in' if is_feed_in else 'drawn'}.",
        f"It converges with about {carried:.0%} of each bus's power. The voltage at bus "
        f"{grid.bus_numbers[worst]} is then {vm_pu[worst]:.2f} pu.",
    ]
    series_mw = (demand.renewable_mw if is_feed_in else demand.inflexible_mw)[:, slot]
    fixes = [
        *_less_power(run.top, grid, series_mw, is_feed_in, power_mw, carried),
        _use_dc(run.top),
    ]
    return "\n".join([*lines, *(f"  - {fix}" for fix in fixes)])


def _less_power(
    top: schema.TopLevel,
    grid: System,
    series_mw: Floats,
    is_feed_in: bool,
    power_mw: Floats,
    carried: float,
) -> Iterator[str]:
    """The power comes from the scenario's series, and from generators or fleets.

    One of the two is not worth lowering if the other alone is more than the grid can carry.
    """
    series_mw = np.clip(series_mw, 0.0, power_mw)
    others_mw = power_mw - series_mw
    most_mw = carried * power_mw.sum()
    are_both = min(series_mw.sum(), others_mw.sum()) > most_mw
    if are_both:
        yield "Make both of the next two changes."
    if are_both or others_mw.sum() <= most_mw:
        parts = [number for number, span in enumerate(grid.spans) if series_mw[span].any()]
        change = Change.LESS_RENEWABLE if is_feed_in else Change.LESS_DEMAND
        yield from remedies(grid, top, {change: parts})
    if are_both or (series_mw.sum() <= most_mw and others_mw.any()):
        bus = grid.bus_numbers[others_mw.argmax()]
        if is_feed_in:
            yield f"Lower the output of the grid's generators. Most is fed in at bus {bus}."
        else:
            yield f"Give the fleets fewer devices. They draw most at bus {bus}."


def _use_dc(top: schema.TopLevel) -> str:
    tables = (top.grid, *top.feeder)
    keys = [key for key in ("min_vm_pu", "max_vm_pu") if any(key in each for each in tables)]
    without = f", and take out {' and '.join(keys)}" * bool(keys)
    return f'Set grid.power_flow = "dc"{without}. Voltages are then not computed.'
