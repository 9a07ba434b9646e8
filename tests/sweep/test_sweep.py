"""Sweeps, on real Dask processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import psutil
import pytest

import flexmarket
from flexmarket.sweep import dispatch, remote
from flexmarket.sweep.axes import read_axes

SCENARIO = """
currency = "EUR"
time = { start = "2024-01-01 00:00", slot_minutes = 60, slots = 4 }
demand = { total_mw = [1, 3, 2, 1] }
market = { kind = "price-curve", curve = [[0, 10], [10, 110]] }
[[fleet]]
name = "cells"
kind = "battery"
file = "a.csv"
initial_kwh = { low = 0, high = 400 }
power_kw = 200
"""
FILE = "fleet.cells.file"

# Loaded into workers. It hides the inputs, logs arrivals, and gives two file names a meaning.
PRELOAD = """
import os, sys, time
from pathlib import Path
notes = Path.cwd()

def watch(event, arguments):
    if event != "open" or not (path := str(arguments[0])).endswith((".csv", ".toml")):
        return
    if "inputs" in Path(path).parts:
        raise FileNotFoundError(path)
    if arguments[1] == "w" and path.endswith(".csv"):
        with open(notes / "arrivals", "a") as log:
            print(os.getpid(), Path(path).name, file=log)
    if path.endswith("poison.csv"):
        os._exit(1)
    if path.endswith("slow.csv") and sys._getframe(2).f_code.co_name == "read_bytes":
        while (notes / "hold").exists():
            (notes / f"held-{os.getpid()}").touch()
            time.sleep(0.05)

def dask_setup(worker):
    sys.addaudithook(watch)
"""


def wait_for(find):
    deadline = time.monotonic() + 60
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.workers = {}
        (folder / "preload.py").write_text(PRELOAD)
        options = "--port 0 --no-dashboard --scheduler-file scheduler.json"
        self._start("dask_scheduler", *options.split())

    @property
    def address(self):
        path = self.folder / "scheduler.json"
        text = wait_for(lambda: path.exists() and path.read_text().rstrip().endswith("}") and path)
        return json.loads(text.read_text())["address"]

    def add_worker(self, **environment):
        options = "--no-nanny --nthreads 1 --no-dashboard --local-directory . --preload preload.py"
        process = self._start("dask_worker", self.address, *options.split(), **environment)
        self.workers[process.pid] = process

    def _start(self, module, *options, **environment):
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.{module}", *loopback, *options],
            cwd=self.folder,
            env=os.environ | environment,
            stderr=subprocess.DEVNULL,
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.add_worker()
        started.add_worker()
        yield started


@pytest.fixture
def scenario(tmp_path):
    inputs = tmp_path / "inputs"
    inputs.mkdir()
    for number, name in enumerate(["a", "b", "slow", "poison"]):
        (inputs / f"{name}.csv").write_text(f"capacity_kwh\n500\n{600 + number}\n")
    (inputs / "bad.csv").write_text("capacity_kwh\nmuch\n")
    (inputs / "study.toml").write_text(SCENARIO)
    return inputs / "study.toml"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sweep(command, scenario, out):
    return lambda *options: command("sweep", scenario, "--out", out, *options)


def table(out):
    return pd.read_parquet(out / "sweep.parquet")


def test_commas_split_only_outside_brackets_and_quotes():
    (choices,) = read_axes(["k=[1,2],{a=1,b='],'},\"x,y\",o'clock, it's,1e-4"], None, ()).values()
    values = [[1, 2], {"a": 1, "b": "],"}, "x,y", "o'clock", "it's", 1e-4]
    assert [choice.value for choice in choices] == values


@pytest.mark.parametrize(("text", "seeds"), [("3", [0, 1, 2]), ("3,7", [3, 7]), ("[3]", [3])])
def test_seeds(text, seeds):
    assert [choice.value for choice in read_axes([], text, ())["seed"]] == seeds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Nothing is varied"),
        ("--vary market.gapp=1,2", "did you mean 'gap'"),
        ("--vary fleet.cell.power_kw=1,2", "--vary fleet.cell.power_kw: there is no entry"),
        ("--vary market.gap=-1,-2", "No combination can run"),
        (f"--vary {FILE}=none.csv,bad.csv", "no such file"),
        ("--vary seed", "write KEY=V1,V2"),
        ("--vary seed=1,,2", "a value is empty"),
        ("--vary market.curve=[1,2", "brackets"),
        ("--vary seed=1 --seeds 2", "given twice"),
        ("--seeds 0", "give how many"),
        ("--seeds 1000000000", "keep a sweep to"),
        ("--seeds 2 --workers 2 --scheduler 127.0.0.1:0", "drop it"),
    ],
)
def test_bad_input_starts_nothing(sweep, out, options, message):
    result = sweep(*options.split())
    assert result.exit_code == 2 and message in result.stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.json", '{"format": 1}', "no sweep wrote it"),
        ("sweep.parquet", "mine", "no sweep wrote it"),
        ("sweep.json", '{"format": 2}', "upgrade"),
    ],
)
def test_others_files_and_newer_formats_are_left_alone(sweep, out, name, text, message):
    out.mkdir()
    (out / name).write_text(text)
    result = sweep("--seeds", 2)
    assert result.exit_code == 2 and message in result.stderr
    assert [path.read_text() for path in out.iterdir()] == [text]


def test_a_port_that_never_answers(sweep, monkeypatch):
    monkeypatch.setattr(dispatch, "CONNECT_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        result = sweep("--seeds", 2, "--scheduler", f"127.0.0.1:{silent.getsockname()[1]}")
    assert result.exit_code == 2 and "no Dask scheduler answers" in result.stderr


@pytest.mark.slow
def test_rows_and_going_on(sweep, scenario, out, cluster, monkeypatch):
    monkeypatch.setattr(remote, "CHUNK_BYTES", 16)
    (arrivals := cluster.folder / "arrivals").write_text("")
    options = ["--scheduler", cluster.address, "--vary", f"{FILE}=bad.csv,a.csv,b.csv,none.csv"]
    options += ["--vary", "market.max_rounds=1,50"]
    result = sweep(*options, "--seeds", 2)
    assert result.exit_code == 3 and "mean_bill.cells" in result.stdout
    rows = table(out)
    keys = [FILE, "market.max_rounds", "seed"]
    figures = ["total_cost", "gap", "peak_mw", "rounds", "seconds"]
    figures += ["mean_bill.cells", "mean_payment.cells"]
    assert list(rows) == ["run", *keys, "status", "cause", *figures]
    good = ["unconverged"] * 2 + ["done"] * 2
    assert list(rows.status) == ["failed"] * 4 + good * 2 + ["failed"] * 4
    assert "bad.csv, line 2" in rows.cause[0] and "no such file" in rows.cause[15]
    sent = arrivals.read_text().splitlines()
    assert 3 <= len(sent) == len(set(sent))

    index = json.loads((out / "sweep.json").read_text())
    assert (index["format"], index["keys"], index["currency"]) == (1, keys, "EUR")
    kept = json.loads((out / index["records"][11]).read_text())["summary"]
    alone = flexmarket.run(scenario, overrides={FILE: "b.csv", "seed": 1}).summary
    assert kept["fleets"] == alone["fleets"] and rows.total_cost[11] == alone["total_cost"]
    assert kept["input_hashes"].items() < alone["input_hashes"].items()

    assert "0 to run, 12 kept" in sweep(*options, "--seeds", 2).stderr
    assert table(out).equals(rows)
    (scenario.parent / "b.csv").write_text("capacity_kwh\n450\n")
    assert "10 to run, 8 kept" in sweep(*options, "--seeds", 3).stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_sweep_goes_on(sweep, scenario, out, cluster, ending):
    options = ["--scheduler", cluster.address, "--vary", f"{FILE}=a.csv,slow.csv"]
    (cluster.folder / "hold").touch()
    arguments = [sys.executable, "-m", "flexmarket", "sweep", scenario, "--out", out, *options]
    # A shell's background job ignores Ctrl-C, and would pass that on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, before)
        try:
            wait_for((out / "sweep.parquet").exists)
            process.send_signal(ending)
            said = process.communicate(timeout=30)[1]
        finally:
            process.kill()
            (cluster.folder / "hold").unlink()
    if ending == signal.SIGINT:
        assert process.returncode == 130 and said.splitlines()[-1].startswith("Interrupted.")
    result = sweep(*options)
    assert result.exit_code == 0 and "1 to run, 1 kept" in result.stderr


def test_a_killed_workers_run_is_repeated(sweep, out, cluster):
    def kill_the_busy_worker():
        try:
            (held,) = wait_for(lambda: list(cluster.folder.glob("held-*")))
            cluster.workers.pop(int(held.name.removeprefix("held-"))).kill()
        finally:
            (cluster.folder / "hold").unlink()

    for old in cluster.folder.glob("held-*"):
        old.unlink()
    (cluster.folder / "hold").touch()
    with ThreadPoolExecutor(1) as thread:
        killing = thread.submit(kill_the_busy_worker)
        result = sweep("--scheduler", cluster.address, "--vary", f"{FILE}=a.csv,slow.csv,b.csv")
        killing.result()
    assert result.exit_code == 0 and "its run will be repeated" in result.stderr
    assert list(table(out).status) == ["done"] * 3


def test_no_workers_and_then_one_of_another_version(sweep, tmp_path, monkeypatch):
    other = tmp_path / "site" / "mosaik_flexmarket-0.0.1.dist-info"
    other.mkdir(parents=True)
    (other / "METADATA").write_text("Name: mosaik-flexmarket\nVersion: 0.0.1\n")
    monkeypatch.setattr(dispatch, "WORKERS_S", 0.1)
    with Cluster(tmp_path) as own:
        options = "--seeds", 2, "--quiet", "--scheduler", own.address
        result = sweep(*options)
        assert result.exit_code == 1 and "Start one with `dask worker" in result.stderr
        own.add_worker(PYTHONPATH=str(other.parent))
        wait_for(lambda: "refused: it has version 0.0.1" in sweep(*options).stderr)


@pytest.mark.slow
def test_the_local_cluster_outlives_a_run_that_kills_workers(sweep, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "preload.py").write_text(PRELOAD)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "preload.py")]))
    before = set(psutil.Process().children(recursive=True))
    options = ["--vary", f"{FILE}=poison.csv,a.csv", "--set", "mosaik.fleets=cmd", "--workers", 2]
    result = sweep(*options, "--quiet")
    assert (result.exit_code, result.stdout) == (1, "")
    assert len(result.stderr.splitlines()) == 1
    rows = table(out)
    assert list(rows.status) == ["failed", "done"] and "3 workers died" in rows.cause[0]
    assert set(psutil.Process().children(recursive=True)) == before

    tried = []
    monkeypatch.setattr(
        "flexmarket.sweep.command._Sweep._run", lambda _, runs, __: tried.extend(runs)
    )
    sweep(*options)
    assert [name.endswith("poison.csv") for run in tried for name in run.files] == [True]
