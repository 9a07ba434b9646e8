"""Forecast errors reach wind and solar generators, just as they reach `demand.renewable_mw`."""

import numpy as np
import pytest

import flexmarket
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.system.supply import scheduled_infeed
from resuming import assert_same, interrupt
from small_systems import Plant, one_bus_study
from unit_commitment import by_unit

SLOTS = 24
ERRING = {"window_slots": 6, "every_slots": 6, "foresight": "forecast", "renewable_error": 0.6}


def windy(folder, wind_mw=105, fuel="wind", no_load=0, **market):
    plants = [Plant(80, 300, no_load=no_load)]
    wind = {"bus": 1, "fuel": fuel, "available_mw": wind_mw}
    return one_bus_study(folder, [100] * SLOTS, plants, [wind], **market) | {"receding": ERRING}


@pytest.fixture(scope="module")
def forecast_share(tmp_path_factory):
    """The forecast over the real output in each slot, as `demand.renewable_mw` gets it."""
    scenario = one_bus_study(tmp_path_factory.mktemp("share"), [100] * SLOTS, [Plant(80, 300)])
    scenario["demand"]["renewable_mw"] = 1
    share = flexmarket.run(scenario | {"receding": ERRING}).buses.planned_renewable_mw.to_numpy()
    assert share.min() < 0.9 < 1.1 < share.max()
    return share


@pytest.mark.parametrize("fuel", ["wind", "solar"])
@pytest.mark.parametrize("commitment", ["all", "optimal"])
def test_plans_have_the_forecast_and_slots_the_real_wind(
    commitment, fuel, forecast_share, tmp_path
):
    results = flexmarket.run(windy(tmp_path, fuel=fuel, commitment=commitment))
    gas_is_planned = 105 * forecast_share < 100
    assert results.buses.price.to_numpy() == pytest.approx(80.0 * gas_is_planned, abs=1e-5)
    assert by_unit(results, "power_mw")[1] == pytest.approx(np.full(SLOTS, 100))
    assert results.summary["curtailed_mwh"] == pytest.approx(5 * SLOTS)


def test_other_generators_are_foreseen(tmp_path):
    results = flexmarket.run(windy(tmp_path, fuel="hydro"))
    assert results.buses.price.to_numpy() == pytest.approx(np.zeros(SLOTS), abs=1e-5)


def test_units_are_committed_for_the_forecast(forecast_share, tmp_path):
    results = flexmarket.run(windy(tmp_path, no_load=10, commitment="optimal"))
    assert by_unit(results, "on")[0].tolist() == (105 * forecast_share < 100).tolist()


def test_no_forecast_is_above_the_rating(tmp_path):
    entries = [{"generator": 2, "fuel": "wind", "available_mw": 95}]
    scenario = one_bus_study(tmp_path, [100] * SLOTS, [Plant(80, 300), Plant(0, 99)], entries)
    results = flexmarket.run(scenario | {"receding": ERRING})
    assert results.buses.price.to_numpy() == pytest.approx(np.full(SLOTS, 80))


def test_output_that_has_to_be_taken_errs_in_any_market(tmp_path):
    """A profile fixes the output of a generator whose minimum is its maximum."""
    entries = [{"generator": 2, "fuel": "solar"}]
    plants = [Plant(80, 300), Plant(0, 10, min_mw=10)]
    builder = RunBuilder(one_bus_study(tmp_path, [100, 100], plants, entries))
    builder.loads.generator_mw[1] = [20, 40]
    error = np.array([0.5, -0.25])
    supply = builder.new_market().supply.mistaken(error)
    assert supply.min_mw[1].tolist() == supply.max_mw[1].tolist() == [30, 30]
    infeed = scheduled_infeed(builder.grid, builder.loads.generator_mw).mistaken(error)
    assert infeed.fixed_mw.tolist() == [30, 30]


def test_customers_bid_for_wind_that_was_planned_and_does_not_come(forecast_share, tmp_path):
    customers = {"name": "works", "kind": "curtailable", "bus": 1, "count": 4}
    customers |= {"linear": 10, "quadratic": 1}
    results = flexmarket.run(windy(tmp_path, wind_mw=40) | {"fleet": [customers]})
    lacking_mw = np.maximum(40 * forecast_share - 40, 0)
    assert results.system.shed_mw.to_numpy() == pytest.approx(lacking_mw, abs=1e-3)


@pytest.mark.parametrize("commitment", ["all", "optimal"])
def test_a_resumed_run_has_the_same_errors(commitment, tmp_path, monkeypatch):
    scenario = windy(tmp_path, no_load=10, commitment=commitment)
    interrupt(scenario, tmp_path / "out", 14, monkeypatch)
    assert_same(flexmarket.run(scenario, tmp_path / "out", resume=True), flexmarket.run(scenario))


def test_a_forecast_without_its_real_series_is_refused(tmp_path):
    scenario = windy(tmp_path, wind_mw=60)
    scenario["receding"] = ERRING | {"renewable_forecast_mw": 60}
    with pytest.raises(flexmarket.InputError, match=r"renewable_forecast_mw.*demand\.renewable_mw"):
        flexmarket.run(scenario)
    scenario["demand"]["renewable_mw"] = 0
    assert flexmarket.run(scenario).summary["feasible"]
