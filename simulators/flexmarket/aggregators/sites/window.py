"""Gathering what is known of some sites and their devices in a window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexmarket.aggregators.device_group import DeviceGroup
from flexmarket.aggregators.sites.meters import SiteData
from flexmarket.aggregators.sites.tasks import FleetConstraints, SiteConstraints
from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.devices.tasks import Window
from flexmarket.protocol.contract import Contract


class SiteFleet(NamedTuple):
    """Some of one fleet's devices at some sites."""

    group: DeviceGroup
    site: Ints
    """Each device's, by its position among these sites."""
    responds: bool


class SiteWindow(NamedTuple):
    """The sites' tasks, and what their aggregator has to know besides."""

    sites: SiteConstraints
    load_kw: Floats
    """The sites' own, as sites × slots."""
    responds: Mask
    keys: Ints
    """What tells a row apart from one window to the next; below 0 if it is only expected."""
    undelivered_kwh: list[Floats]
    """For each fleet, what the import limit takes off its entries of fixed power."""


def site_window(
    data: SiteData, fleets: Sequence[SiteFleet], window: Window, peak_kw: Floats
) -> SiteWindow:
    """`peak_kw` is each site's peak so far in the billing period."""
    window = replace(window, is_imposed=True)
    load_kw = data.load_kw(window.span)
    all_tasks = [each.group.devices.tasks(window) for each in fleets]
    sites = [x.site[tasks.real_device] for x, tasks in zip(fleets, all_tasks, strict=True)]
    import_limit_kw = data.import_limit_kw[window.span]

    # Power that devices draw whatever the plan is has to fit under the limit too.
    fixed_kw = np.zeros_like(load_kw)
    for site, tasks in zip(sites, all_tasks, strict=True):
        np.add.at(fixed_kw, (site[tasks.fixed.row], tasks.fixed.slot), tasks.fixed.power_kw)
    share = np.clip((import_limit_kw - load_kw) / np.maximum(fixed_kw, 1e-12), 0.0, 1.0)

    limited = []
    undelivered_kwh = []
    keys = [np.zeros(0, np.int64)]
    responds = [np.zeros(0, bool)]
    for number, (fleet, site, tasks) in enumerate(zip(fleets, sites, all_tasks, strict=True)):
        row, slot, wanted_kw = tasks.fixed
        fixed = tasks.fixed._replace(power_kw=wanted_kw * share[site[row], slot])
        limited.append(FleetConstraints(fleet.group.devices, replace(tasks, fixed=fixed)))
        undelivered_kwh.append((wanted_kw - fixed.power_kw) * window.slot_hours)
        keys.append(np.where(tasks.device < 0, -1, tasks.keys * len(fleets) + number))
        responds.append(np.full(len(tasks), fleet.responds))
    together = SiteConstraints(
        window=replace(window, contract=Contract(data.tariff)),
        numbers=data.numbers,
        given_kw=load_kw + share * fixed_kw,
        import_limit_kw=import_limit_kw,
        export_limit_kw=data.export_limit_kw[window.span],
        peak_kw=peak_kw,
        fleets=limited,
        site=np.concatenate([np.zeros(0, np.int64), *sites]),
    )
    return SiteWindow(
        together, load_kw, np.concatenate(responds), np.concatenate(keys), undelivered_kwh
    )
