"""Typed messages to plain JSON and back. Every check on the wire follows from a field's type."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from math import isfinite
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import suggest

Json = dict[str, Any]
"""A message as it crosses a socket."""
T = TypeVar("T")
_ROUNDING = 1e-9
_PLAIN = frozenset({bool, int, float, str, NoneType})


class Check(Enum):
    """What `Annotated` may add to a field's type."""

    LENGTH = "has the length that the signal asks for"
    PAIR = "has two values"
    NOT_NEGATIVE = "is 0 or more"
    COUNT = "is a whole number from 1"
    NONE = "is an array of any numbers, infinite ones too"


class BadMessageError(Exception):
    """What is wrong with a message, and the fix. The caller knows who sent it."""


def to_wire(message: object) -> Any:
    """A dataclass, or anything inside one, as lists, dictionaries and plain numbers.

    What is optional and absent is left out.
    """
    kind = type(message)
    if kind in _PLAIN:
        return message
    if kind not in _WRITTEN and is_dataclass(message):
        _WRITTEN[kind] = [(name, hasattr(kind, name)) for name in _fields(kind)]
    if kind in _WRITTEN:
        data = {}
        for name, is_optional in _WRITTEN[kind]:
            if type(value := getattr(message, name)) is np.ndarray:
                data[name] = value.tolist()
            elif value is not None or not is_optional:
                data[name] = value if type(value) in _PLAIN else to_wire(value)
        return data
    if isinstance(message, (list, tuple)):
        return [to_wire(each) for each in message]
    if isinstance(message, dict):
        return {key: to_wire(each) for key, each in message.items()}
    return message.tolist() if isinstance(message, (np.ndarray, np.generic)) else message


def from_wire(
    kind: type[T],
    data: object,
    length: int | None = None,
    defaults: Mapping[str, object] | None = None,
    strict: bool = True,
) -> T:
    """Check `data`, and make a `kind` of it that shares nothing with it.

    `defaults` stand in for keys that the sender may leave out. Unless `strict`, keys that are not
    fields are passed over.
    """
    if not isinstance(data, (dict, Mapping)):
        raise BadMessageError(f"it is {shown(data)}; send a dictionary (a JSON object)")
    known = _fields(kind)
    values = {name: x for name, x in defaults.items() if name in known} if defaults else {}
    for name, value in data.items():
        if name in known:
            values[name] = known[name](name, value, length)
        elif strict:
            fix = suggest(str(name), known) if known else "answer {}"
            raise BadMessageError(f"it has the unknown key {name!r}; {fix}")
    for name in required_keys(kind):
        if name not in values:
            missing = [f"`{each}`" for each in required_keys(kind) if each not in values]
            raise BadMessageError(f"it has no {' and no '.join(missing)}; add what is missing")
    return kind(**values)


def required_keys(kind: type) -> tuple[str, ...]:
    """The fields of a message that have no default."""
    if kind not in _REQUIRED:
        own = (x.name for x in fields(kind) if x.default is x.default_factory is MISSING)
        _REQUIRED[kind] = tuple(own)
    return _REQUIRED[kind]


def is_number(value: object) -> bool:
    """Whether it is one finite number."""
    if isinstance(value, (np.integer, np.floating)):
        value = value.item()
    return isinstance(value, (float, int)) and abs(value) < 1e300


def shown(value: object) -> str:
    """A value as an error message quotes it."""
    text = repr(value)
    return text if len(text) <= 40 else f"a {type(value).__name__}"


_Reader = Callable[[str, Any, int | None], object]


_READERS: dict[type, dict[str, _Reader]] = {}
_WRITTEN: dict[type, list[tuple[str, bool]]] = {}
_REQUIRED: dict[type, tuple[str, ...]] = {}


def _fields(kind: type) -> dict[str, _Reader]:
    if kind not in _READERS:
        hints = get_type_hints(kind, include_extras=True)
        _READERS[kind] = {each.name: _reader(hints[each.name]) for each in fields(kind)}
    return _READERS[kind]


def _reader(hint: Any) -> _Reader:
    hint, *checks = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    origin, inner = get_origin(hint), get_args(hint)
    if Check.NONE in checks:
        return lambda _, value, __: np.array(value)
    if hint == Floats:
        fixed, is_asked = 2 if Check.PAIR in checks else None, Check.LENGTH in checks
        signs = [Check.NOT_NEGATIVE] * (Check.NOT_NEGATIVE in checks)
        return lambda key, value, length: _numbers(key, value, length if is_asked else fixed, signs)
    if hint in (float, int, bool):
        return lambda key, value, _: hint(_number(key, value, checks))
    if hint is str:
        return lambda _, value, __: str(value)
    if origin is UnionType and NoneType in inner:
        read = _reader(inner[0])
        return lambda key, value, length: None if value is None else read(key, value, length)
    if origin in (list, dict):
        return _container(origin, _reader(inner[-1]))
    if origin is not UnionType:
        return lambda _, value, length: from_wire(hint, value, length)
    needs = [(kind, frozenset(required_keys(kind))) for kind in inner]

    def read_any_of(key: str, value: Any, length: int | None) -> object:
        for kind, keys in needs if isinstance(value, (dict, Mapping)) else ():
            if value.keys() >= keys:
                return from_wire(kind, value, length)
        return from_wire(inner[0], value, length)

    return read_any_of


def _container(origin: type, read: _Reader) -> _Reader:
    def read_all(key: str, value: Any, length: int | None) -> object:
        if not isinstance(value, origin):
            raise BadMessageError(f"`{key}` is {shown(value)}; send a {origin.__name__}")
        if isinstance(value, dict):
            return {name: read(name, each, length) for name, each in value.items()}
        return [read(key, each, length) for each in value]  # type: ignore[attr-defined]

    return read_all


def _numbers(key: str, value: Any, length: int | None, checks: list[Check]) -> Floats:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, (list, tuple)):
        count = "" if length is None else f"{length} "
        raise BadMessageError(f"`{key}` is {shown(value)}; send a list of {count}numbers")
    if length not in (None, len(value)):
        raise BadMessageError(f"`{key}` has {len(value)} values; send {length}")
    # One sum finds any fault, and is far quicker than a look at each value.
    try:
        is_sound = isfinite(sum(value))
    except (TypeError, OverflowError):
        is_sound = False
    if not is_sound:
        at = next((n for n, each in enumerate(value) if not is_number(each)), 0)
        raise BadMessageError(f"`{key}[{at}]` is {shown(value[at])}; send a finite number")
    if checks and value and (least := min(value)) < 0:
        _number(key, least, checks)
    return np.fromiter(value, float, len(value))


def _number(key: str, value: Any, checks: list[Check]) -> float:
    if not is_number(value) and not isinstance(value, np.bool_):
        raise BadMessageError(f"`{key}` is {shown(value)}; send one finite number")
    if checks and Check.COUNT in checks and (value < 1 or value % 1):
        raise BadMessageError(f"`{key}` is {value}; send a whole number from 1")
    if value < -_ROUNDING and Check.NOT_NEGATIVE in checks:
        raise BadMessageError(f"`{key}` holds {value:g}; send 0 or more")
    return float(value)
