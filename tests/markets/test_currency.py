"""With all money multiplied by a factor, so are costs and prices, and nothing else changes."""

from dataclasses import replace

import numpy as np
import pytest

import device_program
import flexmarket
import homes
from small_systems import Plant, one_bus_study
from studies import as_scenario, by_bus, random_case
from unit_commitment import Study, optimum, random_study, scenario_of

FACTORS = pytest.mark.parametrize("factor", [1e-3, 1e4])


def in_currency(case, factor):
    generators = [
        each._replace(
            linear=factor * each.linear,
            quadratic=factor * each.quadratic,
            reserve=each.reserve and tuple(factor * cost for cost in each.reserve),
        )
        for each in case.generators
    ]
    evs = [each._replace(discomfort=factor * each.discomfort) for each in case.evs]
    return replace(case, generators=generators, evs=evs)


def study_in_currency(study, factor):
    units = [
        each._replace(no_load=factor * each.no_load, start_cost=factor * each.start_cost)
        for each in study.units
    ]
    return Study(in_currency(study.case, factor), units, factor * study.co2_price)


@FACTORS
@pytest.mark.parametrize("seed", range(2))
def test_a_nodal_market(seed, factor, tmp_path):
    case = random_case(seed)
    summary = flexmarket.run(as_scenario(in_currency(case, factor), tmp_path)).summary
    least_cost = device_program.solve(case).total_cost
    assert summary["total_cost"] / factor == pytest.approx(least_cost, rel=2e-6)


@FACTORS
@pytest.mark.parametrize("commitment", ["all", "optimal"])
def test_ramps_and_starts(commitment, factor, tmp_path):
    study = random_study(1)
    on = np.ones((5, 8), bool) if commitment == "all" else None
    keys = {"commitment": commitment} | ({} if on is not None else {"commitment_gap": 1e-4})
    usual = flexmarket.run(scenario_of(study, tmp_path, **keys))
    results = flexmarket.run(scenario_of(study_in_currency(study, factor), tmp_path, **keys))
    assert results.summary["total_cost"] / factor == pytest.approx(optimum(study, on)[0], rel=1e-4)
    assert by_bus(results, "price") / factor == pytest.approx(by_bus(usual, "price"), abs=1e-3)
    assert results.buses.price_unique.tolist() == usual.buses.price_unique.tolist()


@pytest.mark.parametrize("factor", [1e-3, 1, 1e3, 1e4])
def test_a_small_island_with_ramps(factor, tmp_path):
    """The cheap plant rises from 60 to 80 kW, so it serves all but 20 kW of the second slot."""
    plants = [Plant(11 * factor, 0.1, min_mw=0.02), Plant(80 * factor, 0.1)]
    entries = [{"generator": 1, "ramp_mw_per_h": 0.02}]
    scenario = one_bus_study(tmp_path, [0.06, 0.1, 0.09], plants, entries, commitment="optimal")
    results = flexmarket.run(scenario)
    assert results.summary["total_cost"] / factor == pytest.approx(0.23 * 11 + 0.02 * 80)
    assert results.buses.price.to_numpy() / factor == pytest.approx([11 - 69, 80, 11])


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e4])
def test_the_price_rule(factor, tmp_path):
    plants = [Plant(50 * factor, 10), Plant(50.05 * factor, 10)]
    results = flexmarket.run(one_bus_study(tmp_path, [5, 10, 20], plants))
    assert results.buses.price.to_numpy() / factor == pytest.approx([50, 50.05, 50.05])
    assert results.summary["slots_without_unique_price"] == [1, 2]


@FACTORS
def test_reserve_is_given_up_before_load(factor, tmp_path):
    keys = {"reserve_mw": 20, "reserve_offer": [{}], "shortage_price": 3000 * factor}
    results = flexmarket.run(one_bus_study(tmp_path, [112], [Plant(30 * factor, 100)], **keys))
    shortage_cost = results.summary["costs"]["shortage"]
    assert shortage_cost / factor == pytest.approx(12 * 3000 + 20 * (3000 - 1.01 * 30))
    assert results.buses.unserved_mw[0] == pytest.approx(12)


@FACTORS
def test_devices_give_way_where_only_their_discomfort_costs_anything(factor, tmp_path):
    scenario = one_bus_study(tmp_path, [9.5, 9.5, 5], [Plant(0, 10)])
    stay = {"arrival": "2030-01-15 00:00", "stay_h": 3, "energy_kwh": 3000, "power_kw": 3000}
    scenario["fleet"] = [
        {"name": "cars", "kind": "ev", "bus": 1, "count": 1, "discomfort": 500 * factor, **stay}
    ]
    results = flexmarket.run(scenario)
    assert results.buses.flexible_mw.tolist() == pytest.approx([0.5, 0.5, 2], abs=1e-4)


def homes_in_currency(names, tariff, factor):
    tariff = {key: factor * value for key, value in tariff.items()}
    scenario = homes.study(names=names, tariff=tariff, site={"import_limit_kw": 6})
    scenario["market"]["price"] = [factor * price for price in scenario["market"]["price"]]
    for fleet in scenario["fleet"]:
        for key in {"discomfort", "wear_cost", "comfort_cost"} & set(fleet):
            fleet[key] *= factor
    return scenario


@FACTORS
@pytest.mark.parametrize(
    ("names", "tariff"),
    [
        (("cars", "batteries", "cosy", "roofs"), {"fee": 80, "peak_charge": 0.3}),
        (("washers", "chargers", "cosy"), {}),
        (("v2g", "roofs"), {"export_price": 45}),
    ],
)
def test_sites(names, tariff, factor):
    usual = flexmarket.run(homes_in_currency(names, tariff, 1)).sites
    sites = flexmarket.run(homes_in_currency(names, tariff, factor)).sites
    assert sites.bill.to_numpy() / factor == pytest.approx(usual.bill.to_numpy(), rel=1e-6)
    assert sites.regret.to_numpy() / factor == pytest.approx(usual.regret.to_numpy(), abs=1e-6)
