"""Capacities against pandapower's own power flow, and against sums that can be done by hand."""

import numpy as np
import pandapower as pp
import pytest

import flexmarket
from flexmarket import NoSolutionError, hosting_capacity
from hosting import EVS, PV, SHAPE, broken_by_pandapower, run_at, street, study

COUNT = "fleet.evs.count"
VARIED_EVS = EVS | {"energy_kwh": {"mean": 20, "sd": 12}, "stay_h": {"low": 6, "high": 10}}
PUMPS = {"name": "pumps", "kind": "heat-pump", "bus": "loads", "count": 5, "power_kw": 5}
PUMPS |= {"heat_loss_kw_per_c": 0.3, "heat_capacity_kwh_per_c": 12, "setpoint_c": 20, "cop": 2.5}
GRIDS = {
    "trafo": {},
    "line": {"max_i_ka": 0.12, "kva": 250},
    "bus": {"length_km": 0.45, "kva": 400, "max_i_ka": 1},
}


def capacities(scenario, key=COUNT, up_to=500, **options):
    """By coordination, for one seed."""
    table = hosting_capacity(scenario, key, up_to, seeds=1, **options)
    return table.set_index("coordination", drop=False).itertuples()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "fleet", "key"),
    [
        ("trafo", VARIED_EVS, COUNT),
        ("line", VARIED_EVS, COUNT),
        ("bus", VARIED_EVS, COUNT),
        ("line", PUMPS, "fleet.pumps.count"),
        ("bus", PV, "fleet.pv.power_kw"),
        ("trafo", PV, "fleet.pv.count"),
    ],
)
def test_no_limit_breaks_at_the_capacity_and_the_named_one_above(element, fleet, key):
    net = street(**GRIDS[element])
    scenario = study(net, fleet, weather={"outdoor_c": 0})
    table = hosting_capacity(scenario, key, 500, seeds=2)
    assert set(table.status) == {"found"} and set(table.element) == {element}
    for row in table.itertuples():
        assert not broken_by_pandapower(net, run_at(scenario, key, row.capacity, row))
        assert 0 < row.next_value - row.capacity <= (1 if "count" in key else row.capacity / 100)
        try:
            above = run_at(scenario, key, row.next_value, row)
        except NoSolutionError as error:
            assert row.coordination == "equilibrium" and row.limit in str(error)
            continue
        if row.cause == "PV curtailed":
            assert above.summary["fleets"]["pv"]["curtailed_kwh"] > 0
        else:
            found = broken_by_pandapower(net, above)[element, row.number, row.slot]
            assert found == pytest.approx(row.found, rel=1e-6)


def test_a_stiff_feeder_hosts_what_its_transformer_leaves():
    net = street(length_km=1e-3, max_i_ka=9)
    net.trafo[["vk_percent", "vkr_percent"]] = (0.02, 0.01)
    net.load["q_mvar"] = 0.0
    greedy, planned = capacities(study(net, EVS))
    assert (greedy.capacity, greedy.slot) == ((100 - 30) // 11, 1)
    assert planned.capacity == sum(2 * (100 - 30 * share) for share in SHAPE[1:]) // 22
    assert greedy.limit == planned.limit and greedy.limit.startswith("transformer 0-1")
    assert planned.installed_kw == 11 * planned.capacity


def test_seeds_differ_and_the_bound_and_the_first_guess_do_not_matter():
    scenario = study(street(**GRIDS["bus"]), VARIED_EVS | {"power_kw": 3.7})
    scenario["market"]["coordination"] = "time-greedy"
    one = hosting_capacity(scenario, COUNT, 100, seeds=4)
    other = hosting_capacity(scenario, "fleet[0].count", 10**9, seeds=2, overrides={"seed": 2})
    assert one.capacity.nunique() > 1 and one.seed.tolist() == [0, 1, 2, 3]
    assert other.capacity.tolist() == one.capacity.tolist()[2:]


def test_a_grid_that_is_broken_without_devices_is_marked():
    for row in capacities(study(street(kva=25), EVS)):
        assert (row.capacity, row.status, row.slot) == (0, "broken from the start", 1)
        assert row.limit.startswith("transformer") and row.devices == 0


def test_a_grid_without_room_for_one_device_is_not_called_broken():
    greedy, planned = capacities(study(street(kva=35), EVS))
    assert (greedy.capacity, greedy.status) == (0, "found") and planned.capacity > 0


def test_a_bound_that_is_hosted_is_marked():
    greedy, planned = capacities(study(street(), EVS), up_to=10)
    assert (greedy.capacity, greedy.status) == (6, "found")
    assert (planned.capacity, planned.status, planned.limit) == (10, "not reached", "not reached")


@pytest.mark.slow
def test_curtailed_pv_counts_only_up_to_the_share_that_is_allowed():
    scenario = study(street(), PV)
    key = "fleet.pv.power_kw"
    greedy, strict = capacities(scenario, key)
    _, lenient = capacities(scenario, key, curtailment=0.05)
    assert strict.capacity == pytest.approx(greedy.capacity, rel=0.01)
    assert (strict.cause, strict.slot, strict.element) == ("PV curtailed", 4, "trafo")
    # Only the sunniest slot is cut, and it has 1 / 2.5 of the energy.
    assert lenient.capacity == pytest.approx(greedy.capacity / (1 - 0.05 * 2.5), rel=0.01)
    assert 0.045 < lenient.curtailed_share <= 0.05


def test_what_devices_lose_in_any_grid_does_not_count_against_it():
    negative = {"grid.import_price": [90, 120, -5, 50, 40, 60]}
    greedy, planned = capacities(study(street(), PV), "fleet.pv.power_kw", overrides=negative)
    assert planned.capacity == pytest.approx(greedy.capacity, rel=0.01)
    assert planned.curtailed_share == pytest.approx(0.3 / 2.5, abs=2e-3)
    _, planned = capacities(study(street(), EVS | {"stay_h": 2, "energy_kwh": 30}))
    assert (planned.capacity, planned.unmet_kwh) == (6, pytest.approx(6 * 8))


@pytest.mark.slow
def test_shedding_load_hosts_nothing():
    plain = [row.capacity for row in capacities(study(street(), EVS))]
    priced = capacities(study(street(), EVS), overrides={"market.shortage_price": 3000})
    assert [row.capacity for row in priced] == plain
    shops = {"name": "shops", "kind": "curtailable", "bus": 2, "count": 1, "limit_mw": 0.009}
    shops |= {"linear": 500, "quadratic": 1}
    _, planned = capacities(study(street(), EVS, shops))
    assert (planned.capacity, planned.cause) == (plain[1], "load shed")


def test_a_market_that_does_not_see_the_grid_is_judged_by_the_ac_flow():
    market = {"kind": "tariff", "price": [90, 120, 80, 50, 40, 60]}
    greedy, planned = capacities(study(net := street(), EVS, market=market, grid={"case": net}))
    assert (greedy.capacity, greedy.slot) == (6, 1)
    assert (planned.capacity, planned.slot) == ((100 - 9) // 11, 4)


def test_a_shortage_that_is_not_the_grids_is_named():
    net = street()
    net.ext_grid["max_p_mw"] = 0.05
    greedy, planned = capacities(study(net, EVS))
    assert greedy.capacity == 6 and greedy.element == "trafo"
    assert planned.cause == "market short" and "is short" in planned.limit


@pytest.mark.slow
def test_a_receding_run_with_perfect_forecasts_hosts_as_many():
    receding = {"window_slots": 6, "every_slots": 2}
    ahead = [row.capacity for row in capacities(study(street(), EVS))]
    found = [row.capacity for row in capacities(study(street(), EVS, receding=receding))]
    assert found == ahead


@pytest.mark.slow
def test_a_feeder_under_a_main_grid_hosts_what_it_hosts_alone():
    alone = study(street(), EVS)
    feeder = {"name": "street", "case": street(), "bus": 2, **alone["demand"]}
    tables = {"grid": {"case": "pjm5"}, "demand": {"total_mw": 300}, "feeder": [feeder]}
    hung = capacities(study(None, EVS | {"feeder": "street"}, **tables))
    for one, other in zip(capacities(alone), hung, strict=True):
        assert (other.capacity, other.number) == (one.capacity, 1000 + one.number)


@pytest.mark.slow
def test_demand_can_be_varied_too():
    greedy, _ = capacities(study(street(), EVS), "demand.peak_mw", 1)
    assert 0.04 < greedy.capacity < (100 - 55) / 1e3 and np.isnan(greedy.installed_kw)


@pytest.mark.slow
def test_a_line_that_generators_keep_full_does_not_end_the_search():
    fleet = EVS | {"bus": 4, "power_kw": 5000, "energy_kwh": 10_000}
    tables = {"grid": {"case": "pjm5", "power_flow": "ac"}, "demand": {"total_mw": 900}}
    scenario = study(None, fleet, **tables)
    scenario["market"]["coordination"] = "time-greedy"
    (row,) = capacities(scenario)
    assert flexmarket.run(scenario).summary["grid"]["max_percent_of_limit"] > 99.8
    at = flexmarket.run(scenario, overrides={COUNT: row.capacity})
    assert row.capacity > 5 and not at.summary["grid"]["broken_limits"]
    with pytest.raises(NoSolutionError, match="line 4-5"):
        flexmarket.run(scenario, overrides={COUNT: row.next_value})
    assert row.limit.startswith("line 4-5")


@pytest.mark.slow
def test_an_outage_counts_in_its_own_slots():
    net = street(max_i_ka=0.1, kva=400)
    pp.create_line_from_parameters(net, 1, 2, 0.05, 0.208, 0.08, 0, 0.1)
    fleet = EVS | {"bus": 2}
    outage = {"kind": "line-outage", "branch": 3, "time": "2030-01-07 18:00", "duration_h": 2}
    intact, _ = capacities(study(net, fleet), up_to=12)
    greedy, planned = capacities(study(net, fleet, event=[outage]), up_to=12)
    # One line carries √3 · 400 V · 100 A = 69 kW, and the houses draw 30 kW.
    assert (intact.capacity, greedy.capacity, greedy.slot) == ((138 - 30) // 11, (69 - 30) // 11, 1)
    assert planned.status == "not reached"


@pytest.mark.parametrize("named", [{}, {"fleet": "evs"}])
def test_events_go_with_their_fleet_when_it_is_taken_away(named):
    event = {"kind": "early-departure", "time": "2030-01-08 00:00", "share": 0.2, **named}
    greedy, planned = capacities(study(street(), EVS, event=[event]), up_to=7)
    assert (greedy.capacity, planned.capacity) == (6, 7)
