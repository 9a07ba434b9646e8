"""A `[[site]]` of the scenario: where its sites are, their load and limits, and their devices."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.sites.meters import SiteData
from flexmarket.arrays import Floats, Ints
from flexmarket.devices import KINDS
from flexmarket.errors import Faults, InputError, counted
from flexmarket.grid.feeders import Subgrid
from flexmarket.protocol.quantities import KW_PER_MW
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.drawing import stream
from flexmarket.scenario.fleets.placement import apportion, name_places
from flexmarket.scenario.fleets.specification import LIKE_THE_LOADS, name_buses
from flexmarket.scenario.metering.site_loads import grid_loads, load_by_bus_mw, read_load_kw
from flexmarket.scenario.metering.tariffs import describe_tariff, read_tariff
from flexmarket.scenario.series import SeriesReader


class _OwnLoads(NamedTuple):
    """Where the sites are, and their own load. The other fields are those of `SiteData`."""

    bus: Ints
    numbers: Ints
    load_shapes_kw: Floats
    load_shape: Ints
    load_factor: Floats


class Sites:
    """The sites of one `[[site]]`."""

    def __init__(
        self,
        keys: schema.Site,
        series: SeriesReader,
        seed: int,
        part: Subgrid | None,
        demand_mw: Callable[[], Floats],
    ) -> None:
        """`demand_mw` gives that of the loads at each bus of `part`."""
        self.name = keys.name
        self._seed = seed
        self._timeline = series.timeline
        self.feeder = keys.feeder
        key = f"site[{keys.name}]"
        self.place = f"{series.label}, {key}"
        faults = Faults()
        self.are_grid_loads = keys.bus == LIKE_THE_LOADS and keys.count is None and part is not None
        with faults.collect():
            tariff = read_tariff(keys.tariff, f"{key}.tariff", series)
        limits_kw = {}
        for name in ("import_limit_kw", "export_limit_kw"):
            limits_kw[name] = np.full(series.timeline.slots, np.inf)
            if (written := getattr(keys, name)) is not None:
                with faults.collect():
                    limits_kw[name] = series.read(written, f"{key}.{name}", "site power", 0.0)
        with faults.collect():
            if part is not None and self.are_grid_loads:
                own = self._take_grid_loads(keys, part, demand_mw())
            else:
                own = self._place(keys, part, read_load_kw(keys.load_kw, f"{key}.load_kw", series))
        faults.raise_if_any()
        self.bus = own.bus
        self.data = SiteData(
            name=keys.name,
            label=f"{self.place}, site",
            numbers=own.numbers,
            load_shapes_kw=own.load_shapes_kw,
            load_shape=own.load_shape,
            load_factor=own.load_factor,
            import_limit_kw=limits_kw["import_limit_kw"],
            export_limit_kw=limits_kw["export_limit_kw"],
            tariff=tariff,
        )
        self._refuse_overload()

    def __len__(self) -> int:
        return len(self.bus)

    def at(self, positions: Ints) -> SiteData:
        """Some of the sites."""
        data = self.data
        return replace(
            data,
            numbers=data.numbers[positions],
            load_shape=data.load_shape[positions],
            load_factor=data.load_factor[positions],
        )

    def added_load_mw(self, bus_numbers: Ints) -> Floats | float:
        """What the sites add to the inflexible demand, as buses × slots."""
        if self.are_grid_loads:
            return 0.0
        return load_by_bus_mw(self.data.load_shapes_kw, self.data.load_shape, self.bus, bus_numbers)

    def sites_of(self, fleet: schema.Fleet, devices: Ints) -> Ints:
        """The position of each device's site. The sites take turns, in order or at random."""
        if fleet.per_site is None and fleet.placement != "random":
            return devices % len(self)
        return stream(self._seed, fleet.name, "site").permutation(len(self))[devices % len(self)]

    def describe(self) -> Iterator[str]:
        """Lines for `flexmarket check`."""
        data = self.data
        where = f"{counted(len(self), 'site')}, at {name_places(self.bus)}"
        yield f"{where}, one for each load" if self.are_grid_loads else where
        energy_kwh = data.load_shapes_kw.sum(axis=1)[data.load_shape] * data.load_factor
        highest_kw, _ = self._load_range_kw()
        yield (
            f"own load: {energy_kwh.mean() * self._timeline.slot_hours:,.4g} kWh a site, "
            f"and at most {highest_kw.max():,.4g} kW"
        )
        yield describe_tariff(data.tariff)

    def _take_grid_loads(self, keys: schema.Site, part: Subgrid, demand_mw: Floats) -> _OwnLoads:
        if keys.load_kw is not None:
            raise InputError(
                f"{self.place}.load_kw: these sites are the grid's loads, and have their demand; "
                "take this key out, or give a count for sites that come on top"
            )
        loads = grid_loads(part)
        if not len(loads.numbers):
            raise InputError(f"{self.place}.bus: the grid has no loads; give a bus number")
        return _OwnLoads(
            bus=part.first_number + part.grid.bus_numbers[loads.position],
            numbers=loads.numbers,
            load_shapes_kw=KW_PER_MW * demand_mw,
            load_shape=loads.position,
            load_factor=loads.share,
        )

    def _place(self, keys: schema.Site, part: Subgrid | None, load_kw: Floats) -> _OwnLoads:
        """Sites that come on top of the grid's loads. They take the rows of `load_kw` in turn."""
        count = keys.count or len(load_kw)
        place = f"{self.place}.bus"
        if count < len(load_kw):
            raise InputError(
                f"{self.place}.count: is {count}, but load_kw has {len(load_kw):,} columns; raise "
                "it, or take it out"
            )
        if part is None:
            if keys.bus not in (None, 0, LIKE_THE_LOADS):
                raise InputError(f"{place}: there is no [grid]; add one, or drop this key")
            bus = np.zeros(count, np.int64)
        elif keys.bus == LIKE_THE_LOADS:
            if not (part.grid.load_mw > 0).any():
                raise InputError(f"{place}: the grid has no loads; give a bus number")
            rng = stream(self._seed, self.name, "bus")
            bus = part.first_number + apportion(count, part.grid, rng)
        elif keys.bus in part.grid.bus_numbers:
            bus = np.full(count, part.first_number + int(keys.bus or 0))
        else:
            problem = "is missing" if keys.bus is None else f"{keys.bus} is not a bus of the grid"
            fix = f'{name_buses(part.grid.bus_numbers)}, or "{LIKE_THE_LOADS}"'
            raise InputError(f"{place}: {problem}; {fix}")
        return _OwnLoads(
            bus=bus,
            numbers=np.arange(count),
            load_shapes_kw=load_kw,
            load_shape=np.arange(count) % len(load_kw),
            load_factor=np.ones(count),
        )

    def _load_range_kw(self) -> tuple[Floats, Floats]:
        """The highest and the lowest load of any site, in each slot."""
        data = self.data
        shape, factor = np.unique([data.load_shape, data.load_factor], axis=1)
        load_kw = data.load_shapes_kw[shape.astype(int)] * factor[:, None]
        return load_kw.max(axis=0), load_kw.min(axis=0)

    def _refuse_overload(self) -> None:
        data = self.data
        highest_kw, lowest_kw = self._load_range_kw()
        for way, sign, most_kw, limit_kw in (
            ("import", 1, highest_kw, data.import_limit_kw),
            ("export", -1, -lowest_kw, data.export_limit_kw),
        ):
            is_broken = most_kw > limit_kw * (1 + 1e-9)
            if is_broken.any():
                slot = int(is_broken.argmax())
                site = data.numbers[(sign * data.load_kw(slice(slot, slot + 1))).argmax()]
                raise InputError(
                    f"{data.label} {site}, slot {slot} ({self._timeline.label(slot)}): its own "
                    f"load of {sign * most_kw[slot]:,.6g} kW breaks {way}_limit_kw = "
                    f"{limit_kw[slot]:g}; raise that to {most_kw.max():,.6g}, or correct the load"
                )


def refuse_shared_loads(all_sites: Iterable[Sites]) -> None:
    """A load of the grid can be only one site."""
    first: dict[str | None, Sites] = {}
    for sites in all_sites:
        if not sites.are_grid_loads:
            continue
        other = first.setdefault(sites.feeder, sites)
        if other is not sites:
            fix = "give a count for sites that come on top, or name a feeder"
            raise InputError(f"{sites.place}.bus: the loads are the sites '{other.name}'; {fix}")


def with_count_at_sites(
    fleet: schema.Fleet, written: Collection[str], place: str, sites: Sites | None
) -> schema.Fleet:
    """A fleet's keys, with the `count` that `per_site` gives. `written` names all of them."""
    is_metered = sites is not None or fleet.tariff is not None or fleet.responsive_share < 1
    if is_metered and KINDS[fleet.kind].is_continuum:
        fix = "take out site, tariff and responsive_share, or use single devices"
        raise InputError(f"{place}kind: a continuum has no devices to meter or pick; {fix}")
    if sites is None:
        if fleet.per_site is not None:
            raise InputError(f"{place}per_site: needs a `site`; name one, or give count")
        return fleet
    if taken := [key for key in ("bus", "feeder", "tariff") if key in written]:
        raise InputError(
            *(f"{place}{key}: the fleet's site has this; give it there" for key in taken)
        )
    if fleet.addresses:
        raise InputError(
            f"{place}addresses: a site's devices are planned in one place; take it out"
        )
    if fleet.per_site is None:
        return fleet
    if fleet.count is not None:
        raise InputError(f"{place}per_site: give this or count, not both")
    count = round(fleet.per_site * len(sites))
    if count == 0:
        problem = f"{fleet.per_site:g} a site, for {counted(len(sites), 'site')}, gives no device"
        raise InputError(f"{place}per_site: {problem}; raise it, or take the fleet out")
    return fleet.model_copy(update={"count": count})
