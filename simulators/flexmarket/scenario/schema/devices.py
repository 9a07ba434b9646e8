"""`[[fleet]]` for each kind of device: the keys of every fleet, and the kind's own values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import (
    ConfigDict,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from flexmarket.devices import (
    KINDS,
    appliance,
    battery,
    curtailable,
    density,
    ev,
    heat_pump,
    hvac,
    pv,
    water_heater,
)
from flexmarket.devices.parameters import DeviceValues
from flexmarket.errors import suggest
from flexmarket.scenario.documents.validation import worded
from flexmarket.scenario.schema import fleet
from flexmarket.scenario.schema.base import by_kind


class PlacedFleet(fleet.Fleet):
    """The keys that all kinds of fleet share."""

    bus: int | str | None = None
    """A bus of the grid, a column, or "loads" to spread the devices like the grid's loads."""
    devices: object = None
    """A pandas DataFrame with a row for each device or stay, in place of `file`."""

    @field_validator("*", mode="wrap")
    @classmethod
    def _check_value(
        cls, given: object, check: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        """Columns and distributions are checked when the scenario is run."""
        declared = cls.parameters() if issubclass(cls, DeviceValues) else ()
        parameter = next((each for each in declared if each.name == info.field_name), None)
        if parameter is None:
            return check(given)
        if isinstance(given, str | dict):
            return given
        if type(given) not in (int, float):
            problem = "should be a number, a distribution or the name of a column"
        elif parameter.out_of_range(np.array(given)):
            problem = f"must be {parameter.range_text}"
        else:
            return given
        raise PydanticCustomError("device_value", "{problem}", {"problem": problem})


class Fleet(PlacedFleet):
    """`[[fleet]]` for a `kind` of your own. It also takes that kind's parameters and keys."""

    model_config = ConfigDict(extra="allow")

    if TYPE_CHECKING:

        def __init__(self, *, name: str, kind: str, **keys: object) -> None: ...

    @model_validator(mode="after")
    def _has_known_keys(self) -> Self:
        if self.kind not in KINDS:
            raise worded(f".kind: '{self.kind}' is not a device kind; {suggest(self.kind, KINDS)}")
        kind = KINDS[self.kind]
        known = [*(x.name for x in kind.parameters), *(x.name for x in kind.keys)]
        for key in self.model_extra or ():
            if key not in known:
                fix = suggest(key, [*known, *type(self).model_fields])
                raise worded(f".{key}: unknown key; {fix}")
        return self


class EV(PlacedFleet, ev.EVValues):
    """Electric vehicles that charge during their stays, and may feed back."""

    kind: Literal["ev"] = "ev"


class Battery(PlacedFleet, battery.BatteryValues):
    """Batteries that trade energy and reserve."""

    kind: Literal["battery"] = "battery"


class HeatPump(PlacedFleet, heat_pump.HeatPumpValues):
    """Heat pumps that keep buildings within a comfort band. They need `weather`."""

    kind: Literal["heat-pump"] = "heat-pump"


class WaterHeater(PlacedFleet, water_heater.WaterHeaterValues):
    """Electric water heaters with a tank."""

    kind: Literal["water-heater"] = "water-heater"


class PV(PlacedFleet, pv.PVValues):
    """Photovoltaic systems that can be curtailed."""

    kind: Literal["pv"] = "pv"


class Appliance(PlacedFleet, appliance.ApplianceValues):
    """Appliances that run once in each stay, without a break."""

    kind: Literal["appliance"] = "appliance"


class Hvac(PlacedFleet, hvac.HvacValues):
    """Houses that count their distance from a set point as a cost. They need `weather`."""

    kind: Literal["hvac"] = "hvac"


class Curtailable(PlacedFleet, curtailable.CurtailableValues):
    """Customers who shed load at a convex cost."""

    kind: Literal["curtailable"] = "curtailable"


class Density(PlacedFleet, density.DensityValues):
    """A continuum of charging tasks. It needs no `count`."""

    kind: Literal["density"] = "density"


FLEETS = by_kind(EV, Battery, HeatPump, WaterHeater, PV, Appliance, Hvac, Curtailable, Density)
