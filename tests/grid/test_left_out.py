"""What the model leaves out of a grid is said wherever its figures are shown."""

import json

import pandapower as pp
import pytest
import tomli_w
from pandapower.control import DiscreteTapControl

import flexmarket
from hosting import EVS, street, study
from matpower_cases import branch, bus, gen, scenario

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

PHASES = "the phases are left out"
CONTROLLERS = "controllers are not run"


def remarks(scenario):
    return flexmarket.run(scenario, report=False).summary["remarks"]


def add_single_phase_load(net):
    pp.create_asymmetric_load(net, 4, p_a_mw=0.004)


def add_single_phase_generator(net):
    pp.create_asymmetric_sgen(net, 4, p_b_mw=0.004)


def add_tap_controller(net):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0}
    for column, value in (taps | {"tap_step_percent": 2.5, "tap_changer_type": "Ratio"}).items():
        net.trafo[column] = value
    DiscreteTapControl(net, 0, 0.99, 1.02)


def mark_automatic_tap(net):
    net.trafo["autoTap"] = 1


def make_load_depend_on_voltage(net):
    net.load.loc[0, "const_z_p_percent"] = 60.0


def add_dispatched_storage(net):
    unit = pp.create_storage(net, 3, 0, 0.01, controllable=True, min_p_mw=-0.005, max_p_mw=0.005)
    pp.create_poly_cost(net, unit, "storage", 0)


def add_motor(net):
    pp.create_motor(net, 3, 0.004, 0.9)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (add_single_phase_load, PHASES),
        (add_single_phase_generator, PHASES),
        (add_tap_controller, CONTROLLERS),
        (mark_automatic_tap, "the automatic tap control of 1 transformer is not run"),
        (make_load_depend_on_voltage, "the voltage dependence of 1 load is left out"),
        (add_dispatched_storage, "1 storage unit with no limit on energy"),
        (add_motor, "a constant 0.004 MW come on top of total_mw"),
    ],
)
@pytest.mark.parametrize("form", ["net", "json"])
def test_each_simplification_is_said(change, said, form, tmp_path):
    case = street()
    change(case)
    if form == "json":
        pp.to_json(case, str(tmp_path / "grid.json"))
        case = str(tmp_path / "grid.json")
    assert any(x.startswith("grid: ") and said in x for x in remarks(study(case)))


def test_nothing_is_said_of_what_changes_nothing():
    net = street()
    pp.create_asymmetric_load(net, 4, 0.001, 0.001, 0.001)
    pp.create_asymmetric_load(net, 4, p_a_mw=0.004, in_service=False)
    add_tap_controller(net)
    net.controller["in_service"] = False
    assert remarks(study(net, demand={})) == []


def test_a_feeder_is_named():
    net = street()
    add_single_phase_load(net)
    feeder = {"name": "lane", "case": net, "bus": 2}
    (said,) = remarks(study(net, grid={"case": "pjm5"}, demand={}, feeder=[feeder]))
    assert said.startswith(f"feeder[lane]: {PHASES}")


def test_a_feeder_below_a_distribution_grid_does_not_feel_its_voltage():
    feeder = {"name": "lane", "case": street(), "bus": 4}
    results = flexmarket.run(study(street(), feeder=[feeder]), report=False)
    vm_pu = results.buses.query("slot == 1").set_index("bus").vm_pu
    assert vm_pu[4] < 0.99 and vm_pu[1000] == pytest.approx(1)
    assert "does not reach the feeder" in results.summary["remarks"][0]


@pytest.mark.parametrize(
    "arguments", [["run"], ["capacity", "--vary", "fleet.evs.count", "--up-to", 2, "--seeds", 1]]
)
def test_the_terminal_and_the_report_say_it(arguments, command, tmp_path):
    net = street()
    add_single_phase_load(net)
    add_tap_controller(net)
    net.bus["soil"] = 3.0
    pp.to_json(net, str(tmp_path / "grid.json"))
    written = study("grid.json", EVS | {"count": 1})
    written["grid"]["security"] = "n-1"
    (tmp_path / "study.toml").write_text(tomli_w.dumps(written))
    out = tmp_path / "out"
    result = command(arguments[0], tmp_path / "study.toml", *arguments[1:], "--out", out)

    assert result.exit_code == 0
    for text in (" ".join(result.output.split()), (out / "report.html").read_text("utf-8")):
        for said in (PHASES, CONTROLLERS, "no outage is checked", "bus (soil)"):
            assert said in text
    if arguments == ["run"]:
        assert PHASES in json.loads((out / "summary.json").read_text())["remarks"][0]


@pytest.mark.parametrize("tap", [0, 0.95])
def test_a_branch_to_an_isolated_bus_is_out_of_service(tap, tmp_path):
    charged = branch(2, 3, r=0.01, tap=tap)
    charged[4] = 0.2
    tables = {"bus": [bus(1, kind=3), bus(2, 100), bus(3, 10, kind=4)], "gen": [gen(1), gen(3)]}
    written = scenario(tmp_path, branch=[branch(1, 2), charged], **tables)
    results = flexmarket.run(written, overrides={"grid.power_flow": "ac"}, report=False)

    # A load of P at the end of a reactance x has V⁴ − V² + (P x)² = 0.
    expected_pu = (0.5 + (0.25 - 0.1**2) ** 0.5) ** 0.5
    assert results.buses.vm_pu.tolist() == pytest.approx([1, expected_pu], abs=1e-7)
    assert results.branches.branch.tolist() == [1]
