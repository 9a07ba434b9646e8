"""Charging logs: JSON records, broken rows, durations, and the limits of a file."""

import json

import numpy as np
import pandas as pd
import pytest

from flexmarket.errors import Faults, InputError
from flexmarket.readers import limits
from flexmarket.readers.tables import read_table

RECORDS = [
    {"in": "Mon, 25 Mar 2019 16:24:42 GMT", "kWhTaken": 6.146, "asked": None},
    {"in": "Tue, 26 Mar 2019 01:00:00 GMT", "kWhTaken": 3, "asked": [{"kWh": 8, "note": "]}"}]},
    {"in": None, "kWhTaken": 1.5, "site": {"paid": True}},
]
WHOLE = json.dumps({"_meta": {"links": [{"to": "x"}]}, "_items": RECORDS}, indent=1)


@pytest.fixture
def table(tmp_path):
    def table(text, wanted=(), **keys):
        path = tmp_path / "log"
        path.write_text(text, encoding="utf-8")
        return read_table(path, wanted, **keys)

    return table


@pytest.mark.parametrize("text", [WHOLE, json.dumps(RECORDS), "\n".join(map(json.dumps, RECORDS))])
def test_json_records(table, text):
    read = table(text, ["kWhTaken"])
    faults = Faults()
    assert read.numbers("kWhTaken", faults, "Wh") == pytest.approx([6146, 3000, 1500])
    assert read.texts("asked.0.kWh").tolist() == ["", "8", ""]
    assert read.texts("site.paid").tolist() == ["", "", "true"]
    times = read.times(["in"], "America/Los_Angeles", faults)
    assert times[:2].strftime("%d %H:%M").tolist() == ["25 09:24", "25 18:00"]
    assert [fault.split(":")[0] for fault in faults.found] == ["log, record 3, column 'in'"]


def test_json_that_breaks_off_anywhere_in_a_record(table):
    text = json.dumps({"_items": RECORDS})
    first_end = text.index("null}") + 5
    second_end = text.index("}]}, ") + 3
    for end in range(first_end, second_end):
        read = table(text[:end], skip_broken=True)
        assert (len(read), [place for place, _ in read.broken]) == (1, ["log, record 2"])
    with pytest.raises(InputError, match="record 2: the file breaks off"):
        table(text[: second_end - 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"a": 1},\n{"a" 2},\n{"a": 3}]', "line 2: this is not valid JSON"),
        ('[{"a": 1', "breaks off"),
        ('{"a": [1, 2]}', "no list of records"),
        ("[]", "no list of records"),
        ('[{"a": 1}, 5]', "record 2: this is no record"),
        ('{"x": [{"a": 1}], "y": [{"a": 2}]}', "keep one"),
        ('[{"a":' * 20 + "1" + "}]" * 20, "more than 32 levels"),
        ("[" * 100_000, "more than 32 levels"),
        (json.dumps([{"a": [0] * 2001}]), "more than 2,000 different fields"),
    ],
    ids=range(9),
)
def test_json_that_is_refused(table, text, cause):
    with pytest.raises(InputError, match=cause):
        table(text, ["a"])


def test_broken_rows_are_listed_on_request(table):
    read = table("a,b,c\n1,2,3\n4,5\n6,7,8,9\n10,11,12\n13,1", skip_broken=True)
    assert read.numbers("a", Faults()).tolist() == [1, 10]
    assert [(place, cause.split(",")[0]) for place, cause in read.broken] == [
        ("log, line 3", "the row has 2 cells"),
        ("log, line 4", "the row has 4 cells"),
        ("log, line 6", "the row has 2 cells"),
    ]
    assert read.place(1) == "log, line 5"


@pytest.mark.parametrize("row", ['4,5,"open', '4,"open,6'])
def test_an_open_quote_is_never_skipped(table, row):
    with pytest.raises(InputError, match="line 3: a quote is left open"):
        table(f"a,b,c\n1,2,3\n{row}\n7,8,9\n7,8,9\n", skip_broken=True)


@pytest.mark.parametrize(
    ("name", "cell", "hours"),
    [
        ("stay", "1:30:00", 1.5),
        ("stay (hh:mm:ss)", "100:15", 100.25),
        ("stay (mm:ss)", "90:00", 1.5),
        ("stay (min)", "1:30", 1.5),
        ("stay (min)", "90", 1.5),
        ("minutesAvailable", "90", 1.5),
        ("stay", "1 day, 2:00:00", 26),
        ("stay", "1h 30m", 1.5),
        ("stay", "1:75:00", np.nan),
        ("stay", "", np.nan),
    ],
)
def test_durations(table, name, cell, hours):
    faults = Faults()
    values = table(f"id;{name}\n1;{cell}\n").numbers(name, faults, "h")
    np.testing.assert_allclose(values, [hours])
    assert len(faults.found) == np.isnan(hours)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("0014-11-18 15:40:26", "2014-11-18 15:40:26Z"), ("0001-01-01 00:00:00", None)],
)
def test_odd_years(table, cell, expected):
    times = table(f"t\n{cell}\nNA\n2015-01-01 10:00\n").times(["t"], "UTC", Faults())
    assert times[:2].equals(pd.DatetimeIndex([expected, None], tz="UTC"))


def test_each_time_takes_its_own_column_of_zones(table):
    read = table(
        "Start,Start Time Zone,End,End Time Zone\n"
        "2018-11-04 01:30,MDT,2018-11-04 01:10,MST\n2018-11-05 01:30,MST,2018-11-05 02:00,MST\n"
    )
    start, end = (read.times([name], "UTC", Faults())[0] for name in ("Start", "End"))
    assert (f"{start:%R}", f"{end:%R}") == ("07:30", "08:10")
    assert read.times(["End"], "UTC", Faults(), zone_is_given=True)[0].hour == 1


def test_a_file_past_a_limit_is_refused(table, monkeypatch):
    text = "a\n" + "1\n" * 100
    monkeypatch.setattr(limits, "memory_bytes", lambda: 1000)
    with pytest.raises(InputError, match="but this machine has"):
        table(text)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="larger than 2 GiB"):
        table(text)


@pytest.mark.parametrize(
    ("name", "columns", "rows", "energy_kwh", "endless"),
    [
        ("ev_norway.csv", ("Start_plugin", "End_plugout", "El_kWh"), 6878, 87_493.28, 34),
        (
            "ev_acn_office.json",
            ("connectionTime", "disconnectTime", "kWhDelivered"),
            1481,
            25_099.697,
            0,
        ),
        (
            "ev_boulder.csv",
            ("Start Date Time", "End Date Time", "energy_kwh"),
            10_000,
            73_276.83,
            0,
        ),
    ],
)
def test_published_logs(shared, name, columns, rows, energy_kwh, endless):
    read = read_table(shared / "data" / "sessions" / name, columns)
    faults = Faults()
    starts, ends = (read.times([column], "Europe/Oslo", faults) for column in columns[:2])
    assert (len(read), starts.isna().sum(), ends.isna().sum()) == (rows, 0, endless)
    assert read.numbers(columns[2], faults, "kWh").sum() == pytest.approx(energy_kwh, abs=0.006)


def test_published_durations(shared):
    read = read_table(shared / "data" / "sessions" / "ev_boulder.csv")
    faults = Faults()
    assert read.numbers("Total_Duration__hh_mm_ss_", faults, "h")[0] == pytest.approx(5303 / 3600)
    assert not faults.found
