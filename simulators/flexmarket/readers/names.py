"""Which of a file's column names a user means."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Literal
from unicodedata import normalize

from flexmarket.readers.units import unit_in

Side = Literal["start", "end"]

START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "anfang", "beginn", "hb"}
END_WORDS = {"end", "ending", "ended", "to", "until", "bis", "ende", "fin", "he"}
START_WORDS |= {"van", "début", "debut", "alkuaika", "anfangs", "started", "inicio", "início"}
START_WORDS |= {"inizio", "desde", "fra", "från", "od", "początek"}
END_WORDS |= {"tot", "lopetusaika", "loppuaika", "stop", "eind", "einde", "slut", "slutt", "til"}
END_WORDS |= {"till", "fine", "fim", "hasta", "koniec"}

_TIME_WORD = re.compile(
    "interval|start(?:ing)?|end(?:ing|e$)?|begin(?:ning|n)?|time(?:stamp)?|date|hour|period|utc|gmt"
    "|settlement|delivery|trading|stop|anfangs?|einde?|slut(?:t(?=tid|dato))?|liefer|datum|dato"
    "|(?:uhr)?zeit(?:punkt|stempel)?|tijd(?:stip)?|tid(?:s?punkt)?"
)
_SEAM = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})"
_AIR = {"", "air", "outdoor", "outdoorair", "outside", "ambient", "drybulb"}


def words(name: str) -> list[str]:
    """The lower-case words of a name, be it "Hour Ending", "hour_ending" or "HourEnding"."""
    found = []
    for word in re.findall(r"[^\W_]+", re.sub(_SEAM, " ", name).casefold()):
        parts = _TIME_WORD.findall(word)  # "HOURENDING" shows no seam
        found += parts if "".join(parts) == word else [word]
    return found


def named_side(name: str) -> Side | None:
    """Whether a name says that its times are starts or ends."""
    if END_WORDS & set(words(name)):
        return "end"
    return "start" if START_WORDS & set(words(name)) else None


def day_first_in(name: str) -> bool | None:
    """The order that a name such as "Date (MM/DD/YYYY)" states."""
    found = re.search(r"(?i)(?P<day>(dd|tt).?mm.?[yj])|mm.?dd.?y", name)
    return bool(found["day"]) if found else None


def matches(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that fit the name, by the strictest rule under which any does."""
    for fits in (str.__eq__, _same_letters, _same_but_for_unit, _same_temperature):
        if found := [column for column in columns if fits(name, column)]:
            return found
    return []


def _letters(name: str) -> str:
    return re.sub(r"[^\w%]|_", "", normalize("NFKC", name).casefold())


def _same_letters(name: str, column: str) -> bool:
    return _letters(name) == _letters(column) != ""


def _same_temperature(name: str, column: str) -> bool:
    """Weather files call the air's temperature "dry bulb", with or without "temperature"."""
    kinds = []
    for text in (name, column):
        unit = unit_in(text)
        letters = _letters(text[: unit.start] if unit else text)
        if not letters:
            return False
        kinds.append(re.sub("temp(erature)?", "", letters))
    asked, held = kinds
    return (held == "drybulb" and asked in _AIR) or asked == held == "dewpoint"


def _same_but_for_unit(name: str, column: str) -> bool:
    asked = unit_in(name)
    stated = unit_in(column)
    if asked is None:
        stems = [re.split(r"[(\[]", column)[0]]
        if stated and stated.dimension != "duration":  # "power_min" is not "power" in minutes
            stems.append(column[: stated.start])
        return any(_same_letters(name, stem) for stem in stems)
    stem = name[: asked.start] + name[asked.end :]
    if stated is None:
        return _same_letters(stem, column)
    if stated.dimension != asked.dimension or asked.dimension == "price":
        return False
    before = column[: stated.start]
    after = column[stated.end :]
    bracketed = after.startswith((")", "]"))
    return _same_letters(stem, before + after) or (bracketed and _same_letters(stem, before))


def quoted(names: Iterable[str]) -> str:
    """The names as a list for a message: 'a', 'b'."""
    return ", ".join(f"'{name}'" for name in names)
