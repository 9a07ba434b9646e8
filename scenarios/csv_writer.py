"""mosaik-csv's writer collects pjm5's prices and powers. Needs the extra `examples`."""

from pathlib import Path

import mosaik

from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    "Market": {"python": "mosaik_components.flexmarket:MarketSimulator"},
    "Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}
SCENARIO = "pjm5"
START = "2019-01-15 12:00:00"  # the scenario's
OUT = Path("results/csv_writer.csv")
END = 24 * 3600  # seconds

OUT.parent.mkdir(exist_ok=True)
with mosaik.World(SIM_CONFIG, max_loop_iterations=100_000) as world:
    with world.group():
        market_sim = world.start("Market", scenario=SCENARIO)
        fleets = world.start("Fleets", scenario=SCENARIO).Fleets()
    market = market_sim.Market()
    # Outside the group, it writes one row a slot, and not one a round.
    writer = world.start("Writer", start_date=START, output_file=str(OUT)).CSVWriter()

    connect_fleets(world, market_sim, fleets.children)

    world.connect(market, writer, "reserve_price[/MWh]")
    for bus in market.children:
        world.connect(bus, writer, "price[/MWh]")
    for fleet in fleets.children:
        world.connect(fleet, writer, "P[MW]")

    world.run(until=END)

print(f"Prices and powers are in {OUT}. Its columns name these entities:")
for entity in (*market.children, *fleets.children):
    print(f"  {entity.full_id}: {entity.extra_info.get('fleet', 'bus')} {entity.extra_info['bus']}")
