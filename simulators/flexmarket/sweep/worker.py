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
from flexmarket.scenario.paths import with_paths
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
    """Whether a received file has the digest that its name promises."""
    path = _own(store) / name
    (digest, _, place) = name.partition("/")
    if "/" in place:  # it belongs to a grid's folder
        (_own(store) / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, _own(store) / place)
    return digest_of(path) == digest


def run(store: str, spec: RunSpec) -> RunOutcome:
    """Run the scenario on the files in the store. A failure becomes the outcome."""
    folder = _own(store)
    try:
        outcome = _simulate(folder, spec)
    except InputError as error:
        outcome = RunOutcome("failed", str(error), all(map(blames_the_machine, error.faults)))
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

    KINDS.update(pickle.loads(spec.kinds) if spec.kinds else {})
    builder = RunBuilder(with_paths(spec.content, lambda name: str(store / name)))
    builder.label = spec.label
    with tempfile.TemporaryDirectory(dir=store.parent) as out:
        job = Job(builder.check(), Path(out), report=False)
        job = replace(job, on_round=stop_if_abandoned, on_slot=stop_if_abandoned)
        summary = read_summary(simulate(job))
    if summary["converged"]:
        return RunOutcome("done", summary=summary)
    return RunOutcome("unconverged", why_unconverged(summary), summary=summary)


def _with_users_paths(outcome: RunOutcome, store: Path, spec: RunSpec) -> RunOutcome:
    cause = outcome.cause
    summary = json.dumps(outcome.summary)
    for name, path in spec.files.items():
        here = str(store / (name.partition("/")[2] if name.count("/") > 1 else name))
        cause = cause.replace(here, path)
        summary = summary.replace(json.dumps(here)[1:-1], json.dumps(path)[1:-1])
    return replace(outcome, cause=cause, summary=json.loads(summary))
