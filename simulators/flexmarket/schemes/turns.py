"""`swaps` and `one-shot` under one price: EVs take turns at moving their load.

These are Algorithms 1 and 2 of De Paola, Angeli and Strbac, "Price-based Schemes for Distributed
Coordination of Flexible Demand in the Electricity Market". The EVs of one aggregator take their
turns inside one message, which carries the demand.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator, answers
from flexmarket.aggregators.delivery import Delivery
from flexmarket.aggregators.device_group import SchemeMemory
from flexmarket.arrays import Columns, Floats
from flexmarket.coordination.agreement import HELD, Agreement, Stop
from flexmarket.coordination.negotiation import Negotiation
from flexmarket.coordination.scheme import Scheme
from flexmarket.devices.storage.kind import StorageKind
from flexmarket.devices.tasks import RowChoice
from flexmarket.markets.market import Clearing
from flexmarket.markets.one_price import Curve, CurveMarket, OnePriceMarket
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import Exchange, Signal
from flexmarket.schemes import moves
from flexmarket.schemes.assumptions import single_devices


@dataclass(frozen=True)
class Started:
    """The EVs' first power, and the number of their stays."""

    power_mw: Floats
    stays: int


@dataclass(frozen=True)
class StartTurns(Signal[Started], kind="start_turns"):
    """Each EV begins in the slots that `ranking` puts lowest."""

    ranking: Floats
    on_off: bool
    own_signals: bool


@dataclass(frozen=True)
class Moved:
    """All that the operator learns of a pass: how many moves there were, and their sum."""

    moves: int
    change_mw: Floats


@dataclass(frozen=True)
class Move(Signal[Moved], kind="move"):
    """Each EV takes a turn. A move of 1 MW shifts `ranking` by `response`."""

    ranking: Floats
    response: float


@dataclass(frozen=True)
class Epsilon:
    """The bound on any EV's regret, equation (11)."""

    epsilon: float


@dataclass(frozen=True)
class FindEpsilon(Signal[Epsilon], kind="epsilon"):
    """Asks for that bound, at this demand and on this price curve."""

    demand_mw: Floats
    curve: Curve


class Swaps(Scheme):
    """Algorithm 1: a move is the least of the room, the load and half the difference in demand."""

    needs_single_devices = True
    on_off = False
    objection = staticmethod(single_devices)

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        options = self.options
        stop = None
        moved = 0
        start = StartTurns(_view(negotiation, []).ranking, self.on_off, options.signals)
        started = yield from negotiation.ask_each(start)
        power_mw = [each.power_mw for each in started]
        stays = sum(each.stays for each in started)
        while stop is None:
            totals = [Totals(each) for each in power_mw]
            clearing = negotiation.market.clear_fixed(negotiation.connections, totals)
            best = yield from negotiation.best_responses(clearing)
            gap = negotiation.log_round(clearing, negotiation.regret(clearing, best)).gap
            is_last = len(negotiation.rounds) >= options.max_rounds
            before = moved
            are_near = negotiation.largest_fleet_gap(clearing, best) <= options.fleet_gap
            if not self.on_off and gap <= options.gap and (are_near or is_last):
                stop = Stop.GAP_REACHED
            elif is_last:
                stop = Stop.OUT_OF_ROUNDS
            else:
                for index in range(len(power_mw)):
                    answer = yield from negotiation.ask(index, _view(negotiation, power_mw))
                    moved += answer.moves
                    power_mw[index] = power_mw[index] + answer.change_mw
                if moved == before:
                    stop = Stop.NO_MOVE_LEFT
        return (yield from self._conclude(negotiation, clearing, stop, stays, moved))

    def _conclude(
        self, negotiation: Negotiation, clearing: Clearing, stop: Stop, stays: int, moved: int
    ) -> Exchange[Agreement]:
        yield from ()
        # A price and a schedule at the start, the demand in each later turn, and each move.
        messages = (len(negotiation.rounds) + 1) * stays + moved
        mixes = [HELD] * len(clearing.mixes)
        return Agreement(clearing, mixes, stop, messages=messages, findings={"moves": moved})


class OneShot(Swaps):
    """Algorithm 2: only whole moves, until none is left.

    The operator's own sums are done where the devices' values are, so those need not travel.
    """

    on_off = True

    def _conclude(
        self, negotiation: Negotiation, clearing: Clearing, stop: Stop, stays: int, moved: int
    ) -> Exchange[Agreement]:
        market = negotiation.market
        epsilon = 0.0
        if isinstance(market, CurveMarket):
            demand_mw = market.base_mw + clearing.flexible_mw.sum(axis=0)
            found = yield from negotiation.ask_each(FindEpsilon(demand_mw, market.curve))
            epsilon = max((each.epsilon for each in found), default=0.0)
        findings: dict[str, object] = {"moves": moved, "epsilon": epsilon}
        mixes = [HELD] * len(clearing.mixes)
        # Each device sends its values, and is sent its signal.
        return Agreement(clearing, mixes, stop, messages=2 * stays, findings=findings)


def _view(negotiation: Negotiation, power_mw: list[Floats]) -> Move:
    """On a curve, demand ranks the slots. A tariff ranks them itself, and no move shifts it."""
    market = negotiation.market
    assert isinstance(market, OnePriceMarket)
    demand_mw = sum(power_mw, market.base_mw)
    if isinstance(market, CurveMarket):
        return Move(demand_mw, 1.0)
    return Move(market.price(demand_mw), 0.0)


@dataclass
class _Turns(SchemeMemory):
    schedules: moves.StaySchedules
    rating_kw: Floats
    start: StartTurns

    def power_kw(self, rows: RowChoice) -> Floats:
        return self.schedules.power(rows) * self.rating_kw[rows, None]

    def tables(self, delivery: Delivery) -> Iterator[tuple[str, Columns]]:
        if not self.start.own_signals:
            return
        tasks = delivery.tasks
        slots = np.arange(tasks.window.slots)
        for rows in delivery.runs_of_devices():
            price = moves.own_signals(self.schedules.power(rows), delivery.prices.price)
            first = tasks["first_slot"][rows, None]
            end = tasks["end_slot"][rows, None]
            inside = (first <= slots) & (slots < end)
            yield "signals", delivery.cells(tasks.device[rows], inside, price=price)


@answers(StartTurns)
def _start(aggregator: Aggregator, signal: StartTurns) -> Started:
    tasks = aggregator.fleet.responses.tasks
    schedules = moves.StaySchedules(StorageKind.model(tasks), signal.ranking, signal.on_off)
    aggregator.fleet.memory = _Turns(schedules, tasks["rating_kw"], signal)
    # The classes' answer to the same ranking is the sum of the devices', and far quicker.
    totals = aggregator.fleet.responses.classes.quote(Prices.for_energy(signal.ranking))
    return Started(totals.power_mw, len(tasks))


@answers(Move)
def _move(aggregator: Aggregator, signal: Move) -> Moved:
    turns = aggregator.fleet.recall(_Turns)
    ranking = signal.ranking.copy()
    own = turns.schedules
    rating_mw = turns.rating_kw / 1000
    response = signal.response
    if turns.start.on_off:
        count = moves.move_whole(own.model, own.offset, own.cells, rating_mw, ranking, response)
        return Moved(count, ranking - signal.ranking)
    count, change_mw = moves.move_freely(
        own.model, own.offset, own.cells, rating_mw, ranking, response, len(ranking)
    )
    return Moved(count, change_mw)


@answers(FindEpsilon)
def _epsilon(aggregator: Aggregator, signal: FindEpsilon) -> Epsilon:
    turns = aggregator.fleet.recall(_Turns)
    tasks = aggregator.fleet.responses.tasks
    curve = signal.curve
    own = turns.schedules
    rating_mw = turns.rating_kw / 1000
    highest_mw = moves.highest_signal_used(own.model, own.offset, own.cells, signal.demand_mw)
    spread = curve.price(highest_mw) - curve.price(highest_mw - 2 * rating_mw)
    energy_mwh = own.model.end_low * rating_mw * tasks.window.slot_hours
    by_device = aggregator.fleet.group.bills.per_device(tasks.device, spread * energy_mwh)
    return Epsilon(float(by_device.max()))
