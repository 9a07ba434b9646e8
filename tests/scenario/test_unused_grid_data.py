"""Whatever a grid holds and a run does not use is said, and nothing else."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs
from scipy.io import savemat

import flexmarket
from flexmarket.readers.grids.matpower import parse_case
from flexmarket.scenario.build import RunBuilder
from matpower_cases import branch, gen, linear, scenario

TIME = {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 1}
TARIFF = {"kind": "tariff", "price": 1}


def unused(study, **overrides):
    entries = RunBuilder(study, overrides).record.unused_grid_data
    return {".".join(filter(None, [each["table"], each["column"]])) for each in entries}


def plain_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4], name=["a", "b", "c"])
    pp.create_ext_grid(net, 0, s_sc_max_mva=100)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 1, 2, 0.1, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.01, 0.002)
    pp.create_sgen(net, 2, 0.02)
    return net


def on(case, **keys):
    return {"time": TIME, "grid": {"case": case, "power_flow": "ac"}, "market": TARIFF} | keys


def test_defaults_names_and_results_make_no_noise(tmp_path):
    net = plain_net()
    pp.create_storage(net, 2, 0.01, 5, in_service=False)
    pp.runpp(net, numba=False)
    assert unused(on(net)) == set()
    assert unused(scenario(tmp_path, tail="mpc.bus_name = {'a'; 'b'};\nmpc.x1 = [];")) == set()


@pytest.mark.parametrize("form", ["object", "json", "xlsx"])
def test_pandapower_tables_and_columns_known_or_not(form, tmp_path):
    case = net = plain_net()
    pp.create_storage(net, 2, 0.01, 5)
    pp.create_poly_cost(net, 0, "sgen", 7)
    pp.create_poly_cost(net, 0, "ext_grid", 9, cq1_eur_per_mvar=1)
    pp.set_user_pf_options(net, enforce_q_lims=True, numba=False)
    ConstControl(net, "load", "p_mw", [0])
    net.load["const_z_p_percent"] = 30.0
    net.line["owner"] = "town"
    net.line["blank"] = None
    net.trafo["tap_pos"] = 2.0
    net.trafo["tap_changer_type"] = None
    net["heat_pump"] = pd.DataFrame({"bus": [2], "p_mw": [0.1]})
    if form != "object":
        case = str(tmp_path / f"grid.{form}")
    if form == "json":
        pp.to_json(net, case)
    elif form == "xlsx":
        with pd.ExcelWriter(case, engine="openpyxl") as writer:
            for title, table in to_dict_of_dfs(net, include_empty_tables=False).items():
                table.to_excel(writer, sheet_name=title)
    study = on(case, market={"kind": "nodal"})
    assert unused(study) == {
        *("controller", "heat_pump", "line.owner", "load.const_z_p_percent", "storage.max_e_mwh"),
        *("poly_cost.cp1_eur_per_mw", "poly_cost.cq1_eur_per_mvar", "trafo.tap_pos"),
        "user_pf_options.enforce_q_lims",
    }
    rows = {each["column"]: each["rows"] for each in RunBuilder(study).record.unused_grid_data}
    assert rows["cp1_eur_per_mw"] == 1 and rows["owner"] is None


def test_the_list_depends_on_the_run():
    net = plain_net()
    net.ext_grid["max_p_mw"] = 0.2
    net.sgen["profile"] = "sun"
    net["profiles"] = {"renewables": pd.DataFrame({"time": ["2024-01-15 00:00"], "sun": [1]})}
    assert unused(on(net)) == {"ext_grid.max_p_mw", "profiles", "sgen.profile"}
    study = on(net, market={"kind": "nodal"}, demand={"profiles": True})
    assert unused(study) == set()
    ac_only = {"line.r_ohm_per_km", "line.c_nf_per_km", "load.q_mvar", "trafo.pfe_kw"}
    study["grid"]["power_flow"] = "dc"
    assert unused(study) == ac_only | {"line.max_i_ka", "trafo.sn_mva"}
    assert unused(study, **{"grid.max_loading_percent": 90}) == ac_only
    study["grid"]["power_flow"] = "ac"
    study["feeder"] = [{"name": "street", "case": net, "bus": 0, "profiles": True}]
    (entry,) = RunBuilder(study).record.unused_grid_data
    assert (entry["grid"], entry["column"]) == ("feeder[street]", "max_p_mw")


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_matpower_fields_and_columns_known_or_not(suffix, tmp_path):
    line = branch(1, 2, rating=150)
    line[6:8] = 150, 180
    study = scenario(
        tmp_path,
        tail="mpc.reserves.req = 60;\n",
        gen=[[*gen(at), *[0] * 7, 20 * at, *[0] * 7, 1] for at in (1, 2)],
        branch=[line],
        gencost=[[2, 500, 0, 2, 10, 0], linear(40), linear(1), linear(0)],
    )
    if suffix == ".mat":
        case = parse_case((tmp_path / "grid.m").read_text(), "grid.m") | {"reserves": {"req": 60}}
        savemat(tmp_path / "grid.mat", {"mpc": case})
        study["grid"]["case"] = str(tmp_path / "grid.mat")
    expected = {"mpc.reserves", "mpc.gen.RAMP_10", "mpc.gen.column 26", "mpc.branch.RATE_C"}
    expected |= {"mpc.gencost.STARTUP", "mpc.gencost.reactive costs"}
    assert unused(study) == expected
    assert unused(study, market=TARIFF) == expected | {"mpc.gen.PMAX", "mpc.gencost.COST"}


def test_the_summary_terminal_report_and_check_all_say_it(tmp_path, command):
    study = scenario(tmp_path, branch=[branch(1, 2, r=0.01)])
    results = flexmarket.run(study, tmp_path / "out")
    reason = "the power flow is DC"
    entry = {"grid": "grid", "table": "mpc.branch", "column": "BR_R", "rows": None}
    assert results.summary["unused_grid_data"] == [entry | {"reason": reason}]
    sentence = f"Not used in grid, because {reason}: mpc.branch (BR_R)."
    assert sentence in (tmp_path / "out/report.html").read_text("utf-8")
    file = tmp_path / "out/scenario.toml"
    for words in (["check", file], ["run", file, "--out", tmp_path / "again", "--no-report"]):
        assert sentence in " ".join(command(*map(str, words)).output.split())
