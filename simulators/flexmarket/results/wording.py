"""A run's summary in words, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterator

from flexmarket.coordination.gaps import fleet_gap_target
from flexmarket.coordination.settlement import Stop
from flexmarket.results.infeasibility import shortage_lines, slot_ranges
from flexmarket.results.shortfalls import other_shortfalls, shortfalls
from flexmarket.results.verdicts import Summary, first_few, verdicts
from flexmarket.scenario.unused import unused_lines
from flexmarket.timeline import Timeline

FEW = 4
FEW_CUT = 0.01
_STORES = ("battery", "heat-pump", "water-heater", "hvac")
# Devices do not seek their best responses under these, so a fleet's gap is no surprise.
_ANSWER_ONCE = ("flat", "time-greedy", "price-greedy", "broadcast", "single-valley")


def countable_fleets(summary: Summary) -> dict[str, Summary]:
    """The fleets that consist of single devices. A continuum has no count and no mean bill."""
    from flexmarket.devices import KINDS  # It loads numba, which is slow.

    continua = [name for name, kind in KINDS.items() if kind.is_continuum]
    return {name: x for name, x in summary["fleets"].items() if x.get("kind") not in continua}


def bill_payers(summary: Summary) -> dict[str, Summary]:
    """The fleets that have bills of their own, and the sites."""
    fleets = {name: x for name, x in countable_fleets(summary).items() if "site" not in x}
    return fleets | summary.get("sites", {})


def mean_payment(payer: Summary) -> float | None:
    """Of a fleet or a group of sites. Summaries of older releases hold only the mean bill."""
    if payer.get("mean_bill") is None:
        return None
    return payer.get("mean_payment", payer["mean_bill"] - payer["mean_discomfort_cost"])


def comparison(summary: Summary) -> list[list[str]]:
    """A header, then one row per figure, with one column per coordination."""
    runs = [summary, *summary["compared"].values()]
    rows = [["", summary["coordination"], *summary["compared"]]]
    for label, style, *path in _figures(summary, runs):
        values = [_at(run, *path) for run in runs]
        missing = "not feasible" if path == ["total_cost"] else "–"
        rows.append([label, *(missing if x is None else format(x, style) for x in values)])
    return rows


def _figures(summary: Summary, runs: list[Summary]) -> Iterator[tuple[str, ...]]:
    """Each figure's label, its format, and the keys that lead to it."""
    money = f" ({summary['currency']})" if summary["currency"] else ""
    market = summary["market"]
    yield f"total cost{money}", ",.2f", "total_cost"
    parts = [key for key in summary["costs"] if any(_at(run, "costs", key) for run in runs)]
    for key in parts if len(parts) > 1 else ():
        yield f"  {'wear and discomfort' if key == 'discomfort' else key}", ",.2f", "costs", key
    if market == "supply-function":
        yield f"payments by customers{money}", ",.2f", "payments", "by_devices"
    else:
        yield "peak (MW)", ",.6g", "peak_mw"
    if market == "nodal":
        if any(
            abs((run.get("payments") or {}).get("congestion_rent") or 0) >= 0.01 for run in runs
        ):
            yield f"congestion rent{money}", ",.2f", "payments", "congestion_rent"
        has_starts = any(run.get("starts") or run.get("commitment_gap") is not None for run in runs)
        if has_starts:
            yield f"uplift{money}", ",.2f", "payments", "uplift"
            yield "starts", ",", "starts"
        for label, key in (("CO2 (t)", "co2_t"), ("curtailed (MWh)", "curtailed_mwh")):
            yield from [(label, ",.1f", key)] * any(run.get(key) for run in runs)
    if market == "real-time-pricing":
        yield "peak over average", ".3f", "peak_to_average"
        yield f"payments{money}", ",.2f", "payments", "by_devices"
    for name in summary.get("sites", ()):
        yield from _bill_figures(runs, "sites", name, money)
        yield f"mean peak, {name} (kW)", ",.2f", "sites", name, "mean_peak_kw"
    for name, fleet in countable_fleets(summary).items():
        if "site" in fleet:
            continue
        yield from _bill_figures(runs, "fleets", name, money)
        # Where the run's end cuts the stays, the hour at which they finish says little.
        is_cut = fleet.get("stays_cut_at_an_end", 0) > FEW_CUT * fleet["devices"]
        finishes = any(_at(run, "fleets", name, "mean_finish_h") for run in runs)
        if market != "nodal" and finishes and not is_cut:
            yield f"mean finish, {name} (h)", ".2f", "fleets", name, "mean_finish_h"
        if any(_at(run, "fleets", name, "mean_error_c") for run in runs):
            yield f"energy, {name} (MWh)", ",.6g", "fleets", name, "energy_mwh"
            yield f"off the set point, {name} (°C)", ".2f", "fleets", name, "mean_error_c"
    if "clearings" in summary:
        yield "clearings", ",", "clearings"
    if summary.get("commitment_gap") is not None:
        yield "commitment gap", ".1e", "commitment_gap"
    yield from (("gap", ".1e", "gap"), ("rounds", ",", "rounds"))
    if market in ("price-curve", "tariff"):
        yield "messages", ",", "messages"
    if any("epsilon" in run for run in runs):
        yield f"largest regret{money}", ".2e", "max_regret"
        yield f"its bound ε{money}", ".2e", "epsilon"


def _bill_figures(
    runs: list[Summary], table: str, name: str, money: str
) -> Iterator[tuple[str, ...]]:
    """A bill that is not all money is shown with its two parts."""
    yield f"mean bill, {name}{money}", ",.3f", table, name, "mean_bill"
    has_own_costs = any(_at(run, table, name, "mean_discomfort_cost") for run in runs)
    if has_own_costs and "mean_payment" in runs[0][table][name]:
        yield "  payment", ",.3f", table, name, "mean_payment"
        yield "  wear and discomfort", ",.3f", table, name, "mean_discomfort_cost"


def remarks(summary: Summary, timeline: Timeline | None = None) -> Iterator[str]:
    """Whatever a reader must know beside the figures."""
    for line in shortage_lines(summary["shortages"], timeline):
        yield f"Shortage: {line}."
    yield from _grid(summary.get("grid"), timeline)
    for key, rows in summary.get("filled_rows", {}).items():
        yield f"{key}: {rows:,} missing rows were filled."
    for name, fleet in summary["fleets"].items():
        yield from shortfalls(name, fleet)
        rows = fleet.get("file_rows", {})
        if any(each["rows"] for fate, each in rows.items() if fate != "used"):
            fates = [f"{each['rows']:,} {fate.replace('_', ' ')}" for fate, each in rows.items()]
            listed = "; those are in broken_rows.parquet" * bool(rows["broken"]["rows"])
            yield f"{name}: of the file's rows, {', '.join(fates)}{listed}."
        elif outside := fleet.get("stays_outside_the_run"):
            yield f"{name}: {outside:,} stays lie outside the run."
    if summary["stop_reason"] == Stop.SWAPS_STALLED:
        yield (
            f"The swaps stalled at a gap of {summary['gap']:.1e}, because no single swap saves "
            'enough. The scheme "equilibrium" does not have this problem.'
        )
    if summary["stop_reason"] == Stop.LOSSES:
        yield (
            f"A gap of {summary['gap']:.1e} is left, because real devices have either-or choices. "
            "An appliance runs whole, a charger keeps its minimum power, and a battery never "
            "charges and discharges at once."
        )
    if timeline is not None:
        yield from _peak_at_the_end(summary, timeline)
    yield from _accuracy(summary)
    yield from verdicts(summary)
    for name, other in summary["compared"].items():
        shortages = "; ".join(shortage_lines(other["shortages"], timeline, most=1))
        if not other["feasible"] and other["stop_reason"] != Stop.OUT_OF_ROUNDS:
            yield f"The grid cannot carry {name}: {shortages}."
        elif shortages:
            yield f"Shortage under {name}: {shortages}."
        if other["feasible"]:
            yield from other_shortfalls(summary, name)
        if other["stop_reason"] == Stop.OUT_OF_ROUNDS:
            yield f"Under {name} the rounds ran out."
    yield from summary.get("remarks", [])
    yield from unused_lines(summary.get("unused_grid_data", []))


def _peak_at_the_end(summary: Summary, timeline: Timeline) -> Iterator[str]:
    """Stores have to be back at their first state by the run's end, which can make its peak."""
    if timeline.slots == 1 or summary.get("peak_slot") != timeline.slots - 1:
        return
    plans_ahead = summary["market"] in ("nodal", "price-curve", "tariff")
    if not plans_ahead or summary["coordination"] in ("flat", "time-greedy"):
        return
    stores = [name for name, fleet in summary["fleets"].items() if fleet.get("kind") in _STORES]
    if stores:
        yield (
            f"The peak falls in the run's last slot, by which the devices of {first_few(stores)} "
            "have to be back at their first state. It may be due to the run's end, so try another "
            "time.start or a longer run."
        )


def _accuracy(summary: Summary) -> Iterator[str]:
    """Prices that were chosen among several, and fleets that could still lower their bills."""
    if slots := summary.get("slots_without_unique_price"):
        yield (
            f"In slot{'s' * (len(slots) > 1)} {slot_ranges(slots)}, more than one price clears the "
            "market, for reserve or at some bus. The column buses.price_unique says where. The "
            "price shown is the cost of one more MW where one can be had."
        )
    if summary["coordination"] in _ANSWER_ONCE:
        return
    target = fleet_gap_target(summary["target_gap"])
    for name, fleet in (summary["fleets"] | summary.get("sites", {})).items():
        if (gap := fleet.get("gap") or 0.0) > 1.01 * target:
            yield (
                f"{name}: this fleet is not near its best response. At these prices it could save "
                f"{100 * gap:.3g}% of its payments and costs. The aim was {100 * target:.3g}%."
            )


def _grid(found: Summary | None, timeline: Timeline | None) -> Iterator[str]:
    if found is None:
        return
    if found["power_flow"] == "ac":
        # Some grids have ratings that are mere placeholders.
        loading = ", branches at up to {max_percent_of_limit:.1f}% of their limits,"
        yield (
            "The AC power flow finds voltages of {min_vm_pu:.4f} to {max_vm_pu:.4f} pu"
            + loading * (found["max_percent_of_limit"] > 0.05)
            + " and losses of {losses_mwh:,.4g} MWh."
        ).format(**found)
    for each in found["violations"][:FEW]:
        worst = f"{each['worst']:.4g}{each['unit']}"
        slots = slot_ranges(each["slots"])
        when = f" (first at {timeline.label(each['slots'][0])})" if timeline else ""
        yield f"Limit broken: {each['what']} reaches {worst}, in slots {slots}{when}."
    if found["broken_limits"] > FEW:
        yield f"{found['broken_limits'] - FEW:,} more limits are broken."


def why_unconverged(summary: Summary) -> str:
    """Why the run stopped short, and what to change."""
    if summary.get("unsettled"):
        return f"Not converged: {summary['unsettled']}"
    if "epsilon" in summary:
        return (
            f"Not converged: devices may still have moves to make after {summary['rounds']} "
            "rounds, so ε does not bound their regrets. The schedules are kept. "
            "Raise market.max_rounds."
        )
    ran_out = f"Not converged: the rounds ran out after {summary['rounds']}"
    is_ac = summary.get("grid", {}).get("power_flow") == "ac"
    if is_ac and summary["gap"] <= summary["target_gap"]:
        return (
            f"{ran_out}, while the limits were still being fitted to the AC power flow. "
            "The last result is kept. Raise market.max_rounds."
        )
    return (
        f"{ran_out}, at a gap of {summary['gap']:.1e} where {summary['target_gap']:.1e} was asked "
        "for. The best result is kept. Raise market.max_rounds or market.gap."
    )


def _at(part: Summary, *path: str) -> object:
    for key in path[:-1]:
        part = part.get(key) or {}
    return part.get(path[-1])
