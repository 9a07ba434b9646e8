"""What travels to a worker and back."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from flexmarket.protocol.wire import Json
from flexmarket.scenario.documents.paths import file_digest

DISTRIBUTION = "mosaik-flexmarket"

# Refusals of input that another machine might take.
_OF_THE_MACHINE = re.compile(r"[Tt]his machine|is not installed|cannot be read \(|another --out")


@dataclass(frozen=True)
class RunSpec:
    """A run's scenario, free of the machine that it was read on."""

    content: Json
    """Each file is named DIGEST/NAME."""
    files: dict[str, str]
    """From that name to the user's path."""
    label: str
    kinds: bytes = b""
    """The user's own kinds of device, pickled."""

    @cached_property
    def identity(self) -> str:
        text = json.dumps([package_version(), self.content], sort_keys=True)
        return hashlib.sha256(text.encode() + self.kinds).hexdigest()[:32]


@dataclass(frozen=True)
class RunOutcome:
    """How a run ended, and its summary if it has one."""

    status: Literal["done", "unconverged", "failed"]
    cause: str = ""
    try_again: bool = False
    """The machine failed, not the input."""
    summary: Json | None = None


def blames_the_machine(fault: str) -> bool:
    """Whether another machine might accept the input that this one refused."""
    return bool(_OF_THE_MACHINE.search(fault))


def texts_of(content: Json, table: str, key: str) -> list[str]:
    """Each fleet's or each site's text for a key. The scenario has not been checked yet."""
    entries = content.get(table)
    if not isinstance(entries, list):
        return []
    values = [entry.get(key) for entry in entries if isinstance(entry, dict)]
    return [value for value in values if isinstance(value, str)]


def digest_of(path: Path) -> str:
    """The digest by which a file is known on the workers."""
    return file_digest(path)[:32]


@cache
def package_version() -> str:
    """The installed version of this package."""
    return version(DISTRIBUTION)


@cache
def code_digest() -> str:
    """A digest of the package's sources. Two checkouts can differ and have one version number."""
    sources = Path(__file__).parents[1].rglob("*.py")
    texts = sorted(path.read_text("utf-8") for path in sources)
    return hashlib.sha256("".join(texts).encode()).hexdigest()
