"""A pandas Series is placed by its index, like the rows of a file."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from test_clock_changes import BERLIN, read, tariff

import flexmarket
from flexmarket.scenario.build import RunBuilder
from resuming import assert_same, interrupt
from studies import days_of_evs

START = "2045-07-01 10:00"
IN_UTC = pd.date_range("2045-07-01 06:00", periods=8, freq="h", tz="UTC")
LOCAL = pd.date_range("2045-07-01 08:00", periods=8, freq="h")
VALUES = np.arange(8) + 0.125


@pytest.mark.parametrize(
    "index",
    [
        IN_UTC,
        IN_UTC.as_unit("s"),
        IN_UTC.tz_convert("Asia/Kolkata"),
        IN_UTC.tz_convert(ZoneInfo("America/New_York")),
        IN_UTC.astype("timestamp[us, UTC][pyarrow]"),
        IN_UTC.astype(object),
        IN_UTC.astype(str),
        LOCAL,
        LOCAL.to_period(),
        pd.IntervalIndex.from_arrays(IN_UTC, IN_UTC + pd.Timedelta(hours=1)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_of_times(index):
    series = pd.Series(VALUES, index, name="price (ct/kWh)")
    for given in (series, series.iloc[[3, 0, 7, 1, 5, 2, 6, 4]], series.to_frame()):
        assert read(tariff(START, 4, given)).tolist() == VALUES[2:6].tolist()
    assert read(tariff(START, 2, series, minutes=120)) == pytest.approx([2.625, 4.625])
    assert read(tariff(START, 3, series, minutes=30)) == pytest.approx([2.125, 2.125, 3.125])


def test_values_without_dates_begin_at_the_start():
    durations = pd.to_timedelta([0, 1], unit="h")
    spaced = {"values": pd.Series([1, 2], LOCAL[:2]), "every_minutes": 60}
    for given in (pd.Series([1, 2]), pd.DataFrame([1, 2]), pd.Series([1, 2], durations), spaced):
        assert read(tariff(START, 2, given)).tolist() == [1, 2]


def test_an_index_from_one_o_clock_to_midnight_holds_starts():
    series = pd.Series(range(24), pd.date_range("2045-07-01 01:00", periods=24, freq="h"))
    assert read(tariff(START, 1, series)).tolist() == [9]
    assert read(tariff(START, 1, {"values": series, "stamps": "end"})).tolist() == [10]


@pytest.mark.parametrize(("first", "hours"), [("2045-03-25", 23), ("2045-10-28", 25)])
def test_days_and_hours_across_a_clock_change(first, hours):
    days = pd.date_range(first, periods=3, tz=ZoneInfo(BERLIN))
    expected = [1] * 24 + [2] * hours + [3] * 24
    for index in (days, days.tz_convert("UTC"), days.date, days.tz_localize(None).to_period()):
        assert read(tariff(first, len(expected), pd.Series([1, 2, 3], index))).tolist() == expected
    start = days[0].isoformat()
    series = pd.Series([1, 2, 3], days)
    assert read(tariff(start, len(expected), series, zone="UTC")).tolist() == expected
    assert read(tariff(first, 24 + hours, series[:2])).tolist() == expected[:-24]
    hourly = pd.date_range(days[0], periods=48, freq="h")
    for index in (hourly, hourly.tz_localize(None)):
        assert read(tariff(first, 48, pd.Series(range(48), index))).tolist() == list(range(48))


@pytest.mark.parametrize("step", ["MS", "QS", "YS"])
def test_months_quarters_and_years(step):
    series = pd.Series([1, 2], pd.date_range(end="2045-01-01", periods=2, freq=step))
    assert read(tariff("2044-12-31 23:00", 2, series)).tolist() == [1, 2]


def test_keys_beside_a_series_and_overrides():
    series = pd.Series(VALUES, LOCAL).mask(VALUES == 3.125) * 1000
    overrides = {"demand.total_mw": series, "demand.total_mw.fill": "linear"}
    overrides |= {"demand.total_mw.unit": "kW", "market.price.values": pd.Series(VALUES, LOCAL)}
    results = flexmarket.run(tariff(START, 4), overrides=overrides | {"market.price.zone": "UTC"})
    assert results.buses.inflexible_mw.tolist() == pytest.approx(VALUES[2:6])
    assert results.buses.price.tolist() == pytest.approx(VALUES[:4])
    assert results.summary["filled_rows"] == {"demand.total_mw": 1}


def test_temperatures_are_readings():
    study = RunBuilder(tariff(START, 2, weather={"outdoor_c": pd.Series(VALUES, IN_UTC)}))
    assert study.outdoor_c == pytest.approx([2.625, 3.625])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series(VALUES, LOCAL)[3:], "the data starts at 2045-07-01 11:00"),
        (pd.Series(VALUES, LOCAL)[:4], "the data ends at 2045-07-01 12:00"),
        (pd.Series(VALUES, LOCAL).drop(LOCAL[3]), "nothing covers 2045-07-01 11:00"),
        (pd.Series(VALUES, LOCAL).mask(VALUES == 3.125), "position 3.*is not a number.*fill"),
        (pd.Series(VALUES, LOCAL[[0, 1, 2, 3, 3, 4, 5, 6]]), "several rows have the time"),
        (pd.Series(VALUES, IN_UTC.delete(3).insert(3, pd.NaT)), "is not a date and time"),
        (pd.Series(VALUES, LOCAL.time), "neither dates nor even durations"),
        (pd.Series(VALUES, [LOCAL, VALUES]), "has 2 levels"),
        (pd.DataFrame({"a": VALUES, "b": VALUES}, LOCAL), "choose a column"),
        ({"times": ["2045-07-01"], "values": [1, 2]}, "one for each of the times"),
    ],
)
def test_refusals_name_the_key(given, message):
    with pytest.raises(flexmarket.InputError, match=message) as raised:
        flexmarket.run(tariff(START, 4, given))
    assert "market.price" in str(raised.value)


def test_times_that_lost_their_summer_time_are_refused():
    zone = pytest.importorskip("pytz").timezone(BERLIN)
    index = LOCAL.tz_localize(zone)
    for scenario in (tariff(START, 4, pd.Series(VALUES, index)), tariff(index[0], 4)):
        with pytest.raises(flexmarket.InputError, match=r"ZoneInfo\('Europe/Berlin'\)"):
            flexmarket.run(scenario)


@pytest.mark.slow
def test_it_resumes_in_other_processes_and_runs_again_from_its_folder(tmp_path, monkeypatch):
    scenario = days_of_evs("2045-07-01 17:00", 12)
    scenario["receding"] = {"window_slots": 6, "every_slots": 3}
    demand = np.random.default_rng(0).uniform(3, 7, 20)
    expected = flexmarket.run(scenario | {"demand": {"total_mw": demand[3:15]}})
    demand[0] = np.nan
    index = pd.date_range("2045-07-01 12:00", periods=20, freq="h", tz="UTC")
    scenario |= {"demand": {"total_mw": pd.Series(demand, index)}, "mosaik": {"fleets": "cmd"}}
    interrupt(scenario, tmp_path / "out", 7, monkeypatch)
    assert_same(flexmarket.run(scenario, tmp_path / "out", resume=True), expected)
    again = flexmarket.run(
        tmp_path / "out/scenario.toml", tmp_path / "again", overrides={"mosaik": None}
    )
    assert_same(again, expected)
