"""pydantic's findings, worded as a place and a fix."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TypeVar, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails, PydanticCustomError

from flexmarket.errors import Faults, InputError, suggest

Model = TypeVar("Model", bound=BaseModel)
_WORDED = "worded"
# Without one of these, the rest of its table would mean something else.
_DECISIVE_KEYS = {"file", "count", "columns", "zone", "cost", "addresses"}


def parse(
    model: type[Model], content: object, place: str, faults: Faults, more_keys: Iterable[str] = ()
) -> Model:
    """Check one table. `place` ends in its key and a dot, or in a blank for the top level.

    An unknown key goes to `faults`, and so does a bad one that has a default, so that the rest
    can still be checked. A table that cannot do without a faulty key raises InputError.
    """
    try:
        return model.model_validate(content)
    except ValidationError as error:
        findings = error.errors()
    found = [fault for each in findings for fault in _word(model, each, place, more_keys)]
    faulty = {finding["loc"][0] for finding in findings if finding["loc"]}
    required = {name for name, field in model.model_fields.items() if field.is_required()}
    if not isinstance(content, dict) or not faulty or faulty & (required | _DECISIVE_KEYS):
        raise InputError(*found)
    faults.found += found
    return model.model_validate({key: content[key] for key in content if key not in faulty})


def parse_strictly(model: type[Model], content: object, place: str) -> Model:
    """Like `parse`, but every fault raises InputError."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        found = [fault for each in error.errors() for fault in _word(model, each, place, ())]
        raise InputError(*found) from None


def worded(*faults: str) -> PydanticCustomError:
    """For a validator to raise. Each fault goes on from the place of the table that it checks."""
    return PydanticCustomError(_WORDED, "{faults}", {"faults": faults})


def kind_in(content: object, kinds: Collection[str], place: str, what: str) -> str:
    """The table's `kind`, which decides its other keys. `what` is such as "a market"."""
    kind = content.get("kind") if isinstance(content, dict) else None
    if not isinstance(kind, str) or kind not in kinds:
        problem = "this key is required" if kind is None else f"{kind!r} is not {what} kind"
        raise InputError(f"{place}kind: {problem}; {suggest(str(kind), kinds)}")
    return kind


def check_zone(zone: str, place: str) -> str:
    """The zone's name, if it is a known one."""
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        fix = suggest(zone, sorted(available_timezones()))
        fix = fix if fix.endswith("?") else "give one such as 'Europe/London' or 'UTC'"
        raise InputError(f"{place}: '{zone}' is not a time zone; {fix}") from None
    return zone


def _word(
    model: type[BaseModel], finding: ErrorDetails, place: str, more_keys: Iterable[str]
) -> list[str]:
    """The faults for one of pydantic's findings."""
    # A part such as "<file>" names the form of a value, and is no key.
    path = [part for part in finding["loc"] if not str(part).startswith("<")]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    place = (place + key.removeprefix(".")).rstrip(". ,")
    if finding["type"] == "extra_forbidden":
        known = _keys_at(model, path[:-1])
        if len(path) == 1:
            known += more_keys
        known = [key for key in known if key != path[-1]]
        return [f"{place}: unknown key; {suggest(str(path[-1]), known)}"]
    if finding["type"] == _WORDED:
        return [place + fault for fault in finding["ctx"]["faults"]]
    if finding["type"] == "missing":
        return [f"{place}: this key is required; add it"]
    wanted = finding["msg"].removeprefix("Input ").replace("valid ", "")
    wanted = wanted.replace("a integer", "an integer")
    if finding["type"] in ("model_type", "dict_type"):
        wanted = "should be a table of keys"
    elif finding["type"] == "string_pattern_mismatch":
        wanted = 'should be "HOST:PORT"'
    elif finding["type"] == "list_type" and isinstance(finding["input"], dict):
        return [f"{place}: this is a list of tables; write [[{key[1:]}]], with two brackets"]
    return [f"{place}: is {finding['input']!r:.60}, but {wanted}"]


def _keys_at(model: type[BaseModel], path: list[int | str]) -> list[str]:
    """The keys that a table may have which lies at `path` within `model`."""
    models = [model]
    for part in path:
        if isinstance(part, str):
            fields = [each.model_fields[part] for each in models if part in each.model_fields]
            models = [found for field in fields for found in _models_in(field.annotation)]
    return [key for each in models for key in each.model_fields]


def _models_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in _models_in(part)]
