"""The series of a scenario, as one value a slot, and the demand that they make."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError
from flexmarket.markets.market import Demand
from flexmarket.network.grid import Grid
from flexmarket.scenario import schema
from flexmarket.scenario.files.resampling import interpolated, slot_means
from flexmarket.scenario.files.series import Quantity, SeriesSource, read_series
from flexmarket.scenario.validation import check_zone
from flexmarket.timeline import Timeline


class SeriesReader:
    def __init__(self, timeline: Timeline, label: str) -> None:
        self.timeline, self.label = timeline, label
        self.understood: dict[str, str] = {}

    def read(
        self,
        series: float | list[float] | schema.SeriesFile | schema.SeriesValues,
        key: str,
        quantity: Quantity = "power",
        at_least: float = -np.inf,
    ) -> Floats:
        place, slots = f"{self.label}, {key}", self.timeline.slots
        if isinstance(series, schema.SeriesFile):
            values = self._from_file(series, key, quantity)
        elif isinstance(series, schema.SeriesValues):
            values = self._from_values(series, place, quantity)
        elif isinstance(series, list) and len(series) != slots:
            raise InputError(f"{place}: has {len(series)} values; give {slots}, one for each slot")
        else:
            values = np.array(np.broadcast_to(series, slots), float)
        if (low := values < at_least).any():
            slot = int(low.argmax())
            raise InputError(
                f"{place}: is {values[slot]:g} in slot {slot} ({self.timeline.label(slot)}), "
                f"but must be at least {at_least:g}"
            )
        return values

    def _from_values(self, series: schema.SeriesValues, place: str, quantity: Quantity) -> Floats:
        timeline, values = self.timeline, np.array(series.values)
        steps = int(np.ceil(timeline.slots * timeline.slot_minutes / series.every_minutes - 1e-9))
        method = series.interpolate or ("linear" if quantity == "temperature" else None)
        needed = steps + (method is not None)
        if series.repeat:
            values = np.resize(values, needed)
        if len(values) < needed:
            fix = f"the run needs {needed}, or repeat = true"
            raise InputError(f"{place}.values: has {len(values)} values; {fix}")
        at_h = np.arange(needed) * series.every_minutes / 60
        if method is None:
            return slot_means(values[:needed], timeline.times_after(at_h), timeline)
        return interpolated(values[:needed], at_h, timeline, method)

    def _from_file(self, series: schema.SeriesFile, key: str, quantity: Quantity) -> Floats:
        if series.zone is not None:
            check_zone(series.zone, f"{self.label}, {key}.zone")
        keys = series.model_dump(exclude={"file", "time"})
        source = SeriesSource(Path(series.file), time=tuple(series.time), **keys)
        try:
            found = read_series(source, self.timeline, quantity)
        except InputError as error:
            raise InputError(*(f"{fault} (read for {key})" for fault in error.faults)) from None
        self.understood[key] = found.understood
        return found.values


def read_demand(spec: schema.Demand, reader: SeriesReader) -> tuple[Floats | None, Floats]:
    """The total, if the scenario gives one, and renewable output."""
    faults, total_mw = Faults(), None
    with faults.collect():
        if spec.total_mw is not None:
            total_mw = reader.read(spec.total_mw, "demand.total_mw")
    with faults.collect():
        renewable_mw = reader.read(spec.renewable_mw, "demand.renewable_mw")
    faults.raise_if_any()
    return total_mw, renewable_mw


def spread_demand(
    total_mw: Floats | None,
    renewable_mw: Floats,
    peak_mw: float | None,
    grid: Grid | None,
    place: str,
    instead_mw: Floats | None = None,
) -> Demand:
    load_mw = np.zeros(1) if grid is None else grid.load_mw
    standing_mw = np.zeros(1) if grid is None else grid.standing_mw
    if grid is not None and load_mw.sum() <= 0:
        if total_mw is not None or peak_mw is not None or renewable_mw.any():
            raise InputError(
                f"{place}: the grid's own loads add up to {load_mw.sum():g} MW, so demand cannot "
                "be split like them; give the grid loads"
            )
        own_mw = np.outer(load_mw + standing_mw, np.ones_like(renewable_mw))
        return Demand(own_mw, np.zeros_like(own_mw))
    if total_mw is None:
        total_mw = np.full_like(renewable_mw, load_mw.sum())
    if peak_mw is not None and total_mw.max() <= 0:
        raise InputError(f"{place}.peak_mw: demand is never above 0, so it cannot be rescaled")
    scale = 1.0 if peak_mw is None else peak_mw / total_mw.max()
    total_mw = scale * (total_mw if instead_mw is None else instead_mw)
    shares = np.ones(1) if grid is None else grid.load_shares
    return Demand(np.outer(shares, total_mw) + standing_mw[:, None], np.outer(shares, renewable_mw))
