"""The usual shortcut, one big battery per fleet and bus, against the real devices."""

import json
from dataclasses import replace

import numpy as np

import yardstick
from device_program import Battery, Model

DEVICES = 378


def measure():
    """The shortcut's error in cost, the true cost, and two shares.

    They are the shares of its energy and of its reserve that the real devices cannot deliver.
    """
    summary, case = yardstick.ours(DEVICES)
    model = Model(case)
    for generator in case.generators:
        model.add_generator(generator)
    model.add_lines()
    pools = []
    for bus in sorted({device.bus for device in case.evs + case.batteries}):
        evs = _add_evs(model, bus, [ev for ev in case.evs if ev.bus == bus])
        battery, spare = model.add_battery(_one_battery(case, bus))
        pools.append((bus, evs, battery, spare))
    pooled = model.solve(1e-9)
    power_mw = np.zeros_like(case.demand_mw)
    reserve_mw = np.zeros_like(case.reserve_mw)
    for bus, evs, battery, spare in pools:
        power_mw[bus] = pooled.values[evs] + pooled.values[battery]
        reserve_mw += power_mw[bus] + pooled.values[spare]
    missed_mw, lacking_mw = _nearest(case, power_mw, reserve_mw)
    return (
        pooled.total_cost - summary["total_cost"],
        summary["total_cost"],
        missed_mw / np.abs(power_mw).sum(),
        lacking_mw / reserve_mw.sum(),
    )


def _one_battery(case, bus):
    batteries = [each for each in case.batteries if each.bus == bus]
    return Battery(
        bus,
        capacity_mwh=sum(each.capacity_mwh for each in batteries),
        initial_mwh=sum(each.initial_mwh for each in batteries),
        power_mw=sum(each.power_mw for each in batteries),
    )


def _add_evs(model, bus, evs):
    """Their power while plugged in, between the earliest and the latest course of charging."""
    slot = np.arange(model.slots)[:, None]
    hours = model.hours
    first = np.array([ev.first_slot for ev in evs])
    end = np.array([ev.end_slot for ev in evs])
    energy_mwh = np.array([ev.energy_mwh for ev in evs])
    power_mw = np.array([ev.power_mw for ev in evs])
    earliest = np.clip((slot + 1 - first) * power_mw * hours, 0, energy_mwh).sum(axis=1)
    latest = np.clip(energy_mwh - (end - slot - 1) * power_mw * hours, 0, energy_mwh).sum(axis=1)
    power = model.variables(model.slots)
    charged = model.variables(model.slots)
    is_plugged = (first <= slot) & (slot < end)
    model.bound(power, 0.0, np.where(is_plugged, power_mw, 0.0).sum(axis=1))
    model.bound(charged, latest, earliest)
    rows = model.require("=", 0.0, (charged, 1), (power, -hours))
    model.add("=", rows[1:], charged[:-1], -1)
    model.add("=", model.balance[bus], power, -1)
    model.add("<", model.requirement, power, -1)
    return power


def _nearest(case, power_mw, reserve_mw):
    """How near the real devices can come to that power and that reserve, summed over the slots."""
    model = Model(replace(case, demand_mw=-power_mw, reserve_mw=reserve_mw))
    for ev in case.evs:
        model.add_ev(ev._replace(discomfort=1e-6))
    for battery in case.batteries:
        model.add_battery(battery)
    more = model.variables(power_mw.size, linear=1.0)
    less = model.variables(power_mw.size, linear=1.0)
    lacking = model.variables(model.slots, linear=1.0)
    for variables in (more, less, lacking):
        model.bound(variables, 0.0, np.inf)
    model.add("=", model.balance.ravel(), more, 1)
    model.add("=", model.balance.ravel(), less, -1)
    model.add("<", model.requirement, lacking, -1)
    values = model.solve(1e-8).values
    return values[more].sum() + values[less].sum(), values[lacking].sum()


if __name__ == "__main__":
    print(json.dumps(measure()))
