"""Supply-function bidding against direct search over payoffs, closed forms and the theorems."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import flexmarket
from studies import schedules_kw


def scenario(deficit_mw, fleet, **market):
    deficit_mw = np.atleast_1d(deficit_mw).astype(float)
    return {
        "time": {"start": "2030-01-01", "slot_minutes": 30, "slots": len(deficit_mw)},
        "market": {"kind": "supply-function", "deficit_mw": deficit_mw, **market},
        "fleet": [{"name": "customers", "kind": "curtailable", **fleet}],
    }


def from_file(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "customers.csv", index=False)
    return {"file": folder / "customers.csv"}


def assert_no_one_gains(results, deficit_mw, cost_of, limit_mw):
    """By another bid, against the others' bids or, for a price taker, against the price."""
    strategic = results.summary["behaviour"] == "strategic"
    power_mw = schedules_kw(results, "customers") / 1000
    assert power_mw.sum(axis=0) == pytest.approx(-np.array(deficit_mw), rel=1e-9)
    net = np.zeros(len(power_mw))
    for slot in np.flatnonzero(deficit_mw):
        need = abs(deficit_mw[slot])
        price = abs(results.buses.price[slot])
        bids = np.abs(power_mw[:, slot]) / price
        assert (bids * price <= limit_mw + 1e-12).all()
        for who, (bid, others) in enumerate(zip(bids, bids.sum() - bids, strict=True)):

            def payoff(shed, who=who, others=others, need=need, price=price):
                return shed * ((need - shed) / others if strategic else price) - cost_of(who, shed)

            most = min(limit_mw[who], need)
            found = minimize_scalar(lambda x: -payoff(x), bounds=(0, most), method="bounded")
            own = payoff(bid * price)
            assert own >= max(-found.fun, payoff(most), 0) - 1e-7 * price * need
            net[who] += 0.5 * own
    assert results.devices.net_revenue.to_numpy() == pytest.approx(net, abs=1e-7)


@pytest.mark.parametrize("behaviour", ["competitive", "strategic"])
@pytest.mark.parametrize("seed", range(9))
def test_no_customer_gains_by_another_bid(seed, behaviour, tmp_path):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(4, 12))
    linear = rng.uniform(0.1, 3, count) * 10.0 ** rng.integers(-3, 4)
    quadratic = rng.uniform(0, 3, count) * rng.choice([0, 1, 1], count) * (seed > 0)
    limit_mw = rng.uniform(2.6, 5, count) if seed % 2 else np.full(count, 99.0)
    fleet = from_file(tmp_path, linear=linear, quadratic=quadratic, limit_mw=limit_mw)
    deficit_mw = [10, 0, -4, 0.01]
    results = flexmarket.run(scenario(deficit_mw, fleet, behaviour=behaviour), schedules=True)
    assert_no_one_gains(
        results, deficit_mw, lambda who, q: linear[who] * q + quadratic[who] * q**2, limit_mw
    )
    assert np.sign(results.buses.price).tolist() == [1, 0, -1, 1]
    assert results.summary["gap"] < 1e-8

    free = results.market_power.query("not limits_bind")
    assert len(free) and results.market_power.slot.tolist() == [0, 2, 3]
    for ratio in ("price_ratio", "cost_ratio"):
        assert free[ratio].between(1 - 1e-8, free[f"{ratio}_bound"] + 1e-8).all()
    assert (free.strategic_participants >= free.competitive_participants).all()


@pytest.mark.parametrize("behaviour", ["competitive", "strategic"])
def test_any_convex_cost_from_python(behaviour, tmp_path):
    weight = np.array([0.5, 1, 2, 4, 8])

    def cost(shed_mw, weight=weight):
        return weight * (np.expm1(shed_mw) + 3 * np.maximum(shed_mw - 1, 0))

    made = scenario([6, -1], {"count": 5, "cost": cost}, behaviour=behaviour)
    results = flexmarket.run(made, tmp_path, schedules=True)
    assert_no_one_gains(results, [6, -1], lambda who, q: cost(q, weight[who]), np.full(5, 99))
    with pytest.raises(flexmarket.InputError, match="cost: has to be a Python function"):
        flexmarket.run(tmp_path / "scenario.toml")


def test_a_function_of_one_number_will_do():
    made = scenario(8, {"count": 4, "cost": lambda q: math.exp(q) - 1}, behaviour="strategic")
    assert flexmarket.run(made).buses.price[0] == pytest.approx(math.exp(2) * 3 / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("cheap", "ratios"),
    [
        ("none", [(2, 1), (1.1111, 1), (1.0103, 1)]),
        ("one", [(5.0467, 2.0099), (1.4826, 1.1588), (1.0339, 1.0142)]),
        ("two", [(3.7306, 1.2329), (1.5216, 1.1059), (1.0520, 1.0246)]),
    ],
)
def test_the_reference_ratios(cheap, ratios):
    for count, expected in zip((3, 11, 99), ratios, strict=True):
        overrides = {"fleet.ordinary.count": count - ["none", "one", "two"].index(cheap)}
        row = flexmarket.run(f"market-power-{cheap}", overrides=overrides).market_power.iloc[0]
        assert (row.price_ratio, row.cost_ratio) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("behaviour", ["competitive", "strategic"])
def test_quadratic_costs_give_one_set_of_bids(behaviour):
    fleet = {"count": 7, "quadratic": {"low": 0.5, "high": 4}}
    made = scenario([10, 3, -25, 0.5], fleet, behaviour=behaviour)
    results = flexmarket.run(made, schedules=True)
    bids = -schedules_kw(results, "customers") / 1000 / results.buses.price.to_numpy()
    assert bids == pytest.approx(np.tile(results.devices.last_bid.to_numpy()[:, None], 4))
    assert results.summary["one_set_of_bids"]
    made["fleet"][0]["linear"] = 1
    assert not flexmarket.run(made).summary["one_set_of_bids"]


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_step_and_its_trace(seed):
    results = flexmarket.run("bidders-30", overrides={"seed": seed})
    linear = results.devices.linear
    quadratic = results.devices.quadratic
    trace = results.rounds

    def offered_mw(price):
        return np.maximum((price - linear) / (2 * quadratic), 0).sum()

    price = brentq(lambda price: offered_mw(price) - 10, 0, 99)
    assert trace.price[0] == 1 and results.buses.price[0] == pytest.approx(price, rel=1e-5)
    following = [p - 0.1 * (offered_mw(p) - 10) for p in trace.price[:-1]]
    assert trace.price[1:].tolist() == pytest.approx(following)
    assert trace.price[min(9, len(trace) - 1)] == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize("count", [3, 300, 200_000])
@pytest.mark.parametrize("deficit_mw", [1e-6, 10, 1e6])
def test_the_default_step_always_settles(count, deficit_mw):
    overrides = {"fleet.0.count": count, "market.deficit_mw": deficit_mw}
    results = flexmarket.run("bidders-300", overrides=overrides | {"market.behaviour": "strategic"})
    assert results.summary["gap"] < 1e-9 and results.summary["rounds"] < 60
    assert results.buses.flexible_mw[0] == pytest.approx(-deficit_mw, rel=1e-9)


def test_a_step_that_does_not_settle_is_exit_3_with_its_trace(command, tmp_path):
    result = command("run", "bidders-300", "--set", "market.step=0.5", "--out", tmp_path)
    assert result.exit_code == 3 and "Lower market.step" in result.stderr
    results = flexmarket.open_results(tmp_path)
    assert not results.summary["converged"] and len(results.rounds) > 500


def test_limits_that_just_suffice_clear_at_the_lowest_price():
    fleet = {"count": 10, "linear": 1, "quadratic": 2, "limit_mw": 0.1}
    results = flexmarket.run(scenario(1, fleet, start_price=50.0))
    assert results.buses.price[0] == pytest.approx(1.4)
    assert results.market_power.strategic_price.isna().all()


@pytest.mark.parametrize(
    ("fleet", "behaviour", "expected"),
    [
        (
            {"count": 3, "limit_mw": 3},
            "competitive",
            r"slot 1 .*10 MW are needed, and at most 9 MW",
        ),
        ({"count": 3, "limit_mw": 3}, "strategic", "No feasible solution"),
        ({"limit_mw": [20, 2, 2]}, "strategic", r"(?s)No Nash equilibrium.*slot 1 .*at most 9 MW"),
    ],
)
def test_too_little_to_shed_has_no_solution(fleet, behaviour, expected, tmp_path):
    fleet = fleet if "count" in fleet else from_file(tmp_path, **fleet)
    with pytest.raises(flexmarket.NoSolutionError, match=expected):
        flexmarket.run(scenario([1, -10], fleet | {"quadratic": 1}, behaviour=behaviour))


@pytest.mark.parametrize(
    ("fleet", "expected"),
    [
        ({"count": 2, "linear": 1}, "fewer than three customers, and there are 2"),
        ({"quadratic": -1}, "has to be convex"),
        ({"linear": -1, "quadratic": 1}, "has to rise"),
        ({"linear": 0}, "does not rise"),
        ({"cost": np.sqrt}, "is not convex near"),
        ({"cost": lambda q: q * (q - 1)}, "does not rise near"),
        ({"cost": lambda q: 0 * q}, "does not rise near"),
        ({"cost": np.exp}, "is not 0 at 0"),
        ({"cost": lambda q: -np.log(1 - q)}, "is not a finite number near"),
        ({"cost": lambda q: q.nonsense}, "the function failed .AttributeError"),
        ({"cost": np.square, "linear": 1}, "give this or cost, not both"),
        ({"kind": "battery", "capacity_kwh": 1, "initial_kwh": 1, "power_kw": 1}, "no battery"),
    ],
)
def test_bad_customers(fleet, expected):
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(scenario(10, {"count": 3} | fleet, behaviour="strategic"))


@pytest.mark.slow
def test_customers_at_buses_show_in_the_flows_from_any_process():
    made = scenario([90, 0], {"count": 10, "bus": "loads", "quadratic": {"low": 1, "high": 3}})
    made |= {"grid": {"case": "pjm5"}}
    results, remote = (flexmarket.run(made | {"mosaik": {"fleets": f}}) for f in ("python", "cmd"))
    assert all(table.equals(remote.tables[name]) for name, table in results.tables.items())
    flows = results.branches.pivot(index="slot", columns=["from_bus", "to_bus"], values="flow_mw")
    into_2 = flows[1, 2] - flows[2, 3]
    shed_mw = -2 * results.devices.query("bus == 2").energy_mwh.sum()
    assert into_2[1] - into_2[0] == pytest.approx(shed_mw) and shed_mw > 10


@pytest.mark.parametrize("behaviour", ["competitive", "strategic"])
def test_the_reference_case(behaviour, shared):
    expected = json.loads((shared / "cases/bidding/expected.json").read_text())
    overrides = {"market.behaviour": behaviour}
    results = flexmarket.run(shared / "cases/bidding", overrides=overrides, schedules=True)
    assert results.buses.price.tolist() == pytest.approx(expected[f"{behaviour}_price"], rel=1e-5)
    shed_mw = -schedules_kw(results, "customers").T / 1000
    assert shed_mw == pytest.approx(np.array(expected[f"{behaviour}_shed_mw"]), abs=1e-5)
