"""One device's bill and least bill, straight from the model's formulas. Units are MW and MWh."""

import numpy as np
import pytest
from scipy.optimize import linprog


def ev_bill(ev, power_mw, price, reserve_price, hours):
    window = power_mw[ev.first_slot : ev.end_slot]
    before = hours * (np.cumsum(window) - window)
    later = ev.power_mw * hours * np.arange(len(window))[::-1]
    discomfort = ev.discomfort * np.maximum(ev.energy_mwh - before - later, 0).sum()
    return hours * (price - reserve_price) @ power_mw + discomfort


def battery_bill(battery, power_mw, price, reserve_price, hours):
    level = battery.initial_mwh + hours * np.cumsum(power_mw)
    reserve_mw = np.minimum(level / hours, power_mw + battery.power_mw)
    return hours * (price @ power_mw - reserve_price @ reserve_mw)


def least_ev_bill(ev, price, reserve_price, hours):
    n = ev.end_slot - ev.first_slot
    net = (price - reserve_price)[ev.first_slot : ev.end_slot]
    return _minimum(
        np.r_[hours * net, np.full(n, ev.discomfort)],
        A_ub=np.c_[-hours * np.tri(n, k=-1), -np.eye(n)],
        b_ub=ev.power_mw * hours * np.arange(n)[::-1] - ev.energy_mwh,
        A_eq=[np.r_[np.full(n, hours), np.zeros(n)]],
        b_eq=[ev.energy_mwh],
        bounds=[(0, ev.power_mw)] * n + [(0, None)] * n,
    )


def least_battery_bill(battery, price, reserve_price, hours, last_mwh=None):
    n = len(price)
    sums = hours * np.tri(n)
    eye = np.eye(n)
    zero = np.zeros((n, n))
    initial = battery.initial_mwh
    return _minimum(
        hours * np.r_[price, -reserve_price],
        A_ub=np.block([[sums, zero], [-sums, zero], [-sums, hours * eye], [-eye, eye]]),
        b_ub=np.repeat([battery.capacity_mwh - initial, initial, initial, battery.power_mw], n),
        A_eq=[np.r_[np.ones(n), np.zeros(n)]],
        b_eq=[0 if last_mwh is None else (last_mwh - initial) / hours],
        bounds=[(-battery.power_mw, battery.power_mw)] * n + [(None, None)] * n,
    )


def assert_ev_feasible(ev, power_mw, hours):
    assert hours * power_mw.sum() == pytest.approx(ev.energy_mwh, abs=1e-8)
    assert power_mw.min() >= -1e-9 and power_mw.max() <= ev.power_mw + 1e-9
    assert not power_mw[: ev.first_slot].any() and not power_mw[ev.end_slot :].any()


def assert_battery_feasible(battery, power_mw, hours, last_mwh=None):
    level = battery.initial_mwh + hours * np.cumsum(power_mw)
    assert np.abs(power_mw).max() <= battery.power_mw + 1e-9
    assert level.min() >= -1e-8 and level.max() <= battery.capacity_mwh + 1e-8
    assert level[-1] == pytest.approx(
        battery.initial_mwh if last_mwh is None else last_mwh, abs=1e-8
    )


def _minimum(*args, **kwargs):
    found = linprog(*args, **kwargs)
    assert found.success
    return found.fun


EV = ev_bill, least_ev_bill, assert_ev_feasible
BATTERY = battery_bill, least_battery_bill, assert_battery_feasible
