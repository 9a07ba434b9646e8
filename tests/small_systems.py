"""Studies of one bus, written in a few lines, whose right values can be worked out by hand."""

from typing import NamedTuple

ONE_BUS = """function mpc = grid
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 1 0 0 0 1 1 0 380 1 1.1 0.9];
mpc.gen = [{generators}];
mpc.branch = [];
mpc.gencost = [{costs}];
"""


class Plant(NamedTuple):
    price: float
    max_mw: float
    min_mw: float = 0.0
    start_cost: float = 0.0
    no_load: float = 0.0


def one_bus_study(folder, demand_mw, plants, entries=(), **market):
    """Hourly slots. `entries` are the tables `[[grid.generator]]`."""
    generators = [f"1 0 0 99 -99 1 100 1 {each.max_mw} {each.min_mw};" for each in plants]
    costs = [f"2 {each.start_cost} 0 2 {each.price} {each.no_load};" for each in plants]
    text = ONE_BUS.format(generators="\n".join(generators), costs="\n".join(costs))
    (folder / "grid.m").write_text(text)
    return {
        "time": {"start": "2030-01-15 00:00", "slot_minutes": 60, "slots": len(demand_mw)},
        "grid": {"case": str(folder / "grid.m"), "generator": list(entries)},
        "demand": {"total_mw": list(demand_mw)},
        "market": {"kind": "nodal", **market},
    }
