"""The storage model's best response, against a quadratic program written from its equations."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from scipy import sparse

from flexmarket.devices.storage.best_response import best_power, relaxed
from flexmarket.devices.storage.model import StorageModel

FREE = np.zeros((0, 0), np.int8)


def model_of(first_slot, end_slot, **columns):
    floats = {name: np.array(value, float, ndmin=1) for name, value in columns.items()}
    return StorageModel(np.array([first_slot]), np.array([end_slot]), **floats)


def solve(price, **columns):
    price = np.array(price, float)
    return best_power(model_of(0, len(price), **columns), price, 0 * price, FREE)[0]


def random_case(seed, most_slots=14):
    """Half of the cases use round numbers, which make ties and limits that are met exactly."""
    rng = np.random.default_rng(seed)
    rounded = rng.random() < 0.5
    slots = rng.integers(1, most_slots + 1)

    def number(low, high, size=None):
        value = rng.uniform(low, high, size)
        return np.round(4 * value) / 4 if rounded else value

    def one_of(*values):
        return values[rng.integers(len(values))]

    low = number(-1, 1)
    end = number(-1, 4)
    high = low + one_of(0, np.inf, *number(0, 5, 4))
    end = np.clip(end, low, high)
    columns = {
        "initial": one_of(end, low, number(-2, 5)),
        "low": one_of(-np.inf, low, low, low),
        "high": high,
        "end_low": one_of(-np.inf, end, end),
        "end_high": one_of(np.inf, end, end + 1),
        "charge_gain": one_of(1, number(0.25, 1)),
        "discharge_drain": one_of(1, number(1, 1.5)),
        "discharge_limit": one_of(0, 1, number(0.25, 1.5)),
        "wear_cost": one_of(0, number(0, 2)),
        "min_power": one_of(0, 1, number(0, 1)),
    }
    if rng.random() < 0.5:
        columns |= {"comfort_cost": number(0.25, 3), "setpoint": number(-1, 3)}
    if rng.random() < 0.35:
        columns["discomfort"] = one_of(0, *number(0, 4, 2))
    else:
        columns |= {
            "retention": one_of(0, 1, 1, number(0.5, 1), number(0.9, 1)),
            "gain_profile": one_of(1, number(0.5, 1, slots)),
            "inflow": one_of(0, number(-0.5, 0.5)),
            "inflow_scale": one_of(0, number(0, 1)),
            "inflow_profile": number(-1.5, 1, slots),
        }
    first = one_of(0, 0, rng.integers(slots))
    model = model_of(first, one_of(slots, rng.integers(first, slots) + 1), **columns)
    price = one_of(number(0, 8, slots), number(-6, 6, slots), np.full(slots, number(-2, 2)))
    reserve_price = one_of(np.zeros(slots), np.maximum(number(-1, 4, slots), 0))
    direction = one_of(FREE, FREE, rng.integers(-2, 3, (1, slots)).astype(np.int8))
    return model, price, reserve_price, direction


def slots_of(model, price, reserve_price, direction):
    """The numbers of each slot, with the bounds as given and as they give way."""
    row = {name: values[0] for name, values in model._asdict().items()}
    gains = row["charge_gain"] * np.resize(model.gain_profile, len(price))
    inflows = row["inflow"] + row["inflow_scale"] * np.resize(model.inflow_profile, len(price))
    reach = np.full(2, row["initial"])
    slots = []
    for t in range(row["first_slot"], row["end_slot"]):
        s = SimpleNamespace(**row, t=t, g=gains[t], e=inflows[t], p=price[t], rho=reserve_price[t])
        s.a, s.k, way = s.retention, s.discharge_drain, direction[0, t] if direction.size else 0
        s.least_c = s.min_power * (way == 2)
        s.most_c = float(way >= 0)
        s.most_d, s.need = s.discharge_limit * (way <= 0), s.end_low - s.g * (s.end_slot - 1 - t)
        s.bounds = np.array([s.low, s.high])
        if t == s.end_slot - 1:
            s.bounds = np.clip(s.bounds, s.end_low, s.end_high)
        reach = s.a * reach + s.e + [s.g * s.least_c - s.k * s.most_d, s.g * s.most_c]
        s.reach = reach = np.clip(s.bounds, *reach)
        slots.append(s)
    return slots


def least_bill(slots):
    """The optimum when a slot may be shared between charging and discharging."""
    c, d, x, u_min, missed = np.arange(5 * len(slots)).reshape(5, -1)
    cost = np.zeros(5 * len(slots))
    curvature = np.zeros(5 * len(slots))
    constant = 0.0
    unit = np.eye(len(cost))
    equal = []
    at_most = []
    for i, s in enumerate(slots):
        # The state before the slot is before·variables + known.
        before, known = (unit[x[i - 1]], 0.0) if i else (0 * cost, s.initial)
        idle = s.a * before
        offset = s.a * known + s.e
        equal.append((unit[x[i]] - idle - s.g * unit[c[i]] + s.k * unit[d[i]], offset))
        for column, low, high in (c, s.least_c, s.most_c), (d, 0, s.most_d), (x, *s.reach):
            at_most += [(unit[column[i]], high), (-unit[column[i]], -low)]
        at_most += [(s.most_d * unit[c[i]] + unit[d[i]], s.most_d)]
        at_most += [(-unit[u_min[i]], s.discharge_limit), (-unit[missed[i]], 0)]
        at_most += [(-unit[missed[i]] - before, known - s.need)]
        if s.a * (slots[i - 1].reach[1] if i else s.initial) + s.e + s.g < s.low:
            at_most += [(-unit[u_min[i]], -1)]
        else:
            for rate in [s.g, s.k] if s.discharge_limit else [s.g]:
                at_most += [(-rate * unit[u_min[i]] - idle, offset - s.low)]
        at_most += [(unit[u_min[i]], 2), (unit[missed[i]], 100)]
        cost[[c[i], d[i]]] = s.p - s.rho, s.wear_cost - s.p + s.rho
        cost[[u_min[i], missed[i]]] = s.rho, s.discomfort
        if s.comfort_cost:
            curvature[x[i]] = 2 * s.comfort_cost
            cost[x[i]] = -2 * s.comfort_cost * s.setpoint
            constant += s.comfort_cost * s.setpoint**2
    at_most = [(left, right) for left, right in at_most if np.isfinite(right)]
    left, right = map(np.array, zip(*equal, *at_most, strict=True))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(at_most))]
    quadratic = sparse.diags(curvature, format="csc")
    solver = clarabel.DefaultSolver(
        quadratic, cost, sparse.csc_matrix(left), right, cones, settings
    )
    return solver.solve().obj_val + constant


def replay(slots, power, net_power):
    """Check that a simulation leaves the power unchanged. Returns the bill without wear."""
    state = slots[0].initial
    bill = 0.0
    for s in slots:

        def power_to(target, idle=s.a * state + s.e, s=s):
            return (target - idle) / (s.g if target > idle else s.k)

        u = power[s.t]
        after = s.a * state + s.e + u * (s.g if u > 0 else s.k)
        assert s.least_c - s.most_d <= u <= s.most_c
        simulated = np.clip(power_to(np.clip(after, *s.bounds)), s.least_c - s.most_d, s.most_c)
        assert abs(simulated - u) < 1e-9
        assert s.reach[0] - 1e-9 <= after <= s.reach[1] + 1e-9
        reserve = net_power[s.t] - np.clip(power_to(s.low), -s.discharge_limit, 1)
        bill += s.p * net_power[s.t] - s.rho * reserve + s.discomfort * max(0, s.need - state)
        bill += s.comfort_cost * (after - s.setpoint) ** 2 if s.comfort_cost else 0
        state = after
    return bill


def bills(model, price, reserve_price, direction):
    """The kernel's bill and the program's."""
    slots = slots_of(model, price, reserve_price, direction)
    power = best_power(model, price, reserve_price, direction)
    assert not np.delete(power[0], [s.t for s in slots]).any()
    # A slot with a direction has no hull, and `relaxed` uses none at a price of 0.
    free = direction[0] == 0 if direction.size else 1
    net_power, wear = relaxed(model, power, price * free, reserve_price * free)
    return replay(slots, power[0], net_power[0]) + wear[0], least_bill(slots)


def test_the_bill_is_the_least_and_the_schedule_is_legal():
    for seed in range(500):
        bill, least = bills(*random_case(seed))
        assert bill == pytest.approx(least, rel=1e-6, abs=1e-6), seed


def test_rows_do_not_affect_each_other():
    rng = np.random.default_rng(0)
    price = rng.uniform(-2, 8, 12)
    reserve_price = rng.uniform(0, 2, 12)
    first = rng.integers(0, 8, 40)
    end = rng.integers(5, 13, 40)
    initial = rng.uniform(0, 4, 40)
    direction = rng.integers(-2, 3, (40, 12)).astype(np.int8)
    shared = model_of(0, 0, high=4, end_low=3, charge_gain=0.8, discharge_limit=1, min_power=0.3)
    model = shared._replace(first_slot=first, end_slot=end, initial=initial)
    together = best_power(model, price, reserve_price, direction)
    assert (first >= end).any()
    assert not together[first >= end].any()
    for row in np.arange(40)[:, None]:
        one = shared._replace(first_slot=first[row], end_slot=end[row], initial=initial[row])
        assert (best_power(one, price, reserve_price, direction[row]) == together[row]).all()


@pytest.mark.parametrize("price", [0, 30, -30])
def test_ties_go_to_idling_and_then_to_charging_early(price):
    battery = {"initial": 2, "high": 5, "discharge_limit": 1}
    assert not solve([price] * 6, **battery, end_low=2, end_high=2).any()
    power = solve([price] * 6, **battery, end_low=4.5, end_high=4.5)
    assert power == pytest.approx([1, 1, 0.5, 0, 0, 0])


def test_ties_in_the_hull_go_to_full_power():
    lossy = {"charge_gain": 0.5, "discharge_drain": 1, "discharge_limit": 1}
    power = solve([-10] * 6, **lossy, initial=2, high=4, end_low=2, end_high=2)
    assert np.abs(power) == pytest.approx(np.ones(6))


def test_a_weak_heater_preheats_and_then_runs_flat_out():
    cold = {"inflow_scale": 1, "inflow_profile": [0, 0, 0, -3, -3]}
    power = solve([9, 8, 7, 1, 1], **cold, high=1.5)
    assert power == pytest.approx([0, 0.5, 1, 1, 1])


@pytest.mark.parametrize(("end", "power"), [(9, 1), (-9, 0)])
def test_an_end_out_of_reach_binds_every_slot_despite_leakage(end, power):
    house = {"retention": 0.57, "inflow": 0.12, "comfort_cost": 2, "setpoint": 1.2, "low": -np.inf}
    assert solve([1] * 200, **house, end_low=end, end_high=end) == pytest.approx(power)


@pytest.mark.parametrize("retention", [0, 1e-300, 1e-7, 0.5, 0.99])
def test_leakage_loses_no_slot_of_a_year(retention):
    price = np.full(8760, 5.0)
    price[[3, 4000]] = -1
    power = solve(price, retention=retention, inflow=0.3, low=-np.inf)
    assert power == pytest.approx(1.0 * (price < 0), abs=1e-9)


def test_slots_without_a_price_are_refused():
    with pytest.raises(ValueError, match="needs a price"):
        best_power(model_of(0, 3), np.ones(2), np.ones(2), FREE)
