"""The releases' Python calls, commands and flags. The stored files are never written anew."""

import inspect
import json
import runpy
import tomllib
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import plotly.graph_objects as go
import pytest
from released import (
    FIRST_RELEASE,
    SCENARIOS,
    SECOND_RELEASE,
    assert_has_figures,
    define_users_kinds,
    entries,
    examples,
    flexmarket_command,
    read_json,
    stored,
)

import flexmarket
from mosaik_components.flexmarket import connect_fleets

TARIFF = SCENARIOS / "tariff.toml"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_dictionary(name):
    return tomllib.loads((SCENARIOS / f"{name}.toml").read_text("utf-8"))


@pytest.mark.parametrize(("name", "signature"), entries("signatures.json"))
def test_a_call_keeps_its_parameters_and_new_ones_are_optional(name, signature):
    call = connect_fleets if name == "connect_fleets" else attrgetter(name)(flexmarket)
    parameters = dict(inspect.signature(call).parameters)
    order = list(parameters)
    for position, released in enumerate(signature):
        now = parameters.pop(released["name"])
        if not released["keyword_only"]:
            assert now.kind is now.POSITIONAL_OR_KEYWORD and order[position] == now.name
        if "default" in released:
            assert now.default == released["default"]
        if released.get("optional"):
            assert now.default is not now.empty
    assert all(new.default is not new.empty for new in parameters.values())


@pytest.mark.parametrize("path", examples("names.json"))
def test_every_exported_name_is_still_there(path):
    for name in read_json(path):
        assert name in flexmarket.__all__
        assert callable(getattr(flexmarket, name))


@pytest.mark.parametrize(("name", "released"), entries("keys.json"))
def test_a_table_keeps_its_keys_and_defaults_and_new_keys_are_optional(name, released):
    fields = getattr(flexmarket, name).model_fields
    assert {*released["required"], *released["optional"]} <= fields.keys()
    assert {key for key in fields if fields[key].is_required()} <= set(released["required"])
    for key, default in released["defaults"].items():
        assert fields[key].default == default, key


@pytest.mark.slow
@pytest.mark.parametrize("script", examples("scripts/*.py"))
def test_a_users_script_sees_the_released_values(script):
    define_users_kinds(script)
    seen = runpy.run_path(str(script))["SEEN"]
    for name, values in read_json(script.with_suffix(".json")).items():
        assert seen[name] == pytest.approx(values, rel=1e-5, abs=1e-6), name


def test_a_scenario_that_was_saved_with_its_data_frames_runs():
    scenario = flexmarket.Scenario.load(SECOND_RELEASE / "saved/study.toml")
    assert_has_figures(flexmarket.run(scenario), read_json(SECOND_RELEASE / "saved/expected.json"))


def test_the_schema_command_writes_its_file():
    assert flexmarket_command("schema") == 0
    assert flexmarket_command("schema", "own.json") == 0
    assert read_json(Path("own.json")) == read_json(Path("scenario.schema.json"))
    assert {"time", "market", "site", "fleet"} <= read_json(Path("own.json"))["properties"].keys()


def test_run_takes_a_dictionary_and_keeps_no_folder():
    results = flexmarket.run(as_dictionary("tariff"))
    assert_has_figures(results, stored("expected/tariff.json"))
    assert isinstance(results, flexmarket.Results) and results.folder is None
    assert "schedules" not in results.tables and not list(Path().iterdir())


def test_run_takes_a_built_in_name_and_its_folder_opens():
    overrides = {"fleet.customers.count": 40}
    results = flexmarket.run("bidders-30", "out", overrides=overrides, report=False, resume=True)
    again = flexmarket.open_results("out")
    assert again.summary == results.summary and again.folder.samefile("out")
    assert len(again.devices) == 40 and again.devices.equals(results.tables["devices"])
    assert not Path("out/report.html").exists()
    assert isinstance(again.figure("bids"), go.Figure)
    rerun = flexmarket.run("out/scenario.toml")
    assert rerun.summary["total_cost"] == pytest.approx(results.summary["total_cost"])


def test_a_cost_may_be_a_function():
    fleet = {"name": "mills", "kind": "curtailable", "count": 5, "cost": lambda mw: np.expm1(mw)}
    results = flexmarket.run("bidders-300", overrides={"fleet": [fleet], "market.deficit_mw": 10})
    assert results.market_power.competitive_price[0] == pytest.approx(np.exp(2), rel=1e-4)
    houses = {"fleet.houses.comfort_cost": None, "fleet.houses.cost": lambda error_c: error_c**2}
    results = flexmarket.run(SCENARIOS / "real-time.toml", overrides=houses | {"market.step": None})
    expected = stored("expected/real-time.json")["total_cost"]
    assert results.summary["total_cost"] == pytest.approx(expected, rel=1e-4)


def test_a_grid_may_be_a_pandapower_net():
    net = pp.create_empty_network()
    head, end = pp.create_buses(net, 2, vn_kv=20)
    pp.create_ext_grid(net, head)
    pp.create_line_from_parameters(net, head, end, 1, 0.2, 0.3, 0, 1)
    pp.create_load(net, end, p_mw=1)
    results = flexmarket.run(TARIFF, overrides={"grid.case": net, "fleet.vans.bus": end})
    assert results.branches.flow_mw.tolist() == pytest.approx(results.system.demand_mw.tolist())


def test_the_errors_carry_their_faults_and_results():
    with pytest.raises(flexmarket.InputError) as bad:
        flexmarket.run(TARIFF, overrides={"market.gapp": 1})
    assert any("market.gapp" in fault for fault in bad.value.faults)
    with pytest.raises(flexmarket.NoSolutionError) as infeasible:
        flexmarket.run(SCENARIOS / "bidding.toml", overrides={"market.deficit_mw": 1000})
    assert infeasible.value.results is None
    with pytest.raises(flexmarket.NoSolutionError) as unconverged:
        flexmarket.run(SCENARIOS / "price-curve.toml", overrides={"market.max_rounds": 1})
    assert unconverged.value.results.summary["converged"] is False
    for error in (bad, infeasible, unconverged):
        assert isinstance(error.value, flexmarket.FlexmarketError)


def test_the_run_command_writes_a_folder_named_after_the_scenario(capsys):
    assert flexmarket_command("run", TARIFF) == 0
    assert_has_figures(flexmarket.open_results("results/tariff"), stored("expected/tariff.json"))
    assert Path("results/tariff/report.html").is_file() and capsys.readouterr().out


def test_the_run_command_takes_its_flags(capsys):
    words = ["run", TARIFF, "--out", "out", "--schedules", "--no-report", "--quiet"]
    words += ["--set", "fleet.0.count=5e1", "--set", "market.compare=flat,time-greedy"]
    assert flexmarket_command(*words) == 0
    results = flexmarket.open_results("out")
    assert results.schedules.device.nunique() == 50
    assert list(results.summary["compared"]) == ["flat", "time-greedy"]
    assert not Path("out/report.html").exists() and not capsys.readouterr().out
    assert flexmarket_command(*words, "--resume") == 0
    assert json.loads(Path("out/summary.json").read_text("utf-8")) == results.summary


def test_the_commands_keep_their_exit_statuses(capsys):
    assert flexmarket_command("check", TARIFF, "--set", "fleet.vans.count=77") == 0
    assert "77" in capsys.readouterr().out
    assert flexmarket_command("check", TARIFF, "--set", "time.slots=0") == 2
    assert flexmarket_command("run", TARIFF, "--set", "time.slots=0") == 2
    assert flexmarket_command("report", "no-such-folder") == 2
    assert flexmarket_command("sweep", TARIFF, "--vary", "market.gapp=1,2") == 2
    too_much = "market.deficit_mw=1000"
    assert flexmarket_command("run", SCENARIOS / "bidding.toml", "--set", too_much) == 3


@pytest.mark.parametrize("path", examples("examples.json"))
def test_the_examples_command_lists_and_copies_the_released_examples(path, capsys):
    released = read_json(path)
    assert flexmarket_command("examples") == 0
    assert set(released) <= set(capsys.readouterr().out.split())
    for name, files in released.items():
        assert flexmarket_command("examples", name, name) == 0
        assert all(Path(name, file).is_file() for file in files)
    first = next(name for name, files in released.items() if "scenario.toml" in files)
    assert flexmarket_command("check", f"{first}/scenario.toml") == 0


def test_the_report_command_compares_runs_and_exports_them():
    folders = [FIRST_RELEASE / "results" / name for name in ("tariff", "price-curve")]
    assert flexmarket_command("report", *folders) == 0
    assert flexmarket_command("report", *folders, "--out", "both.html", "--csv", "tables") == 0
    for page in ("comparison.html", "both.html"):
        assert "price-curve" in Path(page).read_text("utf-8")
    assert [len(pd.read_csv(path)) for path in Path("tables").glob("*/system.csv")] == [12, 12]
