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
from flexmarket.scenario.documents.document import Document, ScenarioSource, read_document
from flexmarket.scenario.documents.paths import with_paths
from flexmarket.sweep.axes import Axes, Choice
from flexmarket.sweep.spec import RunSpec, blames_the_machine, digest_of, texts_of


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
            self._planned_run(number, dict(zip(axes, choices, strict=True)), name_file)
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
        """Whether all runs have the same keys. A key that one run does not know then fails all."""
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

    def _planned_run(
        self, number: int, choices: dict[str, Choice], name_file: Callable[[str], str]
    ) -> SweepRun:
        try:
            document = read_document(self._scenario, self._overrides(choices))
            return SweepRun(number, choices, _pack(document, name_file))
        except InputError as error:
            faults = tuple(fault.replace("--set ", "--vary ", 1) for fault in error.faults)
            return SweepRun(number, choices, None, faults)


def _pack(document: Document, name_file: Callable[[str], str]) -> RunSpec:
    """The scenario as it travels to a worker, with each file named by its digest."""
    files: dict[str, str] = {}

    def rename(path: str) -> str:
        if folder := source_folder(Path(path)):
            return _pack_folder(folder.resolve(), files, name_file)
        name = name_file(path)
        files[name] = path
        return name

    content = with_paths(document.portable, rename)
    return RunSpec(content, files, document.label, _own_kinds(texts_of(content, "fleet", "kind")))


def _pack_folder(folder: Path, files: dict[str, str], name_file: Callable[[str], str]) -> str:
    """Add a grid's folder to `files`, and return the name by which the scenario then knows it.

    Each file travels as DIGEST/FOLDER_DIGEST/PLACE. The worker copies it to FOLDER_DIGEST/PLACE,
    which puts the folder together again.
    """
    members = source_files(folder)
    top = Path(commonpath([folder.parent, *members]))
    digests = {}
    for member in members:
        digest, _, _ = name_file(str(member)).partition("/")
        digests[member.relative_to(top).as_posix()] = digest
    folder_digest = hashlib.sha256(repr(digests).encode()).hexdigest()[:32]
    for place, digest in digests.items():
        files[f"{digest}/{folder_digest}/{place}"] = str(top / place)
    return f"{folder_digest}/{folder.relative_to(top).as_posix()}"


def _own_kinds(names: list[str]) -> bytes:
    """A user's kinds of device, with their code, since no worker has imported them."""
    from flexmarket.devices import KINDS

    own = {
        name: KINDS[name]
        for name in names
        if name in KINDS and not KINDS[name].__module__.startswith("flexmarket.")
    }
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
    """DIGEST/NAME. The file keeps its name, because its ending tells the readers its format."""
    path = Path(written)
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file; check the path")
        check_size(path, path.stat().st_size)
        return f"{digest_of(path)}/{path.name}"
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror})") from None
