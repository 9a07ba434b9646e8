"""A sweep: each figure of its runs against the keys that were varied."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.report.chart import LEAST_GAP, LOG_AXIS, Chart, Plain, named_ticks
from flexmarket.report.page import Page
from flexmarket.report.style import MOST_LINES, amount, colour, pen, shortened
from flexmarket.report.thinning import extremes
from flexmarket.results.folder import FORMAT, SWEEP_INDEX, SWEEP_TABLE, other_format
from flexmarket.results.verdicts import Headline

MOST_BILL_FIGURES = 6
MOST_FIGURES = 20
_TITLES = {
    "total_cost": "Total cost",
    "peak_mw": "Peak (MW)",
    "max_price_ratio": "Strategic over competitive price",
    "max_cost_ratio": "Strategic over competitive cost",
    "mean_price": "Mean price per MWh",
    "gap": "Gap",
    "rounds": "Rounds",
    "seconds": "Seconds",
}
_FIRST = ("total_cost", "peak_mw")
_LAST = ("gap", "rounds", "seconds")
_PER_FLEET = {"mean_payment": "Mean payment", "mean_bill": "Mean bill"}


@dataclass(frozen=True)
class Sweep:
    """A finished sweep: the keys that were varied, and a row for each run."""

    name: str
    keys: list[str]
    currency: str
    runs: pd.DataFrame


def read_sweep(folder: Path) -> Sweep:
    """Raises InputError if the sweep is unfinished or damaged."""
    try:
        index = json.loads((folder / SWEEP_INDEX).read_text("utf-8"))
        if index["format"] != FORMAT:
            raise other_format(folder, index["format"])
        if not index.get("finished", True) or not (folder / SWEEP_TABLE).exists():
            raise InputError(f"{folder}: this sweep is unfinished; run it again")
        runs = pd.read_parquet(folder / SWEEP_TABLE)
        keys = list(index["keys"])
        if missing := {"run", "status", "total_cost", *keys} - set(runs.columns):
            raise ValueError(f"no column {min(missing)}")
        return Sweep(str(index["name"]), keys, index.get("currency") or "", runs)
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{folder}: a damaged sweep ({error}); run it again") from None


def page_of(sweep: Sweep) -> Page:
    """The sweep's table, and a figure for each of its measured columns."""
    columns = _measured_columns(sweep)
    header = ["run", *sweep.keys, "status", *(_title(sweep, name) for name in columns)]
    cells = sweep.runs[["run", *sweep.keys, "status", *columns]].astype(object)
    rows = [[_text(cell) for cell in row] for row in cells.to_numpy()]
    return Page(
        title=shortened(sweep.name, 200),
        setting=shortened(f"A sweep over {', '.join(sweep.keys)}.", 1000),
        table=[header, *rows],
        charts={name: partial(_against_keys, sweep, name) for name in columns},
        headlines=_headlines(sweep),
        notes=_notes(sweep),
    )


def _measured_columns(sweep: Sweep) -> list[str]:
    """The columns that the page shows, in its order."""
    runs = sweep.runs
    measured = [name for name in runs.select_dtypes("number") if name not in ("run", *sweep.keys)]
    per_fleet = [name for name in measured if name.partition(".")[0] in _PER_FLEET]
    bills = [name for name in per_fleet if not _repeats_bill(runs, name)]
    others = [name for name in measured if name not in (*_FIRST, *_LAST, *per_fleet)]
    ordered = [*_FIRST, *others[:MOST_FIGURES], *bills[:MOST_BILL_FIGURES], *_LAST]
    return [name for name in ordered if name in measured]


def _headlines(sweep: Sweep) -> list[Headline]:
    def cost_of(what: str, row: pd.Series) -> Headline:
        cost = f"{amount(row.total_cost)} {sweep.currency}"
        return Headline(what, cost, shortened(_point(row, sweep.keys), 200))

    runs = sweep.runs
    counts = [f"{count:,} {status}" for status, count in runs.status.value_counts().items()]
    headlines = [Headline("Runs", f"{len(runs):,}", ", ".join(counts))]
    done = runs[runs.status == "done"].dropna(subset="total_cost")
    if not done.empty:
        headlines.append(cost_of("Least total cost", done.loc[done.total_cost.idxmin()]))
        headlines.append(cost_of("Greatest total cost", done.loc[done.total_cost.idxmax()]))
    return headlines


def _notes(sweep: Sweep) -> list[str]:
    """Why runs are not done."""
    notes = []
    for _, row in sweep.runs[sweep.runs.status != "done"].head(1000).iterrows():
        cause = _text(row.get("cause"), missing="")
        notes.append(f"Run {row['run']} ({_point(row, sweep.keys)}): {row['status']}. {cause}")
    return notes


def _against_keys(sweep: Sweep, column: str) -> Chart | None:
    """A column against one key, with a line for each setting of the other keys."""
    runs = sweep.runs[sweep.runs.status == "done"].dropna(subset=column)
    if runs.empty or not sweep.keys:
        return None
    keys = [key for key in sweep.keys if key != "seed"] or ["seed"]
    numbers = {key: _numbers(runs[key]) for key in keys}
    # The x axis gets a key that takes numbers, and of those the one with the most values.
    along = max(keys, key=lambda key: (numbers[key] is not None, runs[key].map(str).nunique()))
    x, x_axis = _axis(runs[along], numbers[along])
    rest = [key for key in keys if key != along]
    lines = [_point(row, rest) for row in runs[rest].to_dict("records")] if rest else ""
    values = runs[column].clip(lower=LEAST_GAP) if column == "gap" else runs[column]
    groups = pd.DataFrame({"x": x, "y": values, "line": lines}).groupby("line", sort=False)

    title = _title(sweep, column)
    caption = f"Against {along}, for the runs that are done."
    has_seeds = "seed" in sweep.keys and along != "seed"
    if has_seeds:
        caption += " Marks are means over the seeds, and bars reach the least and the greatest."
    if column == "gap" and runs.gap.min() < LEAST_GAP:
        caption += f" Smaller gaps are drawn at {LEAST_GAP:g}."
    if len(groups) > MOST_LINES:
        caption += f" These are the first {MOST_LINES} of {len(groups):,} settings."
    chart = Chart(shortened(title, 80), caption, along, **x_axis)
    y_axis = LOG_AXIS if column == "gap" else {}
    chart.panel(title, height=240, **y_axis)
    for position, (name, own) in enumerate(list(groups)[:MOST_LINES]):
        each = own.groupby("x").y.agg(["mean", "min", "max"])
        each = each.iloc[extremes(each["mean"].to_numpy(float))]
        mean, low, high = each.to_numpy(float).T
        spread = {"array": high - mean, "arrayminus": mean - low, "thickness": 1}
        chart.add(
            name,
            x=each.index.to_numpy(),
            y=mean,
            mode="markers" if numbers[along] is None else "lines+markers",
            line=pen(position),
            marker={"color": colour(position), "size": 8, "symbol": position},
            error_y=spread if has_seeds else None,
        )
    return chart


def _numbers(values: pd.Series) -> np.ndarray | None:
    """The values as numbers, or None if some of them are not numbers."""
    numbers = pd.to_numeric(values.map(str), errors="coerce").to_numpy(float)
    return numbers if np.isfinite(numbers).all() else None


def _axis(values: pd.Series, numbers: np.ndarray | None) -> tuple[np.ndarray, Plain]:
    """Where a key's values lie on the x axis, and that axis's attributes."""
    if numbers is None:
        codes, names = pd.factorize(values.map(str))
        return codes, named_ticks(list(names)) | {"range": [-0.5, len(names) - 0.5]}
    spans_decades = numbers.min() > 0 and numbers.max() >= 100 * numbers.min()
    return numbers, {"type": "log"} if spans_decades else {}


def _repeats_bill(runs: pd.DataFrame, column: str) -> bool:
    """Without wear or discomfort, a fleet's payment is its bill."""
    figure, _, fleet = column.partition(".")
    return figure == "mean_payment" and runs[column].equals(runs[f"mean_bill.{fleet}"])


def _title(sweep: Sweep, column: str) -> str:
    money = f" ({sweep.currency})" if sweep.currency else ""
    figure, _, fleet = column.partition(".")
    if figure in _PER_FLEET:
        return f"{_PER_FLEET[figure]}, {fleet}{money}"
    title = _TITLES.get(column, column)
    return title + money if column in ("total_cost", "mean_price") else title


def _point(row: pd.Series | Mapping[str, object], keys: list[str]) -> str:
    return ", ".join(f"{key} = {_text(row[key])}" for key in keys)


def _text(cell: object, missing: str = "–") -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return missing
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1e6 else f"{cell:,.6g}"
    return str(cell)
