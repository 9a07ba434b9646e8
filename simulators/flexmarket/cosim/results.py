"""The mosaik simulator that gathers the others' records and writes the results folder."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from mosaik_api_v3.types import CreateResult, InputData, Meta

from flexmarket.cosim.base import EXTRA_METHODS, SlotSimulator
from flexmarket.errors import FlexmarketError
from flexmarket.protocol.wire import Json
from flexmarket.results.collector import Collector
from flexmarket.results.workspace import Checkpoint
from flexmarket.results.writing import check_writable
from flexmarket.running.stepped import render

META: Meta = {
    "api_version": "3.0",
    "extra_methods": EXTRA_METHODS,
    "type": "time-based",
    "models": {"Results": {"public": True, "params": ["out", "report"], "attrs": ["record"]}},
}


class ResultsSimulator(SlotSimulator):
    """Writes the results folder in the last slot, and checkpoints before."""

    def __init__(
        self,
        on_slot: Callable[[int], None] = lambda _: None,
        on_written: Callable[[Path], None] = lambda _: None,
        schedules: bool = False,
        resumed: Checkpoint | None = None,
    ) -> None:
        super().__init__(META)
        self._on_slot = on_slot
        self._on_written = on_written
        self._schedules = schedules
        self._resumed = resumed
        self._collector: Collector | None = None

    def create_entity(self, model: str, params: Json) -> CreateResult:
        out = Path(params["out"])
        self._report = params.get("report", True)
        check_writable(out)
        self._collector = Collector(self.builder.record, out, self._schedules, self._resumed)
        self._collector.open()
        return {"eid": "Results", "type": model}

    def step_slot(self, time: int, inputs: InputData, max_advance: int) -> int:
        next_time = self.enter_slot(time)
        # Nothing triggers this simulator, so it may advance to the World's end.
        self.require_whole_run(until=max_advance)
        assert self._collector is not None
        records = dict(sorted(inputs.get("Results", {}).get("record", {}).items()))
        for source, record in records.items():
            if record is None:
                raise FlexmarketError(
                    f"{source} has nothing to record in slot {self.slot}: its rounds did not end. "
                    "Keep the results outside the market's world.group(), and wire every fleet "
                    "with connect_fleets."
                )
            if "error" in record:
                raise FlexmarketError(f"{source} failed: {record['error']}")
        self._collector.add(self.slot, list(records.values()))
        self._on_slot(self.slot)
        # Not in `finalize`: that also follows a failed run, and can be killed half way.
        if self.is_last_slot:
            self._on_written(self._collector.write(render if self._report else None))
        return next_time

    def finalize(self) -> None:
        if self._collector is not None:
            self._collector.close()
