"""What a run found, in three to five plain sentences that are computed from its results."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from flexmarket.arrays import Summary
from flexmarket.errors import counted
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import amount, shortened
from flexmarket.results.wording import bill_payers, mean_payments

MOST_LIMITS = 2
SAME_SHARE = 5e-5
"""Figures that differ by less than this share are called the same."""
_BASELINES = {
    "flat": "without flexibility",
    "time-greedy": "without coordination",
    "price-greedy": "when all devices chase the same cheap hours",
}


def findings(run: FinishedRun) -> list[str]:
    """The cost, the peak, the limits that bind, who gains, and how far all that can be trusted."""
    summary = run.summary
    name, baseline = baseline_of(summary)
    other = baseline if baseline and baseline["feasible"] else None
    sentences = [
        _cost(summary, name, baseline),
        _auction(run) if summary["market"] == "supply-function" else _peak(run, name, other),
        _sentence(_limits(run)),
        _gains(run, name, other),
        _trust(summary),
    ]
    return [sentence for sentence in sentences if sentence]


def differences(runs: Mapping[str, FinishedRun]) -> list[str]:
    """The findings of the second of two runs, set against the first. They come by their names."""
    base_name, name = runs
    base = runs[base_name]
    run = runs[name]
    own = run.summary
    other = base.summary
    under = f"in {_named(base_name)}"
    head = f"In {_named(name)},"
    is_comparable = are_comparable(base, run)

    if is_comparable:
        cost = _against(own["total_cost"], other["total_cost"], _money_unit(own), under)
        sentences = [f"{head} the total cost is {cost}."]
    else:
        sentences = [
            "The runs differ in market, currency or length, so their costs do not compare."
        ]
    if "supply-function" not in (own["market"], other["market"]):
        peak = _against(own["peak_mw"], other["peak_mw"], "\xa0MW", under)
        sentences.append(f"{head} demand peaks at {peak}.")

    limits = {label: _limits(each) for label, each in runs.items()}
    clauses = [f"in {_named(label)}, {clause}" for label, clause in limits.items() if clause]
    if clauses:
        sentences.append(_sentence(_joined(clauses)))

    bills = _bill_changes(own, other, under) if is_comparable else ""
    if bills:
        sentences.append(f"{head} {_joined([bills, _site_changes(base, run)])}.")

    less_exact = max(runs, key=lambda label: _doubt(runs[label].summary))
    trust = _trust(runs[less_exact].summary)
    trust = trust[0].lower() + trust[1:]
    sentences.append(f"In {_named(less_exact)}, the less exact of the two, {trust}")
    return sentences


def are_comparable(one: FinishedRun, other: FinishedRun) -> bool:
    """Whether the total costs of two runs measure the same thing."""
    spans = {run.timeline.end - run.timeline.start for run in (one, other)}
    keys = ("currency", "market")
    return len(spans) == 1 and all(one.summary[key] == other.summary[key] for key in keys)


def baseline_of(summary: Summary) -> tuple[str, Summary | None]:
    """The compared scheme that a run is set against, with its name. A feasible one comes first."""
    feasible = {name: each for name, each in summary["compared"].items() if each["feasible"]}
    others = feasible or summary["compared"]
    for name in (*_BASELINES, *others):
        if name in others:
            return name, others[name]
    return "", None


def _is_same(value: float, other: float) -> bool:
    return value == other or abs(value - other) < SAME_SHARE * abs(other)


def change(value: float, other: float) -> str:
    """Words such as "4.9% below", to stand before the other figure."""
    if _is_same(value, other):
        return "the same as"
    side = "below" if value < other else "above"
    if value * other <= 0:
        return side
    percent = 100 * abs(value / other - 1)
    decimals = 1 if percent >= 1 else 2
    return f"{percent:,.{decimals}f}% {side}"


def _cost(summary: Summary, name: str, baseline: Summary | None) -> str:
    unit = _money_unit(summary)
    if summary.get("sites"):
        head = "The total cost of supply, which leaves out the sites' tariffs, is"
    elif summary["market"] == "real-time-pricing":
        head = "The houses' discomfort costs"
    else:
        head = "The total cost is"
    cost = summary["total_cost"]
    if baseline is None:
        can_compare = summary["fleets"] and summary["market"] != "supply-function"
        hint = '; to see what flexibility saves, add "flat" to market.compare'
        return f"{head} {amount(cost)}{unit}{hint if can_compare else ''}."
    under = _under(name, summary)
    if not baseline["feasible"]:
        return f"{head} {amount(cost)}{unit}, and no feasible result was found {under}."
    sentence = f"{head} {_against(cost, baseline['total_cost'], unit, under)}"
    if not _is_same(cost, baseline["total_cost"]):
        saving = baseline["total_cost"] - cost
        sentence += f", {'a saving' if saving > 0 else 'a rise'} of {amount(abs(saving))}{unit}"
    return f"{sentence}{_operation(summary, baseline)}."


def _operation(summary: Summary, baseline: Summary) -> str:
    """What changes for the generators, as a clause."""
    if summary["market"] != "nodal":
        return ""
    figures = {"starts": "starts", "co2_t": "t of CO2", "curtailed_mwh": "MWh curtailed"}
    parts = []
    for key, words in figures.items():
        difference = summary.get(key, 0) - baseline.get(key, 0)
        if round(difference, 1) != 0:
            parts.append(f"{amount(summary[key])} {words} instead of {amount(baseline[key])}")
    return f", with {_listed(parts)}" if parts else ""


def _peak(run: FinishedRun, name: str, baseline: Summary | None) -> str:
    peak_slot = int(run.demand_mw().idxmax())
    peak_mw = run.summary["peak_mw"]
    when = f"Demand peaks on {run.timeline.label(peak_slot)}"
    if baseline is None:
        return f"{when}, at {amount(peak_mw)}\xa0MW."
    under = _under(name, run.summary)
    against = _against(peak_mw, baseline["peak_mw"], "\xa0MW", under)
    return f"{when}, at {against}."


def _auction(run: FinishedRun) -> str:
    deficit_mw = pd.Series(run.series("deficit_mw"))
    slot = int(deficit_mw.abs().idxmax())
    what = "deficit" if deficit_mw[slot] >= 0 else "surplus"
    price = f"{amount(run.at_buses('price').iloc[slot, 0])}{_money_unit(run.summary)} per MWh"
    return f"Customers cover the largest {what}, {amount(abs(deficit_mw[slot]))}\xa0MW, at {price}."


def _limits(run: FinishedRun) -> str:
    """Shortages, and the limits that are broken or bind, as a clause."""
    summary = run.summary
    slots = run.timeline.slots
    grid = summary.get("grid", {})
    clauses = []
    if shortages := summary["shortages"]:
        short = {slot for each in shortages for slot in each["slots"]}
        clauses.append(f"there is a shortage in {_of(len(short), slots)}")
    if broken := grid.get("broken_limits"):
        first = grid["violations"][0]
        example = f"{first['what']} reaches {first['worst']:.4g}{first['unit']}"
        clauses.append(f"the power flow breaks {counted(broken, 'limit')} ({example})")
    if binding := _binding(run):
        clauses.append(binding)
    elif grid and not clauses:
        clauses.append("the grid stays within its limits")
    if run.has("system", "supply_mw", "slope"):
        scarce = int((run.series("slope") > 0).sum())
        clauses.append(f"the supply limit raises the price in {_of(scarce, slots)}")
    if unmet_kwh := sum(each["unmet_kwh"] for each in summary["fleets"].values()):
        clauses.append(f"{amount(unmet_kwh)}\xa0kWh that devices need are not delivered")
    return ", and ".join(clauses)


def _binding(run: FinishedRun) -> str:
    """The limits that add to a price in the most slots."""
    if not run.has("price_parts"):
        return ""
    rows = run.read("price_parts", "slot", "limit")
    slots = rows.groupby("limit", observed=True).slot.nunique().sort_values(ascending=False)
    named = [
        f"{limit} in {_of(count, run.timeline.slots)}"
        for limit, count in slots.head(MOST_LIMITS).items()
    ]
    if len(slots) == 1:
        return f"one limit of the grid binds: {named[0]}"
    lead = ", most often" if len(slots) > MOST_LIMITS else ":"
    return f"{len(slots):,} limits of the grid bind{lead} {_listed(named)}"


def _gains(run: FinishedRun, name: str, baseline: Summary | None) -> str:
    summary = run.summary
    if baseline is None:
        return _largest_payment(summary)
    clauses = [_bill_changes(summary, baseline, _under(name, summary))]
    column = bill_column(name)
    if run.has("sites", column):
        sites = run.read("sites", "bill", column)
        clauses.append(_winners(sites[column], sites.bill))
    return _sentence(_joined(clauses))


def bill_column(scheme: str) -> str:
    """The column of the table `sites` that has the bills under a compared scheme."""
    return f"bill_{scheme.replace('-', '_')}"


def _largest_payment(summary: Summary) -> str:
    payments = mean_payments(summary)
    if not payments:
        return ""
    payer = max(payments, key=lambda each: abs(payments[each]))
    unit = _money_unit(summary)
    payment = f"{amount(abs(payments[payer]))}{unit}"
    verb = "pay" if payments[payer] >= 0 else "earn"
    sentence = f"The members of {_named(payer)} {verb} {payment} each, on average"
    if own_cost := bill_payers(summary)[payer]["mean_discomfort_cost"]:
        sentence += f", and bear {amount(own_cost)}{unit} of wear and discomfort"
    return f"{sentence}."


def _site_changes(base: FinishedRun, run: FinishedRun) -> str:
    """How many of the sites that both runs have gain and lose, as a clause."""
    if not (base.has("sites") and run.has("sites")):
        return ""
    before = base.read("sites", "site", "number", "bill")
    after = run.read("sites", "site", "number", "bill")
    both = before.merge(after, on=["site", "number"], suffixes=("_before", "_after"))
    return _winners(both.bill_before, both.bill_after)


def _winners(before: pd.Series, after: pd.Series) -> str:
    if len(after) < 2:
        return ""
    return f"of {len(after):,} sites, {gain_and_lose(before, after)}"


def gain_and_lose(before: pd.Series, after: pd.Series) -> str:
    """Words such as "30 gain and 2 lose", from the sites' bills before and after a change."""
    saving = before - after
    noise = 1e-6 * after.abs().max()
    return f"{(saving > noise).sum():,} gain and {(saving < -noise).sum():,} lose"


def _doubt(summary: Summary) -> tuple[bool, float]:
    """For ranking runs. One that did not converge is less exact than any that did."""
    return not summary["converged"], summary["gap"] + (summary.get("commitment_gap") or 0.0)


def _bill_changes(summary: Summary, baseline: Summary, under: str) -> str:
    """Whose mean payment changes for the best and for the worst, as a clause."""
    payments = mean_payments(summary)
    before = mean_payments(baseline)
    changes = {name: payments[name] - before[name] for name in payments if name in before}
    if not changes:
        return ""
    ranked = sorted(changes, key=changes.__getitem__)
    parts = []
    for name in dict.fromkeys([ranked[0], ranked[-1]]):
        size = f"{amount(abs(changes[name]))}{_money_unit(summary)}"
        if _is_same(payments[name], before[name]):
            words = "no different"
        elif changes[name] > 0:
            words = f"{size} higher"
        else:
            words = f"{size} lower"
        parts.append(f"{words} for {_named(name)}")
    between = ", and the other groups lie in between" if len(changes) > 2 else ""
    payers = [*bill_payers(summary).values(), *bill_payers(baseline).values()]
    if any(each["mean_discomfort_cost"] for each in payers):
        what = "the mean payment, without wear and discomfort,"
    else:
        what = "the mean bill"
    return f"{what} is {_listed(parts)} than {under}{between}"


def _trust(summary: Summary) -> str:
    gap = summary["gap"]
    share = f"{100 * gap:.2g}%" if gap >= 1e-6 else "0.0001%"
    left = f"by changing their schedules, all participants could save at most {share} of the costs"
    if not summary["converged"]:
        return f"The run did not converge, so treat these figures with care: {left}."
    is_near = gap <= 1.01 * summary["target_gap"]
    head = "The result is an equilibrium" if is_near else "The result is not an exact equilibrium"
    if is_near and "clearings" in summary:
        head += " in each planning window, though not in hindsight"
    if (commitment_gap := summary.get("commitment_gap")) is not None:
        share = f"{100 * commitment_gap:.2g}%"
        left += f", and no other choice of running generators could save more than {share}"
    return f"{head}: {left}."


def _against(value: float, other: float, unit: str, under: str) -> str:
    theirs = "" if _is_same(value, other) else f" the {amount(other)}{unit}"
    return f"{amount(value)}{unit}, {change(value, other)}{theirs} {under}"


def _under(name: str, summary: Summary) -> str:
    if summary["market"] == "real-time-pricing" and name == "flat":
        return "at a flat price"
    return _BASELINES.get(name, f"under the scheme {name}")


def _named(name: str) -> str:
    """In quotation marks, since a name such as "flat" would read as part of the sentence."""
    return f"“{shortened(name)}”"


def _money_unit(summary: Summary) -> str:
    return f"\xa0{shortened(summary['currency'])}".rstrip()


def _of(count: int, slots: int) -> str:
    return "every slot" if count == slots else f"{count:,} of {counted(slots, 'slot')}"


def _listed(parts: list[str]) -> str:
    """As in "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def _joined(clauses: list[str]) -> str:
    return "; ".join(clause for clause in clauses if clause)


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}." if clause else ""
