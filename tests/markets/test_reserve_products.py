"""A market with two reserve products, against a program with every device written out."""

from dataclasses import replace

import numpy as np
import pytest

import device_program
import flexmarket
from flexmarket.markets.nodal import NodalMarket
from flexmarket.markets.reserves import ReserveProduct
from flexmarket.scenario.system import markets
from studies import as_scenario, by_bus, random_case, two_buses

# The linear and the quadratic cost of the fast product, by generator. The second of them offers
# nothing else.
FAST_OFFERS = {0: (9.0, 0.05), 1: (6.0, 0.08)}


def add_fast_product(monkeypatch, required_mw, offers):
    fast = ReserveProduct(
        name="fast",
        required_mw=np.array(required_mw, float),
        by_share_mw=np.zeros(len(required_mw)),
        generator=np.array(list(offers), np.int64),
        linear=np.array([linear for linear, _ in offers.values()]),
        quadratic=np.array([quadratic for _, quadratic in offers.values()]),
    )

    def market(timeline, grid, supply, demand, products, *terms):
        return NodalMarket(timeline, grid, supply, demand, [*products, fast], *terms)

    monkeypatch.setattr(markets, "NodalMarket", market)


def optimum(case, fast_mw, fast_offers):
    """The least cost, the prices of energy, and those of both products."""
    # The devices enter the model's own requirement, which here is the row of their room.
    model = device_program.Model(replace(case, reserve_mw=np.zeros(len(fast_mw))))
    upward = model.rows("<", -case.reserve_mw)
    fast = model.rows("<", -np.array(fast_mw))
    for requirement in (upward, fast):
        share = model.variables(model.slots)
        model.bound(share, 0.0, np.inf)
        model.add("<", requirement, share, -1)
        model.add("<", model.requirement, share, 1)
    for index, unit in enumerate(case.generators):
        power = model.variables(
            model.slots, model.hours * unit.linear, model.hours * unit.quadratic
        )
        model.bound(power, unit.min_mw, unit.max_mw)
        model.add("=", model.balance[unit.bus], power, 1)
        headroom = model.require("<", unit.max_mw, (power, 1))
        for requirement, costs in ((upward, unit.reserve), (fast, fast_offers.get(index))):
            if costs is not None:
                held = model.variables(model.slots, *(model.hours * cost for cost in costs))
                model.bound(held, 0.0, np.inf)
                model.add("<", requirement, held, -1)
                model.add("<", headroom, held, 1)
    model.add_lines()
    for ev in case.evs:
        model.add_ev(ev)
    for battery in case.batteries:
        model.add_battery(battery)
    # The model reports the duals of these rows as its prices of reserve.
    model.requirement = np.array([upward, fast])
    return model.solve(1e-10)


@pytest.mark.parametrize("way", ["in advance", "receding", "committed"])
@pytest.mark.parametrize("seed", [0, 1])
def test_two_products_share_the_generators_and_the_devices(seed, way, tmp_path, monkeypatch):
    case = random_case(seed)
    fast_mw = np.random.default_rng(seed).uniform(20, 50, 12)
    scenario = as_scenario(case, tmp_path, gap=1e-9)
    if way == "receding":
        scenario["receding"] = {"window_slots": 12, "every_slots": 4}
    if way == "committed":
        # No unit saves anything by stopping if none has a minimum.
        case.generators = [unit._replace(min_mw=0.0) for unit in case.generators]
        scenario = as_scenario(case, tmp_path, gap=1e-9, commitment="optimal", commitment_gap=1e-4)
    add_fast_product(monkeypatch, fast_mw, FAST_OFFERS)
    results = flexmarket.run(scenario)
    expected = optimum(case, fast_mw, FAST_OFFERS)

    system = results.system
    prices = system[["reserve_price_upward", "reserve_price_fast"]].to_numpy().T
    cost_within = 1e-4 if way == "committed" else 1e-6
    assert results.summary["total_cost"] == pytest.approx(expected.total_cost, rel=cost_within)
    if way != "committed":
        assert by_bus(results, "price") == pytest.approx(expected.price, abs=0.01)
        assert prices == pytest.approx(expected.reserve_price, abs=0.01)
    assert system.reserve_price.tolist() == prices.max(axis=0).tolist()
    for product, required_mw in (("upward", case.reserve_mw), ("fast", fast_mw)):
        held_mw = system[f"generator_reserve_mw_{product}"] + system[f"device_reserve_mw_{product}"]
        assert (held_mw >= required_mw - 1e-4).all()


def test_each_product_has_its_own_price_where_there_are_no_devices(tmp_path, monkeypatch):
    add_fast_product(monkeypatch, [10, 0], {0: (8.0, 0.0)})
    results = flexmarket.run(as_scenario(two_buses([50, 50], reserve_mw=20), tmp_path))
    system = results.system
    assert system.reserve_price_upward.tolist() == pytest.approx([5.4, 5.4])
    assert system.reserve_price_fast.tolist() == pytest.approx([8, 0])
    assert system.reserve_price_unique.all()
    paid = results.summary["payments"]["reserve_to_generators"]
    assert paid == pytest.approx(2 * 20 * 5.4 + 10 * 8)


def test_a_shortage_names_its_product(tmp_path, monkeypatch):
    add_fast_product(monkeypatch, [0, 10], {})
    case = two_buses([50, 50], reserve_mw=20)
    results = flexmarket.run(as_scenario(case, tmp_path, shortage_price=1000))
    (shortage,) = results.summary["shortages"]
    assert shortage["what"] == "fast reserve is short"
    assert shortage["mw"] == pytest.approx([10])
    assert results.system.reserve_price_fast.tolist() == pytest.approx([0, 1000])
    assert results.system.reserve_price_upward.tolist() == pytest.approx([5.4, 5.4])
