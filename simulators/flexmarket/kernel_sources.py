"""The source files that can go into a kernel: its own, and all that it imports from the package."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent

_LOADED_AT_S = time.time()
# Parsing the files would slow every start down. Imports inside functions reach no kernel.
_IMPORT = re.compile(
    rb"^(?:from|import) flexmarket(?P<module>[\w.]*)(?: import (?P<names>\([^)]*\)|.*))?",
    re.MULTILINE,
)


@dataclass(frozen=True)
class _Source:
    digest: bytes
    imports: tuple[Path, ...]


def digest_of_sources(file: Path) -> str:
    """A text that changes whenever the kernels in `file` may compile to something else."""
    digests = sorted(source.digest for source in sources_of(file).values())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def sources_of(file: Path) -> dict[Path, _Source]:
    """A file, and the package's files that it imports, directly or through others."""
    found: dict[Path, _Source] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found[path] = _read(path, path.stat().st_ctime)
            waiting += found[path].imports
    return found


@cache
def _read(path: Path, changed_at_s: float) -> _Source:
    text = path.read_bytes()
    digest = hashlib.sha256(path.relative_to(PACKAGE).as_posix().encode() + text)
    if _LOADED_AT_S < changed_at_s <= time.time():
        # This process may hold the file's earlier content, so no other may take its kernels.
        digest.update(os.urandom(16))
    return _Source(digest.digest(), tuple(_imported_files(text)))


def _imported_files(text: bytes) -> Iterator[Path]:
    for statement in _IMPORT.finditer(text):
        module = PACKAGE.joinpath(*statement["module"].decode().split("."))
        yield from _file_of(module)
        if module.is_dir():
            for name in re.findall(rb"\w+", statement["names"] or b""):
                yield from _file_of(module / name.decode())


def _file_of(module: Path) -> Iterator[Path]:
    """Nothing, if it is only a name inside a module."""
    for path in (module / "__init__.py", module.with_suffix(".py")):
        if path.is_file():
            yield path
            return
