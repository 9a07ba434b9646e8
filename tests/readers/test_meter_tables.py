"""Meters' exports as tables: their labels, their units, their layouts and their gaps."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flexmarket.errors import InputError
from flexmarket.readers.tables import read_table
from flexmarket.scenario.build import RunBuilder
from meter_files import ENERGY_KWH, advised, rows_of

KWH = [0.6, 0.2, 0.9, 0.4]
RATES = ["low", "low", "high", "high"]
TWO_RATES = "t,Rate,v (kWh)\n" + "".join(
    f"2024-01-15 0{hour}:00,Drawn {rate},{kwh}\n2024-01-15 0{hour}:00,Fed in {rate},0.1\n"
    for hour, (rate, kwh) in enumerate(zip(RATES, KWH, strict=True))
)


def test_labels_that_take_turns_are_one_series(run_site):
    results = run_site(TWO_RATES, slots=4, column="v", where={"Rate": ["Drawn low", "Drawn high"]})
    assert (1000 * results.buses.inflexible_mw).tolist() == approx(KWH)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"where": {"Rate": "Drawn low"}},
        {"where": {"Rate": "Drawn high"}, "fill": "previous"},
    ],
)
def test_the_advice_for_two_rates_names_both(load_kw, keys):
    with pytest.raises(InputError) as refusal:
        load_kw(TWO_RATES, slots=4, **keys)
    assert load_kw(TWO_RATES, slots=4, where=advised(refusal.value)["where"]) == approx(KWH)


def test_a_label_from_other_days_does_not_stand_in_the_way_of_fill(load_kw):
    text = rows_of("t,v (kW),meter", ["1,new", None, "3,new", "3,new", "3,new"])
    text += rows_of("", ["7,old"] * 3, "2023-05-01")
    assert load_kw(text, slots=3, where={"meter": "new"}, fill="linear") == approx([1, 2, 3])


def test_full_width_signs_and_a_repeated_unit(load_kw):
    assert load_kw(rows_of("t,v（W）", ["５００", "250"])) == approx([0.5, 0.25])
    assert load_kw(rows_of("t,v (kWh)\n,kWh", [1, 2]), column="v (kWh)") == approx([1, 2])


def test_one_rate_alone_is_zero_at_the_times_of_the_other(load_kw):
    text = TWO_RATES + "2024-01-15 04:00,Drawn low,0.5\n"
    found = load_kw(text, slots=5, where={"Rate": "Drawn low"}, fill="zero")
    assert found == approx([0.6, 0.2, 0, 0, 0.5])


def test_one_rate_alone_reaches_as_far_as_the_other(load_kw):
    rates = ["2,night"] * 7 + ["3,day"] * 15 + ["2,night"] * 2
    text = rows_of("t,v (kWh),rate", rates)
    day_rate = {"where": {"rate": "day"}, "fill": "zero"}
    assert load_kw(text, slots=24, **day_rate) == approx([0] * 7 + [3] * 15 + [0] * 2)
    assert load_kw(text, slots=3, **day_rate) == approx([0] * 3)
    with pytest.raises(InputError, match="the run ends later"):
        load_kw(text, slots=25, **day_rate)


def test_a_running_total_is_described_as_one(read):
    text = rows_of("t,v (kWh)", [100, 101, 102, None, 106, 107])
    found = read(text, slots=5, kind="site power", running_total=True, fill="zero")
    assert found.values == approx([1, 1, 2, 2, 1])
    assert "in kWh as a running total" in found.understood
    assert "rows filled (zero): 0" in found.understood
    assert "across which the energy is spread: 1" in found.understood


def test_one_site_and_one_slot_are_counted_in_the_singular():
    scenario = {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 1},
        "demand": {"total_mw": 0.0},
        "market": {"kind": "tariff", "price": 50},
        "site": [{"name": "home", "load_kw": 1}],
    }
    said = str(list(RunBuilder(scenario).describe()))
    assert "1 site, at" in said
    assert "1 slot of" in said


def test_labels_side_by_side_are_added_and_each_has_to_be_whole(load_kw):
    where = {"Rate": ["Drawn low", "Fed in low"]}
    assert load_kw(TWO_RATES, where=where) == approx([0.7, 0.3])
    with pytest.raises(InputError, match="line 5"):
        load_kw(TWO_RATES.replace("01:00,Fed in low,0.1", "01:00,Fed in low,"), where=where)


def test_prices_side_by_side_are_not_added(read):
    text = "t,area,v\n" + "".join(f"2024-01-15 0{h}:00,{x},40\n" for h in (0, 1) for x in "NS")
    with pytest.raises(InputError, match="several rows have the time"):
        read(text, kind="price", where={"area": ["N", "S"]})


def test_listed_columns_are_added(run_site):
    text = rows_of("t,day (kWh),night (Wh)", ["0.5,0", "0,250"])
    results = run_site(text, column=["day", "night"])
    assert results.buses.inflexible_mw.tolist() == approx([0.0005, 0.00025])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"where": {"Rate": []}}, "where.Rate: should be a text"),
        ({"where": {"Rate": {"a": 1}}}, "where.Rate: should be a text"),
        ({"where": {"Rate": ["Drawn low"] * 2}}, "lists a value twice"),
        ({"where": {"Rate": ["Drawn low", "Drawn hihg"]}}, "did you mean 'Drawn high'"),
        ({"column": ["v", "v"]}, "lists a column twice"),
        ({"column": 5}, "column: should be the name of a column"),
    ],
)
def test_lists_that_are_refused(run_site, keys, cause):
    with pytest.raises(InputError, match=cause):
        run_site(TWO_RATES, **{"column": "v"} | keys)


def test_a_long_meter_number_is_found_as_it_is_written(load_kw):
    text = "t;meter;v (kWh)\n" + "".join(
        f'2024-01-15 0{h}:00;="54144882005035790{n}";{n}\n' for h in (0, 1) for n in (1, 2)
    )
    for number in (541448820050357902, "541448820050357902"):
        assert load_kw(text, where={"meter": number}) == approx([2, 2])


@pytest.mark.parametrize(
    ("name", "label", "keys"),
    [
        ("Channel", "Drawn (kWh)", {}),
        ("Channel", "Drawn (kWh)", {"where": {"Channel": "Drawn (kWh)"}}),
        ("entity", "sensor.import_kwh", {"where": {"entity": "sensor.import_kwh"}}),
        ("Måleenhed", "KWH", {}),
        ("Unit of measure", "kWh", {}),
        ("vUnit,costUnit", "kWh,EUR", {}),
    ],
)
def test_a_unit_in_the_rows(load_kw, name, label, keys):
    text = rows_of(f"t,v,{name}", [f"{kwh},{label}" for kwh in KWH[:3]], minutes=30)
    assert load_kw(text, slots=3, minutes=30, **keys) == approx([1.2, 0.4, 1.8])


def test_a_size_in_a_label_is_no_unit(read):
    text = rows_of("t,v,plant", ["3,Park 500 kW"] * 2)
    assert read(text, where={"plant": "Park 500 kW"}).values.tolist() == [3, 3]


@pytest.mark.parametrize("keys", [{}, {"unit": "kWh"}])
def test_rows_in_different_units_are_refused_until_some_are_chosen(load_kw, keys):
    text = rows_of("t,v,Unit", ["9,therms"] * 2) + rows_of("", ["0.6,kWh", "0.2,kWh"])
    with pytest.raises(InputError, match="different units") as refusal:
        load_kw(text, **keys)
    assert load_kw(text, **advised(refusal.value)) == approx([0.6, 0.2])


def test_reactive_energy_in_a_label_is_no_load(load_kw):
    with pytest.raises(InputError, match="'kVArh' is not a unit of site power"):
        load_kw(rows_of("t,v,Channel", ["1,Reactive (kVArh)"] * 2))


PERIOD = "{t:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S},{v}"


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u2009"])
def test_no_break_spaces_are_spaces(load_kw, space):
    text = rows_of("Period,v (kWh),Rate", ["1 200.5,Day rate", "0.2,Day rate"], form=PERIOD)
    found = load_kw(text.replace(" ", space), where={"Rate": "Day rate"})
    assert found == approx([1200.5, 0.2])


@pytest.mark.parametrize("hours", [3, 300])
@pytest.mark.parametrize("between", ["\n", "\nEnergy fed in\n", "\nTotal,5\n\n"])
@pytest.mark.parametrize("more", ["", ",ok"])
def test_either_of_two_tables_below_each_other(load_kw, hours, between, more):
    drawn = rows_of("Period drawn,Drawn (kWh)", ENERGY_KWH[:hours], form=PERIOD)
    header = "Period fed in,Fed in (Wh)" + more.replace("ok", "Quality")
    text = drawn + between + rows_of(header, ENERGY_KWH[:hours], form=PERIOD + more)
    assert load_kw(text, slots=hours, column="Drawn") == approx(ENERGY_KWH[:hours])
    assert load_kw(text, slots=hours, column="Fed in") == approx(ENERGY_KWH[:hours] / 1000)


def test_two_tables_that_take_turns_day_by_day(load_kw):
    text = "".join(
        f'"Data for {day}"\n'
        + rows_of(f"{name} period,{name} (kWh),Quality", [kwh] * 24, day, form=PERIOD + ",")
        for day in ("2024-01-15", "2024-01-16")
        for name, kwh in {"Drawn": 0.5, "Fed in": 0.25}.items()
    )
    assert load_kw(text, slots=48, column="Drawn") == approx([0.5] * 48)
    assert load_kw(text, slots=48, column="Fed in") == approx([0.25] * 48)


def test_a_second_table_with_its_columns_in_another_order_is_refused(load_kw):
    text = rows_of("t,v,w", ["1,9"] * 2) + rows_of("t,w,v", ["9,1"] * 2, "2024-01-15 02:00")
    with pytest.raises(InputError, match="line 4: a table with other names begins here"):
        load_kw(text, slots=4)


def test_no_rows_of_a_log_vanish_below_a_row_of_words(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("a,b,c\n1,2,3\nlost,unknown,none\n4,5,6\n\nNorth,Hall,\n7,8,9\n")
    assert len(read_table(path, ["a"], skip_broken=True)) == 5
    path.write_text("a,b,c\n1,2,3\n\nx,y,z\n4,5,6\n")
    with pytest.raises(InputError, match="line 4: a table with other names"):
        read_table(path, ["a"], skip_broken=True)


DAYS_ACROSS = "Hour Ending,03/15/2021,03/16/2021\n" + "".join(
    f"{hour},{100 + hour},{200 + hour}\n" for hour in range(1, 25)
)


def test_a_column_for_each_day(read):
    assert read(DAYS_ACROSS, "2021-03-16", 3, column="03/16/2021").values.tolist() == [
        201,
        202,
        203,
    ]
    for column in ("03/15/2021", "load"):
        assert read(DAYS_ACROSS, "2021-03-15 23:00", column=column).values.tolist() == [124, 201]
    renamed = DAYS_ACROSS.replace("Hour Ending", "Ώρα")
    assert read(renamed, "2021-03-15 23:00").values.tolist() == [124, 201]
    with pytest.raises(InputError, match="this day is not in the run"):
        read(DAYS_ACROSS, "2021-03-16", column="03/15/2021")


def test_days_across_with_no_name_above_the_hours(read):
    rows = "".join(f"{h:02} - {(h + 1) % 24:02};{h},5;{h},25\n" for h in range(24))
    found = read(f"Prices\n\n;16-01-2024;15-01-2024\n{rows}", "2024-01-15 23:00", kind="price")
    assert found.values.tolist() == [23.25, 0.5]


def test_days_across_are_one_site(run_site):
    results = run_site(DAYS_ACROSS, "2021-03-15 23:00")
    assert results.buses.inflexible_mw.tolist() == approx([0.124, 0.201])


@pytest.mark.parametrize(
    "form", ["{t:%Y-%m-%d},{t:%I %p},{v}", "{t:%Y/%m/%d},{t:%H:%M}～{end:%H:%M},{v}"]
)
def test_other_ways_to_write_the_hour(load_kw, form):
    text = rows_of("date,time,v (kWhs)", ENERGY_KWH[:24], form=form)
    assert load_kw(text, slots=24) == approx(ENERGY_KWH[:24])


def test_hours_across_that_are_named_by_am_and_pm(load_kw):
    ends = pd.date_range("2024-01-15 01:00", periods=24, freq="h")
    text = "Date," + ",".join(ends.strftime("%I %p KWH Usage"))
    text += "\n2024-01-15," + ",".join(map(str, ENERGY_KWH[:24]))
    assert load_kw(text, slots=24, column="kWh", hours_across=True) == approx(ENERGY_KWH[:24])


def test_a_price_with_vat_needs_its_unit(read):
    text = rows_of("t,value_inc_vat", [17.5, 21])
    keys = {"kind": "price", "column": "value_inc_vat"}
    with pytest.raises(InputError, match="VAT") as refusal:
        read(text, **keys)
    assert read(text, **keys, **advised(refusal.value)).values == approx([175, 210])


def test_the_times_of_a_french_load_curve_are_ends(load_kw):
    head = "Type de donnees;Unite;Pas\nCourbe de charge;W;\nHorodate;Valeur"
    text = rows_of(head, [100, 200, 300], form="{t:%Y-%m-%dT%H:%M}Z;{v}")
    assert load_kw(text, column="Valeur") == approx([0.2, 0.3])


def test_ranges_of_hours_under_any_name(read):
    text = "Dia,Tramo,v\n" + "".join(f"15/01/2024,{h:02}-{h + 1:02},{40 + h}\n" for h in range(24))
    assert read(text, slots=3, kind="price").values.tolist() == [40, 41, 42]


@pytest.mark.parametrize("order", [1, -1])
def test_a_midnight_after_the_evening_of_its_date_ends_that_day(load_kw, order):
    form = "{t:%Y-%m-%d},{end:%H:%M},{v}"
    header, *rows = rows_of("date,time,v (kW)", ENERGY_KWH[:96], minutes=30, form=form).split("\n")
    text = "\n".join([header, *rows[::order]])
    assert load_kw(text, slots=96, minutes=30) == approx(ENERGY_KWH[:96])


def test_the_date_of_the_end_does_not_date_the_start(load_kw):
    form = "{t:%d-%m-%Y;%H:%M};{end:%d-%m-%Y;%H:%M};{v}"
    header = "From (date);From (time);To (date);To (time);v (kW)"
    text = rows_of(header, [f"{kw:.2f}" for kw in ENERGY_KWH[:48]], form=form)
    assert load_kw(text, slots=48) == approx(ENERGY_KWH[:48], abs=0.0051)


def prices(first, hours):
    return [{"time": f"2024-01-15T0{hour}:00:00Z", "price": first + hour} for hour in hours]


def test_one_of_several_lists_in_json(read):
    lists = {"net": prices(40, range(3)), "gross": prices(70, range(3))}
    for document in (lists, {"data": [{"area": lists}]}):
        text = json.dumps(document)
        assert read(text, slots=3, kind="price", column="gross.price").values.tolist() == [
            70,
            71,
            72,
        ]
        with pytest.raises(InputError) as refusal:
            read(text, kind="price", column="price")
        found = read(text, kind="price", column="price", **advised(refusal.value))
        assert found.values.tolist() == [40, 41]


def test_lists_that_follow_each_other_are_joined(read):
    text = json.dumps({"today": prices(40, [0, 1]), "tomorrow": prices(40, [2, 3])})
    assert read(text, slots=4, kind="price", column="price").values.tolist() == [40, 41, 42, 43]


def test_each_list_has_the_unit_of_its_own_branch(read):
    net = {"unit": "EUR/MWh", "rows": prices(40, [0, 1])}
    gross = {"unit": "ct/kWh", "rows": prices(7, [0, 1])}
    text = json.dumps({"net": net, "gross": gross})
    assert read(text, kind="price", column="gross.rows.price").values.tolist() == approx([70, 80])
    with pytest.raises(InputError, match="several units"):
        read(text, kind="price", column="price")


@pytest.mark.parametrize("fill", [None, "previous", "linear"])
def test_a_stray_empty_row_changes_nothing(load_kw, fill):
    text = rows_of("t,v (kWh)", [0.4, 0.3, 0.5, 0.2, 0.6], minutes=30)
    text = text.replace(",0.5\n", ",0.5\n2024-01-15 01:06,Null\n")
    assert load_kw(text, slots=5, minutes=30, fill=fill) == approx([0.8, 0.6, 1, 0.4, 1.2])


def test_a_row_that_is_cut_short_lends_no_more_than_its_energy(load_kw):
    text = rows_of("t,v (kWh)", [1, 1, 1, None, 1, 1, 1]) + "2024-01-15 04:06,1\n"
    assert load_kw(text, slots=4, fill="linear")[3] == approx(1)


@pytest.mark.parametrize("fill", [None, "previous"])
@pytest.mark.parametrize("time", ["t", "end"])
def test_a_meter_that_changes_its_step_keeps_its_energy(load_kw, fill, time):
    form = f"{{{time}:%Y-%m-%d %H:%M}},{{v}}"
    text = rows_of(f"{time},v (kWh)", [2] * 6, form=form)
    text += rows_of("", [0.25] * 24, "2024-01-15 06:00", 15, form)
    assert load_kw(text, slots=12, fill=fill) == approx([2] * 6 + [1] * 6)


def test_empty_cells_may_mean_that_nothing_flowed(load_kw):
    text = rows_of("t,v (kWh)", ["", 1, "", None, 2])
    with pytest.raises(InputError, match='"zero" if nothing flowed'):
        load_kw(text, slots=5)
    assert load_kw(text, slots=5, fill="zero") == approx([0, 1, 0, 0, 2])


def test_a_sensor_may_report_twice_in_a_second(load_kw):
    seconds = [0, 10, 20, 20.2, 30, 40, 50, 60]
    times = pd.Timestamp("2024-01-15") + pd.to_timedelta(seconds, unit="s")
    text = "t,v (W)\n" + "".join(f"{t},{n * 100}\n" for n, t in enumerate(times))
    mean_w = np.diff(seconds) @ (100 * np.arange(7)) / 60
    assert load_kw(text, slots=1, minutes=1, fill="previous") == approx([mean_w / 1000])


@pytest.mark.parametrize(
    ("name", "cell", "cause"),
    [
        ("Meter", "004000000017", "a meter's number"),
        ("MPAN", "1200012345678", "a meter's number"),
        ("CUPS", "ES0021000013885722RK", "a meter's number"),
        ("Cost", "0.25", "named like something else"),
        ("Export (kWh)", "0.25", "named like something else"),
        ("Register", "1", "no unit of power or energy"),
    ],
)
def test_what_is_no_load_becomes_no_site(run_site, name, cell, cause):
    text = rows_of(f"t,Load (kW),{name}", [f"{kw},{cell}" for kw in KWH])
    with pytest.raises(InputError, match=cause) as refusal:
        run_site(text)
    assert f"'{name}'" in str(refusal.value)
    results = run_site(text, **advised(refusal.value))
    assert results.buses.inflexible_mw.tolist() == approx([0.0006, 0.0002])


def test_each_meter_of_a_wide_table_is_a_site(run_site):
    results = run_site(rows_of("t,Meter 1,Meter 2,4000000017", ["1,2,4", "2,0,1"]))
    assert results.buses.inflexible_mw.tolist() == approx([0.007, 0.003])


def test_consumption_without_a_unit_is_not_taken_for_power(load_kw):
    text = rows_of("t,Consumption", KWH, minutes=30)
    with pytest.raises(InputError, match="energy of its 30 min") as refusal:
        load_kw(text, column="Consumption")
    assert load_kw(text, column="Consumption", **advised(refusal.value)) == approx([0.8, 1.3])


def test_prices_per_kwh_are_not_taken_for_prices_per_mwh(read):
    text = rows_of("t,v", [0.2512, 0.31])
    with pytest.raises(InputError, match=r"no price is above 0\.31") as refusal:
        read(text, kind="price")
    assert read(text, kind="price", **advised(refusal.value)).values == approx([251.2, 310])
    assert read(text, kind="price", unit="EUR/MWh").values == approx([0.2512, 0.31])


@pytest.mark.parametrize(("kind", "cause"), [("site power", "no site draws"), ("power", "no grid")])
def test_sizes_that_cannot_be_meant(read, kind, cause):
    text = rows_of("t,v", [4e9, 3e9])
    with pytest.raises(InputError, match=cause):
        read(text, kind=kind)
    assert read(text, kind=kind, scale=1e-6).values == approx([4e9, 3e9])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (rows_of("t,v", ENERGY_KWH[:9], minutes=30), 'unit = "kWh"'),
        (rows_of("t,v", np.rint(1000 * ENERGY_KWH[:24])), "a home's W"),
        (rows_of("t,v (kW)", ENERGY_KWH[:12], "2024-01-15 00:15", 15), 'stamps = "end"'),
    ],
    ids=range(3),
)
def test_what_was_taken_for_granted_is_said(read, text, doubt):
    (remark,) = read(text, "2024-01-15 01:00", kind="site power").remarks
    assert doubt in remark
    assert not read(text, "2024-01-15 01:00", kind="site power", unit="kW", stamps="start").remarks


@pytest.mark.parametrize("values", [[1, None, 3, 4, 5], [None, None, 3, 4, 5]])
def test_zone_is_not_advised_for_times_with_their_offsets(read, values):
    for mark, helps in {"": True, "Z": False}.items():
        text = rows_of("t,v", values, "2024-01-14", form="{t:%Y-%m-%dT%H:%M}" + mark + ",{v}")
        with pytest.raises(InputError) as refusal:
            read(text, "2024-01-14", 4)
        assert ("zone" in str(refusal.value)) == helps


def test_a_doubt_reaches_the_results(run_site):
    (remark,) = run_site(rows_of("t,v", KWH, minutes=30), column="v").summary["remarks"]
    assert "site[home].load_kw" in remark and "taken as kW" in remark


def test_low_prices_without_a_unit_are_remarked_on(read):
    assert "ct/kWh" in read(rows_of("t,v", 20 * ENERGY_KWH[:24]), kind="price").remarks[0]
    assert not read(rows_of("t,v", 200 * ENERGY_KWH[:24]), kind="price").remarks


def test_the_manual_s_first_file_gives_what_the_page_says(tmp_path, command):
    page = (Path(__file__).parents[2] / "docs/reference/files.md").read_text("utf-8")
    for name, language in {"meter.csv": "text", "home.toml": "toml"}.items():
        (tmp_path / name).write_text(re.search(rf"(?s)```{language}\n(.*?)```", page)[1], "utf-8")
    said = " ".join(command("check", str(tmp_path / "home.toml")).output.split())
    assert "0.4 to 1.8 kW" in said and "0.4 to 1.8 kW" in page
