"""The kinds of device, one file each. They know no market and no mosaik.

Defining a subclass of `DeviceKind` with a `name` adds it to `KINDS`, wherever that is done.
"""

from flexmarket.devices import (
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
from flexmarket.devices.kind import KINDS, DeviceData, DeviceKind
from flexmarket.devices.parameters import FleetKey, Parameter
from flexmarket.devices.storage.device import StorageDevice, StorageLimits
from flexmarket.devices.tasks import Constraints, Trajectory

Tasks = Constraints
"""The name under which `Constraints` was first released."""
Course = Trajectory
"""The name under which `Trajectory` was first released."""

__all__ = [
    "KINDS",
    "Constraints",
    "Course",
    "DeviceData",
    "DeviceKind",
    "FleetKey",
    "Parameter",
    "StorageDevice",
    "StorageLimits",
    "Tasks",
    "Trajectory",
]
BUILT_IN = ev, battery, heat_pump, water_heater, pv, appliance, density, curtailable, hvac
