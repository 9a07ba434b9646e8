"""The simulators' records, put together into the files of a results folder."""

from __future__ import annotations

import json
import platform
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from time import perf_counter

import pyarrow as pa

from flexmarket.errors import FlexmarketError
from flexmarket.protocol.wire import Json
from flexmarket.results.device_tables import unpack
from flexmarket.results.folder import FORMAT, REPORT, SCENARIO, SUMMARY
from flexmarket.results.grid_check import check_grid
from flexmarket.results.resuming import identity_of
from flexmarket.results.slot_tables import SlotTables
from flexmarket.results.spool import Spool
from flexmarket.results.workspace import Checkpoint, Workspace
from flexmarket.results.writing import destination, disk_errors, staged
from flexmarket.scenario.record import RunRecord

_LIBRARIES = ("mosaik-flexmarket", "mosaik", "pandapower", "clarabel", "numba", "numpy", "pandas")

_BRANCH: dict[str, type] = {"branch": int, "from_bus": int, "to_bus": int}
# What a table holds when a run has nothing to put in it.
_EMPTY: dict[str, dict[str, type]] = {
    "generators": {"generator": int, "bus": int, "power_mw": float, "reserve_mw": float},
    "branches": _BRANCH | {"flow_mw": float, "limit_mw": float},
    "rounds": {"round": int, "total_cost": float, "gap": float},
    "fleets": {"fleet": str, "bus": int, "power_mw": float, "reserve_mw": float},
}
_NO_EVENTS = {"kind": str, "what": str, "devices": int, "energy_kwh": float, "power_mw": float}
_NO_DEVICES = pa.schema(
    {"fleet": pa.string(), "device": pa.int64(), "bill": pa.float64(), "regret": pa.float64()}
)
MOST_BUFFERED_CELLS = 1_000_000


class Collector:
    """Gathers each slot's records on disk, saves checkpoints, and writes the folder at the end."""

    def __init__(
        self, run: RunRecord, out: Path, schedules: bool, resumed: Checkpoint | None
    ) -> None:
        self._run = run
        self._out = out
        self._schedules = schedules
        self._rows = SlotTables(run.fleet_names)
        self._times = pa.array(run.timeline.starts)
        self._finished = False
        self._facts: dict[str, Json] = {}
        self._market: Json = {}
        identity = identity_of(run, schedules)
        with disk_errors(out):
            self._workspace = Workspace(out, identity, resumed.folder if resumed else None)
        self._spool = Spool(self._workspace.folder, resumed.parts if resumed else None)

    def open(self) -> None:
        with disk_errors(self._out):
            self._workspace.open()

    def add(self, slot: int, records: Sequence[Json]) -> None:
        """Take the simulators' records of one slot. States in them make a checkpoint."""
        by_name: dict[str, list[Iterable[tuple[str, pa.Table | str]]]] = defaultdict(list)
        for record in records:
            self._rows.add(slot, record["rows"])
            for name, tables in (record.get("by_device", {}) | record.get("by_site", {})).items():
                by_name[name].append(tables)
            for fleet, facts in record.get("facts", {}).items():
                # The counts of a fleet that is split among simulators add up.
                known = self._facts.setdefault(fleet, {})
                for key, fact in facts.items():
                    known[key] = fact + known.get(key, 0) if isinstance(fact, int) else fact
            if "summary" in record:
                self._market = record
        with disk_errors(self._out):
            for name in (*self._run.fleet_names, *self._run.site_names):
                label = "site" if name in self._run.site_names else "fleet"
                for table, packed in chain.from_iterable(by_name[name]):
                    part = unpack(packed)
                    self._spool.add(table, part.add_column(0, label, pa.repeat(name, len(part))))
            states = {key: x for record in records for key, x in record.get("states", {}).items()}
            if states or self._rows.cells > MOST_BUFFERED_CELLS:
                self._flush()
            if states:
                new_files = self._spool.finish_parts()
                self._workspace.save(slot + 1, self._spool.parts, new_files, states)

    def write(self, report: Callable[[Path, Json], str] | None) -> Path:
        """`report` makes a page of the summary and the folder of tables."""
        if not self._market:
            raise FlexmarketError("Connect the Market entity's `record` to the Results entity.")
        out = destination(self._out, self._market["summary"]["converged"])
        with disk_errors(out), staged(out, self._workspace.folder) as folder:
            self._write_tables(folder)
            self._run.document.store(folder / SCENARIO)
            summary = self._summary() | check_grid(folder, self._run.timeline.slot_hours)
            own = [SUMMARY, REPORT] if report else [SUMMARY]
            summary["files"] = sorted([*own, *(path.name for path in folder.iterdir())])
            if report:
                (folder / REPORT).write_text(report(folder, summary), "utf-8")
            summary["seconds"]["total"] = perf_counter() - self._run.began
            (folder / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False), "utf-8")
        self._finished = True
        return out

    def close(self) -> None:
        """Clean up. The workspace stays if an unfinished run can be resumed from it."""
        self._spool.abandon()
        self._workspace.close(self._finished)

    def _write_tables(self, folder: Path) -> None:
        self._flush()
        for name, columns in self._market["tables"].items():
            self._spool.add(name, pa.table(columns))
        self._spool.finish_parts()
        recedes = self._run.top.receding is not None or self._run.top.event
        wanted = _EMPTY | ({"events": _NO_EVENTS} if recedes else {})
        for name in wanted.keys() - self._spool.parts.keys():
            types = {"slot": int, **wanted[name]}
            schema = pa.schema({key: pa.from_numpy_dtype(kind) for key, kind in types.items()})
            self._spool_rows(name, schema.empty_table())
        if "devices" not in self._spool.parts:
            self._spool.add("devices", _NO_DEVICES.empty_table())
        self._spool.finish_parts()
        for name in self._spool.parts:
            self._spool.join(name, folder / f"{name}.parquet")

    def _flush(self) -> None:
        for name, table in self._rows.take():
            self._spool_rows(name, table)

    def _spool_rows(self, name: str, table: pa.Table) -> None:
        times = self._times.take(table["slot"])
        self._spool.add(name, table.add_column(0, "time", times).replace_schema_metadata())

    def _summary(self) -> Json:
        run = self._run
        result = self._market["summary"]
        for name, facts in self._facts.items():
            result["fleets"][name] |= facts
        return {
            "format": FORMAT,
            "name": run.top.name,
            "market": run.market.kind,
            "coordination": run.market.coordination,
            "target_gap": run.market.gap,
            "currency": run.top.currency,
            "seed": run.top.seed,
            "slot_minutes": run.timeline.slot_minutes,
            **result,
            "versions": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
            "input_hashes": run.input_hashes,
            "schedules": self._schedules,
            "filled_rows": run.filled_rows,
            "unused_grid_data": run.unused_grid_data,
            "remarks": run.remarks,
        }
