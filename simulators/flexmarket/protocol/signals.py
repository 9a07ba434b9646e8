"""The signals of every market that plans ahead, each with the type of its answer.

A run that is cleared in advance sends `Quote`s, and then one `FixSchedules` that is final. A
receding run begins each clearing with `OpenWindow`, and carries out each slot with `Draw`, or
several with `DrawAhead`.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, ClassVar, Generic, TypeVar, get_args

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.protocol.quantities import Metering, OwnCost, Policy, Prices, Totals
from flexmarket.protocol.wire import BadMessageError, Check, Json, from_wire, required_keys, to_wire

Answer = TypeVar("Answer", covariant=True)
T = TypeVar("T")
NotNegative = Annotated[float, Check.NOT_NEGATIVE]
Count = Annotated[int, Check.COUNT]


class Signal(Generic[Answer]):
    """A message from the market. `class Quote(Signal[Totals], kind="quote")` declares one."""

    kind: ClassVar[str]
    answer_type: ClassVar[type]
    _by_kind: ClassVar[dict[str, list[type[Signal[object]]]]] = {}

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind = kind
        declared_as = vars(cls)["__orig_bases__"][0]
        (cls.answer_type,) = get_args(declared_as)
        cls._by_kind.setdefault(kind, []).append(cls)

    def to_wire(self) -> Json:
        return {"kind": self.kind, **to_wire(self)}

    @classmethod
    def from_wire(cls, data: Json) -> Signal[object]:
        """Where two signals share a kind, the one that has more of these keys is meant."""
        known = cls._by_kind.get(data.get("kind", ""), [])
        if not known:
            raise BadMessageError(f"{data.get('kind')!r} is no kind of signal")
        if len(known) > 1:
            fitting = [each for each in known if data.keys() >= set(required_keys(each))]
            if fitting:
                known = [max(fitting, key=lambda each: len(required_keys(each)))]
        return from_wire(known[0], data, strict=False)

    def answer_length(self, slots: int) -> int:
        """How many values a list in the answer has, in a window of so many slots."""
        return slots


Exchange = Generator[dict[int, Signal[object]], dict[int, Any], T]
"""The market's side of a conversation: it yields signals by participant and gets the answers."""


@dataclass(frozen=True)
class Nothing:
    """The answer to a signal that asks for none."""


@dataclass(frozen=True)
class Figure:
    """An aggregator's share of a figure in its fleet's summary.

    The figure's name says how shares combine: the largest for `max_…`, the sum of the values over
    that of the counts for `mean_…`, and else their sum.
    """

    value: float
    count: float = 1.0

    def joined(self, other: Figure | None, name: str) -> Figure:
        """Two shares of the figure that has this name, as one."""
        if other is None:
            return self
        count = self.count + other.count
        if name.startswith("max_"):
            return Figure(max(self.value, other.value), count)
        return Figure(self.value + other.value, count)


@dataclass(frozen=True, kw_only=True)
class Statement:
    """What an aggregator says of itself, with any answer that fixes its power."""

    devices: Count
    max_regret: NotNegative
    """Of one device, over the run so far."""
    figures: dict[str, Figure] = field(default_factory=dict)
    """Over the run so far. Only the last that are sent count."""
    fleets: dict[str, dict[str, Figure]] | None = None
    """Only from sites, whose number is then `devices`: the figures of each fleet that they hold."""


@dataclass(frozen=True)
class Quote(Signal[Totals], kind="quote"):
    """What would the devices draw under this rule? Nothing is binding yet."""

    rule: Policy
    may_estimate: bool = False
    """Whether the market will `FixDevices` an aggregator whose answers are provisional."""


@dataclass(frozen=True)
class Quoted:
    """A quote for each rule."""

    quotes: list[Totals]


@dataclass(frozen=True)
class QuoteEach(Signal[Quoted], kind="quote-each"):
    """Several `Quote`s in one message. A user's own fleet is sent them one by one."""

    rules: list[Policy]
    may_estimate: bool = False

    @property
    def singly(self) -> list[Quote]:
        return [Quote(rule, self.may_estimate) for rule in self.rules]


@dataclass(frozen=True)
class FixDevices(Signal[Quoted], kind="commit"):
    """The rounds have ended at this mix and these prices. Fix more of what is provisional.

    If devices that were fixed earlier regret more than an `allowed_regret`, the worst are reopened.
    The answer quotes the same rules anew, or none if nothing has changed.
    """

    rules: list[Policy]
    weights: Floats
    prices: Prices
    allowed_regret: float | None = None


@dataclass(frozen=True, kw_only=True)
class FixedSchedules(Totals, Statement):
    """The devices' real schedules for a window, and their regret at its final prices."""

    regret: NotNegative
    unmet_kwh: NotNegative = 0.0
    draws_ahead: bool = False
    """Whether it answers `DrawAhead` while this plan is in force."""


@dataclass(frozen=True)
class FixSchedules(Signal[FixedSchedules], kind="settle"):
    """Run the quotes for `rules`, mixed by `weights`. Without rules, run the schedules held."""

    price: Floats
    reserve_price: Floats
    offers_reserve: bool
    rules: list[Policy] = field(default_factory=list)
    weights: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def prices(self) -> Prices:
        return Prices(self.price, self.reserve_price)


@dataclass(frozen=True)
class OpenWindow(Signal[Nothing], kind="window"):
    """Plan so many slots from the real state. With `eager`, put nothing off beyond them."""

    slots: int
    eager: bool


@dataclass(frozen=True)
class Peeked:
    """What the devices are about to draw in this slot, and the reserve that they hold."""

    power_mw: float
    reserve_mw: NotNegative = 0.0


@dataclass(frozen=True)
class Peek(Signal[Peeked], kind="peek"):
    """Asked when a generator trips, to size the call on the reserve."""


@dataclass(frozen=True)
class EventEffect:
    """What an event did to an aggregator's devices in this slot."""

    kind: str
    devices: int
    energy_kwh: float


@dataclass(frozen=True, kw_only=True)
class Drawn(Statement):
    """One slot as it was carried out. The reserve is what was sold, before any call."""

    power_mw: float
    reserve_mw: NotNegative
    own_cost: OwnCost
    events: list[EventEffect] = field(default_factory=list)
    metering: Metering | None = None

    @property
    def totals(self) -> Totals:
        totals = Totals.of_one_slot(self.power_mw, self.reserve_mw, self.own_cost)
        return replace(totals, metering=self.metering)


@dataclass(frozen=True)
class Draw(Signal[Drawn], kind="draw"):
    """Carry out this slot at these prices, and deliver the share `call` of the reserve."""

    price: float
    reserve_price: float
    call: float

    @property
    def prices(self) -> Prices:
        return Prices(np.array([self.price]), np.array([self.reserve_price]))

    def answer_length(self, slots: int) -> int:
        return 1


@dataclass(frozen=True, kw_only=True)
class DrawnAhead(Totals, Statement):
    """Some slots as they were carried out."""

    events: list[list[EventEffect]]
    """Slot by slot."""

    def one_slot(self, column: int) -> Drawn:
        """The last slot bears the costs and charges of all."""
        is_last = column == len(self.power_mw) - 1
        metering = None
        if self.metering is not None:
            charges = self.charges if is_last else 0.0
            metering = Metering(self.billed_mw[[column]], charges, self.has_own_price)
        return Drawn(
            power_mw=float(self.power_mw[column]),
            reserve_mw=float(self.reserve_mw[column]),
            own_cost=self.own_cost if is_last else 0.0,
            events=self.events[column],
            metering=metering,
            **{each.name: getattr(self, each.name) for each in fields(Statement)},
        )


@dataclass(frozen=True)
class DrawAhead(Signal[DrawnAhead], kind="draw-ahead"):
    """Carry out this slot and the next ones at these prices. No reserve will be called."""

    prices: Prices

    def answer_length(self, slots: int) -> int:
        return len(self.prices.price)
