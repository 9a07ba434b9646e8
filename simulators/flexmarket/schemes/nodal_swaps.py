"""Algorithm 1 of the energy and reserve model: devices take turns at swapping power.

The devices of one participant take their turns inside one message. It holds the prices and
their slopes, so that prices are renewed after each move. The market then clears again, and
keeps as much of those moves as lowers the true cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator, answers
from flexmarket.aggregators.device_group import SchemeMemory
from flexmarket.arrays import Floats
from flexmarket.coordination.agreement import HELD, Agreement, Stop
from flexmarket.coordination.negotiation import Negotiation, Round
from flexmarket.coordination.scheme import Scheme
from flexmarket.devices.storage.kind import StorageKind
from flexmarket.devices.tasks import RowChoice
from flexmarket.markets.market import Clearing, Offer
from flexmarket.protocol.quantities import FLAT, Connection, Prices, Totals
from flexmarket.protocol.signals import Exchange, Signal
from flexmarket.schemes.assumptions import lossless
from flexmarket.schemes.swapping import Margins, take_turns

# Up to this many devices move one at a time; more are cut into this many groups.
MOST_GROUPS = 1000
PROBE_SHARE_OF_PEAK = 1e-4
# Swaps have stalled when, over so many passes, the gap keeps this share and the cost barely falls.
PATIENCE = 10
STALLED_GAP_SHARE = 0.9
STALLED_SAVING = 0.05


@dataclass(frozen=True)
class StartSwaps(Signal[Totals], kind="start_swaps"):
    """Devices begin with flat schedules."""


@dataclass(frozen=True)
class Swapped:
    """What the devices would draw after so many swaps."""

    totals: Totals
    swaps: int


@dataclass(frozen=True)
class Swap(Signal[Swapped], kind="swap"):
    """Each device takes a turn. `slopes` are the three of `Margins`."""

    prices: Prices
    slopes: list[Floats]
    group_size: int | None


@dataclass(frozen=True)
class KeepSwaps(Signal[Totals], kind="keep_swaps"):
    """Devices keep this share of their last swaps."""

    share: float


class NodalSwaps(Scheme):
    """From Gong, De Paola, Angeli and Strbac, "A game-theoretic approach for price-based
    coordination of flexible devices operating in integrated energy-reserve markets"."""

    needs_single_devices = True
    objection = staticmethod(lossless)

    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        market = negotiation.market
        options = negotiation.options
        totals = yield from negotiation.ask_each(StartSwaps())
        caution = np.zeros((len(totals), market.timeline.slots))
        # The rounds before this one were on a model that has been changed since.
        since = 0
        fleet_gaps = []
        while True:
            offers = _offers(negotiation, totals)
            clearing = market.clear(offers)
            best = yield from negotiation.best_responses(clearing)
            regret = negotiation.regret(clearing, best)
            gap = negotiation.log_round(clearing, regret).gap
            stop = None
            is_last = len(negotiation.rounds) >= options.max_rounds
            if clearing.feasible and gap <= options.gap:
                fleet_gaps.append(negotiation.largest_fleet_gap(clearing, best))
                if fleet_gaps[-1] <= options.fleet_gap or is_last or not _closing(fleet_gaps):
                    stop = Stop.GAP_REACHED
            elif _stalled(negotiation.rounds[since:], regret):
                since = len(negotiation.rounds)
                if clearing.feasible or not market.revise(clearing):
                    stop = Stop.SWAPS_STALLED
            if (stop or len(negotiation.rounds) == 1) and market.correct(clearing):
                stop = None
                since = len(negotiation.rounds)
            if stop or is_last:
                clearing, _ = yield from negotiation.choose_prices(clearing, offers, best)
                return Agreement(clearing, [HELD] * len(totals), stop or Stop.OUT_OF_ROUNDS)
            yield from _one_pass(negotiation, clearing, totals, caution)


def _closing(gaps: list[float]) -> bool:
    """Whether the last few passes have still narrowed the gap."""
    earlier = gaps[:-PATIENCE]
    lately = gaps[-PATIENCE:]
    return not earlier or min(lately) < STALLED_GAP_SHARE * min(earlier)


def _stalled(rounds: list[Round], regret: float) -> bool:
    if _closing([each.gap for each in rounds]):
        return False
    return rounds[-PATIENCE - 1].total_cost - rounds[-1].total_cost <= STALLED_SAVING * regret


def _one_pass(
    negotiation: Negotiation, clearing: Clearing, totals: list[Totals], caution: Floats
) -> Exchange[None]:
    """`caution` steepens a participant's slopes, for kinks that the slopes do not foresee."""
    slopes = _measure_slopes(negotiation, clearing, totals)
    for index, connection in enumerate(negotiation.connections):
        prices = clearing.prices_at(connection)
        steeper = slopes[connection] + caution[index] * np.array([[1], [0], [1]])
        signal = Swap(prices, list(steeper), negotiation.options.group_size)
        answer = yield from negotiation.ask(index, signal)
        if not answer.swaps:
            continue
        before = totals[index]
        moved = answer.totals
        offers = _offers(negotiation, totals)
        offers[index] = Offer(connection, [moved, before])
        clearing = negotiation.market.clear(offers, warm_start=clearing)
        share = float(np.round(clearing.weights[index][0], 9))
        if share < 0.5:
            offers[index] = Offer(connection, [moved])
            reached = negotiation.market.clear(offers, warm_start=clearing).prices_at(connection)
            caution[index] = np.maximum(caution[index], _secant(before, moved, prices, reached))
        else:
            caution[index] /= 2
        totals[index] = yield from negotiation.ask(index, KeepSwaps(share))


def _secant(before: Totals, moved: Totals, prices: Prices, reached: Prices) -> Floats:
    """How steeply each slot's prices turned against a move."""
    power_mw = moved.power_mw - before.power_mw
    reserve_mw = moved.reserve_mw - before.reserve_mw
    against = (reached.price - prices.price) * power_mw
    against -= (reached.reserve_price - prices.reserve_price) * reserve_mw
    return np.asarray(np.maximum(against, 0.0) / np.maximum(power_mw**2 + reserve_mw**2, 1e-30))


def _offers(negotiation: Negotiation, totals: list[Totals]) -> list[Offer]:
    return [
        Offer(connection, [each])
        for connection, each in zip(negotiation.connections, totals, strict=True)
    ]


def _measure_slopes(
    negotiation: Negotiation, clearing: Clearing, totals: list[Totals]
) -> dict[Connection, Floats]:
    """The three slopes of `Margins`, by bus. Slots clear apart, so one probe serves them all."""
    peak_mw = np.abs(negotiation.market.demand.net_mw + clearing.flexible_mw).sum(axis=0).max()
    probe_mw = np.full_like(clearing.reserve_price, PROBE_SHARE_OF_PEAK * max(peak_mw, 1e-3))

    def probe(connection: Connection, extra: Totals) -> Clearing:
        offers = [*_offers(negotiation, totals), Offer(connection, [extra])]
        return negotiation.market.clear(offers, warm_start=clearing)

    more_reserve = probe(Connection(0), Totals(0 * probe_mw, probe_mw))
    reserve = np.maximum(clearing.reserve_price - more_reserve.reserve_price, 0.0) / probe_mw
    slopes = {}
    for connection in set(negotiation.connections):
        more_power = probe(connection, Totals(probe_mw))
        price = clearing.prices_at(connection).price
        own = np.maximum(more_power.prices_at(connection).price - price, 0.0) / probe_mw
        cross = (more_reserve.prices_at(connection).price - price) / probe_mw
        # The cost is convex; probes that straddle a kink may not show it.
        bound = np.sqrt(own * reserve)
        slopes[connection] = np.array([own, np.clip(cross, -bound, bound), reserve])
    return slopes


@dataclass
class _Schedules(SchemeMemory):
    """Each device's per-unit power as it stands, and after the swaps that it has proposed."""

    power: Floats
    proposed: Floats
    rating_kw: Floats

    def power_kw(self, rows: RowChoice) -> Floats:
        return self.power[rows] * self.rating_kw[rows, None]


@answers(StartSwaps)
def _start(aggregator: Aggregator, signal: StartSwaps) -> Totals:
    tasks = aggregator.fleet.responses.tasks
    power = aggregator.fleet.devices.baseline(tasks, FLAT.baseline) / tasks["rating_kw"][:, None]
    aggregator.fleet.memory = _Schedules(power, power.copy(), tasks["rating_kw"])
    return aggregator.fleet.evaluate(aggregator.fleet.memory.power_kw)


@answers(Swap)
def _swap(aggregator: Aggregator, signal: Swap) -> Swapped:
    own = aggregator.fleet.recall(_Schedules)
    model = StorageKind.model(aggregator.fleet.responses.tasks)
    prices = signal.prices
    # One array gives the kernel five rows of the same layout.
    margins = Margins(*np.array([prices.price, prices.reserve_price, *signal.slopes]))
    size = signal.group_size or max(ceil(len(own.power) / MOST_GROUPS), 1)
    least_gain = 1e-8 * np.abs(margins.price).mean()
    own.proposed[:] = own.power
    swaps = take_turns(model, own.proposed, own.rating_kw / 1000, margins, size, least_gain)
    return Swapped(aggregator.fleet.evaluate(replace(own, power=own.proposed).power_kw), swaps)


@answers(KeepSwaps)
def _keep(aggregator: Aggregator, signal: KeepSwaps) -> Totals:
    own = aggregator.fleet.recall(_Schedules)
    own.power += signal.share * (own.proposed - own.power)
    return aggregator.fleet.evaluate(own.power_kw)
