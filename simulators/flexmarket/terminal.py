"""What the command prints. Users' text is never read as markup or control codes."""

from __future__ import annotations

import codecs
import re
import sys
import unicodedata
from math import inf, isnan
from time import monotonic
from typing import Protocol, Self

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

SECONDS_BEFORE_AN_ESTIMATE = 3.0
SECONDS_BETWEEN_LOG_LINES = 5.0
_LOOKALIKES = {
    "−": "-",
    "–": "-",
    "—": "-",
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
    "×": "x",
    "·": "*",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "…": "...",
}
_CONTROL_CODE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class _Round(Protocol):
    @property
    def total_cost(self) -> float:
        """NaN while generators are being committed."""

    @property
    def gap(self) -> float: ...
    @property
    def feasible(self) -> bool: ...


def say(text: str) -> None:
    """Print to standard output."""
    Console().print(_plain(text), soft_wrap=True)


def complain(text: str) -> None:
    """Print to standard error."""
    Console(stderr=True).print(_plain(text, stderr=True), soft_wrap=True)


def show_table(title: str, rows: list[list[str]]) -> None:
    """Print rows of text. The first is the header."""
    header, *body = rows
    columns = [
        Column(_plain(name), justify="right" if position else "left", overflow="fold")
        for position, name in enumerate(header)
    ]
    table = Table(*columns, title=_plain(title), box=box.SIMPLE_HEAD)
    for row in body:
        table.add_row(*map(_plain, row))
    console = Console()
    if not console.is_terminal:
        console = Console(width=200)
    console.print(table)


class Progress:
    """One line that changes in a terminal; an occasional line in a log."""

    def __init__(self, quiet: bool) -> None:
        self.slots = 0
        self._console = Console(stderr=True, quiet=quiet)
        self._status = self._console.status(
            "", spinner="line" if self._console.options.ascii_only else "dots"
        )
        self._stages: set[str] = set()
        self._coordination = ""
        self._rounds = 0
        self._logged = 0.0
        self._first_slot: int | None = None
        self._first_slot_ended = 0.0
        """The time left is estimated from here, since compiling and reading do not recur."""
        self._outlook = ""

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._status.update("reading the scenario")
            self._status.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._status.stop()

    def on_round(self, coordination: str, latest: _Round) -> None:
        if isnan(latest.total_cost):
            state = f"gap {latest.gap:.2%}" if latest.gap < inf else "no commitment yet"
            self.show(f"{coordination}, committing generators", state)
            return
        if coordination != self._coordination:
            self._coordination = coordination
            self._rounds = 0
        self._rounds += 1
        gap = f"gap {latest.gap:.1e}" if latest.feasible else "not feasible"
        state = f"round {self._rounds}, {gap}"
        if self._outlook:
            state += f", {self._outlook}"
        self.show(coordination, state)

    def on_slot(self, slot: int) -> None:
        self._coordination = ""
        if self._first_slot is None:
            self._first_slot = slot
            self._first_slot_ended = monotonic()
        self._outlook = f"slot {slot + 1} of {self.slots}"
        passed_s = monotonic() - self._first_slot_ended
        if passed_s > SECONDS_BEFORE_AN_ESTIMATE:
            seconds_per_slot = passed_s / (slot - self._first_slot)
            left_s = seconds_per_slot * (self.slots - slot - 1)
            self._outlook += f", about {_duration(left_s)} left"
        self.show("carrying out the schedules", self._outlook)

    def show(self, stage: str, state: str) -> None:
        """In a log, a stage's first state is always shown."""
        text = _plain(f"{stage}: {state}", stderr=True)
        if self._console.is_terminal:
            self._status.update(text)
        elif stage not in self._stages or monotonic() - self._logged > SECONDS_BETWEEN_LOG_LINES:
            self._console.print(text, soft_wrap=True)
            self._logged = monotonic()
        self._stages.add(stage)


def _duration(seconds: float) -> str:
    for unit, size_s in (("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def _plain(text: str, stderr: bool = False) -> Text:
    """Without control codes, and in the characters that the stream can encode."""
    text = _CONTROL_CODE.sub(lambda code: _escaped(code.group()), text)
    stream = sys.stderr if stderr else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return Text(text.encode(encoding, "flexmarket.lookalike").decode(encoding))


def _escaped(character: str) -> str:
    """As Python writes it in a string, but without the quotation marks."""
    return ascii(character)[1:-1]


def _lookalike(error: UnicodeError) -> tuple[str, int]:
    """For a character that an encoding lacks: a similar one, its base letter, or its escape."""
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start]
    base = unicodedata.normalize("NFD", missing)[0]
    plain = base if base.isascii() and base.isalpha() else _escaped(missing)
    return _LOOKALIKES.get(missing, plain), error.start + 1


codecs.register_error("flexmarket.lookalike", _lookalike)
