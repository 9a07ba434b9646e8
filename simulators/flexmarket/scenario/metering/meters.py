"""Fleets behind meters, as the participants of a market."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.aggregators.sites.meters import SiteData
from flexmarket.aggregators.sites.portfolio import SitePortfolio
from flexmarket.aggregators.sites.window import SiteFleet
from flexmarket.arrays import Floats, Ints
from flexmarket.coordination.scheme import Coordination
from flexmarket.devices import DeviceKind
from flexmarket.errors import InputError
from flexmarket.horizon import Horizon
from flexmarket.protocol.contract import Tariff
from flexmarket.protocol.wire import Json
from flexmarket.scenario.fleets.aggregators import BusGroup
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.memory import BYTES_PER_SITE_ROW_AND_SLOT, refuse_if_too_large
from flexmarket.scenario.metering.sites import Sites
from flexmarket.timeline import Timeline


@dataclass(frozen=True)
class SiteGroup:
    """Some sites at one bus. Each coordination makes its own aggregator of them."""

    bus: int
    data: SiteData
    members: Sequence[BusGroup]
    site_of_devices: Sequence[Ints]
    """For each member, the position of each device's site among these."""
    mvar_per_mw: float
    timeline: Timeline
    horizon: Horizon
    bills_devices: bool = False

    @property
    def name(self) -> str:
        return self.data.name

    def new_aggregator(self, scheme: str | None = None) -> Aggregator:
        fleets = [
            SiteFleet(each.new_devices(scheme), site, each.contract.responds)
            for each, site in zip(self.members, self.site_of_devices, strict=True)
        ]
        sites = SitePortfolio(self.data, fleets, self.timeline, self.horizon, self.bills_devices)
        return Aggregator(sites, self.horizon)


ParticipantGroup = BusGroup | SiteGroup
"""What the market knows as one participant."""


def site_groups(
    sites: Sites, groups: Sequence[BusGroup], timeline: Timeline, horizon: Horizon
) -> list[SiteGroup]:
    """One for each bus that has any of the sites. `groups` are those of all the sites' fleets."""
    _require_memory(
        len(sites) + sum(len(x.numbers) for x in groups), horizon, f"{sites.place}.count"
    )
    by_bus = defaultdict(list)
    mvar_per_mw = groups[0].mvar_per_mw if groups else 0.0
    for group in groups:
        _require_constraints(group.fleet, "a site")
        if group.mvar_per_mw != mvar_per_mw:
            raise InputError(
                f"{group.fleet.place}power_factor: differs from that of '{groups[0].name}'; give "
                "the fleets of a site one power_factor"
            )
        by_bus[group.bus].append(group)
    found = []
    for bus, here in sorted(pd.Series(sites.bus).groupby(sites.bus).indices.items()):
        positions = [np.searchsorted(here, x.fleet.site[x.numbers]) for x in by_bus[bus]]
        data = sites.at(here)
        found.append(
            SiteGroup(int(bus), data, by_bus[bus], positions, mvar_per_mw, timeline, horizon)
        )
    return found


def metered_alone(
    group: BusGroup, tariff: Tariff, known_price: Floats | None, horizon: Horizon
) -> ParticipantGroup:
    """A meter for each device. `known_price` is the market's, if nothing can move it.

    As long as the tariff only changes the prices that a device faces, the kind's own best response
    serves. Otherwise each device becomes a site, which is far slower.
    """
    fleet = group.fleet
    devices = fleet.kind(group.data)
    if not devices.can_draw:
        own = tariff.for_exports_only()
    elif not tariff.peak_charge and _has_simple_prices(devices, tariff, known_price):
        own = tariff if devices.can_feed_in else replace(tariff, export_price=None)
    else:
        _require_constraints(fleet, "a peak charge or an export price")
        _require_memory(2 * len(fleet.bus), horizon, f"{fleet.place}count")
        return _as_sites(group, tariff, horizon)
    return group.under(own)


def _as_sites(group: BusGroup, tariff: Tariff, horizon: Horizon) -> SiteGroup:
    """Each device is a site that has no load and no limits."""
    fleet = group.fleet
    count = len(group.numbers)
    no_limit = np.full(fleet.timeline.slots, np.inf)
    data = SiteData(
        name=fleet.name,
        label=f"{fleet.place.rstrip('.')}, device",
        numbers=fleet.numbers[group.numbers],
        load_shapes_kw=np.zeros((1, fleet.timeline.slots)),
        load_shape=np.zeros(count, np.int64),
        load_factor=np.zeros(count),
        import_limit_kw=no_limit,
        export_limit_kw=no_limit,
        tariff=tariff,
    )
    return SiteGroup(
        bus=group.bus,
        data=data,
        members=[group],
        site_of_devices=[np.arange(count)],
        mvar_per_mw=fleet.mvar_per_mw,
        timeline=fleet.timeline,
        horizon=horizon,
        bills_devices=True,
    )


def has_own_terms(fleet: Json) -> bool:
    """Whether a `[[fleet]]` table has a key of this module. Such a fleet plans, and never bids."""
    return "site" in fleet or "tariff" in fleet or fleet.get("responsive_share", 1) != 1


def meter_objections(
    what: str, running: Mapping[str, type[Coordination]], while_committing: Tariff | None
) -> Iterator[str]:
    """Why a run cannot have `what`. The tariff is given if the run searches for a commitment."""
    tariff = while_committing
    if tariff and tariff.price is None and tariff.export_price is not None:
        yield (
            "with imports at the market's price and exports at another, no bound on the best "
            "commitment can be proved; give the commitment in a file, or drop export_price"
        )
    for name, coordination in running.items():
        if not coordination.plans_ahead:
            fix = "use a nodal, price-curve or tariff market"
            yield f"a market that clears each slot alone knows no {what}; {fix}"
        elif coordination.needs_single_devices:
            yield f'"{name}" knows no {what}; use "equilibrium" or a baseline'


def _has_simple_prices(devices: DeviceKind, tariff: Tariff, known_price: Floats | None) -> bool:
    """Whether the devices meet just one price in a slot, or two that are sure to be convex."""
    if not devices.can_feed_in or tariff.has_one_price:
        return True
    if known_price is None and tariff.price is None and tariff.export_price is not None:
        return False
    market_price = np.zeros_like(tariff.fee) if known_price is None else known_price
    discount = tariff.retail(market_price).export_discount
    return discount is None or (devices.takes_export_discount and bool((discount >= 0).all()))


def _require_memory(rows: int, horizon: Horizon, place: str) -> None:
    needed_bytes = BYTES_PER_SITE_ROW_AND_SLOT * rows * horizon.window_slots
    refuse_if_too_large(needed_bytes, place, "use fewer, or shorter windows with [receding]")


def _require_constraints(fleet: Fleet, what: str) -> None:
    if fleet.kind.add_constraints.__qualname__ == DeviceKind.add_constraints.__qualname__:
        raise InputError(
            f"{fleet.place}kind: {fleet.kind.name} has no add_constraints, which {what} needs; "
            "derive the kind from flexmarket.StorageDevice, or leave that out"
        )
    if fleet.specification.section.cost is not None:
        fix = f"give {' and '.join(fleet.kind.cost_parameters)}"
        raise InputError(f"{fleet.place}cost: {what} takes no cost function from Python; {fix}")
