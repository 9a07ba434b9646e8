"""Operators' own exports, read with no more than their file and column."""

import pandas as pd
import pytest

from flexmarket.errors import InputError
from flexmarket.readers.series.reading import read_series
from flexmarket.readers.series.source import SeriesSource
from flexmarket.timeline import Timeline

NESO = "neso_demanddata_2019.csv"
SMARD = "smard_load_2024_mar-oct_15min.csv"
ENTSOE = "entsoe_total_load_FI_2015.csv"
ERCOT = "ercot_Native_Load_2021.csv"
PJM = "pjm_hrl_load_metered_rto_2025.csv"
AEMO = "aemo_PRICE_AND_DEMAND_202010_VIC1.csv"


@pytest.fixture
def read(shared):
    def read(name, column, day, run_zone, hours, minutes=60, quantity="power", **keys):
        timeline = Timeline(pd.Timestamp(day, tz=run_zone), minutes, hours * 60 // minutes)
        source = SeriesSource(shared / "data" / "series" / name, column, **keys)
        return read_series(source, timeline, quantity).values

    return read


@pytest.mark.parametrize(
    ("name", "column", "day", "zone", "hours", "minutes", "energy_mwh", "first_mw"),
    [
        (NESO, "ND", "2019-10-27", "Europe/London", 25, 30, 670_192.50, 22_260),
        (
            "neso_demanddata_2025.csv",
            "ND",
            "2025-03-30",
            "Europe/London",
            23,
            30,
            476_945.5,
            20_203,
        ),
        (PJM, "mw", "2025-11-02", "America/New_York", 25, 60, 1_955_766.42, 75_364.132),
        (ENTSOE, "Actual Total Load", "2015-03-29", "Europe/Berlin", 23, 60, 213_728, 9_052),
        (SMARD, "Netzlast", "2024-10-27", "Europe/Berlin", 25, 15, 1_096_052, 39_275),
        (AEMO, "TOTALDEMAND", "2020-10-14", "Australia/Brisbane", 24, 30, 106_691.36, 4_436.18),
        (ERCOT, "ERCOT", "2021-11-07", "America/Chicago", 25, 60, 909_239.73, 33_823.23),
    ],
)
def test_demand(read, name, column, day, zone, hours, minutes, energy_mwh, first_mw):
    power_mw = read(name, column, day, zone, hours, minutes)
    assert power_mw.sum() * minutes / 60 == pytest.approx(energy_mwh, abs=0.011)
    assert power_mw[0] == pytest.approx(first_mw, abs=0.006)


def test_prices(read):
    name = "smard_day_ahead_prices_2024.csv"
    column = "Deutschland/Luxemburg"
    prices = read(name, column, "2024-05-12", "Europe/Berlin", 24, quantity="price")
    assert (prices.sum(), prices.min()) == pytest.approx((42.75, -135.45))


def test_a_file_with_no_numbers_is_refused(read):
    name = "entsoe_day_ahead_prices_2020_all_missing.csv"
    with pytest.raises(InputError, match=r"no number in any .* 'n/e'"):
        read(name, "Day-ahead Price", "2020-05-12", "Europe/Berlin", 24, quantity="price")


@pytest.mark.parametrize(
    ("name", "column", "day", "zone", "hours"),
    [
        (NESO, "ND", "2019-01-01", "Europe/London", 8760),
        (ERCOT, "ERCOT", "2021-01-01", "America/Chicago", 8760),
        (SMARD, "Netzlast", "2024-03-01", "Europe/Berlin", 5880),
    ],
)
def test_a_whole_file_has_no_gap(read, name, column, day, zone, hours):
    assert read(name, column, day, zone, hours).min() > 10_000


def test_a_missing_value_in_the_repeated_hour_is_named(read):
    with pytest.raises(InputError, match=r"line 7133, .*'N/A' is not a number"):
        read(ENTSOE, "Actual Total Load", "2015-10-25", "Europe/Berlin", 25)


def test_british_periods_in_a_utc_run(read):
    assert read(NESO, "ND", "2019-01-01", "UTC", 1, 30)[0] == 23_808
    with pytest.raises(InputError, match=r"2019-03-31 has 46 periods, but 48 in UTC.*zone"):
        read(NESO, "ND", "2019-07-01", "UTC", 24)
    assert read(NESO, "ND", "2019-10-26 23:00", "UTC", 1, 30, zone="Europe/London")[0] == 22_260


def test_the_missing_value_is_filled_on_request(read):
    power_mw = read(ENTSOE, "Actual Total Load", "2015-10-25", "Europe/Berlin", 25, fill="linear")
    assert 7000 < power_mw.min() < power_mw.max() < 11_000


@pytest.mark.parametrize(
    ("name", "zone", "highest_c"),
    [
        ("tmy3_723170TYA_greensboro.csv", "America/New_York", 32.2),
        ("USA_AZ_Davis-Monthan.AFB.722745_TMY3.epw", "America/Phoenix", 35.0),
    ],
)
def test_weather(shared, name, zone, highest_c):
    source = SeriesSource(shared / "data" / "weather" / name, "dry bulb")
    # These slots have their middles on the hour, where the readings are.
    day = Timeline(pd.Timestamp("2025-07-15 00:30", tz=zone), 60, 24)
    assert read_series(source, day, "temperature").values.max() == pytest.approx(highest_c)
    years = Timeline(pd.Timestamp("2023-12-01", tz=zone), 60, 2 * 8760)
    assert read_series(source, years, "temperature").values.min() > -20
