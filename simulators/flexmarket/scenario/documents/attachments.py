"""DataFrames and pandapower nets from Python, as files that go along with a stored scenario."""

from __future__ import annotations

import atexit
import hashlib
import re
import shutil
import tempfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.errors import InputError
from flexmarket.grid.quiet import quietly

_NAME = re.compile(r"given-[\w-]*[0-9a-f]{12}\.(parquet|json)")


def is_attachment(name: str) -> bool:
    """Whether a file of this name stands for an object from Python."""
    return bool(_NAME.fullmatch(name))


@dataclass(frozen=True, eq=False)
class GivenNet:
    """A pandapower net is a dictionary too, and must not be taken for a table of the scenario."""

    net: object

    @cached_property
    def path(self) -> Path:
        """The net as pandapower's JSON. A run in this process uses the net itself."""
        import pandapower

        with quietly():
            return _stored("net", pandapower.to_json(self.net).encode(), "json")

    def __repr__(self) -> str:
        return "<pandapower net>"


def table_file(frame: pd.DataFrame, title: str, place: str) -> Path:
    """The frame as a Parquet file, so that every rule for a user's file holds for it too."""
    if frame.columns.nlevels > 1:
        raise InputError(f"{place}: the DataFrame's columns have several levels; keep one")
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    columns = [_column(frame.iloc[:, position]) for position in range(frame.shape[1])]
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns, [*map(str, frame.columns)]), sink)
    title = re.sub(r"[^A-Za-z0-9]+", "-", title)[:30]
    return _stored(title, sink.getvalue().to_pybytes(), "parquet")


def _column(cells: pd.Series) -> pa.Array:
    if cells.dtype.kind == "m":
        return pa.array(cells / pd.Timedelta(hours=1), from_pandas=True)
    if cells.dtype == object or isinstance(cells.dtype, pd.CategoricalDtype):
        # Cells of mixed types are then refused one by one, each with its row.
        cells = cells.astype(str).where(cells.notna(), "")
    return pa.array(cells, from_pandas=True)


def _stored(title: str, data: bytes, ending: str) -> Path:
    """The name follows from the content, so a resumed run or sweep knows the object again."""
    path = _scratch() / f"given-{title}-{hashlib.sha256(data).hexdigest()[:12]}.{ending}"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
    return path


@cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="flexmarket-given-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
