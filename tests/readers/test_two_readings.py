"""What was read is checked against the rest of the file. Two possible readings are refused."""

import pandas as pd
import pytest

import flexmarket
from flexmarket.errors import InputError

BERLIN = "Europe/Berlin"


def counted(header, times, form="{0:%F %R}"):
    """Values count the rows from 0."""
    return header + "".join(f"\n{form.format(time)},{n}" for n, time in enumerate(times))


@pytest.mark.parametrize("fill", [None, "linear", "previous"])
@pytest.mark.parametrize(
    "clocks",
    [
        ["00:00", "one", "02:00", "03:00", "04:00"],
        ["00:00", "00:3O", "01:00", "01:3O", "02:00", "02:3O"],  # looks hourly without them
    ],
)
def test_a_time_that_was_not_understood_is_no_gap(read, clocks, fill):
    with pytest.raises(InputError, match=r"line 3.*is not a date and time"):
        read(counted("t,v", clocks, "2024-01-15 {}"), fill=fill)


def test_a_day_of_utc_in_local_time_is_stamped_at_its_starts(read):
    times = pd.date_range("2024-01-15", periods=24, freq="h", tz="UTC").tz_convert(BERLIN)
    noon = {"start": "2024-01-15 12:00", "run_zone": BERLIN}
    assert read(counted("t,v", times, "{}"), **noon).values.tolist() == [11, 12]
    pairs = [f"{time.tz_convert('UTC'):%F %R},{time:%F %R}" for time in times]
    assert read(counted("t,local,v", pairs, "{}"), time=("local",), **noon).values[0] == 11
    with pytest.raises(InputError, match=r'ends of their intervals, or the starts.*stamps = "end"'):
        read(counted("t,v", times), **noon)
    assert read(counted("t,v", times), stamps="start", **noon).values[0] == 11
    assert read(counted("t,v", times), stamps="end", **noon).values[0] == 12


def test_local_standard_time_has_no_summer_time(read):
    text = counted("Dates in LST\nt,v", pd.date_range("2024-07-15", periods=24, freq="h"))
    assert read(text, "2024-07-15 12:00", run_zone=BERLIN).values.tolist() == [11, 12]


@pytest.mark.parametrize(
    ("name", "keys", "value"),
    [
        ("v", {"unit": "10 MW"}, 30),
        ("v", {"unit": "2.5 kW"}, 0.0075),
        ("v", {"unit": "1,000 kWh"}, 3),
        ("v", {"unit": "10^4 kW"}, 30),
        ("v", {"column": "v (kW)"}, 0.003),
        ("v", {"column": "v_gw"}, 3000),
        ("v (x10 MW)", {}, 30),
        ("v (thousand MWh)", {}, 3000),
        ("v (0.1 °C)", {"kind": "temperature"}, 0.3),
        ("v [1/10 °C]", {"kind": "temperature"}, 0.3),
        ("v (5 kW)", {}, 0.003),
        ("v (10 kW)", {"unit": "kW"}, 0.003),
    ],
)
def test_a_factor_before_a_unit_and_a_unit_that_the_user_adds(read, name, keys, value):
    text = f"t,{name}\n2024-01-15 00:00,3\n2024-01-15 01:00,3\n"
    assert read(text, **keys).values == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "unit", "cause"),
    [("v (10MW)", None, 'set unit = "10 MW" or "MW"'), ("v", "MW/10", "is no factor")],
)
def test_a_number_that_may_be_no_factor(read, name, unit, cause):
    with pytest.raises(InputError, match=cause):
        read(f"t,{name}\n2024-01-15 00:00,3\n2024-01-15 01:00,3\n", unit=unit)


@pytest.mark.parametrize(
    ("head", "cell"),
    [("t,v,Unité", ",kW"), ("Meter,Unite\n1,kW\nt,v", ""), ("Einheit,kW\nt,v", "")],
)
def test_a_unit_apart_from_the_column_s_name(read, head, cell):
    text = f"{head}\n2024-01-15 00:00,3{cell}\n2024-01-15 01:00,3{cell}\n"
    assert read(text).values == pytest.approx(0.003)


def test_a_unit_in_a_column_of_unknown_meaning_is_asked_about(read):
    with pytest.raises(InputError, match="mentions kW; set unit"):
        read("t,v,x\n2024-01-15 00:00,3,kW\n2024-01-15 01:00,3,kW\n")


def test_weather_services_that_keep_utc_without_saying_so(read):
    text = counted("MESS_DATUM,v", pd.date_range("2024-01-15", periods=9, freq="h"), "{:%Y%m%d%H}")
    assert read(text, "2024-01-15 03:00", run_zone=BERLIN).values.tolist() == [2, 3]
    assert read(text, "2024-01-15 03:00", run_zone=BERLIN, zone=BERLIN).values.tolist() == [3, 4]


def spoiled(time):
    """As a spreadsheet leaves a date that it read month first wherever it could."""
    return f"{time:%Y-%d-%m %R}" if time.day <= 12 else f"{time:%F %R}"


def test_swapped_dates_in_a_series_are_not_filled_over(read):
    text = counted("t,v", map(spoiled, pd.date_range("2024-02-25", "2024-03-20", freq="h")), "{}")
    with pytest.raises(InputError, match=r"3 January 2024.*1 March 2024.*swapped_dates"):
        read(text, "2024-03-05", fill="linear")
    assert read(text, "2024-03-05", swapped_dates=True).values.tolist() == [216, 217]
    days = pd.date_range("2024-03-01", "2024-03-20")
    spans = [f"{spoiled(day)},{spoiled(day + pd.Timedelta(days=1))}" for day in days]
    mended = read(counted("from,to,v", spans, "{}"), "2024-03-05", 2, 1440, swapped_dates=True)
    assert mended.values.tolist() == [4, 5]


@pytest.fixture
def run_log(tmp_path):
    """The summary of a fleet from logs with these texts, in the first half of May."""

    def run_log(*texts, columns=(), **keys):
        files = [tmp_path / f"log{number}.csv" for number in range(len(texts))]
        for file, text in zip(files, texts, strict=True):
            file.write_text(text)
        columns = {"arrival": "in", "departure": "out", "energy_kwh": "e"} | dict(columns)
        fleet = {"name": "log", "kind": "ev", "file": files, "columns": columns, "power_kw": 11}
        time = {"start": "2024-05-06 00:00", "zone": BERLIN, "slot_minutes": 240, "slots": 60}
        market = {"kind": "tariff", "price": 50}
        results = flexmarket.run({"time": time, "market": market, "fleet": [fleet | keys]})
        return results.summary["fleets"]["log"]

    return run_log


def nights(days, write=str, energy=10):
    arrivals = [pd.Timestamp(2024, 5, day, 20) for day in days]
    rows = [f"{write(at)},{write(at + pd.Timedelta(hours=10))},{energy}" for at in arrivals]
    return "\n".join(["in,out,e", *rows])


@pytest.mark.parametrize(
    ("days", "sign"), [(range(6, 15), "the order of the rows"), ([6, 8], "its stay of .. days")]
)
def test_swapped_dates_in_a_log(run_log, days, sign):
    with pytest.raises(InputError, match=f"{sign} points to . May 2024.*swapped_dates = true"):
        run_log(nights(days, spoiled))
    mended = run_log(nights(days, spoiled), swapped_dates=True)
    assert mended["energy_mwh"] == pytest.approx(0.01 * len(days))


def test_a_log_in_no_order_is_not_taken_for_swapped(run_log):
    assert run_log(nights([9, 6, 13, 7, 14, 11, 8, 12, 10]))["devices"] == 9


@pytest.mark.parametrize(("energy", "unit"), [(10_000, "Wh"), (0.01, "MWh")])
def test_energy_that_does_not_fit_the_stays_needs_its_unit(run_log, energy, unit):
    text = nights([6, 7], energy=energy)
    with pytest.raises(InputError, match=rf"call the column 'e \({unit}\)'"):
        run_log(text)
    assert run_log(text, columns={"energy_kwh": f"e ({unit})"})["energy_mwh"] == pytest.approx(0.02)


def test_dates_as_a_browser_prints_them(run_log):
    def printed(time):
        return f"{time:%a %b %d %Y %T} GMT+0200 (Central European Summer Time)"

    assert run_log(nights([6, 7], printed)) == run_log(nights([6, 7]))


def test_a_log_with_its_dates_over_three_columns(run_log):
    text = "y,m,d,at,out,e\n2024,5,6,20:00,2024-05-07 06:00,10"
    assert run_log(text, columns={"arrival": ["y", "m", "d", "at"]}) == run_log(nights([6]))


def test_a_stay_in_two_downloads_counts_once(run_log):
    fleet = run_log(nights(range(6, 11)), nights(range(10, 15)))
    assert (fleet["devices"], fleet["file_rows"]["broken"]["rows"]) == (9, 1)
