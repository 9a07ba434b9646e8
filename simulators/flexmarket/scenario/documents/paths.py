"""The files that a scenario names."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from flexmarket.protocol.wire import Json
from flexmarket.readers.grids.rts_gmlc import source_files, source_folder

FILE_KEYS = ("file", "case", "generator_file")
# The keys of these tables are the user's own words, so a "file" in them is no path.
_USERS_KEYS = ("columns", "where")
# A grid's name has neither a folder nor a file's ending, and is not that of RTS-GMLC's folder.
_NAMES_A_FILE = re.compile(
    r"[/\\]|^(SourceData|RTS_Data|(?i:rts.gmlc))$|^(?!pandapower\.networks\.).*\.[A-Za-z]\w{0,5}$"
)


def with_paths(content: Json, change: Callable[[str], str | list[str]]) -> Json:
    """A copy of a scenario's content, in which `change` has replaced each path by one or more."""

    def changed(value: object, key: str) -> object:
        if key in FILE_KEYS and isinstance(value, str):
            is_grid_name = key == "case" and not _NAMES_A_FILE.search(value)
            return value if is_grid_name else change(value)
        if isinstance(value, dict) and key not in _USERS_KEYS:
            return with_paths(value, change)
        if not isinstance(value, list):
            return value
        if key in FILE_KEYS and all(isinstance(each, str) for each in value):
            paths = []
            for found in map(change, value):
                paths += [found] if isinstance(found, str) else found
            return paths
        return [changed(each, "") for each in value]

    return {key: changed(value, key) for key, value in content.items()}


def files_in(content: Json) -> list[Path]:
    """Every file that a scenario's content names."""
    found: list[Path] = []

    def note(path: str) -> str:
        folder = source_folder(Path(path))
        found.extend(source_files(folder) if folder else [Path(path)])
        return path

    with_paths(content, note)
    return found


def anchored(written: str, folder: Path) -> str | list[str]:
    """The path, seen from `folder`. A name with * is listed now, so that a run is repeatable."""
    try:
        path = folder / Path(written).expanduser()
        found = path.exists()
    except (OSError, RuntimeError, ValueError):
        path = folder / written
        found = False
    if not found:
        path = Path(str(path).replace("\\", "/"))  # it may have been written on Windows
    matches = []
    with suppress(OSError, ValueError):
        if "*" in path.name:
            pattern = path.name.replace("[", "[[]")  # a bracket stands for itself
            matches = [str(match) for match in sorted(path.parent.glob(pattern))]
    if len(matches) > 1:
        return matches
    return matches[0] if matches else str(path)


def file_digest(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
