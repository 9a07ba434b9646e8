"""The customers' side of supply-function bidding. Amounts are in MW, and costs per hour."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator, answers
from flexmarket.aggregators.device_group import SAMPLED_DEVICES, SchemeMemory
from flexmarket.arrays import Floats, Rows
from flexmarket.devices.abilities import Sheddable
from flexmarket.devices.costs import Cost
from flexmarket.protocol.bidding import Award, Awarded, Bid, Enrol, Enrolled, Idle, Offered
from flexmarket.schemes.auction import BEHAVIOURS


@dataclass
class _Bids(SchemeMemory):
    """The first few customers' bids in each round of one auction."""

    slot: int
    behaviour: str
    by_round: list[Floats] = field(default_factory=list)

    def is_for(self, slot: int, behaviour: str) -> bool:
        return slot == self.slot and behaviour == self.behaviour

    def sample(self, slot: int) -> Rows:
        if slot != self.slot or len(self.by_round) <= 1:
            return {}
        index, device = np.indices(np.shape(self.by_round)).reshape(2, -1)
        rows = {"device": device, "slot": np.full_like(device, slot), "round": index + 1}
        return {"sample_bids": rows | {"bid": np.ravel(self.by_round)}}


@answers(Enrol)
def _enrol(aggregator: Aggregator, signal: Enrol) -> Enrolled:
    limits_mw = np.sort(aggregator.fleet.recall(Sheddable).limit_mw)
    sums_mw = np.r_[0, np.cumsum(limits_mw)]

    def most_mw(each_at_most_mw: Floats) -> Floats:
        below = np.searchsorted(limits_mw, each_at_most_mw)
        return sums_mw[below] + (len(limits_mw) - below) * each_at_most_mw

    return Enrolled(most_mw(signal.needed_mw), most_mw(signal.needed_mw / 2), len(limits_mw))


@answers(Bid)
def _bid(aggregator: Aggregator, signal: Bid) -> Offered:
    cost = aggregator.fleet.recall(Sheddable).shedding_cost(abs(signal.deficit_mw))
    offer_mw = _offer_mw(cost, signal.price, signal)
    memory = aggregator.fleet.memory
    if not isinstance(memory, _Bids) or not memory.is_for(aggregator.slot, signal.behaviour):
        memory = _Bids(aggregator.slot, signal.behaviour)
        aggregator.fleet.memory = memory
    memory.by_round.append(offer_mw[:SAMPLED_DEVICES] / (signal.price or 1.0))
    at_the_margin = (offer_mw > 0) & (offer_mw < cost.upper)
    return Offered(float(offer_mw.sum()), int(at_the_margin.sum()))


@answers(Idle)
def _idle(aggregator: Aggregator, signal: Idle) -> Awarded:
    nothing = np.zeros(aggregator.fleet.devices.data.count)
    aggregator.fleet.book(nothing, 0.0, nothing)
    _columns(aggregator)
    statement = vars(aggregator.fleet.statement())
    return Awarded(power_mw=0.0, cost=0.0, regret=0.0, marginal_costs=np.zeros(2), **statement)


@answers(Award)
def _award(aggregator: Aggregator, signal: Award) -> Awarded:
    devices = aggregator.fleet.recall(Sheddable)
    needed_mw = abs(signal.deficit_mw)
    price = abs(signal.price)
    cost = devices.shedding_cost(needed_mw)
    hours = devices.data.timeline.slot_hours
    points = zip(signal.prices.tolist(), signal.weights, strict=True)
    mixed_mw = sum(weight * _offer_mw(cost, point, signal) for point, weight in points)
    shed_mw = np.minimum(mixed_mw, cost.upper)
    costs = hours * cost.value(shed_mw)
    regret = 0.0
    columns = _columns(aggregator)
    revenue = f"{signal.behaviour}_net_revenue"
    slots = f"{signal.behaviour}_slots"
    columns[revenue] = columns[revenue] + hours * price * shed_mw - costs
    columns[slots] = columns[slots] + (shed_mw > 0).astype(np.int32)
    power_mw = -np.sign(signal.deficit_mw) * shed_mw
    if signal.binding:
        best = _best_revenue(cost, shed_mw, price, signal)
        _, regret = aggregator.fleet.book(1000 * power_mw, signal.price, -hours * best)
        columns |= {"last_bid": shed_mw / price, "net_revenue": columns[revenue]}
    even_share = cost.slope(np.minimum(needed_mw / signal.customers, cost.upper))
    return Awarded(
        power_mw=float(power_mw.sum()),
        cost=float(costs.sum()),
        regret=regret,
        largest_mw=float(shed_mw.max()),
        taking_part=int(np.count_nonzero(shed_mw)),
        at_limit=int(np.count_nonzero(shed_mw >= devices.limit_mw * (1 - 1e-6))),
        marginal_costs=np.array([even_share.min(), even_share.max()]),
        **vars(aggregator.fleet.statement()),
    )


def _columns(aggregator: Aggregator) -> dict[str, Floats]:
    """What bidding adds to the table `devices`."""
    columns = aggregator.fleet.group.scheme_columns
    count = aggregator.fleet.devices.data.count
    if not columns:
        columns |= dict.fromkeys(("net_revenue", "last_bid"), np.zeros(count))
        columns["reserve_income"] = np.full(count, np.nan)
        for behaviour in BEHAVIOURS:
            columns[f"{behaviour}_net_revenue"] = np.zeros(count)
            columns[f"{behaviour}_slots"] = np.zeros(count, np.int32)
    return columns


def _offer_mw(cost: Cost, price: float, terms: Bid | Award) -> Floats:
    """A bid times the price: equations (11) and (26)."""
    if price == 0:
        return np.zeros_like(cost.upper)
    if terms.behaviour == "strategic":
        return cost.best_in_oligopoly(price, abs(terms.deficit_mw))
    return cost.best(price, 0.0)


def _best_revenue(cost: Cost, shed_mw: Floats, price: float, terms: Award) -> Floats:
    """The most that each could net by another bid, while the others keep theirs."""
    if terms.behaviour != "strategic":
        best_mw = cost.best(price, 0.0)
        return price * best_mw - cost.value(best_mw)
    needed_mw = abs(terms.deficit_mw)
    others_bids = np.maximum(needed_mw - shed_mw, 1e-12 * needed_mw) / price
    best_mw = cost.best(needed_mw / others_bids, 2 / others_bids)
    return np.asarray(best_mw * (needed_mw - best_mw) / others_bids - cost.value(best_mw))
