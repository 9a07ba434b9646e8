"""The simulators' records, put together into the files of a results folder."""

from __future__ import annotations

import json
import platform
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.errors import FlexmarketError
from flexmarket.exchange import Message
from flexmarket.results.device_tables import unpack
from flexmarket.results.folder import FORMAT, REPORT, SCENARIO, SUMMARY
from flexmarket.results.report import render_report
from flexmarket.results.writing import destination, staged
from flexmarket.scenario.study import Study

_LIBRARIES = ("mosaik-flexmarket", "mosaik", "pandapower", "clarabel", "numba", "numpy", "pandas")

# What a table holds when a run has nothing to put in it.
_EMPTY = {
    "generators": {"generator": int, "bus": int, "power_mw": float, "reserve_mw": float},
    "branches": {
        "branch": int,
        "from_bus": int,
        "to_bus": int,
        "flow_mw": float,
        "limit_mw": float,
    },
    "fleets": {"fleet": str, "bus": int, "power_mw": float, "reserve_mw": float},
}
_NO_DEVICES = pa.schema(
    {"fleet": pa.string(), "device": pa.int64(), "bill": pa.float64(), "regret": pa.float64()}
)
_DEVICE_AND_SLOT = {"fleet": pa.string(), "device": pa.int64(), "slot": pa.int64()}
_ON_REQUEST = {"schedules": "power_kw", "signals": "price"}


class Collector:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._hashes = study.input_hashes()
        self._rows: dict[str, dict[tuple[str, ...], dict[str, list[Any]]]] = defaultdict(dict)
        self._fleets: dict[str, Message] = {}
        self._market: Message = {}

    def add(self, slot: int, record: Message) -> None:
        for table, columns in record["rows"].items():
            so_far = self._rows[table].setdefault(tuple(columns), defaultdict(list))
            so_far["slot"] += [slot] * len(next(iter(columns.values())))
            for name, cells in columns.items():
                so_far[name] += cells
        self._fleets |= record.get("fleets", {})
        if "summary" in record:
            self._market = record

    def write(self, out: Path, report: bool) -> Path:
        if not self._market:
            raise FlexmarketError("Connect the Market entity's `record` to the Results entity.")
        out = destination(out, self._market["summary"]["converged"])
        with staged(out) as folder:
            for name in dict.fromkeys([*self._rows, *_EMPTY]):
                self._slot_table(name).to_parquet(folder / f"{name}.parquet", index=False)
            for name, columns in self._market["tables"].items():
                pq.write_table(pa.table(columns), folder / f"{name}.parquet")
            self._write_devices(folder)
            (folder / SCENARIO).write_text(self._study.document.to_toml(), "utf-8")
            summary = self._summary()
            if report:
                (folder / REPORT).write_text(render_report(summary), "utf-8")
            summary["files"] = sorted([SUMMARY, *(path.name for path in folder.iterdir())])
            summary["seconds"]["total"] = perf_counter() - self._study.began
            (folder / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False), "utf-8")
        return out

    def _slot_table(self, name: str) -> pd.DataFrame:
        """Simulators may give more rows of a table, or more columns for the same rows."""
        parts = [pd.DataFrame(columns) for columns in self._rows[name].values()]
        if parts:
            table = reduce(pd.merge, sorted(parts, key=lambda part: -part.shape[1]))
        else:
            types = {"slot": int, **_EMPTY[name]}
            table = pd.DataFrame({key: pd.Series(dtype=kind) for key, kind in types.items()})
        if name == "fleets":
            rank = table.fleet.map({fleet: n for n, fleet in enumerate(self._study.fleet_names)})
            table = table.iloc[np.lexsort((rank, table.slot))]
        table.insert(0, "time", self._study.timeline.starts[table.slot])
        return table

    def _write_devices(self, folder: Path) -> None:
        devices = list(self._per_fleet("devices")) or [_NO_DEVICES.empty_table()]
        table = pa.concat_tables(devices, promote_options="default")
        pq.write_table(table, folder / "devices.parquet", **_encodings(table))
        for name, column in _ON_REQUEST.items():
            if any(name in fleet for fleet in self._fleets.values()):
                schema = pa.schema(_DEVICE_AND_SLOT | {column: pa.float64()})
                with pq.ParquetWriter(folder / f"{name}.parquet", schema) as writer:
                    for part in self._per_fleet(name):
                        writer.write_table(part)

    def _per_fleet(self, table: str) -> Iterator[pa.Table]:
        for name in self._study.fleet_names:
            for part in map(unpack, self._fleets.get(name, {}).get(table, [])):
                yield part.add_column(0, "fleet", pa.repeat(name, len(part)))

    def _summary(self) -> dict[str, Any]:
        study, result = self._study, self._market["summary"]
        for name, fleet in self._fleets.items():
            result["fleets"][name] |= fleet["facts"]
        return {
            "format": FORMAT,
            "name": study.top.name,
            "market": study.market.kind,
            "coordination": study.market.coordination,
            "target_gap": study.market.gap,
            "currency": study.top.currency,
            "seed": study.top.seed,
            **result,
            "versions": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
            "input_hashes": self._hashes,
        }


def _encodings(table: pa.Table) -> dict[str, Any]:
    """Trying to compress millions of distinct numbers only costs time."""
    sample = table.slice(0, 1000)
    repeating = [name for name in table.column_names if len(sample[name].unique()) < 500]
    return {"use_dictionary": repeating, "compression": "none", "write_statistics": False}
