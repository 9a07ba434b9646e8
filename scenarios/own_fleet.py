"""A fleet of your own joins the pjm5 price rounds from another process."""

from pathlib import Path

import mosaik

from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    "Market": {"python": "mosaik_components.flexmarket:MarketSimulator"},
    "Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"},
    "Grid": {"python": "mosaik_components.flexmarket:GridSimulator"},
    "Results": {"python": "mosaik_components.flexmarket:ResultsSimulator"},
    # It connects to mosaik on loopback.
    "Pumps": {"cmd": "%(python)s own_fleet_sim.py %(addr)s", "cwd": str(Path(__file__).parent)},
}
SCENARIO = "pjm5"
OUT = "results/own_fleet"
PUMPS_BUS = 3
END = 24 * 3600  # seconds

with mosaik.World(SIM_CONFIG, max_loop_iterations=100_000) as world:
    with world.group():
        market_sim = world.start("Market", scenario=SCENARIO)
        fleets = world.start("Fleets", scenario=SCENARIO).Fleets()
        pumps = world.start("Pumps", step_size=1800).Pumps(power_mw=40, energy_mwh=300)
    market = market_sim.Market()
    grid = world.start("Grid", scenario=SCENARIO).Grid()
    results = world.start("Results", scenario=SCENARIO).Results(out=OUT)

    connect_fleets(world, market_sim, fleets.children)
    connect_fleets(world, market_sim, [pumps], bus=PUMPS_BUS)

    grid_buses = {bus.extra_info["bus"]: bus for bus in grid.children}
    for bus in market.children:
        powers = "P_load[MW]", "Q_load[MVar]", "P_gen[MW]"
        world.connect(bus, grid_buses[bus.extra_info["bus"]], *powers)
    for fleet in fleets.children:
        powers = ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]")
        world.connect(fleet, grid_buses[fleet.extra_info["bus"]], *powers)
    world.connect(pumps, grid_buses[PUMPS_BUS], ("P[MW]", "P_load[MW]"))

    # The market's record covers the pumps.
    for entity in (market, fleets, grid):
        world.connect(entity, results, "record")

    world.run(until=END)

print(f"Results are in {OUT}.")
