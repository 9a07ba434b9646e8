"""Whenever a run is stopped, --resume finishes it with the tables of an unbroken one."""

import json
import os
import subprocess
import sys
import time
import zipfile
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import flexmarket
from flexmarket.scenario.documents.document import read_document
from resuming import assert_same, interrupt
from studies import as_scenario, days_of_evs, random_case


@pytest.fixture
def study(tmp_path):
    scenario = days_of_evs("2024-06-03 12:00", 27, compare=["flat"], gap=1e-4)
    pd.DataFrame({"quadratic": [1, 2, 3]}).to_csv(tmp_path / "mills.csv", index=False)
    scenario["fleet"].append(
        {"name": "mills", "kind": "curtailable", "file": tmp_path / "mills.csv"}
    )
    scenario["demand"]["renewable_mw"] = 2
    errors = {"foresight": "forecast", "demand_error": 0.05, "renewable_error": 0.3}
    scenario["receding"] = {"window_slots": 9, "every_slots": 3, **errors}
    scenario["event"] = [
        {"kind": "early-departure", "rate_per_day": 1},
        {"kind": "plug-in", "rate_per_day": 1, "energy_kwh": 9, "stay_h": 4},
        {"kind": "message-delay", "time": "2024-06-04 03:00", "duration_h": 4, "delay_slots": 2},
    ]
    (tmp_path / "study.toml").write_text(tomli_w.dumps(read_document(scenario).content))
    return tmp_path / "study.toml"


@pytest.mark.slow
def test_after_ctrl_c_again_and_again(study, tmp_path, monkeypatch):
    out = tmp_path / "out"
    for slot in (3, 9, 17, 26):
        interrupt(study, out, slot, monkeypatch, schedules=True, resume=True)
    with pytest.raises(flexmarket.InputError, match="unfinished; run again with --resume"):
        flexmarket.open_results(out)
    with zipfile.ZipFile(next(out.glob("*/checkpoint.zip"))) as archive:
        assert json.loads(archive.read("index.json"))["slot"] == 24
        for name in set(archive.namelist()) - {"index.json"}:
            assert dict(np.load(archive.open(name), allow_pickle=False))
    results = flexmarket.run(study, out, schedules=True, resume=True)
    assert_same(results, flexmarket.run(study, schedules=True))
    assert flexmarket.run(study, out, schedules=True, resume=True).summary == results.summary


@pytest.mark.slow
def test_in_the_middle_of_an_outage_with_fleets_in_other_processes(tmp_path, monkeypatch):
    scenario = as_scenario(random_case(1), tmp_path, shortage_price=900) | {
        "receding": {"window_slots": 6, "every_slots": 3},
        "mosaik": {"fleets": "cmd"},
        "event": [
            {"kind": "generator-trip", "generator": 1, "time": "2030-03-04 15:30"},
            {"kind": "line-outage", "branch": 1, "time": "2030-03-04 14:00", "duration_h": 3},
        ],
    }
    interrupt(scenario, tmp_path / "out", 10, monkeypatch)
    results = flexmarket.run(scenario, tmp_path / "out", resume=True)
    assert_same(results, flexmarket.run(scenario | {"mosaik": {}}))


@pytest.mark.slow
def test_after_a_full_disk_at_any_moment(study, tmp_path, monkeypatch):
    overrides = {"time.slots": 17, "market.compare": []}
    expected = flexmarket.run(study, overrides=overrides)
    real = (os.fsync, Path.replace)
    for moment in count(0, 4):
        out = tmp_path / f"out-{moment}"
        calls = count()

        def failing(function, calls=calls, moment=moment):
            def call(*arguments):
                if next(calls) >= moment:
                    raise OSError(28, "No space left on device")
                return function(*arguments)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing(real[0]))
            patch.setattr(Path, "replace", failing(real[1]))
            try:
                flexmarket.run(study, out, overrides=overrides)
                break
            except flexmarket.FlexmarketError as error:
                assert "No space left" in str(error)
        assert_same(flexmarket.run(study, out, overrides=overrides, resume=True), expected)
    assert moment > 20


@pytest.mark.slow
def test_after_kill_9(study, tmp_path):
    out = tmp_path / "out"
    overrides = {"time.slots": 72}
    words = ["run", study, "--out", out, "--quiet", "--set", "time.slots=72"]
    with subprocess.Popen([sys.executable, "-m", "flexmarket", *words]) as process:
        while not list(out.glob("*/checkpoint.zip")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode != 0
    results = flexmarket.run(study, out, overrides=overrides, resume=True)
    assert_same(results, flexmarket.run(study, overrides=overrides))


def test_it_refuses_what_has_changed(study, tmp_path, monkeypatch, command):
    out = tmp_path / "out"
    interrupt(study, out, 9, monkeypatch)
    for words, expected in (
        (["--set", "market.gap=1e-3"], "market.gap has changed"),
        (["--schedules"], "begun without --schedules"),
    ):
        result = command("run", study, "--out", out, "--resume", *words)
        assert result.exit_code == 2 and expected in result.stderr
    next(out.glob("*/buses-*.parquet")).write_text("cut")
    assert "missing or damaged" in command("run", study, "--out", out, "--resume").stderr
    (tmp_path / "mills.csv").write_text("quadratic\n1\n2\n4\n")
    assert "mills.csv has changed" in command("run", study, "--out", out, "--resume").stderr
