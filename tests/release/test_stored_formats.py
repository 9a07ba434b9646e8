"""What earlier releases stored still opens. The files in `stored/` are never written anew."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import flexmarket

STORED = Path(__file__).parents[1] / "stored"
FORMATS = sorted(path.name for path in STORED.glob("format-*"))


@pytest.mark.parametrize("version", FORMATS)
def test_a_results_folder_opens_and_its_scenario_runs_to_the_same_cost(version):
    stored = flexmarket.open_results(STORED / version / "finished")
    again = flexmarket.run(STORED / version / "finished/scenario.toml")
    # The release cut the energy of stays that cross the run's edges in proportion, which was wrong.
    start = stored.system.time.iloc[0]
    end = start + pd.Timedelta(hours=len(stored.system))
    crosses = (stored.devices.arrival < start) | (stored.devices.departure > end)
    more_mwh = again.devices.energy_mwh - stored.devices.energy_mwh
    assert more_mwh[~crosses].tolist() == pytest.approx([0] * (~crosses).sum(), abs=1e-9)
    corrected = stored.summary["total_cost"] + more_mwh.sum() * stored.buses.price.mean()
    assert again.summary["total_cost"] == pytest.approx(corrected, rel=1e-4)
    assert set(stored.summary) <= set(again.summary)
    for name, table in stored.tables.items():
        assert set(table) <= set(again.tables[name])
    pd.testing.assert_series_equal(again.devices.arrival, stored.devices.arrival)


@pytest.mark.parametrize("version", FORMATS)
def test_a_checkpoint_is_resumed(version, tmp_path):
    out = shutil.copytree(STORED / version / "interrupted", tmp_path / "out")
    (part,) = out.glob("*/buses-*.parquet")
    first_rows = pd.read_parquet(part)
    results = flexmarket.run(STORED / version / "finished/scenario.toml", out, resume=True)
    stored = flexmarket.open_results(STORED / version / "finished")
    assert results.buses.price[:8].tolist() == first_rows.price.tolist()
    assert results.summary["total_cost"] == pytest.approx(stored.summary["total_cost"], rel=1e-4)
