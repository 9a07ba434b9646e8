"""What the fleets hold in store, and what they curtail."""

from __future__ import annotations

import pandas as pd

from flexmarket.report.run import FinishedRun
from flexmarket.report.style import colour
from flexmarket.report.thinning import first_names
from flexmarket.report.time_chart import TimeChart

NEGLIGIBLE_MW = 1e-7


def state_of_charge(run: FinishedRun) -> TimeChart | None:
    """Each fleet's stored energy, as a share of the capacity that is connected."""
    capacity_mwh = _by_fleet(run, "capacity_mwh")
    percent = 100 * _by_fleet(run, "stored_mwh") / capacity_mwh.where(capacity_mwh > 0)
    caption = "Stored energy at the end of each slot, as a share of the capacity that is connected."
    return _lines(run, "State of charge", caption, "State of charge (%)", percent)


def curtailment(run: FinishedRun) -> TimeChart | None:
    """The power that each fleet of PV systems could have fed in, and did not."""
    caption = "Solar power that was available and not fed in."
    curtailed_mw = _by_fleet(run, "curtailed_mw")
    if not (curtailed_mw > NEGLIGIBLE_MW).any(axis=None):
        return None
    return _lines(run, "Curtailment", caption, "Power (MW)", curtailed_mw)


def _by_fleet(run: FinishedRun, column: str) -> pd.DataFrame:
    rows = run.read("fleets", "slot", "fleet", column).dropna()
    sums = rows.groupby(["slot", "fleet"], observed=True)[column].sum().unstack()
    return sums.reindex(range(run.timeline.slots))


def _lines(
    run: FinishedRun, title: str, caption: str, axis: str, table: pd.DataFrame
) -> TimeChart | None:
    names = [name for name in run.summary["fleets"] if name in table]
    if not names:
        return None
    names, remark = first_names(names, most=8)
    chart = TimeChart(title, caption + remark, run.timeline)
    chart.panel(axis, rangemode="tozero")
    for position, name in enumerate(names):
        chart.steps(name, table[name], colour(position))
    return chart
