"""What a worker does for a sweep. Its `store` is a folder of the files that it was sent."""

from __future__ import annotations

import json
import pickle
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from distributed import get_worker

from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.scenario.documents.paths import with_paths
from flexmarket.sweep.spec import RunOutcome, RunSpec, blames_the_machine, digest_of


class WorkerReplacedError(Exception):
    """A new worker has taken over the address of the one that had the files."""


def open_store() -> str:
    """Make a store, and return its path."""
    return tempfile.mkdtemp(prefix="flexmarket-", dir=get_worker().local_directory)


def receive(store: str, name: str, offset: int, data: bytes) -> None:
    """Write one chunk of a file."""
    path = _own(store) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("r+b" if offset else "wb") as file:
        file.seek(offset)
        file.write(data)


def is_whole(store: str, name: str) -> bool:
    """Whether a received file has the digest that its name promises.

    A file of a grid's folder is also copied to its place in that folder.
    """
    folder = _own(store)
    received = folder / name
    used = _path_in_use(folder, name)
    if used != received:
        used.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(received, used)
    digest, _, _ = name.partition("/")
    return digest_of(received) == digest


def _path_in_use(store: Path, name: str) -> Path:
    """Where a run reads the file that travelled under this name."""
    _, _, place = name.partition("/")
    is_in_grid_folder = "/" in place
    return store / (place if is_in_grid_folder else name)


def run(store: str, spec: RunSpec) -> RunOutcome:
    """Run the scenario on the files in the store. A failure becomes the outcome."""
    folder = _own(store)
    try:
        outcome = _simulate(folder, spec)
    except InputError as error:
        try_again = all(blames_the_machine(fault) for fault in error.faults)
        outcome = RunOutcome("failed", str(error), try_again)
    except FlexmarketError as error:
        outcome = RunOutcome("failed", str(error), try_again=not isinstance(error, NoSolutionError))
    except MemoryError:
        cause = "The worker's memory is too small; use fewer workers, devices or slots."
        outcome = RunOutcome("failed", cause, try_again=True)
    return _with_users_paths(outcome, folder, spec)


def _own(store: str) -> Path:
    if not Path(store).is_relative_to(get_worker().local_directory) or not Path(store).is_dir():
        raise WorkerReplacedError
    return Path(store)


def _simulate(store: Path, spec: RunSpec) -> RunOutcome:
    from flexmarket.cosim.world import Job, simulate
    from flexmarket.devices import KINDS
    from flexmarket.results.folder import read_summary
    from flexmarket.results.wording import why_unconverged
    from flexmarket.scenario.build import RunBuilder

    def stop_if_abandoned(*_: object) -> None:
        # Dask cannot stop a running task, but a sweep that ends takes its store away.
        if not store.is_dir():
            raise FlexmarketError("The sweep was interrupted.")

    if spec.kinds:
        KINDS.update(pickle.loads(spec.kinds))
    builder = RunBuilder(with_paths(spec.content, lambda name: str(store / name)))
    builder.label = spec.label
    with tempfile.TemporaryDirectory(dir=store.parent) as out:
        job = Job(
            builder.check(),
            Path(out),
            report=False,
            on_round=stop_if_abandoned,
            on_slot=stop_if_abandoned,
        )
        summary = read_summary(simulate(job))
    if summary["converged"]:
        return RunOutcome("done", summary=summary)
    return RunOutcome("unconverged", why_unconverged(summary), summary=summary)


def _with_users_paths(outcome: RunOutcome, store: Path, spec: RunSpec) -> RunOutcome:
    """The outcome, with the user's own paths in place of those in the store."""
    cause = outcome.cause
    summary = json.dumps(outcome.summary)
    for name, path in spec.files.items():
        here = str(_path_in_use(store, name))
        cause = cause.replace(here, path)
        summary = summary.replace(_as_in_json(here), _as_in_json(path))
    return replace(outcome, cause=cause, summary=json.loads(summary))


def _as_in_json(text: str) -> str:
    """With JSON's escapes, but without its quotation marks."""
    return json.dumps(text)[1:-1]
