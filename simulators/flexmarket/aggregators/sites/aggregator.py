"""One group's sites at one bus, as a participant of the market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatchmethod
from typing import TypeVar, cast

import numpy as np

from flexmarket.aggregators.sites.meters import Meters, SiteData, SiteInvoice
from flexmarket.aggregators.sites.part_slots import use_part_slots
from flexmarket.aggregators.sites.planner import SitePlanner
from flexmarket.aggregators.sites.responses import SiteResponses
from flexmarket.aggregators.sites.window import SiteFleet, SiteWindow, site_window
from flexmarket.aggregators.standing_plan import Instruction, StandingPlan
from flexmarket.arrays import Columns, Floats, Ints, State
from flexmarket.devices.tasks import Tasks, Window
from flexmarket.horizon import Horizon
from flexmarket.protocol import signals
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import FLAT, KW_PER_MW, TIME_GREEDY, Totals, shifted
from flexmarket.protocol.signals import Figure, Signal, Statement
from flexmarket.timeline import Timeline

A = TypeVar("A")


class SiteAggregator:
    """It answers the signals of every market that plans ahead, as an `Aggregator` does.

    With `bills_devices`, each site is the meter of one device, and the bill is that device's.
    """

    def __init__(
        self,
        data: SiteData,
        fleets: Sequence[SiteFleet],
        timeline: Timeline,
        horizon: Horizon,
        bills_devices: bool = False,
    ) -> None:
        self.data, self.groups = data, [each.group for each in fleets]
        self.last_slot = horizon.slots - 1
        self._fleets, self._timeline, self._horizon = fleets, timeline, horizon
        self._bills_devices, self._contract = bills_devices, Contract(data.tariff)
        self._meters, self._slot, self._short = Meters(data), -1, np.zeros(0, np.int64)
        kept = [horizon.slots_to_keep(each.fleet) for each in self.groups]
        self._plan = StandingPlan(max(kept, default=1) * horizon.is_receding)
        self._planning: tuple[SiteWindow, SiteResponses] | None = None
        self._done: tuple[int, Floats, Floats] | None = None
        """The first of the slots that were last carried out, their power and their net power."""

    def answer(self, slot: int, signal: Signal[A]) -> A:
        if slot != self._slot:
            self._slot = slot
            for group in self.groups:
                group.enter(slot)
            self._plan.receive(slot)
        return cast(A, self._answer(signal))

    # What the results take

    def power_mw(self, slot: int) -> float | None:
        """Of the devices, without the sites' own load; None while rounds go on."""
        if self._done is None or slot - self._done[0] >= len(self._done[1]):
            return None
        return float(self._done[1][slot - self._done[0]])

    def net_power(self, slot: int) -> Columns | None:
        """The rows of the table `site_schedules` that are due in this slot."""
        if self._done is None or self._done[0] + len(self._done[1]) - 1 != slot:
            return None
        first, _, net_kw = self._done
        site, column = np.indices(net_kw.shape).reshape(2, -1)
        return {"number": self.data.numbers[site], "slot": first + column, "net_kw": net_kw.ravel()}

    def columns(self) -> dict[str, Floats]:
        """Of the table `sites`. There are none unless the last slot was carried out."""
        return {} if self.power_mw(self.last_slot) is None else self._meters.columns()

    def state(self) -> State:
        own = {"meters": self._meters.state(), "plan": self._plan.state(), "short": self._short}
        return own | {"fleets": [group.state() for group in self.groups]}

    def restore(self, state: State) -> None:
        self._meters.restore(state["meters"])
        self._plan.restore(state["plan"])
        self._short = state["short"]
        for group, own in zip(self.groups, state["fleets"], strict=True):
            group.restore(own)

    # The signals

    @singledispatchmethod
    def _answer(self, signal: object) -> object:
        raise TypeError(f"sites do not answer {type(signal).__name__}")

    @_answer.register
    def _open_window(self, signal: signals.OpenWindow) -> signals.Nothing:
        self._planning = self._responses_in(signal.slots, signal.eager)
        return signals.Nothing()

    @_answer.register
    def _quote(self, signal: signals.Quote) -> Totals:
        return self._planned[1].quote(signal.rule, signal.may_estimate)

    @_answer.register
    def _quote_each(self, signal: signals.QuoteEach) -> signals.Quoted:
        return signals.Quoted(
            [self._planned[1].quote(x, signal.may_estimate) for x in signal.rules]
        )

    @_answer.register
    def _commit(self, signal: signals.Commit) -> signals.Quoted:
        responses = self._planned[1]
        has_changed = responses.commit(signal.rules, signal.weights, signal.prices)
        return signals.Quoted([responses.quote(x, True) for x in signal.rules if has_changed])

    @_answer.register
    def _settle(self, signal: signals.Settle) -> signals.Settled:
        known, responses = self._planned
        power_kw = responses.schedules(signal.rules, signal.weights)
        found = responses.invoice(power_kw, signal.price)
        regrets, shown = (
            np.maximum(found.bills - x, 0.0) for x in responses.least_bills(signal.prices)
        )
        self._meters.keep_highest("regret", shown)
        if self._horizon.is_receding:
            self._instruct(known, responses, power_kw, signal)
        else:
            self._carry_out(known, power_kw, found)
        statement = self._statement(float(shown.max()))
        totals = responses.totals(found)
        return signals.Settled(**vars(totals), **vars(statement), regret=float(regrets.sum()))

    @_answer.register
    def _peek(self, signal: signals.Peek) -> signals.Peeked:
        known, power_kw = self._this_slot()
        devices_kw = known.sites.net_kw(power_kw) - known.load_kw
        return signals.Peeked(float(devices_kw.sum()) / KW_PER_MW)

    @_answer.register
    def _draw(self, signal: signals.Draw) -> signals.Drawn:
        self._planning = None
        known, power_kw = self._this_slot()
        responses = self._responses_of(known)
        found = responses.invoice(power_kw, np.array([signal.price]))
        self._carry_out(known, power_kw, found)
        totals = responses.totals(found)
        return signals.Drawn(
            power_mw=float(totals.power_mw[0]),
            reserve_mw=0.0,
            own_cost=totals.own_cost,
            metering=totals.metering,
            events=[event for group in self.groups for event in group.events],
            **vars(self._statement(0.0)),
        )

    # Planning

    @property
    def _planned(self) -> tuple[SiteWindow, SiteResponses]:
        """If no window was opened, the window is the whole run."""
        if self._planning is None:
            self._planning = self._responses_in(self._horizon.slots, eager=False)
        return self._planning

    def _responses_in(self, slots: int, eager: bool) -> tuple[SiteWindow, SiteResponses]:
        known = self._to_plan(self._window(slots, eager), np.arange(len(self.data.numbers)))
        return known, self._responses_of(known)

    def _window(self, slots: int, eager: bool) -> Window:
        foresees, hours = self._horizon.foresees_arrivals, self._timeline.slot_hours
        return Window.to_plan(self._slot, slots, hours, foresees, eager)

    def _responses_of(self, known: SiteWindow) -> SiteResponses:
        return SiteResponses(known.sites, known.load_kw, known.responds, self._name)

    def _to_plan(self, window: Window, which: Ints) -> SiteWindow:
        """What is known of a window, once these sites have made use of their part slots."""
        known = self._known(window)
        return self._known(window) if use_part_slots(known, which, self._name) else known

    def _known(self, window: Window) -> SiteWindow:
        return site_window(self.data, self._fleets, window, self._meters.peak_kw(window.start))

    def _name(self, number: int, slot: int | None) -> str:
        when = "" if slot is None else f", slot {slot} ({self._timeline.label(slot)})"
        return f"{self.data.label} {number}{when}"

    # Following a plan

    def _instruct(
        self, known: SiteWindow, responses: SiteResponses, power_kw: Floats, signal: signals.Settle
    ) -> None:
        delays = (self._horizon.calendar.delay(self._slot, each.fleet) for each in self.groups)
        delay = max(delays, default=0) if self._contract.follows_market else 0
        if self._plan.send(Instruction.of(known.sites.window, signal), delay):
            self._keep(known.sites.window, known.keys, power_kw)
            self._short = responses.short

    def _keep(self, window: Window, keys: Ints, power_kw: Floats) -> None:
        real = keys >= 0
        self._plan.keep(Tasks(window, keys[real], {}), power_kw[real].__getitem__)

    def _this_slot(self) -> tuple[SiteWindow, Floats]:
        """Devices stray from the plan if their needs require it, as far as the limits allow."""
        window = Window(self._slot, 1, self._timeline.slot_hours, self._horizon.slots)
        known = self._known(window)
        sites = known.sites
        if self._plan.holds(self._slot) and len(known.keys):
            if (is_new := self._plan.lacks(known.keys)).any():
                self._plan_again(np.unique(sites.site[is_new]))
                known = self._known(window)
                sites = known.sites
            planned_kw = self._plan.planned_kw(known.keys, self._slot)
        else:
            either = (sites.baseline_kw(rule.baseline) for rule in (FLAT, TIME_GREEDY))
            planned_kw = np.where(known.responds[:, None], *either)
        # A plan that falls short has shared the shortfall out already.
        is_short = np.isin(sites.numbers, self._short)[sites.site, None]
        wanted_kw = np.where(is_short, planned_kw, sites.simulate(planned_kw, False).power_kw)
        possible_kw = sites.simulate(wanted_kw).power_kw
        return known, SitePlanner(sites, self._name).within_limits(possible_kw)

    def _plan_again(self, which: Ints) -> None:
        """Sites with a device that their plan lacks make a new one, by the rules last heard."""
        heard = self._plan.heard
        assert heard is not None
        passed = self._slot - heard.start
        window = self._window(heard.slots - passed, heard.eager)
        known = self._to_plan(replace(window, known_slots=max(window.known_slots, 1)), which)
        sites, rows = known.sites.take(which)
        responses = SiteResponses(sites, known.load_kw[which], known.responds[rows], self._name)
        rules = [shifted(rule, passed, heard.slots - passed) for rule in heard.rules]
        self._keep(sites.window, known.keys[rows], responses.whole_answers(rules, heard.weights))
        self._short = np.union1d(np.setdiff1d(self._short, sites.numbers), responses.short)

    # Keeping the accounts

    def _carry_out(self, known: SiteWindow, power_kw: Floats, found: SiteInvoice) -> None:
        sites, load_kw = known.sites, known.load_kw
        generates = np.zeros(len(power_kw), bool)
        each = zip(self.groups, sites.by_fleet(), known.undelivered_kwh, strict=True)
        for group, (kind, tasks, rows), undelivered_kwh in each:
            kind.note_undelivered(tasks.device[tasks.fixed.row], undelivered_kwh)
            group.follow(tasks, power_kw[rows].__getitem__)
            generates[rows] = not kind.can_draw
        generated_kw = np.maximum(-load_kw, 0.0) - sites.by_site(power_kw * generates[:, None])
        self._meters.add(found, generated_kw, sites.window.slot_hours)
        power_mw = (found.net_kw - load_kw).sum(axis=0) / KW_PER_MW
        self._done = sites.window.start, power_mw, found.net_kw
        if sites.window.span.stop == self._horizon.slots:
            self._pass_on_bills()

    def _pass_on_bills(self) -> None:
        """Devices that share a meter have no bill of their own."""
        columns = self._meters.columns()
        of_meter = ("payment", "bill", "regret")
        own = {name: columns[name] for name in (*of_meter, "peak_kw", "peak_cost")}
        own["energy_cost"] = columns["payment"]
        for group, site, _ in self._fleets:
            unknown = dict.fromkeys(("energy_cost", *of_meter), np.full(len(site), np.nan))
            shared = unknown | {"site_number": self.data.numbers[site]}
            group.scheme_columns = own if self._bills_devices else shared

    def _statement(self, max_regret: float) -> Statement:
        if self._bills_devices:
            return replace(self.groups[0].statement(), max_regret=max_regret)
        figures, fleets = dict[str, Figure](), dict[str, dict[str, Figure]]()
        for group in self.groups:
            own = fleets.setdefault(group.fleet, {})
            own |= {name: x.joined(own.get(name), name) for name, x in group.figures().items()}
        if columns := self.columns():
            count = len(self.data.numbers)
            for name in ("import_kwh", "export_kwh", "generated_kwh", "self_consumed_kwh"):
                figures[name] = Figure(float(columns[name].sum()))
            for name in ("energy_cost", "fee_cost", "peak_cost", "export_income", "peak_kw"):
                figures[f"mean_{name}"] = Figure(float(columns[name].sum()), count)
            figures["max_peak_kw"] = Figure(float(columns["peak_kw"].max()))
            for key in ("unmet_kwh", "missed_kwh")[: 1 + self._horizon.is_receding]:
                figures[key] = Figure(sum(x[key].value for x in fleets.values() if key in x))
        devices = len(self.data.numbers)
        return Statement(devices=devices, max_regret=max_regret, figures=figures, fleets=fleets)
