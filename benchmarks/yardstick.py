"""The yardstick: Clarabel on a tenth of the pjm5 devices, each ten times as large."""

import json
from statistics import median

import numpy as np
import pandas as pd

import flexmarket
from commands import FLEETS, heat_and_v2g, resized
from device_program import Battery, Case, Ev, Generator, Line, Store, solve

DEVICES = 3780
# A clearing lasts a tenth of a second, so it takes several to outlast the machine's noise.
RUNS = 9
SLOTS = 48
SLOT_HOURS = 0.5
OUTDOOR_C = -3 + 4 * np.cos(2 * np.pi * np.arange(SLOTS) / SLOTS)
COP = 2.7 + 0.05 * OUTDOOR_C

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
    results = _median_run("pjm5", overrides)
    return results.summary, _case(results, reserve_mw=450.0 if with_reserve else 0.0)


def ours_with_stores(devices):
    """The same for heat pumps and as many EVs that feed back, without reserve."""
    overrides = heat_and_v2g(devices // 2).overrides | {
        "market.reserve_mw": 0,
        "market.compare": [],
    }
    overrides["weather.outdoor_c"] = OUTDOOR_C.tolist()
    pumps, _evs = overrides["fleet"]
    pumps["cop"] = COP.tolist()
    results = _median_run("cold-day", overrides)
    case = _without_devices(results, 0.0)
    start = results.buses.time.iloc[0]
    for row in results.devices.itertuples():
        case.stores.append(_heat_pump(row) if row.fleet == "pumps" else _two_way_ev(row, start))
    return results.summary, case


def measure():
    """Clarabel's seconds, ours for clearing the same devices, and how far the costs differ."""
    summary, case = ours(DEVICES)
    # One slow spell of the machine must not set either time, so the two sides take turns.
    optima = []
    ours_s = []
    for _ in range(3):
        optima.append(solve(case, tolerance=1e-9))
        again, _ = ours(DEVICES)
        ours_s.append(again["seconds"]["clearing"])
    difference = summary["total_cost"] / optima[0].total_cost - 1
    return median(each.seconds for each in optima), median(ours_s), difference


def _median_run(scenario, overrides):
    runs = [flexmarket.run(scenario, overrides=overrides) for _ in range(RUNS)]
    return sorted(runs, key=lambda run: run.summary["seconds"]["clearing"])[RUNS // 2]


def _without_devices(results, reserve_mw):
    demand_mw = results.buses.pivot(index="bus", columns="slot", values="inflexible_mw").to_numpy()
    return Case(SLOT_HOURS, demand_mw, np.full(SLOTS, reserve_mw), GENERATORS, LINES)


def _stay(row, start):
    """An EV's first whole slot, the slot after its last, and the MWh that it draws in them."""
    slot_length = pd.Timedelta(hours=SLOT_HOURS)
    arrival = (row.arrival - start) / slot_length
    departure = (row.departure - start) / slot_length
    share_inside = (min(departure, SLOTS) - max(arrival, 0)) / (departure - arrival)
    first = max(int(np.ceil(arrival)), 0)
    end = min(int(departure), SLOTS)
    most_kwh = (end - first) * row.power_kw * SLOT_HOURS
    return first, end, min(share_inside * row.energy_kwh, most_kwh) / 1000


def _heat_pump(row):
    """Its level is the heat above that at the set point."""
    mwh_per_c = row.heat_capacity_kwh_per_c / 1000
    loss = row.heat_loss_kw_per_c / 1000
    leak = -np.expm1(-SLOT_HOURS * loss / mwh_per_c)
    band_mwh = row.band_c * mwh_per_c
    return Store(
        bus=row.bus - 1,
        first_slot=0,
        end_slot=SLOTS,
        charge_mw=row.power_kw / 1000,
        discharge_mw=0.0,
        gain=leak * mwh_per_c / loss * COP / SLOT_HOURS,
        drain=1.0,
        retention=1 - leak,
        inflow_mwh=leak * mwh_per_c * (OUTDOOR_C - row.setpoint_c),
        low_mwh=-band_mwh,
        high_mwh=band_mwh,
        last_mwh=(0.0, band_mwh),
        wear_cost=0.0,
    )


def _two_way_ev(row, start):
    """Its level is the energy above that at its arrival."""
    first, end, energy_mwh = _stay(row, start)
    stored_mwh = row.charge_efficiency * energy_mwh
    return Store(
        bus=row.bus - 1,
        first_slot=first,
        end_slot=end,
        charge_mw=row.power_kw / 1000,
        discharge_mw=row.discharge_kw / 1000,
        gain=np.full(SLOTS, row.charge_efficiency),
        drain=1 / row.discharge_efficiency,
        retention=1.0,
        inflow_mwh=np.zeros(SLOTS),
        low_mwh=(row.min_kwh - row.initial_kwh) / 1000,
        high_mwh=(row.capacity_kwh - row.initial_kwh) / 1000,
        last_mwh=(stored_mwh, stored_mwh),
        wear_cost=row.wear_cost,
    )


def _case(results, reserve_mw):
    case = _without_devices(results, reserve_mw)
    start = results.buses.time.iloc[0]
    for row in results.devices.itertuples():
        bus = row.bus - 1
        power_mw = row.power_kw / 1000
        if row.fleet == "batteries":
            capacity_mwh = row.capacity_kwh / 1000
            initial_mwh = row.initial_kwh / 1000
            case.batteries.append(Battery(bus, capacity_mwh, initial_mwh, power_mw))
        else:
            first, end, energy_mwh = _stay(row, start)
            case.evs.append(Ev(bus, first, end, energy_mwh, power_mw, row.discomfort))
    return case


if __name__ == "__main__":
    print(json.dumps(measure()))
