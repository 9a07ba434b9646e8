"""A scarcity price and a reported shortage go together."""

import numpy as np
import pytest

import flexmarket
from flexmarket.markets.commitment.search import CommitmentSearch
from flexmarket.results.wording import remarks
from resuming import assert_same, interrupt
from small_systems import Plant, one_bus_study
from unit_commitment import by_unit

SHORTAGE_PRICE = 5000


def barely_short_of_reserve(folder, start_cost, **market):
    """The first plant leaves slot 1 short of 0.01 MW of reserve, which costs 50."""
    plants = [Plant(30, 1000), Plant(40, 50, start_cost=start_cost, no_load=1)]
    keys = {"reserve_mw": 100, "reserve_offer": [{"linear": 0}], "shortage_price": SHORTAGE_PRICE}
    return one_bus_study(folder, [800, 900.01, 800], plants, commitment="optimal", **keys | market)


def too_high_a_forecast(folder, forecast_mw, demand_mw, **receding):
    scenario = one_bus_study(folder, demand_mw, [Plant(30, 100)], shortage_price=SHORTAGE_PRICE)
    slots = len(demand_mw)
    keys = {"window_slots": slots, "every_slots": slots, "demand_forecast_mw": forecast_mw}
    return scenario | {"receding": {"foresight": "forecast", **keys, **receding}}


def with_battery(scenario):
    battery = {"name": "store", "kind": "battery", "bus": 1, "count": 1, "power_kw": 20_000}
    return scenario | {"fleet": [battery | {"capacity_kwh": 5000, "initial_kwh": 0}]}


@pytest.mark.parametrize("receding", [None, {"window_slots": 3, "every_slots": 3}])
def test_a_shortage_within_the_commitment_gap_is_avoided(receding, tmp_path):
    scenario = barely_short_of_reserve(tmp_path, start_cost=100) | {"receding": receding}
    results = flexmarket.run(scenario)
    assert not results.summary["shortages"]
    assert results.buses.price.tolist() == pytest.approx([30, 30, 30])
    assert results.summary["commitment_gap"] <= 0.005


def test_a_shortage_that_is_cheaper_than_any_cure_is_priced_and_reported(tmp_path):
    scenario = barely_short_of_reserve(tmp_path, start_cost=100, commitment_gap=1e-6)
    # The second plant could be on from the start, at no start cost.
    scenario["grid"]["generator"] = [{"generator": 2, "available_mw": [0, 50, 50]}]
    results = flexmarket.run(scenario)
    assert [each["slots"] for each in results.summary["shortages"]] == [[1]]
    assert results.buses.price.tolist() == pytest.approx([30, SHORTAGE_PRICE, 30])
    assert results.summary["total_cost"] == pytest.approx(30 * 2500.01 + 50)


def test_a_start_at_short_notice_takes_the_scarcity_price_away(tmp_path):
    plants = [Plant(30, 100), Plant(60, 50, min_mw=5, start_cost=100)]
    scenario = one_bus_study(tmp_path, [80, 110, 80], plants, commitment="optimal")
    scenario["market"]["shortage_price"] = SHORTAGE_PRICE
    scenario["receding"] = {"window_slots": 3, "every_slots": 3}
    search = CommitmentSearch.on.fget

    def poor_plan(self):
        """As a search that has run out of time may leave it."""
        on = search(self).copy()
        if on.shape[1] > 1:
            on[1] = False
        return on

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CommitmentSearch, "on", property(poor_plan))
        results = flexmarket.run(scenario)
    assert by_unit(results, "on")[1].tolist() == [False, True, False]
    assert results.buses.planned_price[1] == pytest.approx(SHORTAGE_PRICE)
    assert results.buses.price.tolist() == pytest.approx([30, 60, 30])
    assert not results.summary["shortages"]


@pytest.mark.parametrize("scheme", ["equilibrium", "flat", "price-greedy"])
def test_a_forecast_shortage_is_paid_for_only_where_it_comes_about(scheme, tmp_path):
    scenario = too_high_a_forecast(tmp_path, [50, 110, 120], [50, 90, 105])
    scenario["market"]["coordination"] = scheme
    results = flexmarket.run(scenario)
    assert results.buses.price.tolist() == pytest.approx([30, 30, SHORTAGE_PRICE])
    assert [each["slots"] for each in results.summary["shortages"]] == [[2]]
    bought = 30 * (50 + 90) + SHORTAGE_PRICE * 100
    assert results.summary["payments"]["energy_bought"] == pytest.approx(bought)


def test_devices_pay_the_price_that_is_reported(tmp_path):
    scenario = with_battery(too_high_a_forecast(tmp_path, [50, 110, 50], [50, 90, 50]))
    results = flexmarket.run(scenario)
    assert results.buses.price.tolist() == pytest.approx([30, 30, 30])
    assert results.buses.flexible_mw[1] == pytest.approx(-5)
    paid = results.buses.price @ results.buses.flexible_mw
    assert results.devices.energy_cost.sum() == pytest.approx(paid, abs=1e-6)
    assert results.summary["fleets"]["store"]["mean_energy_cost"] == pytest.approx(paid, abs=1e-6)


def spread_by_a_battery(folder):
    """The battery can charge only 2 MW before the shortage, so that slot is nearly as dear."""
    forecast_mw = [98, 110, *[50] * 10]
    scenario = with_battery(too_high_a_forecast(folder, forecast_mw, [98, 90, *[50] * 10]))
    scenario["fleet"][0]["charge_efficiency"] = 0.9
    return scenario


def test_a_scarcity_price_that_a_store_has_spread_is_explained(tmp_path):
    results = flexmarket.run(spread_by_a_battery(tmp_path))
    assert results.buses.price[:3].tolist() == pytest.approx([0.9 * SHORTAGE_PRICE, 30, 30])
    (shortage,) = results.summary["shortages"]
    assert shortage["only_planned"]
    assert shortage["slots"] == [1]
    assert shortage["mw"] == pytest.approx([8.2])
    assert results.summary["costs"]["shortage"] == 0
    said = " ".join(remarks(results.summary))
    assert "in the plan that set the prices, energy at bus 1 is short by 8.2 MW in slot 1" in said


def test_a_planned_shortage_is_still_reported_after_a_resume(tmp_path, monkeypatch):
    scenario = spread_by_a_battery(tmp_path)
    interrupt(scenario, tmp_path / "out", 10, monkeypatch)
    resumed = flexmarket.run(scenario, tmp_path / "out", resume=True)
    unbroken = flexmarket.run(scenario)
    assert_same(resumed, unbroken)
    assert resumed.summary["shortages"] == unbroken.summary["shortages"] != []


@pytest.mark.parametrize("seed", range(4))
def test_with_any_forecast_scarcity_prices_and_shortages_go_together(seed, tmp_path):
    demand_mw = np.random.default_rng(seed).uniform(85, 104, 12).tolist()
    scenario = too_high_a_forecast(tmp_path, demand_mw, demand_mw, every_slots=4, demand_error=0.2)
    results = flexmarket.run(scenario | {"seed": seed})
    short = {slot for each in results.summary["shortages"] for slot in each["slots"]}
    assert short == set(np.flatnonzero(np.array(demand_mw) > 100))
    assert set(np.flatnonzero(results.buses.price > 31)) <= short
    assert set(np.flatnonzero(results.buses.real_time_price > 31)) == short


@pytest.mark.slow
def test_three_days_of_rts_gmlc_have_no_scarcity_price(shared):
    case = shared / "cases/faults/misleading/scarcity-price-without-shortage"
    results = flexmarket.run(case / "scenario.toml")
    assert not results.summary["shortages"]
    assert 8e6 < results.summary["payments"]["energy_bought"] < 13e6


@pytest.mark.parametrize("receding", [None, {"window_slots": 3, "every_slots": 1}])
def test_a_capped_price_is_remarked_on_with_the_regrets_that_it_causes(receding, tmp_path):
    """The battery is worth its losses at the true cost of 9,000, but not at the cap."""
    plants = [Plant(4000, 100), Plant(9000, 100)]
    scenario = one_bus_study(tmp_path, [50, 150, 50], plants, shortage_price=SHORTAGE_PRICE)
    scenario = with_battery(scenario) | {"receding": receding}
    scenario["fleet"][0]["charge_efficiency"] = 0.5
    results = flexmarket.run(scenario)
    assert results.buses.price.tolist() == pytest.approx([4000, SHORTAGE_PRICE, 4000])
    assert results.devices.regret.sum() == pytest.approx(10 * 4000 - 5 * SHORTAGE_PRICE)
    assert results.summary["regret"]["devices"] == pytest.approx(0, abs=1)
    assert results.summary["slots_with_capped_price"] == [1]
    assert "more than market.shortage_price in slot 1" in " ".join(remarks(results.summary))
