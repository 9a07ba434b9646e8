"""Whether a failed run has a solution with another scheme, window or forecast, or no events."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from flexmarket.results.verdicts import first_few
from flexmarket.scenario.horizon import FORECAST_KEYS
from flexmarket.scenario.record import RunRecord

Tables = Mapping[str, object]
"""Top-level tables of a scenario, which replace its own."""
Trial = Callable[[Tables], tuple[int, bool]]
"""Repeats the run. Gives the number of slots that have a solution, and whether that is final."""

# These schemes find a feasible solution whenever there is one.
OPTIMAL_SCHEMES = ("equilibrium", "one-shot")


def other_plans(run: RunRecord, ran_out: bool, last_slot: int, trial: Trial) -> Iterator[str]:
    """Tries each change, and gives a sentence for those that get the run past `last_slot`."""
    slots, options = run.timeline.slots, list(_planning_changes(run, ran_out))

    def verdict(steps: Sequence[tuple[str, Tables]]) -> Iterator[str]:
        """On the first of some ever larger changes that solves the run, or else gets furthest."""
        furthest, untried = (last_slot, ""), ""
        for advice, tables in steps:
            solved, is_final = trial(tables)
            if solved == slots:
                yield f"The run has a solution if you {advice}."
                return
            furthest = max(furthest, (solved, advice), key=lambda each: each[0])
            if not is_final:
                untried = advice
                break
        if furthest[1]:
            yield f"Slots 0 to {furthest[0] - 1} have a solution if you {furthest[1]}."
        elif untried:
            yield f"It may help to {untried}. That could not be tried."

    lines = [line for steps in options for line in verdict(steps)]
    yield from lines
    if len(options) > 1 and not lines:
        tables: dict[str, object] = {}
        for _, changed in (steps[-1] for steps in options):
            for name, table in changed.items():
                tables[name] = _both(getattr(run.top, name), tables.get(name, table), table)
        yield from verdict([(", and ".join(steps[-1][0] for steps in options), tables)])


def _both(written: object, one: object, other: object) -> object:
    """A table with the changes that two versions make to the one that was written."""
    if not (isinstance(written, dict) and isinstance(one, dict) and isinstance(other, dict)):
        return other
    changed = {key: value for key, value in other.items() if value is not written.get(key)}
    return {key: one[key] for key in one if key in other or key not in written} | changed


def _planning_changes(run: RunRecord, ran_out: bool) -> Iterator[list[tuple[str, Tables]]]:
    """For each setting that could be at fault: advice and tables, from the smallest change up."""
    top, spec, slots = run.top, run.market, run.timeline.slots
    if ran_out:
        rounds = max(10 * spec.max_rounds, type(spec).model_fields["max_rounds"].default)
        market = top.market | {"max_rounds": rounds}
        yield [(f"raise market.max_rounds to {rounds}", {"market": market})]
    if spec.coordination not in OPTIMAL_SCHEMES:
        market = top.market | {"coordination": "equilibrium"}
        yield [('set market.coordination = "equilibrium"', {"market": market})]
    receding = top.receding or {}
    if (window_slots := int(receding.get("window_slots", slots))) < slots:
        lengths = [min(2 * window_slots, slots)]
        while lengths[-1] < slots:
            lengths.append(min(2 * lengths[-1], slots))
        advice = f"raise receding.window_slots from {window_slots} to"
        yield [(f"{advice} {n}", {"receding": receding | {"window_slots": n}}) for n in lengths]
    if receding.get("foresight") == "forecast":
        dropped = [key for key in receding if key in FORECAST_KEYS]
        kept = {key: value for key, value in receding.items() if key not in dropped}
        without = f" and take out {first_few(dropped)}" * bool(dropped)
        advice = f'replace the forecasts: set receding.foresight = "perfect"{without}'
        yield [(advice, {"receding": kept | {"foresight": "perfect"}})]
    if top.event:
        yield [("take out the [[event]] tables", {"event": []})]
