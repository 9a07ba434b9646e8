"""One group's sites at one bus. Each has one bill for its load and all of its devices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.planners.planner import Schedules
from flexmarket.aggregators.portfolio import Portfolio
from flexmarket.aggregators.sites.batches import BatchSolver
from flexmarket.aggregators.sites.meters import Meters, SiteData, SiteInvoice
from flexmarket.aggregators.sites.part_slots import use_part_slots
from flexmarket.aggregators.sites.planner import SitePlanner
from flexmarket.aggregators.sites.window import SiteFleet, SiteWindow, site_window
from flexmarket.aggregators.standing_plan import StandingPlan
from flexmarket.arrays import Column, Columns, Floats, Ints, State
from flexmarket.devices.tasks import Constraints, Window
from flexmarket.horizon import Horizon
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import FLAT, KW_PER_MW, TIME_GREEDY, Prices, Totals
from flexmarket.protocol.signals import Figure, FixedSchedules, FixSchedules, Statement
from flexmarket.timeline import Timeline

_SUMMED = ("import_kwh", "export_kwh", "generated_kwh", "self_consumed_kwh")
_AVERAGED = ("energy_cost", "fee_cost", "peak_cost", "export_income", "peak_kw")


class _Planning(NamedTuple):
    known: SiteWindow
    planner: SitePlanner


class _Metered(NamedTuple):
    """The slots that were last carried out."""

    window: Window
    power_mw: Floats
    """Of all the devices."""
    net_kw: Floats
    """Sites × slots."""


class SitePortfolio(Portfolio):
    """With `bills_devices`, each site is the meter of one device, and the bill is that device's."""

    draws_ahead = False

    def __init__(
        self,
        data: SiteData,
        fleets: Sequence[SiteFleet],
        timeline: Timeline,
        horizon: Horizon,
        bills_devices: bool = False,
    ) -> None:
        self.data = data
        self.groups = [each.group for each in fleets]
        self.contract = Contract(data.tariff)
        self.slot_hours = timeline.slot_hours
        self.last_slot = horizon.slots - 1
        self._fleets = fleets
        self._timeline = timeline
        self._horizon = horizon
        self._bills_devices = bills_devices
        self._meters = Meters(data)
        self._short = np.zeros(0, np.int64)
        """The numbers of the sites whose standing plan leaves needs unmet."""
        self._open: _Planning | None = None
        self._metered: _Metered | None = None

    def open(self, window: Window) -> None:
        known = self._to_plan(window, np.arange(len(self.data.numbers)))
        self._open = _Planning(known, self._planner_of(known))

    @property
    def planner(self) -> SitePlanner:
        return self._planning.planner

    @property
    def window(self) -> Window:
        return self.planner.sites.window

    def fix_schedules(
        self, schedules: Schedules, signal: FixSchedules, is_final: bool
    ) -> FixedSchedules:
        known, planner = self._planning
        power_kw = schedules(slice(None))
        found = planner.invoice(power_kw, signal.price)
        least = planner.least_bills(signal.prices)
        regrets = np.maximum(found.bills - least, 0.0)
        # The gap takes the devices as they are. The tables also show what responding would save.
        least = np.minimum(least, planner.least_bills_if_all_responded(signal.prices))
        shown = np.maximum(found.bills - least, 0.0)
        self._meters.keep_highest("regret", shown)
        if is_final:
            self._carry_out(known, power_kw, found)
        statement = replace(self.statement(), max_regret=float(shown.max()))
        totals = planner.totals(found)
        return FixedSchedules(**vars(totals), **vars(statement), regret=float(regrets.sum()))

    def keep(self, schedules: Schedules, plan: StandingPlan) -> None:
        known, planner = self._planning
        _keep(plan, self.window, known.keys, schedules(slice(None)))
        self._short = planner.short

    def peek(self, plan: StandingPlan, slot: int) -> Totals:
        known, power_kw = self._next_slot(plan, slot)
        devices_kw = known.sites.net_kw(power_kw) - known.load_kw
        return Totals.of_one_slot(float(devices_kw.sum()) / KW_PER_MW)

    def draw(self, plan: StandingPlan, slot: int, prices: Prices, call: float) -> Totals:
        if len(prices.price) > 1:
            raise ValueError("sites carry out one slot at a time")
        self._open = None
        known, power_kw = self._next_slot(plan, slot)
        planner = self._planner_of(known)
        found = planner.invoice(power_kw, prices.price)
        self._carry_out(known, power_kw, found)
        return planner.totals(found)

    def statement(self) -> Statement:
        """The sites' regret is known only in `fix_schedules`."""
        if self._bills_devices:
            return replace(self.groups[0].statement(), max_regret=0.0)
        fleets: dict[str, dict[str, Figure]] = {}
        for group in self.groups:
            own = fleets.setdefault(group.fleet, {})
            for name, figure in group.figures().items():
                own[name] = figure.joined(own.get(name), name)
        count = len(self.data.numbers)
        figures = self._final_figures(fleets)
        return Statement(devices=count, max_regret=0.0, figures=figures, fleets=fleets)

    def state(self) -> State:
        fleets = [group.state() for group in self.groups]
        return {"meters": self._meters.state(), "short": self._short, "fleets": fleets}

    def restore(self, state: State) -> None:
        self._meters.restore(state["meters"])
        self._short = state["short"]
        for group, own in zip(self.groups, state["fleets"], strict=True):
            group.restore(own)

    # What the results take

    def power_mw(self, slot: int) -> float | None:
        metered = self._metered
        if metered is None or slot >= metered.window.span.stop:
            return None
        return float(metered.power_mw[slot - metered.window.start])

    def net_power(self, slot: int) -> Columns | None:
        """The rows of the table `site_schedules` that are due in this slot."""
        metered = self._metered
        if metered is None or slot != metered.window.span.stop - 1:
            return None
        site, column = np.indices(metered.net_kw.shape).reshape(2, -1)
        return {
            "number": self.data.numbers[site],
            "slot": metered.window.start + column,
            "net_kw": metered.net_kw.ravel(),
        }

    def columns(self) -> dict[str, Floats]:
        """Of the table `sites`. There are none unless the last slot was carried out."""
        return {} if self.power_mw(self.last_slot) is None else self._meters.columns()

    # Planning

    @property
    def _planning(self) -> _Planning:
        if self._open is None:
            self.open(self._window(0, self._horizon.slots, eager=False))
        assert self._open is not None
        return self._open

    def _window(self, start: int, slots: int, eager: bool) -> Window:
        return Window.to_plan(start, slots, self.slot_hours, self._horizon.foresees_arrivals, eager)

    def _planner_of(self, known: SiteWindow) -> SitePlanner:
        return SitePlanner(known.sites, known.load_kw, known.responds, self._name)

    def _to_plan(self, window: Window, which: Ints) -> SiteWindow:
        """What is known of a window, once these sites have made use of their part slots."""
        known = self._known(window)
        has_changed = use_part_slots(known, which, self._name)
        return self._known(window) if has_changed else known

    def _known(self, window: Window) -> SiteWindow:
        return site_window(self.data, self._fleets, window, self._meters.peak_kw(window.start))

    def _name(self, number: int, slot: int | None) -> str:
        when = "" if slot is None else f", slot {slot} ({self._timeline.label(slot)})"
        return f"{self.data.label} {number}{when}"

    # Following a plan

    def _next_slot(self, plan: StandingPlan, slot: int) -> tuple[SiteWindow, Floats]:
        """Devices stray from the plan if their needs require it, as far as the limits allow."""
        window = Window(slot, 1, self.slot_hours, self._horizon.slots)
        known = self._known(window)
        if plan.holds(slot) and len(known.keys):
            is_new = plan.lacks(known.keys)
            if is_new.any():
                self._plan_again(plan, slot, np.unique(known.sites.site[is_new]))
                known = self._known(window)
            planned_kw = plan.planned_kw(known.keys, slot)
        else:
            flat_kw = known.sites.baseline_kw(FLAT.baseline)
            greedy_kw = known.sites.baseline_kw(TIME_GREEDY.baseline)
            planned_kw = np.where(known.responds[:, None], flat_kw, greedy_kw)
        sites = known.sites
        needed_kw = sites.simulate(planned_kw, is_imposed=False).power_kw
        # A plan that falls short has shared the shortfall out already.
        is_short = np.isin(sites.numbers, self._short)[sites.site, None]
        possible_kw = sites.simulate(np.where(is_short, planned_kw, needed_kw)).power_kw
        return known, BatchSolver(sites, self._name).within_limits(possible_kw)

    def _plan_again(self, plan: StandingPlan, slot: int, which: Ints) -> None:
        """Sites with a device that their plan lacks make a new one, by the rules last heard."""
        assert plan.heard is not None
        rest = plan.heard.rest(slot)
        window = self._window(slot, rest.slots, rest.eager)
        known = self._to_plan(replace(window, known_slots=max(window.known_slots, 1)), which)
        sites, rows = known.sites.take(which)
        planner = SitePlanner(sites, known.load_kw[which], known.responds[rows], self._name)
        _keep(plan, sites.window, known.keys[rows], planner.whole_answers(rest.rules, rest.weights))
        self._short = np.union1d(np.setdiff1d(self._short, sites.numbers), planner.short)

    # Keeping the accounts

    def _carry_out(self, known: SiteWindow, power_kw: Floats, found: SiteInvoice) -> None:
        sites = known.sites
        generators_kw = np.zeros_like(power_kw)
        for group, (kind, tasks, rows), undelivered_kwh in zip(
            self.groups, sites.by_fleet(), known.undelivered_kwh, strict=True
        ):
            kind.note_undelivered(tasks.device[tasks.fixed.row], undelivered_kwh)
            group.follow(tasks, power_kw[rows].__getitem__)
            if not kind.can_draw:
                generators_kw[rows] = power_kw[rows]
        generated_kw = np.maximum(-known.load_kw, 0.0) - sites.by_site(generators_kw)
        self._meters.add(found, generated_kw, self.slot_hours)
        power_mw = (found.net_kw - known.load_kw).sum(axis=0) / KW_PER_MW
        self._metered = _Metered(sites.window, power_mw, found.net_kw)
        if sites.window.span.stop == self._horizon.slots:
            self._pass_on_bills()

    def _pass_on_bills(self) -> None:
        """Devices that share a meter have no bill of their own."""
        columns = self._meters.columns()
        of_meter = ("payment", "bill", "regret")
        for fleet in self._fleets:
            own: dict[str, Column]
            if self._bills_devices:
                own = {name: columns[name] for name in (*of_meter, "peak_kw", "peak_cost")}
                own["energy_cost"] = columns["payment"]
            else:
                own = dict.fromkeys(("energy_cost", *of_meter), np.full(len(fleet.site), np.nan))
                own["site_number"] = self.data.numbers[fleet.site]
            fleet.group.scheme_columns = own

    def _final_figures(self, fleets: dict[str, dict[str, Figure]]) -> dict[str, Figure]:
        """There are none until the last slot is carried out."""
        columns = self.columns()
        if not columns:
            return {}
        figures = {name: Figure(float(columns[name].sum())) for name in _SUMMED}
        for name in _AVERAGED:
            figures[f"mean_{name}"] = Figure(float(columns[name].sum()), len(self.data.numbers))
        figures["max_peak_kw"] = Figure(float(columns["peak_kw"].max()))
        shortfalls = ["unmet_kwh", "missed_kwh"] if self._horizon.is_receding else ["unmet_kwh"]
        for name in shortfalls:
            figures[name] = Figure(sum(own[name].value for own in fleets.values() if name in own))
        return figures


def _keep(plan: StandingPlan, window: Window, keys: Ints, power_kw: Floats) -> None:
    """Rows that are only expected get no schedule."""
    is_real = keys >= 0
    plan.keep(Constraints(window, keys[is_real], {}), power_kw[is_real].__getitem__)
