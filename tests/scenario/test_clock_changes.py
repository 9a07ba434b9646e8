"""Summer time holds in every year, and a day that repeats follows the local clock."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import flexmarket
from flexmarket.readers.grids.profiles import _slot_means
from flexmarket.readers.zones import to_utc
from flexmarket.report.run import FinishedRun
from flexmarket.report.time_chart import wall_clock
from flexmarket.scenario.build import RunBuilder
from flexmarket.timeline import local_times

BERLIN = "Europe/Berlin"
CHANGES = [
    (BERLIN, "2024-03-30 00:00"),
    (BERLIN, "2024-10-26 17:30"),
    (BERLIN, "2045-03-25 12:00"),
    (BERLIN, "2045-10-29 02:30+02:00"),
    ("America/Santiago", "2045-09-02 06:00"),
    ("Australia/Lord_Howe", "2045-04-01 00:00"),
]


def tariff(start, slots, price=50, demand=1, minutes=60, zone=BERLIN, **more):
    return {
        "time": {"start": start, "zone": zone, "slot_minutes": minutes, "slots": slots},
        "demand": {"total_mw": demand},
        "market": {"kind": "tariff", "price": price},
        **more,
    }


def read(scenario):
    study = RunBuilder(scenario)
    return study.series.read(study.market.price, "market.price", "price")


def clock_minutes(start, zone, elapsed_minutes):
    """How far the local clock has moved since the start, by the standard library alone."""
    first = dt.datetime.fromisoformat(start)
    first = first if first.tzinfo else first.replace(tzinfo=ZoneInfo(zone))
    moments = [first.astimezone(dt.UTC) + dt.timedelta(minutes=x) for x in elapsed_minutes]
    shown = [moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for moment in moments]
    return np.array([(x - first.replace(tzinfo=None)).total_seconds() / 60 for x in shown])


def test_a_daily_tariff_when_the_clocks_go_forward():
    day = [10] * 6 + [100] * 18
    price = {"values": day, "every_minutes": 60, "repeat": True}
    results = flexmarket.run(tariff("2024-03-30 00:00", 72, price))
    assert results.buses.price.tolist() == pytest.approx(day + day[1:] + day + [10])


@pytest.mark.parametrize(("zone", "start"), CHANGES)
@pytest.mark.parametrize(
    ("count", "every", "minutes"), [(24, 60, 30), (96, 15, 120), (7, 1440, 60)]
)
def test_whole_days_follow_the_clock(zone, start, count, every, minutes):
    values = np.random.default_rng(0).uniform(0, 100, count)
    slots = 3 * 1440 // minutes
    price = {"values": values, "every_minutes": every, "repeat": True}
    shown = clock_minutes(start, zone, range(slots * minutes))
    held = values[(shown // every).astype(int) % count].reshape(slots, minutes).mean(axis=1)
    assert read(tariff(start, slots, price, minutes=minutes, zone=zone)) == pytest.approx(held)
    middles = shown[minutes // 2 :: minutes]
    between = np.interp(middles, every * np.arange(count), values, period=count * every)
    price["interpolate"] = "linear"
    assert read(tariff(start, slots, price, minutes=minutes, zone=zone)) == pytest.approx(between)


@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_a_cubic_day_follows_the_clock(zone, start):
    values = np.cos(np.arange(24) * np.pi / 12)
    price = {"values": values, "every_minutes": 60, "repeat": True, "interpolate": "cubic"}
    middles = clock_minutes(start, zone, range(30, 72 * 60, 60))
    expected = np.cos(middles * np.pi / 720)
    assert read(tariff(start, 72, price, zone=zone)) == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("count", [5, 12, 36])
def test_other_periods_follow_elapsed_time(count):
    price = {"values": list(range(count)), "every_minutes": 60, "repeat": True}
    assert read(tariff("2024-03-30 00:00", 72, price)) == pytest.approx(np.arange(72) % count)


@pytest.mark.parametrize("zone", [BERLIN, "America/Santiago", "Australia/Lord_Howe"])
def test_conversions_by_day_agree_with_those_of_each_time(zone):
    wall = pd.date_range("2045-03-01", "2045-11-10", freq="50min").insert(3, pd.NaT)
    exact = wall.tz_localize(ZoneInfo(zone), ambiguous="NaT", nonexistent="NaT")
    instants = to_utc(wall, np.full(len(wall), np.nan), zone)
    assert instants.equals(exact.tz_convert("UTC"))
    assert local_times(instants, ZoneInfo(zone)).equals(exact.tz_localize(None))


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("time", "2045-07-01T{:02}:00:00Z", 7),
        ("time", "2045-07-01 {:02}:00", 9),
        ("Time (Europe/London)", "2045-07-01 {:02}:00", 8),
    ],
)
def test_a_file_in_the_summer_of_2045(tmp_path, header, row, first):
    loads = [10, 10, 10, 100, 10, 10, 10]
    lines = [f"{row.format(first + hour)},{load}" for hour, load in enumerate(loads)]
    (tmp_path / "load.csv").write_text("\n".join([f"{header},load_mw", *lines]), "utf-8")
    demand = {"file": tmp_path / "load.csv", "column": "load_mw"}
    results = flexmarket.run(tariff("2045-07-01 10:00", 4, demand=demand))
    assert results.buses.inflexible_mw.tolist() == pytest.approx([10, 10, 100, 10])


def test_numbered_periods_on_the_short_day_of_2045(tmp_path):
    lines = [f"2045-03-26,{period},{period}" for period in range(1, 47)]
    (tmp_path / "p.csv").write_text("\n".join(["date,settlement period,v", *lines]), "utf-8")
    price = {"file": tmp_path / "p.csv", "column": "v"}
    scenario = tariff("2045-03-26 03:00", 2, price, minutes=30, zone="Europe/London")
    assert read(scenario) == pytest.approx([5, 6])


def test_typical_years_in_2045(tmp_path):
    """Weather keeps standard time, as the sun does. A grid's profiles follow the clock."""
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    lines = [f"{1990 + 2 * x.month}-{x:%m-%d %H:%M},{x.hour}" for x in hours]
    (tmp_path / "year.csv").write_text("\n".join(["time,v", *lines]), "utf-8")
    weather = {"outdoor_c": {"file": tmp_path / "year.csv", "column": "v"}}
    study = RunBuilder(tariff("2045-07-01 10:00", 2, weather=weather))
    assert study.outdoor_c == pytest.approx([9.5, 10.5])
    profiles = pd.DataFrame({"time": hours, "hour": hours.hour})
    timeline = RunBuilder(tariff("2045-03-26 00:00", 4)).timeline
    assert _slot_means(profiles, timeline, "")["hour"] == pytest.approx([0, 1, 3, 4])


def test_stays_tables_and_exports_across_the_clock_change_of_2045(tmp_path):
    (tmp_path / "log.csv").write_text("day,from,to\n2045-03-25,20:00,07:00\n", "utf-8")
    ev = {"kind": "ev", "energy_kwh": 5, "power_kw": 7}
    columns = {"arrival": ["day", "from"], "departure": ["day", "to"]}
    daily = {"count": 1, "arrival": "19:00", "departure": "06:00", "zone": "Europe/London"}
    fleets = [
        {"name": "daily", **daily, **ev},
        {"name": "logged", "file": tmp_path / "log.csv", "columns": columns, **ev},
    ]
    out = tmp_path / "out"
    ran = flexmarket.run(tariff("2045-03-25 12:00", 23, fleet=fleets), out)
    for results in (ran, flexmarket.open_results(out)):
        assert str(results.system.time.iloc[-1]) == "2045-03-26 11:00:00+02:00"
        assert list(map(str, results.devices.departure)) == ["2045-03-26 07:00:00+02:00"] * 2
    ran.to_csv(tmp_path / "csv")
    assert "2045-03-26 07:00:00+02:00" in (tmp_path / "csv/devices.csv").read_text("utf-8")
    drawn = FinishedRun(ran.summary, {path.stem: path for path in out.glob("*.parquet")})
    assert wall_clock(drawn.timeline)[-1] == np.datetime64("2045-03-26T12:00")
    assert drawn.devices([("daily", 0)], "departure").departure.dt.hour.tolist() == [7]


def test_an_event_in_the_summer_of_2045():
    fleet = {"name": "evs", "kind": "ev", "count": 2, "energy_kwh": 5, "power_kw": 7}
    fleet |= {"arrival": "10:00", "departure": "14:00"}
    event = {"kind": "early-departure", "share": 1.0, "time": "2045-07-01T10:00Z"}
    scenario = tariff("2045-07-01 10:00", 4, fleet=[fleet], event=[event])
    results = flexmarket.run(scenario | {"receding": {"window_slots": 4}})
    assert results.events.slot.tolist() == [2]


def test_a_time_that_the_clocks_skip_in_2045_is_refused():
    with pytest.raises(flexmarket.InputError, match="a clock change skips or repeats"):
        flexmarket.run(tariff("2045-03-26 02:30", 4))
