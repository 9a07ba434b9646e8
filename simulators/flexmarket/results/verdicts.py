"""What single schemes and markets find, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flexmarket.arrays import Summary
from flexmarket.errors import first_few


class Headline(NamedTuple):
    """One of the main figures, in words."""

    what: str
    value: str
    note: str = ""


def verdicts(summary: Summary) -> Iterator[str]:
    """A sentence for each finding that only some schemes or markets make."""
    for run in (summary, *summary["compared"].values()):
        if "broadcast" in run:
            yield from _broadcast(run["broadcast"])
        if "single_valley" in run:
            yield _single_valley(run["single_valley"])
    by_scheme = {summary["coordination"]: summary} | summary["compared"]
    for name, run in by_scheme.items():
        gap = run.get("commitment_gap") or 0.0
        target = run.get("target_commitment_gap") or 1.0
        if gap > target:
            yield (
                f"Under {name}, the commitment is proved within {run['commitment_gap']:.2%} of the "
                f"best, where {run['target_commitment_gap']:.2%} was asked for. Its search ran out "
                "of market.commitment_seconds, or came no nearer."
            )
    for name, run in by_scheme.items():
        if slots := run.get("slots_with_capped_price"):
            noun = "slot" if len(slots) == 1 else "slots"
            listed = first_few([str(slot) for slot in slots])
            yield (
                f"Under {name}, one more MW costs more than market.shortage_price in "
                f"{noun} {listed}, and prices are cut off there. Bills and each device's regret "
                "are at the capped prices, but the gap is at the true costs."
            )
    if calls := summary.get("reserve_calls"):
        yield (
            "Trips called for {called_mwh:,.4g} MWh of reserve. Generators delivered "
            "{delivered_by_generators_mwh:,.4g} of the {sold_by_generators_mwh:,.4g} MWh that they "
            "had sold for those slots, and devices {delivered_by_devices_mwh:,.4g} of "
            "{sold_by_devices_mwh:,.4g} MWh."
        ).format(**calls)
    if "market_power" in summary:
        yield from _market_power(summary)
    if "uniqueness_held" in summary:
        yield from _real_time(summary)


def _broadcast(verdict: Summary) -> Iterator[str]:
    nearly = verdict["within_gap"]
    if verdict["holds"]:
        proved = "It is" if verdict["pareto_optimal"] else "It is not proved to be"
        yield (
            f"One broadcast is enough: it gives the equilibrium. {proved} Pareto optimal, which "
            "means that no device can gain unless another loses."
        )
    else:
        spans = widest_first(verdict["failing_q_h"])
        ranges = [f"{low:g}-{high:g}" if high > low else f"{low:g}" for low, high in spans[:3]]
        more = f", and in {len(spans) - 3} narrower ranges" if len(spans) > 3 else ""
        head = "reaches market.gap, but is not exact" if nearly["holds"] else "is not enough"
        yield (
            f"One broadcast {head}: devices crowd into the cheapest hours. With the hours sorted "
            f"by the signal, total demand falls by up to {verdict['largest_fall_mw']:,.4g} MW, at "
            f"q = {', '.join(ranges)} h{more}."
        )
    if verdict["largest_scale"] is not None:
        yield (
            "With the hours sorted by the signal, total demand rises by "
            f"{verdict['margin_mw_per_h']:,.4g} MW/h at the least. While devices run, it peaks at "
            f"{verdict['rebound_peak_mw']:,.6g} MW. One broadcast gives the exact equilibrium for "
            f"{_most(verdict)} of such devices, and reaches market.gap for {_most(nearly)}."
        )


def widest_first(spans: Sequence[Sequence[float]]) -> list[Sequence[float]]:
    """Ranges, each given by its two ends, in the order of their widths."""

    def width(span: Sequence[float]) -> float:
        low, high = span
        return high - low

    return sorted(spans, key=width, reverse=True)


def _most(largest: Summary) -> str:
    if largest["largest_scale"] is None:
        return "any number"
    devices = largest["largest_devices"]
    energy_mwh = largest["largest_energy_mwh"]
    return f"up to {energy_mwh:,.6g} MWh" if devices is None else f"up to {devices:,}"


def _single_valley(verdict: Summary) -> str:
    bottom = f"T0 = {verdict['t0_h']:.3f} h after the start"
    if verdict["exists"]:
        return f"A single valley gives the equilibrium; its bottom is at {bottom}."
    return (
        f"No single valley gives an equilibrium: at a width of {verdict['fails_at_q_h']:g} h, "
        f"{verdict['reason']}. The nearest one was sent, with {bottom}."
    )


def _market_power(summary: Summary) -> Iterator[str]:
    power = summary["market_power"]
    if power["max_price_ratio"] is not None:
        yield (
            f"Strategic bids give up to {power['max_price_ratio']:.4f} times the competitive price "
            f"and {power['max_cost_ratio']:.4f} times the cost. The largest customer's competitive "
            f"share is {power['max_largest_share']:.1%}."
        )
    if power["slots_without_nash"]:
        yield f"{power['slots_without_nash']:,} slots have no Nash equilibrium to compare with."
    if summary["one_set_of_bids"]:
        yield "One set of bids cleared every slot."


def _real_time(summary: Summary) -> Iterator[str]:
    held = "held in every slot" if summary["uniqueness_held"] else "did not hold in every slot"
    yield f"The paper's sufficient condition for a unique equilibrium {held}."
    if summary["max_mismatch_mw"] > 1e-5 * abs(summary["peak_mw"]):
        yield f"Load misses the supply by up to {summary['max_mismatch_mw']:,.4g} MW."
    if "curtailed_mwh" in summary:
        yield (
            f"Against the flat price, {summary['curtailed_mwh']:,.4g} MWh are curtailed, and "
            f"{summary['rebound_mwh']:,.4g} MWh come back in other slots."
        )
