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
from flexmarket.errors import InputError
from flexmarket.grid.feeders import Subgrid
from flexmarket.scenario.drawing import ROUNDING_H, DailyValues, stream, touches_run
from flexmarket.scenario.logs import MOST_LISTED, why_no_stay
from flexmarket.scenario.placement import apportion, name_places, scatter
from flexmarket.scenario.sites import Sites
from flexmarket.scenario.sources import GivenValues, ValueSource
from flexmarket.scenario.specification import LIKE_THE_LOADS, FleetSpecification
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
        self.name, self.kind, self.place = spec.section.name, KINDS[spec.section.kind], spec.place
        self.specification, self.timeline, self._seed, self._part = (spec, timeline, seed, part)
        self.mvar_per_mw = float(np.tan(np.arccos(spec.section.power_factor)))
        self.has_stays, self.sites = "arrival" in spec.sources, sites
        self.days = DailyValues(spec, timeline, seed)
        rows = self.days.file_rows
        if sites is not None:
            self.bus = sites.bus[self.site]
        elif spec.bus is not None:
            self.bus = spec.bus.typical(rows).astype(np.int64)
        elif part is not None:
            place = scatter if spec.is_nested else apportion
            self.bus = place(len(rows), part.grid, stream(seed, self.name, "bus"))
        self.bus += part.first_number if part else 0

    @cached_property
    def site(self) -> Ints:
        """The position of each device's site among the `sites`."""
        assert self.sites is not None
        return self.sites.sites_of(self.specification.section, self.numbers)

    @cached_property
    def responds(self) -> Mask:
        """Which devices respond to prices. A larger share keeps those of a smaller one."""
        count, share = len(self.bus), self.specification.section.responsive_share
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
        rows = {"file_rows": self.specification.accounts} if self.specification.accounts else {}
        return {"kind": self.kind.name, **self.counts, **rows}

    @cached_property
    def numbers(self) -> Ints:
        """What the results call each device: its row in the file, unless there is a count."""
        table = self.specification.table
        if table is None or self.specification.section.count is not None:
            return self.specification.first_device + np.arange(len(self.days.file_rows))
        return table.row_numbers[self.days.file_rows]

    def before_the_run(self) -> Fleet | None:
        """The last days of a log before the run, scaled like the fleet."""
        spec, rows = self.specification, self.specification.earlier_rows
        if rows is None or spec.rows is None:
            return None
        if not len(rows := rows[spec.sources["arrival"].typical(rows) > -24 * 8]):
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
        few = pd.concat(pd.DataFrame({key: x[devices] for key, x in day.items()}) for day in days)
        values = {key: few[key].to_numpy() for key in few}
        inside, stays = touches_run(values, self.timeline), self._stay(values)
        times = {k: self.timeline.times_after(stays[k][inside]) for k in ("arrival", "departure")}
        return {"device": self.numbers[devices][few.index[inside]], **times}

    def describe(self) -> Iterator[str]:
        """Lines for `flexmarket check`."""
        spec, at = self.specification, name_places(self.bus)
        rows_are = "cells" if self.kind.is_continuum else "devices"
        yield f"{len(self.bus):,} {rows_are} of kind {self.kind.name}, at {at}"
        sources = [spec.bus, *spec.sources.values()]
        if spec.table is not None:
            used = {source.column for source in sources if isinstance(source, GivenValues)}
            used |= {name for names in spec.section.columns.values() for name in names}
            unused = ", ".join(name for name in spec.table.columns if name not in used)
            rows = f"{spec.table.path}: {len(spec.table):,} rows"
            yield rows + (f"; columns left out: {unused}" if unused else "")
            for fate, account in (spec.accounts or {}).items():
                energy = f", {account['energy_kwh']:,.2f} kWh" * ("energy_kwh" in spec.sources)
                if account["rows"]:
                    yield f"rows {fate.replace('_', ' ')}: {account['rows']:,}{energy}"
            yield from (f"  {place}: {cause}" for place, cause in spec.broken[:MOST_LISTED])
            if len(spec.broken) > MOST_LISTED:
                yield "  a run lists them all, in broken_rows.parquet"
        if self.sites is None:
            yield f"bus: {spec.bus.text if spec.bus else 'like the ' + LIKE_THE_LOADS}"
        else:
            yield f"site: {len(np.unique(self.site)):,} of {len(self.sites):,} in {self.sites.name}"
        if spec.section.responsive_share < 1:
            yield f"devices that respond: {self.responds.sum():,}"
        yield from (
            f"{name}: {source.text}{_range(source)}" for name, source in spec.sources.items()
        )
        if spec.section.cost is not None:
            yield "cost: a function from Python"
        yield from (f"{what.replace('_', ' ')}: {n:,}" for what, n in self.counts.items() if n)

    def _stay(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """A day's times, and its other daily values."""
        arrival, departure = values["arrival"], departure_h(values)
        daily = {
            x.name: values[x.name] for x in self.kind.parameters if x.daily and x.name in values
        }
        return {"stay_h": departure - arrival} | daily | {"departure": departure}

    @cached_property
    def _stay_counts(self) -> _StayCounts:
        end_h = self.timeline.hours + ROUNDING_H
        counted = crossing = 0
        seen = np.zeros(len(self.bus), bool)
        for index in self.days.indices:
            values = self.days[index]
            inside = self.days.counted(values)
            crosses = (values["arrival"] < -ROUNDING_H) | (departure_h(values) > end_h)
            counted += int(inside.sum())
            crossing += int((inside & crosses).sum())
            seen |= inside
        if not seen.any():
            why = why_no_stay(values["arrival"], self.timeline)
            raise InputError(f"{self.place}arrival: {why} or the times")
        return _StayCounts(counted, crossing, int((~seen).sum()))


def _range(source: ValueSource) -> str:
    is_plain = isinstance(source, GivenValues) and source.column and "unless" not in source.text
    return ", {:,.6g} to {:,.6g}".format(*source.span) if is_plain else ""
