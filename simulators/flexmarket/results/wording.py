"""A run's summary in words, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from flexmarket.arrays import Summary
from flexmarket.coordination.agreement import Stop
from flexmarket.coordination.gaps import fleet_gap_target
from flexmarket.diagnosis.infeasibility import shortage_lines, slot_ranges
from flexmarket.errors import first_few
from flexmarket.results.shortfalls import other_shortfalls, shortfalls
from flexmarket.results.verdicts import verdicts
from flexmarket.scenario.system.unused import unused_lines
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
    fleets = summary["fleets"]
    return {name: fleet for name, fleet in fleets.items() if fleet.get("kind") not in continua}


def billed_fleets(summary: Summary) -> dict[str, Summary]:
    """The fleets whose devices have bills of their own. Those at a site share the site's."""
    return {name: fleet for name, fleet in countable_fleets(summary).items() if "site" not in fleet}


def bill_payers(summary: Summary) -> dict[str, Summary]:
    """The fleets that have bills of their own, and the sites."""
    return billed_fleets(summary) | summary.get("sites", {})


def mean_payment(payer: Summary) -> float | None:
    """Of a fleet or a group of sites. Summaries of older releases hold only the mean bill."""
    if payer.get("mean_bill") is None:
        return None
    return payer.get("mean_payment", payer["mean_bill"] - payer["mean_discomfort_cost"])


def mean_payments(summary: Summary) -> dict[str, float]:
    """The mean payment of each fleet and group of sites that has one."""
    payments = {name: mean_payment(payer) for name, payer in bill_payers(summary).items()}
    return {name: payment for name, payment in payments.items() if payment is not None}


def comparison(summary: Summary) -> list[list[str]]:
    """A header, then one row per figure, with one column per coordination."""
    table = _Comparison(summary)
    market = summary["market"]
    _add_costs(table, summary)
    if market == "supply-function":
        table.add(f"payments by customers{table.money}", ",.2f", "payments", "by_devices")
    else:
        table.add("peak (MW)", ",.6g", "peak_mw")
    if market == "nodal":
        _add_nodal_figures(table)
    if market == "real-time-pricing":
        table.add("peak over average", ".3f", "peak_to_average")
        table.add(f"payments{table.money}", ",.2f", "payments", "by_devices")
    _add_bill_payers(table, summary)
    _add_convergence(table, summary)
    return table.rows


class _Comparison:
    """The rows of `comparison`. A figure's `path` is the keys that lead to it in a summary."""

    def __init__(self, summary: Summary) -> None:
        self.runs = [summary, *summary["compared"].values()]
        self.money = f" ({summary['currency']})" if summary["currency"] else ""
        self.rows = [["", summary["coordination"], *summary["compared"]]]

    def values(self, *path: str) -> list[Any]:
        """The figure under each coordination, or None where it is missing."""
        values = []
        for part in self.runs:
            for key in path[:-1]:
                part = part.get(key) or {}
            values.append(part.get(path[-1]))
        return values

    def has(self, *path: str) -> bool:
        """Whether the figure is other than 0 under some coordination."""
        return any(self.values(*path))

    def add(self, label: str, style: str, *path: str, missing: str = "–") -> None:
        cells = [missing if value is None else format(value, style) for value in self.values(*path)]
        self.rows.append([label, *cells])


def _add_costs(table: _Comparison, summary: Summary) -> None:
    table.add(f"total cost{table.money}", ",.2f", "total_cost", missing="not feasible")
    parts = [key for key in summary["costs"] if table.has("costs", key)]
    if len(parts) > 1:
        for key in parts:
            label = "wear and discomfort" if key == "discomfort" else key
            table.add(f"  {label}", ",.2f", "costs", key)


def _add_nodal_figures(table: _Comparison) -> None:
    rents = table.values("payments", "congestion_rent")
    if any(rent is not None and abs(rent) >= 0.01 for rent in rents):
        table.add(f"congestion rent{table.money}", ",.2f", "payments", "congestion_rent")
    is_committed = any(gap is not None for gap in table.values("commitment_gap"))
    if is_committed or table.has("starts"):
        table.add(f"uplift{table.money}", ",.2f", "payments", "uplift")
        table.add("starts", ",", "starts")
    if table.has("co2_t"):
        table.add("CO2 (t)", ",.1f", "co2_t")
    if table.has("curtailed_mwh"):
        table.add("curtailed (MWh)", ",.1f", "curtailed_mwh")


def _add_bill_payers(table: _Comparison, summary: Summary) -> None:
    for name in summary.get("sites", {}):
        _add_bill(table, summary, "sites", name)
        table.add(f"mean peak, {name} (kW)", ",.2f", "sites", name, "mean_peak_kw")
    for name, fleet in billed_fleets(summary).items():
        _add_bill(table, summary, "fleets", name)
        # Where the run's end cuts the stays, the hour at which they finish says little.
        is_cut = fleet.get("stays_cut_at_an_end", 0) > FEW_CUT * fleet["devices"]
        finishes = table.has("fleets", name, "mean_finish_h")
        if summary["market"] != "nodal" and finishes and not is_cut:
            table.add(f"mean finish, {name} (h)", ".2f", "fleets", name, "mean_finish_h")
        if table.has("fleets", name, "mean_error_c"):
            table.add(f"energy, {name} (MWh)", ",.6g", "fleets", name, "energy_mwh")
            table.add(f"off the set point, {name} (°C)", ".2f", "fleets", name, "mean_error_c")


def _add_bill(table: _Comparison, summary: Summary, payers: str, name: str) -> None:
    """A bill that is not all money is shown with its two parts. `payers` is "fleets" or "sites"."""
    table.add(f"mean bill, {name}{table.money}", ",.3f", payers, name, "mean_bill")
    has_own_costs = table.has(payers, name, "mean_discomfort_cost")
    if has_own_costs and "mean_payment" in summary[payers][name]:
        table.add("  payment", ",.3f", payers, name, "mean_payment")
        table.add("  wear and discomfort", ",.3f", payers, name, "mean_discomfort_cost")


def _add_convergence(table: _Comparison, summary: Summary) -> None:
    if "clearings" in summary:
        table.add("clearings", ",", "clearings")
    if summary.get("commitment_gap") is not None:
        table.add("commitment gap", ".1e", "commitment_gap")
    table.add("gap", ".1e", "gap")
    table.add("rounds", ",", "rounds")
    if summary["market"] in ("price-curve", "tariff"):
        table.add("messages", ",", "messages")
    if any("epsilon" in run for run in table.runs):
        table.add(f"largest regret{table.money}", ".2e", "max_regret")
        table.add(f"its bound ε{table.money}", ".2e", "epsilon")


def remarks(summary: Summary, timeline: Timeline | None = None) -> Iterator[str]:
    """Whatever a reader must know beside the figures."""
    for line in shortage_lines(summary["shortages"], timeline):
        yield f"Shortage: {line}."
    yield from _grid(summary.get("grid"), timeline)
    for key, rows in summary.get("filled_rows", {}).items():
        yield f"{key}: {rows:,} missing rows were filled."
    for name, fleet in summary["fleets"].items():
        yield from shortfalls(name, fleet)
        yield from _unused_rows(name, fleet)
    yield from _why_a_gap_is_left(summary)
    if timeline is not None:
        yield from _peak_at_the_end(summary, timeline)
    yield from _accuracy(summary)
    yield from verdicts(summary)
    for name in summary["compared"]:
        yield from _compared_scheme(summary, name, timeline)
    yield from summary.get("remarks", [])
    yield from unused_lines(summary.get("unused_grid_data", []))


def _unused_rows(name: str, fleet: Summary) -> Iterator[str]:
    """What became of the rows of a fleet's file, unless all were used."""
    counts = {fate: each["rows"] for fate, each in fleet.get("file_rows", {}).items()}
    if any(count for fate, count in counts.items() if fate != "used"):
        fates = [f"{count:,} {fate.replace('_', ' ')}" for fate, count in counts.items()]
        listed = "; those are in broken_rows.parquet" if counts["broken"] else ""
        yield f"{name}: of the file's rows, {', '.join(fates)}{listed}."
    elif outside := fleet.get("stays_outside_the_run"):
        yield f"{name}: {outside:,} stays lie outside the run."


def _why_a_gap_is_left(summary: Summary) -> Iterator[str]:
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


def _compared_scheme(summary: Summary, name: str, timeline: Timeline | None) -> Iterator[str]:
    other = summary["compared"][name]
    ran_out = other["stop_reason"] == Stop.OUT_OF_ROUNDS
    shortages = "; ".join(shortage_lines(other["shortages"], timeline, most=1))
    if not other["feasible"] and not ran_out:
        yield f"The grid cannot carry {name}: {shortages}."
    elif shortages:
        yield f"Shortage under {name}: {shortages}."
    if other["feasible"]:
        yield from other_shortfalls(summary, name)
    if ran_out:
        yield f"Under {name} the rounds ran out."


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
        noun = "slot" if len(slots) == 1 else "slots"
        yield (
            f"In {noun} {slot_ranges(slots)}, more than one price clears the "
            "market, for reserve or at some bus. The column buses.price_unique says where. The "
            "price shown is the cost of one more MW where one can be had."
        )
    if summary["coordination"] in _ANSWER_ONCE:
        return
    target = fleet_gap_target(summary["target_gap"])
    for name, fleet in (summary["fleets"] | summary.get("sites", {})).items():
        gap = fleet.get("gap") or 0.0
        if gap > 1.01 * target:
            yield (
                f"{name}: this fleet is not near its best response. At these prices it could save "
                f"{100 * gap:.3g}% of its payments and costs. The aim was {100 * target:.3g}%."
            )


def _grid(found: Summary | None, timeline: Timeline | None) -> Iterator[str]:
    if found is None:
        return
    if found["power_flow"] == "ac":
        percent = found["max_percent_of_limit"]
        # Some grids have ratings that are mere placeholders.
        loading = f", branches at up to {percent:.1f}% of their limits," if percent > 0.05 else ""
        yield (
            f"The AC power flow finds voltages of {found['min_vm_pu']:.4f} to "
            f"{found['max_vm_pu']:.4f} pu{loading} and losses of {found['losses_mwh']:,.4g} MWh."
        )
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
