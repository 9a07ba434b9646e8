"""A whole scenario as one typed object."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Annotated, Self

import pandas as pd
from pydantic import BeforeValidator, Field, SerializeAsAny

from flexmarket.devices import KINDS
from flexmarket.errors import InputError
from flexmarket.scenario.documents.attachments import is_attachment
from flexmarket.scenario.documents.document import FORMAT, ScenarioSource, read_document
from flexmarket.scenario.documents.paths import with_paths
from flexmarket.scenario.documents.plain import given_keys
from flexmarket.scenario.documents.validation import kind_in, parse_strictly, worded
from flexmarket.scenario.schema.base import Section, Whole
from flexmarket.scenario.schema.devices import FLEETS, Fleet, PlacedFleet
from flexmarket.scenario.schema.fleet import Weather
from flexmarket.scenario.schema.grid import Demand, Feeder, Grid
from flexmarket.scenario.schema.market import MARKETS, Market
from flexmarket.scenario.schema.receding import EVENTS, Event, Receding
from flexmarket.scenario.schema.site import Site
from flexmarket.scenario.schema.time import Time
from flexmarket.scenario.schema.top import Mosaik


def _by_kind(tables: Callable[[], Mapping[str, type[Section]]], what: str) -> BeforeValidator:
    """Checks a table against the class that its `kind` names."""

    def typed(content: object) -> Section:
        known = tables()
        try:
            return parse_strictly(known[kind_in(content, known, ".", what)], content, ".")
        except InputError as error:
            raise worded(*error.faults) from None

    return BeforeValidator(typed)


def _fleets() -> dict[str, type[PlacedFleet]]:
    return {name: FLEETS.get(name, Fleet) for name in KINDS}


_Market = Annotated[SerializeAsAny[Market], _by_kind(lambda: MARKETS, "a market")]
_Fleet = Annotated[SerializeAsAny[PlacedFleet], _by_kind(_fleets, "a device")]
_Event = Annotated[SerializeAsAny[Event], _by_kind(lambda: EVENTS, "an event")]


class Scenario(Section):
    """A study, with the tables and keys of its TOML file. `flexmarket.run` takes one.

    Each table may also be a dictionary. Keys and types are checked at once, and files and series
    when the scenario is run.
    """

    format: Whole = Field(default=FORMAT, ge=FORMAT, le=FORMAT)
    """The version of this schema."""
    name: str = Field(default="scenario", min_length=1)
    """What results and reports call it. A file that gives no name is called by its own."""
    seed: Whole = Field(default=0, ge=0)
    """The same scenario and seed give the same result."""
    currency: str = ""
    """A label. Nothing is converted."""
    time: Time
    """The slots of the run."""
    market: _Market
    """A `NodalMarket`, a `TariffMarket`, or one of the others."""
    grid: Grid | None = None
    """The main grid. Absent: there is one bus, number 0."""
    feeder: list[Feeder] = []
    """Distribution grids that hang from the main grid."""
    demand: Demand | None = None
    """Inflexible demand and renewable output. Absent: the grid's own loads."""
    weather: Weather | None = None
    """The outdoor temperature, for houses and heat pumps."""
    site: list[Site] = []
    """Homes, depots and other meters, which hold the devices of some fleets."""
    fleet: list[_Fleet] = []
    """The fleets, such as `EV(...)` and `Battery(...)`."""
    receding: Receding | None = None
    """A receding horizon. Absent: the market clears the whole run in advance."""
    event: list[_Event] = []
    """What fails or comes unannounced, such as a `GeneratorTrip`."""
    mosaik: Mosaik | None = None
    """Where the fleets' simulators run."""

    @classmethod
    def load(cls, source: ScenarioSource, overrides: Mapping[str, object] | None = None) -> Self:
        """Read a TOML file, a results folder, a built-in scenario's name or a dictionary."""
        document = read_document(source, overrides)
        return parse_strictly(cls, document.content, f"{document.label}, ")

    def save(self, path: str | Path) -> Path:
        """Write it as a TOML file. DataFrames and pandapower nets become files beside that."""
        path = Path(path)
        document = read_document(self)
        folder = path.absolute().parent

        def within(file: str) -> str:
            """A folder that holds the scenario and its files can then be moved."""
            is_inside = Path(file).is_relative_to(folder) and not is_attachment(Path(file).name)
            return Path(file).relative_to(folder).as_posix() if is_inside else file

        content = with_paths(document.portable, within)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            replace(document, content=content).store(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error}); choose another place") from None
        return path

    def _repr_html_(self) -> str:
        rows = []
        for key, value in given_keys(self).items():
            for table in value if isinstance(value, list) else [value]:
                if isinstance(table, Section):
                    keys = ", ".join(f"{name}={x!r}" for name, x in table.__repr_args__())
                    rows.append((key, type(table).__name__, keys))
        with pd.option_context("display.max_colwidth", None):
            html = pd.DataFrame(rows, columns=["table", "class", "keys"]).to_html(index=False)
        return f"<p><b>{escape(self.name)}</b>, with seed {self.seed}</p>{html}"
