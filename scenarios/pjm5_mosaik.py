"""The pjm5 scenario as a plain mosaik script, to copy and extend."""

import mosaik

from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    "Market": {"python": "mosaik_components.flexmarket:MarketSimulator"},
    # In a process of its own: {"cmd": "%(python)s -P -m mosaik_components.flexmarket %(addr)s"}
    "Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"},
    "Grid": {"python": "mosaik_components.flexmarket:GridSimulator"},
    "Results": {"python": "mosaik_components.flexmarket:ResultsSimulator"},
}
SCENARIO = "pjm5"
OUT = "results/pjm5_mosaik"
END = 24 * 3600  # seconds

# Each price round is one loop iteration inside the first time step.
with mosaik.World(SIM_CONFIG, max_loop_iterations=100_000) as world:
    with world.group():
        market_sim = world.start("Market", scenario=SCENARIO)
        fleet_sim = world.start("Fleets", scenario=SCENARIO)
    # Outside the group, these two see only what the rounds end on.
    grid_sim = world.start("Grid", scenario=SCENARIO)
    results_sim = world.start("Results", scenario=SCENARIO)

    market = market_sim.Market()
    fleets = fleet_sim.Fleets()
    grid = grid_sim.Grid()
    results = results_sim.Results(out=OUT)

    connect_fleets(world, market_sim, fleets.children)

    grid_buses = {bus.extra_info["bus"]: bus for bus in grid.children}
    for bus in market.children:
        powers = "P_load[MW]", "Q_load[MVar]", "P_gen[MW]"
        world.connect(bus, grid_buses[bus.extra_info["bus"]], *powers)
    for fleet in fleets.children:
        powers = ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]")
        world.connect(fleet, grid_buses[fleet.extra_info["bus"]], *powers)

    for entity in (market, fleets, grid):
        world.connect(entity, results, "record")

    world.run(until=END)

print(f"Results are in {OUT}.")
