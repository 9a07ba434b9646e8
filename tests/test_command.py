"""The `flexmarket` command, and how quickly it starts."""

import subprocess
import sys

import flexmarket


def test_run_shows_progress_and_the_comparison(scenario_file, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command("run", scenario_file.name)
    summary = flexmarket.open_results("results/study").summary
    assert result.exit_code == 0
    assert "equilibrium: round 1" in result.stderr
    for cost in (summary["total_cost"], summary["compared"]["flat"]["total_cost"]):
        assert f"{cost:,.2f}" in result.stdout
    for row in ("peak", "mean bill, evs", "gap"):
        assert row in result.stdout


def test_flags(scenario_file, command, tmp_path):
    out = tmp_path / "out"
    result = command("run", scenario_file, "--out", out, "--quiet", "--no-report", "--schedules")
    assert (result.exit_code, result.output) == (0, "")
    assert (out / "schedules.parquet").exists() and not (out / "report.html").exists()


def test_exit_status_3(scenario_file, command, tmp_path):
    out = tmp_path / "out"
    short = command("run", scenario_file, "--out", out, "--set", "market.reserve_mw=5000")
    assert short.exit_code == 3 and "reserve is short" in short.stderr and not out.exists()
    hasty = command("run", scenario_file, "--out", out, "--set", "market.max_rounds=2")
    assert hasty.exit_code == 3 and "market.max_rounds" in hasty.stderr
    assert flexmarket.open_results(out).summary["converged"] is False


def test_check_says_what_it_understood(scenario_file, command):
    result = command("check", scenario_file)
    assert result.exit_code == 0
    for fact in ("12 slots of 30 minutes", "12 devices of kind ev", "power_kw: column 'power_kw'"):
        assert fact in result.stdout


def test_an_example_is_copied_out_and_never_over_a_file(command, tmp_path):
    assert "pjm5" in command("examples").stdout
    assert command("examples", "pjm5", tmp_path / "mine").exit_code == 0
    assert "17,300 devices" in command("check", tmp_path / "mine/scenario.toml").stdout
    assert command("examples", "pjm5", tmp_path / "mine").exit_code == 2
    assert "did you mean 'pjm5'" in command("examples", "pjm", tmp_path).stderr


def test_names_stay_text(scenario_file, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "../[/b]<i>é.x"
    result = command("run", scenario_file, "--set", f"name={name}", "--set", f"fleet.0.name={name}")
    assert result.exit_code == 0 and f"mean bill, {name}" in result.stdout
    (folder,) = (tmp_path / "results").iterdir()
    assert "<i>" not in (folder / "report.html").read_text("utf-8")
    assert name in set(flexmarket.open_results(folder).devices.fleet)


def test_help_loads_no_heavy_library():
    code = "import sys, flexmarket.cli; print({'numpy', 'pandas', 'mosaik'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_opening_results_loads_neither_the_devices_nor_the_figures():
    slow = "{'numba', 'mosaik', 'plotly', 'jinja2', 'scipy'}"
    code = f"import sys; from flexmarket import open_results; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_parts_of_pandapower_that_the_command_leaves_out_load_when_they_are_used():
    code = """
import sys
from flexmarket.cli import _import_pandapower
_import_pandapower()
assert not {"scipy.stats", "openpyxl", "pandapower.estimation"} & set(sys.modules)
import openpyxl, pandapower
from pandapower.shortcircuit import calc_sc
print(pandapower.estimation.estimate.__name__, openpyxl.Workbook().sheetnames)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.strip() == "estimate ['Sheet']"


def test_a_study_without_a_grid_does_not_load_pandapower():
    code = (
        "import sys, flexmarket; flexmarket.run('bidders-30'); print('pandapower' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
