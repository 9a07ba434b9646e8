"""The scenario's fleets and sites in a run: they answer the market, and record what they draw."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import pyarrow as pa

from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.arrays import State
from flexmarket.coordination.negotiation import Participant
from flexmarket.errors import FlexmarketError, InputError, suggest
from flexmarket.protocol.quantities import Connection
from flexmarket.protocol.signals import Signal
from flexmarket.protocol.wire import BadMessageError, Json, from_wire, to_wire
from flexmarket.results.device_tables import pack
from flexmarket.results.fleet_tables import (
    FleetPart,
    as_columns,
    device_tables,
    fleet_rows,
    sample_rows,
    site_tables,
)
from flexmarket.results.states import as_text, decode, encode
from flexmarket.running.checkpoints import fleet_key, is_checkpoint
from flexmarket.running.run import Answers, Request
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.metering.meters import ParticipantGroup


class Member:
    """A fleet or some sites at one bus, with an aggregator for each scheme."""

    def __init__(self, group: ParticipantGroup) -> None:
        self.group = group
        self.own = group.new_aggregator()
        """In the run's own scheme."""
        self.compared: dict[str, Aggregator] = {}

    def answer(self, slot: int, compared: str | None, signal: Signal[object]) -> object:
        return self._aggregator(compared).answer(slot, signal)

    def state(self) -> State:
        compared = {name: each.state() for name, each in self.compared.items()}
        return {"main": self.own.state(), "compared": compared}

    def restore(self, state: State) -> None:
        self.own.restore(state["main"])
        for name, saved in state["compared"].items():
            self._aggregator(name).restore(saved)

    def _aggregator(self, compared: str | None) -> Aggregator:
        if compared is None:
            return self.own
        if compared not in self.compared:
            self.compared[compared] = self.group.new_aggregator(compared)
        return self.compared[compared]


class Fleets:
    """Those that run in this process."""

    def __init__(
        self,
        builder: RunBuilder,
        names: Sequence[str] | None = None,
        share: tuple[int, int] = (0, 1),
    ) -> None:
        """Without `names`, all. `share` is which part of each fleet is here, and of how many."""
        self._builder = builder
        self._share = share[0]
        self._by_name: dict[str, list[Member]] = {}
        known = builder.checked(lambda: builder.participant_names)
        for name in known if names is None else names:
            if name not in known:
                where = " outside its sites" if builder.site_names else ""
                fix = suggest(name, known)
                raise InputError(f"{builder.label} has no fleet '{name}'{where}; {fix}")
            groups = builder.checked(partial(builder.participants, name, share))
            self._by_name[name] = [Member(group) for group in groups]
        self.members = [member for own in self._by_name.values() for member in own]

    @cached_property
    def participants(self) -> list[Participant]:
        """The `members` as the market knows them."""
        numbers = self._builder.new_market().bus_numbers.tolist()
        position_of = {number: position for position, number in enumerate(numbers)}
        groups = [member.group for member in self.members]
        return [
            Participant(group.name, Connection(position_of[group.bus], group.mvar_per_mw))
            for group in groups
        ]

    def answer(self, request: Request) -> Answers:
        """For a run whose participants are the `members`."""
        answers = {}
        for index, signal in request.signals.items():
            member = self.members[index]
            answers[index] = member.answer(request.slot, request.compared, signal)
            if self._has_own_kinds:
                _check(answers[index], signal, member, request.slot)
        return answers

    def curtailed_mw(self, slot: int) -> float:
        """The solar power that all devices left unused in a slot that was carried out."""
        rows = (group.fleet_row(slot) for member in self.members for group in member.own.groups)
        return sum(row.get("curtailed_mw", 0.0) for row in rows if row)

    def record(self, slot: int, schedules: bool, for_socket: bool = False) -> Json | None:
        """What the results take of a slot. None while its rounds go on."""
        if any(member.own.power_mw(slot) is None for member in self.members):
            return None
        is_last = slot == self._builder.timeline.slots - 1

        def sendable(tables: Iterable[tuple[str, pa.Table]]) -> Iterable[object]:
            if for_socket:
                return [(name, pack(table)) for name, table in tables]
            # At the end nothing changes any more, so millions of rows can be made as they are read.
            return _ReadOnce(tables) if is_last else list(tables)

        fleets = self._parts
        rows = [row for parts in fleets.values() for row in fleet_rows(parts, slot)]
        record: Json = {"rows": {"fleets": as_columns(rows)} if rows else {}}
        record["rows"] |= sample_rows([parts[0] for parts in fleets.values()], slot)
        record["by_device"] = {
            fleet.name: sendable(device_tables(parts, slot, schedules))
            for fleet, parts in fleets.items()
        }
        record["by_site"] = {
            name: sendable(_site_tables(members, slot, schedules))
            for name, members in self._by_name.items()
            if name in self._builder.site_names
        }
        if is_checkpoint(self._builder, slot):
            states = {key: encode(state) for key, state in self.state().items()}
            record["states"] = {key: as_text(x) if for_socket else x for key, x in states.items()}
        if is_last:
            record["facts"] = {fleet.name: fleet.facts for fleet in fleets}
        return record

    def state(self) -> dict[str, list[State]]:
        """By the key that a checkpoint has for each fleet."""
        return {
            fleet_key(name, self._share): [member.state() for member in members]
            for name, members in self._by_name.items()
        }

    def restore(self, encoded: Mapping[str, str]) -> None:
        """From a checkpoint's states, which may also hold those of other parts."""
        for name, members in self._by_name.items():
            if saved := encoded.get(fleet_key(name, self._share)):
                for member, state in zip(members, decode(saved), strict=True):
                    member.restore(state)

    @cached_property
    def _has_own_kinds(self) -> bool:
        return self._builder.has_own_kinds

    @cached_property
    def _parts(self) -> dict[Fleet, list[FleetPart]]:
        """Each fleet's devices, also those behind the sites' meters."""
        found = defaultdict(list)
        for member in self.members:
            for group, devices in zip(member.group.members, member.own.groups, strict=True):
                found[group.fleet].append(FleetPart(group, devices))
        return found


@dataclass(frozen=True)
class _ReadOnce:
    """Tables that are made as they are read. With `debug=True`, mosaik copies every input."""

    tables: Iterable[object]

    def __iter__(self) -> Iterator[object]:
        return iter(self.tables)

    def __deepcopy__(self, memo: object) -> _ReadOnce:
        return _ReadOnce(())


def _site_tables(
    members: Sequence[Member], slot: int, schedules: bool
) -> Iterator[tuple[str, pa.Table]]:
    by_bus = []
    for member in members:
        compared = {name: each.sites for name, each in member.compared.items()}
        by_bus.append((member.group.bus, member.own.sites, compared))
    return site_tables(by_bus, slot, schedules)


def _check(answer: object, signal: Signal[object], member: Member, slot: int) -> None:
    """A user's own kind may answer with NaN. The checks of a socket's messages find that."""
    try:
        from_wire(signal.answer_type, to_wire(answer))
    except BadMessageError as fault:
        who = f"fleet '{member.group.name}' at bus {member.group.bus}"
        where = f"`{signal.kind}` in slot {slot}"
        raise FlexmarketError(f"{who} gave a wrong answer to {where}: {fault}.") from None
