"""How the simulators are connected."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any


def connect_fleets(world: Any, market_simulator: Any, fleets: Iterable[Any]) -> None:
    """Let fleets take part in a market's rounds.

    `fleets` are `Fleet` entities: the children of a `Fleets` entity. Their simulators and the
    market's must have been started in one `world.group()`.
    """
    for fleet in fleets:
        info = fleet.extra_info
        where = {key: info[key] for key in ("fleet", "bus", "mvar_per_mw") if key in info}
        participant = market_simulator.Participant(**where)
        world.connect(participant, fleet, "signal")
        world.connect(fleet, participant, "answer", weak=True)


def connect_grid(world: Any, grid: Any, market: Any, fleets: Sequence[Any]) -> None:
    grid_buses = {bus.extra_info["bus"]: bus for bus in grid.children}
    for bus in market.children:
        powers = "P_load[MW]", "Q_load[MVar]", "P_gen[MW]"
        world.connect(bus, grid_buses[bus.extra_info["bus"]], *powers)
    for fleet in fleets:
        pairs = ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]")
        world.connect(fleet, grid_buses[fleet.extra_info["bus"]], *pairs)
