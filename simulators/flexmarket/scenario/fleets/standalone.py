"""A fleet that is given by its keys alone, with no scenario around it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import ceil

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.devices import KINDS, DeviceKind
from flexmarket.errors import InputError
from flexmarket.horizon import Calendar, Horizon
from flexmarket.readers.quantities import Quantity
from flexmarket.readers.tables import Table
from flexmarket.scenario import schema
from flexmarket.scenario.documents.document import read_document
from flexmarket.scenario.fleets.aggregators import groups_of
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.fleets.fleet_keys import read_fleet_keys
from flexmarket.scenario.fleets.specification import FleetSpecification
from flexmarket.scenario.fleets.specification_reader import read_specification
from flexmarket.scenario.memory import fleet_bytes, refuse_if_too_large
from flexmarket.scenario.series import SeriesReader
from flexmarket.timeline import Timeline

# Stays and plans go on for so long after the run, so that its end does not change the fleet.
DAYS_BEYOND = 7
# A rough allowance for the memory that grows with the run's length, and not with the fleet.
BYTES_PER_SLOT = 100
FLEET_KEYS = (
    *("name", "count", "file", "devices", "columns", "zone", "day_first", "decimal"),
    *("swapped_dates", "broken_share", "power_factor"),
)
"""The keys of `[[fleet]]` that mean something without a grid and a market."""


class StandaloneFleet:
    """Its keys are checked at once. Its devices are drawn once the run's length is known."""

    def __init__(self, keys: Mapping[str, object], label: str, clock: Timeline, seed: int) -> None:
        """`label` is what messages call it. `clock` gives the start and the length of a slot."""
        self._label = label
        self._place = f"{label}, "
        self._seed = seed
        try:
            (self._keys,) = read_document({"fleet": [keys]}).content["fleet"]
        except InputError as error:
            raise InputError(*(x.replace("scenario", label, 1) for x in error.faults)) from None
        self.kind = KINDS[self._keys["kind"]]
        century = replace(clock, slots=int(schema.CENTURY_MINUTES / clock.slot_minutes))
        self.section = self._specification(century).section

    def devices(self, run: Timeline) -> DeviceKind:
        """Draw the devices for the run and the days beyond it.

        The caller writes the weather into their series `outdoor_c` as the run goes.
        """
        spec = self._specification(run)
        place = self._place
        whole = replace(run, slots=run.slots + ceil(24 * DAYS_BEYOND / run.slot_hours))
        needed_bytes = fleet_bytes(spec, whole, recedes=True) + BYTES_PER_SLOT * whole.slots
        refuse_if_too_large(needed_bytes, f"{place}count", "use fewer devices or steps")
        reader = _LongerSeries(run, self._label, whole)
        keys, series = read_fleet_keys(self.kind.keys, self._keys, place, reader)
        if self.kind.needs_weather:
            series["outdoor_c"] = np.zeros(whole.slots)
        horizon = Horizon(
            slots=whole.slots,
            window_slots=ceil(24 / run.slot_hours),
            every_slots=1,
            calendar=Calendar([]),
            is_receding=True,
        )
        fleet = Fleet(spec, whole, self._seed, None)
        (group,) = groups_of(fleet, horizon, self._seed, keys, series, {})
        devices = self.kind(group.data)
        faults = [f"{place}{key}: {why}" for key, why in devices.objections(plans_ahead=True)]
        if faults:
            raise InputError(*faults)
        return devices

    def _specification(self, timeline: Timeline) -> FleetSpecification:
        return read_specification(self._keys, self._place, timeline, lambda: None)


class _LongerSeries(SeriesReader):
    """A series has to cover the run. If it ends before the days beyond, it begins again."""

    def __init__(self, run: Timeline, label: str, whole: Timeline) -> None:
        super().__init__(run, label)
        self._whole = whole

    def read(
        self,
        series: schema.Series,
        key: str,
        quantity: Quantity = "power",
        at_least: float = -np.inf,
        table: Table | None = None,
    ) -> Floats:
        def over(slots: int) -> Floats:
            reader = SeriesReader(replace(self.timeline, slots=slots), self.label)
            return reader.read(series, key, quantity, at_least, table)

        with suppress(InputError):
            return over(self._whole.slots)
        values = over(max(self.timeline.slots, len(series) if isinstance(series, list) else 0))
        return np.tile(values, ceil(self._whole.slots / len(values)))
