"""The slots in which EVs arrive and leave, at sites whose limit leaves their whole slots short."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexmarket.aggregators.sites.batches import BatchSolver, Namer, Plans
from flexmarket.aggregators.sites.tasks import FleetConstraints, SiteConstraints
from flexmarket.aggregators.sites.window import SiteWindow
from flexmarket.arrays import Ints
from flexmarket.protocol.quantities import FLAT, TIME_GREEDY, Prices


def use_part_slots(known: SiteWindow, among: Ints, name: Namer) -> bool:
    """Let those of these sites that would miss energy draw it in part slots. Says if any did.

    That power becomes the devices' fixed power, so `known` is then out of date.
    """
    sites = known.sites
    if not np.isfinite(sites.import_limit_kw).any():
        return False
    room_kw = np.maximum(sites.import_limit_kw - known.load_kw, 0.0)
    fleets = []
    given_kw = sites.given_kw.copy()
    has_part_slots = np.zeros(len(sites), bool)
    for kind, tasks, rows in sites.by_fleet():
        site = sites.site[rows]
        wider = kind.with_part_slots(tasks, room_kw[site])
        fleets.append(FleetConstraints(kind, tasks if wider is None else wider))
        if wider is not None:
            has_part_slots[site] = True
            fixed = tasks.fixed
            np.subtract.at(given_kw, (site[fixed.row], fixed.slot), fixed.power_kw)
    short = _short_sites(known, among[has_part_slots[among]], name)
    if not len(short):
        return False
    wider_sites = replace(sites, fleets=fleets, given_kw=given_kw)
    plans = BatchSolver(wider_sites, name).solve(Plans.none_yet(sites), short, _even_prices(sites))
    for kind, tasks, rows in wider_sites.by_fleet():
        if "first_share" in tasks.columns:
            own = np.flatnonzero(plans.is_done[sites.site[rows]] & (tasks.device >= 0))
            kind.keep_part_slots(tasks.take(own), plans.power_kw[rows][own])
    return True


def _short_sites(known: SiteWindow, among: Ints, name: Namer) -> Ints:
    """Those of these sites that miss energy as they are. Where a baseline fits, none is missed."""
    sites = known.sites
    if not len(among):
        return among
    is_cut = np.zeros(len(sites), bool)
    for (_, tasks, rows), lost_kwh in zip(sites.by_fleet(), known.undelivered_kwh, strict=True):
        is_cut[sites.site[rows][tasks.fixed.row[lost_kwh > 0]]] = True
    in_doubt = among
    for rule in (FLAT, TIME_GREEDY):
        net_kw = sites.net_kw(sites.baseline_kw(rule.baseline))
        in_doubt = in_doubt[sites.beyond_limits(net_kw)[in_doubt].any(axis=1)]
    planner = BatchSolver(sites, name)
    planner.solve(Plans.none_yet(sites), in_doubt, _even_prices(sites), relax=True)
    is_short = is_cut | np.isin(sites.numbers, planner.short)
    return among[is_short[among]]


def _even_prices(sites: SiteConstraints) -> Prices:
    return Prices.for_energy(np.ones(sites.window.slots))
