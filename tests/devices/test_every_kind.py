"""Each kind against a program from docs/models/devices.md, and all kinds in each market."""

import json

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import flexmarket
from flexmarket.results.collector import Collector
from studies import by_bus, schedules_kw

SLOTS = 12
HOURS = 0.5
SHAPE = 1 + 0.4 * np.sin(np.arange(SLOTS) / 1.1)
OUTDOOR_C = 2 + 3 * np.sin(np.arange(SLOTS) / 3)
STAY = {"arrival": "2030-01-10 01:00", "stay_h": 4}
LOSSES = {"charge_efficiency": 0.93, "discharge_efficiency": 0.9, "wear_cost": 3}


def between(low, high):
    return {"low": low, "high": high}


CAR = {"kind": "ev", **STAY, "energy_kwh": between(6, 18), "power_kw": 7}
FLEETS = {
    "v2g": CAR | LOSSES | {"discharge_kw": 5, "capacity_kwh": 40, "initial_kwh": 12, "min_kwh": 10},
    "chargers": CAR | {"min_power_kw": 1.4},
    "batteries": {"kind": "battery", "capacity_kwh": between(6, 12), "initial_kwh": 4}
    | {"power_kw": 4, "min_kwh": 2, "self_discharge_per_h": 0.01, **LOSSES},
    "pumps": {"kind": "heat-pump", "power_kw": 4, "setpoint_c": 20, "band_c": 1.5}
    | {"heat_loss_kw_per_c": between(0.1, 0.25), "heat_capacity_kwh_per_c": between(3, 9)},
    "tanks": {"kind": "water-heater", "power_kw": 3, "capacity_kwh": 6, "initial_kwh": 3}
    | {"draw_kwh_per_day": between(8, 24), "profile": SHAPE.tolist()},
    "roofs": {"kind": "pv", "power_kw": between(2, 9), "profile": (SHAPE / 2).tolist()},
    "washers": {"kind": "appliance", **STAY, "run_h": between(0.4, 2), "power_kw": 2},
}
MARKETS = {
    "nodal": {"reserve_mw": 50, "reserve_offer": [{"linear": 5}]},
    "price-curve": {"curve": [[0, 10], [1000, 90]]},
    "tariff": {"price": (40 * SHAPE).tolist()},
}


def study(market, names=FLEETS, count=5, **keys):
    bus = {"bus": 2} if market == "nodal" else {}
    return {
        "time": {"start": "2030-01-10 00:00", "slot_minutes": 60 * HOURS, "slots": SLOTS},
        "demand": {"total_mw": (500 * SHAPE).tolist()},
        "weather": {"outdoor_c": OUTDOOR_C.tolist()},
        "market": {"kind": market, **MARKETS[market], **keys},
        "fleet": [{"name": name, "count": count, **bus, **FLEETS[name]} for name in names],
        **({"grid": {"case": "pjm5"}} if bus else {}),
    }


def store(name, device):
    """state_t = keep·state_(t−1) + inflow_t + gain_t·charge_t − drain·discharge_t."""
    there = (np.arange(SLOTS) >= 2) & (np.arange(SLOTS) < 10)
    if name == "v2g":
        end = 12 + 0.93 * device.energy_kwh
        return 1, 0, 0.93 * HOURS, 12, (10, 40), (end, end), 7 * there, 5 * there
    if name == "chargers":
        return 1, 0, HOURS, 0, (0, np.inf), (device.energy_kwh,) * 2, 7 * there, 0
    if name == "batteries":
        return 0.99**HOURS, 0, 0.93 * HOURS, 4, (2, device.capacity_kwh), (4, 4), 4, 4
    if name == "tanks":
        draw_kwh = device.draw_kwh_per_day * HOURS / 24 * SHAPE / SHAPE.mean()
        return 1, -draw_kwh, HOURS, 3, (0, 6), (3, 6), 3, 0
    keep = np.exp(-HOURS * device.heat_loss_kw_per_c / device.heat_capacity_kwh_per_c)
    cop = 0.85 * (6.08 - 0.0941 * (45 - OUTDOOR_C) + 0.000464 * (45 - OUTDOOR_C) ** 2)
    gain = (1 - keep) * cop / device.heat_loss_kw_per_c
    return keep, (1 - keep) * OUTDOOR_C, gain, 20, (18.5, 21.5), (20, 21.5), 4, 0


def checked_least_bill(name, device, power_kw, price):
    """Replays the schedule through the physics, and solves the device's own problem."""
    if name == "roofs":
        available_kw = device.power_kw * SHAPE / 2
        assert (power_kw <= 0).all() and (power_kw >= -available_kw - 1e-9).all()
        return -available_kw @ np.maximum(price, 0) * HOURS / 1000
    if name == "washers":
        length = device.run_h / HOURS
        slots = np.arange(SLOTS)
        starts = range(2, 11 - int(np.ceil(length)))
        runs_kw = [2 * np.clip(length - (slots - s), 0, 1) * (slots >= s) for s in starts]
        assert any(np.allclose(power_kw, each) for each in runs_kw)
        return min(each @ price for each in runs_kw) * HOURS / 1000

    keep, inflow, gain, first, band, end, charge_kw, discharge_kw = store(name, device)
    ones = np.ones(SLOTS)
    since = np.subtract.outer(np.arange(SLOTS), np.arange(SLOTS))
    decay = np.tril(float(keep) ** np.abs(since))
    idle = first * float(keep) ** np.arange(1, SLOTS + 1) + decay @ (inflow * ones)
    effect = np.hstack([decay * gain, -decay * HOURS / 0.9])
    low, high = (np.append(band[side] * ones[1:], end[side]) for side in (0, 1))
    most_kw = np.concatenate([charge_kw * ones, discharge_kw * ones])
    parts_kw = np.concatenate([np.maximum(power_kw, 0), np.maximum(-power_kw, 0)])
    state = idle + effect @ parts_kw
    assert (parts_kw <= most_kw + 1e-6).all()
    assert (state >= low - 1e-6).all() and (state <= high + 1e-6).all()
    least_kw = 1.4 * (name == "chargers")
    assert not ((power_kw > 1e-9) & (power_kw < least_kw - 1e-9)).any()

    # Integrality 2 is semi-continuous: a power is 0, or between its bounds.
    is_switched = (most_kw > 0) & (least_kw > 0)
    found = milp(
        np.concatenate([price, 3 - price]) * HOURS,
        constraints=LinearConstraint(effect, low - idle, high - idle),
        bounds=Bounds(least_kw * is_switched, most_kw),
        integrality=2 * is_switched,
        options={"mip_rel_gap": 0},
    )
    return found.fun / 1000


def least_bills(results, price):
    """Each device's bill and regret, beside the least bill that it could have had."""
    for name in results.summary["fleets"]:
        devices = results.devices[results.devices.fleet == name]
        for device, power_kw in zip(devices.itertuples(), schedules_kw(results, name), strict=True):
            yield name, device, checked_least_bill(name, device, power_kw, price)


@pytest.mark.parametrize("seed", range(4))
def test_under_a_tariff_each_schedule_is_legal_and_the_cheapest(seed):
    price = np.random.default_rng(seed).uniform(5, 90, SLOTS)
    results = flexmarket.run(study("tariff", price=price.tolist()) | {"seed": seed}, schedules=True)
    for name, device, least in least_bills(results, price):
        # The regret is a bound, so it has to cover whatever the device could still save.
        assert least - 1e-7 <= device.bill <= least + device.regret + 1e-7, name
        if name != "chargers":
            assert device.bill == pytest.approx(least, abs=2e-5), name


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("receding", [None, (12, 3), (6, 2)])
def test_all_kinds_are_legal_in_each_market(market, receding):
    scenario = study(market, compare=["flat", "time-greedy"])
    if receding:
        scenario["receding"] = dict(zip(("window_slots", "every_slots"), receding, strict=True))
    results = flexmarket.run(scenario, schedules=True)
    assert len(list(least_bills(results, by_bus(results, "price")[-1]))) == len(results.devices)
    summary = results.summary
    assert summary["converged"]
    assert summary["total_cost"] < summary["compared"]["flat"]["total_cost"]


def test_pv_is_curtailed_at_negative_prices_and_the_report_shows_it():
    price = 40 * (SHAPE - 1)
    results = flexmarket.run(study("tariff", price=price.tolist()), schedules=True)
    roofs = results.devices.query("fleet == 'roofs'")
    lost_kwh = roofs.power_kw * (SHAPE / 2)[price < 0].sum() * HOURS
    assert roofs.curtailed_kwh.tolist() == pytest.approx(lost_kwh.tolist())
    assert len(list(least_bills(results, price))) == len(results.devices)
    for name in ("state-of-charge", "curtailment", "temperatures"):
        assert results.figure(name).data


def test_a_weak_heat_pump_reports_the_comfort_that_it_missed():
    scenario = study("tariff", ["pumps"])
    scenario["fleet"][0] |= {"power_kw": 0.1, "heat_capacity_kwh_per_c": 2}
    results = flexmarket.run(scenario, schedules=True)
    missed_c_h = np.maximum(18.5 - results.states.indoor_c, 0).sum() * HOURS
    assert results.summary["fleets"]["pumps"]["missed_comfort_c_h"] == pytest.approx(missed_c_h)
    assert missed_c_h > 1 and schedules_kw(results, "pumps") == pytest.approx(0.1)


def test_a_forecast_that_is_too_warm_changes_what_heat_pumps_do():
    scenario = study("tariff", ["pumps"]) | {"receding": {"window_slots": 6, "every_slots": 3}}
    right = flexmarket.run(scenario)
    scenario["receding"] |= {"foresight": "forecast", "outdoor_forecast_c": 12}
    wrong = flexmarket.run(scenario)
    assert wrong.fleets.outdoor_c.tolist() == pytest.approx(OUTDOOR_C)
    assert wrong.devices.final_c.mean() < right.devices.final_c.mean() - 0.01


def test_a_trip_calls_the_reserve_of_every_kind_that_sold_some():
    trip = {"kind": "generator-trip", "generator": 4, "time": "2030-01-10 02:00", "duration_h": 1}
    receding = {"window_slots": 6, "every_slots": 2}
    results = flexmarket.run(
        study("nodal") | {"receding": receding, "event": [trip]}, schedules=True
    )
    called = results.fleets.query("slot == 4").set_index("fleet")
    assert called.delivered_mw.tolist() == pytest.approx(called.reserve_mw.tolist())
    assert called.delivered_mw[["pumps", "tanks", "v2g", "batteries"]].min() > 0
    assert results.states.indoor_c.min() >= 18.5 - 1e-6
    assert results.states.query("fleet == 'v2g'").energy_kwh.min() >= 10 - 1e-6


def test_all_kinds_resume_to_the_bills_of_an_unbroken_run(tmp_path, monkeypatch):
    scenario = study("nodal") | {"receding": {"window_slots": 6, "every_slots": 3}}
    add = Collector.add

    def interrupted(self, slot, records):
        if slot == 10:
            raise KeyboardInterrupt
        return add(self, slot, records)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Collector, "add", interrupted)
        flexmarket.run(scenario, tmp_path, report=False)
    assert list(tmp_path.glob("*/checkpoint.zip"))
    resumed = flexmarket.run(scenario, tmp_path, report=False, resume=True)
    assert resumed.devices.bill.tolist() == flexmarket.run(scenario).devices.bill.tolist()


@pytest.mark.slow
def test_fleets_in_other_processes_give_the_same_bills():
    apart = flexmarket.run(study("nodal", ["pumps", "washers"]) | {"mosaik": {"fleets": "cmd"}})
    together = flexmarket.run(study("nodal", ["pumps", "washers"]))
    assert apart.devices.bill.tolist() == pytest.approx(together.devices.bill.tolist())


def test_a_fleet_that_is_sampled_is_still_proved_device_by_device():
    results = flexmarket.run(study("price-curve", ["pumps"], 12_000, gap=1e-5), schedules=True)
    price = by_bus(results, "price")[0]
    power_kw = schedules_kw(results, "pumps")
    assert results.summary["gap"] <= 1e-5
    assert results.fleets.power_mw.to_numpy() == pytest.approx(power_kw.sum(axis=0) / 1000)
    for device in results.devices[::400].itertuples():
        least = checked_least_bill("pumps", device, power_kw[device.device], price)
        assert device.regret == pytest.approx(device.bill - least, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("v2g", {"initial_kwh": 50}, "initial_kwh.*capacity_kwh"),
        ("chargers", {"min_power_kw": 8}, "min_power_kw.*power_kw"),
        ("batteries", {"min_kwh": 5}, "min_kwh.*initial_kwh"),
        ("washers", {"run_h": 5}, "run_h.*stay"),
        ("pumps", {"mode": "warming"}, "mode.*heating"),
        ("roofs", {"profile": -1}, "profile"),
    ],
)
def test_impossible_values_are_refused(name, change, message):
    scenario = study("tariff", [name])
    scenario["fleet"][0] |= change
    with pytest.raises(flexmarket.InputError, match=f"{name}.*{message}"):
        flexmarket.run(scenario)


@pytest.mark.parametrize("name", FLEETS)
@pytest.mark.parametrize("scheme", ["swaps", "broadcast"])
def test_a_papers_scheme_refuses_the_kinds_that_it_cannot_serve(name, scheme):
    with pytest.raises(flexmarket.InputError, match="equilibrium"):
        flexmarket.run(study("price-curve", [name], coordination=scheme))


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [("every-device", 2e-6), ("every-device-summer", 2e-6), ("appliances", 2e-5)],
)
def test_the_reference_costs(shared, case, tolerance):
    expected = json.loads((shared / "cases" / case / "expected.json").read_text())
    cost = expected.get("total_cost") or expected["total_cost_at_least"]
    summary = flexmarket.run(shared / "cases" / case / "scenario.toml").summary
    assert summary["total_cost"] == pytest.approx(cost, rel=tolerance)


@pytest.mark.slow
def test_a_receding_run_with_full_windows_has_the_reference_cost(shared):
    folder = shared / "cases/every-device"
    receding = {"window_slots": 48, "every_slots": 12, "bidding": "market"}
    summary = flexmarket.run(folder / "scenario.toml", overrides={"receding": receding}).summary
    expected = json.loads((folder / "expected.json").read_text())
    assert summary["total_cost"] == pytest.approx(expected["total_cost"], rel=5e-5)
