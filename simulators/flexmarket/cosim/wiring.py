"""How the simulators are connected."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from mosaik.exceptions import ScenarioError
from mosaik.scenario import Entity, ModelFactory, World

from flexmarket.errors import InputError
from flexmarket.protocol.wire import Json

ANSWER_TIMEOUT_S = 600.0


def connect_fleets(
    world: World,
    market_simulator: ModelFactory,
    fleets: Iterable[Entity],
    *,
    bus: int | None = None,
    timeout_s: float | None = ANSWER_TIMEOUT_S,
) -> None:
    """Let fleets take part in a market's rounds.

    `fleets` are the children of a `Fleets` entity, or a user's own entities. Their simulators and
    the market's must have been started in one `world.group()`. `bus` is for those whose
    `extra_info` has none. A user's fleet in another process has `timeout_s` for each answer.
    """
    participant = None
    for fleet in fleets:
        _check_attributes(fleet)
        info = fleet.extra_info if isinstance(fleet.extra_info, dict) else {}
        params: Json = {"fleet": fleet.full_id, "source": fleet.full_id, "timeout_s": timeout_s}
        if bus is not None:
            params["bus"] = bus
        params |= {key: info[key] for key in ("fleet", "bus", "mvar_per_mw") if key in info}
        participant = market_simulator.Participant(**params, ours=_is_ours(fleet))
        try:
            world.connect(fleet, participant, "answer", weak=True)
        except ScenarioError as error:
            raise InputError(
                f"{fleet.sid} and {participant.sid} are not in one group. Start both inside the "
                "same `with world.group():`."
            ) from error
        world.connect(participant, fleet, "signal")
    if participant is not None:
        # Wakes the market even if nobody answers, so that it can say who did not.
        world.connect(participant, participant, "waiting", weak=True)


def _is_ours(fleet: Entity) -> bool:
    """Ours give whole answers, and keep a record of their own."""
    collection = fleet.model_mock._factory.models.get("Fleets")
    return collection is not None and "record" in collection.output_attrs


def _check_attributes(fleet: Entity) -> None:
    if not fleet.triggered_by("signal") or "answer" not in fleet.model_mock.event_outputs:
        fix = (
            'Make its simulator "hybrid", with `signal` and `answer` among the model\'s "attrs", '
            '"trigger": ["signal"] and "non-persistent": ["answer"].'
        )
        if fleet.children:
            fix = "Pass its `children` to connect_fleets."
        raise InputError(f"{fleet.full_id} cannot take part in rounds. {fix}")


def connect_grid(world: World, grid: Entity, market: Entity, fleets: Sequence[Entity]) -> None:
    """Give the grid's buses the powers of the market's buses and of the fleets."""
    # The market's record says which generators are off, and so hold no voltage.
    world.connect(market, grid, ("record", "market_record"))
    grid_buses = {bus.extra_info["bus"]: bus for bus in grid.children}
    for bus in market.children:
        grid_bus = grid_buses[bus.extra_info["bus"]]
        world.connect(bus, grid_bus, "P_load[MW]", "Q_load[MVar]", "P_gen[MW]")
    for fleet in fleets:
        grid_bus = grid_buses[fleet.extra_info["bus"]]
        world.connect(fleet, grid_bus, ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]"))
