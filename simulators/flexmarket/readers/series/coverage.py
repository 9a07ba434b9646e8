"""Checks that a series' rows cover the run once, with no gap."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flexmarket.arrays import Ints, Mask
from flexmarket.errors import Faults
from flexmarket.readers.cells import fits
from flexmarket.readers.formats.body import LISTED
from flexmarket.readers.formats.parts import PART_COLUMN
from flexmarket.readers.names import quoted
from flexmarket.readers.selection import where_key
from flexmarket.readers.series.intervals import Intervals
from flexmarket.readers.series.labels import taking_turns
from flexmarket.readers.series.moving import stretches_in
from flexmarket.readers.tables import NOT_A_TIME, Table
from flexmarket.readers.years import YEARS
from flexmarket.timeline import DAY, HOUR, Timeline

_NUMBER_OR_TIME = r"[-+$]?\d*[.,]?\d*|.*\d:\d\d.*"
_CLOCK_CHANGE = "if the file's clocks change there, set its zone"


def set_fill(is_flow: bool) -> str:
    """The advice for a gap. Only power and energy can be nothing."""
    zero = ', or "zero" if nothing flowed then' if is_flow else ""
    return f'set fill = "linear" or "previous" to estimate it{zero}'


def duration(length: pd.Timedelta) -> str:
    """A length of time for messages, such as "15 min"."""
    if length < HOUR / 60:
        return f"{length.total_seconds():g} s"
    return f"{length / HOUR:g} h" if length >= HOUR else f"{length / HOUR * 60:g} min"


class Coverage:
    """The rows that the run needs, in the order of time."""

    def __init__(
        self, table: Table, intervals: Intervals, timeline: Timeline, is_flow: bool
    ) -> None:
        """`is_flow` says that the rows hold power or energy."""
        self.table = table
        self.intervals = intervals
        self.timeline = timeline
        self._is_flow = is_flow
        rows = np.flatnonzero(intervals.within(timeline))
        rows = rows[np.argsort(intervals.starts.asi8[rows], kind="stable")]
        self.rows = self._without_copies(rows)
        self.copies = len(rows) - len(self.rows)

    def when(self, time: pd.Timestamp) -> str:
        """A time on the run's clock, for messages."""
        return f"{time.tz_convert(self.timeline.start.tz):%Y-%m-%d %H:%M}"

    def _without_copies(self, rows: Ints) -> Ints:
        """Downloads that overlap repeat whole rows, which leaves no doubt about the value."""
        starts = self.intervals.starts[rows]
        if starts.is_unique:
            return rows
        cells = self._cells(rows).drop(columns=PART_COLUMN, errors="ignore")
        cells[""] = starts  # no column of a table has this name
        return rows[~cells.duplicated().to_numpy()]

    def _cells(self, rows: Ints) -> pd.DataFrame:
        table = self.table.take(rows)
        return pd.DataFrame({name: table.texts(name) for name in table.positions})

    def check(
        self,
        faults: Faults,
        time_columns: list[str],
        value_column: str,
        may_have_gaps: bool,
        other_rates: Sequence[Intervals] = (),
    ) -> None:
        """Add a fault for each gap and each overlap, and for data that ends inside the run.

        The data reaches as far as its `other_rates` do, at whose times it is zero.
        """
        found_before = len(faults.found)
        self._check_ends(faults, other_rates)
        gaps = Faults() if may_have_gaps else faults
        self._check_gaps(gaps)
        timeless = np.asarray(self.intervals.wall.isna())
        if len(faults.found) == found_before and timeless.any():
            # With a gap, any such row may be the missing one. Without, those in the run count.
            timeless &= fits(self.table.cells(value_column), r"\d")
            if not (may_have_gaps and gaps.found):
                timeless &= self._next_to_the_run()
                timeless &= fits(self.table.cells(time_columns[-1]), r"^\d")
        self._report_timeless(faults, timeless, time_columns)
        self._check_clashes(faults, time_columns, value_column)

    def _check_ends(self, faults: Faults, other_rates: Sequence[Intervals]) -> None:
        starts = self.intervals.starts
        ends = self.intervals.ends
        run = self.timeline
        if starts.isna().all() or ends.isna().all():
            faults.add(self.table.path.name, "no row has a time that can be read")
            return
        first = int(starts.argmin())
        last = int(ends.argmax())
        year = self._year_that_covers(starts[first], ends[last])
        move = f", or set year = {year} to move that year's rows to the run" if year else ""
        clock = ""
        if self.table.format_zone and self.intervals.has_sure_clock:
            clock = f". The file was read in {self.table.format_zone}, as its format prescribes"
        reaches_start = any(rate.starts.min() <= run.start for rate in other_rates)
        reaches_end = any(rate.ends.max() >= run.end for rate in other_rates)
        if starts[first] > run.start and not reaches_start:
            faults.add(
                self.table.place(first),
                f"the data starts at {self.when(starts[first])}, but the run starts earlier, at "
                f"{self.when(run.start)} ({run.zone}); add rows or move time.start"
                + (move or self._hint(starts[first] - run.start, "end"))
                + clock,
            )
        if ends[last] < run.end and not reaches_end:
            faults.add(
                self.table.place(last),
                f"the data ends at {self.when(ends[last])}, but the run ends later, at "
                f"{self.when(run.end)} ({run.zone}); add rows, or change time.start or time.slots"
                + (move or self._hint(run.end - ends[last], "start"))
                + clock,
            )

    def _year_that_covers(self, first: pd.Timestamp, last: pd.Timestamp) -> int | None:
        """The latest other year from which the file can fill the run."""
        if first <= self.timeline.start and self.timeline.end <= last:
            return None
        for year in range(last.year, max(first.year - 1, last.year - 3), -1):
            if year not in YEARS:
                continue
            for stretches in stretches_in(year, self.timeline):
                if all(first <= each.start and each.end <= last for each in stretches):
                    return year
        return None

    def _hint(self, missing: pd.Timedelta, side: str) -> str:
        is_other_side = self.intervals.stamped.startswith("starts" if side == "end" else "ends")
        if missing == self.intervals.step and is_other_side:
            return f', or set stamps = "{side}" if each time is the {side} of its interval'
        if missing > 14 * HOUR or self.intervals.has_sure_clock:
            return ""
        return ", or set the series' zone if the file has another"

    def _check_gaps(self, faults: Faults) -> None:
        known = np.flatnonzero(self.intervals.starts.notna() & self.intervals.ends.notna())
        rows = known[np.argsort(self.intervals.starts.asi8[known], kind="stable")]
        reached = pd.DatetimeIndex(pd.Series(self.intervals.ends[rows]).cummax())[:-1]
        resumed = self.intervals.starts[rows][1:]
        run = self.timeline
        # After each row, the data has `reached` some time, and is `resumed` at the next start.
        gaps = np.flatnonzero((reached < resumed) & (resumed > run.start) & (reached < run.end))
        for gap in gaps[:LISTED]:
            fix = f"add the missing rows, or {set_fill(self._is_flow)}"
            is_weekend_hour = resumed[gap] - reached[gap] == HOUR and reached[gap].day_of_week >= 5
            if is_weekend_hour and not self.intervals.has_sure_clock:
                fix += f", or, {_CLOCK_CHANGE}"
            faults.add(
                self.table.place(rows[gap + 1]),
                f"a gap before this row: nothing covers {self.when(reached[gap])} to "
                f"{self.when(resumed[gap])} ({run.zone}), where rows are "
                f"{duration(self.intervals.step)} apart; {fix}",
            )
        if len(gaps) > LISTED:
            faults.add(self.table.path.name, f"{len(gaps) - LISTED:,} more gaps lie in the run")

    def _next_to_the_run(self) -> Mask:
        """The rows whose nearest row with a time, above or below, is one that the run needs."""
        needed = pd.Series(self.intervals.within(self.timeline), dtype=float)
        needed = needed.where(self.intervals.wall.notna())
        return np.asarray((needed.ffill() == 1) | (needed.bfill() == 1))

    def _report_timeless(self, faults: Faults, timeless: Mask, time_columns: list[str]) -> None:
        if len(time_columns) == 1:
            self.table.report(faults, timeless, time_columns[0], NOT_A_TIME)
            return
        for row in np.flatnonzero(timeless)[:LISTED].tolist():
            cells = " ".join(self.table.cells(name)[row].as_py() for name in time_columns)
            faults.add(self.table.place(row), f"'{cells}' is not a date and time; correct it")

    def _check_clashes(self, faults: Faults, time_columns: list[str], value_column: str) -> None:
        starts = self.intervals.starts[self.rows]
        ends = self.intervals.ends[self.rows]
        if not starts.is_unique:
            repeated = starts[starts.duplicated()].unique()
            rows = self.rows[starts == repeated[0]]
            fix = "keep one row for each time"
            if not self.intervals.has_sure_clock:
                fix += f", or, {_CLOCK_CHANGE} and sort the rows by time"
            others = ", ".join(self.table.line(row) for row in rows[1:6])
            choice = self._way_to_choose(rows, time_columns, value_column)
            faults.add(
                self.table.place(rows[0]),
                f"several rows have the time {self.when(repeated[0])} (also {others}; "
                f"repeated times in the run: {len(repeated):,}); {choice or fix}",
            )
            return
        fix = "space the rows evenly, or give each a start and an end column"
        if self.intervals.are_readings:
            fix += ', or set fill = "previous" to hold each until the next'
        for clash in np.flatnonzero(starts[1:] < ends[:-1])[:LISTED]:
            pair = self.rows[clash : clash + 2]
            choice = self._way_to_choose(pair, time_columns, value_column, only_names=True)
            faults.add(
                self.table.place(pair[1]),
                f"{self.when(starts[clash + 1])} lies inside the interval of "
                f"{self.table.line(pair[0])}, which lasts to {self.when(ends[clash])}; "
                f"{choice or fix}",
            )

    def _way_to_choose(
        self, rows: Ints, time_columns: list[str], value_column: str, only_names: bool = False
    ) -> str | None:
        """The key that tells these rows apart. With `only_names`, no column of numbers counts."""
        cells = self._cells(rows).drop(columns=[*time_columns, value_column], errors="ignore")
        kinds = {
            name: len(pc.unique(self.table.cells(name)))
            for name in cells
            if cells[name].nunique() > 1
            and not (only_names and cells[name].str.fullmatch(_NUMBER_OR_TIME).all())
        }
        # A column that labels series has few values, unlike one that measures something.
        name = min(kinds, key=lambda name: (not cells[name].is_unique, kinds[name]), default=None)
        if name is None or kinds[name] > max(len(self.table) / 2, len(rows)):
            return None
        if self.intervals.step >= DAY and len(rows) >= 23 and cells[name].str.isdecimal().all():
            time = f'["{time_columns[0]}", "{name}"]'
            return f"if '{name}' counts the periods of a day, set time = {time}"
        labels = [cells[name][0]]
        if not only_names:
            labels = taking_turns(self.table, name, labels, time_columns)
        others = [label for label in self.table.texts(name).unique()[:12] if label not in labels]
        return f"choose with {where_key(name, labels)} (or {quoted(others[:7])})"
