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
        participant = market_simulator.Participant(fleet=info["fleet"], bus=info["bus"])
        world.connect(participant, fleet, "signal")
        world.connect(fleet, participant, "answer", weak=True)


def connect_grid(world: Any, grid: Any, market: Any, fleets: Sequence[Any]) -> None:
    grid_buses = {bus.extra_info["bus"]: bus for bus in grid.children}
    for bus in market.children:
        world.connect(bus, grid_buses[bus.extra_info["bus"]], "P_load[MW]", "P_gen[MW]")
    for fleet in fleets:
        world.connect(fleet, grid_buses[fleet.extra_info["bus"]], ("P[MW]", "P_load[MW]"))
