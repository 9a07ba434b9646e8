"""Fleets as a mosaik simulator: one entity per fleet and bus, never per device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from mosaik_api_v3 import RemoteMosaikProxy

from flexmarket.coordination import HANDLERS
from flexmarket.coordination.agent import Agent
from flexmarket.cosim.base import SlotSimulator, require_one
from flexmarket.errors import InputError, suggest
from flexmarket.exchange import Message
from flexmarket.results.device_tables import (
    Member,
    device_table,
    pack,
    schedule_tables,
    signal_tables,
)
from flexmarket.scenario.fleet import Fleet

META: Any = {
    "type": "hybrid",
    "models": {
        "Fleets": {"public": True, "params": ["names", "schedules"], "attrs": ["record"]},
        "Fleet": {
            "public": False,
            "params": [],
            "attrs": ["signal", "answer", "P[MW]", "Q[MVar]"],
            "trigger": ["signal"],
            "non-persistent": ["answer"],
        },
    },
}


@dataclass(frozen=True)
class _Collection:
    fleets: list[tuple[Fleet, list[Member]]]
    schedules: bool


class FleetSimulator(SlotSimulator):
    def __init__(self) -> None:
        super().__init__(META)
        self._collections: dict[str, _Collection] = {}
        self._agents: dict[str, Agent] = {}
        self._answers: dict[str, Message] = {}

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        require_one(num, model)
        study, eid = self.study, f"Fleets-{len(self._collections)}"
        known = study.checked(lambda: study.fleet_names)
        fleets, children = [], []
        for name in params.get("names", known):
            if name not in known:
                raise InputError(f"{study.label} has no fleet '{name}'; {suggest(name, known)}")
            fleet = study.checked(partial(study.fleet, known.index(name)))
            members = [
                Member(bus, devices, Agent(group, HANDLERS)) for bus, devices, group in fleet.groups
            ]
            fleets.append((fleet, members))
            for member in members:
                child = f"Fleet-{len(self._agents)}"
                self._agents[child] = member.agent
                info = {"fleet": name, "bus": member.bus}
                children.append({"eid": child, "type": "Fleet", "extra_info": info})
        self._collections[eid] = _Collection(fleets, params.get("schedules", False))
        return [{"eid": eid, "type": model, "children": children}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._answers = {
            eid: self._answer(eid, signal)
            for eid, attributes in inputs.items()
            for signal in attributes.get("signal", {}).values()
        }
        return self.enter_slot(time)

    def outputs_of(self, eid: str) -> dict[str, Any]:
        if eid in self._collections:
            try:
                return {"record": self._record(self._collections[eid])}
            except Exception as error:
                return {"record": self._failure(error)}
        commitment = self._agents[eid].commitment
        power_mw = None if commitment is None else float(commitment.totals.power_mw[self.slot])
        answer = {"answer": self._answers[eid]} if eid in self._answers else {}
        return {"P[MW]": power_mw, "Q[MVar]": 0.0, **answer}

    @property
    def _is_remote(self) -> bool:
        return isinstance(self.mosaik, RemoteMosaikProxy)

    def _failure(self, error: Exception) -> Message:
        """From another process, mosaik would only log an error and return as if all was well."""
        if not self._is_remote:
            raise error
        return {"error": f"{type(error).__name__}: {error}"}

    def _answer(self, eid: str, signal: Message) -> Message:
        try:
            return self._agents[eid].answer(signal)
        except Exception as error:
            return self._failure(error)

    def _record(self, collection: _Collection) -> Message | None:
        placed = [(fleet, member) for fleet, members in collection.fleets for member in members]
        if not placed or any(member.agent.commitment is None for _, member in placed):
            return None
        totals = [member.commitment.totals for _, member in placed]
        rows = {
            "fleet": [fleet.name for fleet, _ in placed],
            "bus": [member.bus for _, member in placed],
            "power_mw": [float(each.power_mw[self.slot]) for each in totals],
            "reserve_mw": [float(each.reserve_mw[self.slot]) for each in totals],
        }
        record: Message = {"rows": {"fleets": rows}}
        if self.is_last_slot:
            record["fleets"] = {
                fleet.name: self._whole_fleet(fleet, members, collection.schedules)
                for fleet, members in collection.fleets
            }
        return record

    def _whole_fleet(self, fleet: Fleet, members: list[Member], schedules: bool) -> Message:
        tables: dict[str, Any] = {"devices": [device_table(fleet.device_values(), members)]}
        if schedules:
            tables["schedules"] = schedule_tables(members)
        if members[0].commitment.signal_prices is not None:
            tables["signals"] = signal_tables(members)
        if self._is_remote:
            tables = {name: [pack(part) for part in parts] for name, parts in tables.items()}
        return {"facts": {"kind": fleet.kind, **fleet.counts}, **tables}
