"""The unit that a column's name states."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

Dimension = Literal["power", "energy", "price", "duration"]

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_HOURS = {"h": 1.0, "m": 1 / 60, "s": 1 / 3600}

_BEFORE, _AFTER = r"(?<![^\W_])", r"(?![^\W_])"  # like \b, but "_" parts words too
_PER = r"(?:\s*/\s*|[\s_]*per[\s_]+)"
_CENTS = r"(?:euro?[\s_]?)?(?:cents?|ct|c)|¢|pence|p|øre|öre|ore|rp"
_MONEY = r"[€$£¥]|eur|euros?|usd|gbp|aud|cad|chf|nok|sek|dkk|pln|currency"
_PRICE = re.compile(
    rf"(?:{_BEFORE}(?:(?P<cents>{_CENTS})|{_MONEY})(?:{_PER}|[\s_])|{_PER})"
    rf"(?P<prefix>[kmg]?)wh{_AFTER}",
    re.IGNORECASE,
)
# A lone W may as well mean "west", so it counts only in brackets or after a word for power.
_WATTS = re.compile(
    rf"{_BEFORE}(?:(?P<prefix>[kmgt])|(?=wh)|(?<=[(\[])|^(?=w$)"
    rf"|(?<=power[ _])|(?<=load[ _])|(?<=demand[ _]))"
    rf"w(?:atts?)?(?P<hours>[ ·]?h)?(?P<hourly>/h)?{_AFTER}",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"(?:^|(?<=[\s_(\[]))(?<!per.)(h|hrs?|hours?|mins?|minutes?|s|secs?|seconds?)(?=[)\]]?$)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unit:
    text: str
    """As it is written."""
    dimension: Dimension
    scale: float
    """One of it in MW, in MWh, per MWh or in hours."""
    span: tuple[int, int]
    """Where it stands in the name."""


def unit_in(name: str) -> Unit | None:
    """The unit in a name such as "Load [GW]", "energy_kwh" or "ct/kWh"."""
    if found := _PRICE.search(name):
        scale = (0.01 if found["cents"] else 1.0) / _PREFIXES[found["prefix"].lower()]
        return Unit(found[0].strip(" _"), "price", scale, found.span())
    if all_found := list(_WATTS.finditer(name)):
        found = all_found[-1]
        dimension: Dimension = "energy" if found["hours"] and not found["hourly"] else "power"
        return Unit(found[0], dimension, _PREFIXES[(found["prefix"] or "").lower()], found.span())
    if found := _DURATION.search(name):
        return Unit(found[0], "duration", _HOURS[found[0][0].lower()], found.span())
    return None


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, brackets aside."""
    bare = text.strip("()[] ")
    unit = unit_in(bare)
    return unit is not None and unit.span == (0, len(bare))
