"""The keys that a scenario spells out, table by table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pydantic import BaseModel

from flexmarket.devices.parameters import FleetKey, Parameter
from flexmarket.protocol.wire import Json
from flexmarket.scenario import schema
from flexmarket.scenario.build_fleets import FleetBuilder
from flexmarket.scenario.schema.devices import FLEETS, PlacedFleet
from flexmarket.scenario.system.generators import positions_of

WHOLE_TABLE = ""


@dataclass(frozen=True)
class WrittenKey:
    """A key in one of a checked scenario's tables, or that table as a whole."""

    run: FleetBuilder
    model: type[BaseModel]
    """The class of its table."""
    table_place: str
    table: Json
    position: int = 0
    """The position of the table's fleet, event, generator or grid."""
    site: str | None = None
    """The name of the sites, for their table and their tariff."""
    path: tuple[str, ...] = ()
    """The key, and any keys within it, as in ("total_mw", "scale")."""

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def place(self) -> str:
        return ".".join(filter(None, [self.table_place, self.name]))

    @property
    def value(self) -> object:
        found = self.table
        for part in self.path:
            found = found[part]
        return found

    @property
    def is_default(self) -> bool:
        """A program that writes scenarios may spell out defaults, which nobody has chosen."""
        if not self.path:
            return False
        model = self.model if len(self.path) == 1 else schema.SeriesValues
        field = model.model_fields.get(self.path[-1])
        if field is None:
            return False
        declared = [x.default for x in field.metadata if isinstance(x, Parameter | FleetKey)]
        return self.value in [field.default, *declared]

    def within(self) -> list[WrittenKey]:
        """The keys that its value has in turn."""
        names = self.value if isinstance(self.value, dict) else {}
        return [replace(self, path=(*self.path, name)) for name in names]


def written_tables(run: FleetBuilder) -> Iterator[WrittenKey]:
    """Each table that the scenario has, as a whole."""
    top = run.top
    yield WrittenKey(run, schema.TopLevel, "", run.document.content)
    yield WrittenKey(run, type(run.market), "market", top.market)
    for name, model in (
        ("time", schema.Time),
        ("demand", schema.Demand),
        ("weather", schema.Weather),
        ("receding", schema.Receding),
        ("mosaik", schema.Mosaik),
    ):
        if (table := getattr(top, name)) is not None:
            yield WrittenKey(run, model, name, table)
    yield from _grids(run)
    for name, table in zip(run.site_names, top.site, strict=True):
        yield from _with_tariff(WrittenKey(run, schema.Site, f"site[{name}]", table, site=name))
    for position, table in enumerate(top.fleet):
        kind = FLEETS.get(table["kind"], PlacedFleet)
        place = f"fleet[{run.fleet_names[position]}]"
        yield from _with_tariff(WrittenKey(run, kind, place, table, position))
    for position, table in enumerate(top.event):
        yield WrittenKey(run, schema.EVENTS[table["kind"]], f"event[{position}]", table, position)


def _grids(run: FleetBuilder) -> Iterator[WrittenKey]:
    grids = run.grids
    if grids is None:
        return
    for position, table in enumerate([run.top.grid, *run.top.feeder]):
        model = type(grids.sections[position])
        yield WrittenKey(run, model, grids.places[position], table, position)
    units = grids.system().generators
    for position, keys, place in positions_of(grids.generators, units, run.label):
        table = keys.model_dump(exclude_unset=True)
        yield WrittenKey(run, schema.Generator, place, table, position)


def _with_tariff(owner: WrittenKey) -> Iterator[WrittenKey]:
    yield owner
    if (tariff := owner.table.get("tariff")) is not None:
        yield replace(owner, model=schema.Tariff, table_place=f"{owner.place}.tariff", table=tariff)
