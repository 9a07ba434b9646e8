"""The inflexible load of sites: from a series, from a table, or from the grid's own loads."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import InputError
from flexmarket.grid.feeders import Subgrid
from flexmarket.protocol.quantities import KW_PER_MW
from flexmarket.readers.series.site_columns import load_columns
from flexmarket.readers.tables import read_table
from flexmarket.scenario import schema
from flexmarket.scenario.series import SeriesReader, sources_of

_ALL_VALUES = "all values"
"""What the values are called where they stand in a column for each hour or each day."""


class GridLoads(NamedTuple):
    """The loads of a grid, in the order of their table."""

    numbers: Ints
    position: Ints
    """The position of each load's bus in its part of the grid."""
    share: Floats
    """Each load's share of the demand at that bus."""


def grid_loads(part: Subgrid) -> GridLoads:
    """Loads at one bus share its demand by their sizes."""
    from flexmarket.grid.bare import is_controllable

    net = part.grid.net
    buses = pd.Index(part.grid.bus_numbers)
    loads = net.load[net.load.in_service & ~is_controllable(net, "load") & net.load.bus.isin(buses)]
    position = buses.get_indexer(loads.bus)
    size_mw = (loads.p_mw * loads.scaling).to_numpy(float)
    size = np.where(part.grid.load_mw[position] != 0, size_mw, 1.0)
    share = size / np.bincount(position, size)[position]
    return GridLoads(loads.index.to_numpy(np.int64), position, share)


def read_load_kw(written: schema.Series | None, key: str, series: SeriesReader) -> Floats:
    """Shapes × slots: one shape for all sites, or one for each column of a table."""
    if not isinstance(written, schema.LoadTable):
        return series.read(0.0 if written is None else written, key, "site power")[None]
    table = read_table([*map(Path, written.file)], [], in_parts=True)
    names = load_columns(table, replace(sources_of(written)[0], column=_ALL_VALUES))
    if not names:
        fix = "give it one for each site, beside the time"
        raise InputError(f"{series.label}, {key}: {table.path} has no column of load; {fix}")
    columns = (written.model_copy(update={"column": name}) for name in names)
    shapes = [series.read(each, key, "site power", table=table) for each in columns]
    series.understood[key] = (
        f"{len(names):,} columns, '{names[0]}' to '{names[-1]}'; the last: {series.understood[key]}"
    )
    return np.array(shapes)


def load_by_bus_mw(load_kw: Floats, shape: Ints, bus: Ints, bus_numbers: Ints) -> Floats:
    """Buses × slots, for sites that each have one of the shapes `load_kw`."""
    counts = np.zeros((len(bus_numbers), len(load_kw)))
    np.add.at(counts, (pd.Index(bus_numbers).get_indexer(bus), shape), 1.0)
    return counts @ load_kw / KW_PER_MW
