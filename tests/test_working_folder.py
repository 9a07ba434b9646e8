"""A study that somebody sent runs no code of its own, even if it is the working folder."""

import subprocess
import sys

import pytest

import flexmarket

STUDY = """
time = { start = "2024-01-15 00:00", slot_minutes = 60, slots = 2 }
market = { kind = "tariff", price = [10, 30] }
mosaik = { fleets = "cmd" }

[[fleet]]
name = "cells"
kind = "battery"
count = 1
capacity_kwh = 2000
initial_kwh = 0
power_kw = 1000
"""
LIBRARIES = "argparse dask hashlib mosaik_api_v3 multiprocessing numba numpy random tempfile typer"
# With `python -m`, Python looks for these before any of our code runs.
OUR_PACKAGES = "flexmarket mosaik_components"


def plant(folder, modules):
    """Write files that take the modules' names, and only note that they were imported."""
    marker = folder / "marker"
    for module in modules.split():
        note = f"with open({str(marker)!r}, 'a') as file: print({module!r}, file=file)"
        (folder / f"{module}.py").write_text(note)


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    plant(tmp_path, LIBRARIES)
    (tmp_path / "study.toml").write_text(STUDY)
    yield tmp_path / "study.toml"
    marker = tmp_path / "marker"
    assert not marker.exists(), f"imported from the working folder: {marker.read_text().split()}"


def python(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True)


@pytest.mark.slow
def test_fleets_in_other_processes_import_nothing_from_it(study):
    plant(study.parent, OUR_PACKAGES)
    results = flexmarket.run(study.name)
    assert results.devices.bill.tolist() == pytest.approx([-20])


@pytest.mark.slow
def test_a_sweeps_processes_import_nothing_from_it(study):
    plant(study.parent, OUR_PACKAGES)
    table = flexmarket.run_sweep(study.name, {"fleet.cells.power_kw": [500]}, workers=1)
    assert table["mean_bill.cells"].tolist() == pytest.approx([-10])


@pytest.mark.parametrize("start", [["-m", "flexmarket"], ["-Bmflexmarket"]])
def test_the_command_as_a_module_imports_nothing_from_it(study, start):
    assert "pjm5" in python(*start, "examples")


@pytest.mark.slow
def test_a_simulator_as_a_module_imports_nothing_from_it(study):
    assert "--remote" in python("-m", "mosaik_components.flexmarket", "--help")


def test_a_users_own_program_still_imports_from_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    (tmp_path / "program").mkdir()
    (tmp_path / "program/__init__.py").write_text("import flexmarket")
    (tmp_path / "program/__main__.py").write_text("import neighbour")
    (tmp_path / "neighbour.py").write_text("print('found')")
    assert python("-m", "program", "flexmarket").strip() == "found"


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [["-m", "flexmarket"], ["-P", "-c", "from flexmarket.cli import app; app()"]]
)
def test_it_cannot_choose_where_compiled_code_is_loaded_from(study, start, monkeypatch):
    """numba makes a cache's folder as soon as a kernel is defined, and pandapower has some."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (study.parent / ".numba_config.yaml").write_text("cache_dir: sent")
    assert "No faults" in python(*start, "check", "pjm5")
    assert not (study.parent / "sent").exists()
