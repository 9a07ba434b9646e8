"""Figures over a run's slots, in its local time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from flexmarket.arrays import Floats, Ints
from flexmarket.report.chart import Attribute, Chart, Plain
from flexmarket.report.style import BLACK, faint
from flexmarket.report.thinning import Layer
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
        super().__init__(
            title,
            caption,
            f"Time ({timeline.zone})",
            hoverformat="%a %-d %b %Y, %H:%M",
            type="date",
            tickformatstops=_TICKS,
            range=span,
            tickangle=0,
        )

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

    def stack(self, layers: Sequence[Layer]) -> None:
        """Filled areas on top of one another. What is negative hangs below zero."""
        if not layers:
            return
        values = np.nan_to_num(np.array([layer.values for layer in layers], float))
        kept = self._thin(values.sum(axis=0))
        least = NEGLIGIBLE_SHARE * np.abs(values).max()
        for side, shares in (("up", values.clip(min=0)), ("down", values.clip(max=0))):
            for layer, share in zip(layers, shares, strict=True):
                if np.abs(share).max() > least:
                    self._steps(
                        layer.name,
                        share,
                        kept,
                        line={"width": 0, "color": layer.color},
                        stackgroup=side + self.y_axis,
                        fillcolor=faint(layer.color, 0.85),
                    )

    def mark(self, name: str, values: ArrayLike, marked: ArrayLike) -> None:
        """A ring in the middle of each marked slot."""
        slots = np.flatnonzero(marked)
        if len(slots) == 0:
            return
        stride = len(slots) // MOST_MARKS + 1
        slots = slots[::stride]
        x = self.edges[slots] + (self.edges[slots + 1] - self.edges[slots]) // 2
        marker = {"symbol": "circle-open", "size": 9, "color": BLACK, "line": {"width": 1.5}}
        self.add(name, x=x, y=np.asarray(values, float)[slots], mode="markers", marker=marker)

    def _steps(
        self, name: str, values: Floats, kept: Ints, line: Plain, **trace: Attribute
    ) -> None:
        """Each value holds until its slot ends. A thinned series is drawn with straight lines."""
        # One more point carries the last value to the run's end.
        points = np.r_[kept, -1]
        x = self.edges[points]
        y = values[points]
        shape = "hv" if len(kept) == len(values) else "linear"
        self.add(name, x=x, y=y, mode="lines", line=line | {"shape": shape}, **trace)


def wall_clock(timeline: Timeline) -> np.ndarray:
    """The slots' edges as a local clock shows them.

    When the clock is put back, the slots of both passes are squeezed into the repeated hour.
    """
    edges = timeline.starts.append(pd.DatetimeIndex([timeline.end])).tz_localize(None)
    clock = edges.to_numpy("datetime64[ms]").astype(np.int64)
    step = timeline.slot_length // pd.Timedelta(milliseconds=1)
    for back in np.flatnonzero(np.diff(clock) <= 0):
        first = clock[back + 1]
        last = clock[back]
        twice = np.flatnonzero((clock >= first) & (clock <= last))
        clock[twice] = np.linspace(first, last + step, len(twice), endpoint=False)
    return clock.astype("datetime64[ms]")
