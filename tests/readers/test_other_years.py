"""`year` moves a series or a log by whole weeks. Years without a number move by their dates."""

import pandas as pd
import pytest
from pytest import approx

import flexmarket
from flexmarket.errors import InputError
from flexmarket.readers.years import nearest_weekday
from meter_files import advised, rows_of

BERLIN = "Europe/Berlin"


def numbered_hours(first="2019-01-01", end="2020-01-01"):
    """Each value spells its own local time: 19031507 is 07:00 on 15 March 2019."""
    times = pd.date_range(first, end, freq="h", tz=BERLIN, inclusive="left")
    return "t,v (W)\n" + "".join(f"{t.isoformat()},{t:%y%m%d%H}\n" for t in times)


YEAR_2019 = numbered_hours()


def sources(read, text, start, slots, year=2019):
    found = read(text, start, slots, run_zone=BERLIN, year=year)
    return pd.to_datetime((1e6 * found.values).round().astype(int).astype(str), format="%y%m%d%H")


def test_the_nearest_weekday_is_that_of_a_search_through_the_year():
    days = pd.date_range("2019-01-01", "2019-12-31")
    for day in pd.date_range("2024-01-01", "2024-12-31", freq="5D"):
        date = day.replace(year=2019, day=min(day.day, 28) if day.month == 2 else day.day)
        alike = days[days.day_of_week == day.day_of_week]
        assert nearest_weekday(day, 2019) == alike[abs(alike - date).argmin()]


@pytest.mark.parametrize(
    ("start", "first"),
    [("2030-06-12 18:00", "2019-06-12 18:00"), ("2024-01-01", "2019-01-07")],
)
def test_a_series_is_moved_by_whole_weeks(read, start, first):
    assert sources(read, YEAR_2019, start, 100).equals(pd.date_range(first, periods=100, freq="h"))


def test_a_whole_year_keeps_its_weekdays_and_its_times_of_day(read):
    run = pd.date_range("2028-01-01", periods=366 * 24, freq="h", tz=BERLIN)
    found = sources(read, YEAR_2019, "2028-01-01", len(run))
    assert (found.year == 2019).all() and (found.day_of_week == run.day_of_week).all()
    assert abs(found.day_of_year - run.day_of_year).max() <= 6
    # Only the hour that the clocks skipped in 2019 has to be borrowed.
    assert found[found.hour != run.hour].tolist() in ([], [pd.Timestamp("2019-03-31 03:00")])


def test_a_run_past_new_year_goes_on_in_the_file_if_it_can(read):
    longer = numbered_hours("2019-07-01", "2020-07-01")
    assert sources(read, longer, "2030-12-31 23:00", 2)[1] == pd.Timestamp("2020-01-01")
    assert sources(read, YEAR_2019, "2030-12-31 23:00", 2)[1] == pd.Timestamp("2019-01-02")


def test_both_passes_of_a_repeated_hour_are_kept(read):
    times = pd.date_range("2019-10-27", periods=25, freq="h", tz=BERLIN)
    text = "t,v\n" + "".join(f"{t.isoformat()},{n}\n" for n, t in enumerate(times))
    found = read(text, "2024-10-27", 25, run_zone=BERLIN, year=2019)
    assert found.values.tolist() == list(range(25))


def test_a_file_from_another_year_is_read_as_advised(run_site):
    text = rows_of("t,v (kW)", [3, 1, 2] * 24, "2019-01-14")
    with pytest.raises(InputError) as refusal:
        run_site(text, column="v")
    assert advised(refusal.value) == {"year": 2019}
    assert run_site(text, column="v", year=2019).buses.inflexible_mw.tolist() == [0.003, 0.001]
    with pytest.raises(InputError, match=r"the data starts at 2019-01-14.*with year = 2018"):
        run_site(text, column="v", year=2018)


def test_a_pandas_series_takes_a_year():
    price = pd.Series([30.0, 40.0], pd.date_range("2019-01-14", periods=2, freq="h"))
    scenario = {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 2},
        "demand": {"total_mw": 1.0},
        "market": {"kind": "tariff", "price": {"values": price, "year": 2019}},
    }
    assert flexmarket.run(scenario).buses.price.tolist() == [30, 40]


def test_year_is_not_advised_where_it_would_not_help(read):
    with pytest.raises(InputError) as refusal:
        read(rows_of("t,v", [1] * 48, "2019-06-01"))
    assert "year" not in advised(refusal.value)


LOG = """in,out,kWh,place
2018-01-15 18:00,2018-01-16 07:00,1,north
2019-01-02 18:00,2019-01-03 07:00,2,north
2019-01-14 18:00,2019-01-15 07:00,4,north
2019-01-14 19:00,2019-01-15 06:00,8,south
2019-01-15 09:00,2019-01-15 11:00,16,east
2019-07-01 18:00,2019-07-02 07:00,32,north
2019-12-31 18:00,2020-01-01 07:00,64,north
"""


@pytest.fixture
def run_log(tmp_path):
    def run_log(start, slots=24, text=LOG, tables=None, **keys):
        (tmp_path / "log.csv").write_text(text)
        fleet = {"name": "cars", "kind": "ev", "file": tmp_path / "log.csv", "power_kw": 11}
        fleet["columns"] = {"arrival": "in", "departure": "out", "energy_kwh": "kWh"}
        scenario = {
            "time": {"start": start, "zone": BERLIN, "slot_minutes": 60, "slots": slots},
            "demand": {"total_mw": 0.0},
            "market": {"kind": "tariff", "price": 50, "coordination": "time-greedy"},
            "fleet": [fleet | keys],
        }
        return flexmarket.run(scenario | (tables or {}))

    return run_log


def test_a_log_from_another_year_is_read_as_advised(run_log):
    with pytest.raises(InputError, match="no stay lies in the run") as refusal:
        run_log("2024-01-15 12:00")
    results = run_log("2024-01-15 12:00", **advised(refusal.value))
    assert results.devices.device.tolist() == [2, 3, 4]
    expected_kw = {6: 4, 7: 8, 21: 11, 22: 5}
    assert (1000 * results.buses.flexible_mw).tolist() == approx(
        [expected_kw.get(slot, 0) for slot in range(24)], abs=1e-6
    )


def test_a_receding_run_sees_a_moved_log_like_one_of_its_own_year(run_log):
    tables = {
        "market": {"kind": "price-curve", "curve": [[0, 10], [1, 90]]},
        "receding": {"window_slots": 12, "every_slots": 6},
    }
    moved = run_log("2024-01-15 12:00", tables=tables, year=2019)
    own = run_log("2019-01-14 12:00", tables=tables)
    assert moved.buses.flexible_mw.tolist() == approx(own.buses.flexible_mw.tolist())
    assert 1000 * own.buses.flexible_mw.sum() == approx(28)


def test_where_chooses_a_log_s_rows(run_log):
    typed = LOG.replace("4,north", "4,North")
    results = run_log("2024-01-15 12:00", 24, typed, year=2019, where={"place": ["north", "east"]})
    assert results.devices.device.tolist() == [2, 4]
    assert 1000 * results.devices.energy_mwh.sum() == approx(20)


def test_a_log_begins_its_year_anew_after_new_year(run_log):
    results = run_log("2030-12-31 12:00", 48, year=2019)
    assert results.devices.device.tolist() == [1, 6]
    assert results.buses.flexible_mw[30] == approx(0.002)


def test_a_run_that_needs_a_day_twice_has_its_stays_twice(run_log):
    days = pd.date_range("2019-01-01 09:00", periods=365)
    text = "in,out,kWh\n" + "".join(f"{t},{t + pd.Timedelta(hours=3)},5\n" for t in days)
    results = run_log("2027-12-20", 24 * 12, text, year=2019)
    assert results.devices.device.tolist() == list(range(356, 368))
    by_day_kwh = 1000 * results.buses.flexible_mw.to_numpy().reshape(12, 24)[:, 9]
    assert by_day_kwh == approx([5] * 12)


def test_a_moved_log_counts_its_broken_rows_once(run_log):
    results = run_log("2024-01-15 12:00", text=LOG + "soon,,3,west\n", year=2019, broken_share=0.2)
    assert results.summary["fleets"]["cars"]["file_rows"]["broken"]["rows"] == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"year": 2012}, "no stay lies.*moved from 2012"),
        ({"year": 19}, "year"),
        ({"year": 2019, "arrival": "18:00", "departure": "07:00"}, "column of arrivals"),
        ({"year": 2019, "departure": "2024-01-16 07:00"}, "give it as a column"),
    ],
)
def test_a_year_that_cannot_be_taken(run_log, keys, cause):
    with pytest.raises(InputError, match=cause):
        run_log("2024-01-15 12:00", **keys)


READINGS = [-4, -2, 0, 2, 4, *[6] * 19]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("MM DD HH     v", " 1 15 {hour:2} {v:5.1f}"),
        ("Month,Day,Hour,v", "1,15,{hour},{v}"),
        ("Date/Time,v", " 01/15  {hour:02}:00:00,{v}"),
        ("Datum;Stunde;v", "15.01.;{hour};{v}"),
        ("DATE,v", "01-15T{hour:02}:00:00,{v}"),
    ],
)
def test_a_typical_year_without_a_year(read, header, form):
    text = "\n".join([header, *(form.format(hour=n, v=v) for n, v in enumerate(READINGS, 1))])
    assert read(text, "2031-01-15 01:00", kind="temperature").values.tolist() == [-3, -1]
    with pytest.raises(InputError, match="take the key `year` out"):
        read(text, kind="temperature", year=2019)


@pytest.mark.parametrize("first", [0, 1])
def test_the_hours_of_a_year_by_their_number(read, first):
    text = "hour,v\n" + "".join(f"{first + n},{n}\n" for n in range(8760))
    assert read(text, "2031-02-01").values.tolist() == [31 * 24, 31 * 24 + 1]
    assert read(text, "2031-12-31 23:00").values.tolist() == [8759, 0]


def test_a_legend_gives_the_clock_and_the_unit(read):
    text = "HH Stunde (MEZ)  {1..24}\nv  Lufttemperatur  [GradF]\n\nMM DD HH v\n***\n"
    text += "".join(f" 7 15 {n} {32 + 1.8 * v:.1f}\n" for n, v in enumerate(READINGS, 1))
    assert read(text, "2031-07-15 00:00", kind="temperature").values == approx([-3, -1])


@pytest.mark.parametrize(
    "minutes", [(15, 30, 45, 0), (15, 30, 45, 60), (0, 15, 30, 45), (0,), (30,), (60,)]
)
def test_an_epw_file_s_hours_end_at_their_number(read, minutes):
    text = "LOCATION,Field,NC,USA,TMY3,700001,36.0,-80.0,0.0,200.0\nCOMMENTS 1,x\nDATA PERIODS,1\n"
    for hour in range(1, 25):
        for part, minute in enumerate(minutes):
            text += f"2003,1,15,{hour},{minute},?9,5,-2,50,99000,0,0,300,{10 * hour + part}\n"
    keys = {"column": "Global Horizontal Radiation", "unit": "1", "kind": "ratio"}
    found = read(text, "2024-01-15 10:00", len(minutes), 60 // len(minutes), **keys)
    assert found.values.tolist() == [110 + part for part in range(len(minutes))]
