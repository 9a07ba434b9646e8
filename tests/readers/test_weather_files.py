"""Temperatures, and typical years in TMY3, EPW and plain tables."""

from functools import partial

import pandas as pd
import pytest

from flexmarket.errors import InputError

YEARS = [1988, 1996, 1990, 1980, 1986, 1989, 1981, 2001, 2003, 1980, 1994, 1980]
NEW_YORK = "America/New_York"


def code(month, day, hour):
    """A temperature that tells its hour of the year."""
    return round(month + day / 100 + hour / 10_000, 4)


def hours_of_a_year():
    for day in pd.date_range("2023-01-01", "2023-12-31"):
        for hour in range(1, 25):
            yield YEARS[day.month - 1], day.month, day.day, hour, code(day.month, day.day, hour)


def tmy3():
    head = '700001,"SOME FIELD",NC,-5.0,36.0,-80.0,200\n'
    head += "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C),Dry-bulb source,Wspd (m/s)\n"
    return head + "".join(
        f"{m:02}/{d:02}/{y},{h:02}:00,500,{c},A,3\n" for y, m, d, h, c in hours_of_a_year()
    )


def epw(minute=0):
    head = "LOCATION,Some Field,NC,USA,TMY3,700001,36.0,-80.0,-5.0,200.0\nDESIGN CONDITIONS,0\n"
    head += "COMMENTS 1,made up; in °F\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n"
    return head + "".join(
        f"{y},{m},{d},{h},{minute},?9?9,{c},-2.0{',7' * 27}\n"
        for y, m, d, h, c in hours_of_a_year()
    )


TMY3 = tmy3()
EPW = epw()


@pytest.fixture
def warmth(read):
    return partial(read, kind="temperature")


@pytest.mark.parametrize(
    ("name", "cells", "keys"),
    [
        ("v", (10, 20), {}),
        ("v (°C)", (10, 20), {}),
        ("v [degF]", (50, 68), {}),
        ("v (K)", (283.15, 293.15), {}),
        ("v ℉", (50, 68), {}),
        ("temp_f", (50, 68), {"column": "temp_f"}),
        ("TempF", (50, 68), {"column": "TempF"}),
        ("v", (50, 68), {"unit": "°F"}),
        ("v", (283.15, 293.15), {"unit": "K"}),
    ],
)
def test_temperatures_are_interpolated_at_the_slots_middles(warmth, name, cells, keys):
    text = f"t,{name}\n2024-01-15 00:00,{cells[0]}\n2024-01-15 01:00,{cells[1]}\n"
    assert warmth(text, minutes=30, **keys).values == pytest.approx([12.5, 17.5])


def test_readings_may_be_uneven_and_the_last_is_held(warmth):
    clocks = {"00:00": 0, "01:00": 4, "01:30": 9, "02:00": 6, "03:00": 8, "04:00": 2, "05:00": 4}
    text = "t,v\n" + "".join(f"2024-01-15 {clock},{c}\n" for clock, c in clocks.items())
    assert warmth(text, slots=6).values.tolist() == [2, 9, 7, 5, 3, 4]


def test_a_mean_over_an_interval_stands_at_its_middle(warmth):
    text = "t,v\n2024-01-15 00:00 - 01:00,3\n2024-01-15 01:00 - 02:00,5\n"
    assert warmth(text).values.tolist() == [3, 5]


@pytest.mark.parametrize("text", [TMY3, EPW, epw(minute=60)], ids=["tmy3", "epw", "epw-60"])
@pytest.mark.parametrize(
    ("start", "zone", "hours"),
    [
        ("2025-01-15 11:30", NEW_YORK, [(1, 15, 12), (1, 15, 13)]),
        ("2025-07-15 11:30", NEW_YORK, [(7, 15, 11), (7, 15, 12)]),
        ("2025-07-15 11:30", "UTC", [(7, 15, 7), (7, 15, 8)]),
        ("2025-03-09 00:30", NEW_YORK, [(3, 9, 1), (3, 9, 2), (3, 9, 3)]),
        ("2025-12-31 23:30", NEW_YORK, [(12, 31, 24), (1, 1, 1)]),
        ("2025-02-28 23:30", NEW_YORK, [(2, 28, 24), (3, 1, 1)]),
        ("2024-02-28 23:30", NEW_YORK, [(2, 28, 24), (2, 28, 1)]),
        ("2024-02-29 23:30", NEW_YORK, [(2, 28, 24), (3, 1, 1)]),
    ],
)
def test_a_typical_year_maps_onto_the_run(warmth, text, start, zone, hours):
    series = warmth(text, start, len(hours), run_zone=zone, column="dry bulb")
    assert series.values == pytest.approx([code(*hour) for hour in hours])
    assert "in UTC-05:00" in series.understood
    assert ("28 February again" in series.understood) == start.startswith("2024-02")


@pytest.mark.parametrize("text", [TMY3, EPW], ids=["tmy3", "epw"])
@pytest.mark.parametrize(
    "name", ["Dry Bulb Temperature", "temperature", "temp_air", "Dry-bulb (C)"]
)
def test_names_of_the_air_temperature(warmth, text, name):
    assert warmth(text, column=name).values == pytest.approx([1.14195, 1.14205])


def test_a_zone_moves_the_station_but_keeps_standard_time(warmth):
    berlin = {"run_zone": "Europe/Berlin", "zone": "Europe/Berlin"}
    series = warmth(EPW, "2025-07-15 11:30", 1, column="dry bulb", **berlin)
    assert series.values == pytest.approx([code(7, 15, 11)])


@pytest.mark.parametrize("text", [TMY3, EPW], ids=["tmy3", "epw"])
def test_the_station_is_found_below_a_title_and_missed_if_damaged(warmth, text):
    assert "in UTC-05:00" in warmth("Our site\n" + text, column="dry bulb").understood
    damaged = text.replace(",-5.0,", ",?,", 1)
    with pytest.raises(InputError, match=r"station.*set the series' zone"):
        warmth(damaged, column="dry bulb")
    assert "in UTC-05:00" in warmth(damaged, column="dry bulb", zone=NEW_YORK).understood


def test_a_plain_table_with_months_from_different_years_is_typical(warmth):
    rows = [f"{y}{m:02}{d:02}:{h - 1:02}00,{c}\n" for y, m, d, h, c in hours_of_a_year()]
    series = warmth("time(UTC),v\n" + "".join(rows), "2025-06-30 22:30")
    assert series.values == pytest.approx([code(6, 30, 24), code(7, 1, 1)])


@pytest.mark.parametrize(("text", "mark"), [(TMY3, "-9900"), (EPW, "99.9")], ids=["tmy3", "epw"])
def test_codes_for_missing_values_are_gaps(warmth, text, mark):
    text = text.replace(",1.142,", f",{mark},")
    with pytest.raises(InputError, match=rf"line 33[46].*'{mark}' is a code for a missing.*fill"):
        warmth(text, column="dry bulb")
    series = warmth(text, column="dry bulb", fill="linear")
    assert (*series.values, series.filled) == pytest.approx((1.14195, 1.14205, 1))


@pytest.mark.parametrize(
    ("text", "column", "kind", "cause"),
    [
        (TMY3, "GHI", "power", r"'W/m\^2' is not a unit of power"),
        (TMY3, "Wspd", "power", "'m/s' is not a unit of power"),
        (TMY3, "Wspd", "temperature", "'m/s' is not a unit of temperature"),
        (EPW, "Global Horizontal Radiation", "power", "'Wh/m2' is not a unit of power"),
        (EPW, "dry bulb", "price", "'°C' is not a unit of price"),
        (EPW, "Albedo", "power", "weather data"),
        ("t,ghi\n2024-01-15,1\n2024-01-16,1\n", "ghi", "power", "weather data"),
        ("t,v\n2024-01-15,50\n2024-01-16,55\n2024-01-17,85\n", "v", "temperature", "'85'.*°F"),
    ],
    ids=range(8),
)
def test_other_quantities_are_refused(read, text, column, kind, cause):
    with pytest.raises(InputError, match=cause):
        read(text, column=column, kind=kind)
