"""A run as the figures read it: only the columns and row groups that they need."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.arrays import Summary
from flexmarket.results.folder import reading
from flexmarket.timeline import Timeline, with_true_zones

_NAMES = ("fleet", "element", "coordination", "limit", "feeder")
ROWS_AT_ONCE = 1 << 20
MOST_CACHED_CELLS = 5_000_000


class FinishedRun:
    """A run's summary and tables. Each table is a Parquet file or a data frame."""

    def __init__(self, summary: Summary, tables: Mapping[str, Path | pd.DataFrame]) -> None:
        self.summary = summary
        self.tables = tables
        self._wide: dict[tuple[object, ...], pd.DataFrame] = {}

    @cached_property
    def timeline(self) -> Timeline:
        times = self.read("system", "time").time
        # Summaries of older releases do not give the length of a slot.
        minutes = (times.iloc[1] - times.iloc[0]).total_seconds() / 60 if len(times) > 1 else 60
        return Timeline(times.iloc[0], self.summary.get("slot_minutes", minutes), len(times))

    def money(self, label: str, per: str = "") -> str:
        """An axis title with its unit."""
        unit = self.summary["currency"]
        if per:
            unit = f"{unit}/{per}" if unit else f"per {per}"
        return f"{label} ({unit})" if unit else label

    def has(self, table: str, *columns: str) -> bool:
        """Whether the table has rows, and these columns."""
        source = self.tables.get(table)
        if source is None:
            return False
        if not isinstance(source, Path):
            return len(source) > 0 and set(columns) <= set(source.columns)
        with _opened(source) as file:
            return file.metadata.num_rows > 0 and set(columns) <= set(file.schema_arrow.names)

    def read(self, table: str, *columns: str) -> pd.DataFrame:
        """These columns of a table, or all of them."""
        source = self.tables[table]
        if not isinstance(source, Path):
            return source[list(columns)] if columns else source
        with _opened(source) as file:
            return with_true_zones(file.read(list(columns) or None).to_pandas())

    def parts(self, table: str, *columns: str) -> Iterator[pa.Table]:
        """A table in parts, for one that is too large to read whole. An empty one has one part."""
        source = self.tables[table]
        if isinstance(source, Path):
            with _opened(source) as file:
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group, list(columns) or None)
                if not file.num_row_groups:
                    yield file.read(list(columns) or None)
            return
        for first in range(0, max(len(source), 1), ROWS_AT_ONCE):
            rows = source.iloc[first : first + ROWS_AT_ONCE]
            yield pa.Table.from_pandas(rows, columns=list(columns) or None, preserve_index=False)

    def all_parts(self) -> dict[str, Iterator[pa.Table]]:
        """Every table in its parts, which are read only when they are asked for."""
        return {name: self.parts(name) for name in self.tables}

    def devices(self, wanted: Sequence[tuple[str, int]], *columns: str) -> pd.DataFrame:
        """The rows of a few devices, by fleet and number."""
        found = []
        numbers = [number for _, number in wanted]
        for group, keys in enumerate(self.parts("devices", "fleet", "device")):
            rows = np.flatnonzero(np.isin(keys["device"].to_numpy(), numbers))
            candidates = keys.take(rows).to_pylist()
            rows = rows[[(each["fleet"], each["device"]) in wanted for each in candidates]]
            if len(rows):
                found.append(self._rows_of(group, rows, ["fleet", "device", *columns]))
            if sum(map(len, found)) == len(wanted):
                break
        return pd.concat(found).set_index(["fleet", "device"])

    def _rows_of(self, group: int, rows: np.ndarray, columns: list[str]) -> pd.DataFrame:
        source = self.tables["devices"]
        if not isinstance(source, Path):
            return source.iloc[group * ROWS_AT_ONCE + rows][columns]
        with _opened(source) as file:
            # Devices near the start of a row group spare the reading of its rest.
            batches = file.iter_batches(int(rows[-1]) + 1, [group], columns)
            return with_true_zones(next(batches).take(rows).to_pandas())

    def series(self, column: str) -> np.ndarray:
        """A column of the table `system`, by slot."""
        return self.read("system", column)[column].to_numpy(float)

    def wide(self, table: str, column: str, *keys: str, **where: object) -> pd.DataFrame:
        """Sums of a column, with a row for each slot and a column for each value of the `keys`.

        Only the rows whose columns have the values in `where` count. A sum of no rows is NaN.
        """
        identity = (table, column, keys, *where.items())
        if identity in self._wide:
            return self._wide[identity]
        rows = self.read(table, "slot", column, *keys, *where)
        for name, value in where.items():
            rows = rows[rows[name] == value]
        rows = rows[rows[column].notna()]
        groups = rows.groupby(list(keys), sort=False, observed=True)
        labels = groups.size().index.tolist()
        slots = self.timeline.slots
        # This does the work of a pivot table. `cells` are positions in the flattened result.
        cells = rows.slot.to_numpy(int) * len(labels) + groups.ngroup().to_numpy(int)
        sums = np.bincount(cells, rows[column].to_numpy(float), slots * len(labels)).astype(float)
        sums[np.bincount(cells, minlength=len(sums)) == 0] = np.nan
        columns = pd.Index(labels, tupleize_cols=False)
        result = pd.DataFrame(sums.reshape(slots, len(labels)), columns=columns)
        if result.size <= MOST_CACHED_CELLS:
            self._wide[identity] = result
        return result

    def total(self, column: str) -> pd.Series:
        """A column of the table `buses`, summed over the buses."""
        return self.at_buses(column).sum(axis=1)

    def demand_mw(self) -> pd.Series:
        """Inflexible and flexible demand together, by slot."""
        return self.total("inflexible_mw") + self.total("flexible_mw")

    def mean_price(self) -> pd.Series:
        """The mean price of energy over the buses, by slot."""
        return self.at_buses("price").mean(axis=1)

    def at_buses(self, column: str) -> pd.DataFrame:
        """A column of the table `buses`, as slots × buses."""
        return self.wide("buses", column, "bus")

    def compared(self, column: str, table: str = "compared", *keys: str) -> dict[str, pd.DataFrame]:
        """A column, by bus unless there are `keys`, under each compared scheme that is feasible."""
        if not self.has(table, column, *keys):
            return {}
        keys = keys or ("bus",)
        found = {}
        for name in self.summary["compared"]:
            wide = self.wide(table, column, *keys, coordination=name)
            if not wide.empty:
                found[name] = wide
        return found

    def bus_name(self, bus: int) -> str:
        return self._feeder_buses.get(bus, f"bus {bus}")

    @cached_property
    def _feeder_buses(self) -> dict[int, str]:
        if not self.has("buses", "feeder", "own_bus"):
            return {}
        rows = self.read("buses", "bus", "feeder", "own_bus").drop_duplicates("bus")
        return {bus: f"{feeder} bus {own}" for bus, feeder, own in rows.to_numpy() if feeder}


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    with reading(path):
        names = [name for name in pq.read_schema(path).names if name in _NAMES]
        with pq.ParquetFile(path, read_dictionary=names) as file:
            yield file
