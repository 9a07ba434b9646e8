"""Real-time pricing against direct search over each house's payoff, and the paper's formulas."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import flexmarket
from studies import schedules_kw

SUPPLY_MW = [0.012] * 5 + [1.0]
HOUSES = {
    "power_kw": {"low": 2, "high": 6},
    "setpoint_c": {"low": 20, "high": 24},
    "initial_c": {"low": 19, "high": 26},
    "leak_per_h": {"low": 0.05, "high": 0.2},
}


def scenario(seed, houses=(), **market):
    """Odd seeds heat, and even ones cool."""
    sign = 1 if seed % 2 else -1
    gain = dict(zip(("low", "high"), sorted([0.5 * sign, 1.5 * sign]), strict=True))
    comfort = {} if "cost" in houses else {"comfort_cost": {"low": 0.3, "high": 2}}
    fleet = {"name": "houses", "kind": "hvac", "count": 8, "gain_c_per_kwh": gain, **HOUSES}
    return {
        "seed": seed,
        "time": {"start": "2030-01-01", "slot_minutes": 30, "slots": 6},
        "weather": {"outdoor_c": 22 - sign * np.array([10, 18, 18, 3, 0, -4.0])},
        "market": {
            "kind": "real-time-pricing",
            "supply_mw": SUPPLY_MW,
            "base_price": 100,
            **market,
        },
        "fleet": [fleet | comfort | dict(houses)],
    }


def regrets(made, results, comfort=None):
    """Follow each house through the day, and search its payoff in each slot."""
    houses = results.devices
    load_kwh = 0.5 * schedules_kw(results, "houses")
    indoor_c = houses.initial_c.to_numpy()
    found = np.zeros_like(load_kwh)
    bills = 0 * houses.bill
    for slot, outdoor_c in enumerate(made["weather"]["outdoor_c"]):
        slope = results.system.slope[slot]
        total_kwh = load_kwh[:, slot].sum()
        assert results.buses.price[slot] == pytest.approx(100 + 1000 * slope * total_kwh)
        drifted_c = indoor_c + 0.5 * houses.leak_per_h.to_numpy() * (outdoor_c - indoor_c)
        for who, house in enumerate(houses.itertuples()):
            own_kwh = load_kwh[who, slot]
            most_kwh = 0.5 * house.power_kw

            def bill(kwh, h=house, at=drifted_c[who], rest=total_kwh - own_kwh, slope=slope):
                error_c = at + h.gain_c_per_kwh * kwh - h.setpoint_c
                pain = comfort(error_c) if comfort else h.comfort_cost * error_c**2
                return pain + (0.1 + slope * (rest + kwh)) * kwh

            options = np.linspace(0, most_kwh, int(house.stages or 1) + 1).tolist()
            if house.stages:
                assert np.isclose(own_kwh, options).any()
            else:
                options.append(minimize_scalar(bill, bounds=(0, most_kwh), method="bounded").x)
            found[who, slot] = bill(own_kwh) - min(map(bill, options))
            bills[who] += bill(own_kwh)
        indoor_c = drifted_c + houses.gain_c_per_kwh.to_numpy() * load_kwh[:, slot]
        assert results.indoor.query("slot == @slot").indoor_c.tolist() == pytest.approx(indoor_c)
    assert houses.bill.tolist() == pytest.approx(bills.tolist())
    return found


def assert_load_meets_supply(system, rel):
    short = system.slope > 0
    assert 0 < short.sum() < len(system) and (system.demand_mw <= system.supply_mw)[~short].all()
    assert system.demand_mw[short].to_numpy() == pytest.approx(0.012, rel=rel)


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_no_house_gains_by_another_load(seed, step):
    made = scenario(seed, step=step)
    results = flexmarket.run(made, schedules=True)
    assert regrets(made, results).max() < 1e-9
    assert_load_meets_supply(results.system, rel=1e-5)
    least = 2 * (results.devices.comfort_cost * results.devices.gain_c_per_kwh**2).min()
    assert results.system.unique.tolist() == (results.system.slope <= least / 5).tolist()
    assert results.summary["uniqueness_held"] == results.system.unique.all()


@pytest.mark.parametrize("step", [None, 0.5])
def test_any_convex_comfort_cost(step):
    def comfort(error_c):
        return np.cosh(error_c / 2) - 1 + 0.5 * np.maximum(error_c, 0) ** 2

    made = scenario(2, {"cost": comfort}, step=step)
    results = flexmarket.run(made, schedules=True)
    assert regrets(made, results, comfort).max() < 1e-8
    assert_load_meets_supply(results.system, rel=1e-5)


def test_stages_are_rounded_to_and_the_mismatch_and_the_gap_reported():
    made = scenario(0, {"stages": 2})
    results = flexmarket.run(made, schedules=True)
    found = regrets(made, results)
    system = results.system
    assert results.devices.regret.to_numpy() == pytest.approx(found.sum(axis=1), abs=1e-9)
    short = system[system.slope > 0]
    assert short.mismatch_mw.tolist() == pytest.approx((short.demand_mw - 0.012).tolist())
    assert results.summary["max_mismatch_mw"] == system.mismatch_mw.abs().max() > 1e-4


def test_what_is_curtailed_comes_back():
    results = flexmarket.run("hot-day")
    summary = results.summary
    flat = results.summary["compared"]["flat"]
    more_mw = results.buses.flexible_mw - results.compared.flexible_mw
    assert more_mw.idxmin() < more_mw.idxmax()
    assert summary["rebound_mwh"] == pytest.approx(more_mw.clip(lower=0).sum())
    assert summary["curtailed_mwh"] > summary["rebound_mwh"] > 1
    assert summary["peak_to_average"] < flat["peak_to_average"]
    assert summary["payments"]["by_devices"] > flat["payments"]["by_devices"]
    assert summary["fleets"]["houses"]["mean_error_c"] > flat["fleets"]["houses"]["mean_error_c"]


def papers_slot(count=10_000, **market):
    """θ = γ = 1, and wanted loads of 2 ± 0.05 kWh."""
    houses = {"count": count, "power_kw": 9, "setpoint_c": 22, "leak_per_h": 0}
    overrides = {f"fleet.houses.{key}": value for key, value in houses.items()}
    overrides |= {"fleet.houses.initial_c": {"mean": 24, "sd": 0.05}, "time.slots": 1}
    overrides |= {"weather.outdoor_c": 30, "market.supply_mw": 1.78e-3 * count}
    return flexmarket.run(
        "hot-day", overrides=overrides | {f"market.{k}": market[k] for k in market}
    )


def test_the_closed_form():
    results = papers_slot()
    wanted_kwh = (results.devices.initial_c - 22).sum()
    slope = (2 * (wanted_kwh - 17_800) - 1000) / (10_001 * 17_800)
    assert results.system.slope[0] == pytest.approx(slope) == pytest.approx(1.91e-5, rel=5e-3)
    assert results.system.slope_from[0] == "closed form"


def test_the_estimate_misses_by_what_the_paper_predicts():
    row = papers_slot(count=20, slope="estimate").system.iloc[0]
    assert row.mismatch_mw == pytest.approx(row.predicted_mismatch_mw, rel=1e-5)
    assert row.mismatch_mw == pytest.approx(row.demand_mw - row.supply_mw) and row.mismatch_mw < 0


@pytest.mark.parametrize(("error", "rounds"), [(0, 1), (0.1, 3), (0.5, 8), (0.9, 52)])
def test_rounds_against_the_steps_error(error, rounds):
    play = papers_slot(step=0.5 * (1 + error)).rounds.query("stage == 'play'")
    assert (play.distance_kwh > 1e-3).sum() + 1 == rounds


def test_a_step_beyond_its_bound_never_settles():
    with pytest.raises(flexmarket.NoSolutionError, match=r"Keep market\.step below 1") as caught:
        papers_slot(count=100, step=0.5 * 2.05)
    assert caught.value.results.rounds.distance_kwh.iloc[-1] > 1


def test_a_scarce_supply_is_met_and_none_has_no_solution():
    system = flexmarket.run(scenario(0, supply_mw=1e-7)).system
    assert system.demand_mw.to_numpy() == pytest.approx(1e-7, rel=1e-8)
    with pytest.raises(flexmarket.NoSolutionError, match=r"slot 0 .* has no supply"):
        flexmarket.run(scenario(0, supply_mw=0))


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"weather": None}, r"houses need \[weather\]"),
        ({"fleet.0.comfort_cost": -1}, "has to be convex"),
        ({"fleet.0.gain_c_per_kwh": 0}, "above 0 heats, and below 0 cools"),
        ({"fleet.0.leak_per_h": 3}, "keep slots under 20 minutes"),
        ({"fleet.0.stages": 1.5}, "not a whole number"),
        ({"fleet.0.comfort_cost": None, "fleet.0.cost": np.cos}, "is not convex near"),
        ({"market.coordination": "swaps"}, "has no 'swaps'"),
    ],
)
def test_bad_houses(overrides, expected):
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(scenario(0), overrides=overrides)


def test_the_reference_case(shared):
    expected = json.loads((shared / "cases/hot-day/expected.json").read_text())
    buses = flexmarket.run(shared / "cases/hot-day").buses
    for column in ("price", "flexible_mw"):
        assert buses[column].tolist() == pytest.approx(expected[column], rel=2e-4)
