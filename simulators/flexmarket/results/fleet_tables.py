"""The rows that fleets and sites give to the results' tables in a slot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from flexmarket.aggregators.bills import joined_figures
from flexmarket.aggregators.device_group import SAMPLED_DEVICES, DeviceGroup
from flexmarket.aggregators.sites.portfolio import SitePortfolio
from flexmarket.arrays import Columns, Ints, Rows
from flexmarket.results.device_tables import device_table
from flexmarket.scenario.fleets.aggregators import BusGroup


class FleetPart(NamedTuple):
    """Some of a fleet's devices, as the scenario gave them and as they are now."""

    group: BusGroup
    devices: DeviceGroup

    def numbers(self, devices: Ints) -> Ints:
        """What the results call some of them."""
        return self.group.fleet.numbers[self.group.numbers[devices]]


def fleet_rows(parts: Sequence[FleetPart], slot: int) -> Iterator[Columns]:
    """One fleet's rows of the table `fleets`."""
    for bus, here in groupby(parts, lambda part: part.group.bus):
        rows = [(group.data.count, devices.fleet_row(slot) or {}) for group, devices in here]
        if len(rows) == 1:
            ((_, row),) = rows
        else:
            joined = joined_figures(rows)  # type: ignore[arg-type]
            row = {name: float(figure) for name, figure in joined.items()}
        yield {"fleet": parts[0].group.name, "bus": bus, **row}


def as_columns(rows: Sequence[Columns]) -> Columns:
    """Rows of the table `fleets`. A power that a row lacks is 0, and any other figure unknown."""
    keys = dict.fromkeys(key for row in rows for key in row)
    lacking = {key: 0.0 if key.endswith("_mw") else float("nan") for key in keys}
    return {key: [row.get(key, lacking[key]) for row in rows] for key in keys}


def sample_rows(parts: Sequence[FleetPart], slot: int) -> Rows:
    """The first few devices of each part."""
    tables: Rows = {}
    for part in parts:
        for name, rows in part.devices.sample(slot).items():
            numbers = part.numbers(rows["device"])
            names = np.full(len(numbers), part.group.name, object)
            for key, cells in {"fleet": names, **rows, "device": numbers}.items():
                tables.setdefault(name, {}).setdefault(key, []).extend(cells.tolist())
    return tables


def device_tables(
    parts: Sequence[FleetPart], slot: int, schedules: bool
) -> Iterator[tuple[str, pa.Table]]:
    """One fleet's tables with a row for each device, and their names."""
    fleet = parts[0].group.fleet
    for part in parts:
        for name, columns in part.devices.device_tables(slot, schedules):
            yield name, pa.table(columns | {"device": part.numbers(columns["device"])})
    if slot == fleet.timeline.slots - 1:
        found = [(group.numbers, devices.device_columns()) for group, devices in parts]
        yield "devices", device_table(fleet.device_values(), found)
        if stays := fleet.stays_of(parts[0].group.numbers[:SAMPLED_DEVICES]):
            yield "sample_stays", pa.table(stays)
        if fleet.specification.broken:
            places, causes = zip(*fleet.specification.broken, strict=True)
            yield "broken_rows", pa.table({"place": places, "cause": causes})


def site_tables(
    by_bus: Sequence[tuple[int, SitePortfolio, Mapping[str, SitePortfolio]]],
    slot: int,
    schedules: bool,
) -> Iterator[tuple[str, pa.Table]]:
    """Each bus has its sites in the run, and in the coordinations that it is compared with."""
    finished = []
    for bus, own, compared in by_bus:
        if schedules and (cells := own.net_power(slot)):
            yield "site_schedules", pa.table(cells)
        if slot == own.last_slot:
            numbers = own.data.numbers
            columns = {"number": numbers, "bus": np.full(len(numbers), bus), **own.columns()}
            for name, other in compared.items():
                theirs = other.columns()
                for key in ("bill", "payment"):
                    amounts = theirs.get(key, np.full(len(numbers), np.nan))
                    columns[f"{key}_{name.replace('-', '_')}"] = amounts
            finished.append(pa.table(columns))
    if finished:
        yield "sites", pa.concat_tables(finished).sort_by("number")
