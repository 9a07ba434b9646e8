"""The sweep folder. Each file appears whole or not at all, and never over someone else's."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, fields
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.errors import FlexmarketError, InputError
from flexmarket.protocol.wire import Json
from flexmarket.report.files import replacing
from flexmarket.results.folder import FORMAT, SWEEP_INDEX, SWEEP_TABLE, other_format
from flexmarket.sweep.plan import SweepPlan
from flexmarket.sweep.spec import RunOutcome, RunSpec, package_version
from flexmarket.sweep.table import SweepRows, as_arrow

RUNS = "runs"
_MARK = b"flexmarket.sweep"


class SweepFolder:
    """Holds a record of each run under runs/, an index, and the table."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._refuse_others_files()

    def create(self) -> None:
        """Make the folder. This comes before the runs, so that a bad path wastes no work."""
        try:
            (self.path / RUNS).mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: not usable ({error}); choose another --out") from None
        if not all(os.access(each, os.W_OK) for each in (self.path, self.path / RUNS)):
            raise InputError(f"{self.path}: not a folder to write in; choose another --out")

    def recall(self, spec: RunSpec) -> RunOutcome | None:
        """How this run ended earlier. It is None if the record is missing or damaged."""
        record = _read(self.path / _record_name(spec))
        try:
            return RunOutcome(**{field.name: record[field.name] for field in fields(RunOutcome)})
        except KeyError:
            return None

    def keep(self, spec: RunSpec, outcome: RunOutcome) -> None:
        """Record how a run ended."""
        record = {"format": FORMAT, **asdict(outcome), "scenario": spec.content}
        self._write(_record_name(spec), json.dumps(record, indent=2).encode())

    def publish(self, plan: SweepPlan, rows: SweepRows) -> None:
        """Write the index and the table of the runs that have ended."""
        index = {
            "format": FORMAT,
            "name": plan.name,
            "keys": list(plan.axes),
            "currency": plan.currency,
            "version": package_version(),
            "finished": len(rows) == len(plan.runs),
            "records": [_record_name(run.spec) if run.spec else None for run in plan.runs],
        }
        table = pa.BufferOutputStream()
        pq.write_table(as_arrow(plan.axes, rows).replace_schema_metadata({_MARK: b""}), table)
        self._refuse_others_files()
        # A new index removes the old table, so that a crash cannot leave two that disagree.
        if _read(self.path / SWEEP_INDEX) != index:
            self._write(SWEEP_INDEX, json.dumps(index, indent=2).encode(), outdates=SWEEP_TABLE)
        self._write(SWEEP_TABLE, table.getvalue().to_pybytes())

    def _refuse_others_files(self) -> None:
        for name, is_ours in ((SWEEP_INDEX, _is_our_index), (SWEEP_TABLE, _is_our_table)):
            path = self.path / name
            if os.path.lexists(path) and (path.is_symlink() or not is_ours(path)):
                raise InputError(
                    f"{path}: is damaged, or no sweep wrote it; move it, or choose another --out"
                )

    def _write(self, name: str, data: bytes, outdates: str = "") -> None:
        try:
            with replacing(self.path / name) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                if outdates:
                    (self.path / outdates).unlink(missing_ok=True)
        except FlexmarketError as error:
            raise FlexmarketError(f"{error}, and start the sweep again") from None


def _record_name(spec: RunSpec) -> str:
    return f"{RUNS}/{spec.identity}.json"


def _read(path: Path) -> Json:
    try:
        content = json.loads(path.read_text("utf-8"))
        written = content["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if isinstance(written, int) and written > FORMAT:
        raise other_format(path, written, ", or choose another --out")
    return dict(content)


def _is_our_index(path: Path) -> bool:
    return {"keys", "records"} <= _read(path).keys()


def _is_our_table(path: Path) -> bool:
    try:
        return _MARK in (pq.read_schema(path).metadata or {})
    except (OSError, pa.ArrowException):
        return False
