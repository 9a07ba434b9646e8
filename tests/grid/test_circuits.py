"""Parallel circuits fail one at a time, and a run says which outages it does not check."""

import copy

import pandapower as pp
import pytest

import flexmarket
from nets import net_named

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

TIME = {"start": "2024-01-15 00:00", "zone": "UTC", "slot_minutes": 60, "slots": 3}
# At this voltage, one kA is 100 MW.
KV = 100 / 3**0.5


def add_line(net, one, other, circuits=1, ohm=2.0):
    pp.create_line_from_parameters(
        net, one, other, 1, 0.1, ohm, 0, 1.0, parallel=circuits, max_loading_percent=100
    )


def add_transformer(net, one, other, circuits=1):
    pp.create_transformer_from_parameters(
        net, one, other, 100, KV, KV, 0.2, 8, 0, 0, parallel=circuits, max_loading_percent=100
    )


def two_towns(buses=2, load_mw=250):
    """The load at bus 1 is served from bus 0 at a price of 10, or on the spot at 50."""
    net = pp.create_empty_network()
    pp.create_buses(net, buses, KV)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    local = pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=500)
    pp.create_poly_cost(net, local, "sgen", 50)
    pp.create_load(net, 1, load_mw)
    return net


def run(net, market="nodal", events=(), **grid):
    study = {"time": TIME, "grid": {"case": net} | grid, "event": list(events)}
    study["market"] = {"kind": market} if market == "nodal" else {"kind": market, "price": 1}
    return flexmarket.run(study, report=False)


@pytest.mark.parametrize("add", [add_line, add_transformer])
@pytest.mark.parametrize("circuits", [2, 3])
def test_security_keeps_one_circuit_spare(add, circuits):
    net = two_towns()
    add(net, 0, 1, circuits)
    results = run(net, security="n-1")

    imported_mw = 100 * (circuits - 1)
    cost_per_h = 10 * imported_mw + 50 * (250 - imported_mw)
    assert results.summary["total_cost"] == pytest.approx(3 * cost_per_h)
    binding = results.tables["contingencies"]
    assert binding.flow_mw.tolist() == pytest.approx([imported_mw] * 3)
    assert binding.limit_mw.tolist() == pytest.approx([imported_mw] * 3)
    assert f"loss of one of the {circuits} circuits" in results.tables["price_parts"].limit[0]
    assert results.summary["remarks"] == []


@pytest.mark.parametrize("detour_ohm", [0.2, 1.0, 6.0])
def test_in_a_mesh_one_row_of_circuits_is_like_a_row_for_each(detour_ohm):
    bundled = two_towns(3, load_mw=450)
    add_line(bundled, 0, 2, ohm=detour_ohm)
    add_line(bundled, 2, 1, ohm=detour_ohm)
    apart = copy.deepcopy(bundled)
    add_line(bundled, 0, 1, 3)
    for _ in range(3):
        add_line(apart, 0, 1)

    cost = run(bundled, security="n-1").summary["total_cost"]
    assert cost == pytest.approx(run(apart, security="n-1").summary["total_cost"])
    assert cost > 1.01 * run(bundled).summary["total_cost"]


def test_a_shortage_names_what_the_last_circuit_has_to_carry():
    net = two_towns(load_mw=150)
    net.sgen["in_service"] = False
    add_line(net, 0, 1, 2)
    with pytest.raises(flexmarket.NoSolutionError, match=r"carry 150 MW .* may carry 100 MW"):
        run(net, security="n-1")


def outage(hour):
    return {"kind": "line-outage", "branch": 0, "time": f"2024-01-15 0{hour}:00"}


@pytest.mark.parametrize("add", [add_line, add_transformer])
def test_each_event_takes_out_one_circuit(add):
    net = two_towns(load_mw=400)
    add(net, 0, 1, 3)
    results = run(net, events=[outage(1), outage(2)])

    assert results.branches.flow_mw.tolist() == pytest.approx([300, 200, 100])
    assert results.branches.limit_mw.tolist() == pytest.approx([300, 200, 100])
    assert [what[:9] for what in results.tables["events"].what] == ["circuit 1", "circuit 2"]
    assert "has 3 circuits, and each outage takes out one" in results.summary["remarks"][0]


def test_the_ac_flow_after_an_outage_is_that_of_the_circuit_left():
    net = two_towns(load_mw=80)
    add_line(net, 0, 1, 2)
    results = run(net, "tariff", [outage(1)], power_flow="ac")

    for slot, circuits in enumerate((2, 1)):
        net.line["parallel"] = circuits
        pp.runpp(net, numba=False)
        found = results.branches.loading_percent[slot]
        assert found == pytest.approx(net.res_line.loading_percent[0])


def test_the_last_circuit_cannot_fail():
    net = two_towns()
    add_line(net, 0, 1, 2)
    with pytest.raises(flexmarket.InputError, match="the grid falls apart"):
        run(net, events=[outage(1), outage(2)])


def security_remarks(net, **grid):
    remarks = run(net, security="n-1", **grid).summary["remarks"]
    return " ".join(remark for remark in remarks if remark.startswith("grid.security"))


def test_a_radial_grid_is_not_called_secure_even_with_an_open_tie():
    net = two_towns(3)
    for one, other in ((0, 1), (1, 2), (2, 0)):
        add_line(net, one, other)
    assert security_remarks(net) == ""
    pp.create_switch(net, 2, 2, "l", closed=False)
    assert "no outage is checked, because the loss of any branch" in security_remarks(net)


def test_the_unchecked_outages_are_counted_and_named():
    net = two_towns(5)
    for one, other in ((0, 1), (1, 2), (2, 0), (2, 3), (3, 4)):
        add_line(net, one, other)
    said = security_remarks(net)
    assert "leaves 2 of 5 outages unchecked" in said
    assert "line 2-3 (branch 3), line 3-4 (branch 4)." in said
    assert "leaves out voltages" in security_remarks(net, power_flow="ac")


def test_security_without_limits_checks_nothing():
    net = two_towns()
    add_line(net, 0, 1, 2)
    net.line["max_loading_percent"] = float("nan")
    assert "no branch has a limit" in security_remarks(net)


def test_three_windings_are_said_to_be_unchecked():
    said = security_remarks(net_named("medley"), max_loading_percent=1000)
    assert "1 transformer with three windings is not checked" in said
