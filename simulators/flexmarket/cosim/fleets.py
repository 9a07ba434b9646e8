"""Fleets as a mosaik simulator: one entity per fleet and bus, never per device."""

from __future__ import annotations

from dataclasses import dataclass, field

from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator
from flexmarket.protocol.signals import Signal
from flexmarket.protocol.wire import Json, to_wire
from flexmarket.running.fleets import Fleets, Member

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


@dataclass
class _Collection:
    fleets: Fleets
    schedules: bool
    records: dict[int, Json] = field(default_factory=dict)
    """This slot's, once it is made: mosaik asks for it in every round."""


class ScenarioFleets(SlotSimulator):
    """Passes the market's signals to the scenario's fleets, and gives out what they draw."""

    def __init__(self) -> None:
        super().__init__(META)
        self._collections: dict[str, _Collection] = {}
        self._members: dict[str, Member] = {}
        self._answers: dict[str, object] = {}

    def create_entity(self, model: str, params: Json) -> CreateResult:
        share, shares = params.get("share", (0, 1))
        fleets = Fleets(self.builder, params.get("names"), (share, shares))
        fleets.restore(self.saved_states)
        children: list[CreateResult] = []
        for member in fleets.members:
            child = f"Fleet-{len(self._members)}"
            self._members[child] = member
            group = member.group
            info = {"fleet": group.name, "bus": group.bus, "mvar_per_mw": group.mvar_per_mw}
            children.append({"eid": child, "type": "Fleet", "extra_info": info})
        eid = f"Fleets-{len(self._collections)}"
        self._collections[eid] = _Collection(fleets, params.get("schedules", False))
        return {"eid": eid, "type": model, "children": children}

    def setup_done(self) -> None:
        # They can be large, and every fleet has taken its own by now.
        self.saved_states = {}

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
        member = self._members[eid]
        power_mw = member.own.power_mw(self.slot)
        mvar = None if power_mw is None else power_mw * member.group.mvar_per_mw
        answer = {"answer": self._answers[eid]} if eid in self._answers else {}
        return {"P[MW]": power_mw, "Q[MVar]": mvar, **answer}

    def _failure(self, error: Exception) -> Json:
        """From another process, mosaik would only log an error and return as if all was well."""
        if not self.is_remote:
            raise error
        return {"error": f"{type(error).__name__}: {error}"}

    def _answer(self, eid: str, signal: Json) -> object:
        try:
            member = self._members[eid]
            slot = signal["slot"]
            compared = signal.get("compared")
            if "object" in signal:
                return member.answer(slot, compared, signal["object"])
            return to_wire(member.answer(slot, compared, Signal.from_wire(signal)))
        except Exception as error:
            return self._failure(error)

    def _record(self, collection: _Collection) -> Json | None:
        if self.slot not in collection.records:
            record = collection.fleets.record(self.slot, collection.schedules, self.is_remote)
            if record is None:
                return None
            collection.records = {self.slot: record}
        return collection.records[self.slot]
