"""A fleet of the scenario: its devices' values, and their buses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices import KINDS
from flexmarket.devices.parameters import departure_h
from flexmarket.errors import InputError, counted
from flexmarket.grid.feeders import Subgrid
from flexmarket.scenario.fleets.drawing import ROUNDING_H, DailyValues, stream, touches_run
from flexmarket.scenario.fleets.log_years import HISTORY_H
from flexmarket.scenario.fleets.logs import MOST_LISTED, why_no_stay
from flexmarket.scenario.fleets.placement import apportion, name_places, scatter
from flexmarket.scenario.fleets.sources import GivenValues, ValueSource
from flexmarket.scenario.fleets.specification import LIKE_THE_LOADS, FleetSpecification
from flexmarket.scenario.metering.sites import Sites
from flexmarket.timeline import Timeline

_OF_FIRST_STAY = {"arrival", "initial_kwh"}


class _StayCounts(NamedTuple):
    counted: int
    crossing: int
    outside: int
    """Devices that have no stay in the run."""


class Fleet:
    """The devices of one `[[fleet]]`, each with its bus and its drawn values."""

    def __init__(
        self,
        spec: FleetSpecification,
        timeline: Timeline,
        seed: int,
        part: Subgrid | None,
        sites: Sites | None = None,
    ) -> None:
        self.name = spec.section.name
        self.kind = KINDS[spec.section.kind]
        self.place = spec.place
        self.specification = spec
        self.timeline = timeline
        self._seed = seed
        self._part = part
        self.mvar_per_mw = float(np.tan(np.arccos(spec.section.power_factor)))
        self.has_stays = "arrival" in spec.sources
        self.sites = sites
        self.days = DailyValues(spec, timeline, seed)
        rows = self.days.file_rows
        if sites is not None:
            self.bus = sites.bus[self.site]
        elif spec.bus is not None:
            self.bus = spec.bus.typical(rows).astype(np.int64)
        elif part is not None:
            place = scatter if spec.is_nested else apportion
            self.bus = place(len(rows), part.grid, stream(seed, self.name, "bus"))
        if part is not None:
            self.bus += part.first_number

    @cached_property
    def site(self) -> Ints:
        """The position of each device's site among the `sites`."""
        assert self.sites is not None
        return self.sites.sites_of(self.specification.section, self.numbers)

    @cached_property
    def responds(self) -> Mask:
        """Which devices respond to prices. A larger share keeps those of a smaller one."""
        count = len(self.bus)
        share = self.specification.section.responsive_share
        if share == 1:
            return np.ones(count, bool)
        rng = stream(self._seed, self.name, "responds")
        if self.specification.is_nested:
            # Steps of the golden ratio spread evenly, wherever the count cuts them off.
            return (rng.random() + self.numbers * (np.sqrt(5) - 1) / 2) % 1 < share
        return rng.permutation(count) < round(share * count)

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many devices were drawn again, and how many stays the run cuts or leaves out."""
        if not self.has_stays:
            return {"redrawn": self.days.redrawn}
        stays = self._stay_counts
        return {
            "redrawn": self.days.redrawn,
            "stays_cut_at_an_end": stays.crossing,
            "stays_outside_the_run": stays.outside,
        }

    @property
    def stays_in_the_run(self) -> int:
        return self._stay_counts.counted if self.has_stays else 0

    @property
    def facts(self) -> dict[str, object]:
        """The fleet's entry in the summary, as far as it is known before the run."""
        facts: dict[str, object] = {"kind": self.kind.name, **self.counts}
        if self.specification.accounts:
            facts["file_rows"] = self.specification.accounts
        return facts

    @cached_property
    def numbers(self) -> Ints:
        """What the results call each device: its row in the file, unless there is a count."""
        table = self.specification.table
        if table is None or self.specification.section.count is not None:
            return self.specification.first_device + np.arange(len(self.days.file_rows))
        return table.row_numbers[self.days.file_rows]

    def before_the_run(self) -> Fleet | None:
        """The last days of a log before the run, scaled like the fleet."""
        spec = self.specification
        if spec.earlier_rows is None or spec.rows is None:
            return None
        arrival_h = spec.sources["arrival"].typical(spec.earlier_rows)
        rows = spec.earlier_rows[arrival_h > -HISTORY_H]
        if not len(rows):
            return None
        count = max(round(len(rows) * len(self.bus) / len(spec.rows)), 1)
        earlier = replace(spec, rows=rows, section=spec.section.model_copy(update={"count": count}))
        return Fleet(earlier, self.timeline, self._seed, self._part, self.sites)

    def by_bus(self) -> Iterator[tuple[int, Ints]]:
        """Each bus's number, and the positions of the devices there."""
        buses = pd.Series(self.bus)
        for bus, numbers in sorted(buses.groupby(buses).indices.items()):
            yield int(bus), numbers

    def device_values(self) -> dict[str, object]:
        """One row per device. Of several stays: the first arrival, last departure, all energy."""
        columns: dict[str, object] = {"device": self.numbers, "bus": self.bus}
        if self.specification.table is not None and self.specification.section.count is not None:
            columns["file_row"] = self.specification.table.row_numbers[self.days.file_rows]
        if self.specification.section.responsive_share < 1:
            columns["responsive"] = self.responds
        columns |= self.days[0]
        if not self.has_stays:
            return columns
        stays = self._stay(self.days[0])
        seen = np.zeros(len(self.bus), bool)
        for index in self.days.indices:
            inside = self.days.counted(self.days[index])
            if not inside.any():
                continue
            later = self._stay(self.days[index])
            if seen.any():
                for key in stays.keys() & _OF_FIRST_STAY:
                    later[key] = np.where(seen, stays[key], later[key])
                for key in stays.keys() - {"departure", *_OF_FIRST_STAY}:
                    later[key] = later[key] + np.where(seen, stays[key], 0.0)
            if not inside.all():
                later = {key: np.where(inside, later[key], stays[key]) for key in stays}
            stays = later
            seen |= inside
        times = {key: self.timeline.times_after(stays[key]) for key in ("arrival", "departure")}
        return columns | stays | times

    def stays_of(self, devices: Ints) -> dict[str, object] | None:
        """Every stay of a few devices that touches the run."""
        if not self.has_stays:
            return None
        days = (self.days[index] for index in self.days.indices)
        table = pd.concat(pd.DataFrame({key: x[devices] for key, x in day.items()}) for day in days)
        values = {key: table[key].to_numpy() for key in table}
        inside = touches_run(values, self.timeline)
        return {
            "device": self.numbers[devices][table.index[inside]],
            "arrival": self.timeline.times_after(values["arrival"][inside]),
            "departure": self.timeline.times_after(departure_h(values)[inside]),
        }

    def describe(self) -> Iterator[str]:
        """Lines for `flexmarket check`."""
        spec = self.specification
        at = name_places(self.bus)
        row_is = "cell" if self.kind.is_continuum else "device"
        yield f"{counted(len(self.bus), row_is)} of kind {self.kind.name}, at {at}"
        yield from _describe_file(spec)
        if self.sites is None:
            yield f"bus: {spec.bus.text if spec.bus else 'like the ' + LIKE_THE_LOADS}"
        else:
            yield f"site: {len(np.unique(self.site)):,} of {len(self.sites):,} in {self.sites.name}"
        if spec.section.responsive_share < 1:
            yield f"devices that respond: {self.responds.sum():,}"
        for name, source in spec.sources.items():
            yield f"{name}: {source.text}{_range(source)}"
        if spec.section.cost is not None:
            yield "cost: a function from Python"
        for what, count in self.counts.items():
            if count:
                yield f"{what.replace('_', ' ')}: {count:,}"

    def _stay(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """A day's times, and its other daily values."""
        arrival = values["arrival"]
        departure = departure_h(values)
        daily = {
            x.name: values[x.name] for x in self.kind.parameters if x.daily and x.name in values
        }
        return {"stay_h": departure - arrival} | daily | {"departure": departure}

    @cached_property
    def _stay_counts(self) -> _StayCounts:
        end_h = self.timeline.hours + ROUNDING_H
        in_the_run = 0
        crossing = 0
        seen = np.zeros(len(self.bus), bool)
        for index in self.days.indices:
            values = self.days[index]
            inside = self.days.counted(values)
            crosses = (values["arrival"] < -ROUNDING_H) | (departure_h(values) > end_h)
            in_the_run += int(inside.sum())
            crossing += int((inside & crosses).sum())
            seen |= inside
        if not seen.any():
            why = why_no_stay(values["arrival"], self.timeline)
            raise InputError(f"{self.place}arrival: {why} or the times")
        return _StayCounts(in_the_run, crossing, outside=int((~seen).sum()))


def _describe_file(spec: FleetSpecification) -> Iterator[str]:
    """Which columns of the fleet's file are left out, and what became of its rows."""
    if spec.table is None:
        return
    sources = [spec.bus, *spec.sources.values()]
    used = {source.column for source in sources if isinstance(source, GivenValues)}
    used |= {name for names in spec.section.columns.values() for name in names}
    unused = ", ".join(name for name in spec.table.columns if name not in used)
    rows = f"{spec.table.path}: {len(spec.table):,} rows"
    yield f"{rows}; columns left out: {unused}" if unused else rows
    for fate, account in (spec.accounts or {}).items():
        if not account["rows"]:
            continue
        line = f"rows {fate.replace('_', ' ')}: {account['rows']:,}"
        if "energy_kwh" in spec.sources:
            line += f", {account['energy_kwh']:,.2f} kWh"
        yield line
    for place, cause in spec.broken[:MOST_LISTED]:
        yield f"  {place}: {cause}"
    if len(spec.broken) > MOST_LISTED:
        yield "  a run lists them all, in broken_rows.parquet"


def _range(source: ValueSource) -> str:
    """The least and the greatest value, if they come from a column alone."""
    if not isinstance(source, GivenValues) or not source.column or "unless" in source.text:
        return ""
    low, high = source.span
    return f", {low:,.6g} to {high:,.6g}"
