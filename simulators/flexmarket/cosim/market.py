"""The market as a mosaik simulator. A slot's rounds all happen inside its time step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from flexmarket.coordination.roles import Talk
from flexmarket.coordination.scheme import Participant, Round
from flexmarket.cosim.base import SlotSimulator, require_one
from flexmarket.cosim.session import Session
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.exchange import Message, Site
from flexmarket.results.states import decode, encode
from flexmarket.scenario.recipe import name_buses

_BUS_COLUMNS = ("price[/MWh]", "P_load[MW]", "Q_load[MVar]", "P_gen[MW]")

META: Any = {
    "type": "hybrid",
    "models": {
        "Market": {"public": True, "params": [], "attrs": ["reserve_price[/MWh]", "record"]},
        "Bus": {"public": False, "params": [], "attrs": list(_BUS_COLUMNS)},
        "Participant": {
            "public": True,
            "params": ["fleet", "bus", "mvar_per_mw"],
            "attrs": ["signal", "answer"],
            "trigger": ["answer"],
            "non-persistent": ["signal"],
        },
    },
}


class MarketSimulator(SlotSimulator):
    def __init__(self, on_round: Callable[[str, Round], None] = lambda *_: None) -> None:
        super().__init__(META)
        self._on_round = on_round
        self._participants: list[Participant] = []
        self._index_of: dict[str, int] = {}
        self._talk: Talk[Message] | None = None
        self._awaited: dict[int, Message] = {}
        self._record: Message | None = None

    @cached_property
    def _session(self) -> Session:
        session = Session(self.study, self._participants, self._on_round)
        if "market" in self.saved_states:
            session.restore(decode(self.saved_states.pop("market")))
        return session

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        require_one(num, model)
        study = self.study
        self._buses = study.checked(lambda: study.new_market()).bus_numbers.tolist()
        if model == "Market":
            buses = [
                {"eid": f"Bus-{position}", "type": "Bus", "extra_info": {"bus": number}}
                for position, number in enumerate(self._buses)
            ]
            return [{"eid": "Market", "type": model, "children": buses}]
        if params["bus"] not in self._buses:
            raise InputError(
                f"fleet '{params['fleet']}': bus {params['bus']} is not a bus of the grid; "
                + name_buses(self._buses)
            )
        site = Site(self._buses.index(params["bus"]), params.get("mvar_per_mw", 0.0))
        eid = f"Participant-{len(self._participants)}"
        self._index_of[eid] = len(self._participants)
        self._participants.append(Participant(params["fleet"], site))
        return [{"eid": eid, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        next_time = self.enter_slot(time)
        answers = {
            self._index_of[eid]: answer
            for eid, attributes in inputs.items()
            for answer in attributes.get("answer", {}).values()
        }
        self._check(answers)
        if self._talk is None:
            self._talk, self._record = self._session.clear(self.slot), None
        try:
            self._awaited = self._talk.send(answers or None)  # type: ignore[arg-type]
            _drop_cancelled_waits(self.mosaik)
        except StopIteration as end:
            self._talk, self._awaited, self._record = None, {}, end.value
            if self.is_checkpoint:
                end.value["states"] = {"market": encode(self._session.state())}
        return next_time

    def outputs_of(self, eid: str) -> dict[str, Any]:
        if eid in self._index_of:
            signal = self._awaited.get(self._index_of[eid])
            return {} if signal is None else {"signal": signal}
        if self._record is None:
            return dict.fromkeys([*_BUS_COLUMNS, "reserve_price[/MWh]", "record"])
        rows = self._record["rows"]
        if eid == "Market":
            reserve_price = rows["system"]["reserve_price"][0]
            return {"reserve_price[/MWh]": reserve_price, "record": self._record}
        position, grid = int(eid.removeprefix("Bus-")), self.study.grid
        bus = {name: cells[position] for name, cells in rows["buses"].items()}
        # The grid's power flow counts its shunts itself.
        standing_mw = 0.0 if grid is None else float(grid.standing_mw[position])
        return {
            "price[/MWh]": bus["price"],
            "P_load[MW]": bus["inflexible_mw"] - bus["unserved_mw"] - standing_mw,
            "Q_load[MVar]": bus.get("inflexible_mvar", 0.0) - bus.get("unserved_mvar", 0.0),
            "P_gen[MW]": bus["generation_mw"] + bus["renewable_mw"],
        }

    def _check(self, answers: dict[int, Message]) -> None:
        for index, answer in answers.items():
            if "error" in answer:
                raise FlexmarketError(f"{self._name(index)} failed: {answer['error']}")
        if silent := [self._name(index) for index in self._awaited if index not in answers]:
            raise FlexmarketError(
                f"No answer came from {', '.join(silent)}. Start market and fleets in one "
                "world.group(), and wire them with connect_fleets."
            )

    def _name(self, index: int) -> str:
        fleet, site = self._participants[index]
        return f"fleet '{fleet}' at bus {self._buses[site.bus]}"


def _drop_cancelled_waits(mosaik: Any) -> None:
    """mosaik 3.6 keeps each cancelled wait until time moves on, so n rounds would cost n² steps.

    This reaches into its scheduler, and does nothing where that is remote or has changed.
    """
    with suppress(AttributeError, TypeError, IndexError):
        for runner in mosaik.world._get_sim_runners().values():
            waits = runner.progress._futures
            waits[:] = [wait for wait in waits if not wait[1].cancelled()]
