"""Seeded studies, both as files for the product and as a case for the device-by-device program."""

import numpy as np
import pandas as pd

from device_program import Battery, Case, Ev, Generator, Line

START = pd.Timestamp("2030-03-04 12:00", tz="UTC")


def random_case(seed, slots=12, slot_hours=0.5, scale=1.0):
    """A meshed grid with tight lines, and a few devices large enough to move prices."""
    rng = np.random.default_rng(seed)
    buses = int(rng.integers(3, 7))
    pairs = [(bus, (bus + 1) % buses) for bus in range(buses)] + [(0, 2)]
    lines = [Line(*pair, rng.uniform(0.01, 0.1), scale * rng.uniform(10, 35)) for pair in pairs]
    generators = [
        Generator(
            bus,
            scale * rng.choice([0, 3]),
            scale * rng.uniform(90, 140),
            rng.uniform(-10, 40),
            rng.uniform(0.02, 0.2) / scale,
            (rng.uniform(1, 12), rng.uniform(0.01, 0.1) / scale) if bus != 1 else None,
        )
        for bus in range(buses)
    ]
    demand_mw = scale * np.outer(rng.uniform(20, 60, buses), rng.uniform(0.5, 1.2, slots))
    case = Case(slot_hours, demand_mw, scale * rng.uniform(30, 70, slots), generators, lines)
    for _ in range(12):
        first = int(rng.integers(slots - 1))
        end = int(rng.integers(first + 1, slots + 1))
        power_mw = scale * rng.uniform(1, 6)
        energy_mwh = rng.uniform(0, 1) * (end - first) * slot_hours * power_mw
        discomfort = rng.choice([0, 2, 15])
        case.evs.append(Ev(int(rng.integers(buses)), first, end, energy_mwh, power_mw, discomfort))
    for _ in range(8):
        capacity_mwh = scale * rng.uniform(0.5, 15)
        levels = capacity_mwh, rng.uniform(0, capacity_mwh)
        case.batteries.append(Battery(int(rng.integers(buses)), *levels, scale * rng.uniform(1, 6)))
    return case


def two_buses(demand_mw, reserve_mw=0.0, limit_mw=np.inf, min_mw=0.0):
    """One generator of 100 MW at the first bus; all load at the second."""
    demand_mw = np.array(demand_mw, float)
    return Case(
        1.0,
        np.array([0 * demand_mw, demand_mw]),
        np.broadcast_to(reserve_mw, len(demand_mw)).astype(float),
        [Generator(0, min_mw, 100, 20, 0.05, (5, 0.01))],
        [Line(0, 1, 0.1, limit_mw)],
    )


def matpower_text(case):
    def table(name, rows):
        body = "\n".join(" ".join(repr(float(cell)) for cell in row) + ";" for row in rows)
        return f"mpc.{name} = [\n{body}\n];\n"

    bus = [
        [number + 1, 3 if number == 0 else 2, load, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
        for number, load in enumerate(case.demand_mw.mean(axis=1))
    ]
    gen = [[g.bus + 1, 0, 0, 99, -99, 1, 100, 1, g.max_mw, g.min_mw] for g in case.generators]
    branch = [
        [one + 1, other + 1, 0, x, 0, limit if np.isfinite(limit) else 0, 0, 0, 0, 0, 1, -360, 360]
        for one, other, x, limit in case.lines
    ]
    cost = [[2, 0, 0, 3, g.quadratic, g.linear, 0] for g in case.generators]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": cost}
    head = "function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    return head + "".join(table(name, rows) for name, rows in tables.items())


def as_scenario(case, folder, **market):
    """Write the case's files, and return its scenario."""
    (folder / "grid.m").write_text(matpower_text(case))
    slot = pd.Timedelta(hours=case.slot_hours)
    rows = {
        ("evs", "ev"): [
            {
                "arrival": f"{START + ev.first_slot * slot:%Y-%m-%d %H:%M}",
                "departure": f"{START + ev.end_slot * slot:%Y-%m-%d %H:%M}",
                "energy_kwh": 1000 * ev.energy_mwh,
                "power_kw": 1000 * ev.power_mw,
                "discomfort": ev.discomfort,
                "bus": ev.bus + 1,
            }
            for ev in case.evs
        ],
        ("batteries", "battery"): [
            {
                "capacity_kwh": 1000 * battery.capacity_mwh,
                "initial_kwh": 1000 * battery.initial_mwh,
                "power_kw": 1000 * battery.power_mw,
                "bus": battery.bus + 1,
            }
            for battery in case.batteries
        ],
    }
    fleets = []
    for (name, kind), devices in rows.items():
        if devices:
            pd.DataFrame(devices).to_csv(folder / f"{name}.csv", index=False)
            fleets.append({"name": name, "kind": kind, "file": str(folder / f"{name}.csv")})
    costs = {g.bus + 1: g.reserve for g in case.generators if g.reserve}
    offers = [
        {"bus": bus, "linear": float(linear), "quadratic": float(quadratic)}
        for bus, (linear, quadratic) in costs.items()
    ]
    return {
        "time": {
            "start": f"{START:%Y-%m-%d %H:%M}",
            "slot_minutes": 60 * case.slot_hours,
            "slots": case.demand_mw.shape[1],
        },
        "grid": {"case": str(folder / "grid.m")},
        "demand": {"total_mw": case.demand_mw.sum(axis=0).tolist()},
        "market": {
            "kind": "nodal",
            "reserve_mw": case.reserve_mw.tolist(),
            "reserve_offer": offers,
            **market,
        },
        "fleet": fleets,
    }


def by_bus(results, column):
    return results.buses.pivot(index="bus", columns="slot", values=column).to_numpy()


def schedules_kw(results, fleet):
    """Devices × slots."""
    rows = results.schedules[results.schedules.fleet == fleet]
    assert not rows.duplicated(["device", "slot"]).any()
    power_kw = np.zeros((results.summary["fleets"][fleet]["devices"], len(results.system)))
    power_kw[rows.device, rows.slot] = rows.power_kw
    return power_kw


def days_of_evs(start, slots, **market):
    """Drawn EVs that come back each evening, and batteries, under a price curve."""
    evs = {
        "count": 40,
        "arrival": {"mean": "19:00", "sd_h": 2},
        "stay_h": {"mean": 9, "sd": 3},
        "energy_kwh": {"mean": 30, "sd": 5},
        "power_kw": 11,
    }
    batteries = {"count": 9, "capacity_kwh": 50, "initial_kwh": {"low": 0, "high": 50}}
    values = 5 + 2 * np.cos(np.arange(24) * np.pi / 12)
    return {
        "time": {"start": start, "zone": "Europe/Berlin", "slot_minutes": 60, "slots": slots},
        "demand": {"total_mw": {"values": values, "every_minutes": 60, "repeat": True}},
        "market": {"kind": "price-curve", "curve": [[0, 10], [10, 90]], **market},
        "fleet": [
            {"name": "evs", "kind": "ev", **evs},
            {"name": "batteries", "kind": "battery", "power_kw": 11, **batteries},
        ],
    }
