"""EVs follow a night tariff on mosaik-pandapower-2's grid. Needs the extra `examples`."""

from pathlib import Path

import mosaik

from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    "Market": {"python": "mosaik_components.flexmarket:MarketSimulator"},
    "Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"},
    "Grid": {"python": "mosaik_components.pandapower:Simulator"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}
START = "2019-01-15 12:00:00"
EVS = {
    "kind": "ev",
    "count": 40,
    "arrival": {"mean": "19:00", "sd_h": 1.5},
    "stay_h": {"mean": 12, "sd": 1},
    "energy_kwh": {"low": 8, "high": 20},
    "power_kw": 7,
    "power_factor": 0.95,
}
BUS_OF = {"village": 17, "depot": 24, "estate": 32}
# A tariff is the same everywhere, so the market need not know the grid.
SCENARIO = {
    "time": {"start": START, "slot_minutes": 60, "slots": 24},
    "market": {"kind": "tariff", "price": [200] * 11 + [90, 80, 70, 75, 85, 95] + [200] * 7},
    "fleet": [{"name": name, **EVS} for name in BUS_OF],
}
OUT = Path("results/pandapower_grid.csv")
END = 24 * 3600  # seconds

OUT.parent.mkdir(exist_ok=True)
with mosaik.World(SIM_CONFIG, max_loop_iterations=100_000) as world:
    with world.group():
        market_sim = world.start("Market", scenario=SCENARIO)
        fleets = world.start("Fleets", scenario=SCENARIO).Fleets()
    grid = world.start("Grid", step_size=3600).Grid(network_function="case33bw")
    writer = world.start("Writer", start_date=START, output_file=str(OUT)).CSVWriter()

    connect_fleets(world, market_sim, fleets.children)

    # That grid keeps its own loads, and the EVs come on top.
    buses = {bus.extra_info["index"]: bus for bus in grid.children if bus.type == "Bus"}
    for fleet in fleets.children:
        powers = ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]")
        world.connect(fleet, buses[BUS_OF[fleet.extra_info["fleet"]]], *powers)
    for bus in buses.values():
        world.connect(bus, writer, "Vm[pu]")

    world.run(until=END)

print(f"Voltages are in {OUT}.")
