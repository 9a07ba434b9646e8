"""The unit in which a series' column holds its quantity."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from flexmarket.errors import InputError
from flexmarket.readers.names import quoted, words
from flexmarket.readers.selection import where_key
from flexmarket.readers.tables import Table
from flexmarket.readers.units import Unit, foreign_unit_in, is_unit, unit_in
from flexmarket.readers.weather import station_zone

Quantity = Literal["power", "site power", "price", "temperature", "ratio"]

FLOWS = ("power", "site power")
"""The quantities that add up, and that a file may give as energy."""

OWN_UNITS = {
    "power": Unit("MW", "power", 1, (0, 0)),
    "site power": Unit("kW", "power", 1e-3, (0, 0)),
    "price": Unit("per MWh", "price", 1, (0, 0)),
    "temperature": Unit("°C", "temperature", 1, (0, 0)),
    "ratio": Unit("no unit", "ratio", 1, (0, 0)),
}
_DIMENSIONS = {
    "power": ("power", "energy"),
    "site power": ("power", "energy"),
    "price": ("price",),
    "temperature": ("temperature",),
    "ratio": ("ratio",),
}
_EXAMPLES = {
    "power": '"MW", "kW" or "MWh"',
    "site power": '"kW", "W" or "kWh"',
    "price": '"EUR/MWh" or "ct/kWh"',
    "temperature": '"°C", "°F" or "K"',
    "ratio": '"1"',
}
_ORIGINS = {
    "key": " (as set)",
    "name": "",
    "file": " (as the file says)",
    "assumed": " (the name has no unit)",
}
_MOST_LABELS = 50
_WEATHER = re.compile(
    r"\b(ghi|dni|dhi|gd? [hi]|gb [ni]|irradi\w+|\w*radiation|\w*speed|wspd|ws\d*m?|\w*humidity|rh"
    r"|pressure|precipitation)\b"
)
_UNIT_WORD = r"units?|uom|\w{0,6}(?:einheit|eenheid|enhe[dt]|yksikkö)|unit[eéà]|unidade?|jednostka"
_WARMTH = re.compile(r"\b(temp|temperature?|t2m|(dry|wet) ?bulb|dew ?point)\b")


@dataclass(frozen=True)
class ColumnUnit:
    """The unit of a series' column, and how it is known."""

    unit: Unit
    origin: Literal["key", "name", "file", "assumed"]
    is_repeated: bool = False
    """Whether the key says the same as the column's name."""

    @property
    def words(self) -> str:
        """The unit and its origin, for the line that says how a file was read."""
        per_row = " a row" if self.unit.dimension == "energy" else ""
        if self.unit.dimension == "ratio" and self.origin == "key":
            return self.unit.text
        return self.unit.text + per_row + _ORIGINS[self.origin]

    @property
    def words_as_total(self) -> str:
        """Like `words`, for a column that is a running total."""
        return f"{self.unit.text} as a running total{_ORIGINS[self.origin]}"


def column_unit(
    table: Table, column: str, given: str | None, quantity: Quantity, labels: Collection[str] = ()
) -> ColumnUnit:
    """The column's unit. `labels` are the columns by which its rows were chosen."""
    place = table.column_place(column)
    own = OWN_UNITS[quantity]
    if quantity == "ratio" and given in ("1", own.text):
        return ColumnUnit(own, "key")
    fix = f"set unit to one such as {_EXAMPLES[quantity]}"
    named = unit_in(column)
    of_rows = None if named else _unit_of_rows(table, column, quantity, labels)
    written = given if given is not None else _described(table, column, quantity, of_rows)
    unit = unit_in(written)
    foreign = foreign_unit_in(written)
    if given is None and foreign is None and (unit is None or unit.dimension == "duration"):
        _refuse_other_units(table, column, quantity, fix)
        return ColumnUnit(own, "assumed")
    if unit is None or unit.dimension not in _DIMENSIONS[quantity]:
        stated = foreign or (unit.text if unit else given)
        if given is None:
            instead = (
                "choose other rows with where" if written == of_rows else "name another column"
            )
            fix = f"{instead}, or {fix}"
        raise InputError(f"{place}: '{stated}' is not a unit of {quantity}; {fix}")
    if given is None and not unit.is_sure:
        plain = unit.text.partition(" ")[2]
        raise InputError(
            f"{place}: the numbers may count in {unit.text}, or in {plain} for a plant of that "
            f'size; set unit = "{unit.text}" or "{plain}"'
        )
    if given is None:
        return ColumnUnit(unit, "name" if written == column else "file")
    if re.search(r"\d", given[: unit.start] + given[unit.end :]):
        raise InputError(f"{place}: the number in '{given}' is no factor; write it like \"10 MW\"")
    return ColumnUnit(unit, "key", is_repeated=named is not None and _is_same(named, unit))


def _refuse_other_units(table: Table, column: str, quantity: Quantity, fix: str) -> None:
    """Refuse a column without a unit if the file hints at one other than the quantity's own."""
    place = table.column_place(column)
    if _is_other_weather(table, column, quantity):
        problem = f"seems to hold weather data that is no {quantity}; name another column"
        raise InputError(f"{place}: {problem}, or, to use its numbers as they are, {fix}")
    for other in _units_among([*table.titles, *table.notes], table):
        if other.dimension in _DIMENSIONS[quantity] and not _is_same(other, OWN_UNITS[quantity]):
            problem = f"the name has no unit, but the file mentions {other.text}"
            raise InputError(f"{place}: {problem}; {fix}")


def _is_same(one: Unit, other: Unit) -> bool:
    return (one.dimension, one.scale, one.zero) == (other.dimension, other.scale, other.zero)


def _unit_of_rows(
    table: Table, column: str, quantity: Quantity, labels: Collection[str]
) -> str | None:
    """The unit in a column of units, or in the rows' labels, such as "Import (kWh)"."""
    chosen = [name for label in labels if (name := table.find(label))]
    unit_columns = _unit_columns(table)
    own = [name for name in unit_columns if words(name)[:-1] == words(column)]
    if own or len(unit_columns) > 1:  # each then belongs to one column, as `costUnit` does
        unit_columns = own
    labelling = [name for name in table.positions if re.search(r"[)\]]$", _first(table, name))]
    found = {}
    for name in dict.fromkeys([*unit_columns, *chosen, *labelling]):
        cells = table.texts(name).unique()[:_MOST_LABELS]
        units = {cell: text for cell in cells if (text := _unit_of_label(cell))}
        meanings = {_meaning(text) for text in units.values()}
        if len(meanings) > 1:
            fitting = [cell for cell in units if _fits(units[cell], quantity)] or list(units)
            raise InputError(
                f"{table.column_place(name)}: the rows have different units, "
                f"{quoted(list(units)[:6])}; choose with {where_key(name, fitting[:1])}"
            )
        if units and name != column:
            found[name] = next(iter(units.values()))
    # A column of units may belong to another column, if its unit is of another quantity.
    texts = [text for text in found.values() if _fits(text, quantity)]
    texts = texts or [text for text in found.values() if foreign_unit_in(text)]
    if len(set(map(_meaning, texts))) > 1:
        return None  # they count as mere mentions
    return texts[0] if texts else None


def _first(table: Table, column: str) -> str:
    return str(table.cells_at(table.positions[column])[0].as_py()) if len(table) else ""


def _unit_of_label(label: str) -> str | None:
    """The unit in a label, unless a number before it makes it a size, as in "Charger 11 kW"."""
    unit = unit_in(label)
    if unit is None or unit.dimension == "duration":
        return foreign_unit_in(label)
    is_size = re.search(r"(?<![^\W\d_])\d+[ _]?$", label[: unit.start]) or not unit.is_sure
    return None if is_size else label[unit.start : unit.end]


def _meaning(text: str) -> object:
    unit = unit_in(text)
    return (unit.dimension, unit.scale, unit.zero) if unit else text.casefold()


def _fits(text: str, quantity: Quantity) -> bool:
    unit = unit_in(text)
    return unit is not None and unit.dimension in _DIMENSIONS[quantity]


def refuse_unit_apart(table: Table, column: str, assumed: str | None) -> None:
    """Refuse a device value's column with no unit in its name, if the file states another."""
    own = unit_in(assumed or "")
    if own is None or own.dimension not in ("power", "energy") or unit_in(column):
        return
    texts = [word for text in table.titles for word in re.findall(r"\bin (\S+)", text)]
    for other in _units_among(texts, table):
        if other.dimension == own.dimension and other.scale != own.scale:
            raise InputError(
                f"{table.column_place(column)}: the name has no unit, but the file "
                f"mentions {other.text}; add its unit, as in '{column} ({other.text})'"
            )


def _described(table: Table, column: str, quantity: Quantity, of_rows: str | None) -> str:
    """The text with the column's unit: its name, its line in a legend, or that of its rows."""
    if unit_in(column) or foreign_unit_in(column):
        return column
    name = re.escape(column)
    legend = re.compile(
        rf"^(?:# *)?{name}(?:(?::| *=) | [^[]*(?=\[))(.+)|(?i:\bunits?:).* {name} in (\S+)"
    )
    around = [*table.titles, *table.notes]
    texts = [found[1] or found[2] for text in around if (found := legend.search(text))]
    if not texts:
        texts = _units_of_whole_table(table, quantity)
    if len({(unit.dimension, unit.scale) for unit in map(unit_in, texts) if unit}) > 1:
        problem = f"the file states several units, {quoted(dict.fromkeys(texts))}"
        raise InputError(f"{table.column_place(column)}: {problem}; use one, or set unit")
    if of_rows:
        texts.append(of_rows)
    return next((text for text in texts if unit_in(text) or foreign_unit_in(text)), column)


def _units_of_whole_table(table: Table, quantity: Quantity) -> list[str]:
    """The fitting units in lines such as "Unit: kWh", or under such a name above the header."""
    lines = [*table.titles, *table.notes]
    for keys, cells in pairwise(table.head):
        lines += [f"{key}: {cell}" for key, cell in zip(keys, cells, strict=False)]
    units = []
    for line in lines:
        found = re.fullmatch(rf"(?i)(?:{_UNIT_WORD}):? (.+)", line)
        if found and is_unit(found[1]) and _fits(found[1], quantity):
            units.append(found[1])
    return units


def _unit_columns(table: Table) -> list[str]:
    pattern = rf"(.* )?({_UNIT_WORD})( ?(of measure(ment)?|type|tyyppi))?"
    return [name for name in table.positions if re.fullmatch(pattern, " ".join(words(name)))]


def _is_other_weather(table: Table, column: str, quantity: Quantity) -> bool:
    name = " ".join(words(column))
    if station_zone(table.titles) or _WEATHER.search(name):
        return True
    return quantity != "temperature" and bool(_WARMTH.search(name))


def _units_among(texts: Iterable[str], table: Table) -> list[Unit]:
    """The units in these texts, in the table's columns of units and in its first row."""
    cells = [text for name in _unit_columns(table) for text in table.texts(name).unique()[:10]]
    if len(table):
        for position in range(len(table.columns)):
            first = table.cells_at(position)[0].as_py()  # a lone W may be a region, and C a class
            if len(first) > 1 and (is_unit(first) or first.endswith((")", "]"))):
                cells.append(first)
    return [unit for text in (*texts, *cells) if (unit := unit_in(text))]
