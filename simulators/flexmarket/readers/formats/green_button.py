"""Green Button XML (NAESB ESPI), the format of North America's interval meters.

It is an Atom feed. An entry with a `MeterReading` links the entries that hold its `IntervalBlock`s
to the one with their `ReadingType`, which gives their unit and their direction.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from flexmarket.errors import InputError
from flexmarket.readers.formats.channels import Block, sheet_of
from flexmarket.readers.formats.markup import line_of, parse_xml, text_at
from flexmarket.readers.formats.sheets import Sheet
from flexmarket.readers.numbers import number_text

_DIRECTIONS = {"": "delivered", "0": "delivered", "1": "delivered", "4": "net", "19": "received"}
_UNITS = {"72": "kWh", "38": "kW"}  # the file counts in Wh and W
_GASES = ("7", "8")  # some of their meters count in Wh too


@dataclass(frozen=True)
class _ReadingType:
    channel: str
    unit: str | None
    """None if the readings are not of electric energy or power."""
    power_of_ten: int
    length_s: str


def is_green_button(text: str) -> bool:
    """Whether this XML has the elements of Green Button."""
    return bool(re.search(r"(?i)<(\w{1,20}:)?(IntervalBlock|UsagePoint)\b", text))


def read_green_button(text: str, path: Path, wanted: Sequence[str]) -> Sheet:
    """The readings of the wanted channel: `delivered`, `received` or `net`."""
    root = parse_xml(text, path)
    entries = list(root.iter("entry")) or [root]
    types = [
        (_links(entry, "self"), _reading_type(element, path))
        for entry in entries
        for element in entry.iter("readingtype")
    ]
    linked = _types_by_address(entries, {link: kind for links, kind in types for link in links})
    distinct = list({kind for _, kind in types})
    blocks = []
    for entry in entries:
        for element in entry.iter("intervalblock"):
            address = _owner([*_links(entry, "up"), *_links(entry, "self")], linked)
            if address is None and len(distinct) != 1:
                raise InputError(
                    f"{path.name}, line {line_of(element)}: no link says which ReadingType gives "
                    "these readings their unit; download the data as CSV"
                )
            kind = distinct[0] if address is None else linked[address]
            if kind.unit and element.find("intervalreading") is not None:
                blocks.append(_block_of(element, kind, _meter_at(address or ""), path))
    return sheet_of(blocks, path, wanted, "UTC")


def _links(entry: Element, relation: str) -> list[str]:
    links = (link for link in entry.findall("link") if link.get("rel") == relation)
    return [link.get("href", "").strip().rstrip("/")[-500:] for link in links]


def _reading_type(element: Element, path: Path) -> _ReadingType:
    power = text_at(element, "poweroftenmultiplier") or "0"
    if not re.fullmatch(r"[-+]?1?[0-9]", power):
        problem = f"'{power[:20]}' is no power of ten"
        raise InputError(f"{path.name}, line {line_of(element)}: {problem}; correct it")
    direction = text_at(element, "flowdirection")
    channel = _DIRECTIONS.get(direction, f"direction {direction[:20]}")
    unit = None if text_at(element, "commodity") in _GASES else _UNITS.get(text_at(element, "uom"))
    if unit == "kW":
        channel += " demand"
    return _ReadingType(channel, unit, int(power) - 3, text_at(element, "intervallength"))


def _types_by_address(
    entries: list[Element], types: dict[str, _ReadingType]
) -> dict[str, _ReadingType]:
    """The type of the blocks at or below each address that a `MeterReading` has or names."""
    found: dict[str, _ReadingType] = {}
    for entry in entries:
        related = _links(entry, "related")
        own = [types[link] for link in related if link in types]
        if own and entry.find(".//meterreading") is not None:
            addresses = [link for link in related if link not in types]
            found |= dict.fromkeys([*addresses, *_links(entry, "self")], own[0])
    return found


def _owner(links: list[str], linked: dict[str, _ReadingType]) -> str | None:
    """The nearest of the `linked` addresses at or above one of the links."""
    for link in links:
        while link and link not in linked:
            link = link.rpartition("/")[0]
        if link:
            return link
    return None


def _meter_at(address: str) -> str:
    """The numbers of the usage point and its reading, such as "5/1"."""
    return "/".join(re.findall(r"(?i)(?:UsagePoint|MeterReading)/([^/]+)", address)) or address


def _block_of(element: Element, kind: _ReadingType, meter: str, path: Path) -> Block:
    readings = element.findall("intervalreading")
    starts_s: list[int] = []
    lengths_s: list[int] = []
    following = text_at(element, "interval/start")
    for reading in readings:
        start = text_at(reading, "timeperiod/start") or following
        length = text_at(reading, "timeperiod/duration") or kind.length_s
        starts_s.append(_seconds(start, "start", reading, path))
        lengths_s.append(_seconds(length, "duration", reading, path))
        following = str(starts_s[-1] + lengths_s[-1])
    return Block(
        meter=meter,
        channel=kind.channel,
        unit=kind.unit or "",
        starts_s=np.array(starts_s),
        lengths_s=np.array(lengths_s),
        values=[_scaled(text_at(reading, "value"), kind.power_of_ten) for reading in readings],
        lines=np.array([line_of(reading) for reading in readings]),
    )


def _seconds(text: str, what: str, reading: Element, path: Path) -> int:
    if not re.fullmatch(r"[0-9]{1,10}(\.0+)?", text):
        problem = f"the reading's {what} is '{text[:30]}', but should be a number of seconds"
        raise InputError(f"{path.name}, line {line_of(reading)}: {problem}; correct it")
    return int(float(text))


def _scaled(value: str, power_of_ten: int) -> str:
    """What is no number stays as it is, and is reported like any table's cell."""
    try:
        return number_text(float(f"{value}e{power_of_ten}"))
    except ValueError:
        return f"{value} × 10^{power_of_ten}" if re.search(r"\d", value) else value
