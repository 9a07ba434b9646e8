"""Why a run has no solution, in words: what is short, what binds, and what would help."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

from flexmarket.coordination.settlement import Stop
from flexmarket.grid.feeders import System
from flexmarket.horizon import OUTAGE, SHORTFALL, TRIP, Calendar
from flexmarket.markets.causes import Cause, common_changes
from flexmarket.results.other_plans import OPTIMAL_SCHEMES, Trial, other_plans
from flexmarket.results.remedies import remedies
from flexmarket.results.verdicts import MOST_LISTED, Summary, first_few
from flexmarket.scenario.record import RunRecord
from flexmarket.timeline import Timeline

MOST_IN_GROUP = 6


def why_infeasible(
    summary: Summary,
    run: RunRecord,
    grid: System | None,
    calendar: Calendar,
    slot: int,
    trial: Trial,
) -> str:
    """The message of a run that found no feasible solution when it cleared `slot`."""
    shortages, events = summary["shortages"], calendar.during(slot, TRIP, OUTAGE, SHORTFALL)
    ran_out = summary["stop_reason"] == Stop.OUT_OF_ROUNDS
    lines = [_head(summary, run)]
    tripped = [each.position for each in events if each.kind == TRIP]
    for group in _by_remedies(shortages):
        lines += [f"  {line}" for line in shortage_lines(group, run.timeline, MOST_IN_GROUP)]
        alike: dict[frozenset[str], list[Cause]] = {}
        for cause in (cause for each in group for cause in each["causes"]):
            alike.setdefault(_likeness(cause), []).append(cause)
        for causes in alike.values():
            when = f"For slot {causes[0]['slot']}: " * (len(alike) > 1)
            assert grid is not None
            advice = remedies(
                grid, run.top, common_changes(causes), tripped, run.timeline.slot_hours
            )
            lines += [f"    - {when}{remedy}" for remedy in advice]
    for each in events:
        what = f"{each.label} is out" if each.label else "renewable output falls short"
        lines.append(f"Through event[{each.number}], {what} from slot {each.start}.")

    last_slot = max((each["slots"][-1] for each in shortages), default=slot)
    lines += other_plans(run, ran_out, last_slot, trial)
    # With too few rounds, not even a priced shortage is found to be the best that can be done.
    if not ran_out and getattr(run.market, "shortage_price", None) is None:
        lines.append("To run on with the shortage at a price, set market.shortage_price.")
    return "\n".join(lines)


def shortage_lines(
    shortages: Sequence[Summary], timeline: Timeline | None, most: int = MOST_LISTED
) -> Iterator[str]:
    """A line for each of the largest shortages, voltages first. What binds is said only once."""
    said = set()
    for each in sorted(shortages, key=lambda each: ("pu" not in each, -_worst(each)[0]))[:most]:
        size, unit, worst = _worst(each)
        what = each["what"].removesuffix(", in terms of load,") if unit == "pu" else each["what"]
        when = f", {timeline.label(worst)}" if timeline else ""
        if len(each["slots"]) == 1:
            line = f"{what} by {size:,.4g} {unit} in slot {worst}{when}"
        else:
            where = f"in slots {slot_ranges(each['slots'])} (most in slot {worst}{when})"
            line = f"{what} by up to {size:,.4g} {unit} {where}"
        for cause in each.get("causes", ()):
            # Along a feeder, each bus's voltage would repeat the same story.
            key = cause["kind"] if "voltage" in cause["kind"] else tuple(cause["binds"])
            if cause["binds"] and key not in said:
                said.add(key)
                line += f". In slot {cause['slot']}, {'; '.join(cause['binds'])}"
        yield line
    if len(shortages) > most:
        yield f"{len(shortages) - most} more shortages besides"


def slot_ranges(slots: Sequence[int]) -> str:
    """Such as "1-3, 7"."""
    runs = [
        [slot for _, slot in run]
        for _, run in groupby(enumerate(slots), lambda pair: pair[1] - pair[0])
    ]
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return first_few(shown)


def _worst(shortage: Summary) -> tuple[float, str, int]:
    key, unit = ("pu", "pu") if "pu" in shortage else ("mw", "MW")
    size, slot = max(zip(shortage[key], shortage["slots"], strict=True))
    return size, unit, slot


def _by_remedies(shortages: Sequence[Summary]) -> list[list[Summary]]:
    """Shortages that the same kinds of change would remove are listed together."""
    groups: dict[frozenset[frozenset[str]], list[Summary]] = {}
    for each in shortages:
        groups.setdefault(frozenset(map(_likeness, each["causes"])), []).append(each)
    return list(groups.values())


def _likeness(cause: Cause) -> frozenset[str]:
    """The voltages along a feeder rise and fall together, so they count as one cause."""
    return frozenset([cause["kind"]] if "voltage" in cause["kind"] else cause["changes"])


def _head(summary: Summary, run: RunRecord) -> str:
    """Only an optimal scheme that sees the whole run can prove that no solution exists."""
    where, coordination = summary.get("failed_in"), run.market.coordination
    if where and where.startswith("the real"):
        return f"In {where}, generators and the grid cannot meet what is really drawn and fed in:"
    under = "" if coordination in OPTIMAL_SCHEMES else f" under {coordination}"
    if summary["stop_reason"] == Stop.OUT_OF_ROUNDS:
        head = f"the rounds ran out after {summary['rounds']}, with no feasible solution yet:"
    elif summary["stop_reason"] == Stop.LOSSES:
        head = "no solution was found in which every device can run its schedule. At best:"
    elif where:
        head = f"no feasible plan was found{under}:"
    elif under and run.top.fleet:
        head = f"no feasible solution was found{under}:"
    else:
        head = "no feasible solution exists, whatever the devices do. At best:"
    return f"In {where}, {head}" if where else head[0].upper() + head[1:]
