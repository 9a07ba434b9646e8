"""The ways in which a run can fail, and a collector that lists every fault of the input."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class FlexmarketError(Exception):
    """A failure whose message is meant for the user."""

    exit_status = 1


class InputError(FlexmarketError):
    """Bad input. Each of `faults` names a place, what is wrong there, and the fix."""

    exit_status = 2

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = list(faults)

    def __str__(self) -> str:
        return "\n".join(self.faults)


class NoSolutionError(FlexmarketError):
    """There is no feasible solution, or the rounds ran out.

    In the second case `results` is the best feasible result, as `Results`. Otherwise it is None.
    """

    exit_status = 3

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


class SolverError(FlexmarketError):
    """A solver has failed with all its settings. That does not show that there is no solution."""

    def __str__(self) -> str:
        return (
            f"A solver failed: {self.args[0]}. The scenario may still have a solution. Check that "
            "each generator has limits, and that no cost or size is off by many orders of "
            "magnitude."
        )


class Faults:
    """Gathers faults, so that a user learns of all of them in one go."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: str, problem: str) -> None:
        self.found.append(f"{place}: {problem}")

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Keep the faults of an InputError that ends the block, and go on after it."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.faults)

    def raise_if_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def counted(count: int, one: str, several: str = "") -> str:
    """Such as "1 row" or "1,200 rows". `several` is the plural, if adding an s does not give it."""
    if count == 1:
        return f"1 {one}"
    return f"{count:,} {several or one + 's'}"


def some_of(names: Sequence[str], most: int = 6) -> str:
    """The first names as a list for a message, and how many more there are."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def first_few(items: Sequence[str], most: int = 12) -> str:
    """The same for a longer list, whose full length does not matter."""
    listed = ", ".join(items[:most])
    return f"{listed} and more" if len(items) > most else listed


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for an unknown word: the nearest known one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean '{by_folded[nearest[0]]}'?"
    return "choose from " + ", ".join(f"'{name}'" for name in by_folded.values())
