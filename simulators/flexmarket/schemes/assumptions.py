"""What the papers' schemes assume of a fleet. Each check gives its objection, or None."""

from __future__ import annotations

from flexmarket.aggregators.planners.classes import DeviceClasses
from flexmarket.arrays import Mask
from flexmarket.devices.storage.kind import StorageKind


def lossless(classes: DeviceClasses) -> str | None:
    """Moving power between two slots must leave the later states as they were."""
    if not StorageKind.is_lossless(classes.tasks):
        problem = "it takes only storage without losses that charges and discharges at one rating"
        return f'{problem}; use "equilibrium"'
    return None


def only_charges(classes: DeviceClasses) -> str | None:
    """Devices must need a given energy within a stay, and care about nothing else."""
    if "first_slot" not in classes.tasks.columns or lossless(classes):
        problem = "it is for devices that only charge during a stay, and these do more"
        return f'{problem}; use "equilibrium"'
    if classes.tasks["discomfort"].any():
        return 'it knows no discomfort; set discomfort = 0, or use "equilibrium"'
    return None


def single_devices(classes: DeviceClasses) -> str | None:
    """They must also be countable."""
    if classes.kind.is_continuum:
        return 'it needs single devices, and this fleet is a density; use "equilibrium"'
    return only_charges(classes)


def stay_to_the_end(classes: DeviceClasses) -> str | None:
    """They must only charge, and stay until the run ends."""
    if objection := only_charges(classes):
        return objection
    if (classes.tasks["end_slot"][_busy(classes)] < classes.tasks.window.slots).any():
        return 'devices must stay to the end of the run, and some leave earlier; use "one-shot"'
    return None


def always_available(classes: DeviceClasses) -> str | None:
    """They must only charge, and be there for the whole run."""
    if objection := stay_to_the_end(classes):
        return objection
    if classes.fixed.power_mw.any():
        return 'devices must be there for the whole run, and some only briefly; use "one-shot"'
    if classes.tasks["first_slot"][_busy(classes)].any():
        return 'devices must be there from the first slot, and some come later; use "single-valley"'
    return None


def _busy(classes: DeviceClasses) -> Mask:
    return (classes.weights > 0) & (classes.tasks["end_low"] > 0)
