"""Several substations in one mesh share its load as they do in pandapower's power flows."""

import numpy as np
import pandapower as pp
import pytest

import flexmarket
from flexmarket.results.workspace import read_checkpoint
from resuming import assert_same, interrupt
from studies import by_bus

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

TIME = {"start": "2024-01-15 00:00", "zone": "UTC", "slot_minutes": 60, "slots": 2}
TARIFF = {"kind": "tariff", "price": 50}
NODAL = {"kind": "nodal"}
RECEDING = {"receding": {"window_slots": 2, "every_slots": 1}}
SECOND_HOUR = "2024-01-15 01:00"
CHOSEN = "the market chooses what each of the connected slacks at buses 0, 1 gives"


def two_substations(degrees=0.0):
    """Buses 0 and 1 feed a chain of 20 kV from its two ends. Neither can carry it alone."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 110, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_ext_grid(net, 1, 1.01, degrees)
    for high, low in ((0, 2), (1, 4)):
        pp.create_transformer(net, high, low, "25 MVA 110/20 kV", max_loading_percent=100)
    for one, other, km in ((2, 3, 1.0), (3, 4, 2.5)):
        pp.create_line_from_parameters(net, one, other, km, 0.1, 0.11, 0, 0.7)
    net.line["max_loading_percent"] = 100.0
    pp.create_loads(net, [3, 4], [24, 4], q_mvar=1)
    pp.create_sgen(net, 2, 1.5)
    pp.create_shunt(net, 3, 0.2, 0.1)
    return net


def run(net, market, grid=None, **tables):
    study = {"time": TIME, "grid": {"case": net} | (grid or {}), "market": market} | tables
    return flexmarket.run(study, report=False)


def assert_like_pandapower(results, net, power_flow, slot=0, first_number=0):
    branches = results.branches.query("slot == @slot and branch >= @first_number")
    if power_flow == "ac":
        pp.runpp(net, numba=False)
        vm_pu = by_bus(results, "vm_pu")[-len(net.bus) :, slot]
        assert vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
    else:
        pp.rundcpp(net, numba=False)
    expected_mw = [*net.res_line.p_from_mw, *net.res_trafo.p_hv_mw[net.trafo.in_service]]
    assert branches.flow_mw.tolist() == pytest.approx(expected_mw, abs=1e-4)


def assert_supply_like_rundcpp(results, net, slot=0):
    pp.rundcpp(net, numba=False)
    found_mw = by_bus(results, "generation_mw")[:2, slot]
    assert found_mw == pytest.approx(net.res_ext_grid.p_mw.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
@pytest.mark.parametrize("degrees", [0.0, 0.7])
@pytest.mark.parametrize(
    ("market", "grid", "tables"),
    [(TARIFF, {}, {}), (TARIFF, {}, RECEDING), (NODAL, {"import_price": 50}, {})],
)
def test_both_substations_carry_their_share(power_flow, degrees, market, grid, tables):
    net = two_substations(degrees)
    results = run(net, market, grid | {"power_flow": power_flow}, **tables)

    assert_like_pandapower(results, net, power_flow)
    assert_supply_like_rundcpp(results, net)
    assert results.summary["grid"]["broken_limits"] == 0
    assert results.summary["total_cost"] == pytest.approx(2 * 50 * 26.6)
    said = " ".join(results.summary["remarks"])
    assert ("flow between the slacks at buses 0, 1" in said) == (degrees != 0)
    assert CHOSEN not in said


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_a_feeder_s_substations_share_in_a_nodal_market_too(power_flow):
    net = two_substations()
    feeder = {"name": "town", "case": net, "bus": 2}
    results = run("pjm5", NODAL, {"power_flow": power_flow}, feeder=[feeder])
    assert_like_pandapower(results, net, power_flow, first_number=1000)


@pytest.mark.parametrize(
    ("market", "grid"), [(TARIFF, {}), (NODAL, {"import_price": 50, "max_loading_percent": 200})]
)
def test_one_substation_takes_over_when_the_other_fails(market, grid):
    net = two_substations()
    outage = {"kind": "line-outage", "element": "trafo", "branch": 1, "time": SECOND_HOUR}
    results = run(net, market, grid | {"power_flow": "ac"}, event=[outage])

    assert_like_pandapower(results, net, "ac")
    net.trafo.loc[1, "in_service"] = False
    assert_like_pandapower(results, net, "ac", slot=1)
    assert_supply_like_rundcpp(results, net, slot=1)


@pytest.mark.parametrize(("market", "grid"), [(TARIFF, {}), (NODAL, {"import_price": 50})])
def test_a_receding_run_resumes_while_a_circuit_is_out(market, grid, tmp_path, monkeypatch):
    net = two_substations()
    net.line.loc[0, "parallel"] = 2
    cars = {"name": "cars", "kind": "ev", "bus": 3, "count": 3, "power_kw": 100}
    cars |= {"arrival": "00:00", "stay_h": 10, "energy_kwh": 950}
    outage = {"kind": "line-outage", "element": "line", "branch": 0}
    study = {
        "time": TIME | {"slots": 10},
        "grid": {"case": net, "power_flow": "ac"} | grid,
        "market": market,
        "fleet": [cars],
        "receding": {"window_slots": 4, "every_slots": 3},
        "event": [outage | {"time": "2024-01-15 06:00", "duration_h": 3}],
    }
    unbroken = flexmarket.run(study, report=False)
    interrupt(study, tmp_path / "out", 9, monkeypatch)
    assert [read_checkpoint(folder).slot for folder in tmp_path.glob("out/*/")] == [8]
    resumed = flexmarket.run(study, tmp_path / "out", resume=True, report=False)
    assert_same(resumed, unbroken)

    # The last slot of the outage and the one after it were both run after the break.
    charging = pp.create_load(net, 3, 0.0)
    for slot, circuits in ((8, 1), (9, 2)):
        net.line.loc[0, "parallel"] = circuits
        net.load.loc[charging, "p_mw"] = by_bus(resumed, "flexible_mw")[3, slot]
        assert_like_pandapower(resumed, net, "ac", slot)


def test_a_market_cannot_steer_power_round_a_full_line():
    net = two_substations()
    net.line.loc[0, "max_loading_percent"] = 40.0
    local = {"bus": 3, "available_mw": 30, "price": 80}
    grid = {"import_price": 50, "power_flow": "dc", "generator": [local]}
    results = run(net, NODAL, grid)

    flows_mw = []
    unit = pp.create_sgen(net, 3, 0.0)
    for power_mw in (0.0, 1.0):
        net.sgen.loc[unit, "p_mw"] = power_mw
        pp.rundcpp(net, numba=False)
        flows_mw.append(net.res_line.p_from_mw[0])
    limit_mw = 0.4 * 0.7 * 20 * np.sqrt(3)
    needed_mw = (flows_mw[0] - limit_mw) / (flows_mw[0] - flows_mw[1])
    assert needed_mw > 1
    assert results.summary["total_cost"] == pytest.approx(2 * (50 * 26.6 + 30 * needed_mw))
    assert by_bus(results, "price")[[0, 1, 3], 0] == pytest.approx([50, 50, 80])


@pytest.mark.parametrize("reason", ["costs", "limit", "entry", "trip"])
def test_a_run_says_when_the_market_chooses_among_the_slacks(reason):
    net = two_substations()
    grid = {"power_flow": "dc", "import_price": 50, "max_loading_percent": 200}
    second = {"generator": 1, "element": "ext_grid"}
    events = []
    if reason == "costs":
        del grid["import_price"]
        pp.create_poly_costs(net, [0, 1], "ext_grid", [50, 60])
        net.ext_grid["min_p_mw"] = 0.0
    elif reason == "limit":
        net.ext_grid["max_p_mw"] = [100.0, 0.0]
        net.ext_grid["min_p_mw"] = 0.0
    elif reason == "entry":
        grid["generator"] = [second | {"name": "east"}]
    else:
        events = [second | {"kind": "generator-trip", "time": SECOND_HOUR}]
    results = run(net, NODAL, grid, event=events)

    assert results.summary["total_cost"] == pytest.approx(2 * 50 * 26.6)
    assert CHOSEN in " ".join(results.summary["remarks"])


@pytest.mark.parametrize(("market", "grid"), [(TARIFF, {}), (NODAL, {"import_price": 50})])
def test_the_hosting_capacity_counts_on_both(market, grid):
    net = two_substations()
    cars = {"name": "cars", "kind": "ev", "bus": 3, "count": 4, "power_kw": 1000}
    cars |= {"arrival": "00:00", "stay_h": 2, "energy_kwh": 2000}
    study = {"time": TIME, "grid": {"case": net} | grid, "market": market, "fleet": [cars]}
    found = flexmarket.hosting_capacity(study, "fleet.cars.count", 40, seeds=1)

    added = pp.create_load(net, 3, 0.0)
    for count in range(40):
        net.load.loc[added, "p_mw"] = count + 1.0
        pp.runpp(net, numba=False)
        if max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) > 100:
            break
    assert count > 5
    assert found.capacity.tolist() == [count, count]
