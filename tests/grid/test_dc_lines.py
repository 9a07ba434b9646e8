"""DC lines are dispatched as a hand calculation and pandapower's OPF dispatch them."""

import numpy as np
import pandapower as pp
import pytest

import flexmarket
from matpower_cases import branch, bus, gen, linear, scenario

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def dc_line(one=1, other=2, low=-20, high=20, set_mw=0, losses=(0, 0), status=1):
    return [one, other, status, set_mw, 0, 0, 0, 1, 1, low, high, *["-Inf", "Inf"] * 2, *losses]


def linked(folder, *lines, slots=1, **tables):
    """Power costs 10 at bus 1 and 40 at bus 2, which needs 100 MW. The AC line carries 30 MW."""
    return scenario(
        folder, slots, **{"branch": [branch(1, 2, rating=30)], "dcline": lines} | tables
    )


ISLANDS = {"bus": [bus(1, kind=3), bus(2, 100, kind=3)], "branch": []}


@pytest.mark.parametrize(
    ("line", "flow_mw", "cost"),
    [
        (dc_line(), 20, 50 * 10 + 50 * 40),
        (dc_line(2, 1), -20, 50 * 10 + 50 * 40),
        (dc_line(low=0, losses=(1, 0.05)), 20, 50 * 10 + 52 * 40),
        (dc_line(low=0, losses=(0, 0.8)), 0, 30 * 10 + 70 * 40),
        (dc_line(2, 1, low=5), 5, 25 * 10 + 75 * 40),
    ],
)
def test_a_line_carries_what_saves_most(line, flow_mw, cost, tmp_path):
    results = flexmarket.run(linked(tmp_path, dc_line(high=-50, status=0), line))

    assert results.summary["total_cost"] == pytest.approx(cost)
    (row,) = results.dc_lines.itertuples()
    assert (row.dc_line, row.from_bus, row.to_bus) == (2, *line[:2])
    assert row.flow_mw == pytest.approx(flow_mw, abs=1e-5)
    assert results.generators.power_mw.sum() == pytest.approx(100 + row.loss_mw)
    assert results.branches.flow_mw.tolist() == pytest.approx([30])
    assert results.buses.price.tolist() == pytest.approx([10, 40])
    sold = results.generators.power_mw @ [10, 40]
    assert results.summary["payments"]["congestion_rent"] == pytest.approx(100 * 40 - sold)


@pytest.mark.parametrize("high", [500, "Inf"])
def test_a_line_that_is_not_full_ties_prices_through_its_loss_and_cost(high, tmp_path):
    line = dc_line(low=0, high=high, losses=(0, 0.2))
    results = flexmarket.run(linked(tmp_path, line, dclinecost=[linear(2, 7)], **ISLANDS))

    assert results.buses.price.tolist() == pytest.approx([10, (10 + 2) / 0.8])
    assert results.summary["total_cost"] == pytest.approx(125 * 12 + 7)


def test_an_unlimited_line_beside_an_unlimited_branch(tmp_path):
    line = dc_line(low="-Inf", high="Inf")
    results = flexmarket.run(linked(tmp_path, line, branch=[branch(1, 2)]))

    assert results.summary["total_cost"] == pytest.approx(1000)
    assert results.dc_lines.flow_mw[0] + results.branches.flow_mw[0] == pytest.approx(100)


def test_a_shortage_names_the_full_line(tmp_path):
    study = linked(tmp_path, dc_line(), gen=[gen(1), gen(2, max_mw=50)], **ISLANDS)
    with pytest.raises(
        flexmarket.NoSolutionError, match=r"DC line 1 \(1-2\) is at its limit of 20"
    ):
        flexmarket.run(study)


@pytest.mark.parametrize("receding", [{}, {"receding": {"window_slots": 2}}])
def test_devices_use_the_room_on_a_line(receding, tmp_path):
    study = linked(tmp_path, dc_line(), slots=2) | receding
    study["demand"] = {"total_mw": [45, 100]}
    stay = {"arrival": "00:00", "stay_h": 2, "energy_kwh": 8, "power_kw": 10}
    study["fleet"] = [{"name": "evs", "kind": "ev", "count": 1000, "bus": 2, **stay}]
    results = flexmarket.run(study, tmp_path / "out")

    assert results.summary["costs"]["energy"] == pytest.approx(100 * 10 + 53 * 40, rel=1e-5)
    assert results.dc_lines.flow_mw.tolist() == pytest.approx([20, 20], abs=1e-3)
    assert "DC line 1" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "market",
    [
        {"kind": "tariff", "price": 10},
        {"kind": "price-curve", "curve": [[0, 0], [200, 50]]},
        {"kind": "supply-function", "deficit_mw": 0.01},
    ],
)
def test_other_markets_hold_a_line_at_its_set_point(market, tmp_path):
    study = linked(tmp_path, dc_line(low=0, set_mw=15, losses=(1, 0)), slots=2) | {"market": market}
    if "deficit_mw" in market:
        bidders = flexmarket.scenario.documents.document.read_document("bidders-30").content[
            "fleet"
        ][0]
        study["fleet"] = [bidders | {"bus": 1}]
    results = flexmarket.run(study)

    assert results.dc_lines.flow_mw.tolist() == [15, 15]
    assert results.branches.flow_mw.tolist() == pytest.approx([86, 86])


def ring(set_mw, backwards=False, **line):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    for one, other in ((0, 1), (1, 2), (0, 2)):
        pp.create_line(net, one, other, 20, "149-AL1/24-ST1A 110.0", max_loading_percent=40)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500), "ext_grid", 10)
    unit = pp.create_sgen(net, 2, 0, min_p_mw=0, max_p_mw=200, controllable=True)
    pp.create_poly_cost(net, unit, "sgen", 40)
    pp.create_load(net, 2, 100, 5)
    pp.create_dcline(
        net, *((2, 0) if backwards else (0, 2)), set_mw, vm_from_pu=1, vm_to_pu=1, **line
    )
    return net


def run(net, **grid):
    time = {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 1}
    return flexmarket.run(
        {"time": time, "grid": {"case": net, **grid}, "market": {"kind": "nodal"}}
    )


@pytest.mark.parametrize(("set_mw", "backwards"), [(5, False), (-5, True), (0, True), (5, True)])
def test_a_saved_line_is_dispatched_as_by_pandapower(set_mw, backwards, tmp_path):
    net = ring(set_mw, backwards, loss_percent=0, loss_mw=0.5, max_p_mw=25)
    pp.create_poly_cost(net, 0, "dcline", 3)
    pp.to_json(net, tmp_path / "grid.json")
    results = run(tmp_path / "grid.json")
    pp.rundcopp(net)

    assert results.summary["total_cost"] == pytest.approx(net.res_cost, rel=1e-6)
    assert results.dc_lines.flow_mw[0] == pytest.approx(net.res_dcline.p_from_mw[0], abs=1e-4)
    assert results.branches.flow_mw.values == pytest.approx(net.res_line.p_from_mw.values, abs=1e-4)


@pytest.mark.parametrize("most_mw", [25, np.nan])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_ac_flow_is_pandapowers_at_the_dispatch(backwards, most_mw):
    sign = -1 if backwards else 1
    net = ring(5 * sign, backwards, loss_percent=4, loss_mw=0.5, max_p_mw=most_mw)
    results = run(net, power_flow="ac")
    net.dcline["p_mw"] = sign * np.nan_to_num(most_mw, nan=5)
    net.sgen["p_mw"] = results.generators.power_mw[1]
    pp.runpp(net, numba=False)

    assert results.dc_lines.flow_mw[0] == pytest.approx(net.res_dcline.p_from_mw[0], abs=1e-4)
    assert results.dc_lines.loss_mw[0] == pytest.approx(net.res_dcline.pl_mw[0], abs=1e-4)
    assert results.branches.flow_mw.values == pytest.approx(net.res_line.p_from_mw.values, abs=1e-4)
    assert results.buses.vm_pu.values == pytest.approx(net.res_bus.vm_pu.values, abs=1e-6)


def test_a_line_in_a_feeder_has_the_feeders_numbers(tmp_path):
    (tmp_path / "feeder").mkdir()
    inner = linked(tmp_path / "feeder", dc_line())["grid"]
    study = scenario(tmp_path, bus=[bus(1, kind=3), bus(2)])
    study["grid"]["power_flow"] = "dc"
    results = flexmarket.run(study | {"feeder": [{"name": "f", "bus": 2, **inner}]})

    (row,) = results.dc_lines.itertuples()
    assert (row.dc_line, row.from_bus, row.to_bus) == (1001, 1001, 1002)
    assert results.summary["total_cost"] == pytest.approx(2500)
    assert results.branches.flow_mw.tolist() == pytest.approx([50, 30])


@pytest.mark.parametrize(
    ("line", "more", "expected"),
    [
        (dc_line(other=9), {}, "mpc.dcline, row 1: names a bus"),
        (dc_line(low=30), {}, "Pmin is above Pmax"),
        (dc_line(losses=(0, 0.1)), {}, "add a second line"),
        (
            dc_line(),
            {"dclinecost": [[2, 0, 0, 3, 1, 1, 0]]},
            "mpc.dclinecost, row 1: give a linear",
        ),
        (dc_line(other=3), {"bus": [bus(1, kind=3), bus(2), bus(3)]}, "end of a DC line at bus 3"),
        (dc_line(), {"convdc": [[1, 2]]}, "mpc.convdc is not supported"),
    ],
)
def test_a_line_that_cannot_be_read_rightly_is_refused(line, more, expected, tmp_path):
    with pytest.raises(flexmarket.InputError, match=expected):
        flexmarket.run(linked(tmp_path, line, **more))
