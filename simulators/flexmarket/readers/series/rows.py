"""The chosen rows of a table, which follow each other in time, as one value for each slot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults, InputError, counted
from flexmarket.readers.quantities import FLOWS, OWN_UNITS, ColumnUnit, Quantity, column_unit
from flexmarket.readers.selection import selected, where_key
from flexmarket.readers.series.across import with_one_time_a_row
from flexmarket.readers.series.coverage import Coverage
from flexmarket.readers.series.filling import Pieces, pieces_of
from flexmarket.readers.series.intervals import Intervals
from flexmarket.readers.series.labels import taking_turns
from flexmarket.readers.series.plausibility import (
    check_size,
    doubt_about_a_meter,
    doubt_about_a_price,
)
from flexmarket.readers.series.resampling import interpolated, slot_means
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.series.time_columns import with_title_dates
from flexmarket.readers.series.timing import Timing, read_timing
from flexmarket.readers.series.totals import differences, likeness_to_a_total, rises_unevenly
from flexmarket.readers.series.values import read_values, require_numbers
from flexmarket.readers.tables import Table
from flexmarket.timeline import HOUR, Timeline


@dataclass(frozen=True)
class SlotSeries:
    """A series on the slots of a run, and how it was read."""

    values: Floats
    """One a slot, in the quantity's own unit."""
    understood: str
    """How the file was read, in one line."""
    filled: int = 0
    """The rows of the run that were missing or had no value."""
    remarks: tuple[str, ...] = ()
    """Sentences on what was taken for granted, where the file leaves a doubt."""


def read_rows(
    whole: Table, source: SeriesSource, timeline: Timeline, quantity: Quantity
) -> SlotSeries:
    """Read the rows that `where` chooses as one series."""
    return _Reading(whole, source, timeline, quantity).series()


class _Reading:
    def __init__(
        self, whole: Table, source: SeriesSource, timeline: Timeline, quantity: Quantity
    ) -> None:
        self.whole = whole
        self.source = source
        self.timeline = timeline
        self.quantity = quantity
        chosen = selected(whole, source.where)
        self.not_chosen = len(whole) - len(chosen)
        self.table = with_one_time_a_row(chosen, source, timeline).with_units([source.column])
        self.table.swapped_dates = source.swapped_dates
        self.column = self.table.require(source.column)
        self.place = self.table.column_place(self.column)
        self.faults = Faults()
        self.remarks: list[str] = []
        self.is_total = False
        self.missing_totals = 0

    def series(self) -> SlotSeries:
        source = self.source
        require_numbers(self.table, self.column)
        unit = None
        with self.faults.collect():
            unit = column_unit(self.table, self.column, source.unit, self.quantity, source.where)
        with self.faults.collect():
            timing = read_timing(self.table, self.column, source, self.timeline)
            self.remarks += timing.remarks
            self._refuse_half_of_the_rates(timing)
            if unit and self._is_running_total(timing, unit):
                coverage, values = self._from_totals(timing, unit)
            else:
                coverage, values = self._from_rows(timing, unit)
        self.faults.raise_if_any()
        assert unit is not None
        intervals = coverage.intervals
        usual = values
        if unit.unit.dimension == "energy":
            hours = np.asarray((intervals.ends - intervals.starts) / HOUR)
            # A row that the next one cuts short has a high power, which must not fill a gap.
            usual = values / np.maximum(hours, intervals.whole_hours)
            values = values / hours
        self._check_plausible(values, unit, timing)
        pieces = pieces_of(coverage, values, source.fill, usual)
        means, method = _by_slot(pieces, intervals.read_at, source, self.timeline, self.quantity)
        own = OWN_UNITS[self.quantity]
        means = means / own.scale
        run = pieces.inside(self.timeline)
        filled = pieces.filled + self.missing_totals
        unit_words = unit.words_as_total if self.is_total else unit.words
        parts = [
            f"{self.whole.path.name}: '{self.column}' in {unit_words}",
            timing.words.replace(timing.intervals.stamped, intervals.stamped) + method,
            f"{counted(len(run.values), 'row')} from {coverage.when(run.starts[0])} to "
            f"{coverage.when(run.ends[-1])} give "
            f"{means.min():,.6g} to {means.max():,.6g} {own.text}",
        ]
        if source.fill:
            parts.append(f"rows filled ({source.fill}): {pieces.filled:,}")
        if self.missing_totals:
            parts.append(
                f"missing readings, across which the energy is spread: {self.missing_totals:,}"
            )
        parts.append(_left_out(self.table, self.not_chosen, timing.needless, coverage))
        return SlotSeries(means, "; ".join(parts), filled, tuple(self.remarks))

    def _from_rows(self, timing: Timing, unit: ColumnUnit | None) -> tuple[Coverage, Floats]:
        intervals = timing.intervals
        if self.quantity == "temperature" or self.source.fill:
            intervals = intervals.joined_up()
        coverage = Coverage(timing.table, intervals, self.timeline, self.quantity in FLOWS)
        other_rates = []
        if self.source.fill == "zero" and not intervals.covers(self.timeline):
            other_rates = list(self._other_rates(timing))
        may_have_gaps = self.source.fill is not None
        coverage.check(self.faults, timing.names, self.column, may_have_gaps, other_rates)
        return coverage, self._values(replace(timing, intervals=intervals), unit, self.source)

    def _from_totals(self, timing: Timing, unit: ColumnUnit) -> tuple[Coverage, Floats]:
        may_have_gaps = self.source.fill is not None
        # A reading without a value loses no energy, since the next one makes up for it.
        totals = self._values(timing, unit, replace(self.source, fill="linear"))
        found = differences(
            timing.table,
            self.column,
            timing.intervals,
            totals,
            self.timeline,
            may_have_gaps,
            self.faults,
        )
        self.is_total = True
        self.missing_totals = found.missing
        coverage = Coverage(found.table, found.intervals, self.timeline, is_flow=True)
        coverage.check(self.faults, timing.names, self.column, may_have_gaps)
        return coverage, found.energy

    def _values(self, timing: Timing, unit: ColumnUnit | None, source: SeriesSource) -> Floats:
        needed = timing.intervals.within(self.timeline)
        own = unit.unit if unit else None
        values = read_values(timing.table, self.column, own, needed, source, self.faults)
        # Some exports keep an empty row for the hour that the clocks skip.
        skipped = timing.intervals.skipped(self.timeline, timing.zone) & ~np.isnan(values)
        if self.quantity == "site power":
            skipped &= values != 0  # and meters' portals write a zero there
        problem = f"does not exist on that day in {timing.zone}; set zone to the file's own"
        timing.table.report(self.faults, skipped, timing.names[-1], problem)
        return values

    def _is_running_total(self, timing: Timing, unit: ColumnUnit) -> bool:
        """As the key says, or else as the numbers plainly show. A doubt is refused."""
        is_energy = unit.unit.dimension == "energy"
        if self.source.running_total and not is_energy:
            fix = 'set unit to one such as "kWh"' if self.quantity in FLOWS else "take it out"
            problem = f"running_total needs energy, but the column is in {unit.words}"
            raise InputError(f"{self.place}: {problem}; {fix}")
        if self.source.running_total is not None:
            return self.source.running_total
        if self.quantity not in FLOWS or not (is_energy or unit.origin == "assumed"):
            return False
        numbers = timing.table.numbers(self.column, Faults(), decimal=self.source.decimal)
        is_one_meter = self.quantity == "site power"
        likeness = likeness_to_a_total(numbers, timing.intervals, is_one_meter)
        if likeness is None:
            return False
        if not is_energy:
            is_sign = is_one_meter or likeness == "sure"
            if not (is_sign and rises_unevenly(numbers, timing.intervals)):
                return False
        elif unit.is_repeated:  # in the first releases, this said that the column is no total
            self.remarks.append(
                "Its numbers count upwards like a meter's running total, but `unit` repeats the "
                "column's own, so each was taken as its row's energy; set running_total."
            )
            return False
        elif likeness == "sure":
            self.remarks.append(
                "Its numbers never fall, so they were taken as a meter's running total; "
                "set running_total = true to confirm that, or false if each is its row's energy."
            )
            return True
        with_unit = "" if is_energy else ' and its unit, such as unit = "kWh",'
        raise InputError(
            f"{self.place}: the numbers look like a meter's running total; set "
            f"running_total = true{with_unit} to take their differences, or false to take them "
            "as they are"
        )

    def _refuse_half_of_the_rates(self, timing: Timing) -> None:
        """The gaps of one rate are the times of the other. Filling them would make up energy."""
        source = self.source
        if not source.where or source.fill == "zero" or timing.intervals.covers(self.timeline):
            return
        for name in filter(self.table.find, source.where):
            rows = self._rows_of_any_label(name)
            chosen = list(self.table.texts(name).unique())
            labels = taking_turns(rows, name, chosen, timing.names)
            if len(labels) > len(chosen) and self._close_gaps(rows, name, labels[-1], timing):
                raise InputError(
                    f"{self.table.column_place(name)}: the run has times without '{chosen[0]}', "
                    f"and '{labels[-1]}' takes turns with it; set {where_key(name, labels)}"
                    + (', or fill = "zero" for one alone' if self.quantity in FLOWS else "")
                )

    def _other_rates(self, timing: Timing) -> Iterator[Intervals]:
        """The intervals of each label that takes turns with the chosen ones."""
        for name in filter(self.table.find, self.source.where):
            rows = self._rows_of_any_label(name)
            chosen = list(self.table.texts(name).unique())
            for label in taking_turns(rows, name, chosen, timing.names):
                if label not in chosen:
                    with suppress(InputError):
                        yield self._intervals_of(rows, name, label)

    def _rows_of_any_label(self, name: str) -> Table:
        """The rows that `where` would choose without its entry for this column."""
        others = {key: choice for key, choice in self.source.where.items() if key != name}
        return with_title_dates(with_one_time_a_row(selected(self.whole, others), self.source))

    def _intervals_of(self, rows: Table, name: str, label: str) -> Intervals:
        own = selected(rows, {name: label}).with_units([self.source.column])
        own.swapped_dates = self.source.swapped_dates
        return read_timing(own, self.column, self.source, self.timeline).intervals

    def _close_gaps(self, rows: Table, name: str, label: str, timing: Timing) -> bool:
        """Whether this label has rows in the run, and only where the chosen ones have none."""
        try:
            other = self._intervals_of(rows, name, label)
        except InputError:
            return False
        is_in_the_run = bool(other.within(self.timeline).any())
        return is_in_the_run and not timing.intervals.has_any(other.starts)

    def _check_plausible(self, values: Floats, unit: ColumnUnit, timing: Timing) -> None:
        is_scaled = self.source.scale != 1
        check_size(values, self.column, unit, self.quantity, self.place, is_scaled)
        doubt = None
        if self.quantity == "site power":
            doubt = doubt_about_a_meter(
                values, self.column, unit, timing.intervals, self.place, is_scaled
            )
        elif self.quantity == "price":
            doubt = doubt_about_a_price(values, unit, is_scaled)
        if doubt:
            self.remarks.append(doubt)


def _by_slot(
    pieces: Pieces, read_at: float, source: SeriesSource, timeline: Timeline, quantity: Quantity
) -> tuple[Floats, str]:
    """The slots' values, and in words how they come about if they are not plain means."""
    if quantity == "temperature":
        method = source.interpolate or "linear"
        values = interpolated(pieces.values, pieces.hours(read_at, timeline), timeline, method)
        return values, f", {method} between the readings"
    run = pieces.inside(timeline)
    if source.interpolate is None:
        return slot_means(run.values, run.starts, timeline), ""
    values = interpolated(run.values, run.hours(0.5, timeline), timeline, source.interpolate)
    return values, f", {source.interpolate} between the rows' middles"


def _left_out(chosen: Table, not_chosen: int, needless: int, coverage: Coverage) -> str:
    lines = coverage.table.lines  # a typical year may lend a row more than once
    if len(lines) <= len(chosen):  # but hours across share their line
        lines = np.arange(len(lines))
    timeless = len(np.unique(lines[coverage.intervals.starts.isna()]))
    used = len(np.unique(lines[coverage.rows]))
    counts = {
        "rows outside the run": len(chosen) - used - coverage.copies - timeless - needless,
        "rows not chosen by where": not_chosen,
        "rows with no valid time": timeless,
        "empty rows at times that others cover": needless,
        "copies of rows": coverage.copies,
        "lines of titles and notes": len(chosen.titles) + len(chosen.notes),
    }
    listed = ", ".join(f"{what} ({count:,})" for what, count in counts.items() if count > 0)
    return f"left out: {listed or 'nothing'}"
