"""The unit that a column's name states."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal
from unicodedata import normalize

Dimension = Literal["power", "energy", "price", "duration", "temperature", "ratio"]

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6, "万": 10.0}
_HOURS = {
    "days|tage": 24.0,
    "h|hrs?|hours?|std|stunden": 1.0,
    "mins?|minutes?|minuten": 1 / 60,
    "s|secs?|seconds?|sek|sekunden": 1 / 3600,
    "ms|millis(?:econds)?": 1 / 3.6e6,
}

# Like \b, but "_" and a capital part words too. The k of "energykWh" may be a prefix.
_BEFORE = r"(?:(?<![^\W_])|(?-i:(?<=[a-z][a-jl-z])(?=[A-Z])))"
_AFTER = r"(?:(?![^\W_])|(?-i:(?<=[a-z])(?=[A-Z][a-z])))"
_PER = r"(?:\s*/\s*|[\s_]*per[\s_]+|(?-i:Per(?=[A-Z])))"
_PER_AREA = r"(?:\s*/\s*|[\s_]*per[\s_]+|[\s_.])(?:c?m\^?-?[2²]|sq)"
_CENTS = r"(?:euro?[\s_]?|€ ?)?(?:cents?|cts?|c)(?: ?€)?|snt|(?-i:GBp)|¢|pence|p|øre|öre|ore|rp"
_MONEY = r"[€$£¥]|eur|euros?|dollars?|pounds?|usd|gbp|aud|cad|chf|nok|sek|dkk|pln|currency"
_VAT = r"(?: (?:inc|ex)\w*\.? vat)?"
_PRICE = re.compile(
    rf"(?:{_BEFORE}(?:(?P<cents>{_CENTS})|{_MONEY})(?:{_VAT}{_PER}|[\s_]|(?<=eur|usd))|{_PER})"
    rf"(?P<prefix>[kmg]?|kilo|mega)w(?:att ?)?h(?:r|our|el?)?{_AFTER}",
    re.IGNORECASE,
)
# A lone W may as well mean "west", so it counts only in brackets or after a word for power.
_WATTS = re.compile(
    rf"(?:{_BEFORE}|(?=万)|(?<=load)|(?<=power)|(?<=demand)|(?<=energy))"
    rf"(?:(?P<prefix>[km][ _](?=w)|万k|[kmgt]|(?:kilo|mega|giga|tera)[ _-]?)"
    rf"|(?=wh)|(?<=[(\[])|^(?=w$)|(?<=power[ _])|(?<=load[ _])|(?<=demand[ _])"
    rf"|(?<=\bin )|(?<=^p[ _]))"
    rf"w(?:atts?)?(?P<hours>[ ·-]?h(?:r|our)?s?)?(?:el?|th|ac|dc)?(?P<hourly>/h)?"
    rf"{_AFTER}(?!{_PER_AREA})",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"(?:^|(?<=[\s_(\[])|(?-i:(?<=[a-z])(?=[A-Z][a-z])))(?<!per.)(?<!per)"
    rf"({'|'.join(_HOURS)})(?=\.?[)\]_]?$)"
    rf"|^(?:hours|minutes|seconds){_AFTER}",
    re.IGNORECASE,
)
# A lone letter may as well name a zone or a phase, so it needs brackets or a word for warmth.
_DEGREES = re.compile(
    rf"(?:[°º˚] ?|{_BEFORE}(?:deg(?:rees?)?|grad)[ _.]?)(?:celsius|fahrenheit|[cfk]){_AFTER}|[℃℉]"
    rf"|{_BEFORE}(?:celsius|fahrenheit|kelvin){_AFTER}|(?<=[(\[])[cfk](?=[)\]])|^[cfk]$",
    re.IGNORECASE,
)
_DEGREES_LAST = re.compile(
    r"(?:te?mp|bulb|point|initial|door|ambient|air|t2m|^t(?=[ _])).*?[ _]?"
    r"(?P<letter>(?<=[ _])[cfk]|(?<=mp)[cfk]|(?-i:(?<=[a-z])[CFK]))$",
    re.IGNORECASE,
)
_SCALES = {"c": ("°C", 1.0, 0.0), "f": ("°F", 5 / 9, -160 / 9), "k": ("K", 1.0, -273.15)}
_FOREIGN = re.compile(
    rf"{_BEFORE}(?:[km]?(?:wh?|j){_PER_AREA}|m/s|km/h|mph|[km]var?h?|therms?|ccf|m³){_AFTER}"
    r"|(?<=[(\[])(?:%|[hk]?pa|mbar|[cmk]?m|lu?x|cd/m\^?2|deg(?:rees)?|°|kn(?:ots)?|k?v|va|varh|m3|hz|p\.?u\.?)"
    r"(?=[)\]])",
    re.IGNORECASE,
)

_FACTOR_WORDS = {"thousand": 1e3, "tsd": 1e3, "million": 1e6, "mio": 1e6, "billion": 1e9}
_FACTOR = re.compile(
    r"(?:^|(?<=[(\[])|(?<=\bin ))(?P<times>[x×*] ?)?"
    rf"(?:(?P<word>{'|'.join(_FACTOR_WORDS)})(?:s of|s|\.)?|(?:10\^|1e)(?P<power>-?\d)"
    r"|1/(?P<part>10{1,3})|(?P<plain>\d{1,3}(?:,000){1,3}|\d{1,10}(?:[.,]\d{1,9})?)) ?(?!\d)",
    re.IGNORECASE | re.ASCII,
)
_LONGEST_NAME = 2000


@dataclass(frozen=True)
class Unit:
    """A unit of measure that was found in a name. A value x is x · scale + zero in our units."""

    text: str
    """As it is written."""
    dimension: Dimension
    scale: float
    """One of it in MW, in MWh, per MWh, in hours or in °C."""
    span: tuple[int, int]
    """Where it stands in the name."""
    zero: float = 0.0
    """Where its scale begins: 0 °F is -17.8 °C."""
    is_sure: bool = True
    """False if a number before it may be a factor or not, as in "PV (10 kW)"."""

    @property
    def start(self) -> int:
        return self.span[0]

    @property
    def end(self) -> int:
        return self.span[1]


@lru_cache(maxsize=4096)
def unit_in(name: str) -> Unit | None:
    """The unit in a name such as "Load [GW]", "energy_kwh", "ct/kWh" or "Sales (thousand MWh)"."""
    name = name[:_LONGEST_NAME]
    return _unit_with_factor(name) or _plain_unit(name)


def _unit_with_factor(name: str) -> Unit | None:
    """A unit that follows straight after a factor, as in "thousand MWh" or "0.1 °C"."""
    found = _FACTOR.search(name)
    if not found:
        return None
    # The bracket lets a lone W count as a unit. It moves every position by one.
    unit = _plain_unit(f"({name[found.end() :]}")
    if unit is None or unit.start != 1 or unit.dimension == "duration":
        return None
    factor = _factor_of(found)
    span = (found.start(), found.end() + unit.end - 1)
    # The 10 of "PV (10 kW)" may be the plant's size.
    is_sure = (
        not found["plain"]
        or bool(found["times"])
        or span == (0, len(name))
        or (factor < 1 and unit.dimension == "temperature")
    )
    may_be_a_factor = is_sure or re.fullmatch(r"10[0,]*|0[.,]0*1", found["plain"])
    if not may_be_a_factor or not 1e-9 <= factor <= 1e9:
        return None
    text = f"{found[0].strip()} {unit.text}"
    return replace(unit, text=text, scale=unit.scale * factor, span=span, is_sure=is_sure)


def _factor_of(found: re.Match[str]) -> float:
    if found["word"]:
        return _FACTOR_WORDS[found["word"].lower()]
    if found["power"]:
        return 10.0 ** int(found["power"])
    if found["part"]:
        return 1 / int(found["part"])
    return float(re.sub(r",(?=\d{3})(?<!^0,)", "", found["plain"]).replace(",", "."))


def _plain_unit(name: str) -> Unit | None:
    if found := _PRICE.search(name):
        scale = (0.01 if found["cents"] else 1.0) / _PREFIXES[found["prefix"][:1].lower()]
        return Unit(found[0].strip(" _"), "price", scale, found.span())
    if all_found := list(_WATTS.finditer(name)):
        found = all_found[-1]
        dimension: Dimension = "energy" if found["hours"] and not found["hourly"] else "power"
        scale = _PREFIXES[(found["prefix"] or "")[:1].lower()]
        return Unit(found[0], dimension, scale, found.span())
    if found := _DEGREES.search(name):
        return _degrees(found[0], found.span())
    if found := _DEGREES_LAST.search(name[:200]):
        return _degrees(found["letter"], found.span("letter"))
    if (found := _DURATION.search(name)) and not _FOREIGN.search(name):
        (hours,) = (x for names, x in _HOURS.items() if re.fullmatch(names, found[0].lower()))
        return Unit(found[0], "duration", hours, found.span())
    return None


def _degrees(written: str, span: tuple[int, int]) -> Unit:
    letter = next(each for each in normalize("NFKC", written).lower() if each in _SCALES)
    text, scale, zero = _SCALES[letter]
    return Unit(text, "temperature", scale, span, zero)


def foreign_unit_in(name: str) -> str | None:
    """A unit of something that no series holds, such as W/m² or m/s."""
    found = _FOREIGN.search(name[:_LONGEST_NAME])
    return found[0] if found else None


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, brackets aside."""
    bare = text.strip("()[] ")
    unit = unit_in(bare)
    if unit is None:
        return foreign_unit_in(f"({bare})") == bare
    return unit.span == (0, len(bare))
