"""One slot of a receding run as it really goes, which may not be as it was planned."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from flexmarket.coordination.auction import cover_shortfall
from flexmarket.coordination.negotiation import Channel, Options, Participant, among
from flexmarket.horizon import TRIP
from flexmarket.markets.market import Conditions, Market, Tables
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
from flexmarket.simulation.accounts import Accounts
from flexmarket.simulation.event_log import EventLog
from flexmarket.simulation.forecast import Forecast
from flexmarket.simulation.outturn import Outturn
from flexmarket.simulation.plan import PlanInForce
from flexmarket.simulation.redispatch import Redispatch, ReserveCall


class Balancing:
    """Bidders cover a renewable shortfall, devices follow their plans, and generators do the rest.

    Everyone but the bidders pays the prices of the plan in force. But where a shortage that it
    expected does not come about, they pay the real-time prices in place of its scarcity prices.
    """

    def __init__(
        self,
        whole_run: Market,
        participants: Sequence[Participant],
        bidding_fleets: Collection[str],
        options: Options,
    ) -> None:
        self._whole_run, self._options = whole_run, options
        bids = np.array([each.fleet in bidding_fleets for each in participants], bool)
        self.planners, self._bidders = np.flatnonzero(~bids).tolist(), np.flatnonzero(bids).tolist()
        self._planning, self._bidding = (
            Channel([participants[n] for n in indices])
            for indices in (self.planners, self._bidders)
        )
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
        self, slot: int, plan: PlanInForce, forecast: Forecast, accounts: Accounts, log: EventLog
    ) -> Exchange[Outturn | None]:
        """Returns None if generators and the grid cannot meet what is drawn.

        Where nothing befalls generators or the grid, it returns several slots.
        """
        slots = forecast.horizon.quiet_slots(slot)
        may_draw_ahead = plan.draws_ahead and not self._bidders and not self._drawn_ahead
        if slots > 1 and may_draw_ahead and not plan.is_short(slot, slots):
            outturn = yield from self._run_ahead(slot, slots, plan, forecast)
            if outturn is not None:
                return outturn
        planned_prices = plan.prices(slot)
        actual = replace(plan.with_units(forecast.actual(slot)), reference_prices=planned_prices)
        lacking_mw = plan.latest("renewable_mw", slot).sum() - actual.demand.renewable_mw.sum()
        lacking_mw += plan.lacking_weather_mw(slot, self._whole_run.weather_mw[:, slot])
        terms = float(lacking_mw), self._options.behaviour, self._options.gap
        price, awards = yield from among(cover_shortfall(self._bidding, *terms), self._bidders)
        shed = [each.totals for each in awards]

        call = yield from self._call(actual, forecast.horizon.calendar.known_out(slot, TRIP), shed)
        own_prices = plan.latest("site_price", slot)[:, 0].tolist()
        if call is None and plan.is_short(slot):
            foreseen = yield from self._foresee(replace(actual, reference_prices=None), shed)
            if not any(foreseen.shortage):
                plan.reprice(slot, foreseen.clearing)
                planned_prices = foreseen.clearing.all_prices
                at_fleets = map(foreseen.clearing.prices_at, self._planning.connections)
                own_prices = [float(each.price[0]) for each in at_fleets]
                actual = replace(actual, reference_prices=planned_prices)
        reserve_price = float(planned_prices[-1, 0])
        share = call.share if call else 0.0
        signals = [Draw(own, reserve_price, share) for own in own_prices]
        drawn = self._drawn_ahead.pop(slot, None)
        if drawn is None:
            drawn = yield from among(self._planning.ask_all(signals), self.planners)
        totals = [each.totals for each in drawn] + shed
        real = (call.answer if call else Redispatch.of)(
            self._whole_run, actual, self._connections, totals
        )
        if not real.clearing.feasible:
            accounts.fail_in_real_time(slot, real.market.shortages(real.clearing))
            self.unsolved = real.market.tables(real.clearing)
            return None

        plan.advance(real.clearing)
        outturn = _outturn(real, plan, [*drawn, *awards], slot)
        if call:
            outturn.add({"buses": {"real_time_price": np.nan * real.clearing.price}})
        if call and "generators" in outturn.tables:
            outturn = self._with_call(outturn, call, plan, accounts, log)
        if awards:
            self._add_bidding(outturn, price, awards, accounts, log)
        lost_mw = dict(zip(call.tripping, call.lost_mw, strict=True)) if call else {}
        log.note_elements(lost_mw, float(forecast.shortfall_mw(slot).sum()))
        log.note_devices(self._fleets, [each.events for each in drawn])

        prices = [Prices(np.array([each.price]), planned_prices[-1]) for each in signals]
        prices += [Prices.for_energy([price])] * len(awards)
        order = np.argsort(self.planners + self._bidders).tolist()
        return replace(
            outturn,
            totals=[totals[n] for n in order],
            prices=[prices[n] for n in order],
            statements=[outturn.statements[n] for n in order],
        )

    def _run_ahead(
        self, slot: int, slots: int, plan: PlanInForce, forecast: Forecast
    ) -> Exchange[Outturn | None]:
        """The devices carry out these slots at once. None if the generators go slot by slot."""
        planned_prices = plan.prices(slot, slots)
        prices = [Prices(own, planned_prices[-1]) for own in plan.latest("site_price", slot, slots)]
        drawn = yield from self._planning.ask_all([DrawAhead(each) for each in prices])
        actual = plan.with_units(forecast.actual(slot, slots)) if not forecast.injected else None
        # Units whose slots are tied together must not foresee the real demand.
        if actual is not None and actual.planned_units is None:
            actual = replace(actual, reference_prices=planned_prices)
            real = Redispatch.of(self._whole_run, actual, self._connections, drawn)
            if not any(real.shortage):
                self._events_ahead = {slot + n: [x.events[n] for x in drawn] for n in range(slots)}
                return replace(_outturn(real, plan, drawn, slot), totals=drawn, prices=prices)
        self._drawn_ahead = {slot + n: [x.one_slot(n) for x in drawn] for n in range(slots)}
        return None

    def _call(
        self, actual: Conditions, known: list[int], shed: list[Totals]
    ) -> Exchange[ReserveCall | None]:
        if not (tripping := [unit for unit in actual.tripped if unit not in known]):
            return None
        intact = replace(actual, tripped=known, holds_security=True)
        return ReserveCall((yield from self._foresee(intact, shed)), tripping)

    def _foresee(self, conditions: Conditions, shed: list[Totals]) -> Exchange[Redispatch]:
        """The slot's dispatch for what the devices are about to draw."""
        peeked = yield from among(self._planning.ask_each(Peek()), self.planners)
        totals = [Totals.of_one_slot(each.power_mw, each.reserve_mw) for each in peeked] + shed
        return Redispatch.of(self._whole_run, conditions, self._connections, totals)

    def _with_call(
        self,
        outturn: Outturn,
        call: ReserveCall,
        plan: PlanInForce,
        accounts: Accounts,
        log: EventLog,
    ) -> Outturn:
        """In a slot with a trip, reserve is paid for as it was sold before that."""
        units, power_mw = (
            outturn.tables["generators"],
            outturn.tables["generators"]["power_mw"][:, 0],
        )
        outturn.add(call.tables(power_mw))
        by_devices_mw = sum(float(each.reserve_mw[0]) for each in outturn.totals)
        delivered_mw = units["delivered_mw"].sum(), call.share * by_devices_mw
        outturn.add({"system": {"reserve_delivered_mw": [sum(delivered_mw)]}})
        log.note("reserve-call", "delivered", mw=sum(delivered_mw))
        powers_mw = {
            "called": call.called_mw,
            "sold_by_generators": call.sold_mw.sum(),
            "sold_by_devices": by_devices_mw,
            "delivered_by_generators": delivered_mw[0],
            "delivered_by_devices": delivered_mw[1],
        }
        hours = self._whole_run.timeline.slot_hours
        accounts.add("calls", {f"{key}_mwh": hours * float(mw) for key, mw in powers_mw.items()})

        before = plan.priced(call.before.clearing, outturn.first_slot)
        outturn.costs["reserve"] = cost = before.dispatch.costs["reserve"]
        sold = call.before.market.payments(before)
        units["reserve_profit"] = call.before.market.tables(before)["generators"]["reserve_profit"]
        outturn.payments.update({key: sold[key] for key in sold if key.startswith("reserve")})
        return replace(outturn, cost_scale=outturn.cost_scale + cost)

    def _add_bidding(
        self,
        outturn: Outturn,
        price: float,
        awards: list[Awarded],
        accounts: Accounts,
        log: EventLog,
    ) -> None:
        shed_mw, cost = -sum(each.power_mw for each in awards), sum(each.cost for each in awards)
        outturn.add({"system": {"bidding_price": [price], "shed_mw": [shed_mw]}})
        outturn.costs.update(bidding=cost, discomfort=max(outturn.costs["discomfort"] - cost, 0.0))
        if price:
            log.note("bidding", "load shed", mw=shed_mw)
        hours, prices = self._whole_run.timeline.slot_hours, Prices.for_energy([price])
        turnovers = [each.totals.turnover(prices, hours) for each in awards]
        accounts.add_regrets(self._bidders, [each.regret for each in awards], turnovers)


def _outturn(
    real: Redispatch, plan: PlanInForce, statements: Sequence[Statement], slot: int
) -> Outturn:
    """Slots in which no reserve is called."""
    outturn = Outturn.of(real.market, plan.priced(real.clearing, slot), statements, slot)
    planned = plan.first_columns(slot, outturn.slots)
    outturn.add({"buses": {"real_time_price": real.clearing.price, **planned}})
    if "generators" in outturn.tables:
        none_mw = np.zeros((1, outturn.slots))
        uncalled = {"reserve_called_mw": none_mw, "reserve_delivered_mw": none_mw}
        delivered = {"delivered_mw": 0 * outturn.tables["generators"]["power_mw"]}
        outturn.add({"generators": delivered, "system": uncalled})
    return outturn
