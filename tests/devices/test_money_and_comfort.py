"""Payments apart from discomfort, the default COP, and needs that devices end without."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.results.wording import comparison, remarks

HOUSE = {
    "name": "houses",
    "kind": "heat-pump",
    "count": 1,
    "power_kw": 5,
    "heat_loss_kw_per_c": 0.2,
    "heat_capacity_kwh_per_c": 10,
    "setpoint_c": 21,
}
TANK = {
    "name": "tanks",
    "kind": "water-heater",
    "count": 1,
    "power_kw": 3,
    "capacity_kwh": 10,
    "initial_kwh": 8,
    "draw_kwh_per_day": 24,
}
RECEDING = pytest.mark.parametrize("horizon", [{}, {"receding": {"window_slots": 4}}])


def study(fleet, outdoor_c=0, slots=8, price=300, **more):
    return {
        "time": {"start": "2030-01-15 00:00", "slot_minutes": 60, "slots": slots},
        "demand": {"total_mw": 0},
        "weather": {"outdoor_c": outdoor_c},
        "market": {"kind": "tariff", "price": price, "compare": ["time-greedy"]},
        "fleet": [fleet],
    } | more


def said(results):
    return " ".join(remarks(results.summary))


def test_a_heater_in_summer_pays_nothing_and_misses_no_comfort():
    results = flexmarket.run(study(HOUSE | {"comfort_cost": 0.005}, outdoor_c=27, slots=48))
    indoor_c = 27 - 6 * np.exp(-0.02 * np.arange(1, 49))
    houses = results.summary["fleets"]["houses"]
    assert houses["mean_payment"] == 0
    assert houses["mean_bill"] == pytest.approx(0.005 * ((indoor_c - 21) ** 2).sum())
    assert houses["missed_comfort_c_h"] == 0
    assert houses["drift_c_h"] == pytest.approx(np.maximum(indoor_c - 22, 0).sum())
    assert "cannot act" in said(results)
    rows = {label: cells for label, *cells in comparison(results.summary)}
    assert rows["  payment"] == ["0.000", "0.000"]


@RECEDING
@pytest.mark.parametrize("meter", ["none", "own", "site"])
def test_a_payment_is_the_power_times_the_price(meter, horizon):
    price = np.array([300, 100, 400, 50, 200, 350, 80, 120])
    fleet = HOUSE | {"comfort_cost": 0.02}
    scenario = study(fleet, price=price.tolist(), **horizon)
    if meter == "own":
        fleet["tariff"] = {"peak_charge": 0.01, "peak_period": "run"}
    if meter == "site":
        fleet["site"] = "home"
        scenario["site"] = [{"name": "home"}]
    results = flexmarket.run(scenario, schedules=True)
    schedule = results.schedules
    paid = schedule.power_kw @ price[schedule.slot] / 1000
    if meter == "own":
        paid += 0.01 * schedule.power_kw.max()
    table = results.sites if meter == "site" else results.devices
    entry = results.summary["sites" if meter == "site" else "fleets"]
    (entry,) = entry.values()
    assert table.payment[0] == pytest.approx(paid)
    assert entry["mean_payment"] == pytest.approx(paid)
    assert entry["mean_bill"] - paid == pytest.approx(table.discomfort_cost[0])
    assert table.discomfort_cost[0] > 0.01
    if meter == "site":
        assert results.devices.payment.isna().all()
        assert results.summary["fleets"]["houses"]["mean_payment"] is None
        compared = results.summary["compared"]["time-greedy"]["sites"]["home"]
        assert table.payment_time_greedy[0] == pytest.approx(compared["mean_payment"])


@pytest.mark.parametrize(
    ("mode", "outdoor_c", "cop"),
    [
        ("heating", 0, 0.85 * 2.7851),
        # The lift is 23 °C.
        ("cooling", 35, 0.85 * 4.161156 - 1),
    ],
)
def test_the_default_cop_has_its_sources_field_correction(mode, outdoor_c, cop):
    results = flexmarket.run(study(HOUSE | {"band_c": 0, "mode": mode}, outdoor_c, slots=2))
    heat_kw = 0.2 * abs(outdoor_c - 21)
    assert (1000 * results.fleets.power_mw).tolist() == pytest.approx([heat_kw / cop] * 2)


@RECEDING
@pytest.mark.parametrize(("cop", "unmet_kwh"), [(1, 7.2), (2, 3.2)])
def test_a_tank_that_a_limit_drains_reports_the_energy(cop, unmet_kwh, horizon):
    fleet = TANK | {"site": "home", "cop": cop}
    site = [{"name": "home", "import_limit_kw": 0.1}]
    results = flexmarket.run(study(fleet, site=site, **horizon))
    assert results.summary["sites"]["home"]["unmet_kwh"] == pytest.approx(unmet_kwh, rel=1e-4)
    assert results.devices.unmet_kwh[0] == pytest.approx(unmet_kwh, rel=1e-4)
    assert f"{unmet_kwh} kWh were not delivered" in said(results)


def test_a_house_that_a_limit_cools_within_its_band_reports_the_energy():
    fleet = HOUSE | {"site": "home", "cop": 3, "band_c": 3}
    results = flexmarket.run(study(fleet, site=[{"name": "home", "import_limit_kw": 1}]))
    final_c = 15 + 6 * np.exp(-0.02 * 8)
    kwh_per_c = 0.2 / 3 / (1 - np.exp(-0.02))
    houses = results.summary["fleets"]["houses"]
    assert houses["missed_comfort_c_h"] == 0
    assert houses["unmet_kwh"] == pytest.approx((21 - final_c) * kwh_per_c, rel=1e-4)


def test_a_weak_heater_reports_what_its_tank_ends_without():
    results = flexmarket.run(study(TANK | {"power_kw": 0.5}))
    assert results.summary["fleets"]["tanks"]["unmet_kwh"] == pytest.approx(4)
    assert "could not return to their first state" in said(results)


def test_a_limit_that_is_met_exactly_leaves_nothing_unmet():
    site = [{"name": "home", "import_limit_kw": 1}]
    results = flexmarket.run(study(TANK | {"site": "home"}, site=site))
    assert results.summary["sites"]["home"]["unmet_kwh"] == 0


def test_solar_energy_that_an_export_limit_costs_is_named():
    roof = {"name": "roof", "kind": "pv", "count": 1, "power_kw": 5, "profile": 1, "site": "home"}
    results = flexmarket.run(study(roof, site=[{"name": "home", "export_limit_kw": 3}]))
    assert "16.0 kWh of solar energy were curtailed" in said(results)


@RECEDING
@pytest.mark.parametrize("discharge_kw", [[5, 5], [5, 0], [0, 5]])
def test_parts_of_a_fleet_may_report_different_figures(discharge_kw, horizon, tmp_path):
    stays = {"arrival": ["2030-01-15 00:00", "2030-01-15 05:00"], "discharge_kw": discharge_kw}
    pd.DataFrame(stays).to_csv(tmp_path / "cars.csv", index=False)
    cars = {"name": "cars", "kind": "ev", "file": str(tmp_path / "cars.csv"), "stay_h": 2}
    cars |= {"energy_kwh": 5, "power_kw": 11, "responsive_share": 0.5}
    results = flexmarket.run(study(cars, price=50, **horizon))
    assert results.summary["total_cost"] == pytest.approx(0.5)
    assert results.devices.payment.tolist() == pytest.approx([0.25, 0.25])
    assert results.fleets.stored_mwh.notna().all()
