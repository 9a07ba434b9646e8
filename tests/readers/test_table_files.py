"""Tables in the forms in which people and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest

from flexmarket.errors import Faults, InputError
from flexmarket.readers.tables import read_table
from flexmarket.readers.text import read_text


@pytest.fixture
def table(tmp_path):
    def table(text, wanted=()):
        path = tmp_path / "evs.csv"
        path.write_text(text, encoding="utf-8")
        return read_table(path, wanted)

    return table


def numbers(table, column, unit=None):
    faults = Faults()
    values = table.numbers(column, faults, unit)
    faults.raise_if_any()
    return values.tolist()


def times(table, columns, zone="UTC", **keys):
    faults = Faults()
    values = table.times(columns, zone, faults, **keys)
    faults.raise_if_any()
    return values.strftime("%Y-%m-%d %H:%M").tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_newlines(tmp_path, encoding):
    (tmp_path / "a").write_bytes("Größe €\r\nb\rc\n".encode(encoding))
    assert read_text(tmp_path / "a") == "Größe €\nb\nc\n"


def test_files_that_are_no_text(tmp_path):
    (tmp_path / "packed").write_bytes(b"\x1f\x8b\x08\x00\x00")
    for name, cause in {
        "packed": "not a text file",
        "absent": "no such file",
        "": "folder",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "bus,power_kw\n1,7.5\n2,11",
        "bus;power_kw\n1;7,5\n2;11\n",
        "bus\tpower_kw\n1\t7.5\n2\t11\n",
        "bus | power_kw\n----|----\n1 | 7.5\n2 | 11\n",
        "bus   power_kw\n  1   7.5\n  2   11\n",
        'sep=,\n"bus", "power_kw"\n"1", "7,5"\n"2", "11"\n',
        "Fleet, north\nMade:,2024\n\nbus,power_kw\n1,7.5\n\n,\n2,11\n\nSource: a survey, 2024\n",
        "bus,power_kw\n1,7.5\n2,11\nTotal,18.5\n",
        "bus,power_kw\n1,7.5,\n2,11,\n",
        "bus,power_kw,\n1,7.5\n2,11\n",
        "bus,power_kw\n1,7.5\n# moved\nbus,power_kw\n2,11\n",
        " Bus ,Power (kW)\n1,7.5 kW\n2,11 kW\n",
        "bus,power_mw\n1,0.0075\n2,0.011\n",
        "bus,power\n,W\n1,7500\n2,11000\n",
        "bus,power_kw\n,kW\n1,7.5\n2,11\n",
        "power_kw\n7,5\n11\n",
    ],
)
def test_layouts(table, text):
    assert numbers(table(text, ["power_kw"]), "power_kw", "kW") == pytest.approx([7.5, 11])


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_formats(tmp_path, suffix):
    path = tmp_path / f"evs.{suffix}"
    arrivals = pd.to_datetime(["2024-01-02 18:30", "2024-01-03 00:00"])
    frame = pd.DataFrame({"arrival": arrivals, "power_kw": [1.234, np.nan]})
    frame.to_excel(path, index=False, startrow=2) if suffix == "xlsx" else frame.to_parquet(path)
    table = read_table(path)
    faults = Faults()
    assert times(table, ["arrival"]) == ["2024-01-02 18:30", "2024-01-03 00:00"]
    assert table.numbers("power_kw", faults)[0] == 1.234
    assert f"row {5 if suffix == 'xlsx' else 2}, column 'power_kw'" in faults.found[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3\n5,6\n", "line 3: the row has 1 cell,"),
        ("a,b\n1,2\n3,4,5\n5,6\n", "line 3: the row has 3 cells"),
        ("a,b\n1,2,5\n3,4,5\n", "line 2: the row has 3 cells"),
        ("a,b,c\n1,2,3\n4,5", "line 3: the row has 2 cells"),
        ("a,b\n2024-01-01 00:00,2\n2024-01-01 01:", "line 3: the row has 1 cell,"),
        ("id,a,b\nev 1,2,3\nev 2,3,4\nev 3", "line 4: the row has 1 cell,"),
        ("a,b,note\n1,2,\n1,2,5,\n3,4,\n", "line 3: the row has 4 cells"),
        ('a,note\n1,"open\n2,x\n3,y\n', "line 2: a quote is left open"),
        ("1,2\n3,4\n", "no line names the columns"),
        ("\n", "empty"),
        ("<html><table>", "HTML"),
    ],
)
def test_damage_is_refused(table, text, cause):
    with pytest.raises(InputError, match=cause):
        table(text)


def test_places_count_lines_as_an_editor_does(table):
    read = table('Title\n\nnote,a\n"two\nlines",1\n\nx,2\n')
    assert [read.place(0), read.place(1, "a")] == ["evs.csv, line 4", "evs.csv, line 7, column 'a'"]
    assert read.texts("note").tolist() == ["two\nlines", "x"]


def test_finding_columns(table):
    read = table("Load [MW] raw,Load [GW],power_min,initial (%),a,a\n1,2,3,4,5,6\n")
    assert read.find("load_gw") == "Load [GW]"
    assert [read.find(name) for name in ("power", "power_kw", "initial_kwh")] == [None] * 3
    for name in ("load", "a"):
        with pytest.raises(InputError, match="several columns"):
            read.find(name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.234,5;0\n2.000;0\n", [1234.5, 2000]),
        ('a,b\n"1,234.5",0\n"2,000",0\n', [1234.5, 2000]),
        ("a;b\n1 234,5;0\n−1e3;0\n", [1234.5, -1000]),
        ("a;b\n1'234.5;0\n+.5;0\n", [1234.5, 0.5]),
        ("a;b\n1.234;0,5\n2.000;1\n", [1234, 2000]),
        ("a;b\n1.234;0.5\n2.000;1\n", [1.234, 2]),
    ],
)
def test_number_marks(table, text, expected):
    assert numbers(table(text), "a") == expected


def test_a_mark_that_nothing_settles_is_refused(table):
    with pytest.raises(InputError, match=r"line 2.*'1\.234' may have a decimal or a thousands"):
        numbers(table("a;b\n1.234;1\n"), "a")


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "1e999", "n/a", "1.2.3", "7 MW", "#N/A"])
def test_a_bad_number_is_reported_and_nan(table, cell):
    faults = Faults()
    values = table(f"a,b\n1,1\n{cell},2\n").numbers("a", faults, "kW")
    np.testing.assert_array_equal(values, [1, np.nan])
    assert [fault.split(":")[0] for fault in faults.found] == ["evs.csv, line 3, column 'a'"]


def test_many_faults_are_counted(table):
    faults = Faults()
    table("a,b\n" + "x,1\n" * 50).numbers("a", faults)
    assert len(faults.found) == 21
    assert "30 more rows" in faults.found[-1]


def test_a_unit_of_another_dimension_is_refused(table):
    with pytest.raises(InputError, match="holds power in kW, but kWh is needed"):
        numbers(table("size (kW)\n1\n"), "size", "kWh")


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T18:30:00",
        "2024-01-31T17:30Z",
        "2024-01-31 12:30:00.000-05:00",
        "2024/01/31 17:30:00+00",
        "31.01.2024 18:30",
        "31/1/24 18.30",
        "1/31/2024 6:30:00 PM",
        "31-JAN-2024 18:30",
        "Jan 31, 2024 6:30 pm",
        "Wed, 31 Jan 2024 17:30:00 GMT",
        "202401311830",
        "20240131T173000Z",
        "1706722200",
    ],
)
def test_spellings_of_a_time(table, cell):
    assert times(table(f"t;a\n{cell};1\n"), ["t"], "Europe/Berlin") == ["2024-01-31 18:30"]


def test_a_date_and_a_time_column_and_a_zone_in_the_header(table):
    read = table("day,time (UTC)\n2024-01-31,24:00\n")
    assert times(read, ["day", "time"], "Europe/Berlin") == ["2024-02-01 01:00"]


def test_day_or_month_first(table):
    with pytest.raises(InputError, match=r"line 2.*day_first"):
        times(table("t\n01/02/2024 10:00\n"), ["t"])
    assert times(table("t\n01/02/2024 10:00\n"), ["t"], day_first=False) == ["2024-01-02 10:00"]
    assert times(table("t,u\n01/02/2024 10:00,13/02/2024 10:00\n"), ["t"]) == ["2024-02-01 10:00"]


@pytest.mark.parametrize(
    "cell",
    ["", "soon", "2024-02-30 10:00", "2024-01-01 25:00", "2024-03-31 02:30", "2024-10-27 02:30"],
)
def test_a_bad_time_is_reported_and_nat(table, cell):
    faults = Faults()
    values = table(f"t,a\n2024-01-01 10:00,1\n{cell},2\n").times(["t"], "Europe/Berlin", faults)
    assert values.isna().tolist() == [False, True]
    assert [fault.split(":")[0] for fault in faults.found] == ["evs.csv, line 3, column 't'"]


def test_a_header_alone_is_a_table_with_no_rows(table):
    read = table("t,a\n", ["t", "a"])
    assert (len(read), numbers(read, "a"), times(read, ["t"])) == (0, [], [])
