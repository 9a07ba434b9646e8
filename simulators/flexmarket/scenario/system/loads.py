"""Inflexible demand at each bus: from totals, from a table, or from a grid's own profiles."""

from __future__ import annotations

import re
from copy import copy
from pathlib import Path

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError
from flexmarket.grid.model import GridModel
from flexmarket.markets.market import Demand
from flexmarket.readers.grids.loading import SOURCE_FOLDER
from flexmarket.readers.grids.rts_gmlc import read_hourly_series
from flexmarket.readers.tables import read_table
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.specification import name_buses
from flexmarket.scenario.series import SeriesReader
from flexmarket.scenario.system.grids import ScenarioGrids

_BUS_IN_HEADER = re.compile(r"(?i)(?:bus[ _-]*)?(\d+)(?:\.0)?(?:[ _]*[(\[]?[kMG]?Wh?[)\]]?)?")


class Loads:
    """The demand of the main grid and its feeders, and the generators' profiles, if they have any.

    `generator_mw` is generators × slots, and NaN for a generator without a profile.
    """

    def __init__(
        self, spec: schema.Demand, grids: ScenarioGrids | None, series: SeriesReader
    ) -> None:
        slots = series.timeline.slots
        self._added_mw: Floats | float = 0.0
        self._main = _PartLoads(series, spec, grids.parts[0].grid if grids else None, "demand", 1.0)
        total_mw = self._main.load_mw.sum(axis=0)
        shape = total_mw / total_mw.max() if total_mw.max() > 0 else np.ones(slots)
        self._by_name = {"": self._main}
        self._feeders: list[_PartLoads] = []
        self.generator_mw = self._main.generator_mw
        if grids is None:
            return
        generator_mw = [self._main.generator_mw]
        for keys, part, place in zip(grids.feeders, grids.parts[1:], grids.places[1:], strict=True):
            loads = _PartLoads(series, keys, part.grid, place, shape)
            self._feeders.append(loads)
            self._by_name[part.name] = loads
            generator_mw.append(loads.generator_mw[~part.grid.generators.is_slack])
        # The generators that the scenario adds come last, and have no profile.
        added = grids.system().generators.element.count("added")
        self.generator_mw = np.vstack([*generator_mw, np.full((added, slots), np.nan)])

    def demand(self, total_mw: Floats | None = None, renewable_mw: Floats | None = None) -> Demand:
        """The demand at all buses. A series that is given replaces the main grid's own."""
        main = self._main.demand(total_mw, renewable_mw)
        parts = [main, *(each.demand() for each in self._feeders)]
        return Demand(
            inflexible_mw=np.vstack([part.inflexible_mw for part in parts]) + self._added_mw,
            renewable_mw=np.vstack([part.renewable_mw for part in parts]),
            inflexible_mvar=np.vstack([part.inflexible_mvar for part in parts]),
        )

    def of_part_mw(self, feeder: str) -> Floats:
        """What the loads of a feeder draw, or with "" those of the main grid: buses × slots."""
        return self._by_name[feeder].of_loads_mw

    def adding(self, load_mw: Floats | float) -> Loads:
        """A copy with more inflexible load, which is buses × slots."""
        more = copy(self)
        more._added_mw = load_mw
        return more


class _PartLoads:
    """The demand of the main grid or of one feeder. Unless `spec` gives one, it follows `shape`."""

    def __init__(
        self,
        series: SeriesReader,
        spec: schema.Demand,
        grid: GridModel | None,
        key: str,
        shape: Floats | float,
    ) -> None:
        self._series = series
        self._grid = grid
        self._key = key
        self._place = f"{series.label}, {key}"
        slots = series.timeline.slots
        own_mw = np.zeros(1) if grid is None else grid.load_mw
        own_mvar = np.zeros(1) if grid is None else grid.load_mvar
        total_mw, self._renewable_mw = read_totals(series, spec, key)
        shape = shape * np.ones(slots)
        self.load_mw = np.outer(own_mw, shape)
        self._load_mvar = np.outer(own_mvar, shape)
        self.generator_mw = np.full((len(grid.generators.bus) if grid else 0, slots), np.nan)
        is_given = [total_mw is not None, spec.profiles, spec.by_bus is not None]
        if is_given.count(True) > 1:
            raise InputError(
                f"{self._place}: give one of total_mw, by_bus and profiles, not several"
            )
        folder = None if grid is None else grid.net.get(SOURCE_FOLDER)
        if folder:
            self._take_hourly_series(folder)
        if total_mw is not None:
            self.load_mw, self._load_mvar = self._split(total_mw)
        elif spec.profiles and not folder:
            self._take_profiles()
        elif spec.by_bus is not None:
            self._take_table(spec.by_bus)
        peak_mw = self.load_mw.sum(axis=0).max()
        if spec.peak_mw is not None and peak_mw <= 0:
            raise InputError(
                f"{self._place}.peak_mw: demand is never above 0, so it cannot be rescaled"
            )
        self._scale = 1.0 if spec.peak_mw is None else spec.peak_mw / peak_mw

    def demand(self, total_mw: Floats | None = None, renewable_mw: Floats | None = None) -> Demand:
        load_mw = self.load_mw
        load_mvar = self._load_mvar
        if total_mw is not None:
            load_mw, load_mvar = self._split(total_mw)
        if renewable_mw is None:
            renewable_mw = self._renewable_mw
        renewable_by_bus_mw = np.zeros_like(load_mw)
        if renewable_mw.any():
            renewable_by_bus_mw, _ = self._split(renewable_mw)
        standing_mw = 0.0 if self._grid is None else self._grid.standing_mw[:, None]
        return Demand(
            inflexible_mw=self._scale * load_mw + standing_mw,
            renewable_mw=renewable_by_bus_mw,
            inflexible_mvar=self._scale * load_mvar,
        )

    @property
    def of_loads_mw(self) -> Floats:
        return self._scale * self.load_mw

    def _split(self, total_mw: Floats) -> tuple[Floats, Floats]:
        """A total shared out like the grid's own loads: MW and MVar, each as buses × slots."""
        grid = self._grid
        if grid is None or (len(grid.load_mw) == 1 and grid.load_mw[0] == 0):
            return total_mw[None], np.zeros((1, len(total_mw)))
        own_mw = grid.load_mw.sum()
        if own_mw <= 0:
            raise InputError(
                f"{self._place}: the grid's own loads add up to {own_mw:g} MW, so demand cannot "
                "be split like them; give the grid loads, or use by_bus"
            )
        mw_share = grid.load_mw / own_mw
        mvar_share = grid.load_mvar / own_mw
        return np.outer(mw_share, total_mw), np.outer(mvar_share, total_mw)

    def _take_hourly_series(self, folder: Path) -> None:
        """Take the loads and the available power from the series of RTS-GMLC."""
        assert self._grid is not None
        grid = self._grid
        found = read_hourly_series(folder, self._series.timeline)
        steady = np.ones(self._series.timeline.slots)
        no_profile = np.full(self._series.timeline.slots, np.nan)
        share = np.array([found.load_share.get(bus, steady) for bus in grid.bus_numbers.tolist()])
        self.load_mw = grid.load_mw[:, None] * share
        self._load_mvar = grid.load_mvar[:, None] * share
        self.generator_mw = np.array(
            [found.available_mw.get(name, no_profile) for name in grid.generators.name]
        )

    def _take_profiles(self) -> None:
        from flexmarket.readers.grids.profiles import own_profiles

        grid = self._grid
        found = None if grid is None else own_profiles(grid.net, grid, self._series.timeline)
        if found is None:
            raise InputError(f"{self._place}.profiles: the grid has none; give total_mw or by_bus")
        self.load_mw = found.load_mw
        self._load_mvar = found.load_mvar
        self.generator_mw = found.generator_mw

    def _take_table(self, spec: schema.ByBus) -> None:
        """Buses that the table does not name have no load. Each keeps its own power factor."""
        grid = self._grid
        key = f"{self._key}.by_bus"
        if grid is None or bool(spec.column) != bool(spec.bus_column):
            fix = "needs a [grid]" if grid is None else "takes `column` and `bus_column` together"
            raise InputError(f"{self._place}.by_bus: {fix}; add it")
        wanted = list(filter(None, [spec.column, spec.bus_column]))
        table = read_table([*map(Path, spec.file)], wanted, in_parts=True)
        # Each bus as the table writes it, and the keys that pick its series.
        named: list[tuple[str, dict[str, object]]]
        if spec.bus_column is None:
            named = [
                (name, {"column": name}) for name in table.columns if _BUS_IN_HEADER.fullmatch(name)
            ]
        else:
            cells = table.texts(spec.bus_column).unique()
            named = [(cell, {"where": spec.where | {spec.bus_column: cell}}) for cell in cells]
        if not named:
            fix = "name each after its bus, or give `column` and `bus_column`"
            raise InputError(f"{self._place}.by_bus: no column of {table.path} is a bus; {fix}")
        faults = Faults()
        buses = grid.bus_numbers.tolist()
        self.load_mw[:] = 0.0
        for name, choice in named:
            with faults.collect():
                found = _BUS_IN_HEADER.fullmatch(name)
                if not found or int(found[1]) not in buses:
                    raise InputError(
                        f"{table.path}: '{name}' is no bus of the grid; {name_buses(buses)}"
                    )
                own = spec.model_copy(update=choice)
                power_mw = self._series.read(own, f"{key}, bus {found[1]}", table=table)
                self.load_mw[buses.index(int(found[1]))] += power_mw
        faults.raise_if_any()
        mvar_per_mw = np.zeros(len(buses))
        np.divide(grid.load_mvar, grid.load_mw, out=mvar_per_mw, where=grid.load_mw != 0)
        self._load_mvar = mvar_per_mw[:, None] * self.load_mw


def read_totals(
    series: SeriesReader, spec: schema.Demand, key: str
) -> tuple[Floats | None, Floats]:
    """The total, if the scenario gives one, and renewable output."""
    faults = Faults()
    total_mw = None
    with faults.collect():
        if spec.total_mw is not None:
            total_mw = series.read(spec.total_mw, f"{key}.total_mw")
    with faults.collect():
        renewable_mw = series.read(spec.renewable_mw, f"{key}.renewable_mw")
    faults.raise_if_any()
    return total_mw, renewable_mw
