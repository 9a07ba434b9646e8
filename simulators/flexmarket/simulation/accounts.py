"""The running totals of a run, and the only code that makes a summary of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from flexmarket.arrays import Columns, State
from flexmarket.coordination.gaps import fleet_gap_of, gap_of
from flexmarket.coordination.settlement import Settlement, Stop
from flexmarket.protocol.signals import Figure, Statement
from flexmarket.simulation.outturn import Outturn
from flexmarket.timeline import Timeline

_MONEY = ("total_cost", "gap", "max_regret", "cost_scale", "costs", "regret", "payments")
_COSTS = ("energy_cost", "reserve_income", "discomfort_cost")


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
    target_commitment_gap: float | None = None
    profits: list[float] = field(default_factory=list)
    """Of each generator."""


class Accounts:
    """Plans give the proof of the gap. Outturns give the costs, the payments and the bills."""

    def __init__(self, timeline: Timeline, fleets: Sequence[str], is_receding: bool) -> None:
        """`fleets` has each participant's."""
        self._timeline, self._fleets, self._is_receding = timeline, fleets, is_receding
        self._system, self._stop = _System(), Stop.SLOTS_CLEARED
        self._by_participant: list[dict[str, float]] = [{} for _ in fleets]
        self._figures: list[Mapping[str, Figure]] = [{} for _ in fleets]
        self._at_sites: dict[int, Mapping[str, Mapping[str, Figure]]] = {}
        """For each participant that is a group of sites, the figures of its fleets."""

    @property
    def feasible(self) -> bool:
        return self._system.failure is None

    def add(self, account: str, amounts: Mapping[str, float]) -> None:
        _add_to(self._system.sums.setdefault(account, {}), amounts)

    def add_plan(self, plan: Settlement, slot: int, participants: Sequence[int]) -> None:
        """A window that was cleared among these participants."""
        system, clearing, rounds = self._system, plan.clearing, len(plan.rounds.get("round", ()))
        when = self._when("the window from", slot)
        self.add("plans", {"rounds": rounds, "messages": plan.messages, "clearings": 1})
        system.unsettled = system.unsettled or plan.unsettled
        self._note_sites(zip(participants, plan.statements, strict=True))
        if not self._is_receding:
            self._stop = plan.stop
        if not clearing.feasible:
            system.failure = {"stop_reason": str(plan.stop), "rounds": rounds}
            if self._is_receding:
                self._fail(when, slot, plan.market.shortages(clearing))
            return
        self.add("plans", {"cost_scale": clearing.cost_scale})
        self.add("regret", plan.proved_regret)
        if (bound := plan.market.commitment_bound) is not None:
            above = clearing.total_cost + plan.charges_in_bound - bound.least_cost
            self.add("plans", {"above_bound": max(above, 0.0)})
            system.target_commitment_gap = bound.target_gap
        self.add_regrets(participants, plan.regrets, plan.turnovers)
        for index, statement in zip(participants, plan.statements, strict=True):
            _add_to(self._by_participant[index], {"max_regret": statement.max_regret})
        first_plan = {"slots": plan.market.timeline.slots, "total_cost": clearing.total_cost}
        system.first_plan = system.first_plan or first_plan
        system.largest_gap = max(system.largest_gap, plan.gap)
        if self._is_receding and plan.stop == Stop.OUT_OF_ROUNDS:
            system.unsettled = system.unsettled or (
                f"the rounds of {when} ran out at a gap of {plan.gap:.1e}, and its best feasible "
                "plan was used. Raise market.max_rounds or market.gap."
            )

    def add_regrets(
        self, participants: Sequence[int], regrets: Sequence[float], turnovers: Sequence[float]
    ) -> None:
        for index, regret, turnover in zip(participants, regrets, turnovers, strict=True):
            _add_to(self._by_participant[index], {"regret": regret, "turnover": turnover})

    def add_outturn(self, outturn: Outturn) -> None:
        system, hours, tables = self._system, self._timeline.slot_hours, outturn.tables
        each = zip(outturn.totals, outturn.prices, outturn.statements, strict=True)
        for index, (totals, prices, statement) in enumerate(each):
            amounts = dict(
                zip(_COSTS, (*totals.payments(prices, hours), totals.discomfort), strict=True)
            )
            amounts |= {"energy_mwh": hours * float(totals.power_mw.sum())}
            amounts |= {"devices": statement.devices, "max_regret": statement.max_regret}
            _add_to(self._by_participant[index], amounts)
            self._figures[index] = statement.figures or self._figures[index]
        self._note_sites(enumerate(outturn.statements))
        demand_mw = tables["system"]["demand_mw"]
        self.add("costs", outturn.costs)
        self.add("payments", outturn.payments)
        self.add("run", {"cost_scale": outturn.cost_scale, "demand_mw": float(demand_mw.sum())})
        self.add_shortages(outturn.shortages, outturn.first_slot)
        if "generators" in tables:
            self._add_generators(tables["generators"], outturn.first_slot)
        if demand_mw.max() > system.peak_mw:
            system.peak_mw = float(demand_mw.max())
            system.peak_slot = outturn.first_slot + int(demand_mw.argmax())
        unique = np.vstack(
            [tables["buses"]["price_unique"], tables["system"]["reserve_price_unique"]]
        )
        chosen = outturn.first_slot + np.flatnonzero(~unique.all(axis=0))
        system.slots_without_unique_price += chosen.tolist()

    def _add_generators(self, table: Columns, first_slot: int) -> None:
        system, curtailed_mwh = (
            self._system,
            self._timeline.slot_hours * table["curtailed_mw"].sum(),
        )
        amounts = {"co2_t": float(table["co2_t"].sum()), "curtailed_mwh": float(curtailed_mwh)}
        self.add("generators", amounts | {"starts": int(table["start"].sum())})
        # A checkpoint of the first release has no profits. Its run keeps that release's keys.
        if system.profits or first_slot == 0:
            profits = (table["energy_profit"] + table["reserve_profit"]).sum(axis=1)
            system.profits = (profits + (system.profits or 0.0)).tolist()

    def fail_in_real_time(self, slot: int, shortages: Sequence[Columns]) -> None:
        self._system.failure = {"stop_reason": str(Stop.INFEASIBLE), "rounds": 0}
        self._fail(self._when("the real course of", slot), slot, shortages)

    def summary(self) -> dict[str, object]:
        """The keys that every run has, and those of a receding one."""
        system = self._system
        plans, costs, regret, run = (
            system.sums.get(x, {}) for x in ("plans", "costs", "regret", "run")
        )
        stop = Stop.OUT_OF_ROUNDS if system.unsettled else self._stop
        mean_mw = run.get("demand_mw", 0.0) / self._timeline.slots
        summary: dict[str, object] = {
            "converged": self.feasible and stop != Stop.OUT_OF_ROUNDS,
            "feasible": self.feasible,
            "stop_reason": str(stop),
            "unsettled": system.unsettled,
            "total_cost": sum(costs.values()),
            "gap": gap_of(sum(regret.values()), plans.get("cost_scale", 0.0)),
            **{key: plans.get(key, 0) for key in ("rounds", "messages")},
            "max_regret": max(
                (x.get("max_regret", 0.0) for x in self._by_participant), default=0.0
            ),
            "peak_mw": system.peak_mw,
            "peak_slot": system.peak_slot,
            "cost_scale": run.get("cost_scale"),
            "costs": costs,
            "regret": regret,
            "payments": system.sums.get("payments"),
            "shortages": list(system.shortages.values()),
            "slots_without_unique_price": system.slots_without_unique_price,
            **self._fleets_and_sites(),
            "seconds": {"clearing": run.get("seconds", 0.0)},
        }
        if "generators" in system.sums:
            above = plans.get("above_bound")
            summary |= system.sums["generators"]
            summary["commitment_gap"] = above and gap_of(above, plans["cost_scale"])
            summary["target_commitment_gap"] = system.target_commitment_gap
        if system.profits:
            uplift = sum(max(-profit, 0.0) for profit in system.profits)
            summary["payments"] = system.sums["payments"] | {"uplift": uplift}
        else:
            costs.pop("start", None)
        if self._is_receding:
            summary |= {"clearings": plans.get("clearings", 0), "largest_gap": system.largest_gap}
            summary |= {"first_plan": system.first_plan, "reserve_calls": system.sums.get("calls")}
        else:
            summary["peak_to_average"] = system.peak_mw / mean_mw if mean_mw > 0 else None
        return (
            summary if system.failure is None else summary | dict.fromkeys(_MONEY) | system.failure
        )

    def state(self) -> State:
        return {"books": asdict(self._system), "accounts": self._by_participant}

    def restore(self, state: State) -> None:
        self._system, self._by_participant = _System(**state["books"]), state["accounts"]

    def _note_sites(self, statements: Iterable[tuple[int, Statement]]) -> None:
        self._at_sites |= {n: x.fleets for n, x in statements if x.fleets is not None}

    def _fleets_and_sites(self) -> dict[str, object]:
        """A fleet at a site has the keys of any fleet, but no bill of its own."""
        fleets = {name: self._fleet(name) for name in dict.fromkeys(self._fleets)}
        shares, sites = defaultdict[tuple[str, str], list[Mapping[str, Figure]]](list), {}
        for index, own in self._at_sites.items():
            if (site := self._fleets[index]) not in sites:
                entry = fleets.pop(site)
                del entry["mean_finish_h"], entry["mean_reserve_income"]
                sites[site] = {"sites": entry.pop("devices"), **entry}
            for fleet, figures in own.items():
                shares[site, fleet].append(figures)
        for (site, fleet), parts in shares.items():
            means = [f"mean_{key}" for key in ("bill", "payment", *_COSTS)]
            unbilled = (*means, "max_regret", "gap")
            own_keys = dict.fromkeys(unbilled) | _combined(parts)
            fleets[fleet] = self._fleet(fleet) | own_keys | {"site": site}
            fleets[fleet]["devices"] = int(sum(each["devices"].value for each in parts))
        return {"fleets": fleets} | ({"sites": sites} if sites else {})

    def _fleet(self, name: str) -> dict[str, object]:
        sums, shares = dict[str, float](), []
        devices = 0
        for fleet, own, figures in zip(
            self._fleets, self._by_participant, self._figures, strict=True
        ):
            if fleet == name:
                _add_to(sums, own)
                devices += int(own.get("devices", 0))
                shares.append(figures)
        means = {f"mean_{key}": sums.get(key, 0.0) / max(devices, 1) for key in _COSTS}
        energy, income, discomfort = means.values()
        payment = energy - income
        money = {"mean_bill": payment + discomfort, "mean_payment": payment, **means}
        money["max_regret"] = sums.get("max_regret", 0.0)
        money["gap"] = fleet_gap_of(sums.get("regret", 0.0), sums.get("turnover", 0.0))
        return {
            "devices": devices,
            "energy_mwh": sums.get("energy_mwh", 0.0),
            "mean_finish_h": None,
            **(money if self.feasible else dict.fromkeys(money)),
            **dict.fromkeys(("unmet_kwh", "missed_kwh")[: 1 + self._is_receding], 0.0),
            **_combined(shares),
        }

    def _when(self, what: str, slot: int) -> str:
        return f"{what} slot {slot} ({self._timeline.label(slot)})"

    def _fail(self, when: str, slot: int, shortages: Sequence[Columns]) -> None:
        """Only what stopped a receding run is listed, and its peak is not known."""
        self._system.failure = {**(self._system.failure or {}), "failed_in": when, "peak_mw": None}
        self._system.shortages = {}
        self.add_shortages(shortages, slot)

    def add_shortages(self, shortages: Sequence[Columns], first_slot: int) -> None:
        """Their slots count from `first_slot`. Of each kind of cause, the worst slot's is kept."""
        for each in shortages:
            what = each["what"]
            found = self._system.shortages.setdefault(what, {"what": what, "slots": [], "mw": []})
            # An entry from a checkpoint may lack `pu` for its earlier slots.
            if "pu" in each and len(found.get("pu", ())) == len(found["slots"]):
                found["pu"] = [*found.get("pu", ()), *each["pu"]]
            new = [cause | {"slot": first_slot + cause["slot"]} for cause in each["causes"]]
            if "causes" in found:
                by_size = sorted([*new, *found["causes"]], key=lambda cause: cause["mw"])
                new = list({cause["kind"]: cause for cause in by_size}.values())
            found["causes"] = new
            found["slots"] += [first_slot + slot for slot in each["slots"]]
            found["mw"] += each["mw"]


def _add_to(sums: dict[str, float], amounts: Mapping[str, float]) -> None:
    """`devices` and `max_regret` are not summed: the highest counts."""
    for key, amount in amounts.items():
        before = sums.get(key, 0)
        sums[key] = max(before, amount) if key in ("devices", "max_regret") else before + amount


def _combined(shares: Iterable[Mapping[str, Figure]]) -> dict[str, float | None]:
    """The figures of a fleet, from those of its aggregators."""
    joined: dict[str, Figure] = {}
    for figures in shares:
        joined |= {name: each.joined(joined.get(name), name) for name, each in figures.items()}
    means = {name: x.value / x.count if x.count else None for name, x in joined.items()}
    return {
        name: means[name] if name.startswith("mean_") else x.value for name, x in joined.items()
    }
