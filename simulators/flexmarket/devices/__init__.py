"""Fleets as arrays: best responses, schedules and bills. Knows no market and no mosaik."""

from flexmarket.devices.battery import Battery
from flexmarket.devices.curtailable import Curtailable
from flexmarket.devices.density import Density
from flexmarket.devices.ev import ElectricVehicle
from flexmarket.devices.hvac import Hvac
from flexmarket.devices.kind import DeviceKind, ScheduledKind

KINDS: dict[str, DeviceKind] = {
    "ev": ElectricVehicle(),
    "battery": Battery(),
    "density": Density(),
    "curtailable": Curtailable(),
    "hvac": Hvac(),
}
SCHEDULED = {name: kind for name, kind in KINDS.items() if isinstance(kind, ScheduledKind)}
