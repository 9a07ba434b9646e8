"""A meter's running total is read as the energy between its readings."""

import numpy as np
import pytest
from pytest import approx

from flexmarket.errors import InputError
from meter_files import ENERGY_KWH, advised, rows_of


def totals(first=8354.0, count=48):
    return np.round(first + np.append(0, np.cumsum(ENERGY_KWH[:count])), 3).tolist()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("time", ["time", "end time"])
def test_a_total_is_known_by_its_numbers(read, order, time):
    header, *rows = rows_of(f"{time},v (kWh)", totals(), minutes=30).splitlines()
    found = read("\n".join([header, *rows[::order]]), slots=48, minutes=30, kind="site power")
    assert found.values == approx(2 * ENERGY_KWH[:48])
    assert "running total" in found.understood and "running total" in found.remarks[0]


def test_a_few_readings_of_an_old_meter_are_enough(load_kw):
    assert load_kw(rows_of("t,v", totals(count=2)), unit="kWh") == approx(ENERGY_KWH[:2])


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("t,v", totals()),
        ("t,v (kWh)", totals(0, 30)),
        ("t,v (kWh)", [*totals(0, 23), *np.cumsum(ENERGY_KWH[23:48])]),
    ],
    ids=["no unit", "from zero", "a reset each day"],
)
def test_a_likely_total_is_asked_about(load_kw, header, values):
    text = rows_of(header, values)
    with pytest.raises(InputError, match="running total") as refusal:
        load_kw(text, slots=30)
    assert load_kw(text, slots=30, **advised(refusal.value)) == approx(ENERGY_KWH[:30])
    assert load_kw(text, running_total=False) == approx(values[:2])


def test_a_few_daily_readings_are_asked_about(load_kw):
    text = rows_of("t,v (kWh)", [5000, 5012, 5024, 5036], minutes=1440)
    with pytest.raises(InputError, match="running total") as refusal:
        load_kw(text)
    assert load_kw(text, **advised(refusal.value)) == approx([0.5, 0.5])


def test_a_register_that_stands_still_is_no_load(load_kw):
    text = rows_of("t,v (kWh)", [3095.123] * 30)
    with pytest.raises(InputError, match="running total") as refusal:
        load_kw(text)
    assert load_kw(text, **advised(refusal.value)) == [0, 0]


def test_a_region_s_morning_is_no_total(read):
    rising = np.round(40_000 + 300 * np.cumsum(ENERGY_KWH[:24]))
    assert read(rows_of("t,v", rising, minutes=5), minutes=5).values == approx(rising[:2])
    with pytest.raises(InputError, match="running_total"):
        read(rows_of("t,v (MWh)", rising, minutes=5), minutes=5)


def test_repeating_the_column_s_unit_still_takes_it_as_it_is(read):
    found = read(rows_of("t,v (MWh)", range(500, 524)), unit="MWh")
    assert found.values.tolist() == [500, 501]
    assert "set running_total" in found.remarks[0]


@pytest.mark.parametrize("hole", [None, "unavailable", 0])
@pytest.mark.parametrize("fill", ["linear", "previous", "zero"])
def test_missing_readings_neither_lose_energy_nor_add_any(read, hole, fill):
    values = totals()
    values[10:13] = [hole] * 3
    text = rows_of("t,v (kWh)", values)
    keys = {"slots": 48, "kind": "site power", "running_total": True}
    with pytest.raises(InputError, match="first reading after a gap"):
        read(text, **keys)
    found = read(text, fill=fill, **keys)
    expected = ENERGY_KWH[:48].copy()
    expected[9:13] = expected[9:13].mean()
    assert found.values == approx(expected)
    assert found.filled == 3


def test_a_new_meter_with_a_lower_total(load_kw):
    text = rows_of("t,v (kWh)", [900, 901, 903, 400, 402])
    with pytest.raises(InputError, match=r"line 5.*less than the reading before") as refusal:
        load_kw(text, slots=4, running_total=True)
    assert load_kw(text, slots=4, running_total=True, **advised(refusal.value)) == approx(
        [1, 2, 0, 2]
    )


def test_readings_at_uneven_times(load_kw):
    text = "t,v (kWh)\n2024-01-14 23:45,10\n2024-01-15 00:45,12\n2024-01-15 01:05,15\n"
    text += "2024-01-15 02:00,16\n"
    assert load_kw(text, running_total=True) == approx([1.5 + 2.25, 0.75 + 1])


def test_the_totals_of_two_rates_are_added(load_kw):
    text = rows_of("t,v (kWh),rate", [f"{x},day" for x in totals()])
    text += rows_of("", [f"{x},night" for x in totals(2000)])
    assert load_kw(text, where={"rate": ["day", "night"]}) == approx(2 * ENERGY_KWH[:2])
    with pytest.raises(InputError, match="choose with where"):
        load_kw(text, running_total=True)


def test_only_energy_has_a_total(read):
    with pytest.raises(InputError, match="running_total needs energy"):
        read(rows_of("t,v (kW)", totals()), running_total=True)
