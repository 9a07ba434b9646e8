"""The market as a mosaik simulator. All rounds happen inside the first time step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from flexmarket.coordination import SCHEMES
from flexmarket.coordination.outcome import Outcome, coordinate
from flexmarket.coordination.scheme import Participant, Round, Setting, Talk
from flexmarket.cosim.base import SlotSimulator, require_one
from flexmarket.errors import FlexmarketError, InputError, NoSolutionError
from flexmarket.exchange import Message
from flexmarket.markets.market import Tables
from flexmarket.results.records import outcome_tables, rows_of_slot, whole_run_tables
from flexmarket.results.wording import why_infeasible
from flexmarket.scenario.recipe import name_buses

_BUS_COLUMNS = {"price[/MWh]": "price", "P_load[MW]": "load_mw", "P_gen[MW]": "supply_mw"}

META: Any = {
    "type": "hybrid",
    "models": {
        "Market": {"public": True, "params": [], "attrs": ["reserve_price[/MWh]", "record"]},
        "Bus": {"public": False, "params": [], "attrs": list(_BUS_COLUMNS)},
        "Participant": {
            "public": True,
            "params": ["fleet", "bus"],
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
        self._talk: Talk[None] | None = None
        self._awaited: dict[int, Message] = {}
        self._tables: Tables = {}
        self._at_buses: dict[str, Any] = {}
        self._at_the_end: Message = {}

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
        eid = f"Participant-{len(self._participants)}"
        self._index_of[eid] = len(self._participants)
        self._participants.append(Participant(params["fleet"], self._buses.index(params["bus"])))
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
            self._talk = self._negotiate()
        if not self._tables:
            try:
                self._awaited = self._talk.send(answers or None)  # type: ignore[arg-type]
            except StopIteration:
                self._awaited = {}
        if self._awaited:
            _drop_cancelled_waits(self.mosaik)
        return next_time

    def outputs_of(self, eid: str) -> dict[str, Any]:
        if eid in self._index_of:
            signal = self._awaited.get(self._index_of[eid])
            return {} if signal is None else {"signal": signal}
        if not self._tables:
            return dict.fromkeys([*_BUS_COLUMNS, "reserve_price[/MWh]", "record"])
        if eid == "Market":
            record = {"rows": rows_of_slot(self._tables, self.slot)}
            return {
                "reserve_price[/MWh]": float(self._tables["system"]["reserve_price"][0, self.slot]),
                "record": record | (self._at_the_end if self.is_last_slot else {}),
            }
        cell = int(eid.removeprefix("Bus-")), self.slot
        return {name: float(self._at_buses[key][cell]) for name, key in _BUS_COLUMNS.items()}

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
        fleet, bus = self._participants[index]
        return f"fleet '{fleet}' at bus {self._buses[bus]}"

    def _negotiate(self) -> Talk[None]:
        study, spec = self.study, self.study.market
        setting = Setting(study.new_market, self._participants, spec)

        def run(name: str, commit: bool) -> Talk[Outcome]:
            reporting = replace(setting, on_round=partial(self._on_round, name))
            return coordinate(SCHEMES[spec.kind][name], reporting, commit)

        main = yield from run(spec.coordination, commit=True)
        if not main.clearing.feasible:
            raise NoSolutionError(why_infeasible(main.summary, spec.coordination, study.timeline))
        compared = {}
        for name in dict.fromkeys(spec.compare):
            compared[name] = yield from run(name, commit=False)
        self._publish(main, compared)

    def _publish(self, main: Outcome, compared: dict[str, Outcome]) -> None:
        self._tables = outcome_tables(main, compared)
        buses, grid = self._tables["buses"], self.study.grid
        # The grid's power flow counts its shunts itself.
        standing_mw = 0.0 if grid is None else grid.standing_mw[:, None]
        self._at_buses = {
            "price": buses["price"],
            "load_mw": buses["inflexible_mw"] - buses["unserved_mw"] - standing_mw,
            "supply_mw": buses["generation_mw"] + buses["renewable_mw"],
        }
        self._at_the_end = {
            "summary": main.summary | {"compared": {n: o.summary for n, o in compared.items()}},
            "tables": whole_run_tables(main),
        }


def _drop_cancelled_waits(mosaik: Any) -> None:
    """mosaik 3.6 keeps each cancelled wait until time moves on, so n rounds would cost n² steps.

    This reaches into its scheduler, and does nothing where that is remote or has changed.
    """
    with suppress(AttributeError, TypeError, IndexError):
        for runner in mosaik.world._get_sim_runners().values():
            waits = runner.progress._futures
            waits[:] = [wait for wait in waits if not wait[1].cancelled()]
