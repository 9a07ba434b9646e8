"""A sweep from its arguments to its table."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from time import monotonic

import pandas as pd

from flexmarket import terminal
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.report.folders import write_report_of
from flexmarket.results.folder import SWEEP_TABLE
from flexmarket.results.locking import locked
from flexmarket.scenario.documents.document import ScenarioSource
from flexmarket.sweep import table
from flexmarket.sweep.axes import axes_of
from flexmarket.sweep.dispatch import dispatch
from flexmarket.sweep.folder import SweepFolder
from flexmarket.sweep.local import local_cluster
from flexmarket.sweep.plan import SweepPlan
from flexmarket.sweep.spec import RunOutcome, RunSpec

SECONDS_BETWEEN_TABLES = 5.0


def run_sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, Iterable[object]] | None = None,
    out: str | Path | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    overrides: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = True,
) -> pd.DataFrame:
    """Run a scenario for each combination of some keys' values, and return a row for each run.

    `vary` gives each key's values, as in `{"market.reserve_mw": [50, 100]}`. `seeds` is their
    number, or a list of them. The runs take place in `workers` processes on this machine, or on the
    Dask cluster at `scheduler`. A run that fails is a row with its `status` and `cause`. With
    `out`, a folder is kept, and a later call repeats no run that it holds.

    Raises InputError if no combination can run.
    """
    fixed = overrides or {}
    plan = SweepPlan(scenario, axes_of(vary or {}, seeds, fixed), fixed)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        sweep = _Sweep(plan, SweepFolder(folder), quiet)
        sweep.complete(scheduler, workers)
        if out is not None:
            sweep.write_report()
        return pd.read_parquet(folder / SWEEP_TABLE)


def run_command(
    plan: SweepPlan, out: Path, scheduler: str | None, workers: int | None, quiet: bool
) -> None:
    """Do what `flexmarket sweep` does. Once all is written, it raises if any run fell short."""
    sweep = _Sweep(plan, SweepFolder(out), quiet)
    sweep.complete(scheduler, workers)
    sweep.write_report()
    sweep.conclude()


class _Sweep:
    """Carries out a plan's runs, and keeps their outcomes in a folder."""

    def __init__(self, plan: SweepPlan, folder: SweepFolder, quiet: bool) -> None:
        self._plan = plan
        self._folder = folder
        self._quiet = quiet
        self._titles = {run.spec.identity: run.title for run in plan.runs if run.spec}
        self._outcomes: dict[str, RunOutcome] = {}
        self._published: float | None = None
        """When the table was last written."""

    def complete(self, scheduler: str | None, workers: int | None) -> None:
        if scheduler is not None and workers is not None:
            raise InputError("--workers: sizes the local cluster; drop it, or drop --scheduler")
        if scheduler is not None and not scheduler.strip():
            raise InputError("--scheduler: is empty; give an address such as tcp://HOST:8786")
        if workers is not None and not (isinstance(workers, int) and workers > 0):
            raise InputError(f"workers: is {workers!r}; give a whole number from 1")
        specs = self._recall()
        if not any(outcome.summary for outcome in self._outcomes.values()):
            self._plan.check(runs_here=scheduler is None)
        self._folder.create()
        with locked(self._folder.path):
            self._tell(f"{len(specs):,} to run, {len(self._outcomes):,} kept from before.")
            if specs and scheduler:
                self._run(specs, nullcontext(scheduler))
            elif specs:
                self._run(specs, local_cluster(workers, len(specs)))
            self._publish()

    def write_report(self) -> None:
        # If somebody else's page is in the way, the sweep goes without a report.
        with suppress(InputError):
            write_report_of([self._folder.path])

    def conclude(self) -> None:
        rows = self._rows()
        path = self._folder.path / SWEEP_TABLE
        if not self._quiet:
            terminal.show_table(self._plan.name, table.as_text(self._plan.axes, rows))
            for cause in table.causes(rows):
                terminal.say(cause)
            terminal.say(f"The table is in {path}.")
        counts = Counter(row.outcome.status for row in rows)
        tally = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        message = f"Runs: {tally}; the causes are in {path}."
        if again := sum(row.outcome.try_again for row in rows):
            raise FlexmarketError(f"{message} The same command tries {again:,} of them again.")
        if counts["done"] < len(rows):
            raise NoSolutionError(message)

    def _recall(self) -> list[RunSpec]:
        """Take over the folder's outcomes, and return the runs that are left.

        Runs that failed before go last, so that they cannot keep the others from running.
        """
        new = []
        again = []
        specs = {run.spec.identity: run.spec for run in self._plan.runs if run.spec}
        for identity, spec in specs.items():
            outcome = self._folder.recall(spec)
            if outcome is None:
                new.append(spec)
            elif outcome.try_again:
                again.append(spec)
            else:
                self._outcomes[identity] = outcome
        return new + again

    def _run(self, specs: list[RunSpec], cluster: AbstractContextManager[str]) -> None:
        try:
            with cluster as address:
                dispatch(address, specs, self._keep, self._tell)
        except (KeyboardInterrupt, FlexmarketError):
            # A sweep that achieved nothing leaves the earlier table as it is.
            if self._published is not None:
                self._publish()
            raise

    def _keep(self, spec: RunSpec, outcome: RunOutcome) -> None:
        self._folder.keep(spec, outcome)
        self._outcomes[spec.identity] = outcome
        if self._published is None or monotonic() - self._published > SECONDS_BETWEEN_TABLES:
            self._publish()
        count = f"{len(self._outcomes):,} of {len(self._titles):,}"
        self._tell(f"{count}: {self._titles[spec.identity]} {outcome.status}")

    def _publish(self) -> None:
        self._folder.publish(self._plan, self._rows())
        self._published = monotonic()

    def _rows(self) -> list[table.SweepRow]:
        rows = []
        for run in self._plan.runs:
            if run.spec is None:
                rows.append(table.SweepRow(run, RunOutcome("failed", "\n".join(run.faults))))
            elif run.spec.identity in self._outcomes:
                rows.append(table.SweepRow(run, self._outcomes[run.spec.identity]))
        return rows

    def _tell(self, text: str) -> None:
        if not self._quiet:
            terminal.complain(text)
