"""The running totals of a run, and the summary that is made of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from flexmarket.arrays import Columns, State
from flexmarket.coordination.agreement import ClearedWindow, Stop
from flexmarket.coordination.gaps import gap_of
from flexmarket.markets.market import Market
from flexmarket.simulation.fleet_records import FleetRecords
from flexmarket.simulation.ledger import Ledger
from flexmarket.simulation.outturn import Outturn
from flexmarket.simulation.scarcity import Scarcity
from flexmarket.simulation.shortages import add_shortages

# A run that has no feasible solution has none of these.
_MONEY = ("total_cost", "gap", "max_regret", "cost_scale", "costs", "regret", "payments")


@dataclass
class _System:
    """Plain data throughout, so that it goes into a checkpoint as it is."""

    sums: dict[str, dict[str, float]] = field(default_factory=dict)
    shortages: dict[str, Columns] = field(default_factory=dict)
    first_plan: dict[str, float] = field(default_factory=dict)
    slots_without_unique_price: list[int] = field(default_factory=list)
    peak_mw: float = -1e300
    peak_slot: int | None = None
    """A checkpoint of an older release has none."""
    largest_gap: float = 0.0
    unsettled: str | None = None
    failure: dict[str, object] | None = None
    """The keys of the summary that say why there is no feasible solution."""
    target_commitment_gap: float | None = None
    profits: list[float] = field(default_factory=list)
    """Of each generator."""


class Books:
    """Plans give the proof of the gap. Outturns give the costs, and go to the `ledger`."""

    def __init__(self, whole_run: Market, fleets: Sequence[str]) -> None:
        """`fleets` has each participant's."""
        self._timeline = whole_run.timeline
        self._system = _System()
        self._scarcity = Scarcity(whole_run)
        self.ledger = Ledger(self._timeline.slot_hours, len(fleets))
        self.fleets = FleetRecords(fleets, self.ledger)
        self.stop = Stop.SLOTS_CLEARED
        """The reason that the summary gives for the end of the rounds."""

    @property
    def feasible(self) -> bool:
        return self._system.failure is None

    @property
    def largest_gap(self) -> float:
        """Of any one window."""
        return self._system.largest_gap

    @property
    def first_plan(self) -> dict[str, float]:
        return self._system.first_plan

    @property
    def peak_to_average(self) -> float | None:
        mean_mw = self.sums("run").get("demand_mw", 0.0) / self._timeline.slots
        return self._system.peak_mw / mean_mw if mean_mw > 0 else None

    def sums(self, subject: str) -> dict[str, float]:
        """All that `add` has been given on a subject."""
        return dict(self._system.sums.get(subject, {}))

    def add(self, subject: str, amounts: Mapping[str, float]) -> None:
        sums = self._system.sums.setdefault(subject, {})
        for key, amount in amounts.items():
            sums[key] = sums.get(key, 0) + amount

    def add_plan(self, plan: ClearedWindow, slot: int, participants: Sequence[int]) -> None:
        """A window from this slot on, which was cleared among these participants."""
        system = self._system
        clearing = plan.clearing
        rounds = len(plan.rounds.get("round", ()))
        self.add("plans", {"rounds": rounds, "messages": plan.messages, "clearings": 1})
        self.note_unsettled(plan.unsettled)
        self.fleets.note_sites(participants, plan.statements)
        self._scarcity.note_plan(plan, slot)
        if not clearing.feasible:
            self.fail(plan.stop, rounds)
            return
        self.add("plans", {"cost_scale": clearing.cost_scale})
        self.add("regret", plan.proved_regret)
        bound = plan.market.commitment_bound
        if bound is not None:
            above = clearing.total_cost + plan.charges_in_bound - bound.least_cost
            self.add("plans", {"above_bound": max(above, 0.0)})
            system.target_commitment_gap = bound.target_gap
        self.fleets.add_plan(participants, plan)
        if not system.first_plan:
            slots = plan.market.timeline.slots
            system.first_plan = {"slots": slots, "total_cost": clearing.total_cost}
        system.largest_gap = max(system.largest_gap, plan.gap)

    def deliver(self, outturn: Outturn) -> None:
        """Slots that have been carried out."""
        system = self._system
        self.ledger.deliver(outturn)
        self.fleets.add_outturn(outturn, self._timeline.slot_hours)
        self._scarcity.note_outturn(outturn)
        demand_mw = outturn.tables["system"]["demand_mw"]
        self.add("costs", outturn.costs)
        self.add("run", {"cost_scale": outturn.cost_scale, "demand_mw": float(demand_mw.sum())})
        add_shortages(system.shortages, outturn.shortages, outturn.first_slot)
        if "generators" in outturn.tables:
            self._add_generators(outturn.tables["generators"], outturn.first_slot)
        if demand_mw.max() > system.peak_mw:
            system.peak_mw = float(demand_mw.max())
            system.peak_slot = outturn.first_slot + int(demand_mw.argmax())
        is_unique = outturn.clearing.unique_prices.all(axis=0)
        slots = outturn.first_slot + np.flatnonzero(~is_unique)
        system.slots_without_unique_price += slots.tolist()

    def note_unsettled(self, reason: str | None) -> None:
        """Why some rounds did not end. The summary gives the first reason."""
        if not self._system.unsettled:
            self._system.unsettled = reason

    def fail(self, stop: Stop, rounds: int) -> None:
        """End the run, since a clearing has found no feasible solution in so many rounds."""
        self._system.failure = {"stop_reason": str(stop), "rounds": rounds}

    def fail_in(self, when: str, slot: int, shortages: Sequence[Columns]) -> None:
        """Where a run has failed partway. Only what stopped it is listed, and it has no peak."""
        system = self._system
        assert system.failure is not None
        system.failure |= {"failed_in": when, "peak_mw": None}
        system.shortages = {}
        add_shortages(system.shortages, shortages, slot)

    def summary(self, fleet_figures: Mapping[str, float]) -> dict[str, object]:
        """The keys that every run has. Each fleet has at least the `fleet_figures`."""
        system = self._system
        plans = self.sums("plans")
        regret = self.sums("regret")
        run = self.sums("run")
        costs = self.sums("costs")
        total_cost = sum(costs.values())
        payments = dict(self.ledger.payments) if "costs" in system.sums else None
        if system.profits:
            uplift = sum(max(-profit, 0.0) for profit in system.profits)
            payments = self.ledger.payments | {"uplift": uplift}
        else:
            costs.pop("start", None)
        stop = Stop.OUT_OF_ROUNDS if system.unsettled else self.stop
        shortages = list(system.shortages.values())
        summary: dict[str, object] = {
            "converged": self.feasible and stop != Stop.OUT_OF_ROUNDS,
            "feasible": self.feasible,
            "stop_reason": str(stop),
            "unsettled": system.unsettled,
            "total_cost": total_cost,
            "gap": gap_of(sum(regret.values()), plans.get("cost_scale", 0.0)),
            "rounds": plans.get("rounds", 0),
            "messages": plans.get("messages", 0),
            "max_regret": self.fleets.max_regret,
            "peak_mw": system.peak_mw,
            "peak_slot": system.peak_slot,
            "cost_scale": run.get("cost_scale"),
            "costs": costs,
            "regret": regret,
            "payments": payments,
            "shortages": shortages,
            "slots_without_unique_price": system.slots_without_unique_price,
            **self.fleets.summary(self.feasible, fleet_figures),
            "seconds": {"clearing": run.get("seconds", 0.0)},
            **self._generators_summary(),
        }
        if system.failure is not None:
            return summary | dict.fromkeys(_MONEY) | system.failure
        return summary | self._scarcity.summary(shortages)

    def state(self) -> State:
        return {
            "books": asdict(self._system),
            "accounts": self.fleets.state(),
            "ledger": self.ledger.state(),
            "scarcity": self._scarcity.state(),
        }

    def restore(self, state: State) -> None:
        self._system = _System(**state["books"])
        self.fleets.restore(state["accounts"])
        self._scarcity.restore(state.get("scarcity", {}))
        if "ledger" in state:
            self.ledger.restore(state["ledger"])
        else:
            # Earlier releases kept the money among the other sums.
            payments = self._system.sums.pop("payments", {})
            self.ledger.restore({"lines": state["accounts"], "payments": payments, "held": {}})

    def _add_generators(self, table: Columns, first_slot: int) -> None:
        system = self._system
        amounts = {
            "co2_t": float(table["co2_t"].sum()),
            "curtailed_mwh": float(self._timeline.slot_hours * table["curtailed_mw"].sum()),
            "starts": int(table["start"].sum()),
        }
        self.add("generators", amounts)
        # A checkpoint of the first release has no profits. Its run keeps that release's keys.
        if system.profits or first_slot == 0:
            profits = (table["energy_profit"] + table["reserve_profit"]).sum(axis=1)
            if system.profits:
                profits = profits + system.profits
            system.profits = profits.tolist()

    def _generators_summary(self) -> dict[str, object]:
        if "generators" not in self._system.sums:
            return {}
        plans = self.sums("plans")
        commitment_gap = None
        if "above_bound" in plans:
            commitment_gap = gap_of(plans["above_bound"], plans["cost_scale"])
        return {
            **self.sums("generators"),
            "commitment_gap": commitment_gap,
            "target_commitment_gap": self._system.target_commitment_gap,
        }
