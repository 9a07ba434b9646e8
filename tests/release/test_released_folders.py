"""The releases' results folders, sweeps, capacities and checkpoints, never written anew."""

import math
import shutil
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from released import (
    FIRST_RELEASE,
    SCENARIOS,
    SECOND_RELEASE,
    assert_keeps,
    assert_same_rows,
    column_types,
    define_users_kinds,
    examples,
    flexmarket_command,
    key_types,
    read_json,
    release_of,
)

import flexmarket

SWEEP = ["sweep", SCENARIOS / "bidding.toml", "--set", "fleet.mills.count=30", "--quiet"]


@pytest.mark.parametrize("path", examples("results/*"))
def test_a_results_folder_opens_whole_draws_and_exports(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "run")
    results = flexmarket.open_results(folder)
    summary = read_json(path / "summary.json")
    assert_keeps(key_types(results.summary), key_types(summary), "summary")
    assert results.summary["total_cost"] == summary["total_cost"]

    figures = read_json(release_of(path) / "figures.json")[path.name]
    assert set(figures) <= set(results.figures())
    assert results.figure(results.figures()[0]).data
    assert flexmarket_command("report", folder) == 0
    assert summary["name"] in (folder / "report.html").read_text("utf-8")

    results.to_csv(tmp_path / "tables")
    for file in path.glob("*.parquet"):
        released = pd.read_parquet(file)
        assert_same_rows(getattr(results, file.stem), released, file.stem)
        exported = pd.read_csv(tmp_path / "tables" / f"{file.stem}.csv", encoding="utf-8-sig")
        assert_same_rows(exported, released.select_dtypes("number"), file.stem, 1e-12)


@pytest.mark.parametrize("path", examples("checkpoints/*"))
def test_a_checkpoint_is_resumed_to_the_released_tables(path, tmp_path):
    """`receding-nodal` stopped with a generator out, a message under way and load being shed.

    `receding-commitment` stopped just before a clearing, and the others between two.
    """
    define_users_kinds(path)
    out = shutil.copytree(path, tmp_path / "out")
    with pytest.raises(flexmarket.InputError, match="--resume"):
        flexmarket.open_results(out)
    # A change in the last digit tells a resumed run from one that started again.
    (part,) = out.glob("*/buses-*.parquet")
    marked = pd.read_parquet(part)
    marked["price"] = np.nextafter(marked.price, np.inf)
    marked.to_parquet(part)

    released = flexmarket.open_results(release_of(path) / "results" / path.name)
    scenario = released.folder / "scenario.toml"
    stopped_at = marked.slot.max() + 1
    every_slots = tomllib.loads(scenario.read_text("utf-8"))["receding"]["every_slots"]
    next_clearing = every_slots * math.ceil(stopped_at / every_slots)
    results = flexmarket.run(scenario, out, schedules=True, report=False, resume=True)
    assert results.buses.query(f"slot < {stopped_at}").price.tolist() == marked.price.tolist()
    assert not list(out.glob("unfinished-*"))
    assert_keeps(key_types(results.summary), key_types(released.summary), "summary")
    assert results.summary["clearings"] == released.summary["clearings"]
    for key in ("total_cost", "peak_mw", "costs", "payments"):
        assert results.summary[key] == pytest.approx(released.summary[key], rel=1e-5, abs=1e-3)
    for scheme, summary in released.summary["compared"].items():
        cost = results.summary["compared"][scheme]["total_cost"]
        assert cost == pytest.approx(summary["total_cost"], rel=1e-5)

    for table, rows in released.tables.items():
        now = results.tables[table]
        assert_keeps(column_types(now), column_types(rows), table)
        order = [key for key in ("slot", "fleet", "device", "site", "number") if key in rows]
        now, rows = (each.sort_values(order, kind="stable") for each in (now, rows))
        if table == "devices" and "unmet_kwh" in rows:
            # Tanks and buildings had an empty cell here, and have gained a value.
            now["unmet_kwh"] = now.unmet_kwh.where(rows.unmet_kwh.notna().to_numpy())
        if "slot" in rows:
            # Until the next clearing, the run only carries out what the checkpoint holds.
            early = f"slot < {next_clearing}"
            assert_same_rows(now.query(early), rows.query(early), table, 1e-5)
        # Another solver may take other rounds, and share tied slots differently among devices.
        if table not in ("rounds", "schedules", "sample_schedules"):
            assert_same_rows(now, rows, table, 1e-3)


@pytest.fixture
def sweep(tmp_path):
    return shutil.copytree(FIRST_RELEASE / "sweep", tmp_path / "sweep")


@pytest.mark.parametrize("path", examples("sweep"))
def test_a_sweep_folder_draws_and_exports(path, tmp_path):
    sweep = shutil.copytree(path, tmp_path / "sweep")
    assert flexmarket_command("report", sweep, "--csv", tmp_path / "tables") == 0
    assert read_json(path / "sweep.json")["keys"][0] in (sweep / "report.html").read_text("utf-8")
    exported = pd.read_csv(tmp_path / "tables/sweep.csv", encoding="utf-8-sig")
    released = pd.read_parquet(path / "sweep.parquet")
    assert_same_rows(exported, released.select_dtypes("number"), "sweep", 1e-12)


@pytest.mark.slow
def test_a_sweep_is_continued_with_a_further_value(sweep):
    further = ["--vary", "market.deficit_mw=5,10,15", "--seeds", 2, "--workers", 1]
    assert flexmarket_command(*SWEEP, *further, "--out", sweep) == 0
    table, released = (
        pd.read_parquet(each / "sweep.parquet") for each in (sweep, FIRST_RELEASE / "sweep")
    )
    assert table.status.tolist() == ["done"] * 6
    assert_keeps(column_types(table), column_types(released), "sweep")
    assert table.total_cost[:4].tolist() == pytest.approx(released.total_cost.tolist())
    index = read_json(sweep / "sweep.json")
    released_index = read_json(FIRST_RELEASE / "sweep/sweep.json")
    assert_keeps(key_types(index), key_types(released_index), "sweep.json")
    # Runs are kept within one version of the package, and repeated by another.
    if version("mosaik-flexmarket") == released_index["version"]:
        assert_same_rows(table[:4], released, "sweep")


def test_a_sweep_runs_on_a_users_own_scheduler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with LocalCluster(host="127.0.0.1", protocol="tcp", dashboard_address=None, **size) as cluster:
        words = ["--set", "market.deficit_mw=5", "--seeds", "1,0"]
        assert flexmarket_command(*SWEEP, *words, "--scheduler", cluster.scheduler_address) == 0
    table = pd.read_parquet(Path("results/bidding-sweep/sweep.parquet")).sort_values("seed")
    released = pd.read_parquet(FIRST_RELEASE / "sweep/sweep.parquet")
    assert table.total_cost.tolist() == pytest.approx(released.total_cost[:2].tolist())


@pytest.mark.slow
def test_a_sweep_from_python_gives_the_released_table(tmp_path):
    scenario = SECOND_RELEASE / "scenarios/commitment.toml"
    table = flexmarket.run_sweep(scenario, {"market.co2_price": [0, 10]}, tmp_path, workers=1)
    released = pd.read_parquet(SECOND_RELEASE / "sweep/sweep.parquet")
    assert_keeps(column_types(table), column_types(released), "sweep")
    assert_same_rows(table, released.drop(columns=["rounds", "seconds"]), "sweep", 1e-5)


@pytest.mark.parametrize("path", examples("capacity"))
def test_a_capacity_folder_draws_and_exports(path, tmp_path):
    folder = shutil.copytree(path, tmp_path / "capacity")
    assert flexmarket_command("report", folder, "--csv", tmp_path / "tables") == 0
    for name in ("capacity", "capacity_trials"):
        released = pd.read_parquet(path / f"{name}.parquet")
        exported = pd.read_csv(tmp_path / f"tables/{name}.csv", encoding="utf-8-sig")
        assert_same_rows(exported, released.select_dtypes("float64"), name, 1e-12)
        assert released.attrs["key"] in (folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_capacity_command_finds_the_released_capacities_again(tmp_path):
    """It writes over the release's folder, which it has to know as its own."""
    out = shutil.copytree(SECOND_RELEASE / "capacity", tmp_path / "capacity")
    words = ["capacity", SECOND_RELEASE / "scenarios/village.toml", "--out", out, "--quiet"]
    words += ["--vary", "fleet.trucks.count", "--up-to", 200, "--seeds", 2, "--curtailment", 0]
    assert flexmarket_command(*words, "--set", "name=again") == 0
    for name in ("capacity_trials.parquet", "capacity.parquet"):
        table = pd.read_parquet(out / name)
        released = pd.read_parquet(SECOND_RELEASE / "capacity" / name)
        assert table.attrs["name"] == "again"
        assert released.attrs.keys() <= table.attrs.keys()
        assert_keeps(column_types(table), column_types(released), name)
    assert_same_rows(table, released[["coordination", "seed", "status"]], "capacity")
    uncoordinated = "coordination == 'time-greedy'"
    assert_same_rows(table.query(uncoordinated), released.query(uncoordinated), "capacity", 1e-6)
    # The market keeps a margin from the limits, and another margin may admit one device more.
    assert table.capacity.tolist() == pytest.approx(released.capacity.tolist(), abs=1)
