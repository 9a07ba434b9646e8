"""A scenario as plain data: found, read, and changed by overrides."""

from __future__ import annotations

import json
import re
import shutil
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
from pydantic import BaseModel

from flexmarket.errors import Faults, InputError, suggest
from flexmarket.examples import builtin_scenarios
from flexmarket.protocol.wire import Json
from flexmarket.readers.grids.loading import grid_file
from flexmarket.readers.series.indexed import INDEXED_KEYS, has_time_index
from flexmarket.readers.text import read_text
from flexmarket.scenario.documents.attachments import GivenNet, is_attachment, table_file
from flexmarket.scenario.documents.bounds import (
    MAX_SCENARIO_BYTES,
    refuse_large_numbers,
    refuse_long_keys,
    too_deep,
)
from flexmarket.scenario.documents.paths import anchored, file_digest, files_in, with_paths
from flexmarket.scenario.documents.plain import given_keys, plain, with_times

FORMAT = 1

ScenarioSource = str | Path | Mapping[str, object] | BaseModel


@dataclass(frozen=True)
class Document:
    """A scenario as TOML would give it, after its overrides and before any check."""

    content: Json
    """Its paths are absolute, so it runs from anywhere."""
    label: str
    """What messages call it."""
    path: Path | None

    @property
    def portable(self) -> Json:
        """The content for another process. Raises InputError if it holds a function."""

        def refuse(value: object) -> str:
            raise InputError(
                f"{self.label}: {_name_object(value)} cannot be saved or sent to another process; "
                "give numbers in its place, or pass the scenario to flexmarket.run"
            )

        return self._with_files(refuse)

    @cached_property
    def storable(self) -> Json:
        """Functions are named, not stored: reading a scenario never runs code."""
        return with_paths(self._with_files(_name_object), _beside_the_scenario)

    def store(self, path: Path) -> None:
        """Write the scenario as TOML, and beside it the files of its DataFrames and nets."""
        for source in files_in(self._with_files(_name_object)):
            if is_attachment(source.name) and not (path.parent / source.name).exists():
                shutil.copyfile(source, path.parent / source.name)
        path.write_text(tomli_w.dumps(self.storable), "utf-8")

    def input_hashes(self) -> dict[str, str]:
        """The SHA-256 of the scenario's file and of every file that it names."""
        grids = filter(None, [self.content.get("grid"), *self.content.get("feeder", [])])
        files = [self.path, *files_in(self.content), *(grid_file(x.get("case")) for x in grids)]
        return {
            _beside_the_scenario(str(path)): f"sha256:{file_digest(path)}"
            for path in dict.fromkeys(filter(None, files))
        }

    def _with_files(self, other: Callable[[object], str]) -> Json:
        """The content with a file for each net. `other` gives the text for any other object."""

        def text(value: object) -> str:
            return str(value.path) if isinstance(value, GivenNet) else other(value)

        return dict(json.loads(json.dumps(self.content, default=text)))


def read_document(
    source: ScenarioSource, overrides: Mapping[str, object] | None = None
) -> Document:
    """Read a scenario in any of its forms, and change the keys in `overrides`."""
    folder = Path.cwd()
    path = None
    if isinstance(source, Mapping | BaseModel):
        content = given_keys(source) if isinstance(source, BaseModel) else dict(source)
        label = name = "scenario"
    else:
        path = Path(source)
        label = str(source)
        if label in builtin_scenarios() and not path.is_file():
            path = builtin_scenarios()[label]
        else:
            path = _find_file(path)
            folder = path.absolute().parent
        content = _parse(read_text(path), label)
        name = path.stem
    content = plain({"format": FORMAT, "name": name, **content}, label)
    faults = Faults()
    for key, value in (overrides or {}).items():
        with faults.collect():
            place = f"--set {key:.80}"
            parts = re.split(r"[.[]", key)
            _override(content, key, plain(value, place, len(parts), parts[-1]))
    faults.raise_if_any()
    content = {key: with_times(item, f"{label}, {key}") for key, item in content.items()}
    _devices_as_files(content, label)
    _loads_as_files(content, label)
    refuse_large_numbers(content, label)
    return Document(with_paths(content, partial(anchored, folder=folder)), label, path)


def parse_assignment(text: str) -> tuple[str, object]:
    """KEY=VALUE, where the value is TOML, or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as market.gap=1e-4")
    place = f"--set {key.strip():.80}"
    refuse_long_keys(value, place)
    try:
        return key.strip(), tomllib.loads(_with_plain_paths(f"value = {value}"))["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()
    except RecursionError:
        raise too_deep(place) from None
    except ValueError:
        raise _too_many_digits(place) from None


def _named_tables(content: Json, key: str) -> Iterator[tuple[str, Json]]:
    """The tables in a list such as `fleet`, each with its name. Nothing is checked yet."""
    tables = content.get(key)
    if not isinstance(tables, list):
        return
    for number, table in enumerate(tables):
        if isinstance(table, dict):
            yield str(table.get("name", number)), table


def _devices_as_files(content: Json, label: str) -> None:
    for name, fleet in _named_tables(content, "fleet"):
        if "devices" not in fleet:
            continue
        frame = fleet.pop("devices")
        place = f"{label}, fleet[{name}].devices"
        if not isinstance(frame, pd.DataFrame):
            fix = "a number of devices is `count`, and a path is `file`"
            raise InputError(f"{place}: should be a pandas DataFrame; {fix}")
        if "file" in fleet:
            raise InputError(f"{place}: give this or file, not both")
        fleet["file"] = str(table_file(frame, name, place))


def _loads_as_files(content: Json, label: str) -> None:
    for name, site in _named_tables(content, "site"):
        frame = site.get("load_kw")
        if not isinstance(frame, pd.DataFrame):
            continue
        if isinstance(frame.index, pd.DatetimeIndex):
            frame = frame.rename_axis("time")
        place = f"{label}, site[{name}].load_kw"
        site["load_kw"] = {"file": str(table_file(frame, name, place))}


def _beside_the_scenario(path: str) -> str:
    return Path(path).name if is_attachment(Path(path).name) else path


def _find_file(path: Path) -> Path:
    try:
        if (path / "scenario.toml").is_file():
            path = path / "scenario.toml"
        size = path.stat().st_size if path.exists() else None
    except OSError as error:
        raise InputError(f"{path!s:.200}: the file cannot be read ({error.strerror})") from None
    if size is None:
        fix = suggest(str(path), builtin_scenarios())
        raise InputError(f"{path}: no such file or built-in scenario; give a path, or {fix}")
    if size > MAX_SCENARIO_BYTES:
        raise InputError(
            f"{path}: the scenario is larger than {MAX_SCENARIO_BYTES // 2**20} MiB; move its long "
            "lists into files"
        )
    return path


def _parse(text: str, label: str) -> Json:
    refuse_long_keys(text, label)
    try:
        return tomllib.loads(_with_plain_paths(text))
    except RecursionError:
        raise too_deep(label) from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        if "\\" in line:
            fix = "write a path with / or put it in 'single quotes'"
        elif re.search("[“”‘’]", line):
            fix = "use straight quotes"
        elif "\N{NO-BREAK SPACE}" in line:
            fix = "it holds a no-break space, so type its spaces again"
        else:
            fix = 'write key = value, with text in "quotes" and a point in numbers'
        raise InputError(f"{label}: not valid TOML: {error}, in `{line}`; {fix}") from None
    except ValueError:
        raise _too_many_digits(label) from None


def _too_many_digits(place: str) -> InputError:
    return InputError(f"{place}: a number has thousands of digits; shorten it")


def _with_plain_paths(text: str) -> str:
    """In a path that was pasted from Windows, a backslash escapes nothing."""

    def doubled(found: re.Match[str]) -> str:
        is_pasted = "\\" in re.sub(r"\\(\\|u[\da-fA-F]{4}|U00[\da-fA-F]{6})", "", found[0])
        return found[0].replace("\\", "\\\\") if is_pasted else found[0]

    return re.sub(r'\b(?:file|case) *= *"[^"\n]*[^"\n\\]"', doubled, text)


def _name_object(value: object) -> str:
    return f"<from Python: {getattr(value, '__name__', type(value).__name__)}>"


def _override(content: Json, key: str, value: object) -> None:
    """An entry of a list is picked by its name or its position. None takes a key out."""
    *parents, last = re.sub(r"\[(\w+)\]", r".\1", key).split(".")
    table: Any = content
    for part in parents:
        if isinstance(table, list):
            table = table[_position(table, part, key)]
            continue
        if not isinstance(table, dict):
            break
        if has_time_index(table.get(part)) and last in INDEXED_KEYS:
            table[part] = {"values": table[part]}
        elif not _is_table_or_tables(table.get(part)):
            table[part] = {}
        table = table[part]
    if isinstance(table, list):
        table[_position(table, last, key)] = value
    elif not isinstance(table, dict):
        raise InputError(f"--set {key}: '{parents[-1]}' has no keys; set it as a whole")
    elif value is None:
        table.pop(last, None)
    else:
        table[last] = value


def _is_table_or_tables(value: object) -> bool:
    if isinstance(value, list) and value:
        return isinstance(value[0], dict)
    return isinstance(value, dict)


def _position(entries: list[object], part: str, key: str) -> int:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if part in names:
        return names.index(part)
    if part.isdecimal() and len(part) < 10 and int(part) < len(entries):
        return int(part)
    known = [str(name or position) for position, name in enumerate(names)]
    raise InputError(f"--set {key}: there is no entry '{part}'; {suggest(part, known)}")
