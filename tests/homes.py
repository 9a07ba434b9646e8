"""Small studies of homes, and each home's program written out from docs/models/sites.md alone."""

import clarabel
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from studies import schedules_kw

SLOTS = 16
HOURS = 1.0
START = pd.Timestamp("2030-01-31 16:00", tz="UTC")
SHAPE = 1 + 0.4 * np.sin(np.arange(SLOTS) / 1.3)
SUN = np.maximum(np.cos(np.arange(SLOTS) / 2.2), 0)
OUTDOOR_C = 2 + 3 * np.sin(np.arange(SLOTS) / 3)
COP = 3.0
PERIODS = {"run": np.zeros(SLOTS), "day": np.arange(SLOTS) >= 8, "month": np.arange(SLOTS) >= 8}
MARKETS = {
    "nodal": {"reserve_mw": 50, "reserve_offer": [{"linear": 5}]},
    "price-curve": {"curve": [[0, 10], [1000, 90]]},
    "tariff": {"price": (40 * SHAPE).tolist()},
}


def between(low, high):
    return {"low": low, "high": high}


STAY = {"arrival": "2030-01-31 18:00", "stay_h": 11}
LOSSES = {"charge_efficiency": 0.93, "discharge_efficiency": 0.9}
CAR = {"kind": "ev", **STAY, "energy_kwh": between(6, 18), "power_kw": 7}
FLEETS = {
    "cars": CAR | {"discomfort": 20},
    "v2g": CAR
    | LOSSES
    | {"discharge_kw": 5, "capacity_kwh": 40, "initial_kwh": 12, "min_kwh": 10, "wear_cost": 3},
    "chargers": CAR | {"min_power_kw": 2.5},
    "batteries": {"kind": "battery", "capacity_kwh": between(6, 12), "initial_kwh": 4}
    | {"power_kw": 4, "min_kwh": 2, "self_discharge_per_h": 0.01, **LOSSES},
    "cells": {"kind": "battery", "capacity_kwh": between(6, 12), "initial_kwh": 4, "power_kw": 3},
    "pumps": {"kind": "heat-pump", "power_kw": 3, "setpoint_c": 20, "band_c": 1.5, "cop": COP}
    | {"heat_loss_kw_per_c": between(0.1, 0.25), "heat_capacity_kwh_per_c": between(3, 9)},
    "tanks": {"kind": "water-heater", "power_kw": 3, "capacity_kwh": 6, "initial_kwh": 3}
    | {"draw_kwh_per_day": between(8, 16)},
    "roofs": {"kind": "pv", "power_kw": between(2, 9), "profile": SUN.tolist()},
    "washers": {"kind": "appliance", **STAY, "run_h": between(0.4, 3), "power_kw": 2},
}
FLEETS["cosy"] = FLEETS["pumps"] | {"comfort_cost": 0.01}
USUAL = ("cars", "batteries", "pumps", "roofs")


def study(market="tariff", names=USUAL, count=3, site=None, tariff=None, **market_keys):
    """`count` homes, each with one device of each of the named fleets."""
    bus = {"bus": 2} if market == "nodal" else {}
    homes = {"name": "homes", "count": count, "load_kw": (SHAPE**2).tolist(), **bus}
    return {
        "time": {"start": f"{START:%Y-%m-%d %H:%M}", "slot_minutes": 60 * HOURS, "slots": SLOTS},
        "demand": {"total_mw": (500 * SHAPE).tolist()},
        "weather": {"outdoor_c": OUTDOOR_C.tolist()},
        "market": {"kind": market, **MARKETS[market], **market_keys},
        "site": [homes | {"tariff": tariff or {}} | (site or {})],
        "fleet": [{"name": x, "site": "homes", "per_site": 1, **FLEETS[x]} for x in names],
        **({"grid": {"case": "pjm5"}} if bus else {}),
    }


def metered_alone(scenario):
    """The same fleets and tariff, with a meter for each device and no other load."""
    (site,) = scenario.pop("site")
    for fleet in scenario["fleet"]:
        del fleet["site"], fleet["per_site"]
        fleet |= {key: site[key] for key in ("count", "bus", "tariff") if key in site}
    return scenario


def bill(net_kw, tariff, market_price):
    price = tariff.get("price", market_price) * np.ones(SLOTS)
    per_h = (price + tariff.get("fee", 0)) * np.maximum(net_kw, 0)
    per_h -= tariff.get("export_price", price) * np.maximum(-net_kw, 0)
    period = PERIODS[tariff.get("peak_period", "month")]
    peaks_kw = [max(net_kw[period == each].max(), 0) for each in np.unique(period)]
    return HOURS * per_h.sum() / 1000 + tariff.get("peak_charge", 0) * sum(peaks_kw)


class Home:
    """A mixed-integer program with dense rows. A variable is a slice of the columns."""

    def __init__(self):
        self.upper = []
        self.whole = []
        self.cost = []
        self.rows = []
        self.squares = []
        self.power = []

    def variables(self, upper, cost=0.0, whole=False, count=SLOTS):
        own = slice(len(self.upper), len(self.upper) + count)
        self.upper += list(np.broadcast_to(upper, count))
        self.cost += list(np.broadcast_to(cost, count))
        self.whole += [whole] * count
        return own

    def require(self, terms, low, high):
        self.rows.append((terms, low, high))

    def either(self, one, other, most):
        switch = self.variables(1, whole=True)
        self.require([(one, EYE), (switch, -most * EYE)], -np.inf, 0)
        self.require([(other, EYE), (switch, most * EYE)], -np.inf, most)

    def add_device(self, name, device):
        if name == "roofs":
            self.power.append((self.variables(device.power_kw * SUN), -EYE))
        elif name == "washers":
            runs_kw = washer_runs_kw(device)
            start = self.variables(1, whole=True, count=len(runs_kw))
            self.require([(start, np.ones((1, len(runs_kw))))], 1, 1)
            self.power.append((start, runs_kw.T))
        else:
            self._add_store(name, device)

    def _add_store(self, name, device):
        store = Store(name, device)
        charge = self.variables(store.charge_kw)
        discharge = self.variables(store.discharge_kw, store.wear * HOURS / 1000)
        state = [(charge, store.by_charge), (discharge, store.by_discharge)]
        self.require(state, store.low - store.idle, store.high - store.idle)
        self.power += [(charge, EYE), (discharge, -EYE)]
        if name in ("v2g", "batteries"):
            self.either(charge, discharge, 10)
        if name == "chargers":
            on = self.variables(1, whole=True)
            self.require([(charge, EYE), (on, -2.5 * EYE)], 0, np.inf)
            self.require([(charge, EYE), (on, -7 * EYE)], -np.inf, 0)
        if name == "cars":
            lack = self.variables(np.inf, 20 / 1000)
            before = HOURS * np.tri(SLOTS, k=-1)
            self.require([(lack, EYE), (charge, before)], store.needed_kwh, np.inf)
        if name == "cosy":
            self.squares.append((state, store.idle - 20, 0.01 * HOURS))

    def add_meter(self, load_kw, site, market_price):
        tariff = site.get("tariff", {})
        price = tariff.get("price", market_price) * np.ones(SLOTS)
        costs = price + tariff.get("fee", 0), -(tariff.get("export_price", price) * np.ones(SLOTS))
        bought, sold = (
            self.variables(site.get(f"{way}_limit_kw", 60), cost * HOURS / 1000)
            for way, cost in zip(("import", "export"), costs, strict=True)
        )
        self.require([(bought, -EYE), (sold, EYE), *self.power], -load_kw, -load_kw)
        self.either(bought, sold, 60)
        period = PERIODS[tariff.get("peak_period", "month")].astype(int)
        peaks = self.variables(np.inf, tariff.get("peak_charge", 0), count=2)
        self.require([(bought, EYE), (peaks, -np.eye(2)[period])], -np.inf, 0)

    def least_bill(self):
        """With squares, the switches are relaxed, which is exact at positive and convex prices."""
        matrices = [self._matrix(terms) for terms, _, _ in self.rows]
        low, high = (
            np.concatenate(
                [
                    np.broadcast_to(row[n], len(x))
                    for row, x in zip(self.rows, matrices, strict=True)
                ]
            )
            for n in (1, 2)
        )
        matrix = np.vstack(matrices)
        cost = 1000 * np.array(self.cost)
        upper = np.array(self.upper)
        if not self.squares:
            rows = LinearConstraint(matrix, low, high)
            exact = {"mip_rel_gap": 0}
            found = milp(
                cost,
                constraints=rows,
                bounds=Bounds(0, upper),
                integrality=self.whole,
                options=exact,
            )
            return found.fun / 1000 if found.success else None
        square = 0
        constant = 0
        for terms, offset, weight in self.squares:
            own = self._matrix(terms)
            weight = 1000 * weight
            square = square + 2 * weight * own.T @ own
            cost = cost + 2 * weight * offset @ own
            constant += weight * offset @ offset
        each = np.eye(len(cost))
        rows = np.vstack([matrix, -matrix, each, -each])
        bound = np.r_[high, -low, upper, 0 * cost]
        rows = sparse.csc_matrix(rows[np.isfinite(bound)])
        bound = bound[np.isfinite(bound)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        cones = [clarabel.NonnegativeConeT(len(bound))]
        upper_half = sparse.triu(square, format="csc")
        found = clarabel.DefaultSolver(upper_half, cost, rows, bound, cones, settings).solve()
        return (found.obj_val + constant) / 1000 if "Solved" in str(found.status) else None

    def _matrix(self, terms):
        matrix = np.zeros((len(terms[0][1]), len(self.upper)))
        for columns, block in terms:
            matrix[:, columns] += block
        return matrix


EYE = np.eye(SLOTS)
THERE = (np.arange(SLOTS) >= 2) & (np.arange(SLOTS) < 13)


def washer_runs_kw(device):
    length = device.run_h / HOURS
    slots = np.arange(SLOTS)
    starts = range(2, 14 - int(np.ceil(length)))
    return np.array([2 * np.clip(length - (slots - s), 0, 1) * (slots >= s) for s in starts])


class Store:
    """state = idle + by_charge·c + by_discharge·d, with c and d in kW."""

    def __init__(self, name, device):
        keep = 1.0
        inflow = 0.0
        gain = HOURS
        drain = HOURS
        first = 0.0
        self.name = name
        self.wear = 3 * (name == "v2g")
        self.discharge_kw = 0
        if name in ("v2g", "batteries"):
            gain = 0.93 * HOURS
            drain = HOURS / 0.9
        if name in ("cars", "chargers"):
            self.charge_kw = 7 * THERE
            band = (0, np.inf)
            end = (device.energy_kwh,) * 2
            later_kwh = 7 * HOURS * (12 - np.arange(SLOTS))
            self.needed_kwh = np.where(THERE, device.energy_kwh - later_kwh, 0)
        elif name == "v2g":
            self.charge_kw = 7 * THERE
            self.discharge_kw = 5 * THERE
            first = 12
            band = (10, 40)
            end = (12 + 0.93 * device.energy_kwh,) * 2
        elif name in ("batteries", "cells"):
            self.charge_kw = self.discharge_kw = device.power_kw
            keep = 0.99**HOURS if name == "batteries" else 1.0
            first = 4
            end = (4, 4)
            band = 2 * (name == "batteries"), device.capacity_kwh
        elif name == "tanks":
            self.charge_kw = 3
            first = 3
            band = (0, 6)
            end = (3, 6)
            inflow = -device.draw_kwh_per_day * HOURS / 24
        else:
            keep = np.exp(-HOURS * device.heat_loss_kw_per_c / device.heat_capacity_kwh_per_c)
            gain = (1 - keep) * COP / device.heat_loss_kw_per_c
            inflow = (1 - keep) * OUTDOOR_C
            self.charge_kw = 3
            first = 20
            band = (18.5, 21.5)
            end = (20, 21.5)
        decay = np.tril(keep ** np.abs(np.subtract.outer(np.arange(SLOTS), np.arange(SLOTS))))
        self.idle = first * keep ** np.arange(1, SLOTS + 1) + decay @ (inflow * np.ones(SLOTS))
        self.by_charge = decay * gain
        self.by_discharge = -decay * drain
        self.low, self.high = (np.append(np.full(SLOTS - 1, band[n]), end[n]) for n in (0, 1))

    def own_cost(self, power_kw):
        """Also checks that the device can follow the schedule."""
        charge = np.maximum(power_kw, 0)
        discharge = np.maximum(-power_kw, 0)
        state = self.idle + self.by_charge @ charge + self.by_discharge @ discharge
        assert (charge <= self.charge_kw + 1e-6).all()
        assert (discharge <= self.discharge_kw + 1e-6).all()
        assert (state >= self.low - 1e-5).all() and (state <= self.high + 1e-5).all(), self.name
        if self.name == "chargers":
            assert not ((charge > 1e-9) & (charge < 2.5 - 1e-6)).any()
        if self.name == "cars":
            return 20 / 1000 * np.maximum(self.needed_kwh - np.r_[0, state[:-1]], 0).sum()
        comfort = 0.01 * HOURS * ((state - 20) ** 2).sum() * (self.name == "cosy")
        return comfort + self.wear * HOURS * discharge.sum() / 1000


def own_cost(name, device, power_kw):
    if name == "roofs":
        assert (power_kw <= 0).all() and (power_kw >= -device.power_kw * SUN - 1e-9).all()
    elif name == "washers":
        assert any(np.allclose(power_kw, each) for each in washer_runs_kw(device))
    else:
        return Store(name, device).own_cost(power_kw)
    return 0.0


def devices_of(results, number=None):
    """The fleet, the row and the schedule of each device, or of those at one site."""
    for name in results.summary["fleets"]:
        rows = results.devices[results.devices.fleet == name]
        power_kw = schedules_kw(results, name)
        for device in rows.itertuples():
            if number is None or device.site_number == number:
                yield name, device, power_kw[device.device]


def checked_bills(devices, site, market_price):
    """A meter's bill for the written schedules, and the least that it could be."""
    load_kw = np.array(site.get("load_kw", np.zeros(SLOTS)))
    home = Home()
    net_kw = load_kw + sum(power_kw for _, _, power_kw in devices)
    assert net_kw.max() <= site.get("import_limit_kw", np.inf) + 1e-5
    assert net_kw.min() >= -site.get("export_limit_kw", np.inf) - 1e-5
    for name, device, _ in devices:
        home.add_device(name, device)
    home.add_meter(load_kw, site, market_price)
    paid = bill(net_kw, site.get("tariff", {}), market_price)
    return paid + sum(own_cost(*each) for each in devices), home.least_bill()
