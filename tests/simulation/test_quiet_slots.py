"""Quiet slots give the same tables together as one by one."""

import pandas as pd
import pytest

import flexmarket
from flexmarket.horizon import TRIP, Calendar, Horizon, Occurrence
from flexmarket.simulation.balancing import Balancing

FEW = {"count": 30, "bus": "loads"}
STAYS = {"arrival": {"mean": "19:00", "sd_h": 2}, "stay_h": {"low": 6, "high": 14}}
EVS = {"kind": "ev", "energy_kwh": {"low": 5e3, "high": 3e4}, "power_kw": 7e3} | STAYS | FEW
FLEETS = [
    EVS | {"name": "plain", "discomfort": 2, "responsive_share": 0.8},
    EVS | {"name": "metered", "count": 5, "tariff": {"fee": 30}},
    EVS | {"name": "two-way", "count": 5, "discharge_kw": 5e3, "capacity_kwh": 6e4},
    {"name": "batteries", "kind": "battery", "capacity_kwh": 5e3, "initial_kwh": 1e3}
    | FEW
    | {"power_kw": 1e3},
    {"name": "pumps", "kind": "heat-pump", "power_kw": 900, "setpoint_c": 20, "comfort_cost": 0.1}
    | {"heat_loss_kw_per_c": {"low": 30, "high": 60}, "heat_capacity_kwh_per_c": 2e3}
    | FEW,
]
STUDY = {"time.slots": 24, "time.slot_minutes": 60, "fleet": FLEETS, "event": []}
STUDY |= {"receding.window_slots": 24, "receding.every_slots": 24, "market.gap": 1e-7}
STUDY |= {"weather": {"outdoor_c": 2}, "demand.peak_mw": 700}
TRIPS = [{"kind": "generator-trip", "generator": 1, "time": "2019-01-16 11:00", "duration_h": 1}]
COMING_AND_GOING = [
    {"kind": "early-departure", "rate_per_day": 1, "fleet": "plain"},
    {"kind": "early-departure", "share": 0.5, "time": "2019-01-15 22:00"},
    {"kind": "plug-in", "share": 0.3, "time": "2019-01-15 14:00", "energy_kwh": 9e3, "stay_h": 3},
]
SHORT = {"demand.peak_mw": 1500, "market.reserve_mw": 0, "market.gap": 1e-5}


@pytest.mark.parametrize(
    "changes",
    [{}, {"event": TRIPS}, SHORT, {"event": COMING_AND_GOING}, SHORT | {"event": COMING_AND_GOING}],
    ids=["plain", "trip", "short", "departures", "short-with-departures"],
)
def test_together_is_the_same_as_one_by_one(changes, monkeypatch):
    """There is one plan, so that no later clearing can settle a tie in another way."""
    asked = []
    original = Balancing._run_ahead
    monkeypatch.setattr(Balancing, "_run_ahead", lambda *x: asked.append(x[2]) or original(*x))
    together = flexmarket.run("pjm5-week", overrides=STUDY | changes, schedules=True)
    assert max(asked) == (4 if changes.get("event") is COMING_AND_GOING else 8)
    monkeypatch.setattr(Horizon, "quiet_slots", lambda *_: 1)
    single = flexmarket.run("pjm5-week", overrides=STUDY | changes, schedules=True)

    assert bool(single.summary["shortages"]) == ("demand.peak_mw" in changes)
    for key in ("total_cost", "costs", "payments"):
        assert together.summary[key] == pytest.approx(single.summary[key], rel=1e-7, abs=1e-3)
    for name, fleet in single.summary["fleets"].items():
        figures = {key: x for key, x in fleet.items() if isinstance(x, float)}
        found = {key: together.summary["fleets"][name][key] for key in figures}
        assert found == pytest.approx(figures, rel=1e-7, abs=1e-6)
    for name in ("buses", "generators", "branches", "system", "fleets", "events"):
        # In a single slot without any EV at a bus, its stored energy is empty and not 0.
        one, other = (
            x.tables[name].fillna({"stored_mwh": 0, "capacity_mwh": 0}) for x in (together, single)
        )
        pd.testing.assert_frame_equal(one, other, rtol=1e-5, atol=1e-3, obj=name)
    assert together.devices.bill.to_numpy() == pytest.approx(single.devices.bill, rel=1e-7)


def test_quiet_slots_end_at_an_event_a_clearing_a_checkpoint_and_the_run():
    trip = Occurrence(15, 17, 0, TRIP, "unit 1", 0, 1.0, None, {})
    horizon = Horizon(30, 24, 12, Calendar([trip]), is_receding=True)
    expected = {0: 8, 8: 4, 12: 3, 15: 0, 17: 0, 18: 6, 24: 6}
    assert {slot: horizon.quiet_slots(slot) for slot in expected} == expected


@pytest.mark.parametrize(
    ("slots", "every", "expected"), [(96, 6, 8), (336, 2, 48), (17_520, 48, 96), (480, 240, 48)]
)
def test_a_long_run_saves_just_before_a_clearing(slots, every, expected):
    assert Horizon(slots, every, every, Calendar([]), True).slots_per_checkpoint == expected
