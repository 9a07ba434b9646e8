"""The plan that an aggregator follows between two clearings of a receding run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.aggregators.planners.classes import ClassPlanner, first_slots_kw
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.aggregators.planners.sample import SamplePlanner
from flexmarket.arrays import Floats, Ints, Mask, State
from flexmarket.devices import DeviceKind
from flexmarket.devices.tasks import Constraints, Window
from flexmarket.protocol.quantities import FLAT, TIME_GREEDY, Policy, shifted
from flexmarket.protocol.signals import FixSchedules
from flexmarket.protocol.wire import from_wire, to_wire


@dataclass(frozen=True)
class Instruction:
    """The result of a clearing, as it is sent to the devices."""

    start: int
    slots: int
    eager: bool
    rules: list[Policy]
    weights: Floats
    offers_reserve: bool
    arrives: int = 0
    """The slot in which it reaches them, if it is delayed."""

    @classmethod
    def of(cls, window: Window, signal: FixSchedules) -> Instruction:
        """Devices that hold their schedules already are given the final prices."""
        return cls(
            start=window.start,
            slots=window.slots,
            eager=window.eager,
            rules=signal.rules or [signal.prices],
            weights=signal.weights if signal.rules else np.ones(1),
            offers_reserve=signal.offers_reserve,
        )

    def rest(self, slot: int) -> Instruction:
        """What is left of it from a slot on."""
        passed = slot - self.start
        slots = self.slots - passed
        rules = [shifted(rule, passed, slots) for rule in self.rules]
        return replace(self, start=slot, slots=slots, rules=rules)


class StandingPlan:
    """Holds each row's power under the last instruction that was heard.

    Rows that come later work theirs out from its rules. Once it has run out, they run flat.
    """

    def __init__(self, kept_slots: int) -> None:
        self._kept_slots = kept_slots
        self.heard: Instruction | None = None
        self._on_the_way: list[Instruction] = []
        self._keys = np.zeros(0, np.int64)
        self._power_kw = np.zeros((0, kept_slots))

    def send(self, instruction: Instruction, delay_slots: float = 0) -> bool:
        """It reaches the devices at once, late, or never. Says if at once."""
        if delay_slots == 0:
            self._hear(instruction)
        elif delay_slots < instruction.slots:
            arrives = instruction.start + int(delay_slots)
            self._on_the_way.append(replace(instruction, arrives=arrives))
        return delay_slots == 0

    def receive(self, slot: int) -> None:
        """Take the delayed instructions that arrive now, unless a later one has overtaken them."""
        for each in self._on_the_way:
            if each.arrives == slot and (self.heard is None or each.start > self.heard.start):
                self._hear(each)
        self._on_the_way = [each for each in self._on_the_way if each.arrives > slot]

    def keep(self, tasks: Constraints, schedules: Schedules) -> None:
        """Add the schedules of some rows, whose window lies within the instruction's."""
        assert self.heard is not None
        real = np.count_nonzero(tasks.device >= 0)
        first = tasks.window.start - self.heard.start
        power_kw = np.zeros((real, self._kept_slots))
        columns = power_kw[:, first : first + tasks.window.slots]
        columns[:] = first_slots_kw(schedules, tasks.take(slice(real)), columns.shape[1])
        self._keys = np.concatenate([self._keys, tasks.keys[:real]])
        self._power_kw = np.concatenate([self._power_kw, power_kw])

    def holds(self, slot: int) -> bool:
        """Whether the instruction that was last heard reaches to this slot."""
        return self.heard is not None and slot < self.heard.start + self.heard.slots

    def lacks(self, keys: Ints) -> Mask:
        """Which of these rows have no schedule yet."""
        return np.zeros(len(keys), bool) if self._is_in_order(keys) else self._rows_of(keys) < 0

    def planned_kw(self, keys: Ints, slot: int, slots: int = 1) -> Floats:
        """These rows' power from a slot on. Of several schedules, the latest counts."""
        power_kw = self._columns(slot, slots)
        return power_kw.copy() if self._is_in_order(keys) else power_kw[self._rows_of(keys)]

    def power_kw(
        self,
        devices: DeviceKind,
        tasks: Constraints,
        new_planner: Callable[[ClassPlanner], Planner] = SamplePlanner,
    ) -> Floats:
        """What the rows are to draw in a window that ends by the next clearing."""
        window = tasks.window
        if self.heard is None or not self.holds(window.start) or not len(tasks):
            baseline = FLAT if window.contract.responds else TIME_GREEDY
            return devices.baseline(tasks, baseline.baseline)
        if self._is_in_order(tasks.keys):
            return self._columns(window.start, window.slots).copy()
        rows = self._rows_of(tasks.keys)
        newcomers = np.flatnonzero(rows < 0)
        if len(newcomers):
            rows[newcomers] = len(self._keys) + np.arange(len(newcomers))
            rest = self.heard.rest(window.start)
            ahead = replace(window, slots=rest.slots, end=rest.start + rest.slots, eager=rest.eager)
            new_tasks = devices.tasks(ahead).take(newcomers)
            planner = new_planner(ClassPlanner(devices, new_tasks))
            self.keep(new_tasks, planner.schedules(rest.rules, rest.weights))
        return self._columns(window.start, window.slots).take(rows, axis=0)

    def state(self, with_schedules: bool = True) -> State:
        """The schedules are large, and of no use if the next slot brings new ones."""
        rows = len(self._keys) if with_schedules else 0
        return {
            "heard": to_wire(self.heard),
            "on_the_way": to_wire(self._on_the_way),
            "keys": self._keys[:rows],
            "power_kw": self._power_kw[:rows],
        }

    def restore(self, state: State) -> None:
        self.heard = from_wire(Instruction, state["heard"]) if state["heard"] else None
        self._on_the_way = [from_wire(Instruction, each) for each in state["on_the_way"]]
        self._keys = state["keys"]
        self._power_kw = state["power_kw"]

    def _hear(self, instruction: Instruction) -> None:
        self.heard = instruction
        self._keys = self._keys[:0]
        self._power_kw = self._power_kw[:0]

    def _columns(self, slot: int, slots: int) -> Floats:
        assert self.heard is not None
        return self._power_kw[:, slot - self.heard.start :][:, :slots]

    def _is_in_order(self, keys: Ints) -> bool:
        return np.array_equal(keys, self._keys)

    def _rows_of(self, keys: Ints) -> Ints:
        """−1 for a key that has no row. Keys lie close together, so a table of them is short."""
        both = np.concatenate([keys, self._keys])
        first = both.min()
        row_of = np.full(both.max() - first + 1, -1)
        np.maximum.at(row_of, self._keys - first, np.arange(len(self._keys)))
        return row_of[keys - first]
