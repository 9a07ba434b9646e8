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

import mosaik
from mosaik.exceptions import ConnectionClosedError, SimulationError
from mosaik.scenario import Entity, ModelFactory
from mosaik.starters import CmdStarter, ConnectStarter, PythonStarter, Starter
from mosaik_api_v3.connection import RemoteException

from flexmarket.coordination.negotiation import Round
from flexmarket.cosim.base import SlotSimulator
from flexmarket.cosim.fleets import ScenarioFleets
from flexmarket.cosim.grid import GridSimulator
from flexmarket.cosim.market import MarketSimulator
from flexmarket.cosim.results import ResultsSimulator
from flexmarket.cosim.scheduler import is_loop_running
from flexmarket.cosim.wiring import connect_fleets, connect_grid
from flexmarket.errors import FlexmarketError
from flexmarket.protocol.wire import Json
from flexmarket.results.resuming import find_checkpoint, identity_of, is_finished
from flexmarket.results.workspace import remove_workspaces
from flexmarket.running.checkpoints import fleet_key
from flexmarket.scenario.build import RunBuilder

# -P: a file in the working folder, such as random.py, must not be imported.
FLEET_COMMAND = '"%(python)s" -P -m mosaik_components.flexmarket %(addr)s'
START_TIMEOUT_S = 120


@dataclass(frozen=True)
class Job:
    """A checked scenario, what to write of it, and whom to tell of the progress."""

    builder: RunBuilder
    out: Path
    schedules: bool = False
    report: bool = True
    resume: bool = False
    on_round: Callable[[str, Round], None] = lambda *_: None
    on_slot: Callable[[int], None] = lambda _: None


def simulate(job: Job) -> Path:
    """Returns the folder that was written."""
    return _on_another_thread(job) if is_loop_running() else _simulate(job)


def _on_another_thread(job: Job) -> Path:
    """mosaik needs an event loop of its own, and a notebook's is already running."""
    interrupted = threading.Event()

    def interruptible(report: Callable[..., None]) -> Callable[..., None]:
        def report_or_stop(*progress: object) -> None:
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
    builder = job.builder
    written = list[Path]()
    saved = None
    if job.resume:
        identity = identity_of(builder.record, job.schedules)
        if is_finished(job.out, identity):
            remove_workspaces(job.out, identity)
            return job.out
        saved = find_checkpoint(job.out, identity)
    resume = {"slot": saved.slot, "states": saved.states} if saved else {"slot": 0, "states": {}}
    with _world(builder.timeline.slot_length.total_seconds()) as world:

        def start(simulator: type[SlotSimulator], name: str, **arguments: object) -> ModelFactory:
            starter = PythonStarter(simulator, kwargs=arguments)
            return world.start(starter, name, scenario=builder, resume=resume)

        writer = start(
            ResultsSimulator,
            "Results",
            on_slot=job.on_slot,
            on_written=written.append,
            schedules=job.schedules,
            resumed=saved,
        )
        results = writer.Results(out=str(job.out), report=job.report)
        starters = {name: _starters(builder, name) for name in builder.participant_names}
        here = [name for name in starters if not starters[name]]
        collections = list[Entity]()
        # A user's own kind may answer with NaN, and the checks on JSON find that.
        trusted = [] if builder.has_own_kinds else here
        with world.group():
            market_simulator = start(
                MarketSimulator, "Market", on_round=job.on_round, fleets_without_json=trusted
            )
            for name, own in starters.items():
                collections += _elsewhere(world, job, name, own, resume)
            if here:
                simulator = start(ScenarioFleets, "Fleets")
                collections.append(simulator.Fleets(names=here, schedules=job.schedules))
        market = market_simulator.Market()
        fleets = [fleet for collection in collections for fleet in collection.children]
        connect_fleets(world, market_simulator, fleets)
        recorded = [market, *collections]
        if builder.grid is not None:
            recorded.append(start(GridSimulator, "Grid").Grid())
            connect_grid(world, recorded[-1], market, fleets)
        for entity in recorded:
            world.connect(entity, results, "record")
        world.run(
            until=builder.timeline.slots - (saved.slot if saved else 0),
            print_progress=False,
            shutdown=False,
        )
    if not written:
        # mosaik returns as usual after Ctrl-C; fleets in other processes report their errors.
        raise KeyboardInterrupt
    return written[0]


def _starters(builder: RunBuilder, fleet: str) -> list[Starter]:
    """None for a fleet that runs in this process."""
    addresses = [address.rpartition(":") for address in builder.addresses(fleet)]
    if addresses:
        return [ConnectStarter(host.strip("[]"), int(port)) for host, _, port in addresses]
    if builder.mosaik.fleets != "cmd":
        return []
    is_posix = os.name == "posix"
    command = FLEET_COMMAND if is_posix else FLEET_COMMAND.replace('"', "")
    return [CmdStarter(command, posix=is_posix, connect_timeout=START_TIMEOUT_S)]


def _elsewhere(
    world: mosaik.World, job: Job, name: str, starters: list[Starter], resume: Json
) -> Iterator[Entity]:
    for share, starter in enumerate(starters):
        sid = fleet_key(name, share)
        content = job.builder.document.portable
        own = resume | {"states": {key: x for key, x in resume["states"].items() if key == sid}}
        try:
            simulator = world.start(starter, sid, scenario=content, resume=own)
        except (SimulationError, OSError, OverflowError) as error:
            if not isinstance(starter, ConnectStarter):
                raise
            raise FlexmarketError(
                f"fleet '{name}': no simulator answers at {starter.host}:{starter.port}; start one "
                f"there with: python -P -m mosaik_components.flexmarket --remote {starter.port}"
            ) from error
        yield simulator.Fleets(names=[name], schedules=job.schedules, share=[share, len(starters)])


@contextmanager
def _world(slot_s: float) -> Iterator[mosaik.World]:
    loop = asyncio.new_event_loop()
    # After one simulator's error, the others' abandoned tasks would bury it in complaints.
    loop.set_exception_handler(lambda *_: None)
    world = mosaik.World(
        time_resolution=slot_s,
        max_loop_iterations=sys.maxsize,  # each scheme limits its own rounds
        skip_greetings=True,
        # A simulator that was just started elsewhere may still be loading its libraries.
        mosaik_config={"start_timeout": START_TIMEOUT_S},
        configure_logging=False,
        asyncio_loop=loop,
    )
    try:
        yield world
    except RemoteException as error:
        raise FlexmarketError(f"{error.source} failed: {error.remote_msg}") from error
    except (ConnectionClosedError, SimulationError) as error:
        raise FlexmarketError(f"The co-simulation broke off: {error}") from error
    finally:
        for task in asyncio.all_tasks(loop):
            if task.get_name().startswith("Runner for"):
                task.cancel()
        with suppress(ConnectionError):
            world.shutdown()
        loop.close()
