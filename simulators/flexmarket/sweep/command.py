"""A sweep from its arguments to its table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from flexmarket import terminal
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.report.folders import report
from flexmarket.scenario.document import parse_assignment
from flexmarket.sweep import table
from flexmarket.sweep.axes import read_axes
from flexmarket.sweep.dispatch import dispatch
from flexmarket.sweep.folder import TABLE, SweepFolder
from flexmarket.sweep.local import local_cluster
from flexmarket.sweep.parcel import Outcome, Parcel
from flexmarket.sweep.plan import Plan

SECONDS_BETWEEN_TABLES = 5.0


class InterruptionError(FlexmarketError):
    exit_status = 130


@dataclass(frozen=True)
class Request:
    scenario: str
    varied: Sequence[str]
    seeds: str | None
    assignments: Sequence[str]
    scheduler: str | None
    workers: int | None
    quiet: bool


def run_sweep(request: Request, out_for: Callable[[str], Path]) -> None:
    """`out_for` gives the folder for the scenario's name."""
    if request.scheduler is not None and request.workers is not None:
        raise InputError("--workers: sizes the local cluster; drop it, or drop --scheduler")
    if request.scheduler is not None and not request.scheduler.strip():
        raise InputError("--scheduler: is empty; give an address such as tcp://HOST:8786")
    try:
        fixed = dict(map(parse_assignment, request.assignments))
        plan = Plan(request.scenario, read_axes(request.varied, request.seeds, fixed), fixed)
        sweep = _Sweep(request, plan, SweepFolder(out_for(plan.name)))
        sweep.complete()
    except KeyboardInterrupt:
        raise InterruptionError("Interrupted. To go on, give the same command again.") from None
    sweep.conclude()


class _Sweep:
    def __init__(self, request: Request, plan: Plan, folder: SweepFolder) -> None:
        self._request, self._plan, self._folder = request, plan, folder
        self._titles = {run.parcel.identity: run.title for run in plan.runs if run.parcel}
        self._outcomes: dict[str, Outcome] = {}
        self._published: float | None = None

    def complete(self) -> None:
        parcels, request = self._recall(), self._request
        if not any(outcome.summary for outcome in self._outcomes.values()):
            self._plan.check(runs_here=request.scheduler is None)
        self._folder.create()
        self._tell(f"{len(parcels):,} to run, {len(self._outcomes):,} kept from before.")
        if parcels:
            self._run(parcels)
        self._publish()

    def conclude(self) -> None:
        rows, path = self._rows(), self._folder.path / TABLE
        # A page of somebody else's stays, and so does the table.
        with suppress(InputError):
            report([self._folder.path])
        if not self._request.quiet:
            terminal.show_table(self._plan.name, table.as_text(self._plan.axes, rows))
            for cause in table.causes(rows):
                terminal.say(cause)
            terminal.say(f"The table is in {path}.")
        counts = Counter(outcome.status for _, outcome in rows)
        tally = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        message = f"Runs: {tally}; the causes are in {path}."
        if again := sum(outcome.try_again for _, outcome in rows):
            raise FlexmarketError(f"{message} The same command tries {again:,} of them again.")
        if counts["done"] < len(rows):
            raise NoSolutionError(message)

    def _recall(self) -> list[Parcel]:
        """Returns what is left to run; what failed before goes last, lest it stop the rest."""
        new, again = [], []
        parcels = {run.parcel.identity: run.parcel for run in self._plan.runs if run.parcel}
        for identity, parcel in parcels.items():
            if (outcome := self._folder.recall(parcel)) is None:
                new.append(parcel)
            elif outcome.try_again:
                again.append(parcel)
            else:
                self._outcomes[identity] = outcome
        return new + again

    def _run(self, parcels: list[Parcel]) -> None:
        scheduler, workers = self._request.scheduler, self._request.workers
        local = scheduler is None
        cluster = local_cluster(workers, len(parcels)) if local else nullcontext(str(scheduler))
        try:
            with cluster as address:
                dispatch(address, parcels, self._keep, self._tell)
        except (KeyboardInterrupt, FlexmarketError):
            # A sweep that achieved nothing leaves the earlier table as it is.
            if self._published is not None:
                self._publish()
            raise

    def _keep(self, parcel: Parcel, outcome: Outcome) -> None:
        self._folder.keep(parcel, outcome)
        self._outcomes[parcel.identity] = outcome
        if self._published is None or monotonic() - self._published > SECONDS_BETWEEN_TABLES:
            self._publish()
        count = f"{len(self._outcomes):,} of {len(self._titles):,}"
        self._tell(f"{count}: {self._titles[parcel.identity]} {outcome.status}")

    def _publish(self) -> None:
        self._folder.publish(self._plan, self._rows())
        self._published = monotonic()

    def _rows(self) -> table.Rows:
        rows = []
        for run in self._plan.runs:
            if run.parcel is None:
                rows.append((run, Outcome("failed", "\n".join(run.faults))))
            elif run.parcel.identity in self._outcomes:
                rows.append((run, self._outcomes[run.parcel.identity]))
        return rows

    def _tell(self, text: str) -> None:
        if not self._request.quiet:
            terminal.complain(text)
