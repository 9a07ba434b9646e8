"""One scenario, run as a mosaik co-simulation from start to results folder."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mosaik
from mosaik.exceptions import ConnectionClosedError, SimulationError
from mosaik.starters import CmdStarter, PythonStarter
from mosaik_api_v3.connection import RemoteException

from flexmarket.coordination.scheme import Round
from flexmarket.cosim.fleets import FleetSimulator
from flexmarket.cosim.grid import GridSimulator
from flexmarket.cosim.market import MarketSimulator
from flexmarket.cosim.results import ResultsSimulator
from flexmarket.cosim.wiring import connect_fleets, connect_grid
from flexmarket.errors import FlexmarketError
from flexmarket.results.resuming import find_checkpoint, identity_of, is_finished
from flexmarket.results.workspace import remove_workspaces
from flexmarket.scenario.study import Study

FLEET_COMMAND = '"%(python)s" -m mosaik_components.flexmarket %(addr)s'
START_TIMEOUT_S = 120
_RUNNER, _READER = "Runner for", "Reader task for "


@dataclass(frozen=True)
class Job:
    study: Study
    out: Path
    schedules: bool = False
    report: bool = True
    resume: bool = False
    on_round: Callable[[str, Round], None] = lambda *_: None
    on_slot: Callable[[int], None] = lambda _: None


def simulate(job: Job) -> Path:
    """Returns the folder that was written."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _on_another_thread(job)
    return _simulate(job)


def _on_another_thread(job: Job) -> Path:
    """mosaik needs an event loop of its own, and a notebook's is already running."""
    interrupted = threading.Event()

    def interruptible(report: Callable[..., None]) -> Callable[..., None]:
        def report_or_stop(*progress: Any) -> None:
            if interrupted.is_set():
                raise FlexmarketError("The run was interrupted.")
            report(*progress)

        return report_or_stop

    watched = replace(job, on_round=interruptible(job.on_round), on_slot=interruptible(job.on_slot))
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(_simulate, watched).result()
        finally:
            interrupted.set()


def _simulate(job: Job) -> Path:
    study, written, saved = job.study, list[Path](), None
    if job.resume:
        identity = identity_of(study, job.schedules)
        if is_finished(job.out, identity):
            remove_workspaces(job.out, identity)
            return job.out
        saved = find_checkpoint(job.out, identity)
    resume = {"slot": saved.slot, "states": saved.states} if saved else {"slot": 0, "states": {}}
    with _world(study.timeline.slot_length.total_seconds()) as world:

        def start(simulator: Any, name: str, **arguments: Any) -> Any:
            starter = PythonStarter(simulator, kwargs=arguments)
            return world.start(starter, name, scenario=study, resume=resume)

        progress = {"on_slot": job.on_slot, "on_written": written.append}
        writer = start(
            ResultsSimulator, "Results", schedules=job.schedules, resumed=saved, **progress
        )
        results = writer.Results(out=str(job.out), report=job.report)
        with world.group():
            market_simulator = start(MarketSimulator, "Market", on_round=job.on_round)
            if study.mosaik.fleets == "cmd":
                collections = [
                    _fleet_process(world, job, name, resume) for name in study.fleet_names
                ]
            elif study.fleet_names:
                collections = [start(FleetSimulator, "Fleets").Fleets(schedules=job.schedules)]
            else:
                collections = []
        market = market_simulator.Market()
        fleets = [fleet for collection in collections for fleet in collection.children]
        connect_fleets(world, market_simulator, fleets)
        recorded = [market, *collections]
        if study.grid is not None:
            recorded.append(start(GridSimulator, "Grid").Grid())
            connect_grid(world, recorded[-1], market, fleets)
        for entity in recorded:
            world.connect(entity, results, "record")
        _watch_connections(world)
        world.run(
            until=study.timeline.slots - (saved.slot if saved else 0),
            print_progress=False,
            shutdown=False,
        )
    if not written:
        # mosaik returns as usual after Ctrl-C; fleets in other processes report their errors.
        raise KeyboardInterrupt
    return written[0]


def _fleet_process(world: mosaik.World, job: Job, name: str, resume: dict[str, Any]) -> Any:
    command = FLEET_COMMAND if os.name == "posix" else FLEET_COMMAND.replace('"', "")
    starter = CmdStarter(command, posix=os.name == "posix", connect_timeout=START_TIMEOUT_S)
    sid, content = f"fleet {name}", job.study.document.content
    own = resume | {"states": {key: x for key, x in resume["states"].items() if key == sid}}
    simulator = world.start(starter, sid, scenario=content, resume=own)
    return simulator.Fleets(names=[name], schedules=job.schedules)


def _watch_connections(world: mosaik.World) -> None:
    """If a process dies between two requests, mosaik would wait for its next answer for ever."""

    def give_up(name: str) -> None:
        for runner in _tasks_named(_RUNNER, world.loop):
            runner.cancel(f"{name}: its process ended, or its connection was closed")

    def on_closed(reader: asyncio.Task[Any]) -> None:
        # An error that the process reported comes first, and says more.
        world.loop.call_later(1.0, give_up, reader.get_name().removeprefix(_READER))

    for reader in _tasks_named(_READER, world.loop):
        reader.add_done_callback(on_closed)


def _tasks_named(prefix: str, loop: asyncio.AbstractEventLoop) -> list[asyncio.Task[Any]]:
    return [task for task in asyncio.all_tasks(loop) if task.get_name().startswith(prefix)]


@contextmanager
def _world(slot_s: float) -> Iterator[mosaik.World]:
    loop = asyncio.new_event_loop()
    # After one simulator's error, the others' abandoned tasks would bury it in complaints.
    loop.set_exception_handler(lambda *_: None)
    world = mosaik.World(
        time_resolution=slot_s,
        max_loop_iterations=sys.maxsize,  # each scheme limits its own rounds
        skip_greetings=True,
        configure_logging=False,
        asyncio_loop=loop,
    )
    try:
        yield world
    except RemoteException as error:
        raise FlexmarketError(f"{error.source} failed: {error.remote_msg}") from error
    except (ConnectionClosedError, SimulationError, asyncio.CancelledError) as error:
        raise FlexmarketError(f"The co-simulation broke off: {error}") from error
    finally:
        for task in _tasks_named(_RUNNER, loop):
            task.cancel()
        with suppress(ConnectionError):
            world.shutdown()
        loop.close()
