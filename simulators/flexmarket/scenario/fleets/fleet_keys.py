"""The keys that hold for a whole fleet, such as a heat pump's `mode` or a PV `profile`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Literal

from pydantic import ConfigDict, create_model

from flexmarket.arrays import Floats
from flexmarket.devices.parameters import FleetKey
from flexmarket.errors import InputError
from flexmarket.scenario import schema
from flexmarket.scenario.documents.validation import parse_strictly
from flexmarket.scenario.series import SeriesReader


def read_fleet_keys(
    keys: Sequence[FleetKey], content: Mapping[str, object], place: str, reader: SeriesReader
) -> tuple[dict[str, float | str], dict[str, Floats]]:
    """The words and numbers, and the series. `place` names the fleet, and ends in a dot."""
    plain: dict[str, float | str] = {}
    series: dict[str, Floats] = {}
    own = {key.name: content[key.name] for key in keys if key.name in content}
    section = parse_strictly(_section_of(tuple(keys)), own, place)
    for key in keys:
        value = getattr(section, key.name)
        if value is None:
            continue
        if key.is_series:
            name = place.removeprefix(f"{reader.label}, ") + key.name
            series[key.name] = reader.read(value, name, "ratio", key.at_least)
            _check_range(key, series[key.name], place)
        else:
            plain[key.name] = value
            if not key.choices:
                _check_range(key, [value], place)
    return plain, series


def _check_range(key: FleetKey, numbers: Iterable[float], place: str) -> None:
    for number in numbers:
        if not key.at_least <= number <= key.at_most:
            limits = f"from {key.at_least:g} to {key.at_most:g}"
            raise InputError(f"{place}{key.name}: has the value {number:g}, but must be {limits}")


class _Keys(schema.Section):
    # These fields have no source, and pydantic would search every loaded module for it.
    model_config = ConfigDict(use_attribute_docstrings=False)


@cache
def _section_of(keys: tuple[FleetKey, ...]) -> type[schema.Section]:
    fields: dict = {
        key.name: (_type_of(key), ... if key.is_required else key.default) for key in keys
    }
    return create_model("Keys", __base__=_Keys, **fields)


def _type_of(key: FleetKey) -> object:
    if key.choices:
        return Literal[key.choices]
    return schema.Series if key.is_series else float
