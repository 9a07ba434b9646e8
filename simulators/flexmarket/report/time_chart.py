"""Figures over a run's slots, in its local time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from flexmarket.arrays import Floats, Ints
from flexmarket.report.chart import Attribute, Chart, Plain
from flexmarket.report.style import BLACK, faint
from flexmarket.timeline import Timeline

_TICKS = [
    {"dtickrange": [None, 59_999], "value": "%H:%M:%S\n%-d %b %Y"},
    {"dtickrange": [60_000, 86_399_999], "value": "%H:%M\n%-d %b"},
    {"dtickrange": [86_400_000, None], "value": "%-d %b\n%Y"},
]
NEGLIGIBLE_SHARE = 1e-6
MOST_MARKS = 500


class TimeChart(Chart):
    """A chart whose x axis is the run's local time. Its series have one value per slot."""

    def __init__(self, title: str, caption: str, timeline: Timeline) -> None:
        self.edges = wall_clock(timeline)
        span = [str(self.edges[0]), str(self.edges[-1])]
        axis: Plain = {"type": "date", "tickformatstops": _TICKS, "range": span, "tickangle": 0}
        title_x = f"Time ({timeline.zone})"
        super().__init__(title, caption, title_x, hoverformat="%a %-d %b %Y, %H:%M", **axis)

    def steps(self, name: str, values: ArrayLike, color: str, **line: Attribute) -> None:
        values = np.asarray(values, float)
        self._steps(name, values, self._thin(values), {"color": color, "width": 2} | line)

    def band(self, name: str, low: ArrayLike, high: ArrayLike, color: str) -> None:
        low = np.asarray(low, float)
        high = np.asarray(high, float)
        kept = self._thin(low, high)
        line = {"width": 0, "color": color}
        self._steps(name, low, kept, line, showlegend=False)
        self._steps(name, high, kept, line, fill="tonexty", fillcolor=faint(color, 0.3))

    def stack(self, parts: Sequence[tuple[str, Floats, str]]) -> None:
        """Each part is a name, values and a colour. What is negative hangs below zero."""
        if not parts:
            return
        values = np.nan_to_num(np.array([part[1] for part in parts], float))
        kept = self._thin(values.sum(axis=0))
        least = NEGLIGIBLE_SHARE * np.abs(values).max()
        for side, shares in (("up", values.clip(min=0)), ("down", values.clip(max=0))):
            for (name, _, color), share in zip(parts, shares, strict=True):
                if np.abs(share).max() > least:
                    fill = {"stackgroup": side + self.y_axis, "fillcolor": faint(color, 0.85)}
                    self._steps(name, share, kept, {"width": 0, "color": color}, **fill)

    def mark(self, name: str, values: ArrayLike, marked: ArrayLike) -> None:
        """A ring in the middle of each marked slot."""
        slots = np.flatnonzero(marked)
        if len(slots := slots[:: len(slots) // MOST_MARKS + 1]):
            x = self.edges[slots] + (self.edges[slots + 1] - self.edges[slots]) // 2
            marker = {"symbol": "circle-open", "size": 9, "color": BLACK, "line": {"width": 1.5}}
            self.add(name, x=x, y=np.asarray(values, float)[slots], mode="markers", marker=marker)

    def _steps(
        self, name: str, values: Floats, kept: Ints, line: Plain, **trace: Attribute
    ) -> None:
        """A value holds until its slot ends; between thinned slots nothing is known to hold."""
        x = self.edges[np.r_[kept, -1]]
        y = values[np.r_[kept, -1]]
        shape = "hv" if len(kept) == len(values) else "linear"
        self.add(name, x=x, y=y, mode="lines", line=line | {"shape": shape}, **trace)


def wall_clock(timeline: Timeline) -> np.ndarray:
    """The slots' edges as a local clock shows them. Both passes of a repeated hour share it."""
    edges = timeline.starts.append(pd.DatetimeIndex([timeline.end])).tz_localize(None)
    clock = edges.to_numpy("datetime64[ms]").astype(np.int64)
    step = timeline.slot_length // pd.Timedelta(milliseconds=1)
    for back in np.flatnonzero(np.diff(clock) <= 0):
        first = clock[back + 1]
        last = clock[back]
        twice = np.flatnonzero((clock >= first) & (clock <= last))
        clock[twice] = np.linspace(first, last + step, len(twice), endpoint=False)
    return clock.astype("datetime64[ms]")
