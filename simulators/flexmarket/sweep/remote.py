"""One worker, as the sweep sees it."""

from __future__ import annotations

import asyncio
import pickle
import shutil
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from distributed import Client, Future, KilledWorker

from flexmarket.sweep import worker
from flexmarket.sweep.spec import DISTRIBUTION, RunOutcome, RunSpec, code_digest, package_version

T = TypeVar("T")

CHUNK_BYTES = 8 * 2**20
PAUSE_POLL_S = 1.0


class WorkerLostError(Exception):
    """The worker is gone."""


class WorkerPausedError(Exception):
    """The worker begins no task, which Dask does when its memory is nearly full."""


async def unpaused_workers(client: Client) -> set[str]:
    """The addresses of the workers that begin tasks. `Client.nthreads` lists paused ones too."""
    return set(await client.scheduler.ncores_running())


class WorkerRefusedError(Exception):
    """The worker cannot be used; the message says why."""


class RemoteWorker:
    """Checks one Dask worker's version, sends it each file once, and runs scenarios on it."""

    def __init__(self, client: Client, address: str) -> None:
        self.address = address
        self._client = client
        self._store = ""
        self._sent: set[str] = set()

    async def open(self) -> None:
        if self._store:  # it has resumed after a pause
            return
        ours = package_version()
        fix = f"install the same {DISTRIBUTION} {ours} there, and start it again"
        try:
            theirs = await self._call(version, DISTRIBUTION)
            if theirs != ours:
                raise WorkerRefusedError(f"it has version {theirs}; {fix}")
            if await self._call(code_digest) != code_digest():
                raise WorkerRefusedError(f"its code differs from this machine's; {fix}")
            self._store = await self._call(worker.open_store)
        except (WorkerLostError, WorkerPausedError, WorkerRefusedError):
            raise
        except Exception as error:
            raise WorkerRefusedError(f"{type(error).__name__}: {error}; {fix}") from None

    async def run(self, spec: RunSpec) -> RunOutcome:
        try:
            for name, path in spec.files.items():
                if name in self._sent:
                    continue
                arrived_whole = await self._send(name, Path(path))
                if not arrived_whole:
                    cause = f"{path}: changed during the sweep; start the sweep again"
                    return RunOutcome("failed", cause, try_again=True)
            return await self._call(worker.run, self._store, spec)
        except (WorkerLostError, WorkerPausedError):
            raise
        except Exception as error:
            return RunOutcome("failed", f"{type(error).__name__}: {error}", try_again=True)

    async def close(self) -> None:
        """Remove the worker's files, which also stops its run. A task would wait for that run."""
        if self._store:
            await self._client.run(
                shutil.rmtree, self._store, ignore_errors=True, workers=[self.address]
            )

    async def _send(self, name: str, path: Path) -> bool:
        """Send a file in chunks, and return whether it still has the digest in its name."""
        with path.open("rb") as file:
            for offset in range(0, max(path.stat().st_size, 1), CHUNK_BYTES):
                await self._call(worker.receive, self._store, name, offset, file.read(CHUNK_BYTES))
        if await self._call(worker.is_whole, self._store, name):
            self._sent.add(name)
        return name in self._sent

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function on the worker.

        The call travels as bytes that the scheduler does not unpickle, so the scheduler does not
        need flexmarket. Unpickling them on the worker makes the call.
        """
        future = self._client.submit(
            pickle.loads,
            pickle.dumps(_RemoteCall(function, arguments)),
            key=f"flexmarket-{function.__name__}-{uuid4().hex}",
            workers=[self.address],
        )
        try:
            return await self._result(future)
        except (KilledWorker, CancelledError, worker.WorkerReplacedError):
            raise WorkerLostError from None
        finally:
            future.release()

    async def _result(self, future: Future) -> Any:
        """Wait for a task. Raises WorkerPausedError if its worker has paused before beginning it.

        Such a task would wait for ever. A task that has begun is finished in spite of a pause.
        """
        result = asyncio.ensure_future(future.result())
        was_held_up = False
        try:
            while True:
                await asyncio.wait([result], timeout=PAUSE_POLL_S)
                if result.done():
                    return result.result()
                is_held_up = await self._is_held_up(future)
                # One look is not enough, since the task may have ended just before it.
                if is_held_up and was_held_up:
                    raise WorkerPausedError
                was_held_up = is_held_up
        finally:
            result.cancel()

    async def _is_held_up(self, future: Future) -> bool:
        try:
            if self.address in await unpaused_workers(self._client):
                return False
            is_executing = bool(await self._client.call_stack(keys=[future.key]))
        except OSError:
            # The dispatcher notices a worker or a scheduler that is gone.
            return False
        return not is_executing and not future.done()


@dataclass
class _RemoteCall:
    """Unpickles to what the function returns."""

    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[object, ...]:
        return self.function, self.arguments
