"""The market as a mosaik simulator. A slot's rounds all happen inside its time step."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property

from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.arrays import Rows
from flexmarket.coordination.negotiation import Participant, Round
from flexmarket.cosim import scheduler
from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator, bus_entities, bus_position
from flexmarket.cosim.injections import FORECASTS, POWERS, Injection, total_mw
from flexmarket.cosim.inputs import Inputs, forecast_step_s
from flexmarket.cosim.participants import Endpoint, Participants, WireExchange
from flexmarket.errors import FlexmarketError, InputError
from flexmarket.protocol.quantities import Connection
from flexmarket.protocol.wire import Json, is_number
from flexmarket.results.states import decode
from flexmarket.running.checkpoints import MARKET
from flexmarket.running.power_flow import bus_powers
from flexmarket.running.run import Run
from flexmarket.running.trials import no_solution
from flexmarket.scenario.fleets.specification import name_buses

_BUS_COLUMNS = ("price[/MWh]", "P_load[MW]", "Q_load[MVar]", "P_gen[MW]")
_UNKNOWN = dict.fromkeys([*_BUS_COLUMNS, "reserve_price[/MWh]", "record"])

META: Meta = {
    "api_version": "3.0",
    "extra_methods": EXTRA_METHODS,
    "type": "hybrid",
    "models": {
        "Market": {"public": True, "params": [], "attrs": ["reserve_price[/MWh]", "record"]},
        "Bus": {"public": False, "params": [], "attrs": list(_BUS_COLUMNS)},
        "Injection": {
            "public": True,
            "params": ["bus", "forecast_step_size"],
            "attrs": [*POWERS, *FORECASTS],
        },
        "Participant": {
            "public": True,
            "params": ["fleet", "bus", "mvar_per_mw", "source", "ours", "timeout_s"],
            "attrs": ["signal", "answer", "waiting"],
            "trigger": ["answer", "waiting"],
            "non-persistent": ["signal", "waiting"],
        },
    },
}


class MarketSimulator(SlotSimulator):
    """Its entities are the market with its buses, the participants, and the injections."""

    def __init__(
        self,
        on_round: Callable[[str, Round], None] = lambda *_: None,
        fleets_without_json: Collection[str] = (),
    ) -> None:
        """`fleets_without_json` run in this process, so their messages may be Python objects."""
        super().__init__(META)
        self._on_round = on_round
        self._fleets_without_json = fleets_without_json
        self._participants: list[Participant] = []
        self._index_of: dict[str, int] = {}
        self._injections: dict[str, Injection] = {}
        self._timeouts_s: dict[str, float | None] = {}
        self._iterations = 0
        self._exchange: WireExchange[Rows] | None = None
        self._awaited: dict[int, Json] = {}
        self._record: Json | None = None

    @cached_property
    def _run(self) -> Run:
        """It begins with the first step, when all participants are known."""
        run = Run(self.builder, self._participants, self._on_round)
        if MARKET in self.saved_states:
            run.restore(decode(self.saved_states[MARKET]), self.first_slot)
            self.saved_states.clear()
        return run

    @cached_property
    def _wire(self) -> Participants:
        builder = self.builder
        market = builder.market
        return Participants(
            builder.timeline, builder.coordinations, market.compare, market.gap, builder.is_split
        )

    @cached_property
    def _buses(self) -> dict[int, int]:
        """Each bus number's position."""
        numbers = self.builder.checked(lambda: self.builder.new_market()).bus_numbers
        return {number: position for position, number in enumerate(numbers.tolist())}

    def create_entity(self, model: str, params: Json) -> CreateResult:
        if model == "Market":
            buses = bus_entities(self._buses)
            return {"eid": "Market", "type": model, "children": buses}
        if model == "Injection":
            eid = f"Injection-{len(self._injections)}"
            bus = self._bus_of(f"{self.sid}.{eid}", params)
            step_s = forecast_step_s(params, f"{self.sid}.{eid}")
            self._injections[eid] = Injection(bus, self._buses[bus], step_s)
            return {"eid": eid, "type": model, "extra_info": {"bus": bus}}
        return {"eid": self._admit(params), "type": model}

    def setup_done(self) -> None:
        scheduler.watch_processes(self.mosaik, self._timeouts_s)

    def finalize(self) -> None:
        scheduler.hush_abandoned_tasks(self.mosaik)

    def step_slot(self, time: int, inputs: InputData, max_advance: int) -> int:
        next_time = self.enter_slot(time)
        answers: dict[int, object] = {
            self._index_of[eid]: answer
            for eid, attributes in inputs.items()
            for answer in attributes.get("answer", {}).values()
        }
        if unasked := answers.keys() - self._awaited.keys():
            raise FlexmarketError(
                f"{self._wire.endpoints[min(unasked)]} answered in slot {self.slot} without being "
                "asked. Have its get_data give `answer` only after a step that brought a `signal`."
            )
        try:
            if self._exchange is None:
                self._exchange = self._begin_slot(time, inputs)
                self._awaited = next(self._exchange)
            else:
                self._awaited = self._exchange.send(answers)
        except StopIteration as end:
            self._end_slot(end.value)
        else:
            self._count_iteration()
        return next_time

    def outputs_of(self, eid: str) -> Json:
        if eid in self._index_of:
            signal = self._awaited.get(self._index_of[eid])
            waiting = {"waiting": True} if self._awaited else {}
            return waiting if signal is None else {"signal": signal, **waiting}
        if eid in self._injections:
            return {}
        if self._record is None:
            return _UNKNOWN
        rows = self._record["rows"]
        if eid == "Market":
            reserve_price = rows["system"]["reserve_price"][0]
            return {"reserve_price[/MWh]": reserve_price, "record": self._record}
        position = bus_position(eid)
        return {
            "price[/MWh]": rows["buses"]["price"][position],
            "P_load[MW]": float(self._powers.load_mw[position]),
            "Q_load[MVar]": float(self._powers.load_mvar[position]),
            "P_gen[MW]": float(self._powers.generation_mw[position]),
        }

    def _begin_slot(self, time: int, inputs: InputData) -> WireExchange[Rows]:
        self._record = None
        self._iterations = 0
        if self._injections:
            self._measure(time, inputs)
        return self._wire.hold(self._run.conversation())

    def _end_slot(self, rows: Rows) -> None:
        self._exchange = None
        self._awaited = {}
        if not self._run.feasible:
            raise no_solution(self._run, can_repeat=not self._injections)
        self._powers = bus_powers(rows, self.builder.grid)
        self._record = self._run.record(rows)
        self._wire.record_external(self.slot, self._record)

    def _measure(self, time: int, inputs: InputData) -> None:
        timeline = self.builder.timeline
        given = []
        for eid, each in self._injections.items():
            entity = f"{self.sid}.{eid} at bus {each.bus}"
            own = inputs.get(eid, {})
            given.append(
                (each, Inputs(entity, time, self.slot, timeline, own, each.forecast_step_s))
            )
        now, expected = total_mw(given, self.builder.horizon, len(self._buses))
        self._run.measure(now, expected)

    def _bus_of(self, what: str, params: Json) -> int:
        only_bus = next(iter(self._buses)) if len(self._buses) == 1 else None
        bus = params.get("bus", only_bus)
        if not is_number(bus) or bus not in self._buses:
            problem = "give it a `bus`" if bus is None else f"bus {bus!r} is not a bus of the grid"
            raise InputError(f"{what}: {problem}; {name_buses(list(self._buses))}")
        return int(bus)

    def _admit(self, params: Json) -> str:
        fleet = str(params["fleet"])
        source = params.get("source")
        ours = params.get("ours", False)
        bus = self._bus_of(f"fleet '{fleet}'", params)
        endpoint = Endpoint(fleet, bus, source, ours, fleet in self._fleets_without_json)
        mvar_per_mw = params.get("mvar_per_mw", 0.0)
        if not is_number(mvar_per_mw):
            raise InputError(f"{endpoint}: mvar_per_mw is {mvar_per_mw!r}; give a finite number")
        self._wire.admit(endpoint)
        if source:
            self._timeouts_s[source.partition(".")[0]] = None if ours else params.get("timeout_s")
        eid = f"Participant-{len(self._participants)}"
        self._index_of[eid] = len(self._participants)
        connection = Connection(self._buses[endpoint.bus], mvar_per_mw)
        self._participants.append(Participant(fleet, connection))
        return eid

    def _count_iteration(self) -> None:
        scheduler.drop_cancelled_waits(self.mosaik)
        self._iterations += 1
        if self._iterations >= (limit := scheduler.loop_limit(self.mosaik)):
            raise FlexmarketError(
                f"{self.sid}: the rounds of slot {self.slot} need more than the World's "
                f"max_loop_iterations of {limit:.0f}. Create it with max_loop_iterations=10**9; "
                "market.max_rounds still ends the rounds."
            )
