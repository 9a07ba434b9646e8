"""Folders that two runs want, consoles that lack characters, and installs that are read-only."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli import app
from flexmarket.results.locking import locked

PACKAGE = Path(flexmarket.__file__).parent
STUDY = {
    "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 2},
    "demand": {"total_mw": 10},
    "market": {"kind": "tariff", "price": 5},
}
PAUSED_RUN = f"""
import flexmarket, sys
from flexmarket.results.collector import Collector
Collector.add = lambda *_: (print("running", flush=True), input())
flexmarket.run({STUDY!r}, sys.argv[1])
"""


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    flexmarket.run(STUDY, tmp_path, report=False)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PAUSED_RUN, tmp_path], **pipes) as first:
        try:
            assert first.stdout.readline().strip() == b"running"
            before = sorted(tmp_path.rglob("*"))
            for resume in (False, True):
                with pytest.raises(flexmarket.InputError, match="another run is writing"):
                    flexmarket.run(STUDY, tmp_path, resume=resume)
            assert sorted(tmp_path.rglob("*")) == before
        finally:
            first.kill()
    results = flexmarket.run(STUDY, tmp_path, report=False)
    assert results.summary["total_cost"] == pytest.approx(100)
    assert sorted(path.name for path in tmp_path.iterdir()) == results.summary["files"]


def test_a_sweep_into_a_folder_in_use_is_refused(tmp_path, command):
    with locked(tmp_path):
        refused = command("sweep", "bidders-30", "--seeds", 2, "--out", tmp_path)
    assert refused.exit_code == 2
    assert "another run is writing" in refused.output


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_output_survives_a_narrow_encoding(encoding, tmp_path):
    def output(*arguments, status=0):
        done = CliRunner(charset=encoding).invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == status
        return done.output

    name = "name='Łódź − 東'"
    assert r"dz - \u6771" in output("run", "bidders-30", "--set", name, "--out", str(tmp_path))
    assert flexmarket.open_results(tmp_path).summary["name"] == "Łódź − 東"
    assert r"\u6771" in output("check", "東.toml", status=2)
    assert "pjm5" in output("examples")


def test_a_terminal_in_cp1252_gets_progress_and_results(tmp_path):
    settings = {"PYTHONIOENCODING": "cp1252", "FORCE_COLOR": "1", "TERM": "xterm"}
    done = subprocess.run(
        [sys.executable, "-m", "flexmarket", "run", "bidders-30", "--out", tmp_path / "東"],
        env=os.environ | settings,
        capture_output=True,
        encoding="cp1252",
    )
    assert done.returncode == 0, done.stderr
    assert "Results are in" in done.stdout
    assert "\\u28" not in done.stderr  # the braille of rich's usual spinner


@pytest.mark.skipif(sys.platform == "win32", reason="the folders are those of Unix")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_caches_its_kernels_elsewhere(has_home, tmp_path):
    """Permissions do not stop root, so a file stands wherever a cache would need a folder."""
    install = tmp_path / "install"
    home = tmp_path / "home"
    temporary = tmp_path / "tmp"
    shutil.copytree(PACKAGE, install / "flexmarket", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(install.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    temporary.mkdir()
    home.mkdir() if has_home else home.touch()
    code = (
        "import numba, flexmarket.markets.solver.answer_columns as module\n"
        "print(*[x.stats.cache_path for x in vars(module).values() if hasattr(x, 'py_func')])"
    )
    settings = {"PYTHONPATH": str(install), "HOME": str(home), "TMPDIR": str(temporary)}
    paths = subprocess.check_output([sys.executable, "-c", code], env=settings, text=True).split()
    assert paths
    assert all(Path(path).is_relative_to(home if has_home else temporary) for path in paths)


def test_every_library_that_is_imported_is_declared_and_no_other():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    declared = {re.match(r"[\w-]+", line)[0] for line in project["project"]["dependencies"]}
    imported = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    # SimBench is an extra, and the other two come with pydantic and with dask[distributed].
    imported -= {*sys.stdlib_module_names, "flexmarket", "simbench", "pydantic_core", "distributed"}
    owners = packages_distributions()
    used = {owners[name][0].lower().replace("_", "-") for name in imported}
    # pandas and zoneinfo load these two.
    assert used | {"openpyxl", "tzdata"} == declared
