"""The market's side of the conversation with its aggregators in one window.

It is written as generators that yield signals by participant and are sent the answers. So it runs
the same whether the aggregators are objects, or simulators in other processes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from flexmarket.arrays import Floats
from flexmarket.coordination.gaps import fleet_gap_target, fleet_gaps, gap_of
from flexmarket.markets.market import Clearing, Market, Offer
from flexmarket.protocol.quantities import Connection, Policy, Prices, Totals
from flexmarket.protocol.signals import Exchange, FixDevices, Quote, Quoted, QuoteEach, Signal

A = TypeVar("A")
T = TypeVar("T")
IDLE_SHARE = 0.01


class Participant(NamedTuple):
    """An aggregator as the market knows it."""

    fleet: str
    connection: Connection


class Round(NamedTuple):
    """Where the rounds stand after one more."""

    total_cost: float
    gap: float
    feasible: bool


class Search(Round):
    """Where the search for a commitment stands. It is reported like a round, but is not one."""

    def __new__(cls, gap: float) -> Search:
        return super().__new__(cls, float("nan"), gap, True)


@dataclass(frozen=True)
class Options:
    """The keys of `[market]` that steer a coordination. A market without one has its default."""

    gap: float = 1e-6
    max_rounds: int = 500
    group_size: int | None = None
    signals: bool = False
    behaviour: str = "competitive"
    step: float | None = None
    start_price: float = 1.0
    slope: str = "exact"

    @property
    def fleet_gap(self) -> float:
        return fleet_gap_target(self.gap)


@dataclass
class Channel:
    """The market's line to some participants. It counts the messages in both directions."""

    participants: Sequence[Participant]
    messages: int = field(default=0, kw_only=True)

    @property
    def connections(self) -> list[Connection]:
        return [participant.connection for participant in self.participants]

    def ask_each(self, signal: Signal[A]) -> Exchange[list[A]]:
        return self.ask_all([signal] * len(self.participants))

    def ask_all(self, signals: Sequence[Signal[A]]) -> Exchange[list[A]]:
        if not signals:
            return []
        self.messages += 2 * len(signals)
        answers = yield dict(enumerate(signals))
        return [answers[index] for index in range(len(signals))]

    def ask(self, index: int, signal: Signal[A]) -> Exchange[A]:
        self.messages += 2
        answers = yield {index: signal}
        return answers[index]


class _Quotes(NamedTuple):
    """A rule for each participant, and what each answered."""

    rules: Sequence[Policy]
    answers: list[Totals]


_NO_QUOTES = _Quotes(rules=(), answers=[])


@dataclass
class Negotiation(Channel):
    """One window being cleared, with a market of its own."""

    new_market: Callable[[], Market]
    options: Options
    first_slot: int = 0
    on_round: Callable[[Round], None] = lambda _: None
    earlier_rules: Sequence[Sequence[Policy]] = ()
    """Rounds to begin with, each with a rule per participant."""
    keep_prices: Callable[[Clearing], Clearing] = lambda clearing: clearing
    """May put earlier prices, which still clear the market, in place of the final ones."""
    rounds: list[Round] = field(default_factory=list)
    demand_mw: dict[int, Floats] = field(default_factory=dict)
    """The system's demand after rounds 1, 2, 4, 8 and so on."""
    may_estimate: bool = False
    """Set by a scheme that sends `FixDevices` to aggregators whose answers are provisional."""
    has_fixed_devices: bool = False
    charges_left_out: float | None = None
    """If a search for a commitment has weighed the charges of tariffs as costs: all but these."""
    _last_quote: _Quotes = _NO_QUOTES

    @cached_property
    def market(self) -> Market:
        """It learns from each clearing. `new_market` gives one that has not."""
        return self.new_market()

    def quote(self, rules: Sequence[Policy]) -> Exchange[list[Totals]]:
        """What each participant would draw under a rule. Nothing is binding yet."""
        answers = yield from self.ask_all([Quote(rule, self.may_estimate) for rule in rules])
        self._last_quote = _Quotes(rules, answers)
        return answers

    def quote_each(self, rounds: Sequence[Sequence[Policy]]) -> Exchange[list[list[Totals]]]:
        """Several rounds of `quote` in one exchange. The first counts as the latest."""
        if len(rounds) == 1:
            return [(yield from self.quote(rounds[0]))]
        signals = [QuoteEach(list(own), self.may_estimate) for own in zip(*rounds, strict=True)]
        answers = yield from self.ask_all(signals)
        self.messages += 2 * len(signals) * (len(rounds) - 1)
        quoted = [[each.quotes[n] for each in answers] for n in range(len(rounds))]
        self._last_quote = _Quotes(rounds[0], quoted[0])
        return quoted

    def fix_devices(self, signals: Mapping[int, FixDevices]) -> Exchange[dict[int, list[Totals]]]:
        """Returns the new quotes of those that have changed."""
        self.messages += 2 * len(signals)
        answers: dict[int, Quoted] = yield dict(signals)
        changed = {index: each.quotes for index, each in answers.items() if each.quotes}
        if changed:
            self._last_quote = _NO_QUOTES
            self.has_fixed_devices = True
        return changed

    def exact_responses(self, clearing: Clearing) -> Exchange[list[Totals]]:
        """The best responses of every device, with none of its choices made."""
        best = yield from self.best_responses(clearing)
        if self.has_fixed_devices:
            best = yield from self.ask_all([Quote(each) for each in self.prices_of(clearing)])
        return best

    def prices_of(self, clearing: Clearing) -> list[Prices]:
        """Each participant's prices."""
        return [clearing.prices_at(connection) for connection in self.connections]

    def best_responses(self, clearing: Clearing) -> Exchange[list[Totals]]:
        """The quotes at a clearing's prices. They are not asked for twice in a row."""
        prices = self.prices_of(clearing)
        if prices == self._last_quote.rules:
            return self._last_quote.answers
        return (yield from self.quote(prices))

    def regrets(self, clearing: Clearing, better: Sequence[Totals]) -> list[float]:
        """What each participant would save at the clearing's prices by changing to `better`."""
        hours = self.market.timeline.slot_hours
        return [clearing.saving(index, other, hours) for index, other in enumerate(better)]

    def regret(self, clearing: Clearing, better: Sequence[Totals]) -> float:
        return sum(self.regrets(clearing, better))

    def turnovers(self, clearing: Clearing, best: Sequence[Totals]) -> list[float]:
        """What each participant's regret is measured against.

        One that is all but idle has no turnover of its own, so a share of its best response's
        stands in.
        """
        hours = self.market.timeline.slot_hours
        turnovers = []
        for connection, own, other in zip(clearing.connections, clearing.mixes, best, strict=True):
            prices = clearing.prices_at(connection)
            least = IDLE_SHARE * other.turnover(prices, hours)
            turnovers.append(max(own.turnover(prices, hours), least))
        return turnovers

    def largest_fleet_gap(self, clearing: Clearing, best: Sequence[Totals]) -> float:
        fleets = [participant.fleet for participant in self.participants]
        gaps = fleet_gaps(fleets, self.regrets(clearing, best), self.turnovers(clearing, best))
        return max(gaps.values(), default=0.0)

    def choose_prices(
        self, clearing: Clearing, offers: Sequence[Offer], best: list[Totals]
    ) -> Exchange[tuple[Clearing, list[Totals]]]:
        """The market's price rule. Returns the clearing at those prices, and the best responses.

        `best` are the best responses to the solver's prices. Those that are returned are to the
        chosen prices before any cap.
        """
        regrets = [max(regret, 0.0) for regret in self.regrets(clearing, best)]
        trials = self.market.choose_prices(clearing, offers, regrets)
        try:
            trial = next(trials)
            while True:
                answers = yield from self.best_responses(trial)
                trial = trials.send(answers)
        except StopIteration as end:
            chosen: Clearing = end.value
        marginal = chosen.marginal or chosen
        if self.prices_of(marginal) != self.prices_of(clearing):
            best = yield from self.best_responses(marginal)
        return chosen, best

    def log_round(self, clearing: Clearing, regret: float) -> Round:
        self.rounds.append(
            Round(clearing.total_cost, gap_of(regret, clearing.cost_scale), clearing.feasible)
        )
        if is_power_of_two(len(self.rounds)):
            self.demand_mw[len(self.rounds)] = self.market.demand_mw(clearing)
        self.on_round(self.rounds[-1])
        return self.rounds[-1]


def is_power_of_two(number: int) -> bool:
    """For what is done in rounds 1, 2, 4, 8 and so on."""
    return number.bit_count() == 1


def among(exchange: Exchange[T], indices: Sequence[int]) -> Exchange[T]:
    """Hold a conversation among just some of the participants, which it counts from 0."""
    try:
        signals = next(exchange)
        while True:
            heard = yield {indices[index]: signal for index, signal in signals.items()}
            signals = exchange.send({index: heard[indices[index]] for index in signals})
    except StopIteration as end:
        return end.value


def converse(exchange: Exchange[T], answer: Callable[[int, Signal[object]], object]) -> T:
    """Run a conversation to its end against participants that are plain objects."""
    try:
        signals = next(exchange)
        while True:
            signals = exchange.send({index: answer(index, x) for index, x in signals.items()})
    except StopIteration as end:
        return end.value
