"""The yardstick: Clarabel on a tenth of the pjm5 devices, each ten times as large."""

import json

import numpy as np
import pandas as pd

import flexmarket
from commands import FLEETS, resized
from device_program import Battery, Case, Ev, Generator, Line, solve

DEVICES = 3780
SLOT_HOURS = 0.5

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


def ours(devices, with_reserve=True):
    """The product's summary, and the same devices as a case for other programs."""
    overrides = resized(devices)
    if not with_reserve:
        overrides |= {f"fleet.{name}.discomfort": 0 for name in FLEETS if name != "batteries"}
        overrides["market.reserve_mw"] = 0
    runs = [flexmarket.run("pjm5", overrides=overrides) for _ in range(3)]
    summary = sorted((run.summary for run in runs), key=lambda s: s["seconds"]["clearing"])[1]
    return summary, _case(runs[0], 450.0 * with_reserve)


def measure():
    """Clarabel's seconds, ours for clearing the same devices, and how far the costs differ."""
    summary, case = ours(DEVICES)
    optimum = solve(case, tolerance=1e-9)
    return (
        optimum.seconds,
        summary["seconds"]["clearing"],
        summary["total_cost"] / optimum.total_cost - 1,
    )


def _case(results, reserve_mw):
    demand_mw = results.buses.pivot(index="bus", columns="slot", values="inflexible_mw").to_numpy()
    slots, start = demand_mw.shape[1], results.buses.time.iloc[0]
    case = Case(SLOT_HOURS, demand_mw, np.full(slots, reserve_mw), GENERATORS, LINES)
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
    print(json.dumps(measure()))
