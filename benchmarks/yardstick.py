"""The yardstick: Clarabel on a tenth of the pjm5 devices, each ten times as large."""

import numpy as np
import pandas as pd

import flexmarket
from device_program import Battery, Case, Ev, Generator, Line, solve

SCALE = 10
SLOT_HOURS = 0.5
FLEETS = {"evs-2": 6150, "evs-3": 6150, "evs-4": 8200, "batteries": 17300}

GENERATORS = [
    Generator(0, 0, 210, 14, 0.005, (8, 0.02)),
    Generator(2, 0, 520, 25, 0.01, (10, 0.02)),
    Generator(3, 0, 400, 30, 0.015, (8, 0.02)),
    Generator(4, 0, 450, 10, 0.0075, (9, 0.02)),
]
LINES = [
    Line(0, 1, 0.0281, 400),
    Line(0, 3, 0.0304),
    Line(0, 4, 0.0064),
    Line(1, 2, 0.0108),
    Line(2, 3, 0.0297),
    Line(3, 4, 0.0297, 100),
]


def measure():
    """Clarabel's seconds, and how far the product's cost on the same devices lies from its own."""
    results = flexmarket.run("pjm5", overrides=_fewer_and_larger())
    optimum = solve(_case(results), tolerance=1e-9)
    return optimum.seconds, results.summary["total_cost"] / optimum.total_cost - 1


def _fewer_and_larger():
    overrides = {f"fleet.{name}.count": count // SCALE for name, count in FLEETS.items()}
    for name, sd in (("evs-2", 1.0), ("evs-3", 1.5), ("evs-4", 1.5)):
        overrides[f"fleet.{name}.energy_kwh"] = {"mean": 30 * SCALE, "sd": sd * SCALE}
        overrides[f"fleet.{name}.power_kw"] = 11 * SCALE
    return overrides | {
        "fleet.batteries.capacity_kwh": 25 * SCALE,
        "fleet.batteries.initial_kwh.high": 25 * SCALE,
        "fleet.batteries.power_kw": 2.5 * SCALE,
        "market.compare": [],
    }


def _case(results):
    demand_mw = results.buses.pivot(index="bus", columns="slot", values="inflexible_mw").to_numpy()
    slots, start = demand_mw.shape[1], results.buses.time.iloc[0]
    case = Case(SLOT_HOURS, demand_mw, np.full(slots, 450.0), GENERATORS, LINES)
    for row in results.devices.itertuples():
        bus, power_mw = row.bus - 1, row.power_kw / 1000
        if row.fleet == "batteries":
            levels_mwh = row.capacity_kwh / 1000, row.initial_kwh / 1000
            case.batteries.append(Battery(bus, *levels_mwh, power_mw))
            continue
        arrival, departure = (
            (time - start) / pd.Timedelta(hours=SLOT_HOURS) for time in (row.arrival, row.departure)
        )
        inside = (min(departure, slots) - max(arrival, 0)) / (departure - arrival)
        first, end = max(int(np.ceil(arrival)), 0), min(int(departure), slots)
        energy_mwh = min(inside * row.energy_kwh / 1000, (end - first) * power_mw * SLOT_HOURS)
        case.evs.append(Ev(bus, first, end, energy_mwh, power_mw, row.discomfort))
    return case


if __name__ == "__main__":
    print("{:.1f} s; the product's cost differs by {:.1e}".format(*measure()))
