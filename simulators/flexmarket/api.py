"""Running a scenario from Python."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from flexmarket.cosim.world import Job, simulate
from flexmarket.report.results import Results, open_results
from flexmarket.running.stepped import SteppedRun, converged
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.documents.document import ScenarioSource


def run(
    scenario: ScenarioSource,
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, object] | None = None,
    schedules: bool = False,
    report: bool = True,
    resume: bool = False,
) -> Results:
    """Run a scenario through mosaik.

    `scenario` is a `Scenario`, a file, a built-in name, or a dictionary shaped like the file.
    `overrides` changes keys, as in `{"market.gap": 1e-4}`. Without `out`, no folder is kept.
    `resume` goes on from where an earlier run into `out` stopped.

    Raises InputError for bad input, and NoSolutionError if there is no feasible solution or the
    rounds run out; in the last case its `results` hold the best feasible result.
    """
    builder = RunBuilder(scenario, overrides).check()
    if out is None:
        with tempfile.TemporaryDirectory() as scratch:
            written = simulate(Job(builder, Path(scratch), schedules, report=False))
            results = replace(open_results(written), folder=None)
    else:
        results = open_results(simulate(Job(builder, Path(out), schedules, report, resume)))
    return converged(results)


def start(
    scenario: ScenarioSource,
    out: str | Path | None = None,
    overrides: Mapping[str, object] | None = None,
    schedules: bool = False,
    *,
    report: bool = True,
    resume: bool = False,
) -> SteppedRun:
    """Begin a run that you step slot by slot. It gives the same results as `run`.

    The arguments are those of `run`. With `resume`, the first step is the one after the last
    checkpoint in `out`. Raises InputError for bad input.
    """
    builder = RunBuilder(scenario, overrides).check()
    return SteppedRun(builder, None if out is None else Path(out), schedules, report, resume)
