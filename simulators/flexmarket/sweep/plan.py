"""The runs of a sweep, and the check that at least one of them can start."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from os.path import commonpath
from pathlib import Path

import cloudpickle

from flexmarket.errors import InputError
from flexmarket.readers.grids.rts_gmlc import source_files, source_folder
from flexmarket.readers.limits import check_size
from flexmarket.scenario.document import Document, ScenarioSource, read_document
from flexmarket.scenario.paths import with_paths
from flexmarket.sweep.axes import Axes, Choice
from flexmarket.sweep.spec import RunSpec, blames_the_machine, digest_of, fleet_texts


@dataclass(frozen=True)
class SweepRun:
    """One combination of the varied values."""

    number: int
    choices: dict[str, Choice]
    spec: RunSpec | None
    """None if the scenario or a file could not be read; `faults` then says why."""
    faults: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        values = ", ".join(f"{key}={choice.text}" for key, choice in self.choices.items())
        return f"run {self.number} ({values})"


class SweepPlan:
    """Every combination of the axes' values, each applied to the scenario."""

    def __init__(self, scenario: ScenarioSource, axes: Axes, fixed: Mapping[str, object]) -> None:
        self.axes = axes
        self._scenario = scenario
        self._fixed = fixed
        base = read_document(scenario, fixed).content
        self.name = str(base["name"])
        self.currency = str(base.get("currency", ""))
        name_file = cache(_travelling_name)
        self.runs = [
            self._run(number, dict(zip(axes, choices, strict=True)), name_file)
            for number, choices in enumerate(product(*axes.values()))
        ]

    def check(self, runs_here: bool) -> None:
        """Raises the first run's faults, unless some run has none."""
        first: list[str] = []
        for run in self.runs:
            faults = list(run.faults) or self._faults_of(run)
            if run.spec and not runs_here:
                faults = [fault for fault in faults if not blames_the_machine(fault)]
            if not faults:
                return
            first = first or faults
            if self._keeps_its_keys and any(": unknown key;" in fault for fault in faults):
                raise InputError(*faults)
        raise InputError(f"No combination can run. In {self.runs[0].title}:", *first)

    @property
    def _keeps_its_keys(self) -> bool:
        """Then a key that is unknown in one run is unknown in all, and they need no reading."""
        return not any(
            key.endswith("kind") or not isinstance(choice.value, str | int | float)
            for key, choices in self.axes.items()
            for choice in choices
        )

    def _faults_of(self, run: SweepRun) -> list[str]:
        from flexmarket.scenario.build import RunBuilder

        try:
            RunBuilder(self._scenario, self._overrides(run.choices)).check()
        except InputError as error:
            return error.faults
        except MemoryError:
            return ["This machine's memory is too small; use fewer devices or slots."]
        return []

    def _overrides(self, choices: dict[str, Choice]) -> dict[str, object]:
        return {**self._fixed, **{key: choice.value for key, choice in choices.items()}}

    def _run(
        self, number: int, choices: dict[str, Choice], name_file: Callable[[str], str]
    ) -> SweepRun:
        try:
            document = read_document(self._scenario, self._overrides(choices))
            return SweepRun(number, choices, _pack(document, name_file))
        except InputError as error:
            faults = tuple(fault.replace("--set ", "--vary ", 1) for fault in error.faults)
            return SweepRun(number, choices, None, faults)


def _pack(document: Document, name_file: Callable[[str], str]) -> RunSpec:
    files: dict[str, str] = {}

    def rename(path: str) -> str:
        if folder := source_folder(Path(path)):
            return _pack_folder(folder.resolve(), files, name_file)
        files[name_file(path)] = path
        return name_file(path)

    content = with_paths(document.portable, rename)
    return RunSpec(content, files, document.label, _own_kinds(fleet_texts(content, "kind")))


def _pack_folder(folder: Path, files: dict[str, str], name_file: Callable[[str], str]) -> str:
    """Each file travels as DIGEST/PLACE, and the worker puts it in its place in one folder."""
    members = source_files(folder)
    top = Path(commonpath([folder.parent, *members]))
    digests = {x.relative_to(top).as_posix(): name_file(str(x)).partition("/")[0] for x in members}
    whole = hashlib.sha256(repr(digests).encode()).hexdigest()[:32]
    files |= {f"{digest}/{whole}/{place}": str(top / place) for place, digest in digests.items()}
    return f"{whole}/{folder.relative_to(top).as_posix()}"


def _own_kinds(names: list[str]) -> bytes:
    """A user's kinds of device, with their code, since no worker has imported them."""
    from flexmarket.devices import KINDS

    kinds = {name: KINDS[name] for name in names if name in KINDS}
    own = {name: x for name, x in kinds.items() if not x.__module__.startswith("flexmarket.")}
    if not own:
        return b""
    modules = {sys.modules.get(kind.__module__) for kind in own.values()} - {None}
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(own))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _travelling_name(written: str) -> str:
    """The file's own name stays, because readers go by its ending."""
    path = Path(written)
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file; check the path")
        check_size(path, path.stat().st_size)
        return f"{digest_of(path)}/{path.name}"
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror})") from None
