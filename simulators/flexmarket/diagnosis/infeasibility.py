"""Why a run has no solution, in words: what is short, what binds, and what would help."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flexmarket.arrays import Summary
from flexmarket.coordination.agreement import Stop
from flexmarket.diagnosis.other_plans import OPTIMAL_SCHEMES, Trial, other_plans
from flexmarket.diagnosis.remedies import remedies
from flexmarket.errors import first_few
from flexmarket.grid.feeders import System
from flexmarket.horizon import OUTAGE, SHORTFALL, TRIP, Calendar
from flexmarket.markets.causes import Cause, common_changes
from flexmarket.scenario.record import RunRecord
from flexmarket.timeline import Timeline

MOST_LISTED = 12
MOST_IN_GROUP = 6


class _Worst(NamedTuple):
    """A shortage in the slot in which it is largest."""

    size: float
    unit: str
    slot: int


def why_infeasible(
    summary: Summary,
    run: RunRecord,
    grid: System | None,
    calendar: Calendar,
    slot: int,
    trial: Trial,
) -> str:
    """The message of a run that found no feasible solution when it cleared `slot`."""
    shortages = summary["shortages"]
    events = calendar.during(slot, TRIP, OUTAGE, SHORTFALL)
    ran_out = summary["stop_reason"] == Stop.OUT_OF_ROUNDS
    lines = [_head(summary, run)]
    tripped = [each.position for each in events if each.kind == TRIP]
    for group in _by_remedies(shortages):
        lines += [f"  {line}" for line in shortage_lines(group, run.timeline, MOST_IN_GROUP)]
        lines += [f"    - {advice}" for advice in _advice(group, run, grid, tripped)]
    for each in events:
        what = f"{each.label} is out" if each.label else "renewable output falls short"
        lines.append(f"Through event[{each.number}], {what} from slot {each.start}.")

    last_slot = max((each["slots"][-1] for each in shortages), default=slot)
    lines += other_plans(run, ran_out, last_slot, trial)
    # With too few rounds, not even a priced shortage is found to be the best that can be done.
    if not ran_out and getattr(run.market, "shortage_price", None) is None:
        lines.append("To run on with the shortage at a price, set market.shortage_price.")
    return "\n".join(lines)


def _advice(
    shortages: Sequence[Summary], run: RunRecord, grid: System | None, tripped: list[int]
) -> Iterator[str]:
    """The remedies for these shortages. If their causes differ, each remedy names its slot."""
    alike: dict[frozenset[str], list[Cause]] = {}
    for shortage in shortages:
        for cause in shortage["causes"]:
            alike.setdefault(_likeness(cause), []).append(cause)
    for causes in alike.values():
        assert grid is not None
        when = f"For slot {causes[0]['slot']}: " if len(alike) > 1 else ""
        changes = common_changes(causes)
        for remedy in remedies(grid, run.top, changes, tripped, run.timeline.slot_hours):
            yield when + remedy


def shortage_lines(
    shortages: Sequence[Summary], timeline: Timeline | None, most: int = MOST_LISTED
) -> Iterator[str]:
    """A line for each of the largest shortages, voltages first. What binds is said only once."""
    by_size = sorted(shortages, key=lambda each: _worst(each).size, reverse=True)
    voltages = [each for each in by_size if "pu" in each]
    powers = [each for each in by_size if "pu" not in each]
    said = set()
    for shortage in (voltages + powers)[:most]:
        line = _size_and_time(shortage, timeline)
        for cause in shortage.get("causes", ()):
            # Along a feeder, each bus's voltage would repeat the same story.
            key = cause["kind"] if "voltage" in cause["kind"] else tuple(cause["binds"])
            if cause["binds"] and key not in said:
                said.add(key)
                line += f". In slot {cause['slot']}, {'; '.join(cause['binds'])}"
        yield line
    if len(shortages) > most:
        yield f"{len(shortages) - most} more shortages besides"


def _size_and_time(shortage: Summary, timeline: Timeline | None) -> str:
    worst = _worst(shortage)
    what = shortage["what"]
    if worst.unit == "pu":
        what = what.removesuffix(", in terms of load,")
    size = f"{worst.size:,.4g} {worst.unit}"
    when = f"slot {worst.slot}"
    if timeline:
        when += f", {timeline.label(worst.slot)}"
    if len(shortage["slots"]) == 1:
        return f"{what} by {size} in {when}"
    return f"{what} by up to {size} in slots {slot_ranges(shortage['slots'])} (most in {when})"


def slot_ranges(slots: Sequence[int]) -> str:
    """Such as "1-3, 7"."""
    runs: list[list[int]] = []
    for slot in slots:
        if runs and slot == runs[-1][-1] + 1:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return first_few(shown)


def _worst(shortage: Summary) -> _Worst:
    unit = "pu" if "pu" in shortage else "MW"
    sizes = shortage[unit.lower()]
    size, slot = max(zip(sizes, shortage["slots"], strict=True))
    return _Worst(size, unit, slot)


def _by_remedies(shortages: Sequence[Summary]) -> list[list[Summary]]:
    """Shortages that the same kinds of change would remove are listed together."""
    groups: dict[frozenset[frozenset[str]], list[Summary]] = {}
    for each in shortages:
        kinds = frozenset(_likeness(cause) for cause in each["causes"])
        groups.setdefault(kinds, []).append(each)
    return list(groups.values())


def _likeness(cause: Cause) -> frozenset[str]:
    """What causes that are alike have in common. Along a feeder, all voltages count as one."""
    return frozenset([cause["kind"]] if "voltage" in cause["kind"] else cause["changes"])


def _head(summary: Summary, run: RunRecord) -> str:
    """The first line. Only an optimal scheme that sees the whole run can rule out a solution."""
    where = summary.get("failed_in")
    coordination = run.market.coordination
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
