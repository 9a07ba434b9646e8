"""The report of one run, and its figures for Python."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from flexmarket.errors import InputError, suggest
from flexmarket.report.answer import headlines, notes, setting
from flexmarket.report.figures import FIGURES
from flexmarket.report.page import Page
from flexmarket.report.run import Run
from flexmarket.report.style import shortened
from flexmarket.results.verdicts import Summary
from flexmarket.results.wording import comparison


def render(folder: Path, summary: Summary) -> str:
    return page_of(Run.in_folder(folder, summary)).html()


def page_of(run: Run) -> Page:
    summary = run.summary
    version = summary["versions"]["mosaik-flexmarket"]
    return Page(
        shortened(summary["name"], 200),
        setting(summary, run.timeline),
        comparison(summary),
        {name: partial(draw, run) for name, draw in FIGURES.items()},
        list(headlines(summary)),
        notes(summary, run.timeline),
        f"Run by mosaik-flexmarket {version}, with seed {summary['seed']}.",
    )


def figure_names(run: Run) -> list[str]:
    return [name for name, draw in FIGURES.items() if draw(run) is not None]


def plotly_figure(run: Run, name: str) -> Any:
    from plotly.graph_objects import Figure

    chart = FIGURES[name](run) if name in FIGURES else None
    if chart is None:
        raise InputError(f"This result has no figure '{name}'; {suggest(name, figure_names(run))}")
    figure = chart.figure()
    return Figure(figure["data"], figure["layout"] | {"template": "none"})
