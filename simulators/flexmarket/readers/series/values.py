"""A series' cells as values, told from the marks and codes that stand for none."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import Faults, InputError
from flexmarket.readers.cells import fits
from flexmarket.readers.names import quoted
from flexmarket.readers.series.coverage import set_fill
from flexmarket.readers.series.source import SeriesSource
from flexmarket.readers.tables import Table
from flexmarket.readers.units import Unit
from flexmarket.readers.weather import station_zone

_AIR_C = (-90, 60)  # just beyond the records
_CODES = (99, 99.9, 999, 999.9, 9900, 9999, 9999.9, 99999)


def require_numbers(table: Table, column: str) -> None:
    """Refuse a column that has no number in any row."""
    if blank_cells(table, column).all():
        found = quoted(table.texts(column).unique()[:4])
        raise InputError(
            f"{table.column_place(column)}: there is no number in any of its "
            f"{len(table):,} rows, only {found}; name another column, or export the data again"
        )


def read_values(
    table: Table, column: str, unit: Unit | None, needed: Mask, source: SeriesSource, faults: Faults
) -> Floats:
    """Values in MW, MWh, per MWh or °C, and NaN for none. Only `needed` rows can be at fault."""
    blank = blank_cells(table, column)
    written = table.numbers(column, faults, needed=needed & ~blank, decimal=source.decimal)
    if unit is None:
        return written
    values = written * unit.scale + unit.zero
    if unit.dimension == "temperature":
        unreal = (values < _AIR_C[0]) | (values > _AIR_C[1])
        coded = unreal & np.isin(np.abs(written), _CODES)
        wrong = unreal & ~coded
        if wrong.mean() > 0.02:  # a summer of 80 "°C" shows that the winter is in °F too
            wrong = np.arange(len(wrong)) == wrong.argmax()
        else:
            wrong &= needed
        fix = 'correct it, or set unit to "°C", "°F" or "K"'
        table.report(faults, wrong, column, f"is no air temperature in {unit.text}; {fix}")
        values[unreal] = np.nan
    else:
        coded = _coded(table, written, unit)
        values[coded] = np.nan
    if source.fill is None:
        fix = set_fill(unit.dimension in ("power", "energy"))
        table.report(faults, needed & blank, column, f"is not a number; write one, or {fix}")
        problem = f"is a code for a missing value; write the value, or {fix}"
        table.report(faults, needed & coded, column, problem)
    return values


def blank_cells(table: Table, column: str) -> Mask:
    """Cells such as "", "N/A" or "-". One with a digit is a mistyped number rather than none."""
    return fits(table.cells(column), r"^(\P{Nd}*|#DIV/0!)$")


def _coded(table: Table, written: Floats, unit: Unit) -> Mask:
    """The cells whose number is a code for a missing value."""
    if station_zone(table.titles):
        return np.isin(written, (-9900, 9999))
    coded = (written <= -999) & np.isin(-written, _CODES)
    # A price or a flow can really be -999, but then it has other values below zero too.
    if unit.dimension == "price" or (written[~coded] < 0).any():
        return np.zeros(len(written), dtype=bool)
    return np.asarray(coded)
