"""The report of one run."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from html import escape
from pathlib import Path

import pandas as pd

from flexmarket.arrays import Summary
from flexmarket.errors import counted
from flexmarket.report.figures import FIGURES, SECTIONS
from flexmarket.report.findings import baseline_of, change, findings
from flexmarket.report.page import MOST_NOTES, Page
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import amount, shortened
from flexmarket.results.folder import table_paths
from flexmarket.results.verdicts import Headline
from flexmarket.results.wording import (
    bill_payers,
    comparison,
    countable_fleets,
    mean_payments,
    remarks,
    why_unconverged,
)
from flexmarket.timeline import Timeline

MOST_BILL_HEADLINES = 4
_MARKETS = {
    "nodal": "Nodal prices",
    "price-curve": "One price from a curve",
    "tariff": "A tariff",
    "supply-function": "Supply-function bidding",
    "real-time-pricing": "Real-time pricing",
}


def render(folder: Path, summary: Summary) -> str:
    """The HTML of the run whose tables are in this folder."""
    return page_of(FinishedRun(summary, table_paths(folder, summary["files"]))).html()


def as_summary(run: FinishedRun) -> str:
    """A few lines of HTML for a notebook: the setting, the main figures, and the tables' names."""
    summary = run.summary
    header, *rows = comparison(summary)
    table = pd.DataFrame(rows, columns=header).to_html(index=False)
    lines = [" ".join(findings(run)), *notes(summary, run.timeline)[:MOST_NOTES]]
    lines.append(f"Tables: {', '.join(run.tables)}.")
    head = f"<p><b>{escape(summary['name'])}</b>. {escape(_setting(summary, run.timeline))}</p>"
    return head + table + "".join(f"<p>{escape(line)}</p>" for line in lines)


def page_of(run: FinishedRun) -> Page:
    """The page, with every figure that the run has."""
    summary = run.summary
    version = summary["versions"]["mosaik-flexmarket"]
    return Page(
        title=shortened(summary["name"], 200),
        setting=_setting(summary, run.timeline),
        table=[*comparison(summary), *reserve_price_rows(run)],
        charts={name: partial(draw, run) for name, draw in FIGURES.items()},
        headlines=list(_headlines(summary)),
        notes=notes(summary, run.timeline),
        footer=f"Run by mosaik-flexmarket {version}, with seed {summary['seed']}.",
        findings=findings(run),
        sections=SECTIONS,
    )


def reserve_price_rows(run: FinishedRun) -> list[list[str]]:
    """A row with each scheme's mean price of reserve, if the run requires any reserve."""
    if not run.has("system", "reserve_required_mw") or not run.series("reserve_required_mw").any():
        return []
    others = {name: x.mean(axis=None) for name, x in run.compared("reserve_price").items()}
    cells = [amount(others[name]) if name in others else "–" for name in run.summary["compared"]]
    own = amount(run.series("reserve_price").mean())
    return [[run.money("mean reserve price", "MW/h"), own, *cells]]


def _setting(summary: Summary, timeline: Timeline) -> str:
    fleets = summary["fleets"]
    countable = countable_fleets(summary)
    devices = sum(each["devices"] for each in countable.values())
    who = f"{counted(devices, 'device')} in {counted(len(fleets), 'fleet')}"
    if not fleets:
        who = "no fleet"
    elif not devices and len(countable) < len(fleets):
        who = f"a continuum of devices in {counted(len(fleets), 'fleet')}"
    if sites := sum(each["sites"] for each in summary.get("sites", {}).values()):
        who += f"; {counted(sites, 'site')}"
    how = f"scheme {summary['coordination']}"
    if "behaviour" in summary:
        how = f"{summary['behaviour']} customers"
    return (
        f"{_MARKETS.get(summary['market'], summary['market'])}; {how}; {who}; "
        f"{counted(timeline.slots, 'slot')} of {timeline.slot_minutes:g} min from "
        f"{timeline.label(0)} ({timeline.zone})."
    )


def _headlines(summary: Summary) -> Iterator[Headline]:
    """The main figures, each with how it compares with the baseline."""
    name, baseline = baseline_of(summary)
    money = f"\xa0{summary['currency']}".rstrip()

    def compared(what: str, key: str, unit: str) -> Headline:
        if baseline is None:
            note = ""
        elif baseline[key] is None:
            note = f"{name} is not feasible"
        else:
            note = f"{change(summary[key], baseline[key])} {name} ({amount(baseline[key])}{unit})"
        return Headline(what, f"{amount(summary[key])}{unit}", note)

    cost = "Discomfort" if summary["market"] == "real-time-pricing" else "Total cost"
    yield compared(cost, "total_cost", money)
    if summary["market"] == "supply-function":
        yield Headline("Paid to customers", f"{amount(-summary['payments']['by_devices'])}{money}")
    else:
        yield compared("Peak demand", "peak_mw", "\xa0MW")

    payments = mean_payments(summary)
    before = mean_payments(baseline) if baseline and baseline["feasible"] else {}
    for payer in list(payments)[:MOST_BILL_HEADLINES]:
        notes = []
        if payer in before:
            notes.append(f"{name}: {amount(before[payer])}{money}")
        if own_cost := bill_payers(summary)[payer]["mean_discomfort_cost"]:
            notes.append(f"without {amount(own_cost)}{money} of wear and discomfort")
        payment = f"{amount(payments[payer])}{money}"
        yield Headline(f"Mean payment, {shortened(payer)}", payment, "; ".join(notes))

    gap = f"{summary['gap']:.1e}" if summary["gap"] else "0"
    yield Headline("Gap", gap, "share of cost left to save")


def notes(summary: Summary, timeline: Timeline) -> list[str]:
    """The remarks that stand above a run's table."""
    found = [] if summary["converged"] else [why_unconverged(summary)]
    fleets = summary["fleets"].values()
    grid = summary.get("grid", {})
    is_wanting = any(each["unmet_kwh"] for each in fleets) or grid.get("broken_limits")
    if not summary["shortages"] and not is_wanting:
        limits = ", no broken limit" if grid else ""
        found.append(f"No shortage{limits} and no unmet energy.")
    return [*found, *remarks(summary, timeline)]
