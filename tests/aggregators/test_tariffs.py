"""Fleets whose devices each have a meter, and fleets of which only some devices respond."""

import numpy as np
import pytest

import flexmarket
from homes import FLEETS, MARKETS, SHAPE, SLOTS, checked_bills, devices_of, metered_alone, study
from studies import by_bus, schedules_kw

NIGHT = np.where(np.arange(SLOTS) % 7 > 4, 90.0, 220.0).tolist()
TARIFFS = {
    "a fee": {"fee": (25 * SHAPE[::-1]).tolist()},
    "a night rate": {"price": NIGHT, "export_price": (80 * SHAPE / SHAPE.max()).tolist(), "fee": 5},
    "a feed-in rate": {"export_price": 35},
    "a peak charge": {"fee": 10, "peak_charge": 0.03},
}
NAMES = [name for name in FLEETS if name not in ("chargers", "cosy")]


@pytest.mark.parametrize("tariff", TARIFFS)
@pytest.mark.parametrize(
    ("market", "recedes"), [("tariff", False), ("price-curve", True), ("nodal", False)]
)
def test_each_device_has_the_least_bill_under_its_tariff(tariff, market, recedes):
    scenario = metered_alone(study(market, NAMES, 2, tariff=TARIFFS[tariff], compare=["flat"]))
    if recedes:
        scenario["receding"] = {"window_slots": SLOTS, "every_slots": 6}
    results = flexmarket.run(scenario, schedules=True, report=False)
    price = by_bus(results, "price")[int(market == "nodal")]
    for name, device, power_kw in devices_of(results):
        paid, least = checked_bills([(name, device, power_kw)], {"tariff": TARIFFS[tariff]}, price)
        assert device.bill == pytest.approx(paid, abs=1e-6), name
        assert device.bill == pytest.approx(least, abs=2e-4) and device.regret < 2e-4, name
    for name, bill in results.devices.groupby("fleet", observed=True).bill.mean().items():
        assert results.summary["fleets"][name]["mean_bill"] == pytest.approx(bill)
    assert not results.fleets.reserve_mw.any()


def test_fleets_with_different_tariffs_share_a_price_that_they_move():
    scenario = metered_alone(study("price-curve", ["cars", "cells", "v2g", "roofs"], 4))
    scenario["market"]["curve"] = [[0, 20], [0.1, 120]]
    scenario["demand"]["total_mw"] = 0.02
    for fleet, tariff in zip(
        scenario["fleet"], ("a night rate", "a fee", "a fee", "a feed-in rate"), strict=True
    ):
        fleet["tariff"] = TARIFFS[tariff]
    results = flexmarket.run(scenario, schedules=True)
    price = by_bus(results, "price")[0]
    tariffs = {x["name"]: x for x in scenario["fleet"]}
    assert price == pytest.approx(20 + 1000 * results.system.demand_mw, abs=1e-5)
    for name, device, power_kw in devices_of(results):
        _, least = checked_bills(
            [(name, device, power_kw)], {"tariff": tariffs[name]["tariff"]}, price
        )
        assert device.bill == pytest.approx(least, abs=2e-5), name


def test_many_different_devices_under_a_fee_are_each_at_their_best():
    scenario = metered_alone(
        study("price-curve", ["v2g"], 12_000, tariff=TARIFFS["a fee"], gap=1e-5)
    )
    results = flexmarket.run(scenario, report=False)
    assert results.summary["gap"] <= 1e-5
    assert results.summary["fleets"]["v2g"]["mean_bill"] == pytest.approx(
        results.devices.bill.mean()
    )


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("receding", [None, {"window_slots": 8, "every_slots": 4}])
def test_only_a_share_of_a_fleet_responds(market, receding):
    scenario = metered_alone(study(market, ["cars", "pumps"], 10)) | {"receding": receding}
    for fleet in scenario["fleet"]:
        del fleet["tariff"]
    greedy = flexmarket.run(
        scenario, overrides={"market.coordination": "time-greedy"}, schedules=True
    )
    for fleet in scenario["fleet"]:
        fleet["responsive_share"] = 0.3
    results = flexmarket.run(scenario, schedules=True)
    for name, devices in results.devices.groupby("fleet", observed=True):
        responds = devices.responsive.to_numpy(bool)
        assert responds.sum() == 3
        own_kw, greedy_kw = (schedules_kw(each, name)[~responds] for each in (results, greedy))
        assert own_kw == pytest.approx(greedy_kw)
        assert devices.regret[~responds].min() > 1e-4 > devices.regret[responds].max()
        assert not devices.reserve_income[~responds].any()
        assert results.summary["fleets"][name]["devices"] == 10
        assert results.summary["fleets"][name]["gap"] < 1e-4
    assert not results.fleets.duplicated(["slot", "fleet", "bus"]).any()


@pytest.mark.slow
def test_a_fee_that_is_always_the_same_changes_no_commitment():
    plain = {"market.compare": [], "fleet.evs.count": 300, "fleet.evs.power_kw": 740}
    plain |= {"fleet.evs.energy_kwh": 1800, "fleet.evs.tariff": {}}
    free = flexmarket.run("unit-commitment", overrides=plain, report=False).summary
    with_fee = plain | {"fleet.evs.tariff": {"fee": 500}}
    charged = flexmarket.run("unit-commitment", overrides=with_fee, report=False).summary
    assert charged["total_cost"] == pytest.approx(free["total_cost"], rel=0.005)
    assert charged["commitment_gap"] == pytest.approx(free["commitment_gap"], abs=0.002)
    fees = 500 * charged["fleets"]["evs"]["energy_mwh"] / 300
    bills = (each["fleets"]["evs"]["mean_bill"] for each in (charged, free))
    assert next(bills) - fees == pytest.approx(next(bills), rel=0.1)


def test_a_search_for_a_commitment_refuses_exports_at_a_price_of_their_own():
    site = {"name": "homes", "bus": 2, "tariff": {"export_price": 5}}
    with pytest.raises(flexmarket.InputError, match=r"site\[homes\].*no bound on the best"):
        flexmarket.run("unit-commitment", overrides={"site": [site]})
