"""Whole commands, each timed in a process of its own.

This file imports nothing heavy, since a child's peak memory would count what its parent had loaded.
"""

import json
import math
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

FLEETS = {"evs-2": 6150, "evs-3": 6150, "evs-4": 8200, "batteries": 17300}
PGLIB = Path(os.environ.get("PGLIB", Path(__file__).parents[2] / "shared/data/grids"))
SCRATCH = tempfile.TemporaryDirectory()
FEEDER_BUSES = (330, 3300)
EVS = {
    "kind": "ev",
    "bus": "loads",
    "arrival": {"mean": "21:00", "sd_h": 1.5},
    "stay_h": {"mean": 10.5, "sd": 1.5},
    "energy_kwh": {"mean": 30, "sd": 1.5},
    "power_kw": 11,
    "discomfort": 2,
}
BATTERIES = {
    "kind": "battery",
    "bus": "loads",
    "capacity_kwh": 25,
    "power_kw": 2.5,
    "initial_kwh": {"low": 0, "high": 25},
}
EFFICIENCIES = {
    "charge_efficiency": {"low": 0.9, "high": 0.96},
    "discharge_efficiency": {"low": 0.9, "high": 0.96},
}
HOURLY_DEMAND = [38.8, 38.8, 39.1, 39.9, 42.8, 44.2, 43.6, 41.6, 38.6, 34.5, 29.9, 26.0]
HOURLY_DEMAND += [25.1, 24.8, 23.8, 23.1, 22.8, 24.4, 30.2, 36.8, 38.7, 39.2, 39.2, 39.8]


class Command(NamedTuple):
    name: str
    scenario: str = "pjm5"
    overrides: dict | None = None
    flags: tuple[str, ...] = ("--no-report",)


class Measured(NamedTuple):
    seconds: float
    peak_gb: float
    summary: dict


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


def resized(devices):
    """Overrides for pjm5: the same load, as so many devices."""
    scale = sum(FLEETS.values()) / devices
    overrides = {f"fleet.{name}.count": round(count / scale) for name, count in FLEETS.items()}
    for name, sd in (("evs-2", 1.0), ("evs-3", 1.5), ("evs-4", 1.5)):
        overrides[f"fleet.{name}.energy_kwh.mean"] = 30 * scale
        overrides[f"fleet.{name}.energy_kwh.sd"] = sd * scale
        overrides[f"fleet.{name}.power_kw"] = 11 * scale
    return overrides | {
        "fleet.batteries.capacity_kwh": 25 * scale,
        "fleet.batteries.initial_kwh.high": 25 * scale,
        "fleet.batteries.power_kw": 2.5 * scale,
        "market.compare": [],
    }


def fleets(devices, pairs=1):
    """EVs and batteries at every load, in the proportion of pjm5."""
    shares = {"evs": (EVS, 0.54), "batteries": (BATTERIES, 0.46)}
    return [
        values | {"name": f"{name}-{pair}", "count": round(devices * share / pairs)}
        for pair in range(pairs)
        for name, (values, share) in shares.items()
    ]


def on_pglib(case, peak_mw, reserve_mw, devices):
    overrides = {
        "grid.case": str(PGLIB / f"pglib_opf_case{case}.m"),
        "demand.peak_mw": peak_mw,
        "market.gap": 1e-4,
        "market.reserve_mw": reserve_mw,
        "market.reserve_offer": [{"linear": 8, "quadratic": 0.02}],
        "fleet": fleets(devices),
    }
    return Command(
        f"{case.partition('_')[0]} buses, {devices:,} devices, to 1e-4", "pjm5", overrides
    )


def in_slots(slots):
    overrides = {"time.slots": slots, "time.slot_minutes": 1440 / slots}
    overrides["demand.total_mw"] = {"values": HOURLY_DEMAND, "every_minutes": 60}
    return Command(f"`pjm5` in {slots} slots", "pjm5", overrides)


def receding(days):
    overrides = {"time.slots": 48 * days, "event": []}
    overrides |= {"receding.window_slots": 72, "receding.every_slots": 48}
    return Command(f"`pjm5-week` for {days:,} days, without events", "pjm5-week", overrides)


def in_advance(days):
    """No two days have the same demand: it follows the seasons, the week and the weather."""
    rng = random.Random(0)
    weather = 0.0
    demand_mw = []
    for day in range(days):
        weather = 0.7 * weather + rng.gauss(0, 0.03)
        season = 0.15 * math.cos(2 * math.pi * day / 365)
        weekend = -0.1 if day % 7 > 4 else 0.0
        level = 1 + season + weekend + weather
        demand_mw += [round(20 * level * each + rng.gauss(0, 5)) for each in HOURLY_DEMAND]
    fleet = [
        without(values, "bus", "discomfort") | {"name": name, "count": 10_000}
        for name, values in (("evs", EVS), ("batteries", BATTERIES))
    ]
    market = {"kind": "price-curve", "curve": [[0, 10], [800, 50], [1200, 110]], "gap": 1e-4}
    overrides = {"time.slots": 24 * days, "time.slot_minutes": 60, "market": market}
    overrides |= {"demand": {"total_mw": demand_mw}, "fleet": fleet}
    return Command(f"{days:,} days in advance on a price curve", "two-million-evs", overrides)


def town():
    overrides = {"grid.case": "lv_schutterwald", "time.slots": 24, "time.slot_minutes": 60}
    overrides |= {"demand.peak_mw": 2.0, "fleet.evs.count": 700}
    return Command("`lv_schutterwald`, 900 devices, with the AC check", "feeder-33", overrides)


def feeders(count):
    """Copies of the 33-bus feeder, whose voltage limit binds, hang from the PJM 5-bus system."""
    names = [f"feeder-{n}" for n in range(count)]
    evs = without(EVS, "discomfort") | {"count": 400}
    overrides = {
        "time.slots": 24,
        "time.slot_minutes": 60,
        "market.gap": 1e-4,
        "feeder": [{"name": name, "case": "case33bw", "bus": 2, "peak_mw": 3} for name in names],
        "fleet": [evs | {"name": f"evs-{name}", "feeder": name} for name in names],
        "demand.peak_mw": 600,
    }
    return Command(f"{count} feeders, {33 * count:,} buses", "pjm5-feeders", overrides)


def long_feeder(buses):
    """One radial feeder with an EV at each bus. Length and load are the same at any size."""
    scale = 1000 / buses
    evs = EVS | {"name": "evs", "count": buses, "power_kw": 11 * scale}
    evs["energy_kwh"] = {"mean": 30 * scale, "sd": scale}
    overrides = {"time.slots": 24, "time.slot_minutes": 60, "market.gap": 1e-4, "fleet": [evs]}
    overrides |= {"grid.case": str(Path(SCRATCH.name, f"{buses}.json")), "demand.peak_mw": 4}
    return Command(f"one feeder with {buses:,} buses", "feeder-33", overrides)


LOSSES = {
    "fleet.batteries.charge_efficiency": {"low": 0.88, "high": 0.98},
    "fleet.batteries.discharge_efficiency": {"low": 0.88, "high": 0.98},
    "fleet.batteries.discharge_kw": {"low": 2, "high": 3},
}
DAY = resized(1_000_000) | {"time.slots": 48}
TRIP = {"event.0.time": "2019-01-16 02:00"}


def heat_and_v2g(count):
    """So many heat pumps and so many EVs that feed back, with the load of 30,000 of each."""
    scale = 30_000 / count

    def between(low, high):
        return {"low": low * scale, "high": high * scale}

    pumps = {
        "name": "pumps",
        "kind": "heat-pump",
        "power_kw": between(3, 4.5),
        "heat_loss_kw_per_c": between(0.1, 0.22),
        "heat_capacity_kwh_per_c": between(6, 16),
        "setpoint_c": {"low": 19.5, "high": 21.5},
        "bus": "loads",
        "count": count,
    }
    evs = EVS | {
        "name": "evs",
        "energy_kwh": between(5, 20),
        "power_kw": between(7, 11),
        "discharge_kw": between(5, 10),
        "capacity_kwh": between(50, 80),
        "discomfort": 0,
        "initial_kwh": between(20, 30),
        "min_kwh": 15 * scale,
        "wear_cost": 5,
        **EFFICIENCIES,
        "count": count,
    }
    overrides = {"fleet": [pumps, evs], "market.gap": 1e-5}
    return Command(f"{count:,} heat pumps and as many EVs that feed back", "cold-day", overrides)


def homes(count):
    """Each has PV, a battery, an EV and a heat pump, two limits, and a peak charge."""
    sun = [0.55, 0.4, 0.12, 0, 0, 0, 0, 0, 0, 0.05, 0.28, 0.5]
    roofs = {"kind": "pv", "power_kw": {"low": 4, "high": 12}}
    roofs["profile"] = {"values": sun, "every_minutes": 120}
    batteries = {
        "kind": "battery",
        "capacity_kwh": {"low": 5, "high": 14},
        "initial_kwh": 4,
        "power_kw": 4,
        **EFFICIENCIES,
    }
    pumps, evs = heat_and_v2g(30_000).overrides["fleet"]
    fleet = [
        without(each, "bus") | {"site": "homes", "count": count, "name": each["kind"]}
        for each in (roofs, batteries, evs, pumps | {"comfort_cost": 0.001})
    ]
    tariff = {"fee": 100, "export_price": 60, "peak_charge": 0.15, "peak_period": "run"}
    site = {"name": "homes", "count": count, "load_kw": 0.5, "tariff": tariff}
    site |= {"import_limit_kw": 9, "export_limit_kw": 3}
    price = {"values": [80, 105, 130, 135, 115, 90, 50, 25, 15, 30, 60, 70], "every_minutes": 120}
    overrides = {"time.slots": 96, "time.slot_minutes": 15, "site": [site], "fleet": fleet}
    overrides["market"] = {"kind": "tariff", "price": price}
    return Command(f"{count:,} homes, each with four devices", "street", overrides)


def million_evs(name, tariff=None):
    evs = EVS | {"name": "evs", "count": 1_000_000, "energy_kwh": {"mean": 0.6, "sd": 0.03}}
    evs["power_kw"] = 0.22
    if tariff is not None:
        evs["tariff"] = tariff
    return Command(f"1,000,000 EVs {name}", "pjm5", {"fleet": [evs], "market.reserve_mw": 0})


def strategic_bidders(count):
    overrides = {"fleet.0.count": count, "market.behaviour": "strategic"}
    return Command(f"{count:,} strategic bidders, a slot", "bidders-300", overrides)


def houses(count):
    overrides = {"fleet.0.count": count, "market.supply_mw": 1.5e-3 * count}
    return Command(f"{count:,} houses, a day", "hot-day", overrides)


EVENING_FEE = {"values": [40, 120, 40, 40], "every_minutes": 360}
SMALL_GRIDS = []
LARGE_GRIDS = []
if PGLIB.is_dir():
    SMALL_GRIDS = [
        on_pglib("5_pjm", peak_mw=900, reserve_mw=200, devices=60_000),
        on_pglib("24_ieee_rts", peak_mw=2850, reserve_mw=400, devices=200_000),
        on_pglib("118_ieee", peak_mw=4242, reserve_mw=800, devices=300_000),
    ]
    LARGE_GRIDS = [on_pglib("1354_pegase", peak_mw=73_059, reserve_mw=4000, devices=1_000_000)]
GROUPS = {
    "long": [
        Command("`pjm5-week`", "pjm5-week"),
        receding(365),
        in_advance(365),
        in_slots(288),
        town(),
        *LARGE_GRIDS,
    ],
    "tenfold": [
        receding(36),
        in_advance(36),
        feeders(6),
        feeders(60),
        *map(long_feeder, FEEDER_BUSES),
    ],
    "kinds": [heat_and_v2g(60_000), heat_and_v2g(600_000)],
    "meters": [
        homes(1000),
        homes(10_000),
        million_evs("without meters"),
        million_evs("each metered alone", {"fee": EVENING_FEE}),
        *(
            Command(f"`{name}`", name, {"market.compare": ["time-greedy"]}, flags=())
            for name in ("street", "depot")
        ),
    ],
    "cases": [
        Command("`pjm5`"),
        Command("`pjm5`, with its report", flags=()),
        Command("`pjm5`, one-shot", overrides={"market.coordination": "one-shot"}),
        Command("`pjm5`, swaps", overrides={"market.coordination": "swaps"}),
        Command("`pjm5`, 17,300 different lossy batteries", overrides=LOSSES),
        Command(
            "`two-million-evs`, a tenth of them", "two-million-evs", {"fleet.0.count": 200_000}
        ),
        Command("`two-million-evs`", "two-million-evs"),
        strategic_bidders(100_000),
        strategic_bidders(1_000_000),
        houses(100_000),
        houses(1_000_000),
        Command("`feeder-33`, with its AC check", "feeder-33"),
    ],
    "weeks": [
        Command("a day of `pjm5-week` with 1,000,000 devices", "pjm5-week", DAY | TRIP),
        Command("the same without events", "pjm5-week", DAY | {"event": []}),
    ],
    "devices": [Command(f"{10**n:,} devices", "pjm5", resized(10**n)) for n in range(3, 8)],
    "buses": SMALL_GRIDS,
    "fleets": [
        Command(f"{2 * n} fleets at 3 buses", "pjm5", {"fleet": fleets(37_800, n)})
        for n in (1, 10, 100)
    ],
    "slots": [in_slots(slots) for slots in (24, 96)],
}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value)


def measure(command):
    overrides = {"market.compare": []} | (command.overrides or {})
    sets = []
    for key, value in overrides.items():
        sets += ["--set", f"{key}={as_toml(value)}"]
    with tempfile.TemporaryDirectory() as out:
        words = [sys.executable, "-m", "flexmarket", "run", command.scenario, "--out", out]
        began = perf_counter()
        process = subprocess.Popen([*words, "--quiet", *command.flags, *sets])
        _, status, usage = os.wait4(process.pid, 0)
        seconds = perf_counter() - began
        if status:
            sys.exit(f"{command.name} failed")
        summary = json.loads(Path(out, "summary.json").read_text())
    return Measured(seconds, peak_gb(usage), summary)


def peak_gb(usage):
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * bytes_per_unit / 1e9


def write_feeders():
    script = Path(__file__).with_name("long_feeder.py")
    subprocess.run([sys.executable, script, SCRATCH.name, *map(str, FEEDER_BUSES)], check=True)


def compile_kernels():
    """Run a small case of each kind, so that no timed run has to compile."""
    few = {"fleet.0.count": 100}
    for scenario, overrides in (
        ("pjm5", resized(100) | {"market.compare": ["swaps"], "market.gap": 1e-2}),
        ("pjm5", resized(100) | LOSSES),
        ("two-million-evs", few),
        ("bidders-300", {"market.behaviour": "strategic"}),
        ("hot-day", {}),
        ("street", {}),
        ("cold-day", heat_and_v2g(100).overrides),
        ("pjm5-week", {"time.slots": 24, "event": []}),
        ("two-million-evs", in_advance(7).overrides),
        ("feeder-33", {"time.slots": 24, "time.slot_minutes": 60}),
        *((each.scenario, each.overrides | {"market.gap": 1e-2}) for each in SMALL_GRIDS[-1:]),
    ):
        measure(Command("warming up", scenario, overrides))
