"""The two sides of a run, slot by slot. Each coordination of a run has its own of both."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from typing import Any, TypeVar

from flexmarket.exchange import Message, Rows

T = TypeVar("T")
Talk = Generator[dict[int, Message], dict[int, Message], T]
"""Yields signals, keyed by participant, and is sent their answers."""


class Operator(ABC):
    """The market's side."""

    feasible = True

    @abstractmethod
    def clear(self, slot: int) -> Talk[Rows]:
        """Everything that happens in a slot. Without a solution, `feasible` turns false."""

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    def whole_run_tables(self) -> Rows:
        return {}

    def set_beside_flat(self, rows: Rows, flat: Rows) -> None:  # noqa: B027
        """A chance to note how a slot differs from the same one without flexibility."""


class Actor(ABC):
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
