"""What `--resume` finds in a results folder."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from flexmarket.errors import InputError
from flexmarket.results.folder import SCENARIO, read_summary
from flexmarket.results.spool import part_path
from flexmarket.results.workspace import (
    FORMAT,
    READABLE_FORMATS,
    Checkpoint,
    Identity,
    read_checkpoint,
    workspaces,
)
from flexmarket.scenario.record import RunRecord

# Version 0.1.0 wrote this in place of a net from Python.
_UNSTORED_NET = "<from Python: pandapower net>"


def identity_of(run: RunRecord, schedules: bool) -> Identity:
    """What must be the same for one run to go on from another."""
    return {
        "scenario": run.document.storable,
        "input_hashes": run.input_hashes,
        "schedules": schedules,
    }


def is_finished(out: Path, identity: Identity) -> bool:
    """Whether `out` holds the complete results of this very run."""
    finished = _finished_run(out)
    return finished is not None and _is_same(finished, identity)


def find_checkpoint(out: Path, identity: Identity) -> Checkpoint | None:
    """None if the run has to start from its beginning. Raises if `out` holds only other runs."""
    found = dict(workspaces(out))
    own = [folder for folder, written in found.items() if _is_same(written, identity)]
    if not own:
        other = next(iter(found.values())) if found else _finished_run(out)
        if other is None:
            return None
        faults = [f"{out}: cannot be resumed, because {each}" for each in _changes(other, identity)]
        raise InputError(*faults, "Undo that, or run without --resume to start again.")
    checkpoints = [each for each in map(read_checkpoint, own) if each is not None]
    if not checkpoints:
        return None
    latest = max(checkpoints, key=lambda each: each.slot)
    _check_parts(latest)
    return latest


def _check_parts(checkpoint: Checkpoint) -> None:
    """Raises InputError unless every part of a table that the checkpoint counts on is whole."""
    for name, count in checkpoint.parts.items():
        for part in range(count):
            path = part_path(checkpoint.folder, name, part)
            try:
                pq.read_metadata(path)
            except (OSError, pa.ArrowException):
                raise InputError(f"{path}: missing or damaged; run without --resume") from None


def _finished_run(out: Path) -> Identity | None:
    with suppress(InputError, OSError, ValueError, KeyError):
        summary = read_summary(out)
        return {
            "scenario": tomllib.loads((out / SCENARIO).read_text("utf-8")),
            "input_hashes": summary["input_hashes"],
            "schedules": summary["schedules"],
        }
    return None


def _is_same(written: Identity, now: Identity) -> bool:
    return not list(_changes(written, now))


def _changes(written: Identity, now: Identity) -> Iterator[str]:
    """A clause for each way in which the run has changed since it was stored."""
    if written.get("format", FORMAT) not in READABLE_FORMATS:
        yield f"its checkpoint has format {written['format']!r}; upgrade mosaik-flexmarket"
        return
    for key in _changed_keys(written["scenario"], now["scenario"], ""):
        yield f"{key} has changed"
    for path, digest in written["input_hashes"].items():
        if now["input_hashes"].get(path, digest) != digest:
            yield f"{path} has changed"
    if written["schedules"] != now["schedules"]:
        yield f"it was begun {'with' if written['schedules'] else 'without'} --schedules"


def _changed_keys(old: object, new: object, path: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _changed_keys(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new and old != _UNSTORED_NET:
        yield path
