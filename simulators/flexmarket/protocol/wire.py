"""Typed messages to plain JSON and back. Every check on the wire follows from a field's type."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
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


@dataclass(frozen=True)
class Key:
    """In `Annotated`: the field has this key in JSON, and not its own name."""

    name: str


@dataclass(frozen=True, eq=False)
class RowKeys:
    """In `Annotated`: the field is a matrix, and each of its rows has a key of its own in JSON."""

    types: Mapping[str, object]
    """Each row's type, by its key."""


class BadMessageError(Exception):
    """What is wrong with a message, and the fix. The caller knows who sent it."""


def to_wire(message: object) -> Any:
    """A dataclass, or anything inside one, as lists, dictionaries and plain numbers.

    What is optional and absent is left out.
    """
    kind = type(message)
    if kind in _PLAIN:
        return message
    if isinstance(message, (np.ndarray, np.generic)):
        return message.tolist()
    if is_dataclass(kind):
        return {key: to_wire(value) for key, value in by_key(message).items()}
    if isinstance(message, (list, tuple)):
        return [to_wire(each) for each in message]
    if isinstance(message, dict):
        return {key: to_wire(each) for key, each in message.items()}
    return message


def by_key(message: object) -> dict[str, Any]:
    """A message's values as they are, under the keys that they have in JSON."""
    values = {}
    for each in _layout(type(message)).fields:
        value = getattr(message, each.name)
        if each.is_matrix:
            for row, key in enumerate(each.keys):
                values[key] = value[row]
        elif value is not None or each.is_required:
            values[each.keys[0]] = value
    return values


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
    layout = _layout(kind)
    readers = layout.readers
    values: dict[str, Any] = dict(defaults or {})
    for key, value in data.items():
        if key in readers:
            values[key] = readers[key](key, value, length)
        elif strict:
            fix = suggest(str(key), readers) if readers else "answer {}"
            raise BadMessageError(f"it has the unknown key {key!r}; {fix}")
    missing = [f"`{key}`" for key in layout.required_keys if key not in values]
    if missing:
        raise BadMessageError(f"it has no {' and no '.join(missing)}; add what is missing")
    arguments = {}
    for each in layout.fields:
        if each.is_matrix:
            arguments[each.name] = _matrix(each.keys, values)
        elif each.keys[0] in values:
            arguments[each.name] = values[each.keys[0]]
    return kind(**arguments)


def required_keys(kind: type) -> tuple[str, ...]:
    """The keys of a message that have no default."""
    return _layout(kind).required_keys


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
"""Checks the value of a key. It is also given the length that the signal asks for."""


@dataclass(frozen=True)
class _Field:
    name: str
    keys: tuple[str, ...]
    """One, or one for each row of a matrix."""
    is_matrix: bool
    is_required: bool


@dataclass(frozen=True)
class _Layout:
    """How one class of message looks in JSON."""

    fields: list[_Field]
    readers: dict[str, _Reader]
    required_keys: tuple[str, ...]


_LAYOUTS: dict[type, _Layout] = {}


def _layout(kind: type) -> _Layout:
    if kind not in _LAYOUTS:
        _LAYOUTS[kind] = _new_layout(kind)
    return _LAYOUTS[kind]


def _new_layout(kind: type) -> _Layout:
    hints = get_type_hints(kind, include_extras=True)
    found = []
    readers: dict[str, _Reader] = {}
    for each in fields(kind):
        hint = hints[each.name]
        types: Mapping[str, object] = {each.name: hint}
        is_matrix = False
        for note in _notes(hint):
            if isinstance(note, Key):
                types = {note.name: hint}
            elif isinstance(note, RowKeys):
                types = note.types
                is_matrix = True
        is_required = each.default is MISSING and each.default_factory is MISSING
        found.append(_Field(each.name, tuple(types), is_matrix, is_required))
        readers |= {key: _reader(own) for key, own in types.items()}
    required = tuple(key for each in found if each.is_required for key in each.keys)
    return _Layout(found, readers, required)


def _notes(hint: Any) -> list[Any]:
    """What `Annotated` adds to a type."""
    return list(hint.__metadata__) if get_origin(hint) is Annotated else []


def _reader(hint: Any) -> _Reader:
    checks = [note for note in _notes(hint) if isinstance(note, Check)]
    if get_origin(hint) is Annotated:
        hint = hint.__origin__
    origin = get_origin(hint)
    inner = get_args(hint)
    if Check.NONE in checks:
        return lambda _, value, __: np.array(value)
    if hint == Floats:
        return _array(checks)
    if hint in (float, int, bool):
        return lambda key, value, _: hint(_number(key, value, checks))
    if hint is str:
        return lambda _, value, __: str(value)
    if origin is UnionType and NoneType in inner:
        read = _reader(inner[0])
        return lambda key, value, length: None if value is None else read(key, value, length)
    if origin is UnionType:
        return _any_of(inner)
    if origin in (list, dict):
        return _container(origin, _reader(inner[-1]))
    return lambda _, value, length: from_wire(hint, value, length)


def _array(checks: list[Check]) -> _Reader:
    signs: list[Check] = [check for check in checks if check is Check.NOT_NEGATIVE]
    if Check.LENGTH in checks:
        return lambda key, value, length: _numbers(key, value, length, signs)
    own_length = 2 if Check.PAIR in checks else None
    return lambda key, value, _: _numbers(key, value, own_length, signs)


def _any_of(kinds: tuple[type, ...]) -> _Reader:
    """The first whose keys are all there is meant. If none fits, the first says what is wrong."""
    needs = {kind: frozenset(required_keys(kind)) for kind in kinds}

    def read(_: str, value: Any, length: int | None) -> object:
        if isinstance(value, (dict, Mapping)):
            for kind, keys in needs.items():
                if value.keys() >= keys:
                    return from_wire(kind, value, length)
        return from_wire(kinds[0], value, length)

    return read


def _matrix(keys: tuple[str, ...], values: Mapping[str, Floats]) -> Floats:
    length = len(values[keys[0]])
    for key in keys:
        if len(values[key]) != length:
            raise BadMessageError(f"`{key}` has {len(values[key])} values; send {length}")
    return np.array([values[key] for key in keys])


def _container(origin: type, read: _Reader) -> _Reader:
    def read_all(key: str, value: Any, length: int | None) -> object:
        if not isinstance(value, origin):
            raise BadMessageError(f"`{key}` is {shown(value)}; send a {origin.__name__}")
        if isinstance(value, dict):
            return {name: read(name, each, length) for name, each in value.items()}
        return [read(key, each, length) for each in value]  # type: ignore[attr-defined]

    return read_all


def _numbers(key: str, value: Any, length: int | None, checks: list[Check]) -> Floats:
    if isinstance(value, np.ndarray):
        value = value.tolist()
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
    if checks and value:
        _number(key, min(value), checks)
    return np.fromiter(value, float, len(value))


def _number(key: str, value: Any, checks: list[Check]) -> float:
    if not is_number(value) and not isinstance(value, np.bool_):
        raise BadMessageError(f"`{key}` is {shown(value)}; send one finite number")
    if checks and Check.COUNT in checks and (value < 1 or value % 1):
        raise BadMessageError(f"`{key}` is {value}; send a whole number from 1")
    if value < -_ROUNDING and Check.NOT_NEGATIVE in checks:
        raise BadMessageError(f"`{key}` holds {value:g}; send 0 or more")
    return float(value)
