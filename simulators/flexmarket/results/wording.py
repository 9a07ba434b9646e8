"""A run's summary in words, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from flexmarket.coordination.scheme import Stop
from flexmarket.results.verdicts import MOST_LISTED, Summary, first_few, verdicts
from flexmarket.timeline import Timeline

FEW = 4


def comparison(summary: Summary) -> list[list[str]]:
    """A header, then one row per figure, with one column per coordination."""
    runs = [summary, *summary["compared"].values()]
    rows = [["", summary["coordination"], *summary["compared"]]]
    for label, path, style in _figures(summary, runs):
        values = [_at(run, path) for run in runs]
        missing = "not feasible" if path == ("total_cost",) else "–"
        rows.append([label, *(missing if x is None else format(x, style) for x in values)])
    return rows


def _figures(summary: Summary, runs: list[Summary]) -> Iterator[tuple[str, tuple[str, ...], str]]:
    money, market = f" ({summary['currency']})" if summary["currency"] else "", summary["market"]
    yield f"total cost{money}", ("total_cost",), ",.2f"
    parts = [key for key in summary["costs"] if any(_at(run, ("costs", key)) for run in runs)]
    yield from ((f"  {key}", ("costs", key), ",.2f") for key in parts if len(parts) > 1)
    if market == "supply-function":
        yield f"payments by customers{money}", ("payments", "by_devices"), ",.2f"
    else:
        yield "peak (MW)", ("peak_mw",), ",.6g"
    if market == "real-time-pricing":
        yield "peak over average", ("peak_to_average",), ".3f"
        yield f"payments{money}", ("payments", "by_devices"), ",.2f"
    for name, fleet in summary["fleets"].items():
        if fleet.get("kind") != "density":
            yield f"mean bill, {name}{money}", ("fleets", name, "mean_bill"), ",.3f"
        if market != "nodal" and fleet.get("kind") == "ev":
            yield f"mean finish, {name} (h)", ("fleets", name, "mean_finish_h"), ".2f"
        if fleet.get("kind") == "hvac":
            yield f"energy, {name} (MWh)", ("fleets", name, "energy_mwh"), ",.6g"
            yield f"off the set point, {name} (°C)", ("fleets", name, "mean_error_c"), ".2f"
    if "clearings" in summary:
        yield "clearings", ("clearings",), ","
    yield from (("gap", ("gap",), ".1e"), ("rounds", ("rounds",), ","))
    if market in ("price-curve", "tariff"):
        yield "messages", ("messages",), ","
    if any("epsilon" in run for run in runs):
        yield f"largest regret{money}", ("max_regret",), ".2e"
        yield f"its bound ε{money}", ("epsilon",), ".2e"


def remarks(summary: Summary, timeline: Timeline | None = None) -> Iterator[str]:
    """Whatever a reader must know beside the figures."""
    for line in _shortages(summary["shortages"], timeline):
        yield f"Shortage: {line}."
    yield from _grid(summary.get("grid"))
    for key, rows in summary.get("filled_rows", {}).items():
        yield f"{key}: {rows:,} missing rows were filled."
    for name, fleet in summary["fleets"].items():
        missed_kwh = fleet.get("missed_kwh", 0.0)
        if (unfit_kwh := fleet["unmet_kwh"] - missed_kwh) > 1e-9 * missed_kwh:
            yield f"{name}: {unfit_kwh:,.1f} kWh do not fit into the stays, and are unmet."
        if missed_kwh:
            yield f"{name}: {missed_kwh:,.1f} kWh were missed through events."
        rows = fleet.get("file_rows", {})
        if any(each["rows"] for fate, each in rows.items() if fate != "used"):
            fates = [f"{each['rows']:,} {fate.replace('_', ' ')}" for fate, each in rows.items()]
            listed = "; those are in broken_rows.parquet" * bool(rows["broken"]["rows"])
            yield f"{name}: of the file's rows, {', '.join(fates)}{listed}."
        elif outside := fleet.get("stays_outside_the_run"):
            yield f"{name}: {outside:,} stays lie outside the run."
    if summary["stop_reason"] == Stop.SWAPS_STALLED:
        yield f'The swaps stalled at a gap of {summary["gap"]:.1e}; "equilibrium" gets nearer.'
    if summary["stop_reason"] == Stop.LOSSES:
        yield f"A gap of {summary['gap']:.1e} is left, because wasting energy would pay."
    yield from verdicts(summary)
    for name, other in summary["compared"].items():
        shortages = "; ".join(_shortages(other["shortages"], timeline, most=1))
        if not other["feasible"]:
            yield f"The grid cannot carry {name}: {shortages}."
        elif shortages:
            yield f"Shortage under {name}: {shortages}."
        if other["stop_reason"] == Stop.OUT_OF_ROUNDS:
            yield f"Under {name} the rounds ran out."


def _grid(found: Summary | None) -> Iterator[str]:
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
        yield f"Limit broken: {each['what']} reaches {worst}, in slots {_runs(each['slots'])}."
    if found["broken_limits"] > FEW:
        yield f"{found['broken_limits'] - FEW:,} more limits are broken."


def why_unconverged(summary: Summary) -> str:
    if summary.get("unsettled"):
        return f"Not converged: {summary['unsettled']}"
    if "epsilon" in summary:
        return (
            f"Not converged: moves may be left after {summary['rounds']} rounds, so ε is no bound. "
            "The schedules are kept. Raise market.max_rounds."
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


def why_infeasible(summary: Summary, coordination: str, timeline: Timeline) -> str:
    if summary["stop_reason"] == Stop.OUT_OF_ROUNDS:
        head = f"The rounds ran out after {summary['rounds']}, with no feasible solution yet:"
        fix = "Raise market.max_rounds"
    elif summary["stop_reason"] == Stop.LOSSES:
        head = "No solution was found in which batteries waste no energy. Without that:"
        fix = "Lower the reserve or the surplus"
    elif coordination in ("equilibrium", "one-shot"):
        head = "No feasible solution exists, whatever the devices do. At best:"
        surplus = all("surplus" in each["what"] for each in summary["shortages"])
        fix = "Lower the demand or the reserve, add capacity"
        fix = "Lower renewable output or the generators' minimums" if surplus else fix
    else:
        head = f"No feasible solution under {coordination}:"
        fix = 'Try market.coordination = "equilibrium"'
    if "failed_in" in summary:
        head = f"In {summary['failed_in']}: {head[0].lower()}{head[1:]}"
    if summary.get("failed_in", "").startswith("the real"):
        head = f"In {summary['failed_in']}, generators cannot meet what is drawn:"
    lines = [f"  {line}" for line in _shortages(summary["shortages"], timeline)]
    return "\n".join([head, *lines, f"{fix}, or set market.shortage_price to run on with it."])


def _shortages(
    shortages: Sequence[Summary], timeline: Timeline | None, most: int = MOST_LISTED
) -> Iterator[str]:
    for each in sorted(shortages, key=lambda each: -max(each["mw"]))[:most]:
        most_mw, worst = max(zip(each["mw"], each["slots"], strict=True))
        when = f", {timeline.label(worst)}" if timeline else ""
        if len(each["slots"]) == 1:
            yield f"{each['what']} by {most_mw:,.4g} MW in slot {worst}{when}"
        else:
            where = f"in slots {_runs(each['slots'])} (most in slot {worst}{when})"
            yield f"{each['what']} by up to {most_mw:,.4g} MW {where}"
    if len(shortages) > most:
        yield f"{len(shortages) - most} smaller shortages besides"


def _runs(slots: Sequence[int]) -> str:
    runs = [
        [slot for _, slot in run]
        for _, run in groupby(enumerate(slots), lambda pair: pair[1] - pair[0])
    ]
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return first_few(shown)


def _at(part: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        part = None if part is None else part.get(key)
    return part
