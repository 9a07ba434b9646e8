"""Things that break: what is delivered, what is missed, and what it costs."""

import numpy as np
import pytest

import flexmarket
from device_program import Battery, Ev, Generator
from flexmarket.scenario.build import RunBuilder
from studies import as_scenario, days_of_evs, random_case, schedules_kw, two_buses

AT_SLOT_2 = "2030-03-04 14:00"


@pytest.fixture
def two_plants(tmp_path):
    """A cheap plant that runs at its 30 MW, and an EV of 10 MW that has no time to spare."""
    case = two_buses([60] * 5, reserve_mw=[50, 50, 50, 30, 30])
    case.generators.append(Generator(1, 0, 30, 1, 0, None))
    case.evs.append(Ev(1, 0, 4, 40, 10, 0))
    trip = {"kind": "generator-trip", "generator": 2, "time": AT_SLOT_2, "duration_h": 2}
    return case, lambda **market: as_scenario(case, tmp_path, **market) | {"event": [trip]}


def test_a_trip_calls_the_reserve_and_the_driver_misses_what_cannot_be_made_up(two_plants):
    results = flexmarket.run(two_plants[1]())
    power_mw = results.generators.pivot(index="generator", columns="slot", values="power_mw")
    assert power_mw.loc[2].tolist() == pytest.approx([30, 30, 0, 0, 30], abs=1e-5)
    # 30 of the 50 MW that were sold: 24 of the plant's 40, and 6 of the EV's 10.
    assert power_mw.loc[1].tolist() == pytest.approx([40, 40, 64, 70, 30], abs=1e-5)
    assert results.fleets.delivered_mw.tolist() == pytest.approx([0, 0, 6, 0, 0], abs=1e-5)
    assert results.summary["reserve_calls"] == pytest.approx(
        {
            "called_mwh": 30,
            "sold_by_generators_mwh": 40,
            "sold_by_devices_mwh": 10,
            "delivered_by_generators_mwh": 24,
            "delivered_by_devices_mwh": 6,
        }
    )
    assert results.devices.missed_kwh[0] == pytest.approx(6000)
    events = results.events[["slot", "kind"]].to_numpy().tolist()
    assert sorted(events) == [[2, "generator-trip"], [2, "reserve-call"], [4, "back-in-service"]]
    held_mw = np.array([40, 40, 40, 20, 30])
    energy = 20 * power_mw.loc[1] + 0.05 * power_mw.loc[1] ** 2 + power_mw.loc[2]
    cost = energy.sum() + (5 * held_mw + 0.01 * held_mw**2).sum()
    assert results.summary["total_cost"] == pytest.approx(cost, rel=1e-6)


def test_no_more_is_called_than_the_requirement(two_plants):
    case, scenario = two_plants
    case.reserve_mw[:] = 20
    results = flexmarket.run(scenario())
    assert results.events.query("kind == 'generator-trip'").power_mw.sum() == pytest.approx(30)
    assert results.system.reserve_called_mw.tolist() == pytest.approx([0, 0, 20, 0, 0])
    assert results.system.reserve_delivered_mw.sum() == pytest.approx(20, abs=1e-4)


def test_a_unit_that_rises_to_replace_another_delivers_only_what_was_called(tmp_path):
    """The first plant's reserve is behind a full line, so the plants are dispatched freely."""
    case = two_buses([100] * 3, reserve_mw=30, limit_mw=40)
    case.generators += [
        Generator(1, 0, 5, 1, 0),
        Generator(1, 0, 40, 25, 0, (0.5, 0.1)),
        Generator(1, 0, 30, 25.1, 0),
    ]
    trip = {"kind": "generator-trip", "generator": 2, "time": AT_SLOT_2}
    results = flexmarket.run(as_scenario(case, tmp_path) | {"event": [trip]})
    cheaper = results.generators.query("generator == 3")
    assert cheaper.power_mw.diff().iloc[2] == pytest.approx(7.25, abs=1e-4)
    assert cheaper.delivered_mw.tolist() == pytest.approx([0, 0, 5], abs=1e-4)
    assert results.system.reserve_delivered_mw.tolist() == pytest.approx([0, 0, 5], abs=1e-4)


def test_devices_with_time_make_up_the_energy(two_plants):
    case, scenario = two_plants
    case.demand_mw[1] = [60, 60, 35, 50, 60]
    case.evs[:] = [Ev(1, 0, 5, 20, 10, 0)]
    case.batteries[:] = [Battery(1, 20, 10, 5)]
    results = flexmarket.run(scenario(), schedules=True)
    assert (results.fleets.query("slot == 2").delivered_mw > 3).all()
    assert schedules_kw(results, "evs").sum() == pytest.approx(20_000)
    assert schedules_kw(results, "batteries").sum() == pytest.approx(0, abs=1e-3)
    assert results.devices.missed_kwh.sum() == 0


def test_what_a_trip_leaves_short_stops_the_run_or_is_priced(two_plants):
    case, scenario = two_plants
    case.reserve_mw[:] = 0
    case.demand_mw[1, 3] = 105
    with pytest.raises(
        flexmarket.NoSolutionError, match=r"(?s)window from slot 3 .*15 MW in slot 3"
    ):
        flexmarket.run(scenario())
    case.demand_mw[1, 2] = 95
    with pytest.raises(flexmarket.NoSolutionError, match=r"(?s)course of slot 2 .*5 MW in slot 2"):
        flexmarket.run(scenario())
    summary = flexmarket.run(scenario(shortage_price=1000)).summary
    assert summary["shortages"][0]["slots"] == [2, 3]
    assert summary["costs"]["shortage"] == pytest.approx(20_000, rel=1e-5)


def test_a_line_that_is_out_carries_nothing_and_pandapower_agrees(tmp_path):
    outage = {"kind": "line-outage", "branch": 1, "time": AT_SLOT_2, "duration_h": 1.5}
    results = flexmarket.run(as_scenario(random_case(1), tmp_path) | {"event": [outage]})
    branches = results.branches
    assert sorted(set(range(12)) - set(branches.query("branch == 1").slot)) == [4, 5, 6]
    assert branches.flow_mw.to_numpy() == pytest.approx(branches.market_flow_mw, abs=1e-6)
    assert (branches.flow_mw.abs() <= branches.limit_mw + 1e-6).all()
    assert results.rounds.slot.unique().tolist() == [0, 5, 7]


def with_events(*events, count=40, slots=48, **more):
    scenario = days_of_evs("2024-06-03 12:00", slots)
    scenario["fleet"][0]["count"] = count
    return scenario | {"receding": {"window_slots": 12, "every_slots": 2}, "event": events} | more


def test_drivers_who_leave_early_or_come_unplanned():
    leave = {"kind": "early-departure", "fleet": "evs", "time": "2024-06-03 23:00", "share": 0.5}
    come = {"kind": "plug-in", "rate_per_day": 1, "energy_kwh": 15, "stay_h": 3}
    results = flexmarket.run(with_events(leave, come, count=1000), schedules=True)
    evs = results.devices.query("fleet == 'evs'")
    power_kw = schedules_kw(results, "evs")
    assert power_kw.sum(axis=1) == pytest.approx((evs.requested_kwh - evs.unmet_kwh).to_numpy())
    assert power_kw.max() <= 11 + 1e-9
    by_kind = results.events.groupby("kind")[["devices", "energy_kwh"]].sum()
    assert by_kind.devices["early-departure"] == pytest.approx(480, rel=0.1)
    assert by_kind.energy_kwh["early-departure"] == pytest.approx(evs.missed_kwh.sum())
    # They are away for about 30 of the 48 hours.
    assert by_kind.devices["plug-in"] == pytest.approx(1150, rel=0.15)


def test_a_fleet_that_hears_nothing_keeps_its_last_plan():
    def run(*events):
        receding = {"window_slots": 24, "every_slots": 2}
        return flexmarket.run(with_events(*events, count=400, receding=receding), schedules=True)

    lost = {"kind": "message-delay", "time": "2024-06-03 13:00"}
    heard = run()
    deaf = run(lost)
    late = run(lost | {"delay_slots": 3})
    buses = deaf.buses.query("slot < 20")
    assert buses.flexible_mw.to_numpy() == pytest.approx(buses.planned_flexible_mw, abs=1e-9)
    assert heard.summary["total_cost"] < late.summary["total_cost"] < deaf.summary["total_cost"]
    assert deaf.devices.missed_kwh.sum() == late.devices.missed_kwh.sum() == 0
    assert set(deaf.events.kind) == {"message-lost"} and set(late.events.kind) == {"message-delay"}


@pytest.mark.parametrize(("behaviour", "markup"), [("competitive", 1), ("strategic", 1.5)])
def test_bidders_cover_a_renewable_shortfall(behaviour, markup):
    lull = {
        "kind": "renewable-shortfall",
        "time": "2024-06-03 15:00",
        "duration_h": 2,
        "share": 0.5,
    }
    scenario = with_events(lull, slots=8)
    scenario["demand"]["renewable_mw"] = 4
    scenario["receding"]["bidding"] = behaviour
    scenario["fleet"] = [{"name": "mills", "kind": "curtailable", "count": 4, "quadratic": 30}]
    results = flexmarket.run(scenario)
    during = np.isin(np.arange(8), [3, 4])
    assert results.system.shed_mw.to_numpy() == pytest.approx(2 * during)
    assert results.system.bidding_price.to_numpy() == pytest.approx(30 * markup * during)
    buses = results.buses
    assert buses.generation_mw.to_numpy() == pytest.approx(buses.inflexible_mw - 4)
    assert results.summary["costs"]["bidding"] == pytest.approx(2 * 4 * 30 * 0.5**2)


def test_drawn_failures_follow_their_rate_and_the_seed(scenario_file):
    def starts(seed):
        trips = {"kind": "generator-trip", "generator": 1, "rate_per_day": 2, "duration_h": 1}
        overrides = {"event": [trips], "seed": seed, "time.slots": 48 * 200, "demand": None}
        study = RunBuilder(scenario_file, overrides | {"market.reserve_mw": 0})
        return [each.start for each in study.calendar.occurrences]

    assert starts(1) == starts(1) != starts(2)
    assert len(starts(1)) == pytest.approx(200 * 24 / 12.75, rel=0.15)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ({"kind": "generator-trap"}, "did you mean 'generator-trip'"),
        (
            {"kind": "generator-trip", "generator": 9},
            "no generator 9 is in service; use one of 1, 2",
        ),
        ({"kind": "generator-trip", "generator": 1, "time": "2030-03-04 17:00"}, "outside the run"),
        ({"kind": "generator-trip", "generator": 1, "rate_per_day": 1}, "either this or"),
        ({"kind": "line-outage", "branch": 7}, "no branch 7"),
        ({"kind": "line-outage", "branch": 1}, "the grid falls apart"),
        ({"kind": "early-departure", "fleet": "ev", "share": 1}, "did you mean 'evs'"),
        ({"kind": "early-departure"}, "share: goes with time"),
        ({"kind": "renewable-shortfall"}, "there is no renewable output"),
    ],
)
def test_an_event_that_cannot_happen(event, expected, two_plants):
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(two_plants[1]() | {"event": [{"time": AT_SLOT_2} | event]})
