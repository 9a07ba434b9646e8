"""The two sides of a run, slot by slot. Each coordination of a run has its own of both."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from typing import Any, TypeVar

from flexmarket.arrays import Floats
from flexmarket.errors import InputError
from flexmarket.exchange import Message, Rows

T = TypeVar("T")
Talk = Generator[dict[int, Message], dict[int, Message], T]
"""Yields signals, keyed by participant, and is sent their answers."""

# So many devices of a fleet are followed in every run, for the report.
SAMPLED_DEVICES = 5

State = dict[str, Any]
"""Arrays and plain data, nested."""


def relay(talk: Talk[T], tags: Message, seats: Sequence[int] | None = None) -> Talk[T]:
    """Add `tags` to a talk's signals. With `seats`, it is held among just those participants."""
    answers: Any = None
    try:
        while True:
            signals = talk.send(answers)
            outer = {index: index if seats is None else seats[index] for index in signals}
            heard = yield {outer[index]: signal | tags for index, signal in signals.items()}
            answers = {index: heard[outer[index]] for index in signals}
    except StopIteration as end:
        return end.value


class Resumable:
    """For a checkpoint: all that changes from slot to slot, and nothing else."""

    def state(self) -> State:
        raise NotImplementedError

    def restore(self, state: State) -> None:
        raise NotImplementedError


class Operator(Resumable, ABC):
    """The market's side."""

    feasible = True

    @abstractmethod
    def clear(self, slot: int) -> Talk[Rows]:
        """Everything that happens in a slot. Without a solution, `feasible` turns false."""

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    def measure(self, load_mw: Floats, generation_mw: Floats) -> None:
        """Before a slot: what other simulators draw and feed in at each bus in it."""
        raise InputError(
            "An Injection's power is known only slot by slot, so the market cannot clear the "
            "whole run in advance. Add [receding] to the scenario."
        )

    def whole_run_tables(self) -> Rows:
        return {}

    def set_beside_flat(self, rows: Rows, flat: Rows) -> None:
        """A chance to note how a slot differs from the same one without flexibility."""


class Actor(Resumable, ABC):
    """The side of one fleet's devices at one bus. It counts them from 0."""

    @abstractmethod
    def answer(self, signal: Message) -> Message: ...

    @abstractmethod
    def drawn(self, slot: int) -> dict[str, float] | None:
        """`power_mw`, `reserve_mw` and whatever else it reports; None while rounds go on."""

    @abstractmethod
    def device_rows(self, slot: int, schedules: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """The rows that are due in this slot, with a `device` column, and their table's name."""

    @abstractmethod
    def device_columns(self) -> dict[str, Any]:
        """After the last slot: one value per device."""

    def sample(self, slot: int) -> Rows:
        """The rows of its first few devices that are due in this slot, for the report."""
        for _, rows in self.device_rows(slot, schedules=True):
            few = rows["device"] < SAMPLED_DEVICES
            return {"sample_schedules": {key: cells[few] for key, cells in rows.items()}}
        return {}
