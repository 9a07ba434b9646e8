"""An aggregator of given devices, asked directly and without a scenario."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import oracles
from device_program import Battery, Ev
from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.aggregators.device_group import DeviceGroup
from flexmarket.aggregators.fleet import FleetPortfolio
from flexmarket.devices import KINDS, DeviceData
from flexmarket.horizon import Calendar, Horizon
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import Prices
from flexmarket.protocol.signals import FixSchedules
from flexmarket.timeline import Timeline


def make_devices(kind, values, hours, slots, **series):
    """Values that are left out have their defaults. Each device has one stay, if it has stays."""
    count = len(next(iter(values.values())))
    defaults = {x.name: x.default for x in KINDS[kind].parameters if x.default is not None}
    values = {name: np.full(count, float(x)) for name, x in defaults.items()} | values
    stays = SimpleNamespace(between=lambda *_: (values, np.arange(count)))
    timeline = Timeline(pd.Timestamp("2030-01-01", tz="UTC"), 60 * hours, slots)
    return KINDS[kind](DeviceData(values, np.arange(count), timeline, series, stays))


def aggregator_of(devices, **options):
    slots = devices.data.timeline.slots
    horizon = Horizon(slots, slots, slots, Calendar([]))
    group = DeviceGroup(devices.copy(), horizon, "fleet", None)
    return Aggregator(FleetPortfolio(group, Contract(), **options), horizon)


def settled(devices, rule, prices):
    """The answer, the devices' columns, and their power in kW, if all follow one rule."""
    aggregator = aggregator_of(devices)
    slots = len(prices.price)
    answer = aggregator.answer(
        0, FixSchedules(prices.price, prices.reserve_price, True, [rule], np.ones(1))
    )
    power_kw = np.zeros((devices.data.count, slots))
    for table, rows in aggregator.fleet.group.device_tables(slots - 1, schedules=True):
        if table == "schedules":
            power_kw[rows["device"], rows["slot"]] = rows["power_kw"]
    return answer, SimpleNamespace(**aggregator.fleet.group.device_columns()), power_kw


def random_prices(rng, slots):
    """With negative prices, reserve dearer than energy, and ties."""
    price = rng.normal(rng.choice([-10, 0, 30]), 15, slots)
    reserve_price = np.maximum(rng.normal(rng.choice([-5, 10, 40]), 10, slots), 0)
    if rng.random() < 0.3:
        price = np.round(price, -1)
        reserve_price = np.round(reserve_price, -1)
    return Prices(price, reserve_price)


def random_evs(rng, slots, hours, count=12):
    evs = []
    for _ in range(count):
        first = int(rng.integers(slots))
        end = int(rng.integers(first + 1, slots + 1))
        power_mw = rng.uniform(0.5, 2)
        need = rng.choice([rng.uniform(0, end - first), rng.integers(end - first + 1)])
        evs.append(Ev(0, first, end, need * power_mw * hours, power_mw, rng.choice([0, 3, 50])))
    _, first, end, energy_mwh, power_mw, discomfort = np.array(evs).T
    values = {
        "arrival": first * hours,
        "departure": end * hours,
        "energy_kwh": 1000 * energy_mwh,
        "power_kw": 1000 * power_mw,
        "discomfort": discomfort.copy(),
    }
    return evs, make_devices("ev", values, hours, slots), oracles.EV


def random_batteries(rng, slots, hours, count=12):
    batteries = []
    for _ in range(count):
        power_mw = rng.uniform(0.5, 2)
        capacity_mwh = power_mw * hours * rng.choice([0, 0.4, 3, rng.uniform(0, 8), 500.5])
        initial_mwh = capacity_mwh * rng.choice([0, 1, rng.random(), rng.random()])
        batteries.append(Battery(0, capacity_mwh, initial_mwh, power_mw))
    names = "capacity_kwh", "initial_kwh", "power_kw"
    values = dict(zip(names, 1000 * np.array(batteries).T[1:], strict=True))
    return batteries, make_devices("battery", values, hours, slots), oracles.BATTERY
