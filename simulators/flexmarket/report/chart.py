"""Figures as plotly's plain dictionaries: its own classes take seconds to load and validate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexmarket.arrays import Floats, Ints
from flexmarket.report.style import BLACK, faint, label
from flexmarket.report.thinning import extremes

Attribute = Any
"""The value of one of plotly's attributes, for which it has no types."""
Plain = dict[str, Attribute]

_AXIS = {
    "showline": True,
    "linecolor": "#555",
    "ticks": "outside",
    "gridcolor": "#ececec",
    "zerolinecolor": "#bbb",
    "automargin": True,
    "exponentformat": "power",
    "minexponent": 7,
    "separatethousands": True,
}
LOG_AXIS: Plain = {"type": "log", "minexponent": 2, "minorloglabels": "none"}
# Gaps below this are rounding errors, and zero has no place on a logarithmic axis.
LEAST_GAP = 1e-12
BETWEEN_PANELS = 36
MARGINS = 100
THINNED = " Long series show the highest and the lowest value of each stretch."


class _Panel(NamedTuple):
    y_axis: Plain
    heading: str
    height: int


class Chart:
    """Panels above one another, with one x axis and one legend."""

    def __init__(self, title: str, caption: str, x_title: str = "", **x_axis: Attribute) -> None:
        self.title = title
        self._caption = caption
        self._thinned = False
        self._x_axis = _AXIS | {"title": {"text": label(x_title, 70), "standoff": 8}} | x_axis
        self._panels: list[_Panel] = []
        self._traces: list[Plain] = []
        self._named: set[str] = set()
        self.layout: Plain = {"shapes": [], "annotations": []}

    @property
    def caption(self) -> str:
        return self._caption + THINNED if self._thinned else self._caption

    @property
    def y_axis(self) -> str:
        """The name of the latest panel's axis."""
        return _axis_name(len(self._panels))

    @property
    def has_panels(self) -> bool:
        return bool(self._panels)

    def panel(
        self, y_title: str, heading: str = "", height: int = 260, **y_axis: Attribute
    ) -> None:
        """Start a new panel below the others. What is added next goes into it."""
        title = {"text": label(y_title), "standoff": 8}
        self._panels.append(_Panel(_AXIS | {"title": title} | y_axis, heading, height))

    def rows_panel(self, names: Sequence[object], longest: int = 24) -> None:
        """Start a panel with a row for each name. The rows lie at 0, 1, …, from the top down."""
        self.panel(
            "",
            **named_ticks(names, longest),
            height=40 + 34 * len(names),
            range=[len(names) - 0.4, -0.6],
        )

    def add(self, name: str, **trace: Attribute) -> None:
        """Add a trace to the latest panel. Traces of one name share one entry in the legend."""
        is_new = bool(name) and name not in self._named
        if trace.get("showlegend", True):
            self._named.add(name)
        common = {"name": label(name), "legendgroup": label(name, 200), "showlegend": is_new}
        if "stackgroup" in trace:
            common["legendrank"] = 1
        self._traces.append({"type": "scatter", **common, "yaxis": self.y_axis, **trace})

    def line(
        self,
        name: str,
        x: ArrayLike,
        y: ArrayLike,
        color: str,
        dots: bool = False,
        **line: Attribute,
    ) -> None:
        x = np.asarray(x)
        y = np.asarray(y, float)
        kept = self._thin(y)
        mode = "lines+markers" if dots and len(kept) <= 60 else "lines"
        self.add(name, x=x[kept], y=y[kept], mode=mode, line={"color": color, "width": 2} | line)

    def points(
        self, name: str, x: ArrayLike, y: ArrayLike, color: str, **marker: Attribute
    ) -> None:
        marker = {"color": color, "size": 8} | marker
        self.add(name, x=np.asarray(x), y=np.asarray(y), mode="markers", marker=marker)

    def shade(self, name: str, start: str | float, end: str | float, color: str) -> None:
        """A span of the x axis, behind the latest panel."""
        self.shape(
            name,
            type="rect",
            x0=start,
            x1=end,
            y0=0,
            y1=1,
            yref=f"{self.y_axis} domain",
            fillcolor=faint(color),
            line={"width": 0},
            layer="below",
        )

    def shape(self, name: str, **shape: Attribute) -> None:
        """Shapes of one name share one entry in the legend."""
        legend = {"name": label(name), "showlegend": name not in self._named}
        self.layout["shapes"].append(shape | legend)
        self._named.add(name)

    def figure(self) -> Plain:
        """The data and the layout, as plotly takes them."""
        total = sum(panel.height + BETWEEN_PANELS for panel in self._panels) - BETWEEN_PANELS
        layout = dict(self.layout)
        headings = []
        top = total
        for number, panel in enumerate(self._panels, 1):
            domain = [(top - panel.height) / total, top / total]
            layout[_axis_name(number).replace("y", "yaxis")] = panel.y_axis | {"domain": domain}
            if panel.heading:
                headings.append(_heading(panel.heading, top / total))
            top -= panel.height + BETWEEN_PANELS
        legend = {
            "orientation": "h",
            "x": 0,
            "y": 1 + (26 if headings else 8) / total,
            "yanchor": "bottom",
            "traceorder": "normal",
            "maxheight": 400,
        }
        defaults = {
            "height": total + MARGINS,
            "margin": {"l": 56, "r": 16, "t": 44, "b": 56},
            "font": {"family": "Helvetica, Arial, sans-serif", "size": 13, "color": BLACK},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "showlegend": True,
            "legend": legend,
            "hoverlabel": {"namelength": -1},
            "xaxis": self._x_axis | {"anchor": self.y_axis},
        }
        layout["annotations"] = [*layout["annotations"], *headings]
        return {"data": self._traces, "layout": defaults | layout}

    def _thin(self, *series: Floats) -> Ints:
        """The positions to draw. If some are left out, the caption will say so."""
        kept = extremes(*series)
        if len(kept) < len(series[0]):
            self._thinned = True
        return kept


def named_ticks(names: Sequence[object], longest: int = 24) -> Plain:
    """An axis of names at 0, 1, …: plotly would read some names as numbers or dates."""
    ticks = [label(name, longest) for name in names]
    return {"tickvals": list(range(len(names))), "ticktext": ticks, "zeroline": False}


def counting(last: float) -> Plain:
    """An axis of whole numbers."""
    return {"dtick": 1} if last <= 8 else {}


def _heading(text: str, y: float) -> Plain:
    """An annotation at the figure's left edge. `y` is a share of the figure's height."""
    return {
        "text": f"<b>{label(text)}</b>",
        "x": 0,
        "y": y,
        "xref": "paper",
        "yref": "paper",
        "xanchor": "left",
        "yanchor": "bottom",
        "showarrow": False,
    }


def _axis_name(number: int) -> str:
    return "y" if number == 1 else f"y{number}"
