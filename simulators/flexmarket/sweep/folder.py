"""The sweep folder. Each file appears whole or not at all, and never over someone else's."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.errors import FlexmarketError, InputError
from flexmarket.sweep.parcel import Outcome, Parcel, package_version
from flexmarket.sweep.plan import Plan
from flexmarket.sweep.table import Rows, as_arrow

FORMAT = 1
INDEX, TABLE, RUNS = "sweep.json", "sweep.parquet", "runs"
_MARK = b"flexmarket.sweep"


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._refuse_others_files()

    def create(self) -> None:
        """Before the runs, so that their work is not lost."""
        try:
            (self.path / RUNS).mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path}: not usable ({error}); choose another --out") from None
        if not all(os.access(each, os.W_OK) for each in (self.path, self.path / RUNS)):
            raise InputError(f"{self.path}: not a folder to write in; choose another --out")

    def recall(self, parcel: Parcel) -> Outcome | None:
        """A damaged record is as good as none."""
        record = _read(self.path / _record_name(parcel))
        with suppress(KeyError):
            return Outcome(
                record["status"], record["cause"], record["try_again"], record["summary"]
            )
        return None

    def keep(self, parcel: Parcel, outcome: Outcome) -> None:
        record = {"format": FORMAT, **asdict(outcome), "scenario": parcel.content}
        with self._disk_errors():
            self._write(_record_name(parcel), json.dumps(record, indent=2).encode())

    def publish(self, plan: Plan, rows: Rows) -> None:
        index = {
            "format": FORMAT,
            "name": plan.name,
            "keys": list(plan.axes),
            "currency": plan.currency,
            "version": package_version(),
            "finished": len(rows) == len(plan.runs),
            "records": [run.parcel and _record_name(run.parcel) for run in plan.runs],
        }
        table = pa.BufferOutputStream()
        pq.write_table(as_arrow(plan.axes, rows).replace_schema_metadata({_MARK: b""}), table)
        self._refuse_others_files()
        with self._disk_errors():
            # Better no table, after a crash, than one that belongs to another index.
            if _read(self.path / INDEX) != index:
                (self.path / TABLE).unlink(missing_ok=True)
                self._write(INDEX, json.dumps(index, indent=2).encode())
            self._write(TABLE, table.getvalue().to_pybytes())

    def _refuse_others_files(self) -> None:
        for name, is_ours in ((INDEX, _is_our_index), (TABLE, _is_our_table)):
            path = self.path / name
            if os.path.lexists(path) and (path.is_symlink() or not is_ours(path)):
                raise InputError(
                    f"{path}: is damaged, or no sweep wrote it; move it, or choose another --out"
                )

    def _write(self, name: str, data: bytes) -> None:
        draft = self.path / RUNS / f".draft-{uuid4().hex}"
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FlexmarketError(
                f"{self.path}: could not be written ({error}); make room and start the sweep again"
            ) from None


def _record_name(parcel: Parcel) -> str:
    return f"{RUNS}/{parcel.identity}.json"


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text("utf-8"))
        written = content["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if isinstance(written, int) and written > FORMAT:
        raise InputError(
            f"{path}: has format {written}, but this version reads {FORMAT}; "
            "upgrade mosaik-flexmarket, or choose another --out"
        )
    return dict(content)


def _is_our_index(path: Path) -> bool:
    return {"keys", "records"} <= _read(path).keys()


def _is_our_table(path: Path) -> bool:
    try:
        return _MARK in (pq.read_schema(path).metadata or {})
    except (OSError, pa.ArrowException):
        return False
