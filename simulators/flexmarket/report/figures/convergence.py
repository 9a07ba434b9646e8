"""How the rounds came to their end."""

from __future__ import annotations

from itertools import islice

import numpy as np
import pandas as pd

from flexmarket.report.chart import LEAST_GAP, LOG_AXIS, Chart, counting
from flexmarket.report.run import FinishedRun
from flexmarket.report.style import BLACK, BLUE, GREY, RED, colour
from flexmarket.report.time_chart import TimeChart

MOST_LINES = 5


def draw(run: FinishedRun) -> Chart | None:
    """The rounds of one clearing, or the outcome of each of many."""
    rounds = run.read("rounds")
    if "price" in rounds:
        return _one_slot(run, rounds)
    if "slot" in rounds and rounds.slot.nunique() > 1:
        return _clearings(run, rounds)
    if len(rounds) < 2 and not run.has("round_demand", "demand_mw"):
        return None
    caption = "The gap and the total cost after each round. The gap bounds what is left to save."
    if "feasible" in rounds and not rounds.feasible.all():
        caption += " Rounds with no feasible solution yet have no cost."
        rounds = rounds.assign(total_cost=rounds.total_cost.where(rounds.feasible))
    if (rounds.gap < LEAST_GAP).any():
        caption += f" Smaller gaps are drawn at {LEAST_GAP:g}."
    if run.has("buses", "vm_pu"):
        caption += " Both can rise where an AC power flow corrects the market."
    chart = Chart("Convergence", caption, "Round", **counting(len(rounds)))
    x = np.arange(len(rounds)) + 1
    target = run.summary["target_gap"]
    chart.panel("Gap", height=190, **LOG_AXIS)
    chart.line("gap", x, rounds.gap.clip(lower=LEAST_GAP), BLUE, dots=True)
    if run.summary["coordination"] in ("equilibrium", "swaps"):
        chart.line("target", x[[0, -1]], [target, target], RED, dash="dash", width=1.5)
    chart.panel(run.money("Total cost"), height=160, exponentformat="none")
    chart.line("total cost", x, rounds.total_cost, GREY, dots=True)
    return chart


def demand(run: FinishedRun) -> TimeChart:
    """Total demand after the first few rounds and after the last."""
    by_round = run.wide("round_demand", "demand_mw", "round")
    early = [number for number in by_round if number < run.summary["rounds"]][:MOST_LINES]
    caption = "The demand that the schedules would make, if the rounds ended early."
    chart = TimeChart("Demand by round", caption, run.timeline)
    chart.panel("Demand (MW)", height=260)
    for position, number in enumerate(early):
        chart.steps(f"round {number}", by_round[number], colour(position), width=1.5)
    chart.steps(f"last round, {run.summary['rounds']}", run.series("demand_mw"), BLACK)
    return chart


def _clearings(run: FinishedRun, rounds: pd.DataFrame) -> TimeChart:
    """For a run that clears its market many times."""
    each = rounds.groupby("slot").gap.agg(["last", "size"])
    caption = "The gap that each clearing left, and the rounds that it took."
    chart = TimeChart("Convergence", caption, run.timeline)
    x = chart.edges[each.index]
    target = run.summary["target_gap"]
    chart.panel("Gap", height=170, **LOG_AXIS)
    chart.line("gap", x, each["last"].clip(lower=LEAST_GAP), BLUE, dots=True, width=1.5)
    chart.line("target", x[[0, -1]], [target, target], RED, dash="dash", width=1.5)
    chart.panel("Rounds", height=130, rangemode="tozero", **counting(each["size"].max()))
    chart.line("rounds", x, each["size"], GREY, dots=True, width=1.5)
    return chart


def _one_slot(run: FinishedRun, rounds: pd.DataFrame) -> Chart | None:
    """For a market that clears slot by slot. It shows the slot that took the most rounds."""
    slot = int(rounds.slot.value_counts(sort=False).idxmax())
    own = rounds[rounds.slot == slot]
    if len(own) < 2:
        return None
    caption = "The announced price in each round, and the answer to it"
    if run.timeline.slots > 1:
        caption += f", in the slot that took longest ({run.timeline.label(slot)})"
    chart = Chart("Convergence", f"{caption}.", "Round", **counting(len(own)))
    x = np.arange(len(own)) + 1
    chart.panel(run.money("Price", "MWh"), height=160)
    chart.line("price", x, own.price, BLUE, dots=True)
    chart.panel("Power (MW)", height=160)
    if "offered_mw" in own:
        name = "offered"
        answer_mw = own.offered_mw
        goal = "deficit"
    else:
        name = "load"
        answer_mw = own.load_kwh / 1000 / run.timeline.slot_hours
        goal = "supply"
    chart.line(name, x, answer_mw, GREY, dots=True)
    goal_mw = abs(run.series(f"{goal}_mw")[slot])
    chart.line(goal, x[[0, -1]], [goal_mw, goal_mw], RED, dash="dash", width=1.5)
    if run.has("sample_bids"):
        bids = run.read("sample_bids").query("slot == @slot")
        chart.panel("MW per unit of price", "the bids of a few customers", height=160)
        few = islice(bids.groupby(["fleet", "device"], observed=True), MOST_LINES)
        for position, ((fleet, device), rows) in enumerate(few, 1):
            name = f"{fleet} no. {device}"
            chart.line(name, rows["round"], rows.bid, colour(position), width=1.5)
    if "distance_kwh" in own and (own.distance_kwh > 0).sum() > 1:
        chart.panel("kWh", "the farthest house from its equilibrium", height=130, **LOG_AXIS)
        chart.line("", x, own.distance_kwh.where(own.distance_kwh > 0), BLUE, dots=True)
    return chart
