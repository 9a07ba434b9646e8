"""Handing out runs, one at a time to each worker.

Dask's own queue would put several runs on one worker, and blame them all if it died. It would also
give runs to a new worker before its version had been checked.
"""

from __future__ import annotations

import asyncio
import logging
import warnings
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from functools import partial
from time import monotonic
from typing import TypeVar

from distributed import Client

from flexmarket.cosim.scheduler import is_loop_running
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.sweep.remote import (
    RemoteWorker,
    WorkerLostError,
    WorkerPausedError,
    WorkerRefusedError,
    unpaused_workers,
)
from flexmarket.sweep.spec import RunOutcome, RunSpec

T = TypeVar("T")

MOST_DEATHS = 3
CONNECT_S = 10.0
ANSWER_S = 30.0
WORKERS_S = 30.0
CLOSE_S = 3.0
POLL_S = 0.2

Keep = Callable[[RunSpec, RunOutcome], None]
Tell = Callable[[str], None]


def dispatch(address: str, specs: Sequence[RunSpec], keep: Keep, tell: Tell) -> None:
    """Calls `keep` once for each spec, as its run ends."""
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            _run(_dispatch(address, specs, keep, tell))
    finally:
        logging.disable(disabled)


def _run(work: Coroutine[None, None, None]) -> None:
    """A notebook's event loop is already running, so there the work gets a thread of its own."""
    if not is_loop_running():
        asyncio.run(work)
        return
    runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
    loop = runner.get_loop()
    task = loop.create_task(work)
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(loop.run_until_complete, task).result()
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.submit(runner.close)


async def _dispatch(address: str, specs: Sequence[RunSpec], keep: Keep, tell: Tell) -> None:
    async with AsyncExitStack() as stack:
        try:
            client = Client(address, asynchronous=True, set_as_default=False, timeout=CONNECT_S)
            stack.push_async_callback(_briefly, client.close)
            await asyncio.wait_for(client, CONNECT_S)
        except Exception as error:
            cause = f" ({error})" if str(error) else ""
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers there{cause}; give the address "
                "that `dask scheduler` prints, such as tcp://HOST:8786"
            ) from None
        dispatcher = _Dispatcher(client, address, specs, keep, tell)
        stack.push_async_callback(_briefly, dispatcher.close)
        await dispatcher.watch()


async def _briefly(close: Callable[[], Awaitable[None]]) -> None:
    """Try to close a connection, but not for long. The other side may be gone already."""
    with suppress(Exception):
        await asyncio.wait_for(close(), CLOSE_S)


class _Dispatcher:
    """Serves each worker from one queue, in a task of its own."""

    def __init__(
        self, client: Client, address: str, specs: Sequence[RunSpec], keep: Keep, tell: Tell
    ) -> None:
        self._client = client
        self._address = address
        self._keep = keep
        self._tell = tell
        self._left = len(specs)
        self._waiting = asyncio.Queue[RunSpec]()
        for spec in specs:
            self._waiting.put_nowait(spec)
        self._serving: dict[RemoteWorker, asyncio.Task[None]] = {}
        self._running: dict[RemoteWorker, RunSpec] = {}
        self._set_aside: dict[str, RemoteWorker] = {}
        """Workers that have paused. They keep their files for when they resume."""
        self._refused: set[str] = set()
        self._refusal = ""
        self._deaths = Counter[str]()
        self._idle_since: float | None = None

    async def watch(self) -> None:
        """Follow the workers as they come and go, until every run has ended."""
        while True:
            # In this order, a worker that joins in between is not taken to be paused.
            present = set(await self._ask(self._client.nthreads))
            unpaused = await self._ask(partial(unpaused_workers, self._client))
            for remote, task in list(self._serving.items()):
                if task.done() or remote.address not in present:
                    self._retire(remote)
            if not self._left:
                return
            self._refused &= present
            for address in self._set_aside.keys() - present:
                del self._set_aside[address]
            usable = (present & unpaused) - self._refused
            for address in usable - {each.address for each in self._serving}:
                self._start_serving(address)
            self._insist_on_workers(paused=present - unpaused)
            await asyncio.sleep(POLL_S)

    async def close(self) -> None:
        for task in self._serving.values():
            task.cancel()
        remotes = [*self._serving, *self._set_aside.values()]
        await asyncio.gather(*(each.close() for each in remotes), return_exceptions=True)

    def _start_serving(self, address: str) -> None:
        if address in self._set_aside:
            remote = self._set_aside.pop(address)
        else:
            remote = RemoteWorker(self._client, address)
        self._serving[remote] = asyncio.create_task(self._serve(remote))

    async def _ask(self, question: Callable[[], Awaitable[T]]) -> T:
        try:
            return await asyncio.wait_for(question(), ANSWER_S)
        except Exception:
            raise FlexmarketError(
                f"{self._address}: the scheduler no longer answers. Finished runs are kept; "
                "start the sweep again to go on."
            ) from None

    async def _serve(self, remote: RemoteWorker) -> None:
        try:
            await remote.open()
            while True:
                spec = await self._waiting.get()
                self._running[remote] = spec
                outcome = await remote.run(spec)
                del self._running[remote]
                self._finish(spec, outcome)
        except WorkerRefusedError as error:
            self._refused.add(remote.address)
            self._refusal = f"Worker {remote.address} is refused: {error}"
            self._tell(self._refusal)
        except WorkerPausedError:
            self._set_aside[remote.address] = remote
            self._tell(f"Worker {remote.address} is paused; it gets no runs until it resumes.")
            # The run has not begun, so it is not to blame.
            if remote in self._running:
                self._waiting.put_nowait(self._running.pop(remote))
        except WorkerLostError:
            pass

    def _finish(self, spec: RunSpec, outcome: RunOutcome) -> None:
        self._keep(spec, outcome)
        self._left -= 1

    def _retire(self, remote: RemoteWorker) -> None:
        """Stop serving a worker. If it was in the middle of a run, that run is repeated."""
        task = self._serving.pop(remote)
        if not task.done():
            task.cancel()
        elif not task.cancelled():
            # This raises if an outcome could not be kept, which ends the sweep.
            task.result()
        if remote not in self._running:
            return
        spec = self._running.pop(remote)
        self._deaths[spec.identity] += 1
        if self._deaths[spec.identity] < MOST_DEATHS:
            self._tell(f"Worker {remote.address} is gone; its run will be repeated.")
            self._waiting.put_nowait(spec)
        else:
            cause = (
                f"{MOST_DEATHS} workers died during this run, perhaps for lack of memory; "
                "use fewer workers on a machine, or fewer devices."
            )
            self._finish(spec, RunOutcome("failed", cause, try_again=True))

    def _insist_on_workers(self, paused: set[str]) -> None:
        if self._serving:
            self._idle_since = None
            return
        if self._idle_since is None:
            self._idle_since = monotonic()
            self._tell(f"{self._address} has no usable workers; waiting {WORKERS_S:.0f} s for one.")
        if monotonic() - self._idle_since > WORKERS_S:
            raise FlexmarketError(
                f"{self._address}: the scheduler has no usable workers. "
                f"{self._how_to_get_a_worker(paused)}. Then start the sweep again."
            )

    def _how_to_get_a_worker(self, paused: set[str]) -> str:
        if self._refused:
            return self._refusal
        if paused:
            return (
                f"Worker {min(paused)} is paused, which Dask does when a worker's memory is nearly "
                "full; start it again with a higher --memory-limit"
            )
        return f"Start one with `dask worker {self._address}`"
