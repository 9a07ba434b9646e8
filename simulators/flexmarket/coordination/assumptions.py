"""What schemes assume of a fleet. Each check gives its objection, or None."""

from __future__ import annotations

from flexmarket.devices import KINDS
from flexmarket.devices.census import Census


def only_charges(census: Census) -> str | None:
    if census.classes.min_duty < 0:
        return 'it is for devices that only charge, and these are batteries; use "equilibrium"'
    if census.classes.discomfort_per_mwh.any():
        return 'it knows no discomfort; set discomfort = 0, or use "equilibrium"'
    return None


def lossless(census: Census) -> str | None:
    if len(census.classes.losses):
        return 'a swap keeps a level only without losses and with equal limits; use "equilibrium"'
    return None


def single_devices(census: Census) -> str | None:
    if KINDS[census.kind].is_continuum:
        return 'single devices take turns in it, and this is a density; use "equilibrium"'
    return only_charges(census)


def stay_to_the_end(census: Census) -> str | None:
    if objection := only_charges(census):
        return objection
    if (census.classes.end_slot[census.busy] < len(census.fixed_mw)).any():
        return 'devices must stay to the end of the run, and some leave earlier; use "one-shot"'
    return None


def always_available(census: Census) -> str | None:
    if objection := stay_to_the_end(census):
        return objection
    if census.fixed_mw.any():
        return 'devices must be there for the whole run, and some only briefly; use "one-shot"'
    if census.classes.first_slot[census.busy].any():
        return 'devices must be there from the first slot, and some come later; use "single-valley"'
    return None
