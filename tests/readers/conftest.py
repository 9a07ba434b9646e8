import pandas as pd
import pytest

import flexmarket
from flexmarket.readers.series.reading import read_series
from flexmarket.readers.series.source import SeriesSource
from flexmarket.timeline import Timeline


@pytest.fixture
def read(tmp_path):
    """Reads a series from a file with this text."""

    def read(
        text,
        start="2024-01-15",
        slots=2,
        minutes=60,
        run_zone="UTC",
        kind="power",
        column="v",
        **keys,
    ):
        path = tmp_path / "load.csv"
        path.write_text(text, encoding="utf-8")
        timeline = Timeline(pd.Timestamp(start, tz=run_zone), minutes, slots)
        return read_series(SeriesSource(path, column, **keys), timeline, kind)

    return read


@pytest.fixture
def load_kw(read):
    """Reads a site's load in kW from a file with this text."""
    return lambda text, **keys: read(text, kind="site power", **keys).values.tolist()


@pytest.fixture
def run_site(tmp_path):
    """Runs sites whose load is in a file with this text."""

    def run_site(text, start="2024-01-15 00:00", slots=2, minutes=60, **keys):
        path = tmp_path / "meter.csv"
        path.write_text(text, encoding="utf-8")
        scenario = {
            "time": {"start": start, "slot_minutes": minutes, "slots": slots},
            "demand": {"total_mw": 0.0},
            "market": {"kind": "tariff", "price": 50},
            "site": [{"name": "home", "load_kw": {"file": path, **keys}}],
        }
        return flexmarket.run(scenario)

    return run_site
