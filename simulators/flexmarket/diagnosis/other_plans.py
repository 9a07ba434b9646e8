"""Whether a failed run has a solution with another scheme, window or forecast, or no events."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from flexmarket.errors import first_few
from flexmarket.scenario.record import RunRecord
from flexmarket.scenario.system.horizon import FORECAST_KEYS

Tables = Mapping[str, object]
"""Top-level tables of a scenario, which replace its own."""
Trial = Callable[[Tables], tuple[int, bool]]
"""Repeats the run. Gives the number of slots that have a solution, and whether that is final."""

# These schemes find a feasible solution whenever there is one.
OPTIMAL_SCHEMES = ("equilibrium", "one-shot")


class _Option(NamedTuple):
    """A change to the scenario, in words and as tables."""

    advice: str
    tables: Tables


def other_plans(run: RunRecord, ran_out: bool, last_slot: int, trial: Trial) -> Iterator[str]:
    """Tries each change, and gives a sentence for those that get the run past `last_slot`."""
    by_setting = list(_planning_changes(run, ran_out))
    slots = run.timeline.slots
    verdicts = [_verdict(options, trial, slots, last_slot) for options in by_setting]
    if len(by_setting) > 1 and not any(verdicts):
        # No single change helps, so try the largest change of every setting at once.
        together = _combined(run, [options[-1] for options in by_setting])
        verdicts = [_verdict([together], trial, slots, last_slot)]
    yield from (verdict for verdict in verdicts if verdict)


def _verdict(options: Sequence[_Option], trial: Trial, slots: int, last_slot: int) -> str:
    """Try ever larger changes, and advise the first that solves the run, or that gets furthest.

    The sentence is empty if none of them helps.
    """
    most_solved = last_slot
    best = None
    untried = None
    for option in options:
        solved, is_final = trial(option.tables)
        if solved == slots:
            return f"The run has a solution if you {option.advice}."
        if solved > most_solved:
            most_solved = solved
            best = option
        if not is_final:
            untried = option
            break
    if best:
        return f"Slots 0 to {most_solved - 1} have a solution if you {best.advice}."
    if untried:
        return f"It may help to {untried.advice}. That could not be tried."
    return ""


def _combined(run: RunRecord, options: Sequence[_Option]) -> _Option:
    tables: dict[str, object] = {}
    for option in options:
        for name, table in option.tables.items():
            tables[name] = _both(getattr(run.top, name), tables.get(name, table), table)
    return _Option(", and ".join(option.advice for option in options), tables)


def _both(written: object, one: object, other: object) -> object:
    """A table with the changes that two versions make to the one that was written."""
    if not (isinstance(written, dict) and isinstance(one, dict) and isinstance(other, dict)):
        return other
    changed = {key: value for key, value in other.items() if value is not written.get(key)}
    removed = written.keys() - other.keys()
    return {key: value for key, value in one.items() if key not in removed} | changed


def _planning_changes(run: RunRecord, ran_out: bool) -> Iterator[list[_Option]]:
    """For each setting that could be at fault, the changes to try, from the smallest up."""
    top = run.top
    slots = run.timeline.slots
    if ran_out:
        default_rounds = type(run.market).model_fields["max_rounds"].default
        rounds = max(10 * run.market.max_rounds, default_rounds)
        market = top.market | {"max_rounds": rounds}
        yield [_Option(f"raise market.max_rounds to {rounds}", {"market": market})]
    if run.market.coordination not in OPTIMAL_SCHEMES:
        market = top.market | {"coordination": "equilibrium"}
        yield [_Option('set market.coordination = "equilibrium"', {"market": market})]
    receding = top.receding or {}
    window_slots = int(receding.get("window_slots", slots))
    if window_slots < slots:
        longer_windows = []
        length = window_slots
        while length < slots:
            length = min(2 * length, slots)
            advice = f"raise receding.window_slots from {window_slots} to {length}"
            longer_windows.append(
                _Option(advice, {"receding": receding | {"window_slots": length}})
            )
        yield longer_windows
    if receding.get("foresight") == "forecast":
        dropped = [key for key in receding if key in FORECAST_KEYS]
        kept = {key: value for key, value in receding.items() if key not in dropped}
        advice = 'replace the forecasts: set receding.foresight = "perfect"'
        if dropped:
            advice += f" and take out {first_few(dropped)}"
        yield [_Option(advice, {"receding": kept | {"foresight": "perfect"}})]
    if top.event:
        yield [_Option("take out the [[event]] tables", {"event": []})]
