"""Extreme files are refused before they take much memory, and no input ends in a crash."""

import gzip
import io
import json
import subprocess
import sys
from contextlib import suppress
from datetime import datetime
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from flexmarket.errors import Faults, InputError
from flexmarket.readers.numbers import parse_numbers, spelled_hours
from flexmarket.readers.tables import read_table
from flexmarket.readers.times import parse_stamps
from flexmarket.readers.units import unit_in
from flexmarket.readers.zones import zone_in


def workbook(cells):
    book = openpyxl.Workbook()
    for place, value in ({"A1": "a", "B1": "b", "A2": 1, "B2": 2} | cells).items():
        book.active[place] = value
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def zipped(content, count=1):
    with ZipFile(packed := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for number in range(count):
            archive.writestr(f"{number}.csv", content)
    return packed.getvalue()


def packed_often(content):
    for _ in range(9):
        content = gzip.compress(content)
    return content


def one_text_repeated():
    column = pa.DictionaryArray.from_arrays(np.zeros(10**6, "int32"), ["x" * 10**5])
    pyarrow.parquet.write_table(pa.table({"a": column}), saved := io.BytesIO(), store_schema=False)
    return saved.getvalue()


EXTREME = {
    "larger than 2 GiB once unpacked": one_text_repeated,
    "200 times its size": lambda: gzip.compress(b"0" * 2**22) * 2000,
    "unpacks to more than": lambda: zipped(b"0" * 2**20, 40),
    "5,000 files": lambda: zipped("a", 5001),
    "3 deep": lambda: packed_often(b"a,b\n1,2\n"),
    "stray cells": lambda: workbook({f"XFD{row}": 1 for row in range(3, 2000)}),
    "20,000 columns": lambda: b"a," * 20_001 + b"\n" + b"1," * 20_001,
    "500,000,000 cells": lambda: b"a," * 5000 + b"\n" * 200_000,
    "32 levels": lambda: b'{"a":' * 100_000,
    "2,000 different fields": lambda: json.dumps([{"a": 1, "b": [0] * 2001}]).encode(),
}
UNDER_A_CAP = """
import pathlib, resource, sys
from flexmarket.errors import InputError
from flexmarket.readers.tables import read_table
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
for name in sys.argv[1:]:
    try:
        print(read_table(pathlib.Path(name), ["a"]).cells("a").to_pylist())
    except InputError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_extreme_files_under_a_cap_on_memory(tmp_path):
    files = EXTREME | {"['1']": lambda: workbook({"XFD1048576": "x"})}
    paths = [tmp_path / str(number) for number in range(len(files))]
    for path, content in zip(paths, files.values(), strict=True):
        path.write_bytes(content())
    command = [sys.executable, "-c", UNDER_A_CAP, *paths]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for answer, line in zip(files, said.splitlines(), strict=True):
        assert answer in line


def test_a_number_past_any_quantity_is_refused(read):
    with pytest.raises(InputError, match=r"line 3.*lies beyond ±1e\+15"):
        read("t,v\n2024-01-15 00:00,1\n2024-01-15 01:00,9.97e36\n", fill="previous")


def fuzz(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


PIECES = [*"-/.:, T+Z%()eh'\"", "0", "1", "02", "12", "24", "31", "60", "2024", "9999", "1e308"]
PIECES += ["Jan", "PM", "UTC", "kW", "°C", "10^", " - ", "٣", "²", "\n", "x"]
CELLS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8)
FORMS = ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%Y%m%d%H%M%S"]
MOMENTS = st.datetimes(datetime(1900, 1, 1), datetime(2099, 1, 1))


@fuzz(40)
@given(st.lists(CELLS, max_size=30), st.sampled_from([None, ".", ","]))
def test_any_cells_give_times_numbers_or_nothing(texts, decimal):
    cells = pa.array(texts, pa.string())
    assert len(parse_stamps(cells, days_follow=True).wall) == len(texts)
    for numbers in (parse_numbers(cells, [cells], ";", "kW", decimal)[0], spelled_hours(cells, "")):
        assert len(numbers) == len(texts) and not np.isinf(numbers).any()
    for text in texts:
        assert (unit := unit_in(text)) is None or unit.scale > 0
        assert zone_in(text) != ""


@fuzz(40)
@given(st.lists(MOMENTS, min_size=1, max_size=20), st.sampled_from(FORMS))
def test_written_times_are_read_back(moments, form):
    stamps = parse_stamps(pa.array([moment.strftime(form) for moment in moments]))
    assert stamps.wall.equals(pd.DatetimeIndex(moments).floor("s"))


@fuzz(40)
@given(st.lists(st.integers(-(10**12), 10**12), max_size=20), st.sampled_from([",.", ".,", " ,"]))
def test_written_numbers_are_read_back(cents, marks):
    texts = [f"{each / 100:,.2f}".translate(str.maketrans(",.", marks)) for each in cents]
    cells = pa.array(texts, pa.string())
    assert parse_numbers(cells, [cells], ";", None, None)[0].tolist() == [n / 100 for n in cents]


WHOLE = [
    "t,v\n2024-01-15 00:00,1\n2024-01-15 01:00,2\n2024-01-15 02:00,3\n",
    "Day 15.01.2024\nvon;bis;v [kWh]\n00:00;01:00;1,5\n01:00;02:00;2\nSumme;;3,5\n",
    "date,hour,v\n2024-01-15,1,1\n2024-01-15,2,2\n2024-01-16,24,2\n",
    "Year Month Day Hour Minute v\n---\n2024 1 15 0 0 1\n2024 1 15 1 0 2\n",
    "t,v\n2024-01-15T00:00Z/2024-01-15T01:00Z,1\n2024-01-15T01:00Z/2024-01-15T02:00Z,2\n",
    "d," + ",".join(map(str, range(1, 25))) + "\n2024-01-15" + 24 * ",1",
    '{"unit":"kW","a":[{"b":[{"t":"2024-01-15T00:00Z","v":1},{"t":"2024-01-15T01:00Z","v":2}]}]}',
    '{"utc_offset_seconds":0,"h":{"t":[1705276800,1705280400],"v":[1,2]}}',
    "h,2024-01-15,2024-01-16\n00-01,1,3\n01-02,2,4\n",
    "MM DD HH v\n1 15 1 1\n1 15 2 2\n",
    "t,v\n01/15 01:00,1\n01/15 02:00,2\n",
    "u,w,x\n2024-01-15 00:00,9,9\n\nt,v\n2024-01-15 00:00,1\n2024-01-15 01:00,2\n",
    "t,r,v\n2024-01-15 00:00,a (kWh),9\n2024-01-15 01:00,b (kWh),10\n2024-01-15 02:00,a (kWh),12\n",
    '{"a":[{"t":"2024-01-15T00:00Z","v":1}],"b":[{"t":"2024-01-15T01:00Z","v":2}]}',
]


@st.composite
def damaged_files(draw):
    text = draw(st.sampled_from(WHOLE))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = (
            text[:start]
            + draw(st.sampled_from(PIECES) | CELLS)
            + text[start + draw(st.integers(0, 4)) :]
        )
    return text


KEYS = st.sampled_from(["t", "v", "unit", "name", "columns", "2024-01-15", "2024-01-16", "tz"])
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | CELLS | KEYS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
)


OPTIONS = [{}, {"fill": "linear"}, {"hours_across": True}, {"kind": "temperature"}, {"year": 2024}]
OPTIONS += [{"running_total": True, "unit": "kWh"}, {"kind": "site power", "fill": "zero"}]
OPTIONS += [{"where": {"r": ["a (kWh)", "b (kWh)"]}}, {"where": {"r": "a (kWh)"}}]


@fuzz(300)
@given(
    damaged_files() | DOCUMENTS.map(json.dumps),
    st.sampled_from(OPTIONS),
)
def test_any_file_gives_a_series_or_an_input_error(read, text, keys):
    with suppress(InputError):
        assert np.isfinite(read(text, **keys).values).all()


@fuzz(60)
@given(
    st.sampled_from([workbook({}), zipped("a,b\n1,2"), pd.DataFrame({"a": [1]}).to_parquet()]),
    st.floats(0, 1),
    st.binary(min_size=1, max_size=4),
)
def test_any_bytes_give_a_table_or_an_input_error(tmp_path, data, share, noise):
    start = int(share * len(data))
    (tmp_path / "file").write_bytes(data[:start] + noise + data[start + len(noise) :])
    with suppress(InputError):
        table = read_table(tmp_path / "file", ["a"], skip_broken=True)
        assert len(table.numbers("a", Faults())) == len(table.times(["a"], "UTC", Faults()))
