"""One slot of a receding run as it really goes, which may not be as it was planned."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from flexmarket.coordination.agreement import Stop
from flexmarket.coordination.negotiation import Channel, Options, Participant, among
from flexmarket.horizon import TRIP
from flexmarket.markets.market import Clearing, Conditions, Market, Tables
from flexmarket.protocol.bidding import Awarded
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import (
    Draw,
    DrawAhead,
    Drawn,
    EventEffect,
    Exchange,
    Peek,
    Statement,
)
from flexmarket.schemes.auction import cover_shortfall
from flexmarket.simulation.books import Books
from flexmarket.simulation.event_log import EventLog
from flexmarket.simulation.forecast import Forecast
from flexmarket.simulation.outturn import Outturn
from flexmarket.simulation.plan import Plan
from flexmarket.simulation.plan_in_force import PlanInForce
from flexmarket.simulation.real_time_dispatch import RealTimeDispatch
from flexmarket.simulation.reserve_call import ReserveCall


class Balancing:
    """Bidders cover a renewable shortfall, devices follow their plans, and generators do the rest.

    Everyone but the bidders pays the prices of the plan in force. But where a shortage that it
    expected does not come about, they pay the real-time prices in place of its scarcity prices.
    """

    def __init__(
        self,
        whole_run: Market,
        plan: PlanInForce,
        participants: Sequence[Participant],
        bidding_fleets: Collection[str],
        options: Options,
    ) -> None:
        self._whole_run = whole_run
        self._plan = plan
        self._options = options
        self.planners: list[int] = []
        """The indices of the participants that plan."""
        self._bidders: list[int] = []
        for index, participant in enumerate(participants):
            if participant.fleet in bidding_fleets:
                self._bidders.append(index)
            else:
                self.planners.append(index)
        self._planning = Channel([participants[index] for index in self.planners])
        self._bidding = Channel([participants[index] for index in self._bidders])
        self._connections = self._planning.connections + self._bidding.connections
        self._fleets = [each.fleet for each in self._planning.participants]
        self.unsolved: Tables = {}
        """The tables of a slot that had no feasible solution."""
        self._drawn_ahead: dict[int, list[Drawn]] = {}
        """By slot: what the devices have drawn, and the generators have yet to meet."""
        self._events_ahead: dict[int, list[list[EventEffect]]] = {}
        """By slot: what has befallen the devices, where the generators have met them already."""

    def note_events_ahead(self, slot: int, log: EventLog) -> None:
        """For a slot that was carried out together with others."""
        if events := self._events_ahead.pop(slot, None):
            log.note_devices(self._fleets, events)

    def run(
        self, slot: int, forecast: Forecast, books: Books, log: EventLog
    ) -> Exchange[Outturn | None]:
        """Returns None if generators and the grid cannot meet what is drawn.

        Where nothing befalls generators or the grid, it returns several slots.
        """
        slots = forecast.horizon.quiet_slots(slot)
        may_draw_ahead = self._plan.draws_ahead and not self._bidders and not self._drawn_ahead
        if slots > 1 and may_draw_ahead and not self._plan.over(slot, slots).is_short:
            outturn = yield from self._run_ahead(slot, slots, forecast)
            if outturn is not None:
                return outturn
        return (yield from self._run_one(slot, forecast, books, log))

    def _run_one(
        self, slot: int, forecast: Forecast, books: Books, log: EventLog
    ) -> Exchange[Outturn | None]:
        plan = self._plan.over(slot)
        actual = self._plan.with_units(forecast.actual(slot))
        actual = replace(actual, reference_prices=plan.all_prices)
        bidding_price, awards = yield from self._cover_shortfall(plan, actual)
        shed = [each.totals for each in awards]

        call = yield from self._call(actual, forecast.horizon.calendar.known_out(slot, TRIP), shed)
        prices = plan.participants_prices
        repriced = None
        if call is None and plan.is_short:
            repriced = yield from self._without_shortage(actual, shed)
        if repriced is not None:
            prices = [repriced.prices_at(each) for each in self._planning.connections]
            actual = replace(actual, reference_prices=repriced.all_prices)

        drawn = yield from self._draw(slot, prices, call.share if call else 0.0)
        totals = [each.totals for each in drawn] + shed
        if call is None:
            real = RealTimeDispatch.of(self._whole_run, actual, self._connections, totals)
        else:
            real = call.answer(self._whole_run, actual, self._connections, totals)
        if not real.clearing.feasible:
            self._fail(slot, real, books)
            return None
        self._plan.advance(real.clearing)

        if repriced is None:
            billed = plan.priced(real.clearing)
        else:
            mixes = real.clearing.mixes
            billed = replace(repriced, mixes=mixes, dispatch=real.clearing.dispatch)
        outturn = self._outturn(real, billed, [*drawn, *awards], slot)
        if call is not None:
            outturn = self._with_call(outturn, call, plan, books, log)
        if awards:
            self._add_bidding(outturn, bidding_price, awards, books, log)
        log.note_elements(call.lost_mw if call else {}, float(forecast.shortfall_mw(slot).sum()))
        log.note_devices(self._fleets, [each.events for each in drawn])
        prices += [Prices.for_energy([bidding_price])] * len(awards)
        return self._in_order(replace(outturn, totals=totals, prices=prices))

    def _run_ahead(self, slot: int, slots: int, forecast: Forecast) -> Exchange[Outturn | None]:
        """The devices carry out these slots at once. None if the generators go slot by slot."""
        plan = self._plan.over(slot, slots)
        prices = plan.participants_prices
        drawn = yield from self._planning.ask_all([DrawAhead(each) for each in prices])
        real = self._dispatch_together(slot, plan, forecast, drawn)
        if real is None:
            self._drawn_ahead = {
                slot + column: [each.one_slot(column) for each in drawn] for column in range(slots)
            }
            return None
        self._events_ahead = {
            slot + column: [each.events[column] for each in drawn] for column in range(slots)
        }
        outturn = self._outturn(real, plan.priced(real.clearing), drawn, slot)
        return replace(outturn, totals=drawn, prices=prices)

    def _dispatch_together(
        self, slot: int, plan: Plan, forecast: Forecast, drawn: Sequence[Totals]
    ) -> RealTimeDispatch | None:
        """The dispatch of all the plan's slots, unless they have to be taken one by one."""
        if forecast.injected is not None:
            return None
        actual = self._plan.with_units(forecast.actual(slot, plan.slots))
        # Units whose slots are tied together must not foresee the real demand.
        if actual.planned_units is not None:
            return None
        actual = replace(actual, reference_prices=plan.all_prices)
        real = RealTimeDispatch.of(self._whole_run, actual, self._connections, drawn)
        return None if real.is_short else real

    def _cover_shortfall(
        self, plan: Plan, actual: Conditions
    ) -> Exchange[tuple[float, list[Awarded]]]:
        """The price of the bidders' auction, and each one's award."""
        weather_mw = self._whole_run.weather_mw[:, actual.slots.start]
        lacking_mw = plan.lacking_mw(actual.demand.renewable_mw, weather_mw)
        options = self._options
        auction = cover_shortfall(self._bidding, lacking_mw, options.behaviour, options.gap)
        return (yield from among(auction, self._bidders))

    def _call(
        self, actual: Conditions, known: list[int], shed: list[Totals]
    ) -> Exchange[ReserveCall | None]:
        """The call on the reserve, if a generator trips that is not `known` to be out."""
        tripping = [unit for unit in actual.tripped if unit not in known]
        if not tripping:
            return None
        intact = replace(actual, tripped=known, holds_security=True)
        before = yield from self._foresee(intact, shed)
        return ReserveCall(before, tripping)

    def _without_shortage(
        self, actual: Conditions, shed: list[Totals]
    ) -> Exchange[Clearing | None]:
        """The slot's clearing at real-time prices, unless it is really short."""
        foreseen = yield from self._foresee(replace(actual, reference_prices=None), shed)
        return None if foreseen.is_short else foreseen.clearing

    def _foresee(self, conditions: Conditions, shed: list[Totals]) -> Exchange[RealTimeDispatch]:
        """The slot's dispatch for what the devices are about to draw."""
        peeked = yield from among(self._planning.ask_each(Peek()), self.planners)
        totals = [Totals.of_one_slot(each.power_mw, each.reserve_mw) for each in peeked] + shed
        return RealTimeDispatch.of(self._whole_run, conditions, self._connections, totals)

    def _draw(self, slot: int, prices: list[Prices], called_share: float) -> Exchange[list[Drawn]]:
        """Have the devices carry out the slot, unless they have done so already."""
        if slot in self._drawn_ahead:
            return self._drawn_ahead.pop(slot)
        signals = [Draw(own.price.item(), own.reserve_price.item(), called_share) for own in prices]
        return (yield from among(self._planning.ask_all(signals), self.planners))

    def _fail(self, slot: int, real: RealTimeDispatch, books: Books) -> None:
        when = f"the real course of slot {slot} ({self._whole_run.timeline.label(slot)})"
        books.fail(Stop.INFEASIBLE, rounds=0)
        books.fail_in(when, slot, real.market.shortages(real.clearing))
        self.unsolved = real.market.tables(real.clearing)

    def _outturn(
        self, real: RealTimeDispatch, billed: Clearing, statements: Sequence[Statement], slot: int
    ) -> Outturn:
        """Slots in which no reserve is called. `billed` is their clearing at the prices paid."""
        outturn = Outturn.of(real.market, billed, statements, slot)
        planned = self._plan.first_columns(slot, outturn.slots)
        outturn.add({"buses": {"real_time_price": real.clearing.price, **planned}})
        if "generators" in outturn.tables:
            none_mw = np.zeros((1, outturn.slots))
            uncalled = {"reserve_called_mw": none_mw, "reserve_delivered_mw": none_mw}
            delivered_mw = np.zeros_like(outturn.tables["generators"]["power_mw"])
            outturn.add({"generators": {"delivered_mw": delivered_mw}, "system": uncalled})
        return outturn

    def _with_call(
        self, outturn: Outturn, call: ReserveCall, plan: Plan, books: Books, log: EventLog
    ) -> Outturn:
        """In a slot with a trip, reserve is paid for as it was sold before that."""
        outturn.add({"buses": {"real_time_price": np.full(outturn.clearing.price.shape, np.nan)}})
        if "generators" not in outturn.tables:
            return outturn
        by_unit_mw = call.delivered_mw(outturn.tables["generators"]["power_mw"][:, 0])
        sold_by_devices_mw = outturn.clearing.device_reserve_mw.item()
        by_devices_mw = call.share * sold_by_devices_mw
        delivered_mw = by_unit_mw.sum() + by_devices_mw
        system = {"reserve_called_mw": [call.called_mw], "reserve_delivered_mw": [delivered_mw]}
        outturn.add({"generators": {"delivered_mw": by_unit_mw}, "system": system})
        log.note("reserve-call", "delivered", mw=delivered_mw)
        powers_mw = {
            "called": call.called_mw,
            "sold_by_generators": call.sold_mw.sum(),
            "sold_by_devices": sold_by_devices_mw,
            "delivered_by_generators": by_unit_mw.sum(),
            "delivered_by_devices": by_devices_mw,
        }
        hours = self._whole_run.timeline.slot_hours
        books.add("calls", {f"{key}_mwh": hours * float(mw) for key, mw in powers_mw.items()})
        return outturn.with_reserve_of(call.before.market, plan.priced(call.before.clearing))

    def _add_bidding(
        self, outturn: Outturn, price: float, awards: list[Awarded], books: Books, log: EventLog
    ) -> None:
        shed_mw = -sum(each.power_mw for each in awards)
        cost = sum(each.cost for each in awards)
        outturn.add({"system": {"bidding_price": [price], "shed_mw": [shed_mw]}})
        outturn.costs["bidding"] = cost
        outturn.costs["discomfort"] = max(outturn.costs["discomfort"] - cost, 0.0)
        if price:
            log.note("bidding", "load shed", mw=shed_mw)
        prices = Prices.for_energy([price])
        for bidder, award in zip(self._bidders, awards, strict=True):
            turnover = award.totals.turnover(prices, self._whole_run.timeline.slot_hours)
            books.fleets.add_regret(bidder, award.regret, turnover)

    def _in_order(self, outturn: Outturn) -> Outturn:
        """From the planners followed by the bidders, to the run's order of participants."""
        order = np.argsort(self.planners + self._bidders).tolist()
        return replace(
            outturn,
            totals=[outturn.totals[index] for index in order],
            prices=[outturn.prices[index] for index in order],
            statements=[outturn.statements[index] for index in order],
        )
