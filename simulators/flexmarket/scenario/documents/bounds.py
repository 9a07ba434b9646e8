"""How large and how deep a scenario may be, and how large its numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from flexmarket.errors import InputError
from flexmarket.readers.limits import MAX_MAGNITUDE, MAX_NESTING

MAX_SCENARIO_BYTES = 256 * 2**20
# Devices divide by their values, and square the result.
MIN_DEVICE_MAGNITUDE = 1e-30
# These name something, and nothing is computed from them.
_LABEL_KEYS = ("seed", "where")
_MAX_LABEL = 2**256
_MOST_NAMED = 20
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{2 * MAX_NESTING}}}"""
)


def too_deep(place: str) -> InputError:
    """The error for tables or lists that lie too many levels within one another."""
    return InputError(
        f"{place}: its tables or lists are nested too deeply; use at most {MAX_NESTING} levels"
    )


def refuse_long_keys(text: str, place: str) -> None:
    """Check TOML before parsing, whose cost grows with the square of the parts in a key."""
    if _LONG_KEY.search(text):
        raise too_deep(place)


def refuse_large_numbers(content: dict[str, object], label: str) -> None:
    """Squares and sums of numbers beyond MAX_MAGNITUDE overflow, or lose every other term."""
    found = _large_numbers(content, "", MAX_MAGNITUDE)
    if faults := list(islice(found, _MOST_NAMED)):
        raise InputError(*(f"{label}, {fault.removeprefix('.')}" for fault in faults))


def _large_numbers(value: object, key: str, most: float) -> Iterator[str]:
    if isinstance(value, dict):
        for name, item in value.items():
            own = _MAX_LABEL if name in _LABEL_KEYS else most
            yield from _large_numbers(item, f"{key}.{name}", own)
    elif isinstance(value, list):
        for position, item in enumerate(value):
            if isinstance(item, dict | list) or _is_beyond(item, most):
                name = item.get("name") if isinstance(item, dict) else None
                entry = name if isinstance(name, str) else position
                yield from _large_numbers(item, f"{key}[{entry}]", most)
    elif _is_beyond(value, most):
        yield f"{key}: is too large; give a number between -{most:.0e} and {most:.0e}"
    elif key.startswith(".fleet") and isinstance(value, float) and _is_tiny(value):
        yield f"{key}: is too near 0; give 0, or a size of at least {MIN_DEVICE_MAGNITUDE}"


def _is_tiny(value: float) -> bool:
    return 0 < abs(value) < MIN_DEVICE_MAGNITUDE


def _is_beyond(value: object, most: float) -> bool:
    """Infinity is left to the check of its own key."""
    return isinstance(value, int | float) and most < abs(value) < float("inf")
