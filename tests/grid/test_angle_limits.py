"""Angle limits, against closed forms and a linear program in the buses' angles."""

import numpy as np
import pytest
from scipy.optimize import linprog

import flexmarket
from matpower_cases import branch, bus, gen, linear, scenario

MW_PER_DEGREE = 100 / 0.1 * np.pi / 180


def run(study, **overrides):
    return flexmarket.run(study, overrides=overrides, report=False)


def test_three_degrees_bind_and_are_named(tmp_path):
    study = scenario(tmp_path, branch=[branch(1, 2, (-3, 3), rating=40)])
    results = run(study, **{"grid.max_loading_percent": 200})
    assert results.summary["total_cost"] == pytest.approx(2429.2037)
    assert results.buses.price.tolist() == pytest.approx([10, 40])
    label = "upper angle limit of 3 degrees on line 1-2 (branch 1)"
    assert results.price_parts.limit.tolist() == [label]
    assert results.angles.angle_degree.tolist() == pytest.approx([3])
    assert not results.summary["grid"]["violations"]


@pytest.mark.parametrize(
    ("row", "flow_mw"),
    [
        (branch(1, 2, (0, 0)), 100),
        (branch(1, 2, ()), 100),
        (branch(1, 2, (-3, 360)), 100),
        (branch(1, 2, (-3, 0)), 0),
        (branch(2, 1, (-2, 400)), 2 * MW_PER_DEGREE),
        (branch(1, 2, (-2, 3), x=-0.1), 2 * MW_PER_DEGREE),
        (branch(1, 2, (-3, 3), rating=30), 30),
        (branch(1, 2, (-3, 3), shift=4), -MW_PER_DEGREE),
    ],
)
def test_conventions(row, flow_mw, tmp_path):
    study = scenario(tmp_path, branch=[row], gen=[gen(1, min_mw=-50), gen(2)])
    assert run(study).generators.power_mw[0] == pytest.approx(flow_mw, abs=1e-5)


MESH = [
    branch(1, 2, (-1, 4), tap=0.95, shift=1),
    branch(3, 1, (-3.5, 30), x=0.15, tap=1.05, shift=-1.5),
    branch(3, 2, (-2, 0.5), x=0.05),
    branch(1, 3, (-5, 5), x=0.2),
]


def least_cost(rows):
    """The variables are three generators and three angles."""
    balance = np.eye(3, 6)
    loads_mw = np.array([0.0, 60, 140])
    across = []
    bounds = []
    for one, other, _, x, *_, tap, shift, _, low, high in rows:
        ends = np.eye(3)[one - 1] - np.eye(3)[other - 1]
        slope = np.radians(100 / x / (tap or 1))
        balance[:, 3:] -= slope * np.outer(ends, ends)
        loads_mw -= slope * shift * ends
        across += [np.r_[0, 0, 0, ends], np.r_[0, 0, 0, -ends]]
        bounds += [high, -low]
    limits = [(0, 200)] * 3 + [(0, 0), (None, None), (None, None)]
    return linprog([10, 40, 50, 0, 0, 0], across, bounds, balance, loads_mw, limits).fun


def test_taps_shifts_and_an_outage_in_a_mesh(tmp_path):
    study = scenario(
        tmp_path,
        slots=2,
        bus=[bus(1, kind=3), bus(2, 60, 2, kv=110), bus(3, 140, 2, kv=110)],
        gen=[gen(1), gen(2), gen(3)],
        branch=MESH,
        gencost=[linear(10), linear(40), linear(50)],
    )
    results = run(study, event=[{"kind": "line-outage", "branch": 2, "time": "2024-01-15 01:00"}])
    costs = least_cost(MESH), least_cost([MESH[0], *MESH[2:]])
    assert min(costs) > 2000 and np.ptp(costs) > 100
    assert results.summary["total_cost"] == pytest.approx(sum(costs))
    angles = results.angles
    room = np.minimum(
        angles.max_angle_degree - angles.angle_degree, angles.angle_degree - angles.min_angle_degree
    )
    assert room.groupby(angles.slot).min().tolist() == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("turned", [False, True])
def test_under_ac_the_true_angle_keeps_the_limit(turned, tmp_path):
    """With both ends at 0.95 pu, P = V² sin(θ − shift) / x."""
    row = branch(2, 1, (-4, 9), shift=-1) if turned else branch(1, 2, (-9, 4), shift=1)
    buses = [bus(1, kind=3), bus(2, 100, 2, kv=110)]
    study = scenario(tmp_path, bus=buses, branch=[row], gen=[gen(n, vm_pu=0.95) for n in (1, 2)])
    results = run(study, **{"grid.power_flow": "ac"})
    most_mw = 0.95**2 * np.sin(np.radians(3)) * 1000
    assert most_mw * 0.996 < results.generators.power_mw[0] < most_mw * 1.0001
    assert results.angles.angle_degree[0] == pytest.approx(-4 if turned else 4, abs=0.01)
    assert not results.summary["grid"]["violations"]


def test_a_market_that_guards_nothing_reports_the_broken_limit(tmp_path):
    study = scenario(tmp_path, branch=[branch(2, 1, (-3, 30))])
    (broken,) = run(study, market={"kind": "tariff", "price": 1}).summary["grid"]["violations"]
    assert broken["what"] == "angle across branch 1 (2-1)"
    assert broken["worst"] == pytest.approx(-100 / MW_PER_DEGREE)


def test_a_limit_that_cannot_be_kept_is_named(tmp_path):
    study = scenario(tmp_path, branch=[branch(1, 2, (-3, 3))], gen=[gen(1), gen(2, max_mw=10)])
    with pytest.raises(flexmarket.NoSolutionError, match="upper angle limit of 3 degrees"):
        run(study)


def test_limits_in_the_wrong_order_are_refused(tmp_path):
    with pytest.raises(flexmarket.InputError, match=r"mpc.branch, row 1: angmin"):
        run(scenario(tmp_path, branch=[branch(1, 2, (3, -3))]))
