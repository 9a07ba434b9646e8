"""The subfolder in which a run writes until it is done, and from which it can be resumed."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.protocol.wire import Json
from flexmarket.results.folder import WORKSPACE_PREFIX
from flexmarket.results.locking import locked
from flexmarket.results.states import as_bytes, as_text

FORMAT = 3
READABLE_FORMATS = (1, 2, 3)
"""Format 1 has another layout of the aggregators' states, which they convert. Format 2 lacks
some keys, such as the ledger's, which their readers fill in."""
IDENTITY = "run.json"
CHECKPOINT = "checkpoint.zip"
INDEX = "index.json"

Identity = Json
"""What a run is: its `scenario`, its `input_hashes`, and whether it writes `schedules`."""


@dataclass(frozen=True)
class Checkpoint:
    """A saved run: the number of finished parts of each table, and each simulator's state."""

    folder: Path
    slot: int
    """The slot with which the run goes on."""
    parts: dict[str, int]
    states: dict[str, str]


class Workspace:
    """A run's own subfolder of `out`. It holds the tables' parts and the last checkpoint.

    Until it is closed, no other run can write into `out`.
    """

    def __init__(self, out: Path, identity: Identity, resumed: Path | None = None) -> None:
        self._out = out
        self._identity = identity
        with ExitStack() as stack:
            stack.enter_context(locked(out))
            self.folder = resumed or Path(tempfile.mkdtemp(prefix=WORKSPACE_PREFIX, dir=out))
            self._lock = stack.pop_all()

    def open(self) -> None:
        draft = self.folder / "draft"
        draft.write_text(json.dumps({"format": FORMAT, **self._identity}), "utf-8")
        _put_in_place(draft, self.folder / IDENTITY)

    def save(
        self,
        slot: int,
        parts: dict[str, int],
        new_files: Iterable[Path],
        states: dict[str, bytes | str],
    ) -> None:
        """Write a checkpoint. It replaces the last one only once it is whole."""
        for path in new_files:
            _sync(path)
        draft = self.folder / "draft"
        with zipfile.ZipFile(draft, "w") as archive:
            index = {"format": FORMAT, "slot": slot, "parts": parts, "states": list(states)}
            archive.writestr(INDEX, json.dumps(index))
            for number, state in enumerate(states.values()):
                archive.writestr(f"{number}.npz", as_bytes(state))
        _put_in_place(draft, self.folder / CHECKPOINT)

    def close(self, finished: bool) -> None:
        with self._lock:
            if finished:
                _remove_workspaces(self._out, self._identity)
            if not (self.folder / CHECKPOINT).exists():
                shutil.rmtree(self.folder, ignore_errors=True)


def workspaces(out: Path) -> Iterator[tuple[Path, Identity]]:
    """The workspaces in `out`, each with the run that it belongs to."""
    for folder in sorted(out.glob(f"{WORKSPACE_PREFIX}*")):
        with suppress(OSError, ValueError, TypeError):
            written = dict(json.loads((folder / IDENTITY).read_text("utf-8")))
            if "format" in written and "scenario" in written:
                yield folder, written


def remove_workspaces(out: Path, identity: Identity) -> None:
    """Remove the workspaces of a finished run. This is refused while another run uses `out`."""
    with locked(out):
        _remove_workspaces(out, identity)


def _remove_workspaces(out: Path, identity: Identity) -> None:
    """The checkpoint is removed first, so that it never outlives the parts that it counts on."""
    for folder, written in list(workspaces(out)):
        if written["scenario"] == identity["scenario"] and written["format"] in READABLE_FORMATS:
            (folder / CHECKPOINT).unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """The last checkpoint in a workspace, if it has one."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read(INDEX))
            states = {
                name: as_text(archive.read(f"{number}.npz"))
                for number, name in enumerate(index["states"])
            }
        return Checkpoint(folder, index["slot"], index["parts"], states)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged ({error}); run again without --resume") from None


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _put_in_place(draft: Path, target: Path) -> None:
    _sync(draft)
    draft.replace(target)
