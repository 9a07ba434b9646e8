"""What the four simulators share: a scenario, and one step a slot."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from functools import cached_property
from traceback import format_exc

import mosaik_api_v3
from mosaik_api_v3.types import CreateResult, InputData, Meta, OutputData, OutputRequest

from flexmarket.errors import FlexmarketError, InputError
from flexmarket.protocol.wire import Json
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.documents.document import ScenarioSource

EXTRA_METHODS = ["last_error"]


class SlotSimulator(mosaik_api_v3.Simulator):
    """A simulator that steps once in each of its scenario's slots."""

    _last_error: str | None = None

    def init(  # type: ignore[override]
        self,
        sid: str,
        time_resolution: float = 1.0,
        *,
        scenario: ScenarioSource | RunBuilder,
        overrides: Mapping[str, object] | None = None,
        resume: Json | None = None,
    ) -> Meta:
        # Nothing is read yet: in another process, an error in `init` would never reach mosaik.
        self.sid = sid
        self.time_resolution = time_resolution
        self._scenario = scenario
        self._overrides = overrides
        self.first_slot = resume["slot"] if resume else 0
        self.slot = self.first_slot
        self.saved_states: dict[str, str] = dict(resume["states"]) if resume else {}
        return self.meta

    def create(self, num: int, model: str, **params: object) -> list[CreateResult]:
        if num != 1:
            raise InputError(
                f"{model} is created one at a time; call {model}(…), not create({num})"
            )
        return [self.create_entity(model, params)]

    def create_entity(self, model: str, params: Json) -> CreateResult:
        raise NotImplementedError

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        try:
            return self.step_slot(time, inputs, max_advance)
        except Exception as error:
            return self._keep(error)  # type: ignore[return-value]

    def get_data(self, outputs: OutputRequest) -> OutputData:
        try:
            return self.data_for(outputs)
        except Exception as error:
            self._keep(error)
            return {"time": -1}  # type: ignore[dict-item]

    def _keep(self, error: Exception) -> str:
        """mosaik only logs what another process raises, and `world.run` returns as if all was well.

        It does raise if it is given an impossible time. So that is how such a process fails.
        """
        if not self.is_remote:
            raise error
        is_worded = isinstance(error, FlexmarketError)
        self._last_error = str(error) if is_worded else f"{type(error).__name__}: {error}"
        print(self._last_error if is_worded else format_exc(), file=sys.stderr, flush=True)
        return self._last_error

    def step_slot(self, time: int, inputs: InputData, max_advance: int) -> int:
        raise NotImplementedError

    def last_error(self) -> str | None:
        """Why a step failed in this process. A script can call it on the simulator."""
        return self._last_error

    @property
    def is_remote(self) -> bool:
        return isinstance(self.mosaik, mosaik_api_v3.RemoteMosaikProxy)

    @cached_property
    def builder(self) -> RunBuilder:
        if isinstance(self._scenario, RunBuilder):
            return self._scenario
        return RunBuilder(self._scenario, self._overrides)

    @cached_property
    def steps_per_slot(self) -> int:
        slot_s = self.builder.timeline.slot_length.total_seconds()
        return steps_in(slot_s, self.time_resolution, "time.slot_minutes")

    @property
    def is_last_slot(self) -> bool:
        return self.slot == self.builder.timeline.slots - 1

    def enter_slot(self, time: int) -> int:
        """Returns the time of the next slot."""
        elapsed = time // self.steps_per_slot
        slots = self.builder.timeline.slots
        self.slot = self.first_slot + elapsed
        if self.slot >= slots:
            raise InputError(
                f"the World runs past the scenario's {slots} slots; "
                f"call world.run(until={slots * self.steps_per_slot})"
            )
        return (elapsed + 1) * self.steps_per_slot

    def require_whole_run(self, until: int) -> None:
        slots = self.builder.timeline.slots - self.first_slot
        if until <= (slots - 1) * self.steps_per_slot:
            raise InputError(
                f"{self.sid}: the World ends at step {until}, before the last of the scenario's "
                f"{slots} slots, so no results would be written; call "
                f"world.run(until={slots * self.steps_per_slot}), or lower time.slots"
            )

    def data_for(self, outputs: OutputRequest) -> OutputData:
        data = {}
        for eid, attributes in outputs.items():
            offered = self.outputs_of(eid)
            data[eid] = {name: offered[name] for name in attributes if name in offered}
        return data

    def outputs_of(self, eid: str) -> Json:
        return {}


def steps_in(slot_s: float, time_resolution: float, place: str) -> int:
    """The number of mosaik's steps in a slot."""
    steps = round(slot_s / time_resolution)
    if not steps or abs(steps * time_resolution - slot_s) > 1e-6:
        raise InputError(
            f"{place}: a slot of {slot_s:g} s is no whole number of mosaik steps of "
            f"{time_resolution:g} s; give the World a time_resolution that divides it"
        )
    return steps


def bus_entities(numbers: Iterable[int]) -> list[CreateResult]:
    """The children of a market or a grid. `bus_position` finds one's place among them."""
    return [
        {"eid": f"Bus-{position}", "type": "Bus", "extra_info": {"bus": number}}
        for position, number in enumerate(numbers)
    ]


def bus_position(eid: str) -> int:
    """The place of a bus entity among the grid's buses."""
    return int(eid.removeprefix("Bus-"))
