"""mosaik-pv and mosaik-csv feed a receding market and its grid. Needs the extra `examples`."""

from pathlib import Path

import mosaik

from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    "Market": {"python": "mosaik_components.flexmarket:MarketSimulator"},
    "Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"},
    "Grid": {"python": "mosaik_components.flexmarket:GridSimulator"},
    "Results": {"python": "mosaik_components.flexmarket:ResultsSimulator"},
    "CSV": {"python": "mosaik_csv:CSV"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
}
START = "2019-01-21 06:00:00"
SCENARIO = {
    "name": "pv_and_csv",
    "time": {"start": START, "slot_minutes": 60, "slots": 12},
    "grid": {"case": "pjm5"},
    "demand": {"total_mw": 750},
    "market": {"kind": "nodal"},
    # Other simulators' power is known only slot by slot, so the market has to clear as it goes.
    "receding": {"window_slots": 6},
    "fleet": [
        {
            "name": "batteries",
            "kind": "battery",
            "bus": 4,
            "count": 5000,
            "capacity_kwh": 10,
            "initial_kwh": 5,
            "power_kw": 5,
        }
    ],
}
# Made-up values for each hour from 06:00. mosaik-csv needs a row beyond the last step.
DNI_W_M2 = [0, 0, 400, 650, 780, 350, 830, 810, 760, 650, 380, 0, 0]
FACTORY_MW = [20, 60, 80, 80, 80, 80, 40, 80, 80, 80, 60, 20, 20]
DATA = Path("results/pv_and_csv_input.csv")
OUT = "results/pv_and_csv"
END = 12 * 3600  # seconds

rows = [
    f"2019-01-21 {6 + hour:02}:00:00,{dni},{factory_mw}\n"
    for hour, (dni, factory_mw) in enumerate(zip(DNI_W_M2, FACTORY_MW, strict=True))
]
DATA.parent.mkdir(exist_ok=True)
DATA.write_text("".join(["time,DNI[W/m2],P[MW]\n", *rows]))

with mosaik.World(SIM_CONFIG, max_loop_iterations=100_000) as world:
    with world.group():
        market_sim = world.start("Market", scenario=SCENARIO)
        fleets = world.start("Fleets", scenario=SCENARIO).Fleets()
    market = market_sim.Market()
    grid = world.start("Grid", scenario=SCENARIO).Grid()
    results = world.start("Results", scenario=SCENARIO).Results(out=OUT)
    data = world.start("CSV", sim_start=START, datafile=str(DATA)).Data()
    pv_sim = world.start("PV", start_date=START, step_size=3600)
    pv = pv_sim.PV(latitude=40, area=1_000_000, efficiency=0.2)

    connect_fleets(world, market_sim, fleets.children)

    world.connect(data, pv, "DNI[W/m2]")
    world.connect(pv, market_sim.Injection(bus=2), ("P[MW]", "P_gen[MW]"))
    world.connect(data, market_sim.Injection(bus=3), ("P[MW]", "P_load[MW]"))

    # The market's buses include the injections, so these must not go to the grid a second time.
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
