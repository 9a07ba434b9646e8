"""Fleets as a mosaik simulator: one entity per fleet and bus, never per device."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain

import pyarrow as pa
from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.aggregators.sites.aggregator import SiteAggregator
from flexmarket.arrays import State
from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator
from flexmarket.cosim.participants import as_columns
from flexmarket.errors import InputError, suggest
from flexmarket.protocol.signals import Signal
from flexmarket.protocol.wire import Json, to_wire
from flexmarket.results.device_tables import pack
from flexmarket.results.fleet_tables import (
    FleetPart,
    device_tables,
    fleet_rows,
    sample_rows,
    site_tables,
)
from flexmarket.results.states import as_text, decode, encode
from flexmarket.scenario.fleet import Fleet
from flexmarket.scenario.meters import ParticipantGroup

META: Meta = {
    "api_version": "3.0",
    "extra_methods": EXTRA_METHODS,
    "type": "hybrid",
    "models": {
        "Fleets": {"public": True, "params": ["names", "schedules", "share"], "attrs": ["record"]},
        "Fleet": {
            "public": False,
            "params": [],
            "attrs": ["signal", "answer", "P[MW]", "Q[MVar]"],
            "trigger": ["signal"],
            "non-persistent": ["answer"],
        },
    },
}


def state_key(fleet: str, share: int) -> str:
    """Also its simulator's name. The results take shares in the order of those."""
    return f"fleet {fleet}" + f"_{share:04}" * bool(share)


class _Entity:
    """A fleet or some sites at one bus, with an aggregator for each coordination."""

    def __init__(self, group: ParticipantGroup) -> None:
        self.group, self.main = group, group.new_aggregator()
        self.compared: dict[str, Aggregator | SiteAggregator] = {}

    def aggregator(self, compared: str | None) -> Aggregator | SiteAggregator:
        if compared is not None and compared not in self.compared:
            self.compared[compared] = self.group.new_aggregator(compared)
        return self.main if compared is None else self.compared[compared]

    def state(self) -> State:
        compared = {name: each.state() for name, each in self.compared.items()}
        return {"main": self.main.state(), "compared": compared}

    def restore(self, state: State) -> None:
        self.main.restore(state["main"])
        for name, saved in state["compared"].items():
            self.aggregator(name).restore(saved)


@dataclass(frozen=True)
class _ReadOnce:
    """Tables that are made as they are read. With `debug=True`, mosaik copies every input."""

    tables: Iterable[object]

    def __iter__(self) -> Iterator[object]:
        return iter(self.tables)

    def __deepcopy__(self, memo: object) -> _ReadOnce:
        return _ReadOnce(())


@dataclass
class _Collection:
    entities: dict[str, list[_Entity]]
    """By the name of a fleet or of some sites."""
    schedules: bool
    share: int
    records: dict[int, Json] = field(default_factory=dict)
    """This slot's, once it is made: mosaik asks for it in every round."""

    @cached_property
    def fleets(self) -> dict[Fleet, list[FleetPart]]:
        """Those behind the sites' meters too."""
        found = defaultdict(list)
        for entity in chain(*self.entities.values()):
            for member, devices in zip(entity.group.members, entity.main.groups, strict=True):
                found[member.fleet].append(FleetPart(member, devices))
        return found


class ScenarioFleets(SlotSimulator):
    """Answers the market's signals for the scenario's fleets, and records what they draw."""

    def __init__(self) -> None:
        super().__init__(META)
        self._collections: dict[str, _Collection] = {}
        self._entities: dict[str, _Entity] = {}
        self._answers: dict[str, object] = {}

    def create_entity(self, model: str, params: Json) -> CreateResult:
        builder, eid = self.builder, f"Fleets-{len(self._collections)}"
        known = builder.checked(lambda: builder.participant_names)
        share = tuple(params.get("share", (0, 1)))
        by_name, children = {}, list[CreateResult]()
        for name in params.get("names", known):
            if name not in known:
                problem = f"has no fleet '{name}'" + " outside its sites" * bool(builder.site_names)
                raise InputError(f"{builder.label} {problem}; {suggest(name, known)}")
            groups = builder.checked(partial(builder.participants, name, share))
            entities = by_name[name] = [_Entity(group) for group in groups]
            if saved := self.saved_states.pop(state_key(name, share[0]), None):
                for entity, state in zip(entities, decode(saved), strict=True):
                    entity.restore(state)
            for group, entity in zip(groups, entities, strict=True):
                child = f"Fleet-{len(self._entities)}"
                self._entities[child] = entity
                info = {"fleet": name, "bus": group.bus, "mvar_per_mw": group.mvar_per_mw}
                children.append({"eid": child, "type": "Fleet", "extra_info": info})
        self._collections[eid] = _Collection(by_name, params.get("schedules", False), share[0])
        return {"eid": eid, "type": model, "children": children}

    def step_slot(self, time: int, inputs: InputData, max_advance: int) -> int:
        self._answers = {
            eid: self._answer(eid, signal)
            for eid, attributes in inputs.items()
            for signal in attributes.get("signal", {}).values()
        }
        return self.enter_slot(time)

    def outputs_of(self, eid: str) -> Json:
        if eid in self._collections:
            try:
                return {"record": self._record(self._collections[eid])}
            except Exception as error:
                return {"record": self._failure(error)}
        power_mw = self._entities[eid].main.power_mw(self.slot)
        answer = {"answer": self._answers[eid]} if eid in self._answers else {}
        mvar = None if power_mw is None else power_mw * self._entities[eid].group.mvar_per_mw
        return {"P[MW]": power_mw, "Q[MVar]": mvar, **answer}

    def _failure(self, error: Exception) -> Json:
        """From another process, mosaik would only log an error and return as if all was well."""
        if not self.is_remote:
            raise error
        return {"error": f"{type(error).__name__}: {error}"}

    def _answer(self, eid: str, signal: Json) -> object:
        try:
            aggregator = self._entities[eid].aggregator(signal.get("compared"))
            if "opening" in signal:
                aggregator.answer(signal["slot"], signal["opening"])
            if "object" in signal:
                return aggregator.answer(signal["slot"], signal["object"])
            return to_wire(aggregator.answer(signal["slot"], Signal.from_wire(signal)))
        except Exception as error:
            return self._failure(error)

    def _record(self, collection: _Collection) -> Json | None:
        if self.slot in collection.records:
            return collection.records[self.slot]
        slot, fleets, entities = self.slot, collection.fleets, collection.entities
        if any(each.main.power_mw(slot) is None for each in chain(*entities.values())):
            return None
        rows = [row for fleet, parts in fleets.items() for row in fleet_rows(parts, slot)]
        record: Json = {"rows": {"fleets": as_columns(rows)} if rows else {}}
        record["rows"] |= sample_rows([parts[0] for parts in fleets.values()], slot)
        record["by_device"] = {
            fleet.name: self._sendable(device_tables(parts, slot, collection.schedules))
            for fleet, parts in fleets.items()
        }
        record["by_site"] = {
            name: self._sendable(self._site_tables(own, collection.schedules))
            for name, own in entities.items()
            if name in self.builder.site_names
        }
        if self.is_checkpoint:
            states = {name: encode([x.state() for x in own]) for name, own in entities.items()}
            record["states"] = {
                state_key(name, collection.share): as_text(state) if self.is_remote else state
                for name, state in states.items()
            }
        if self.is_last_slot:
            record["facts"] = {fleet.name: fleet.facts for fleet in fleets}
        collection.records = {slot: record}
        return record

    def _sendable(self, tables: Iterable[tuple[str, pa.Table]]) -> Iterable[object]:
        if self.is_remote:
            return [(name, pack(table)) for name, table in tables]
        # At the end nothing changes any more, so millions of rows can be made as they are read.
        return _ReadOnce(tables) if self.is_last_slot else list(tables)

    def _site_tables(
        self, entities: list[_Entity], schedules: bool
    ) -> Iterator[tuple[str, pa.Table]]:
        sites = [(x.group.bus, x.main, x.compared) for x in entities]
        return site_tables(sites, self.slot, schedules)  # type: ignore[arg-type]
