"""Whether the grid hosts one value of the key, and if not, why."""

from __future__ import annotations

import numpy as np

from flexmarket.capacity.operation import Operation, operate
from flexmarket.capacity.power_flow import FlowCheck, Limit, check_flow
from flexmarket.capacity.variants import Seen, Variants
from flexmarket.coordination.settlement import Stop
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
_UNMET = ("unmet_kwh", "missed_heat_kwh")


def run_trial(
    variants: Variants, coordination: str, seed: int, value: float, curtailment: float
) -> Json:
    """A row of the table of trials. `curtailment` is the share of PV energy that may be lost."""
    is_coordinated = coordination != variants.coordinations[0]
    builder = variants.at(value, seed, coordination)
    if is_coordinated:
        operation = operate(builder)
    else:
        operation = operate(variants.at(value, seed, coordination, Seen.TRANSMISSION))
    flow = check_flow(builder, operation, _held(builder, is_coordinated))
    losses = _losses(builder, operation)
    limit = flow.worst
    cause = Cause.BROKEN if limit.is_broken else None
    if is_coordinated and operation.summary["stop_reason"] == Stop.OUT_OF_ROUNDS and cause:
        cause = Cause.UNCONVERGED
    elif not cause and (is_coordinated or len(flow.tightest) < builder.timeline.slots):
        cause, limit = _shortage(operation, flow)
    # Only a nodal market can take from the devices for the grid's sake.
    may_lose = is_coordinated and not cause and builder.market.kind == "nodal"
    if may_lose and _is_too_much(losses, dict.fromkeys(losses, 0.0), curtailment):
        unlimited = operate(variants.at(value, seed, coordination, Seen.NONE))
        cause = _is_too_much(losses, _losses(builder, unlimited), curtailment)
        if cause is Cause.CURTAILED:
            limit = flow.tightest[(operation.curtailed_mw - unlimited.curtailed_mw).argmax()]
    row = {"coordination": coordination, "seed": seed, "value": value, "hosted": not cause}
    row |= {
        "cause": str(cause or ""),
        "limit": limit.name,
        "time": builder.timeline.starts[limit.slot],
    }
    row |= {
        key: getattr(limit, key)
        for key in ("slot", "element", "number", "found", "allowed", "unit")
    }
    return row | _size(builder, variants.fleet, value) | losses | flow.extremes


def _held(builder: RunBuilder, is_coordinated: bool) -> Seen:
    """Plans keep a margin from each limit. Generators, and later windows, may use it up."""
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


def _losses(builder: RunBuilder, operation: Operation) -> dict[str, float]:
    """What the devices of all fleets go without."""
    fleets = operation.summary["fleets"]

    def total(*keys: str) -> float:
        return sum(each.get(key) or 0.0 for each in fleets.values() for key in keys)

    kinds = {x.name: x.kind for x in map(builder.fleet, range(len(builder.fleet_names)))}
    shedding = [x for name, x in fleets.items() if issubclass(kinds[name], Sheddable)]
    fed_in_mwh = -sum(x["energy_mwh"] for x in fleets.values() if "curtailed_kwh" in x)
    curtailed_kwh = total("curtailed_kwh")
    return {
        "curtailed_kwh": curtailed_kwh,
        "curtailed_share": curtailed_kwh / max(curtailed_kwh + KW_PER_MW * fed_in_mwh, NOISE),
        "unmet_kwh": total(*_UNMET),
        "shed_kwh": KW_PER_MW * sum(max(-x["energy_mwh"], 0.0) for x in shedding),
        "missed_comfort_c_h": total("missed_comfort_c_h"),
    }


def _is_too_much(
    losses: dict[str, float], anyway: dict[str, float], curtailment: float
) -> Cause | None:
    """`anyway` is what the devices would go without in a grid that has no limits."""
    beyond = {key: losses[key] - anyway[key] * (1 + NOISE_SHARE) for key in losses}
    if beyond["curtailed_share"] > max(curtailment, NOISE_SHARE):
        return Cause.CURTAILED
    if beyond["shed_kwh"] > NOISE:
        return Cause.SHED
    return Cause.UNMET if max(beyond["unmet_kwh"], beyond["missed_comfort_c_h"]) > NOISE else None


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
