"""Seeded one-price studies, and their least cost from a program that writes out every device."""

from typing import NamedTuple

import clarabel
import numpy as np
import pandas as pd
from scipy import sparse

from device_program import Ev
from studies import START

LINE = [[0, 12.0], [100, 42.0]]
BENT = [[0, -20.0], [40, -2.0], [55, 30.0], [70, 36.0], [80, 90.0]]


class Day(NamedTuple):
    hours: float
    demand_mw: np.ndarray
    evs: list[Ev]

    def scenario(self, folder, **market):
        slot = pd.Timedelta(hours=self.hours)
        rows = [
            [START + first * slot, START + end * slot, 1000 * energy_mwh, 1000 * power_mw]
            for _, first, end, energy_mwh, power_mw, _ in self.evs
        ]
        columns = ["arrival", "departure", "energy_kwh", "power_kw"]
        pd.DataFrame(rows, columns=columns).to_csv(folder / "evs.csv", index=False)
        time = {"start": str(START), "slot_minutes": 60 * self.hours, "slots": len(self.demand_mw)}
        curve = {} if "price" in market else {"kind": "price-curve", "curve": LINE}
        return {
            "time": time,
            "demand": {"total_mw": self.demand_mw},
            "market": curve | market,
            "fleet": [{"name": "evs", "kind": "ev", "file": folder / "evs.csv"}],
        }


def random_day(seed, evs=30, slots=16):
    rng = np.random.default_rng(seed)
    day = Day(rng.choice([0.25, 0.5, 1.0]), rng.uniform(25, 70, slots), [])
    for _ in range(evs):
        first = int(rng.integers(slots - 2))
        end = int(rng.integers(first + 2, slots + 1))
        power_mw = rng.uniform(0.3, 3)
        energy_mwh = rng.uniform(0, 1) * (end - first) * day.hours * power_mw
        day.evs.append(Ev(0, first, end, energy_mwh, power_mw, 0.0))
    return day


def price_of(curve, demand_mw):
    (x0, y0), (x1, y1), *_ = curve
    (x2, y2), (x3, y3) = curve[-2:]
    far = 1e6
    below = y0 - far * (y1 - y0) / (x1 - x0)
    above = y3 + far * (y3 - y2) / (x3 - x2)
    return np.interp(demand_mw, *np.array([[x0 - far, below], *curve, [x3 + far, above]]).T)


def cost_of(curve, demand_mw, hours):
    """The area under the curve, by trapezoids with a corner at each of its points."""
    total = 0.0
    for mw in demand_mw:
        corners = np.unique(np.clip([0, mw, *(x for x, _ in curve)], min(0, mw), max(0, mw)))
        total += np.sign(mw) * np.trapezoid(price_of(curve, corners), corners)
    return hours * total


def best_demand_mw(day):
    """Least squares fills the valleys, and that is the optimum under every rising curve."""
    cells = [(n, t) for n, ev in enumerate(day.evs) for t in range(ev.first_slot, ev.end_slot)]
    owner, slot = np.array(cells).T
    ones = np.ones(len(cells))
    count = np.arange(len(cells))
    by_slot = sparse.csc_array((ones, (slot, count)), (len(day.demand_mw), len(cells)))
    by_ev = sparse.csc_array((ones, (owner, count)))
    eye = sparse.eye_array(len(cells))
    needs = [ev.energy_mwh / day.hours for ev in day.evs]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    found = clarabel.DefaultSolver(
        sparse.triu(by_slot.T @ by_slot, format="csc"),
        by_slot.T @ day.demand_mw,
        sparse.vstack([by_ev, -eye, eye], format="csc"),
        np.r_[needs, 0 * ones, [day.evs[n].power_mw for n in owner]],
        [clarabel.ZeroConeT(len(needs)), clarabel.NonnegativeConeT(2 * len(cells))],
        settings,
    ).solve()
    assert str(found.status) == "Solved"
    return day.demand_mw + by_slot @ found.x
