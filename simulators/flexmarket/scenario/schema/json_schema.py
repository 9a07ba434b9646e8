"""The JSON Schema of a scenario file, with which an editor completes and checks its keys."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from flexmarket.devices.parameters import DeviceValues, Parameter
from flexmarket.protocol.wire import Json
from flexmarket.scenario.schema import EVENTS, MARKETS, Section
from flexmarket.scenario.schema.devices import FLEETS
from flexmarket.scenario.schema.scenario import Scenario

_TEXT: Json = {"type": "string"}
_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
_DATE_OR_TEXT: Json = {"not": {"type": ["number", "boolean", "array", "null"]}}
"""Editors differ in what they make of TOML's own dates and times."""


class _ForToml(GenerateJsonSchema):
    """TOML has no null and no DataFrame, and a key's title would only repeat its name."""

    def nullable_schema(self, schema: Json) -> Json:  # type: ignore[override]
        return self.generate_inner(schema["schema"])

    def is_instance_schema(self, schema: Json) -> Json:  # type: ignore[override]
        return {"not": {}}

    def default_schema(self, schema: Json) -> Json:  # type: ignore[override]
        found = super().default_schema(schema)  # type: ignore[arg-type]
        return {key: value for key, value in found.items() if value is not None}

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def list_schema(self, schema: Json) -> Json:  # type: ignore[override]
        """One text stands for a list of one."""
        found = super().list_schema(schema)  # type: ignore[arg-type]
        return {"anyOf": [found, _TEXT]} if found["items"].get("type") == "string" else found

    def tagged_union_schema(self, schema: Json) -> Json:  # type: ignore[override]
        """The forms of a key may overlap, so that "exactly one" would refuse a right value."""
        return {"anyOf": [self.generate_inner(each) for each in schema["choices"].values()]}


def json_schema() -> Json:
    """The schema, from the classes that check a scenario when it is read."""
    tables: list[type[Section]] = [Scenario, *MARKETS.values(), *FLEETS.values(), *EVENTS.values()]
    _, found = models_json_schema([(x, "validation") for x in tables], schema_generator=_ForToml)
    parts = found["$defs"]
    for table in FLEETS.values():
        _add_device_values(table, parts[table.__name__]["properties"], parts)
    for part in parts.values():
        # pydantic leaves the bounds of a whole number under its own names.
        for each in part["properties"].values():
            for old, new in _BOUNDS.items():
                if old in each:
                    each[new] = each.pop(old)
        for key in {"start", "time"} & part["properties"].keys():
            if part["properties"][key].pop("type", None) == "string":
                part["properties"][key] |= _DATE_OR_TEXT
    top = parts.pop("Scenario")
    keys = top["properties"]
    keys["market"] = _by_kind(MARKETS) | {"description": "The market and its scheme."}
    keys["event"]["items"] = _by_kind(EVENTS)
    keys["fleet"]["items"] = _by_kind(FLEETS)
    # A user's own kind of device has a name and keys that are not known here.
    keys["fleet"]["items"]["properties"]["kind"] = _TEXT | {"examples": list(FLEETS)}
    for base in ("Market", "Event", "PlacedFleet"):
        del parts[base]
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    about = {"title": "Scenario", "description": "A scenario of mosaik-flexmarket."}
    return head | top | about | {"$defs": parts}


def _by_kind(tables: Mapping[str, type[Section]]) -> Json:
    """A table whose `kind` decides its other keys."""
    cases = [
        {
            "if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]},
            "then": {"$ref": f"#/$defs/{table.__name__}"},
        }
        for kind, table in tables.items()
    ]
    kinds = {"kind": {"enum": list(tables)}}
    return {"type": "object", "properties": kinds, "required": ["kind"], "allOf": cases}


def _add_device_values(table: type[Section], keys: Json, parts: Json) -> None:
    assert issubclass(table, DeviceValues)
    del keys["devices"]
    series = parts["Weather"]["properties"]["outdoor_c"]["anyOf"]
    forms = {each.name: _value(each) for each in table.parameters()}
    for each in table.fleet_keys():
        plain = {"enum": list(each.choices)} if each.choices else {"type": "number"}
        forms[each.name] = {"anyOf": series} if each.is_series else plain
    for name, form in forms.items():
        keys[name] = form | {"description": keys[name]["description"]}


def _value(parameter: Parameter) -> Json:
    """A number, the name of a column, or a distribution."""
    names = ("mean", "sd_h" if parameter.is_time else "sd", "low", "high")
    part = {} if parameter.is_time else {"type": "number"}
    drawn = {"type": "object", "properties": dict.fromkeys(names, part)}
    bounds = {
        "exclusiveMinimum": parameter.above,
        "minimum": parameter.at_least,
        "maximum": parameter.at_most,
    }
    number = {"type": "number"} | {key: x for key, x in bounds.items() if isfinite(x)}
    return {"anyOf": [number, _TEXT, drawn | {"additionalProperties": False}]}
