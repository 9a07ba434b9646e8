"""Whether the grid hosts one value of the key, and if not, why."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.capacity.operation import Operation, operate
from flexmarket.capacity.power_flow import FlowCheck, Limit, check_flow
from flexmarket.capacity.variants import Seen, Variants
from flexmarket.coordination.agreement import Stop
from flexmarket.devices.abilities import Sheddable
from flexmarket.protocol.quantities import KW_PER_MW
from flexmarket.protocol.wire import Json
from flexmarket.results.capacity import Cause
from flexmarket.scenario.build import RunBuilder

# The market keeps a margin from each limit. A limit this near counts as the one that binds.
BINDING = 5e-3
# Less than this share of the energy is lost to that margin, or to the market's gap.
NOISE_SHARE = 1e-3
# Less than this is rounding, in kWh or in degree-hours.
NOISE = 1e-3


class Losses(NamedTuple):
    """What the devices of all fleets go without."""

    curtailed_kwh: float = 0.0
    curtailed_share: float = 0.0
    unmet_kwh: float = 0.0
    shed_kwh: float = 0.0
    missed_comfort_c_h: float = 0.0


def run_trial(
    variants: Variants, coordination: str, seed: int, value: float, curtailment: float
) -> Json:
    """A row of the table of trials. `curtailment` is the share of PV energy that may be lost."""
    is_coordinated = coordination != variants.uncoordinated
    builder = variants.at(value, seed, coordination)
    if is_coordinated:
        operation = operate(builder)
    else:
        operation = operate(variants.at(value, seed, coordination, Seen.TRANSMISSION))
    flow = check_flow(builder, operation, _held(builder, is_coordinated))
    losses = _losses(builder, operation)
    limit = flow.worst
    cause: Cause | None = None
    ended_early = len(flow.tightest) < builder.timeline.slots
    if limit.is_broken:
        ran_out = is_coordinated and operation.summary["stop_reason"] == Stop.OUT_OF_ROUNDS
        cause = Cause.UNCONVERGED if ran_out else Cause.BROKEN
    elif is_coordinated or ended_early:
        cause, limit = _shortage(operation, flow)

    # Only a nodal market can take from the devices for the grid's sake.
    may_lose = is_coordinated and cause is None and builder.market.kind == "nodal"
    if may_lose and _excessive_loss(losses, Losses(), curtailment):
        # Some losses may not be the grid's doing. A run without its limits tells which.
        unlimited = operate(variants.at(value, seed, coordination, Seen.NONE))
        cause = _excessive_loss(losses, _losses(builder, unlimited), curtailment)
        if cause is Cause.CURTAILED:
            worst_slot = (operation.curtailed_mw - unlimited.curtailed_mw).argmax()
            limit = flow.tightest[worst_slot]
    return {
        "coordination": coordination,
        "seed": seed,
        "value": value,
        "hosted": cause is None,
        "cause": str(cause or ""),
        "limit": limit.name,
        "time": builder.timeline.starts[limit.slot],
        "slot": limit.slot,
        "element": limit.element,
        "number": limit.number,
        "found": limit.found,
        "allowed": limit.allowed,
        "unit": limit.unit,
        **_size(builder, variants.fleet, value),
        **losses._asdict(),
        **flow.extremes._asdict(),
    }


def _held(builder: RunBuilder, is_coordinated: bool) -> Seen:
    """The limits that the market may dispatch right up to.

    A plan keeps a margin from each limit, but generators and later windows may use it up.
    """
    if builder.market.kind != "nodal" or builder.grid is None:
        return Seen.NONE
    available = builder.availability
    is_slack = builder.grid.generators.is_slack
    can_redispatch = (available.min_mw < available.max_mw)[~is_slack].any()
    uses_margin = can_redispatch or builder.receding is not None
    return Seen.ALL if is_coordinated and uses_margin else Seen.TRANSMISSION


def _shortage(operation: Operation, flow: FlowCheck) -> tuple[Cause | None, Limit]:
    """For a power flow within its limits: whether the market still could not serve all load."""
    summary = operation.summary
    limit = flow.worst
    if summary["feasible"] and not operation.unserved_mw.any():
        return None, limit
    shortages = summary["shortages"]
    if shortages:
        first = shortages[0]
        slot = first["slots"][int(np.argmax(first["mw"]))]
        limit = flow.tightest[slot]
        if limit.excess < -BINDING:
            limit = Limit(0.0, slot, first["what"])
    is_unconverged = not summary["feasible"] and summary["stop_reason"] == Stop.OUT_OF_ROUNDS
    return Cause.UNCONVERGED if is_unconverged else Cause.SHORTAGE, limit


def _losses(builder: RunBuilder, operation: Operation) -> Losses:
    fleets = operation.summary["fleets"]

    def total(*keys: str) -> float:
        return sum(fleet.get(key) or 0.0 for fleet in fleets.values() for key in keys)

    kinds = {name: builder.fleet(n).kind for n, name in enumerate(builder.fleet_names)}
    shedding = [fleet for name, fleet in fleets.items() if issubclass(kinds[name], Sheddable)]
    shed_mwh = sum(max(-fleet["energy_mwh"], 0.0) for fleet in shedding)
    solar = [fleet for fleet in fleets.values() if "curtailed_kwh" in fleet]
    fed_in_kwh = -KW_PER_MW * sum(fleet["energy_mwh"] for fleet in solar)
    curtailed_kwh = total("curtailed_kwh")
    return Losses(
        curtailed_kwh=curtailed_kwh,
        curtailed_share=curtailed_kwh / max(curtailed_kwh + fed_in_kwh, NOISE),
        unmet_kwh=total("unmet_kwh", "missed_heat_kwh"),
        shed_kwh=KW_PER_MW * shed_mwh,
        missed_comfort_c_h=total("missed_comfort_c_h"),
    )


def _excessive_loss(losses: Losses, anyway: Losses, curtailment: float) -> Cause | None:
    """The kind of loss that is more than is allowed, if there is one.

    `anyway` is what the devices would go without in a grid that has no limits.
    """

    def added(loss: float, unavoidable: float) -> float:
        return loss - unavoidable * (1 + NOISE_SHARE)

    if added(losses.curtailed_share, anyway.curtailed_share) > max(curtailment, NOISE_SHARE):
        return Cause.CURTAILED
    if added(losses.shed_kwh, anyway.shed_kwh) > NOISE:
        return Cause.SHED
    if added(losses.unmet_kwh, anyway.unmet_kwh) > NOISE:
        return Cause.UNMET
    if added(losses.missed_comfort_c_h, anyway.missed_comfort_c_h) > NOISE:
        return Cause.UNMET
    return None


def _size(builder: RunBuilder, position: int | None, value: float) -> dict[str, float | None]:
    """The varied fleet's devices, and the sum of their ratings."""
    if position is None:
        return {"devices": None, "installed_kw": np.nan}
    if value == 0:
        return {"devices": 0, "installed_kw": 0.0}
    fleet = builder.fleet(position)
    return {
        "devices": len(fleet.bus),
        "installed_kw": np.sum(fleet.days[0].get("power_kw", np.nan)),
    }
