"""Downloads as they come: packed, in parts, nested, or with the hours across."""

import bz2
import gzip
import io
import json
import lzma
from zipfile import ZIP_DEFLATED, ZipFile

import pandas as pd
import pytest

import flexmarket
from flexmarket.errors import InputError
from flexmarket.readers.series.reading import read_series
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.tables import read_table
from flexmarket.scenario.documents.document import read_document
from flexmarket.scenario.documents.paths import with_paths
from flexmarket.timeline import Timeline

JANUARY = "t,v\n2024-01-31 22:00,5\n2024-01-31 23:00,6\n"
FEBRUARY = "t,v\n2024-02-01 00:00,7\n2024-02-01 01:00,8\n"
BOTH = JANUARY + FEBRUARY.removeprefix("t,v\n")
TURN_OF_THE_MONTH = Timeline(pd.Timestamp("2024-01-31 22:00", tz="UTC"), 60, 4)


def zipped(files):
    with ZipFile(packed := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.fixture
def read_files(tmp_path):
    def read_files(*contents, **keys):
        paths = [tmp_path / f"file{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(SeriesSource(paths, "v", **keys), TURN_OF_THE_MONTH, "power")

    return read_files


@pytest.mark.parametrize(
    "contents",
    [
        *([kind.compress(BOTH.encode())] for kind in (gzip, bz2, lzma)),
        [zipped({"load.csv": BOTH})],
        [zipped({"a/02.csv": FEBRUARY, "a/01.csv": JANUARY, "__MACOSX/a/._01.csv": b"\0\5"})],
        [zipped({"01.zip": zipped({"01.csv": JANUARY}), "02.zip": zipped({"02.csv": FEBRUARY})})],
        [zipped({"data.txt": BOTH, "about.html": "<html>", "fields.txt": "1;v;load\n2;v;load\n"})],
        [JANUARY, FEBRUARY],
        [FEBRUARY, gzip.compress(JANUARY.encode())],
        [JANUARY, BOTH],
        [JANUARY, "v,note,t\n7,a,2024-02-01 00:00\n8,b,2024-02-01 01:00\n"],
    ],
    ids=lambda contents: "",
)
def test_packed_files_and_parts_make_one_series(read_files, contents):
    assert read_files(*contents).values.tolist() == [5, 6, 7, 8]


def test_a_sheet_for_each_month(read_files):
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        for name, text in {"Notes": "about\nus", "Jan": JANUARY, "Feb": FEBRUARY}.items():
            pd.read_csv(io.StringIO(text)).to_excel(writer, sheet_name=name, index=False)
    assert read_files(book.getvalue()).values.tolist() == [5, 6, 7, 8]


def test_a_month_that_lacks_a_column_is_not_passed_over(tmp_path):
    (tmp_path / "logs.zip").write_bytes(zipped({"1.csv": "a,b\n1,2\n", "2.csv": "a,c\n3,4\n"}))
    with pytest.raises(InputError, match=r"2\.csv: has no column for 'b'"):
        read_table(tmp_path / "logs.zip", ["a", "b"], in_parts=True)


def test_parts_are_joined_by_their_header_if_no_name_is_wanted(tmp_path):
    (tmp_path / "buses.zip").write_bytes(zipped({"0": "Notes", "1": JANUARY, "2": FEBRUARY}))
    assert len(read_table(tmp_path / "buses.zip", in_parts=True)) == 4


def test_a_list_inside_each_stay_does_not_multiply_the_stays(tmp_path):
    (tmp_path / "log").write_text(json.dumps([{"arrival": "1", "asked": [{"e": 5}, {"e": 6}]}]))
    assert len(read_table(tmp_path / "log", ["arrival", "e"])) == 1


def test_parts_for_the_same_times_are_chosen_by_name(read_files):
    packed = zipped({"north.csv": BOTH, "south.csv": BOTH.replace(",5", ",1")})
    with pytest.raises(InputError, match=r'where = \{ "part" = "north.csv" \}'):
        read_files(packed)
    assert read_files(packed, where={"part": "south.csv"}).values.tolist() == [1, 6, 7, 8]


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ([JANUARY, FEBRUARY.replace(",8", ",8x")], "file1, line 3, column 'v'"),
        ([zipped({"1.csv": JANUARY, "2.csv": FEBRUARY + "1,2,3\n"})], "file0 > 2.csv, line 4"),
        ([zipped({"1.csv": JANUARY, "2.csv": "<html>Try again"})], "file0 > 2.csv: this is HTML"),
        ([JANUARY, FEBRUARY.replace("v", "v (kW)")], r"file1: has 'v \(kW\)' for 'v'"),
        ([JANUARY, FEBRUARY.replace(",", ";")], "another format or separator"),
        (["Unit: kW\n" + JANUARY, "Unit: GW\n" + FEBRUARY], "several units"),
        (["Times in UTC\n" + JANUARY, "Times in CET\n" + FEBRUARY], "different zones"),
        ([gzip.compress(BOTH.encode())[:-9]], "damaged"),
        ([zipped({"load.csv": BOTH})[:-30]], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_parts_that_do_not_fit_are_refused_by_name(read_files, contents, cause):
    with pytest.raises(InputError, match=cause):
        read_files(*contents, fill="linear")


@pytest.mark.parametrize("file", [["2024-01.csv", "2024-02.csv"], "2024-*.csv"])
def test_every_file_of_a_series_is_hashed_and_sent_to_workers(tmp_path, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    paths = [tmp_path / "2024-01.csv", tmp_path / "2024-02.csv"]
    for path, text in zip(paths, (JANUARY, FEBRUARY), strict=True):
        path.write_text(text)
    scenario = {
        "time": {"start": "2024-01-31 22:00", "slot_minutes": 60, "slots": 4},
        "demand": {"total_mw": {"file": file, "column": "v"}},
        "market": {"kind": "tariff", "price": 50},
    }
    results = flexmarket.run(scenario, out=tmp_path / "out")
    assert results.buses.inflexible_mw.tolist() == [5, 6, 7, 8]
    assert list(results.summary["input_hashes"]) == [*map(str, paths)]
    sent = with_paths(read_document(scenario).content, lambda path: path[-6:])
    assert sent["demand"]["total_mw"]["file"] == ["01.csv", "02.csv"]
    paths[1].write_text(FEBRUARY.replace(",8", ",9"))
    with pytest.raises(InputError, match=r"2024-02\.csv has changed"):
        flexmarket.run(scenario, out=tmp_path / "out", resume=True)


TIMES = ["2024-01-15T00:00", "2024-01-15T01:00"]
IN_MW, IN_KW = ([{"t": t, "v": n * x} for n, t in enumerate(TIMES, 1)] for x in (1, 1000))


@pytest.mark.parametrize(
    "document",
    [
        [{"area": "N", "day": "2024-01-15", "maxV": 2, "rows": IN_MW}],
        {"days": [{"t": TIMES[0], "rows": IN_MW[:1]}, {"t": TIMES[0], "rows": IN_MW[1:]}]},
        [{"unit": "kW", "rows": IN_KW}],
        {"unit": "kW", "rows": IN_KW},
        {"out": {"rows": IN_KW}, "meta": {"out": {"v": {"units": "kW"}, "w": {"units": "GW"}}}},
        {"rows": IN_KW, "fields": [{"id": "v", "unit": "kW"}, {"id": "w", "unit": "GW"}]},
        {"hourly_units": {"t": "iso8601", "v": "kW"}, "hourly": {"t": TIMES, "v": [1000, 2000]}},
        {"utc_offset_seconds": 3600, "hourly": {"t": [TIMES[1], "2024-01-15T02:00"], "v": [1, 2]}},
        {"timezone": "Asia/Tokyo", "t": ["2024-01-15T09:00", "2024-01-15T10:00"], "v": [1, 2]},
        {"parameter": {name: {"2024011500": 1, "2024011501": 2} for name in "vw"}},
        {time: {"v": n} for n, time in enumerate(TIMES, 1)},
        {"columns": ["t", "v"], "data": [[TIMES[0], 1], [TIMES[1], 2]]},
        {"v": [[1705276800000, 1], [1705280400000, 2]]},
    ],
    ids=lambda document: "",
)
def test_rows_units_and_zones_anywhere_in_json(read, document):
    assert read(json.dumps(document)).values.tolist() == [1, 2]


def across(labels, days=("2024-01-15", "2024-01-16")):
    """Values count from 100 on the first day, and from 200 on the second."""
    rows = [[day, *range(100 * n, 100 * n + len(labels))] for n, day in enumerate(days, 1)]
    return "\n".join(",".join(map(str, row)) for row in [["date", *labels], *rows])


@pytest.mark.parametrize(
    "labels",
    [
        [f"H{n}" for n in range(1, 25)],
        [f"HE {n:02}" for n in range(1, 25)],
        [f"Hour {n}" for n in range(24)],
        list(range(1, 25)),
        list(range(1, 49)),
        [f"{n}:00" for n in range(24)],
        [f"{n:02}:00" for n in range(1, 25)],
        [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)],
        [f"{n:02}-{n + 1:02}" for n in range(24)],
        [f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(96)],
    ],
    ids=lambda labels: f"{labels[0]} to {labels[-1]}",
)
def test_a_column_for_each_hour(read, labels):
    text = across(labels)
    minutes = 1440 // len(labels)
    for column in ("v", str(labels[0])):
        with pytest.raises(InputError, match=r"a column for each hour.*hours_across = true"):
            read(text, column=column)
    found = read(text, slots=len(labels) + 1, minutes=minutes, hours_across=True)
    assert found.values.tolist() == [*range(100, 100 + len(labels)), 200]
    assert read(text, column=str(labels[0]), hours_across=False).values.tolist() == [100, 100]


def test_hours_across_on_days_when_the_clocks_change(read):
    text = "day," + ",".join(f"H{n}" for n in range(1, 26))
    for day, hours in {"2024-03-31": 23, "2024-07-01": 24, "2024-10-27": 25}.items():
        text += f"\n{day}," + ",".join(str(n) * (n < hours) for n in range(25))
    for day, hours in {"2024-03-31": 23, "2024-07-01": 24, "2024-10-27": 25}.items():
        found = read(text, day, hours, run_zone="Europe/Madrid", hours_across=True)
        assert found.values.tolist() == list(range(hours))


def test_hours_across_with_a_row_for_each_quantity_and_the_date_in_the_title(read):
    hours = range(1, 25)
    text = "Market;Issued 14/01/2024;15/01/2024\n\n;" + "".join(f"{n};" for n in hours)
    text += "\nPrice (ct/kWh);" + "".join(f"{n},5;" for n in hours) + "\nEnergy;" + 24 * "7,0;"
    with pytest.raises(InputError, match="a column for each hour"):
        read(text, column="Price", kind="price")
    assert read(text, column="Price", kind="price", hours_across=True).values.tolist() == [15, 25]


def test_numbered_columns_beside_times_are_no_hours(read):
    text = across(range(1, 25), ["2024-01-15 00:00", "2024-01-15 01:00"])
    assert read(text, column="3").values.tolist() == [102, 202]


def test_bus_columns_may_be_named_by_their_numbers_alone(tmp_path):
    (tmp_path / "buses.csv").write_text("t,1,3\n2024-01-15 00:00,50,70\n2024-01-15 01:00,60,80\n")
    scenario = {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 2},
        "grid": {"case": "pjm5"},
        "demand": {"by_bus": {"file": tmp_path / "buses.csv"}},
        "market": {"kind": "nodal"},
    }
    assert flexmarket.run(scenario).buses.query("bus == 3").inflexible_mw.tolist() == [70, 80]


@pytest.mark.parametrize(
    "day",
    [
        "Meter, {name} {date}\nt,v,flag\n{date} 00:00,{0},\n{date} 12:00,{1},\n\n",
        '"Day {date}"\nt,v\n{date} 00:00 to {date} 12:00,{0}\n{date} 12:00 to {date} 24:00,{1}\n',
        "Readings of {date}\ntime,v\n00:00,{0}\n12:00,{1}\n",
    ],
)
def test_a_title_and_a_header_before_each_day(read, day):
    text = day.format(1, 2, date="2024-01-15", name="Monday")
    text += day.format(3, 4, date="2024-01-16", name="Tuesday")
    assert read(text, slots=4, minutes=720).values.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "text",
    [
        "time;v\n15.01.2024\n00:00;1\n01:00;2\n16.01.2024\n00:00;3\n01:00;4\n",
        "date,time,v\n2024-01-15,0:00,1\n,1:00,2\n,2:00,3\n",
        "date,time,v\n20240115,0:00,1\n20240115,1:00,2\n20240115,10:00,3\n",
        "YEAR MONTH DAY HOUR v\n***\n2024 1 15 0 1\n2024 1 15 1 2\n",
        "t,v\n====,===\n2024-01-15 00:00,1\n2024-01-15 01:00,2\n",
        "YEAR,DOY,HR,v\n2024,15,0,1\n2024,15,1,2\n",
        "Year,m,d,Time,v\n2024,1,15,00:00,1\n2024,1,15,01:00,2\n",
        "YY MM DD hh mm v\n24 01 15 00 00 1\n24 01 15 01 00 2\n",
        "Año;Mes;Día;Hora;v\n2024;1;15;1;1\n2024;1;15;2;2\n",
        "t;v\n15 janv. 2024 00:00;1\n15 janv. 2024 01:00;2\n",
        "t,v\n2024年1月15日 0:00,1\n2024年1月15日 1:00,2\n",
        "t,v\nMon Jan 15 01:00:00 CET 2024,1\nMon Jan 15 02:00:00 CET 2024,2\n",
        "t,v\n2024-01-15T01:00+01:00[Europe/Paris],1\n2024-01-15T02:00+01:00[Europe/Paris],2\n",
        *(
            f"{names};v\n15.01.2024 00:00;15.01.2024 01:00;1\n15.01.2024 01:00;15.01.2024 02:00;2\n"
            for names in ("Startdatum;Enddatum", "Starttijd;Eindtijd", "Fra;Til", "Inicio;Fin")
        ),
    ],
)
def test_dates_in_pieces_and_in_other_languages(read, text):
    assert read(text).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "t,v,w\n{0},1,0\n{1},2,0\n\nt,v_max\n2024-01-15,7\n2024-01-16,8\n",
        "I,1,date,v\nD,1,{0},1\nI,2,date,x,y\nD,2,{0},7,8\nI,1,date,v\nD,1,{1},2\n",
        "t;v;;Remarks:\n{0};1;;checked\n{1};2\n",
    ],
)
def test_other_tables_below_and_remarks_beside(read, text):
    assert read(text.format(*TIMES)).values.tolist() == [1, 2]


def test_another_table_with_the_same_column_is_not_passed_over(read):
    with pytest.raises(InputError, match="line 4: a table with other names"):
        read("t,v,w\n{},1,0\n{},2,0\nt,v\n2024-01-15T02:00,3\n".format(*TIMES))


def test_three_columns_that_are_named_as_the_date_are_year_month_and_day(read):
    text = "a,b,c,klo,v\n2024,1,15,00:00,1\n2024,1,15,01:00,2\n"
    assert read(text, time=("a", "b", "c", "klo")).values.tolist() == [1, 2]
