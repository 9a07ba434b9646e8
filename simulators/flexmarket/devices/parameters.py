"""The values that describe a device. One declaration checks scenarios, files and draws alike."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from flexmarket.arrays import Floats, Ints, Mask

Values = Mapping[str, Floats]
"""Devices' values by name, with a row for each device or stay. Times are hours from the start."""


@dataclass(frozen=True)
class Parameter:
    """One value of a device, such as its `power_kw`. It is required unless it has a default."""

    name: str = ""
    """Its key in `[[fleet]]`. A built-in kind takes it from the field that carries it."""
    unit: str | None = None
    """Its unit, such as "kW". A file's column in another unit is converted to it."""
    default: float | None = None
    """The value of devices for which none is given."""
    above: float = -np.inf
    """Every value has to be above this."""
    at_least: float = -np.inf
    """The least value that is allowed."""
    at_most: float = np.inf
    """The greatest value that is allowed."""
    is_time: bool = False
    """Whether it is a time. Devices then get it in hours from the run's start."""
    daily: bool = False
    """Drawn anew for each day's stay."""
    instead_of: str | None = None
    """The name of another parameter that this one may replace."""
    optional: bool = False
    """If it is not given, the devices' values lack it."""
    why: str = ""
    """The reason for its range, where that is not plain."""

    def out_of_range(self, numbers: Floats) -> Mask:
        return (numbers <= self.above) | (numbers < self.at_least) | (numbers > self.at_most)

    @property
    def range_text(self) -> str:
        if self.at_least == self.at_most:
            return f"{self.at_least:g}"
        bounds = {"above": self.above, "at least": self.at_least, "at most": self.at_most}
        text = " and ".join(f"{word} {x:g}" for word, x in bounds.items() if np.isfinite(x))
        return f"{text} ({self.why})" if self.why else text


@dataclass(frozen=True)
class FleetKey:
    """A key that holds for a whole fleet: a word from `choices`, a number, or a series."""

    name: str = ""
    """The key in `[[fleet]]`."""
    default: float | str | None = None
    """None leaves the key out of the devices' data, unless it is required."""
    choices: tuple[str, ...] = ()
    """The words that it takes, if it is no number."""
    is_series: bool = False
    """Whether it has a value for each slot."""
    is_required: bool = False
    """Whether a fleet has to give it."""
    at_least: float = -np.inf
    """The least value that is allowed."""
    at_most: float = np.inf
    """The greatest value that is allowed."""


class Conflict(NamedTuple):
    """Rows whose values are each in range, but do not go together."""

    rows: Mask
    value: str
    problem: str


class DeviceValues(BaseModel):
    """The keys of a kind's `[[fleet]]`, as fields that carry a `Parameter` or a `FleetKey`.

    An editor completes these fields in `flexmarket.EV` and the like, and the kind takes its
    `parameters` from them. A field that is None is not given.
    """

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)

    @classmethod
    def parameters(cls) -> tuple[Parameter, ...]:
        return cls._declared(Parameter)

    @classmethod
    def fleet_keys(cls) -> tuple[FleetKey, ...]:
        return cls._declared(FleetKey)

    @classmethod
    def _declared(cls, sort: type[Declaration]) -> tuple[Declaration, ...]:
        found = ((name, x) for name, field in cls.model_fields.items() for x in field.metadata)
        return tuple(replace(each, name=name) for name, each in found if isinstance(each, sort))


Declaration = TypeVar("Declaration", Parameter, FleetKey)
Value = int | float | str | Mapping[str, object] | None
"""A number or a time for all devices, the name of a column, or a distribution."""
AnySeries = object
"""A series in any of its forms. The scenario checks it."""
PowerKw = Annotated[Value, Parameter(unit="kW", above=0)]
EnergyKwh = Annotated[Value, Parameter(unit="kWh", at_least=0)]
MinKwh = Annotated[Value, Parameter(unit="kWh", at_least=0, optional=True)]
WearCost = Annotated[Value, Parameter(at_least=0, optional=True)]
SelfDischarge = Annotated[Value, Parameter(at_least=0, at_most=1, optional=True, why="a share")]
EFFICIENCY = Parameter(default=1, above=0, at_most=1, why="a share, not a percentage")


class StayValues(DeviceValues):
    """The values of a device that is only there for a while, once or every day."""

    arrival: Annotated[Value, Parameter(is_time=True, daily=True)] = None
    """A date and time, a time of day such as "20:30", or {"mean": "20:30", "sd_h": 1.5}."""
    departure: Annotated[Value, Parameter(is_time=True, daily=True)] = None
    """Written like `arrival`. A time of day is the next such time after the usual arrival."""
    stay_h: Annotated[
        Value, Parameter(unit="h", at_least=0, daily=True, instead_of="departure")
    ] = None
    """The length of a stay, in place of `departure`."""


def departure_h(values: Values) -> Floats:
    """The end of each stay, whichever way it was given."""
    return values["departure"] if "departure" in values else values["arrival"] + values["stay_h"]


class RowsOf(Mapping[str, Floats]):
    """Some rows of a set of values, in order. A value is copied out when first asked for."""

    def __init__(self, values: Values, rows: Ints) -> None:
        self._values = values
        self._rows = rows
        self._taken: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._taken:
            whole = self._values[name]
            self._taken[name] = whole if len(whole) == len(self._rows) else whole[self._rows]
        return self._taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
