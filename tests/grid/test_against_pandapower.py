"""Flows, voltages and costs are those that pandapower itself finds."""

import numpy as np
import pandapower as pp
import pytest

import flexmarket
from flexmarket.grid.ac import AcFlow
from flexmarket.readers.grids.loading import load_grid, to_grid
from nets import assert_close_where_known, by_branch, net_load_mw, net_named

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

FEEDERS = ["case33bw", "create_cigre_network_lv", "mv_oberrhein", "medley"]
NETS = [*FEEDERS, "case118", "example_simple", "one bus"]


def with_links():
    net = net_named("medley")
    pp.create_dcline(net, 30, 71, 0.5, 2, 0.01, 1.0, 1.01)
    pp.create_xward(net, 40, 1, 0.2, 0.3, 0.1, 1, 8, 1.0)
    pp.create_switch(net, 41, pp.create_bus(net, 20), "b", z_ohm=0.5)
    pp.create_load(net, net.bus.index[-1], 1.0)
    return net


@pytest.fixture(params=[*NETS, "links"])
def net(request):
    net = with_links() if request.param == "links" else net_named(request.param)
    if request.param in ("medley", "links"):
        # A power flow holds the angle of a second slack in one mesh; a market dispatches it.
        net.ext_grid = net.ext_grid[:2]
    return net


def test_dc_flows_and_balances(net):
    grid = load_grid(net, "test")
    pp.rundcpp(net)

    load_mw = net_load_mw(net, grid, with_slacks=True)
    injection_mw = -load_mw - grid.standing_mw
    flow_mw = grid.flows_mw(injection_mw[:, None])[:, 0]
    assert_close_where_known(flow_mw, by_branch(net, grid, "p_{}_mw"), 1e-7)
    assert grid.island_rows @ injection_mw == pytest.approx(0, abs=1e-7)
    idle_mw = grid.flows_mw(0 * injection_mw[:, None])[:, 0]
    ptdf = grid.ptdf_rows(np.arange(len(flow_mw)))
    assert ptdf @ injection_mw + idle_mw == pytest.approx(flow_mw, abs=1e-7)


def test_ac_results(net):
    grid = load_grid(net, "test")
    pp.runpp(net, numba=False)

    state = AcFlow(grid).solve(net_load_mw(net, grid)[:, None], grid.load_mvar[:, None])
    assert state.vm_pu[:, 0] == pytest.approx(net.res_bus.vm_pu[grid.bus_numbers].values, abs=1e-6)
    assert_close_where_known(state.flow_mw[:, 0], by_branch(net, grid, "p_{}_mw"), 1e-5)
    assert_close_where_known(state.flow_mvar[:, 0], by_branch(net, grid, "q_{}_mvar"), 1e-5)
    loading = state.loading[:, 0].copy()
    windings = np.array(grid.branches.element) == "trafo3w"
    loading[windings] = loading[windings].max(initial=0)
    assert_close_where_known(100 * loading, by_branch(net, grid, "loading_percent"), 1e-3)
    assert state.slack_mw[0] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-5)
    assert state.slack_mvar[0] == pytest.approx(net.res_ext_grid.q_mvar.sum(), abs=1e-5)
    lossy = ("line", "trafo", "trafo3w", "impedance")
    losses_mw = sum(net[f"res_{element}"].pl_mw.sum() for element in lossy)
    assert state.losses_mw[0] == pytest.approx(losses_mw, rel=1e-2 if len(net.xward) else 1e-5)


@pytest.mark.parametrize("name", [*FEEDERS, "example_simple"])
def test_voltage_rows_are_the_slopes_of_the_flow(name):
    net = net_named(name)
    if name == "medley":
        net.ext_grid = net.ext_grid[:2]
    grid = to_grid(net, name)
    flow = AcFlow(grid)
    count = len(grid.bus_numbers)
    assert flow.is_batched == grid.is_feeder == (name in FEEDERS)

    bus = np.argmax(grid.load_mw)
    step = 1e-3 * grid.load_mw.max()
    load_mw, load_mvar = np.zeros((2, count, 3))
    load_mw[bus, 1] = load_mvar[bus, 2] = -step
    vm_pu = flow.solve(load_mw, load_mvar).vm_pu
    for slot, rows in enumerate(flow.voltage_rows(np.arange(count)), 1):
        slopes = (vm_pu[:, slot] - vm_pu[:, 0]) / step
        assert rows[:, bus] == pytest.approx(slopes, abs=0.01 * np.abs(slopes).max())

    per_mw, per_mvar = flow.voltage_rows(np.arange(count))
    if grid.is_feeder:
        # It only gives the rows a common scale, so its size has to be right, and no more.
        steepest = np.abs(per_mw).max(axis=1)
        own = flow.own_pu_per_mw()
        assert (own < 2 * steepest + 1e-12).all() and (steepest < 2 * own + 1e-12).all()
    fed_mw, fed_mvar = np.random.default_rng(0).normal(size=(2, count, 2))
    expected_pu = per_mw @ fed_mw + per_mvar @ fed_mvar
    assert flow.voltage_rise_pu(fed_mw, fed_mvar) == pytest.approx(expected_pu, abs=1e-9)


def test_many_slots_at_once_are_what_each_is_alone():
    net = net_named("case30")
    grid = to_grid(net, "test")
    factors = np.array([0.5, 0.8, 1, 1.3, 40])
    pp.rundcpp(net)
    loads = np.outer(net_load_mw(net, grid), factors), np.outer(grid.load_mvar, factors)
    flow = AcFlow(grid)
    for count in (4, 5):
        together = flow.solve(*(each[:, :count] for each in loads))
        assert together.converged.tolist() == [True, True, True, True, False][:count]
    alone = [flow.solve(*(each[:, [slot]] for each in loads)).vm_pu for slot in range(4)]
    assert flow.solve(*(each[:, :4] for each in loads)).vm_pu == pytest.approx(np.hstack(alone))


def test_a_slot_with_no_solution_leaves_the_others_alone():
    grid = to_grid(net_named("case33bw"), "test")
    factors = np.array([1, 50, np.nan, 1])
    state = AcFlow(grid).solve(np.outer(grid.load_mw, factors), np.outer(grid.load_mvar, factors))

    assert state.converged.tolist() == [True, False, False, True]
    assert np.isnan(state.vm_pu[:, 1:3]).all() and np.isnan(state.losses_mw[1:3]).all()
    assert state.losses_mw[[0, 3]] == pytest.approx(0.20268, abs=1e-5)


def test_pandapower_takes_over_where_the_batch_disagrees():
    net = net_named("medley")
    net.impedance["xtf_pu"] *= 2
    assert not AcFlow(to_grid(net, "test")).is_batched


def market_cost(case):
    total_mw = load_grid(case, "test").load_mw.sum()
    scenario = {
        "time": {"start": "2020-01-01", "slot_minutes": 60, "slots": 1},
        "grid": {"case": case, "power_flow": "dc"},
        "demand": {"total_mw": [float(total_mw)]},
        "market": {"kind": "nodal"},
    }
    return flexmarket.run(scenario).summary["total_cost"]


@pytest.mark.parametrize("name", ["case30", "case118", "medley"])
def test_the_market_costs_what_rundcopp_does(name):
    net = net_named(name)
    cost = market_cost(net)
    pp.rundcopp(net)
    assert cost == pytest.approx(net.res_cost, rel=1e-5)


def test_a_single_bus_is_a_grid():
    assert market_cost(net_named("one bus")) == pytest.approx(60)


@pytest.fixture
def medley_scenario(tmp_path):
    def scenario(net):
        pp.to_json(net, str(tmp_path / "grid.json"))
        return {
            "time": {"start": "2030-01-01 00:00", "slot_minutes": 60, "slots": 2},
            "grid": {"case": str(tmp_path / "grid.json")},
            "market": {"kind": "nodal", "compare": ["flat"]},
        }

    return scenario


@pytest.mark.parametrize("one_bus_below", [False, True])
def test_each_winding_has_one_row_of_results_a_slot(one_bus_below, medley_scenario, tmp_path):
    net = net_named("medley")
    if one_bus_below:
        net.trafo3w.loc[0, ["mv_bus", "vn_mv_kv"]] = 42, 10.0
        pp.create_line(net, 40, 41, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
        net.trafo3w["max_loading_percent"] = np.nan
    results = flexmarket.run(medley_scenario(net), tmp_path / "out")
    rows = results.branches.query("element == 'trafo3w'")
    assert len(rows) == 2 * 3 and rows.flow_mw.abs().min() > 0.1
    assert rows.market_flow_mw.to_numpy() == pytest.approx(rows.flow_mw, abs=1e-5)
    compared = results.compared_flows.query("element == 'trafo3w'")
    assert compared.to_bus.tolist() == rows.to_bus.tolist()


def test_an_outage_of_three_windings_is_refused(medley_scenario):
    outage = {"kind": "line-outage", "branch": 0, "element": "trafo3w", "rate_per_day": 1}
    scenario = medley_scenario(net_named("medley")) | {"event": [outage | {"duration_h": 1}]}
    with pytest.raises(flexmarket.InputError, match="0 has three windings"):
        flexmarket.run(scenario)
