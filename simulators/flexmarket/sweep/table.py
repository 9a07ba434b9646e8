"""A sweep's table: one row for each run that has ended."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Sequence

import pyarrow as pa

from flexmarket.arrays import Columns
from flexmarket.results.verdicts import Summary
from flexmarket.results.wording import mean_payment
from flexmarket.sweep.axes import Axes, Choice
from flexmarket.sweep.plan import SweepRun
from flexmarket.sweep.spec import RunOutcome, fleet_texts

SweepRows = Sequence[tuple[SweepRun, RunOutcome]]

MOST_CAUSES = 10
_OF_GENERATORS = ("starts", "co2_t", "curtailed_mwh", "commitment_gap")
_STYLES = {"total_cost": ",.2f", "gap": ".1e", "peak_mw": ",.6g", "rounds": ",", "seconds": ".1f"}


def as_arrow(axes: Axes, rows: SweepRows) -> pa.Table:
    """The table for sweep.parquet."""
    columns = {"run": pa.array([run.number for run, _ in rows], pa.int64())}
    for key, choices in axes.items():
        kind = _type_of(choices)
        taken = [run.choices[key] for run, _ in rows]
        cells = [each.text if kind == pa.string() else each.value for each in taken]
        columns[key] = pa.array(cells, kind)
    columns["status"] = pa.array([outcome.status for _, outcome in rows], pa.string())
    columns["cause"] = pa.array([outcome.cause for _, outcome in rows], pa.string())
    for name, cells in _figures(rows).items():
        columns[name] = pa.array(cells, pa.int64() if name == "rounds" else pa.float64())
    return pa.table(columns)


def as_text(axes: Axes, rows: SweepRows) -> list[list[str]]:
    """The table for the terminal, with its header."""
    figures = _figures(rows)
    lines = [["run", *axes, "status", *figures]]
    for position, (run, outcome) in enumerate(rows):
        numbers = [
            "–" if cells[position] is None else format(cells[position], _STYLES.get(name, ",.3f"))
            for name, cells in figures.items()
        ]
        values = [choice.text for choice in run.choices.values()]
        lines.append([str(run.number), *values, outcome.status, *numbers])
    return lines


def causes(rows: SweepRows) -> Iterator[str]:
    """Why runs fell short, for the first few that did."""
    short = [(run, outcome) for run, outcome in rows if outcome.cause]
    yield from (f"In {run.title}: {outcome.cause}" for run, outcome in short[:MOST_CAUSES])
    if len(short) > MOST_CAUSES:
        yield f"{len(short) - MOST_CAUSES:,} more causes are in the table's column `cause`."


def _figures(rows: SweepRows) -> Columns:
    summaries = [outcome.summary or {} for _, outcome in rows]
    figures = {name: [summary.get(name) for summary in summaries] for name in _STYLES}
    figures["seconds"] = [seconds and seconds["total"] for seconds in figures["seconds"]]
    fleets = [summary.get("fleets", {}) | summary.get("sites", {}) for summary in summaries]
    # From the scenario, so that the columns are there even if every run failed.
    contents = [run.spec.content for run, _ in rows if run.spec]
    named = [
        x for key in ("site", "fleet") for own in contents for x in fleet_texts(own, "name", key)
    ]
    for name in dict.fromkeys(named):
        payers = [each.get(name, {}) for each in fleets]
        figures[f"mean_bill.{name}"] = [each.get("mean_bill") for each in payers]
        figures[f"mean_payment.{name}"] = [mean_payment(each) for each in payers]
    has_generators = any(
        each.get(name) for each in summaries if "starts" in each for name in _OF_GENERATORS
    )
    own = [_market_figures(summary, has_generators) for summary in summaries]
    return figures | {name: [each.get(name) for each in own] for name in ChainMap(*own)}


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
    types = {type(choice.value) for choice in choices}
    largest = max((abs(value) for value, _ in choices if type(value) is int), default=0)
    if types == {bool}:
        return pa.bool_()
    if types == {int} and largest < 2**63:
        return pa.int64()
    return pa.float64() if types <= {int, float} and largest <= 2**53 else pa.string()
