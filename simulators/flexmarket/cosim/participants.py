"""The aggregators in a market's rounds, as messages on the wire, whose answers are checked."""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

from flexmarket.aggregators.external import ExternalAggregator
from flexmarket.arrays import Rows
from flexmarket.coordination.scheme import Coordination
from flexmarket.errors import FlexmarketError, InputError, first_few
from flexmarket.protocol.quantities import Totals
from flexmarket.protocol.signals import (
    FixedSchedules,
    FixSchedules,
    OpenWindow,
    Quote,
    Quoted,
    QuoteEach,
    Signal,
)
from flexmarket.protocol.wire import BadMessageError, Json, from_wire
from flexmarket.results.fleet_tables import as_columns
from flexmarket.running.run import Conversation
from flexmarket.timeline import Timeline

T = TypeVar("T")
WireExchange = Generator[dict[int, Json], Mapping[int, object], T]
"""Like `Exchange`, in plain JSON."""


@dataclass
class Endpoint:
    """The mosaik entity that answers for one fleet at one bus."""

    fleet: str
    bus: int
    source: str | None
    """Its full ID."""
    is_ours: bool
    skips_json: bool
    """Whether messages go to and fro as objects. JSON takes about a tenth of a receding week."""
    external: dict[str | None, ExternalAggregator] = field(default_factory=dict)
    """For a user's fleet: by the coordination that is compared, and None for the run's own."""

    def __str__(self) -> str:
        source = f" ({self.source})" if self.source not in (None, self.fleet) else ""
        return f"fleet '{self.fleet}' at bus {self.bus}{source}"


class Participants:
    """Turns a simulation's typed signals into JSON, and the answers back."""

    def __init__(
        self,
        timeline: Timeline,
        coordinations: Mapping[str, type[Coordination]],
        compared: Sequence[str],
        gap: float,
        is_split: Callable[[str], object],
    ) -> None:
        """`is_split` says whether several entities may answer for a fleet at one bus."""
        self._timeline = timeline
        self._coordinations = coordinations
        self._compared = compared
        self._gap = gap
        self._is_split = is_split
        self._slot_hours = timeline.slot_hours
        self._slots = timeline.slots
        """Of the plan that is being made."""
        self.endpoints: list[Endpoint] = []
        self._admitted: dict[object, Endpoint] = {}
        """By source, and by fleet and bus."""

    def admit(self, new: Endpoint) -> None:
        """Add a participant. Raises InputError if it is there already, or cannot take part."""
        old = self._admitted.get(new.source)
        if not self._is_split(new.fleet):
            old = old or self._admitted.get((new.fleet, new.bus))
        if old is not None:
            raise InputError(
                f"{new} is connected twice: the market has {old} already. Pass each fleet to "
                "connect_fleets once, and give different fleets different names."
            )
        if not new.is_ours:
            self._admit_users_fleet(new)
        self.endpoints.append(new)
        self._admitted[new.fleet, new.bus] = new
        if new.source:
            self._admitted[new.source] = new

    def _admit_users_fleet(self, new: Endpoint) -> None:
        for name, coordination in self._coordinations.items():
            if coordination.needs_single_devices:
                raise InputError(
                    f'{new} cannot take part in "{name}", which works on single devices. In '
                    "market.coordination and market.compare, use equilibrium or a baseline."
                )
        for scheme in (None, *self._compared):
            new.external[scheme] = ExternalAggregator(self._slot_hours, self._timeline.slots)

    def hold(self, conversation: Conversation) -> WireExchange[Rows]:
        """A run's conversation in one slot."""
        try:
            request = next(conversation)
            while True:
                tags: Json = {"slot": request.slot}
                if request.compared is not None:
                    tags["compared"] = request.compared
                answers = yield from self._ask(request.signals, tags)
                request = conversation.send(answers)
        except StopIteration as end:
            return end.value

    def record_external(self, slot: int, record: Json) -> None:
        """Users' fleets have no `record` of their own."""
        users = [each for each in self.endpoints if each.external]
        rows = [{"fleet": x.fleet, "bus": x.bus, **x.external[None].fleet_row(slot)} for x in users]
        if rows:
            record["rows"]["fleets"] = as_columns(rows)
            record["facts"] = {each.fleet: {"kind": "external"} for each in users}

    def _ask(
        self, signals: Mapping[int, Signal[object]], tags: Json
    ) -> WireExchange[dict[int, object]]:
        first = next(iter(signals.values()))
        if isinstance(first, OpenWindow):
            self._slots = first.slots
        several = {index: x for index, x in signals.items() if isinstance(x, QuoteEach)}
        if not all(self.endpoints[index].is_ours for index in several):
            return (yield from self._ask_singly(several, tags))
        heard = yield {index: self._message(index, x, tags) for index, x in signals.items()}
        if silent := [str(self.endpoints[index]) for index in signals if heard.get(index) is None]:
            raise FlexmarketError(
                f"No answer came from {first_few(silent)} to `{first.kind}` "
                f"in slot {tags['slot']}. Wire each fleet with connect_fleets, and have its "
                "get_data give `answer` after every step that brought a `signal`."
            )
        answers = {index: self._read(index, x, heard[index], tags) for index, x in signals.items()}
        return answers | (yield from self._prove_regrets(signals, answers, tags))

    def _prove_regrets(
        self, signals: Mapping[int, Signal[object]], answers: Mapping[int, object], tags: Json
    ) -> WireExchange[dict[int, object]]:
        """A user's fleet need not state its regret. Its best response then shows what that is."""
        unproved: dict[int, tuple[FixSchedules, FixedSchedules]] = {}
        for index, signal in signals.items():
            answer = answers[index]
            if isinstance(signal, FixSchedules) and ExternalAggregator.needs_proof(answer):
                assert isinstance(answer, FixedSchedules)
                unproved[index] = signal, answer
        if not unproved:
            return {}
        quotes = {index: Quote(signal.prices) for index, (signal, _) in unproved.items()}
        best_responses = yield from self._ask(quotes, tags)
        proved: dict[int, object] = {}
        for index, (signal, answer) in unproved.items():
            best = best_responses[index]
            assert isinstance(best, Totals)
            external = self.endpoints[index].external[tags.get("compared")]
            try:
                proved[index] = external.with_regret(signal, answer, best, self._gap)
            except BadMessageError as fault:
                self._refuse(index, quotes[index], tags, fault)
        return proved

    def _ask_singly(
        self, signals: Mapping[int, QuoteEach], tags: Json
    ) -> WireExchange[dict[int, object]]:
        quotes: dict[int, list[Any]] = {index: [] for index in signals}
        for turn in zip(*(each.singly for each in signals.values()), strict=True):
            heard = yield from self._ask(dict(zip(signals, turn, strict=True)), tags)
            for index, totals in heard.items():
                quotes[index].append(totals)
        return {index: Quoted(own) for index, own in quotes.items()}

    def _message(self, index: int, signal: Signal[object], tags: Json) -> Json:
        if self.endpoints[index].skips_json:
            return {"object": signal} | tags
        return signal.to_wire() | tags | {"slots": self._slots, "slot_hours": self._slot_hours}

    def _read(self, index: int, signal: Signal[object], data: object, tags: Json) -> object:
        endpoint = self.endpoints[index]
        if endpoint.skips_json:
            return data
        if isinstance(data, (dict, Mapping)) and "error" in data:
            raise FlexmarketError(f"{endpoint} failed: {data['error']}")
        try:
            if endpoint.is_ours or not isinstance(data, Mapping):
                return from_wire(signal.answer_type, data, signal.answer_length(self._slots))
            return endpoint.external[tags.get("compared")].read(signal, dict(data), self._slots)
        except BadMessageError as fault:
            self._refuse(index, signal, tags, fault)

    def _refuse(
        self, index: int, signal: Signal[object], tags: Json, fault: BadMessageError
    ) -> NoReturn:
        endpoint = self.endpoints[index]
        fix = " Start market and fleets with the same scenario." if endpoint.is_ours else ""
        where = f"`{signal.kind}` in slot {tags['slot']}"
        raise FlexmarketError(f"{endpoint} gave a wrong answer to {where}: {fault}.{fix}") from None
