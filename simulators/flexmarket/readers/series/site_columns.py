"""Which columns of a table are the loads of sites."""

from __future__ import annotations

import numpy as np
import pyarrow.compute as pc

from flexmarket.errors import InputError
from flexmarket.readers.cells import fits
from flexmarket.readers.formats.parts import PART_COLUMN
from flexmarket.readers.names import words
from flexmarket.readers.selection import selected
from flexmarket.readers.series.across import with_one_time_a_row
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.series.time_columns import find_time_columns, with_title_dates
from flexmarket.readers.tables import Table
from flexmarket.readers.units import unit_in

_METER_NUMBER = r"^'?(0\d{2,}|\d{6,}|\w*\pL\w*\d{4}\w*|\d\.\d+E\+[12]\d)$"
_OTHER_MEASURES = {"cost", "costs", "price", "duration", "quality", "status", "voltage"}
_OTHER_MEASURES |= {"temperature", "export", "generation", "received", "einspeisung", "injection"}


def load_columns(table: Table, source: SeriesSource) -> list[str]:
    """All columns but those of times, remarks and row numbers. One that is no load is refused."""
    table = with_title_dates(with_one_time_a_row(selected(table, source.where), source))
    if source.column in table.columns:  # the values stood across
        return [source.column]
    times = find_time_columns(table, source.time, "")
    taken = {*times.names, times.end_name, PART_COLUMN, *map(table.require, source.where)}
    names = [name for name in table.columns if name not in taken and _is_series(table, name)]
    doubts = {name: _why_no_load(table, name, names) for name in names}
    loads = [name for name in names if not doubts[name]]
    for name in names:
        if not doubts[name]:
            continue
        example = f', as in column = "{loads[0]}"' if loads else ""
        raise InputError(
            f"{table.column_place(name)}: without `column`, each column is the load of a site, "
            f"but this one {doubts[name]}; name the load{example}, or take this column out"
        )
    return names


def _is_series(table: Table, name: str) -> bool:
    cells = table.cells(name)
    if not fits(cells, r"\d").any():
        # One that holds only marks for missing values is refused later.
        return bool(fits(cells, r"(?i)^(\PL*|nan?|#?n/a|null)$").all())
    is_whole = len(cells) > 3 and fits(cells, r"^\d{1,9}$").all()
    return not (is_whole and (np.diff(cells.cast("int64")) == 1).all())


def _why_no_load(table: Table, name: str, names: list[str]) -> str | None:
    cells = table.cells(name)
    has_unit = _has_unit_of_load(name)
    repeats = len(pc.unique(cells)) <= max(len(cells) / 2, 1)
    if not has_unit and repeats and fits(cells[:100], _METER_NUMBER).all():
        return "seems to hold a meter's number"
    for word in _OTHER_MEASURES.intersection(words(name)):
        if not all(word in words(other) for other in names):
            return "is named like something else"
    # A column without a unit is in kW, unless it holds a few whole numbers, as a flag does.
    holds_codes = repeats and fits(cells[:100], r"^\d+$").all()
    most_have_units = 2 * sum(map(_has_unit_of_load, names[:100])) >= len(names[:100])
    if not has_unit and holds_codes and most_have_units:
        return "has no unit of power or energy, unlike the others"
    return None


def _has_unit_of_load(name: str) -> bool:
    unit = unit_in(name)
    return unit is not None and unit.dimension in ("power", "energy")
