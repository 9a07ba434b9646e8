"""One HTML file that needs no network."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from importlib.util import find_spec
from itertools import groupby
from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader

from flexmarket.errors import FlexmarketError
from flexmarket.report.chart import Chart
from flexmarket.report.files import MARK
from flexmarket.report.style import shortened
from flexmarket.results.verdicts import Headline

MOST_NOTES = 30
MOST_ROWS = 300
# Figures may fill what plotly.js and the longest text leave of 10 MB.
MOST_BYTES = 10_000_000
TEXT_BYTES = 700_000


class _Drawn(NamedTuple):
    name: str
    chart: Chart
    figure_json: str


@dataclass
class Page:
    """What a report shows. Each chart is drawn only when the HTML is made."""

    title: str
    setting: str
    table: list[list[str]]
    """With its header."""
    charts: Mapping[str, Callable[[], Chart | None]]
    headlines: list[Headline] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    footer: str = ""
    findings: list[str] = field(default_factory=list)
    """The sentences with which the page opens."""
    sections: Mapping[str, str] = field(default_factory=dict)
    """The heading under which each chart stands. A heading without a drawn chart is left out."""

    def html(self) -> str:
        library = _plotly_js()
        drawn, left_out = self._draw(MOST_BYTES - TEXT_BYTES - len(library.encode()))
        notes = [shortened(note, 1000) for note in self.notes[:MOST_NOTES]]
        if len(self.notes) > MOST_NOTES:
            notes.append(f"{len(self.notes) - MOST_NOTES:,} more remarks are left out.")
        header, *rows = self.table
        most_rows = min(MOST_ROWS, 5000 // len(header))
        by_heading = groupby(drawn, lambda each: self.sections.get(each.name, ""))
        sections = [(heading, list(charts)) for heading, charts in by_heading]
        pages = Environment(loader=PackageLoader("flexmarket.report", ""), autoescape=True)
        return pages.get_template("page.html.j2").render(
            page=self,
            mark=MARK,
            notes=[*notes, *left_out],
            header=[shortened(cell, 80) for cell in header],
            rows=[[shortened(cell, 200) for cell in row] for row in rows[:most_rows]],
            more_rows=max(len(rows) - most_rows, 0),
            sections=sections,
            library=library,
            script=files("flexmarket.report").joinpath("page.js").read_text("utf-8"),
        )

    def _draw(self, bytes_left: int) -> tuple[list[_Drawn], list[str]]:
        """The charts that fit into the file, and a remark on each that is left out."""
        drawn = []
        left_out = []
        for name, draw in self.charts.items():
            try:
                chart = draw()
                data = _to_json(chart.figure()) if chart else ""
            except FlexmarketError:
                raise
            except Exception as error:
                # The report is a run's last step, and one figure is not worth all its results.
                left_out.append(f"The figure '{name}' could not be drawn: {error!r}.")
                continue
            if len(data) > bytes_left:
                left_out.append(f"The figure '{name}' is left out, to keep this file small.")
            elif chart:
                drawn.append(_Drawn(name, chart, data))
                bytes_left -= len(data)
        return drawn, left_out


def _to_json(figure: object) -> str:
    """Safe inside a script element."""
    text = json.dumps(_plain(figure), separators=(",", ":"), allow_nan=False)
    return text.replace("<", "\\u003c")


def _plain(value: object) -> object:
    """In the types that JSON has, with nine digits of each number."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        # page.js adds the steps up again; they take a third of the bytes of dates.
        steps = np.diff(value.astype("datetime64[ms]").astype(np.int64), prepend=0)
        return {
            "seconds": [step / 1000 if step % 1000 else step // 1000 for step in steps.tolist()]
        }
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.9g}") if isfinite(value) else None
    return value


def _plotly_js() -> str:
    """Found without importing plotly."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise FlexmarketError("The report needs plotly; install it, or run with --no-report.")
    return (Path(spec.origin).parent / "package_data/plotly.min.js").read_text("utf-8")
