"""A run's answer in a few lines."""

from __future__ import annotations

from collections.abc import Iterator

from flexmarket.report.style import amount, shortened
from flexmarket.results.verdicts import Summary
from flexmarket.results.wording import remarks, why_unconverged
from flexmarket.timeline import Timeline

MOST_FLEETS = 4
_MARKETS = {
    "nodal": "Nodal prices",
    "price-curve": "One price from a curve",
    "tariff": "A tariff",
    "supply-function": "Supply-function bidding",
    "real-time-pricing": "Real-time pricing",
}
_BASELINES = ("flat", "time-greedy", "price-greedy")


def setting(summary: Summary, timeline: Timeline) -> str:
    fleets = summary["fleets"].values()
    devices = sum(each["devices"] for each in fleets if each.get("kind") != "density")
    who = f"{_count(devices, 'device')} in {_count(len(fleets), 'fleet')}"
    if not fleets:
        who = "no fleet"
    elif not devices and any(each.get("kind") == "density" for each in fleets):
        who = f"a continuum of devices in {_count(len(fleets), 'fleet')}"
    how = f"scheme {summary['coordination']}"
    if "behaviour" in summary:
        how = f"{summary['behaviour']} customers"
    return (
        f"{_MARKETS.get(summary['market'], summary['market'])}; {how}; {who}; "
        f"{_count(timeline.slots, 'slot')} of {timeline.slot_minutes:g} min from "
        f"{timeline.label(0)} ({timeline.zone})."
    )


def headlines(summary: Summary) -> Iterator[tuple[str, str, str]]:
    """What is measured, its value, and how that compares with the baseline."""
    feasible = {name: each for name, each in summary["compared"].items() if each["feasible"]}
    others = feasible or summary["compared"]
    name = next((name for name in (*_BASELINES, *others) if name in others), "")
    baseline, money = others.get(name), f"\xa0{summary['currency']}".rstrip()

    def against(key: str, unit: str) -> tuple[str, str]:
        value = f"{amount(summary[key])}{unit}"
        if baseline is None:
            return value, ""
        if baseline[key] is None:
            return value, f"{name} is not feasible"
        other = f"{name} ({amount(baseline[key])}{unit})"
        return value, f"{_change(summary[key], baseline[key])} {other}"

    what = "Discomfort" if summary["market"] == "real-time-pricing" else "Total cost"
    yield what, *against("total_cost", money)
    if summary["market"] == "supply-function":
        yield "Paid to customers", f"{amount(-summary['payments']['by_devices'])}{money}", ""
    else:
        yield "Peak demand", *against("peak_mw", "\xa0MW")
    fleets = [
        (fleet, each["mean_bill"])
        for fleet, each in summary["fleets"].items()
        if each.get("kind") != "density" and each["mean_bill"] is not None
    ]
    for fleet, bill in fleets[:MOST_FLEETS]:
        other = baseline["fleets"][fleet]["mean_bill"] if baseline and feasible else None
        note = "" if other is None else f"{name}: {amount(other)}{money}"
        yield f"Mean bill, {shortened(fleet)}", f"{amount(bill)}{money}", note
    yield "Gap", f"{summary['gap']:.1e}" if summary["gap"] else "0", "share of cost left to save"


def notes(summary: Summary, timeline: Timeline) -> list[str]:
    found = [] if summary["converged"] else [why_unconverged(summary)]
    fleets, grid = summary["fleets"].values(), summary.get("grid", {})
    is_wanting = any(each["unmet_kwh"] for each in fleets) or grid.get("broken_limits")
    if not summary["shortages"] and not is_wanting:
        found.append(f"No shortage{', no broken limit' * bool(grid)} and no unmet energy.")
    return [*found, *remarks(summary, timeline)]


def _change(value: float, other: float) -> str:
    if value == other or abs(value - other) < 5e-5 * abs(other):
        return "the same as"
    side = "below" if value < other else "above"
    if value * other <= 0:
        return side
    percent = 100 * abs(value / other - 1)
    return f"{percent:,.{1 if percent >= 1 else 2}f}% {side}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
