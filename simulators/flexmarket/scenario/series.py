"""The series of a scenario, as one value a slot."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa

from flexmarket.arrays import Floats
from flexmarket.errors import InputError
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.quantities import OWN_UNITS, Quantity
from flexmarket.readers.series.patterns import repeated
from flexmarket.readers.series.reading import added_up, read_series
from flexmarket.readers.series.resampling import interpolated, slot_means
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.tables import Table
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import check_zone
from flexmarket.timeline import Timeline


def sources_of(series: schema.SeriesFile) -> list[SeriesSource]:
    """What the readers need to know of a series in a file: one for each of its columns."""
    keys = series.model_dump(exclude={"file", "column", "time", "bus_column", "offset"})
    paths = [*map(Path, series.file)]
    columns = [series.column] if isinstance(series.column, str) else series.column
    return [SeriesSource(paths, column, time=tuple(series.time), **keys) for column in columns]


class SeriesReader:
    """Reads a series in any of its forms. It keeps, by key, what it `understood` and `filled`."""

    def __init__(self, timeline: Timeline, label: str) -> None:
        self.timeline = timeline
        self.label = label
        self.understood: dict[str, str] = {}
        self.filled: dict[str, int] = {}
        self.remarks: list[str] = []
        """Sentences on what was taken for granted, where a file leaves a doubt."""

    def read(
        self,
        series: schema.Series,
        key: str,
        quantity: Quantity = "power",
        at_least: float = -np.inf,
        table: Table | None = None,
    ) -> Floats:
        """`table` is the series' file, if that has been read already."""
        place = f"{self.label}, {key}"
        slots = self.timeline.slots
        if isinstance(series, schema.SeriesFile):
            values = self._from_table(sources_of(series), key, quantity, table)
        elif isinstance(series, schema.SeriesTimes):
            values = self._from_times(series, key, quantity)
        elif isinstance(series, schema.SeriesValues):
            values = self._from_values(series, place, quantity)
        elif isinstance(series, list) and len(series) != slots:
            raise InputError(f"{place}: has {len(series)} values; give {slots}, one for each slot")
        else:
            values = np.array(np.broadcast_to(series, slots), float)
        if isinstance(series, schema.SeriesFile | schema.SeriesTimes | schema.SeriesValues):
            values = values * series.scale + series.offset
        is_low = values < at_least
        if is_low.any():
            slot = int(is_low.argmax())
            raise InputError(
                f"{place}: is {values[slot]:g} in slot {slot} ({self.timeline.label(slot)}), "
                f"but must be at least {at_least:g}"
            )
        return values

    def _from_values(self, series: schema.SeriesValues, place: str, quantity: Quantity) -> Floats:
        timeline = self.timeline
        values = np.array(series.values)
        if series.every_minutes is None:
            if len(values) != timeline.slots or series.repeat or series.interpolate:
                fix = f"give it, or give just {timeline.slots} values, one for each slot"
                raise InputError(f"{place}.every_minutes: is missing; {fix}")
            return values
        method = series.interpolate or ("linear" if quantity == "temperature" else None)
        if series.repeat:
            return repeated(values, series.every_minutes, timeline, method)
        steps = int(np.ceil(timeline.slots * timeline.slot_minutes / series.every_minutes - 1e-9))
        # To interpolate, the last step needs a value at its end too.
        needed = steps if method is None else steps + 1
        if len(values) < needed:
            fix = f"the run needs {needed}, or repeat = true"
            raise InputError(f"{place}.values: has {len(values)} values; {fix}")
        at_h = np.arange(needed) * series.every_minutes / 60
        if method is None:
            return slot_means(values[:needed], timeline.times_after(at_h), timeline)
        return interpolated(values[:needed], at_h, timeline, method)

    def _from_times(self, series: schema.SeriesTimes, key: str, quantity: Quantity) -> Floats:
        """Read as a table, so that every rule for a file holds."""
        texts = [*map(str, series.values)]
        columns = {"time": series.times, "value": texts}
        if series.ends is not None:
            columns = {"start": series.times, "end": series.ends, "value": texts}
        for name, cells in (("values", series.values), ("ends", series.ends)):
            if cells is not None and len(cells) != len(series.times):
                raise InputError(
                    f"{self.label}, {key}.{name}: has {len(cells)} entries; "
                    f"give {len(series.times)}, one for each of the times"
                )
        cells_by_column = [pa.array(column, pa.string()) for column in columns.values()]
        sheet = Sheet(list(columns), cells_by_column, np.arange(len(series.times)), "position")
        table = Table(Path("time series"), sheet)
        keys = series.model_dump(exclude={"times", "ends", "values", "offset"})
        keys["unit"] = series.unit or OWN_UNITS[quantity].text
        source = SeriesSource(table.path, "value", decimal=".", **keys)
        return self._from_table([source], key, quantity, table)

    def _from_table(
        self, sources: list[SeriesSource], key: str, quantity: Quantity, table: Table | None
    ) -> Floats:
        if sources[0].zone is not None:
            check_zone(sources[0].zone, f"{self.label}, {key}.zone")
        if quantity == "temperature" and len(sources) > 1:
            raise InputError(f"{self.label}, {key}.column: temperatures do not add up; name one")
        if quantity == "temperature" and sources[0].fill == "zero":
            fix = 'use "linear" or "previous"'
            raise InputError(f"{self.label}, {key}.fill: a gap is no temperature of zero; {fix}")
        try:
            found = added_up([read_series(x, self.timeline, quantity, table) for x in sources])
        except InputError as error:
            raise InputError(*(f"{fault} (read for {key})" for fault in error.faults)) from None
        self.understood[key] = found.understood
        self.remarks += [f"The series {key} leaves a doubt. {remark}" for remark in found.remarks]
        if found.filled:
            self.filled[key] = found.filled
        return found.values
