"""A whole run in this process, stepped by its caller: market, fleets, power flow and results."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from math import fsum
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Rows
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.protocol.wire import Json
from flexmarket.report.results import Results, open_results
from flexmarket.results.collector import Collector
from flexmarket.results.resuming import find_checkpoint, identity_of, is_finished
from flexmarket.results.slot_tables import SlotTables
from flexmarket.results.states import decode
from flexmarket.results.wording import why_unconverged
from flexmarket.results.writing import check_writable
from flexmarket.running.checkpoints import MARKET
from flexmarket.running.fleets import Fleets
from flexmarket.running.power_flow import bus_powers, power_flow
from flexmarket.running.run import Run
from flexmarket.running.trials import no_solution
from flexmarket.scenario.build import RunBuilder


class SlotResults(Mapping[str, pd.DataFrame]):
    """One slot's rows of the results' tables. Each table is also an attribute, as in `.buses`."""

    def __init__(self, slot: int, builder: RunBuilder, parts: Sequence[Rows]) -> None:
        self.slot = slot
        self.time: pd.Timestamp = builder.timeline.starts[slot]
        self._builder = builder
        self._parts = parts

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or name not in self._tables:
            raise AttributeError(f"This slot has no table '{name}'")
        return self._tables[name]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Made only when they are asked for, since that takes longer than many a slot."""
        gathered = SlotTables(self._builder.fleet_names)
        for rows in self._parts:
            gathered.add(self.slot, rows)
        tables = {name: table.to_pandas() for name, table in gathered.take()}
        for table in tables.values():
            table.insert(0, "time", self._builder.timeline.starts[table.slot])
        return tables


class SteppedRun:
    """A run that `flexmarket.start` has begun. It goes on one slot with each call of `step`.

    Until it is finished or closed, no other run can write into its folder. In a `with` block, it
    is closed at the end.
    """

    def __init__(
        self, builder: RunBuilder, out: Path | None, schedules: bool, report: bool, resume: bool
    ) -> None:
        _refuse_other_processes(builder)
        self._builder = builder
        self._schedules = schedules
        self._keeps_folder = out is not None
        self._report = report and self._keeps_folder
        self._results: Results | None = None
        self._fleets = Fleets(builder)
        self._run = Run(builder, self._fleets.participants)
        with ExitStack() as stack:
            folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            check_writable(folder)
            identity = identity_of(builder.record, schedules)
            saved = None
            if resume and not is_finished(folder, identity):
                saved = find_checkpoint(folder, identity)
            if saved is not None:
                self._run.restore(decode(saved.states[MARKET]), saved.slot)
                self._fleets.restore(saved.states)
            self._collector = Collector(builder.record, folder, schedules, saved)
            stack.callback(self._collector.close)
            self._collector.open()
            # The folder is also set free if the run is just dropped.
            self._close = weakref.finalize(self, stack.pop_all().close)

    @property
    def slot(self) -> int:
        """The slot that the next `step` runs, counted from 0."""
        return self._run.slot

    @property
    def time(self) -> pd.Timestamp:
        """The start of that slot. After the last slot, it is the run's end."""
        timeline = self._builder.timeline
        return timeline.start + self.slot * timeline.slot_length

    @property
    def done(self) -> bool:
        """Whether no slot is left to run."""
        return self._run.done

    def step(self) -> SlotResults:
        """Run the next slot, and return its rows of the tables.

        A run in advance clears all its slots in its first step. Raises NoSolutionError if there is
        no feasible solution. Any error closes the run.
        """
        self._require_open()
        if self.done:
            slots = self._builder.timeline.slots
            raise FlexmarketError(f"The run has done all its {slots} slots; call finish().")
        try:
            return self._step()
        except BaseException:
            self.close()
            raise

    def finish(self) -> Results:
        """Run any slots that are left, write the folder, and return what `flexmarket.run` would."""
        if self._results is None:
            self._require_open()
            with self:
                while not self.done:
                    self._step()
                results = open_results(self._collector.write(render if self._report else None))
            self._results = results if self._keeps_folder else replace(results, folder=None)
        return converged(self._results)

    def close(self) -> None:
        """Give the run up. A receding run keeps its last checkpoint, and can be resumed."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _step(self) -> SlotResults:
        slot = self.slot
        rows = self._run.step(self._fleets.answer)
        if not self._run.feasible:
            raise no_solution(self._run)
        of_market = self._run.record(rows)
        of_fleets = self._fleets.record(slot, self._schedules)
        assert of_fleets is not None
        records = [of_fleets, of_market]
        if self._builder.grid is not None:
            load_mw, load_mvar = self._net_loads(slot, rows)
            records.insert(1, {"rows": power_flow(self._builder, slot, load_mw, load_mvar, rows)})
        self._collector.add(slot, records)
        return SlotResults(slot, self._builder, [record["rows"] for record in records])

    def _net_loads(self, slot: int, market_rows: Rows) -> tuple[Floats, Floats]:
        """In MW and MVar. `fsum` makes them the same in whatever order the powers come."""
        powers = bus_powers(market_rows, self._builder.grid)
        by_bus = zip(powers.load_mw, powers.generation_mw, strict=True)
        active = [[load_mw, -generation_mw] for load_mw, generation_mw in by_bus]
        reactive = [[load_mvar] for load_mvar in powers.load_mvar]
        for member, (_, connection) in zip(
            self._fleets.members, self._fleets.participants, strict=True
        ):
            power_mw = member.own.power_mw(slot)
            assert power_mw is not None
            active[connection.bus].append(power_mw)
            reactive[connection.bus].append(power_mw * connection.mvar_per_mw)
        return np.array([fsum(x) for x in active]), np.array([fsum(x) for x in reactive])

    def _require_open(self) -> None:
        if not self._close.alive:
            raise FlexmarketError("The run is finished or closed; begin another with start().")


def converged(results: Results) -> Results:
    """The same results. If the rounds ran out, NoSolutionError is raised with them."""
    if not results.summary["converged"]:
        raise NoSolutionError(why_unconverged(results.summary), results)
    return results


def render(folder: Path, summary: Json) -> str:
    """The report's page."""
    # The figures take a while to import, which a run without a report does not wait for.
    from flexmarket.report import single

    return single.render(folder, summary)


def _refuse_other_processes(builder: RunBuilder) -> None:
    places = [f"fleet[{name}].addresses" for name in builder.fleet_names if builder.addresses(name)]
    if builder.mosaik.fleets != "python":
        places.append("mosaik.fleets")
    problem = "a stepped run keeps all fleets in its own process; take this key out, or use run()"
    if places:
        raise InputError(*(f"{builder.label}, {place}: {problem}" for place in places))
