"""From a scenario to the system that its fleets meet: time, grid, demand, market and windows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.negotiation import Options
from flexmarket.coordination.scheme import Coordination
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.grid.feeders import Subgrid, System
from flexmarket.horizon import OUTAGE, TRIP, Calendar, Horizon
from flexmarket.markets.market import CopperPlate, Demand, Market
from flexmarket.markets.supply import Infeed
from flexmarket.protocol.wire import Json
from flexmarket.scenario import schema
from flexmarket.scenario.clock import make_timeline
from flexmarket.scenario.documents.document import FORMAT, ScenarioSource, read_document
from flexmarket.scenario.documents.validation import Model, kind_in, parse, parse_strictly
from flexmarket.scenario.memory import BYTES_PER_BUS_AND_SLOT, refuse_if_too_large
from flexmarket.scenario.metering.sites import Sites, refuse_shared_loads
from flexmarket.scenario.series import SeriesReader
from flexmarket.scenario.system.events import EventTargets, read_calendar
from flexmarket.scenario.system.grid_remarks import remarks_on
from flexmarket.scenario.system.grids import ScenarioGrids
from flexmarket.scenario.system.horizon import (
    check_market_recedes,
    check_receding,
    check_renewable_forecast,
    make_forecast,
    make_horizon,
)
from flexmarket.scenario.system.loads import Loads
from flexmarket.scenario.system.markets import read_nodal_market, read_one_price_market
from flexmarket.scenario.system.supply import (
    Availability,
    read_availability,
    scheduled_infeed,
)
from flexmarket.schemes.catalogue import COORDINATIONS
from flexmarket.simulation.forecast import Forecast
from flexmarket.timeline import Timeline

T = TypeVar("T")


class SystemBuilder:
    """Builds each part when it is first needed, so a fleet's process builds no market.

    Faults that leave the rest readable gather in `faults`.
    """

    def __init__(
        self, source: ScenarioSource, overrides: Mapping[str, object] | None = None
    ) -> None:
        self.began = perf_counter()
        self.document = read_document(source, overrides)
        self.label = self.document.label
        self.faults = Faults()
        written = self.document.content["format"]
        if written != FORMAT:
            raise InputError(
                f"{self.label}, format: is {written!r}, but this version reads {FORMAT}; "
                "upgrade mosaik-flexmarket"
            )

    def section(self, model: type[Model], key: str) -> Model:
        """The top-level table `key`, checked against `model`."""
        content = getattr(self.top, key)
        return parse(
            model, {} if content is None else content, f"{self.label}, {key}.", self.faults
        )

    def checked(self, read: Callable[[], T]) -> T:
        """Read a part, and raise every fault that is known by then."""
        with self.faults.collect():
            part = read()
        self.faults.raise_if_any()
        return part

    @cached_property
    def top(self) -> schema.TopLevel:
        return parse(schema.TopLevel, self.document.content, f"{self.label}, ", self.faults)

    @cached_property
    def timeline(self) -> Timeline:
        return make_timeline(self.section(schema.Time, "time"), f"{self.label}, time.")

    @cached_property
    def series(self) -> SeriesReader:
        return SeriesReader(self.timeline, self.label)

    @cached_property
    def grids(self) -> ScenarioGrids | None:
        if self.top.grid is None and self.top.feeder:
            raise InputError(f"{self.label}, feeder: hangs from a [grid]; add one, or make it that")
        if self.top.grid is None:
            return None
        main = self.section(schema.Grid, "grid")
        feeders = [
            parse(schema.Feeder, content, f"{self.label}, feeder[{index}].", self.faults)
            for index, content in enumerate(self.top.feeder)
        ]
        # The market and the events are read as written, since their own checks need the grids.
        is_nodal = isinstance(self.top.market, dict) and self.top.market.get("kind") == "nodal"
        trips = [
            (event.get("generator"), event.get("element"))
            for event in self.top.event
            if isinstance(event, dict) and event.get("kind") == TRIP
        ]
        return ScenarioGrids(main, feeders, self.label, is_nodal, trips)

    def grid_remarks(self) -> list[str]:
        """What the model leaves out of the grids, where that can bend the results."""
        if self.grids is None:
            return []
        demand = self.section(schema.Demand, "demand")
        return list(remarks_on(self.grids, demand, self.market.kind == "nodal", self.calendar))

    @cached_property
    def grid(self) -> System | None:
        """The main grid joined with its feeders, before any outage."""
        return None if self.grids is None else self.grids.system()

    def grid_at(self, slot: int) -> System | None:
        """The grid without the branches that are out in this slot."""
        if self.grids is None:
            return None
        return self.grids.system(tuple(self.calendar.out(slot, OUTAGE)))

    @cached_property
    def fleet_names(self) -> list[Any]:
        names = [each.get("name") if isinstance(each, dict) else None for each in self.top.fleet]
        for index, name in enumerate(names):
            if name is not None and name in names[:index]:
                place = f"{self.label}, fleet[{index}].name"
                self.faults.add(place, f"an earlier fleet is called '{name}' too; rename one")
        return names

    @cached_property
    def site_names(self) -> list[str]:
        names = [
            table.get("name", index) if isinstance(table, dict) else index
            for index, table in enumerate(self.top.site)
        ]
        for index, name in enumerate(names):
            if name in names[:index] or name in self.fleet_names:
                problem = f"a fleet or an earlier site is called '{name}' too"
                self.faults.add(f"{self.label}, site[{index}].name", f"{problem}; rename one")
        return [str(name) for name in names]

    @cached_property
    def sites(self) -> dict[str, Sites]:
        """Each `[[site]]`, by its name."""
        found = {}
        faults = Faults()
        for name, content in zip(self.site_names, self.top.site, strict=True):
            with faults.collect():
                place = f"{self.label}, site[{name}]."
                keys = parse_strictly(schema.Site, content, place)
                part = self._part_for(content, place)
                demand_mw = partial(self._loads_without_sites.of_part_mw, keys.feeder or "")
                found[name] = Sites(keys, self.series, self.top.seed, part, demand_mw)
        faults.raise_if_any()
        refuse_shared_loads(found.values())
        return found

    @cached_property
    def loads(self) -> Loads:
        """The inflexible loads, with those of the sites."""
        buses = self.grid.bus_numbers if self.grid else np.zeros(1, np.int64)
        loads = self._loads_without_sites
        sites = self.sites.values()
        return loads.adding(sum(each.added_load_mw(buses) for each in sites))

    @cached_property
    def demand(self) -> Demand:
        return self.loads.demand()

    @cached_property
    def availability(self) -> Availability:
        """What each generator can give in each slot. It needs a grid."""
        assert self.grids is not None
        return read_availability(self.grids, self.loads.generator_mw, self.series)

    @cached_property
    def outdoor_c(self) -> Floats:
        if self.top.weather is None:
            raise InputError(f"{self.label}: houses need [weather]; add it, with outdoor_c")
        outdoor_c = self.section(schema.Weather, "weather").outdoor_c
        return self.series.read(outdoor_c, "weather.outdoor_c", "temperature", at_least=-100.0)

    @cached_property
    def calendar(self) -> Calendar:
        """When the events occur. It is empty for a scenario without any."""
        if not self.top.event:
            return Calendar([])
        is_nodal = self.market.kind == "nodal"
        targets = EventTargets(self.grid, is_nodal, self.top.fleet, lambda: self.demand)
        seed = self.top.seed
        return read_calendar(self.top.event, targets, self.timeline, seed, self.label, self.faults)

    @cached_property
    def market(self) -> schema.Market:
        """The keys of `[market]`. `new_market` makes the market itself."""
        place = f"{self.label}, market."
        kind = kind_in(self.top.market, schema.MARKETS, place, "a market")
        spec = self.section(schema.MARKETS[kind], "market")
        known = COORDINATIONS[kind]
        for key, names in (("coordination", [spec.coordination]), ("compare", spec.compare)):
            for name in names:
                if name not in known:
                    fix = suggest(name, known)
                    self.faults.add(place + key, f"a {kind} market has no '{name}'; {fix}")
        return spec

    @cached_property
    def new_market(self) -> Callable[[], Market]:
        """Makes a market, so that each coordination can have its own."""
        if isinstance(self.market, schema.NodalMarket):
            return self._nodal_market(self.market)
        with_one_price = read_one_price_market(self.market, self.series, self.faults)
        return partial(with_one_price, self._copper_plate())

    @cached_property
    def coordinations(self) -> dict[str, type[Coordination]]:
        """The run's own, and then those that it is compared with."""
        known = COORDINATIONS[self.market.kind]
        names = (self.market.coordination, *self.market.compare)
        return {name: known[name] for name in names if name in known}

    @cached_property
    def plans_ahead(self) -> bool:
        return COORDINATIONS[self.market.kind]["equilibrium"].plans_ahead

    @cached_property
    def receding(self) -> schema.Receding | None:
        """Events alone make a run with one window, which is cleared again only after a failure."""
        if self.top.receding is None and not self.top.event:
            return None
        if not self.plans_ahead:
            raise InputError(
                f"{self.label}: a {self.market.kind} market clears each slot alone, and has no "
                "[receding] or [[event]]; take them out"
            )
        check_market_recedes(self.market, self.coordinations, self.label, self.faults)
        if self.top.receding is None:
            slots = self.timeline.slots
            return schema.Receding(window_slots=slots, every_slots=slots)
        keys = self.section(schema.Receding, "receding")
        check_receding(keys, self.label, self.faults)
        check_renewable_forecast(self.top, self.label, self.faults)
        return keys

    @cached_property
    def horizon(self) -> Horizon:
        return make_horizon(self.receding, self.timeline.slots, self.calendar, self.plans_ahead)

    @cached_property
    def forecast(self) -> Forecast:
        def grid_without(circuits: tuple[int, ...]) -> System | None:
            return None if self.grids is None else self.grids.system(circuits)

        return make_forecast(
            self.receding, self.horizon, self.loads, self.series, self.top.seed, grid_without
        )

    @cached_property
    def options(self) -> Options:
        options = Options(**self.market.model_dump(include={each.name for each in fields(Options)}))
        return replace(options, behaviour=self.receding.bidding) if self.receding else options

    @cached_property
    def _loads_without_sites(self) -> Loads:
        cells = self.timeline.slots * (len(self.grid.bus_numbers) if self.grid else 1)
        needed_bytes = BYTES_PER_BUS_AND_SLOT * cells
        refuse_if_too_large(needed_bytes, f"{self.label}, time.slots", "use fewer")
        return Loads(self.section(schema.Demand, "demand"), self.grids, self.series)

    def _nodal_market(self, spec: schema.NodalMarket) -> Callable[[], Market]:
        if self.grids is None:
            fix = 'add one with case = "pjm5", or with generators at bus 0'
            raise InputError(f"{self.label}: a nodal market needs a [grid]; {fix}")
        if not len(self.grids.system().generators.bus):
            fix = "add a [[grid.generator]], an import_price or a case"
            raise InputError(f"{self.label}, grid: a nodal market needs a generator; {fix}")
        return read_nodal_market(
            spec, self.grids, self.availability, self.demand, self.series, self.faults
        )

    def _copper_plate(self) -> CopperPlate:
        if self.grids is None:
            infeed = Infeed.without_grid(self.timeline.slots)
            return CopperPlate(self.timeline, np.zeros(1, np.int64), self.demand, infeed)
        grid = self.grids.system()
        if self.grids.generators or self.grids.spec.import_price is not None or grid.is_secured:
            fix = "count in a nodal market only; take them out, or use one"
            self.faults.add(f"{self.label}, grid", f"security, generators and import_price {fix}")
        infeed = scheduled_infeed(grid, self.loads.generator_mw)
        return CopperPlate(self.timeline, grid.bus_numbers, self.demand, infeed)

    def _part_for(self, fleet: Json, place: str) -> Subgrid | None:
        """The grid or feeder of a fleet or a site. None if there is only bus 0."""
        if self.grids is not None:
            part = self.grids.part(str(fleet.get("feeder", "")), f"{place}feeder")
            # Without a case, devices lie at bus 0 just as they do without a grid.
            return part if part.name or self.grids.has_case else None
        if "feeder" in fleet:
            raise InputError(f"{place}feeder: there is no [grid]; add one, or drop this key")
        return None
