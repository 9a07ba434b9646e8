"""Where many prices clear the market, one rule chooses. The oracle is the least cost's slope."""

from dataclasses import replace

import numpy as np
import pytest

import device_program
import flexmarket
from device_program import Battery, Case, Ev, Generator, Line
from studies import as_scenario, by_bus

STEP_MW = 0.01
NEAR = 5e-3


def round_case(seed, meshed=True, reserve=True):
    """A feasible case in steps of 10 MW, so that many limits are met exactly."""
    rng = np.random.default_rng(seed)

    def tens(low, high, size=None):
        return 10.0 * rng.integers(low, high + 1, size)

    while True:
        lines = [Line(0, 1, 0.1, tens(1, 3)), Line(1, 2, 0.1, tens(1, 3))]
        lines += [Line(0, 2, 0.1, tens(1, 2))] * int(meshed and rng.integers(2))
        offers = tens(0, 1, 3) / 2
        generators = [
            Generator(bus, 0.0, tens(1, 3), tens(1, 6), 0.0, (offers[bus], 0.0))
            for bus in (0, 0, int(rng.integers(3)))
        ]
        shares = np.eye(3)[2] + np.eye(3)[1] * rng.integers(2)
        reserve_mw = tens(1, 1, 4) * (reserve and rng.integers(2))
        case = Case(1.0, np.outer(shares, tens(0, 3, 4)), reserve_mw, generators, lines)
        for _ in range(rng.integers(3)):
            first, end = sorted(rng.choice(5, 2, replace=False).tolist())
            bus = int(rng.integers(3))
            discomfort = float(rng.choice([0, 5]))
            case.evs.append(Ev(bus, first, end, tens(1, end - first), 10.0, discomfort))
        for _ in range(rng.integers(2)):
            case.batteries.append(Battery(int(rng.integers(3)), 20.0, tens(0, 2), 10.0))
        if case.demand_mw.any() and least_cost(case) < np.inf:
            return case


def least_cost(case):
    try:
        optimum = device_program.solve(case, tolerance=1e-10)
    except RuntimeError:
        return np.inf
    return optimum.total_cost if optimum.feasible else np.inf


def slopes(case):
    """The saving from a little less and the cost of a little more: (buses + reserve) × slots."""
    needs = np.vstack([case.demand_mw, case.reserve_mw])
    cost = least_cost(case)
    found = np.zeros((2, *needs.shape))
    for side, row, slot in np.ndindex(found.shape):
        changed = needs.copy()
        step_mw = (2 * side - 1) * STEP_MW
        changed[row, slot] += step_mw
        other = replace(case, demand_mw=changed[:-1], reserve_mw=changed[-1])
        found[side, row, slot] = (least_cost(other) - cost) / step_mw
    return found


def all_prices(results):
    return np.vstack([by_bus(results, "price"), results.system.reserve_price])


def all_marks(results):
    return np.vstack([by_bus(results, "price_unique"), results.system.reserve_price_unique])


def receding(scenario, window_slots):
    return scenario | {"receding": {"window_slots": window_slots}}


@pytest.mark.parametrize("seed", [*range(9), 41])
def test_each_price_lies_between_the_slopes_of_the_least_cost(seed, tmp_path):
    case = round_case(seed)
    less, more = slopes(case)
    scenario = as_scenario(case, tmp_path)
    ahead = flexmarket.run(scenario)
    stepwise = flexmarket.run(receding(scenario, 4))
    price = all_prices(ahead)
    assert (price >= less - NEAR).all() and (price <= more + NEAR).all()
    assert np.abs(price).max() < 200
    traded = slice(None) if case.reserve_mw.any() else slice(-1)
    assert (all_marks(ahead).all(axis=0) == (more - less < NEAR)[traded].all(axis=0)).all()
    assert ahead.summary["gap"] <= 1e-6
    assert all(fleet["gap"] <= 1e-4 for fleet in ahead.summary["fleets"].values())

    assert all_prices(stepwise) == pytest.approx(price, abs=1e-6)
    assert (all_marks(stepwise) == all_marks(ahead)).all()
    assert stepwise.devices.bill.to_numpy() == pytest.approx(ahead.devices.bill, abs=1e-4)
    marked = np.flatnonzero(~all_marks(ahead).all(axis=0)).tolist()
    for results in (ahead, stepwise):
        assert results.summary["slots_without_unique_price"] == marked


@pytest.mark.parametrize("seed", range(100, 105))
@pytest.mark.parametrize("coordination", ["equilibrium", "one-shot"])
def test_the_price_is_the_cost_of_one_more_mw_where_one_can_be_had(seed, coordination, tmp_path):
    case = round_case(seed, meshed=False, reserve=False)
    less, more = slopes(case)[:, :-1]
    price = by_bus(flexmarket.run(as_scenario(case, tmp_path, coordination=coordination)), "price")
    assert price[more < np.inf] == pytest.approx(more[more < np.inf], abs=NEAR)
    assert (price >= less - NEAR).all() and price.max() <= 70


@pytest.mark.parametrize("seed", range(200, 204))
@pytest.mark.parametrize("run", ["short windows", "flat", "swaps"])
def test_prices_clear_the_market_around_any_schedules(seed, run, tmp_path):
    case = round_case(seed, reserve=False)
    # A dear generator at each bus makes every schedule feasible.
    case.generators += [Generator(bus, 0.0, 60.0, 100.0, 0.0) for bus in range(3)]
    case.generators = [unit._replace(reserve=None) for unit in case.generators]
    scenario = as_scenario(case, tmp_path)
    if run == "short windows":
        results = flexmarket.run(receding(scenario, 2))
    else:
        results = flexmarket.run(scenario, overrides={"market.coordination": run})
    demand_mw = (case.demand_mw + by_bus(results, "flexible_mw")).round(5)
    less, more = slopes(replace(case, demand_mw=demand_mw, evs=[], batteries=[]))[:, :-1]
    for column in {"price", "real_time_price"}.intersection(results.buses):
        price = by_bus(results, column)
        assert (price >= less - NEAR).all() and (price <= more + NEAR).all()
        assert np.abs(price).max() < 300


def feeder(demand_mw, limit_mw=np.inf):
    """One generator of 10 MW at 50, and all load at the far end of one line."""
    demand_mw = np.outer([0, 1], demand_mw).astype(float)
    generators = [Generator(0, 0.0, 10.0, 50.0, 0.0, (4.0, 0.0))]
    return Case(1.0, demand_mw, 0 * demand_mw[0], generators, [Line(0, 1, 0.1, limit_mw)])


@pytest.mark.parametrize("market", [{}, {"shortage_price": 3000}])
def test_an_idle_and_a_full_generator_both_set_their_own_cost(market, tmp_path):
    results = flexmarket.run(as_scenario(feeder([0, 5, 10]), tmp_path, **market))
    assert by_bus(results, "price")[1] == pytest.approx([50, 50, 50])
    assert by_bus(results, "price_unique")[1].tolist() == [False, True, False]


def test_a_reserve_price_follows_the_same_rule(tmp_path):
    case = replace(feeder([4, 4, 8]), reserve_mw=np.array([3.0, 6.0, 6.0]))
    case.generators.append(Generator(1, 0.0, 4.0, 70.0, 0.0, (9.0, 0.0)))
    results = flexmarket.run(as_scenario(case, tmp_path))
    # The cheap offer has room, is just used up, and then both are.
    assert results.system.reserve_price.tolist() == pytest.approx([4, 9, 9])
    assert results.system.reserve_price_unique.tolist() == [True, False, False]


@pytest.mark.parametrize("run", [{}, {"receding": {"window_slots": 1}}])
def test_no_price_is_above_the_shortage_price(run, tmp_path):
    case = replace(feeder([5, 9, 10, 12]), reserve_mw=np.array([0.0, 3.0, 0.0, 0.0]))
    case.generators.append(Generator(1, 0.0, 5.0, 900.0, 0.0))
    results = flexmarket.run(as_scenario(case, tmp_path, shortage_price=500) | run)
    assert by_bus(results, "price")[1] == pytest.approx([50, 500, 500, 500])
    assert results.system.reserve_price[1] == pytest.approx(500)
    assert results.summary["total_cost"] == pytest.approx(34 * 50 + 4 + 2 * 500 + 2 * 900)
    assert results.buses.filter(like="price").max().max() <= 500


def importing(case, folder, import_price):
    scenario = as_scenario(case, folder)
    scenario["grid"] |= {"import_price": import_price, "power_flow": "dc"}
    return scenario


def test_slots_in_which_nothing_is_traded_have_the_import_price(tmp_path):
    case = feeder([1] * 6)
    case.evs.append(Ev(1, 0, 4, 0.2, 0.1, 0.0))
    scenario = importing(case, tmp_path, [40, 30, 20, 30, 60, 90]) | {"demand": {"total_mw": 0}}
    assert by_bus(flexmarket.run(scenario), "price")[1] == pytest.approx([40, 30, 20, 30, 60, 90])


def test_a_battery_that_serves_all_load_owes_nothing_in_a_receding_run(tmp_path):
    case = feeder([0.083] * 6)
    case.batteries.append(Battery(1, 1.0, 0.5, 0.5))
    results = flexmarket.run(receding(importing(case, tmp_path, [40, 30, 20, 30, 60, 90]), 6))
    assert by_bus(results, "price")[1] == pytest.approx([20] * 6)
    assert results.devices.bill[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("window_slots", [6, 4])
def test_a_full_line_keeps_the_price_at_which_evs_were_planned(window_slots, tmp_path):
    case = feeder([0.1] * 6, limit_mw=0.21)
    case.evs.append(Ev(1, 2, 6, 0.3, 0.33, 0.0))
    scenario = receding(importing(case, tmp_path, [90, 60, 40, 30, 25, 20]), window_slots)
    results = flexmarket.run(scenario)
    assert by_bus(results, "price")[1] == pytest.approx([90, 60, 40, 30, 30, 30])
    assert results.devices.bill[0] == pytest.approx(0.3 * 30)


def one_slot(market, *fleets):
    return {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 1},
        "market": market,
        "fleet": [{"name": str(number), **fleet} for number, fleet in enumerate(fleets)],
    }


@pytest.mark.parametrize(
    ("deficit_mw", "behaviour", "step", "price", "unique"),
    [
        (3, "competitive", None, 40, False),
        (-3, "competitive", None, -40, False),
        (3, "competitive", 10.0, 40, False),
        (3, "strategic", None, 40, False),
        (6, "competitive", None, 40, False),
        (1, "competitive", None, 10, True),
        (4, "competitive", None, 40, True),
    ],
)
def test_an_auction_follows_the_rule(deficit_mw, behaviour, step, price, unique):
    market = {"kind": "supply-function", "deficit_mw": deficit_mw, "behaviour": behaviour}
    fleets = [{"kind": "curtailable", "count": 3, "limit_mw": 1, "linear": x} for x in (10, 40)]
    results = flexmarket.run(one_slot(market | {"step": step}, *fleets))
    assert results.buses.price[0] == pytest.approx(price)
    assert results.buses.price_unique[0] == unique
    assert results.buses.flexible_mw[0] == pytest.approx(-deficit_mw)


def test_a_customer_that_covers_the_whole_deficit_sets_its_own_cost():
    fleets = [{"kind": "curtailable", "count": 1, "linear": x} for x in (10, 40)]
    results = flexmarket.run(one_slot({"kind": "supply-function", "deficit_mw": 2}, *fleets))
    assert results.buses.price[0] == pytest.approx(10)
    assert results.summary["slots_without_unique_price"] == []


@pytest.mark.parametrize("with_mild_houses", [False, True])
def test_real_time_pricing_follows_the_rule(with_mild_houses):
    """Ten cold houses at their full 2 kW take just the supply."""
    house = {"kind": "hvac", "count": 10, "power_kw": 2, "setpoint_c": 20, "comfort_cost": 1}
    house |= {"leak_per_h": 0, "gain_c_per_kwh": 1}
    fleets = [house | {"initial_c": c} for c in (10, 19)[: 1 + with_mild_houses]]
    market = {"kind": "real-time-pricing", "supply_mw": 0.02, "base_price": 100}
    results = flexmarket.run(one_slot(market, *fleets) | {"weather": {"outdoor_c": 0}})
    # A house backs off where its marginal comfort of 2·(10 − 2) meets p + λ·2, with p = 0.1 + λ·20.
    slope = (16 - 0.1) / 22
    assert results.buses.price[0] == pytest.approx(1000 * (0.1 + 20 * slope))
    assert results.summary["slots_without_unique_price"] == [0]


def test_the_report_marks_the_chosen_prices(tmp_path):
    results = flexmarket.run(as_scenario(feeder([0, 5, 10]), tmp_path), tmp_path / "out")
    (marks,) = [each for each in results.figure("prices").data if each.name == "price not unique"]
    assert list(marks.y) == pytest.approx([50, 50])
    assert "more than one price clears" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_later_window_accepts_a_voltage_limit_that_an_earlier_one_met(tmp_path):
    import pandapower

    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 2, 0.4)
    pandapower.create_ext_grid(net, buses[0])
    pandapower.create_line_from_parameters(net, *buses, 0.5, 0.2, 0.08, 0, 1)
    pandapower.create_load(net, buses[1], 0.05)
    evs = {"name": "evs", "kind": "ev", "count": 30, "bus": 1, "energy_kwh": 8, "power_kw": 11}
    results = flexmarket.run(
        {
            "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 6},
            "grid": {"case": net, "import_price": [90, 60, 40, 30, 25, 20]},
            "market": {"kind": "nodal"},
            "receding": {"window_slots": 4},
            "fleet": [evs | {"arrival": "2024-01-15 02:00", "stay_h": 4}],
        }
    )
    assert by_bus(results, "price")[1] == pytest.approx([90, 60, 40, 30, 30, 30])
    assert results.summary["grid"]["broken_limits"] == 0
