"""`flexmarket capacity` as a user meets it: its folder, its words, and bad input."""

import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
import tomli_w

import flexmarket
from flexmarket.capacity import study as studies
from hosting import EVS, PV, street, study

STORED = Path(__file__).parent / "format-1"
ARGUMENTS = "--vary", "fleet.evs.count", "--up-to", 10, "--seeds", 1


@pytest.fixture
def capacity(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(street(), "street.json")
    evs = EVS | {"energy_kwh": {"mean": 22, "sd": 0}}
    Path("street.toml").write_text(tomli_w.dumps(study("street.json", evs, PV | {"count": 1})))
    return lambda *more: command("capacity", "street.toml", *ARGUMENTS, *more)


def test_the_folder_has_the_table_and_a_report_that_can_be_drawn_again(capacity, command):
    out = Path("results/up-capacity")
    out.mkdir(parents=True)
    (out / "notes.txt").write_text("mine")
    done = capacity("--set", "name=../up")
    assert done.exit_code == 0 and "trying fleet.evs.count = 0" in done.stderr
    assert "at least 10" in done.stdout and "raise --up-to" in done.stdout
    table = pd.read_parquet(out / "capacity.parquet")
    assert table[["coordination", "seed", "capacity", "limit"]].to_numpy().tolist() == [
        ["time-greedy", 0, 6, "transformer 0-1 (branch 0)"],
        ["equilibrium", 0, 10, "not reached"],
    ]
    assert table.time[0] == pd.Timestamp("2030-01-07 18:00", tz="UTC")
    page = (out / "report.html").read_text("utf-8")
    (out / "report.html").unlink()
    assert command("report", out, "--csv", "csv").exit_code == 0
    assert (out / "report.html").read_text("utf-8") == page and "could not be drawn" not in page
    assert pd.read_csv("csv/capacity.csv").capacity.tolist() == [6, 10]
    assert (out / "notes.txt").read_text() == "mine" and len(list(out.iterdir())) == 4
    assert "drawn alone" in command("report", out, "csv").stderr


def test_an_interrupted_search_keeps_the_earlier_result_and_goes_on(capacity, monkeypatch):
    assert not capacity("--out", "out", "--up-to", 1, "--quiet").output
    earlier = Path("out/capacity.parquet").read_bytes()
    tried = []
    run_trial = studies.run_trial

    def stop_once(variants, *trial):
        tried.append(trial)
        if len(tried) == 4:
            raise KeyboardInterrupt
        return run_trial(variants, *trial)

    monkeypatch.setattr(studies, "run_trial", stop_once)
    stopped = capacity("--out", "out")
    assert stopped.exit_code == 130 and "same command" in stopped.stderr
    assert Path("out/capacity.parquet").read_bytes() == earlier
    assert capacity("--out", "out").exit_code == 0 and len(tried) == len(set(tried)) + 1
    whole = flexmarket.hosting_capacity("street.toml", "fleet.evs.count", 10, seeds=1)
    pd.testing.assert_frame_equal(pd.read_parquet("out/capacity.parquet"), whole)
    assert not Path("out/capacity_unfinished.parquet").exists()


@pytest.mark.parametrize("name", ["capacity.parquet", "report.html", "summary.json", "sweep.json"])
def test_somebody_elses_file_is_never_replaced(capacity, name):
    pd.DataFrame({"mine": [1]}).to_parquet(name)
    before = Path(name).read_bytes()
    refused = capacity("--out", ".")
    assert refused.exit_code == 2 and "choose another --out" in refused.stderr
    assert Path(name).read_bytes() == before and "trying" not in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--vary", "fleet.evs.cuont"), "did you mean 'count'"),
        (("--vary", "fleet.ev.count"), "--vary fleet.ev.count: there is no entry 'ev'"),
        (("--vary", "fleet.evs.kind"), "not a number"),
        (("--vary", "fleet.evs"), "not a number"),
        (("--vary", "fleet.evs.energy_kwh"), "vary fleet.evs.energy_kwh.mean"),
        (("--vary", "fleet.evs.count=1,2"), "give the key alone"),
        (("--vary", "seed"), "puts no load on the grid"),
        (("--up-to", 2.5), "give a whole number"),
        (("--up-to", 0), "above 0"),
        (("--up-to", "nan"), "above 0"),
        (("--seeds", 0), "--seeds"),
        (("--curtailment", 3), "such as 0.03"),
        (("--set", "market.gap=-1"), "street.toml, market.gap"),
        (("--out", "street.json"), "choose another --out"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(capacity, arguments, words):
    refused = capacity(*arguments)
    assert refused.exit_code == 2 and words in refused.stderr and not Path("results").exists()


def test_a_scenario_without_a_grid_is_refused():
    with pytest.raises(flexmarket.InputError, match=r"add a \[grid\]"):
        flexmarket.hosting_capacity("two-million-evs", "fleet.0.count", 10)


def test_rounds_that_run_out_give_only_a_bound(capacity):
    done = capacity("--up-to", 100, "--set", "market.max_rounds=1", "--out", "out")
    assert done.exit_code == 3 and "raise market.max_rounds" in done.stdout
    assert pd.read_parquet("out/capacity.parquet").status.tolist() == ["found", "unconverged"]


def test_format_1_opens_and_a_later_one_is_refused(tmp_path, command):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    assert command("report", folder).exit_code == 0
    assert "transformer 0-1" in (folder / "report.html").read_text("utf-8")
    table = pd.read_parquet(folder / "capacity.parquet")
    table.attrs["flexmarket_capacity_format"] = 2
    table.to_parquet(folder / "capacity.parquet")
    assert "upgrade mosaik-flexmarket" in command("report", folder).stderr


@pytest.mark.slow
def test_the_built_in_study_hosts_what_the_manual_says():
    table = flexmarket.hosting_capacity("hosting-capacity", "fleet.evs.count", 200)
    ranges = table.groupby("coordination").capacity.agg(["min", "max"])
    manual = (Path(__file__).parents[2] / "docs/models/capacity.md").read_text("utf-8")
    assert all(f"{low} to {high} " in manual for low, high in ranges.to_numpy())
