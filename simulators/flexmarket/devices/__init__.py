"""Fleets as arrays: best responses, schedules and bills. Knows no market and no mosaik."""

from flexmarket.devices.battery import Battery
from flexmarket.devices.density import Density
from flexmarket.devices.ev import ElectricVehicle
from flexmarket.devices.kind import DeviceKind

KINDS: dict[str, DeviceKind] = {
    "ev": ElectricVehicle(),
    "battery": Battery(),
    "density": Density(),
}
