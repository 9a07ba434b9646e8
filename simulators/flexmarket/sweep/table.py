"""A sweep's table: one row for each run that has ended."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from flexmarket.arrays import Columns, Summary
from flexmarket.results.wording import mean_payment
from flexmarket.sweep.axes import Axes, Choice
from flexmarket.sweep.plan import SweepRun
from flexmarket.sweep.spec import RunOutcome, texts_of

MOST_CAUSES = 10
_OF_GENERATORS = ("starts", "co2_t", "curtailed_mwh", "commitment_gap")
_STYLES = {"total_cost": ",.2f", "gap": ".1e", "peak_mw": ",.6g", "rounds": ",", "seconds": ".1f"}


class SweepRow(NamedTuple):
    """A run that has ended."""

    run: SweepRun
    outcome: RunOutcome


SweepRows = Sequence[SweepRow]


def as_arrow(axes: Axes, rows: SweepRows) -> pa.Table:
    """The table for sweep.parquet."""
    columns = {"run": pa.array([row.run.number for row in rows], pa.int64())}
    for key, choices in axes.items():
        kind = _type_of(choices)
        taken = [row.run.choices[key] for row in rows]
        cells = [each.text if kind == pa.string() else each.value for each in taken]
        columns[key] = pa.array(cells, kind)
    columns["status"] = pa.array([row.outcome.status for row in rows], pa.string())
    columns["cause"] = pa.array([row.outcome.cause for row in rows], pa.string())
    for name, cells in _figures(rows).items():
        columns[name] = pa.array(cells, pa.int64() if name == "rounds" else pa.float64())
    return pa.table(columns)


def as_text(axes: Axes, rows: SweepRows) -> list[list[str]]:
    """The table for the terminal, with its header."""
    figures = _figures(rows)
    lines = [["run", *axes, "status", *figures]]
    for position, (run, outcome) in enumerate(rows):
        numbers = [_formatted(name, cells[position]) for name, cells in figures.items()]
        values = [choice.text for choice in run.choices.values()]
        lines.append([str(run.number), *values, outcome.status, *numbers])
    return lines


def _formatted(column: str, value: float | None) -> str:
    return "–" if value is None else format(value, _STYLES.get(column, ",.3f"))


def causes(rows: SweepRows) -> Iterator[str]:
    """Why runs fell short, for the first few that did."""
    short = [row for row in rows if row.outcome.cause]
    for row in short[:MOST_CAUSES]:
        yield f"In {row.run.title}: {row.outcome.cause}"
    if len(short) > MOST_CAUSES:
        yield f"{len(short) - MOST_CAUSES:,} more causes are in the table's column `cause`."


def _figures(rows: SweepRows) -> Columns:
    """The columns that come from the summaries. A run that lacks a figure has None."""
    summaries = [row.outcome.summary or {} for row in rows]
    figures = {name: [summary.get(name) for summary in summaries] for name in _STYLES}
    figures["seconds"] = [summary.get("seconds", {}).get("total") for summary in summaries]

    payers = [summary.get("fleets", {}) | summary.get("sites", {}) for summary in summaries]
    for name in _payer_names(rows):
        in_each_run = [each.get(name, {}) for each in payers]
        figures[f"mean_bill.{name}"] = [payer.get("mean_bill") for payer in in_each_run]
        figures[f"mean_payment.{name}"] = [mean_payment(payer) for payer in in_each_run]

    has_generators = any(_has_generator_figures(summary) for summary in summaries)
    of_markets = [_market_figures(summary, has_generators) for summary in summaries]
    for name in ChainMap(*of_markets):
        figures[name] = [each.get(name) for each in of_markets]
    return figures


def _payer_names(rows: SweepRows) -> list[str]:
    """The sites and fleets. The scenarios name them even if every run has failed."""
    names = []
    for table in ("site", "fleet"):
        for row in rows:
            if row.run.spec:
                names += texts_of(row.run.spec.content, table, "name")
    return list(dict.fromkeys(names))


def _has_generator_figures(summary: Summary) -> bool:
    return "starts" in summary and any(summary.get(name) for name in _OF_GENERATORS)


def _market_figures(summary: Summary, has_generators: bool) -> dict[str, float]:
    """The figures that only some markets have."""
    if summary.get("market") == "real-time-pricing":
        energy_mwh = sum(fleet["energy_mwh"] for fleet in summary["fleets"].values())
        return {"mean_price": summary["payments"]["by_devices"] / energy_mwh} if energy_mwh else {}
    if summary.get("market") == "nodal" and has_generators:
        return {name: summary[name] for name in _OF_GENERATORS}
    power = summary.get("market_power", {})
    return {name: power[name] for name in ("max_price_ratio", "max_cost_ratio") if name in power}


def _type_of(choices: list[Choice]) -> pa.DataType:
    """The type of column that holds all of these values exactly."""
    types = {type(choice.value) for choice in choices}
    whole_numbers = [choice.value for choice in choices if type(choice.value) is int]
    largest = max((abs(number) for number in whole_numbers), default=0)
    if types == {bool}:
        return pa.bool_()
    if types == {int} and largest < 2**63:
        return pa.int64()
    if types <= {int, float} and largest <= 2**53:
        return pa.float64()
    return pa.string()
