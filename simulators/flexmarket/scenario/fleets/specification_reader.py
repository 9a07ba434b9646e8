"""Reading and checking a `[[fleet]]` table and its file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum

import numpy as np

from flexmarket.arrays import Mask
from flexmarket.devices import KINDS
from flexmarket.devices.parameters import Parameter
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.grid.feeders import Subgrid
from flexmarket.grid.model import GridModel
from flexmarket.protocol.wire import Json
from flexmarket.readers.tables import BadCells, Table
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import check_zone, kind_in, parse
from flexmarket.scenario.fleets import sources
from flexmarket.scenario.fleets.log_checks import check_log, read_fleet_file
from flexmarket.scenario.fleets.log_years import MovedStays, moved_stays
from flexmarket.scenario.fleets.logs import (
    broken_share,
    excuse,
    excuse_idle_chargers,
    is_log,
    sort_rows,
)
from flexmarket.scenario.fleets.sources import GivenValues, ValueSource
from flexmarket.scenario.fleets.specification import LIKE_THE_LOADS, FleetSpecification, name_buses
from flexmarket.scenario.metering.sites import Sites, with_count_at_sites
from flexmarket.timeline import DAY, Timeline, zone_named

BUS = Parameter("bus", at_least=0)


class _Given(IntEnum):
    """Where a device value is given. Of two that say the same, the greater counts."""

    NOWHERE = 0
    IN_THE_FILE = 1
    IN_THE_SCENARIO = 2


def read_specification(
    content: object,
    place: str,
    timeline: Timeline,
    part: Callable[[], Subgrid | None],
    sites: Sites | None = None,
) -> FleetSpecification:
    """Check a `[[fleet]]` table and its file.

    `part` gives the fleet's grid. It raises InputError if that is faulty, and the rest is checked
    all the same. `sites` are those that the fleet names.
    """
    if not isinstance(content, dict):
        raise InputError(f"{place.rstrip('.')}: should be a [[fleet]] table")
    kind = kind_in(content, KINDS, place, "a device")
    faults = Faults()
    names = [value.name for value in (*KINDS[kind].parameters, BUS)]
    with faults.collect():
        known = names + [key.name for key in KINDS[kind].keys]
        own_keys = {key: item for key, item in content.items() if key not in known}
        spec = parse(schema.Fleet, own_keys, place, faults, known)
        for name in spec.columns.keys() - names:
            faults.add(f"{place}columns.{name}", f"not a device value; {suggest(name, names)}")
        spec = with_count_at_sites(spec, content, place, sites)
        reader = _Reader(spec, content, place, timeline, faults)
        found = reader.device_values()
        if reader.table is not None and is_log(spec):
            check_log(reader.table, found, timeline)
            excuse_idle_chargers(reader.table, found)
        found = reader.on_the_dates_of_the_run(found)
        broken = None if reader.table is None else excuse(reader.table, broken_share(spec), faults)
        own = part()
        bus = None if sites else reader.bus(own.grid if own else None)
    faults.raise_if_any()
    specification = FleetSpecification(spec, place, reader.table, found, bus)
    if reader.table is None or broken is None:
        return specification
    sorted_rows = sort_rows(reader.table, found, broken, spec, timeline)
    return replace(specification, **sorted_rows._asdict())


class _Reader:
    def __init__(
        self,
        spec: schema.Fleet,
        content: Json,
        place: str,
        timeline: Timeline,
        faults: Faults,
    ) -> None:
        self._spec = spec
        self._content = content
        self._place = place
        self._timeline = timeline
        self._faults = faults
        self._kind = KINDS[spec.kind]
        self._zone = check_zone(spec.zone or timeline.zone, f"{place}zone")
        self.table: Table | None = None
        if self._kind.is_continuum and spec.count is not None:
            faults.add(f"{place}count", "a density's size is its energy_mwh; take this key out")
        if spec.cost is not None and not self._kind.cost_parameters:
            faults.add(f"{place}cost", "this kind of device takes no cost function; take it out")
        elif spec.cost is not None and not callable(spec.cost):
            fix = f"pass it to flexmarket.run, or give {' and '.join(self._kind.cost_parameters)}"
            faults.add(f"{place}cost", f"has to be a Python function; {fix}")
        self._stays: MovedStays | None = None
        for key in ("where", "year"):
            if spec.file is None and getattr(spec, key):
                faults.add(f"{place}{key}", "needs a `file`; give one, or take this key out")
        if spec.file is not None:
            wanted = [
                column
                for value in (*self._kind.parameters, BUS)
                for column in self._column_names(value)
            ]
            self.table = read_fleet_file(
                spec, wanted, [each.name for each in self._kind.parameters]
            )
            if spec.year is not None:
                self._take_year(self.table, spec.year)
        elif spec.count is None and not self._kind.is_continuum:
            faults.add(place.rstrip("."), "has no devices; give `count`, `file` or both")
        elif spec.columns:
            faults.add(f"{place}columns", "needs a `file`; give one, or take this key out")

    def _take_year(self, table: Table, year: int) -> None:
        """Find out how far each stay moves. The table gains the rows that the run needs twice."""
        arrival = next((each for each in self._kind.parameters if each.name == "arrival"), None)
        every = np.arange(len(table))
        times = None
        if arrival is not None:
            # Its bad cells are reported when it is read again, with the other values.
            reported = list(table.excused or [])
            times = self._source(arrival)
            table.excused = reported
        if not isinstance(times, GivenValues) or times.is_clock or not times.column:
            problem = "moves the dates in a file's column of arrivals, but there are none"
            raise InputError(f"{self._place}year: {problem}; take this key out")
        self._stays = moved_stays(times.numbers, year, self._timeline)
        if not is_log(self._spec):  # there, each row is one device
            self._stays = MovedStays(every, self._stays.later_h[every])
        rows = self._stays.rows
        self.table = table.with_copies(rows[len(table) :])
        self.table.excused = [BadCells(bad[rows], column, why) for bad, column, why in reported]

    def on_the_dates_of_the_run(self, found: dict[str, ValueSource]) -> dict[str, ValueSource]:
        """The sources with the file's times moved, if the fleet has a `year`."""
        if self._stays is None:
            return found
        moved = dict(found)
        for value in self._kind.parameters:
            source = found.get(value.name)
            if value.is_time and isinstance(source, GivenValues) and not source.is_clock:
                if not source.column:
                    fix = "with `year`, give it as a column of the file, or give stay_h"
                    raise InputError(f"{self._place}{value.name}: {fix}")
                moved[value.name] = self._stays.moved(source)
        return moved

    def device_values(self) -> dict[str, ValueSource]:
        found: dict[str, ValueSource] = {}
        chosen = self._chosen_values()
        for value in chosen:
            with self._faults.collect():
                found[value.name] = self._source(value)
        if self._kind.is_continuum and self.table is not None:
            self._check_cells(found)
        times = {found[x.name].is_clock for x in chosen if x.is_time and x.name in found}
        if len(times) > 1:
            self._faults.add(
                f"{self._place}departure",
                "arrival and departure must both be times of day, or both have a date; "
                "write them alike, or give stay_h",
            )
        elif len(found) == len(chosen):
            found |= self._overnight(found)
            self._check_together(found)
        return found

    def bus(self, grid: GridModel | None) -> GivenValues | None:
        written = self._content.get("bus")
        if grid is None:
            if written not in (None, 0, LIKE_THE_LOADS):
                raise InputError(f"{self._place}bus: there is no [grid]; add one, or drop this key")
            return GivenValues(np.zeros(1), "0")
        if written == LIKE_THE_LOADS:
            if self._kind.is_continuum:
                raise InputError(f"{self._place}bus: a density lies at one bus; give its number")
            if not (grid.load_mw > 0).any():
                raise InputError(f"{self._place}bus: the grid has no loads; give a bus number")
            return None
        bus = self._source(BUS, f', or "{LIKE_THE_LOADS}" to spread them like the loads')
        if not isinstance(bus, GivenValues):
            raise InputError(f"{self._place}bus: cannot be drawn; give a number or a column")
        unknown = ~np.isin(bus.numbers, grid.bus_numbers) & ~np.isnan(bus.numbers)
        self._report(
            bus, unknown, "bus", f"is not a bus of the grid; {name_buses(grid.bus_numbers)}"
        )
        return bus

    def _check_cells(self, found: dict[str, ValueSource]) -> None:
        for name, source in found.items():
            if not isinstance(source, GivenValues) or (name == "energy_mwh" and not source.column):
                fix = "each row of a density's file is one cell; give this as a column"
                self._faults.add(f"{self._place}{name}", fix)

    def _chosen_values(self) -> list[Parameter]:
        """Of two values that say the same, one in the scenario beats one in the file."""
        by_name = {value.name: value for value in self._kind.parameters}
        if self._spec.cost is not None:
            for name in self._kind.cost_parameters:
                if self._given(by_name.pop(name)) is _Given.IN_THE_SCENARIO:
                    raise InputError(f"{self._place}{name}: give this or cost, not both")
        for value in self._kind.parameters:
            if value.optional and self._given(value) is _Given.NOWHERE:
                del by_name[value.name]
            if value.instead_of is None:
                continue
            other = by_name[value.instead_of]
            if self._given(value) == self._given(other) == _Given.IN_THE_SCENARIO:
                raise InputError(f"{self._place}{value.name}: give this or {other.name}, not both")
            overruled = other if self._given(value) > self._given(other) else value
            del by_name[overruled.name]
        return list(by_name.values())

    def _given(self, value: Parameter) -> _Given:
        if value.name in self._content or value.name in self._spec.columns:
            return _Given.IN_THE_SCENARIO
        if self.table is not None and self.table.find(value.name) is not None:
            return _Given.IN_THE_FILE
        return _Given.NOWHERE

    def _column_names(self, value: Parameter) -> list[str]:
        written = self._content.get(value.name)
        if isinstance(written, str):
            return [written]
        return self._spec.columns.get(value.name, [value.name])

    def _source(self, value: Parameter, other_fix: str = "") -> ValueSource:
        place = f"{self._place}{value.name}"
        written = self._content.get(value.name)
        if isinstance(written, dict):
            return sources.from_distribution(value, written, place)
        names_column = self.table is not None and isinstance(written, str)
        if value.is_time and written is not None and (not names_column or written[:1].isdigit()):
            return sources.from_time(written, self._timeline, self._zone, place)
        if written is not None and not names_column:
            return sources.from_number(value, written, place)
        if self.table is not None and self._given(value) is not _Given.NOWHERE:
            return self._from_columns(self.table, value)
        if value.default is not None:
            return GivenValues(np.array([float(value.default)]), f"{value.default:g}")
        others = [each.name for each in self._kind.parameters if each.instead_of == value.name]
        fix = f"give {' or '.join([value.name, *others])} here{other_fix}"
        if self.table is not None:
            has = ", ".join(self.table.columns[:20])
            fix += f"; or name its column in `columns` ({self.table.path} has: {has})"
        raise InputError(f"{place}: is missing; {fix}")

    def _from_columns(self, table: Table, value: Parameter) -> GivenValues:
        columns = []
        for name in self._column_names(value):
            if (column := table.find(name)) is None:
                fix = suggest(name, table.columns)
                raise InputError(
                    f"{self._place}{value.name}: {table.path} has no column '{name}'; {fix}"
                )
            columns.append(column)
        if len(columns) not in ((1, 2, 4) if value.is_time else (1,)):
            most = "one column, or a date and a time" if value.is_time else "one column"
            raise InputError(f"{self._place}columns.{value.name}: name {most}")
        if not value.is_time:
            return sources.from_numbers_in(
                table, columns[0], value, self._faults, self._spec.decimal
            )
        return sources.from_times_in(
            table,
            columns,
            self._timeline,
            self._faults,
            zone=self._zone,
            day_first=self._spec.day_first,
            zone_is_given=self._spec.zone is not None,
        )

    def _overnight(self, found: dict[str, ValueSource]) -> dict[str, ValueSource]:
        """Where one date serves both times, a departure before the arrival is the next day's."""
        of_arrival = self._spec.columns.get("arrival", [])
        of_departure = self._spec.columns.get("departure", [])
        if not (len(of_arrival) == len(of_departure) == 2 and of_arrival[0] == of_departure[0]):
            return {}
        arrival = found.get("arrival")
        departure = found.get("departure")
        if not isinstance(arrival, GivenValues) or not isinstance(departure, GivenValues):
            return {}
        late = departure.numbers < arrival.numbers
        numbers = departure.numbers.copy()
        zone = zone_named(self._zone)
        wall = self._timeline.times_after(numbers[late]).tz_convert(zone).tz_localize(None)
        first_pass = np.ones(len(wall), bool)
        next_day = (wall + DAY).tz_localize(zone, ambiguous=first_pass, nonexistent="shift_forward")
        numbers[late] = self._timeline.hours_until(next_day)
        return {"departure": replace(departure, numbers=numbers)}

    def _check_together(self, found: dict[str, ValueSource]) -> None:
        """Drawn values stand in as NaN, which conflicts with nothing; so do times of day."""
        rows = np.arange(len(self.table) if self.table is not None else 1)
        values = {
            name: source.typical(rows)
            if isinstance(source, GivenValues) and not source.is_clock
            else np.full(len(rows), np.nan)
            for name, source in found.items()
        }
        for conflict in self._kind.conflicts(values):
            source = found[conflict.value]
            if isinstance(source, GivenValues):
                self._report(source, conflict.rows, conflict.value, conflict.problem)

    def _report(self, source: GivenValues, wrong: Mask, name: str, problem: str) -> None:
        if source.column and self.table is not None:
            self.table.report(self._faults, wrong, source.column, problem)
        elif wrong.any():
            row = ""
            if self.table is not None and len(wrong) > 1:
                row = f" (first in {self.table.place(int(wrong.argmax()))})"
            self._faults.add(f"{self._place}{name}", f"{source.text} {problem}{row}")
