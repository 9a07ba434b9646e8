"""From a scenario to the participants of its market: fleets and sites, bus by bus."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from flexmarket.devices import KINDS
from flexmarket.devices.abilities import Sheddable
from flexmarket.devices.staying import StayingKind
from flexmarket.errors import InputError, suggest
from flexmarket.markets.slot_markets import BiddingMarket
from flexmarket.protocol.contract import Tariff
from flexmarket.scenario import schema
from flexmarket.scenario.build_system import SystemBuilder
from flexmarket.scenario.documents.document import ScenarioSource
from flexmarket.scenario.fleets.aggregators import BusGroup, groups_of, objections
from flexmarket.scenario.fleets.edges import Edges, Outlook
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.fleets.fleet_keys import read_fleet_keys
from flexmarket.scenario.fleets.specification import FleetSpecification
from flexmarket.scenario.fleets.specification_reader import read_specification
from flexmarket.scenario.memory import fleet_bytes, refuse_if_too_large
from flexmarket.scenario.metering.meters import (
    ParticipantGroup,
    has_own_terms,
    meter_objections,
    metered_alone,
    site_groups,
)
from flexmarket.scenario.metering.sites import Sites
from flexmarket.scenario.metering.tariffs import read_tariff
from flexmarket.scenario.system.horizon import weather_forecast
from flexmarket.schemes.bidding import FEWEST_STRATEGIC, TOO_FEW

CHECKED_DEVICES = 100_000


class FleetBuilder(SystemBuilder):
    """Draws each fleet when it is first needed, and checks that it fits the market."""

    def __init__(
        self, source: ScenarioSource, overrides: Mapping[str, object] | None = None
    ) -> None:
        super().__init__(source, overrides)
        self._specifications: dict[int, FleetSpecification] = {}
        self._fleets: dict[tuple[int, tuple[int, int]], Fleet] = {}
        self._groups: dict[Fleet, list[BusGroup]] = {}
        self._bytes = 0.0

    @cached_property
    def participant_names(self) -> list[str]:
        """The fleets that deal with the market themselves, and the sites."""
        fleets = zip(self.fleet_names, self.top.fleet, strict=True)
        return [name for name, keys in fleets if name and "site" not in keys] + self.site_names

    @property
    def has_own_kinds(self) -> bool:
        """Whether some fleet is of a kind that the user has written."""
        kinds = (KINDS[keys["kind"]] for keys in self.top.fleet)
        return any(not kind.__module__.startswith("flexmarket.") for kind in kinds)

    def participants(
        self, name: str, share: tuple[int, int] = (0, 1)
    ) -> Sequence[ParticipantGroup]:
        """The participants that one of the `participant_names` stands for, bus by bus."""
        if name not in self.site_names:
            return self._metered(self.fleet(self.fleet_names.index(name), share))
        groups = []
        for index, keys in enumerate(self.top.fleet):
            if keys.get("site") == name:
                groups += self.groups(self.fleet(index))
        return site_groups(self.sites[name], groups, self.timeline, self.horizon)

    def fleet(self, index: int, share: tuple[int, int] | None = (0, 1)) -> Fleet:
        """The whole fleet, or a part of it.

        `share` is the part's number and the number of parts. None stands for as much of the fleet
        as it takes to check it.
        """
        place = f"{self.label}, fleet[{self.fleet_names[index] or index}]."
        sites = self._sites_for(self.top.fleet[index], place)
        part = partial(self._part_for, self.top.fleet[index], place)
        if index not in self._specifications:
            self._specifications[index] = read_specification(
                self.top.fleet[index], place, self.timeline, part, sites
            )
        spec = self._specifications[index]
        if len(spec.section.addresses) > spec.devices:
            raise InputError(f"{place}addresses: each needs a device of its own; give fewer")
        if share is None:
            parts = spec.devices // CHECKED_DEVICES + 1 if spec.section.addresses else 1
            share = (0, parts)
        if (index, share) not in self._fleets:
            number, parts = share
            spec = spec.share(number, parts)
            self._bytes += fleet_bytes(spec, self.timeline, self.horizon.is_receding)
            refuse_if_too_large(self._bytes, f"{place}count", "use fewer devices, or [receding]")
            seed = self.top.seed + (number << 64)  # each part draws other numbers
            fleet = Fleet(spec, self.timeline, seed, part(), sites)
            self._fleets[index, share] = fleet
            _ = fleet.counts  # counting refuses a fleet that has no stay in the run
            self._check_fit(fleet)
        return self._fleets[index, share]

    def groups(self, fleet: Fleet) -> list[BusGroup]:
        """The fleet's devices at each of its buses."""
        if fleet not in self._groups:
            content = self.top.fleet[self.fleet_names.index(fleet.name)]
            seed = self.top.seed
            keys, series = read_fleet_keys(fleet.kind.keys, content, fleet.place, self.series)
            forecasts = {}
            if fleet.kind.needs_weather:
                series["outdoor_c"] = self.outdoor_c
                if self.receding:
                    forecasts["outdoor_c"] = weather_forecast(
                        self.receding, self.outdoor_c, self.series, seed
                    )
            edges = self._edges(fleet)
            self._groups[fleet] = groups_of(
                fleet, self.horizon, seed, keys, series, forecasts, edges
            )
        return self._groups[fleet]

    def edge_remarks(self) -> Iterator[str]:
        """Remarks on fleets of which many stays cross the run's start or end."""
        for index in range(len(self.fleet_names)):
            edges = self._edges(self.fleet(index, share=None))
            if edges is not None:
                yield from edges.remarks()

    @cached_property
    def bidding_fleets(self) -> list[str]:
        """The names of the fleets that do not plan, but bid in an auction."""
        if self.plans_ahead and (self.receding is None or self.receding.bidding == "market"):
            return []
        kinds = {
            name: KINDS.get(each.get("kind"))
            for name, each in zip(self.fleet_names, self.top.fleet, strict=True)
            if name and not (self.plans_ahead and has_own_terms(each))
        }
        return [name for name, kind in kinds.items() if kind and issubclass(kind, Sheddable)]

    def addresses(self, fleet: str) -> list[str]:
        """Where the simulators run among which a fleet is split. A site has none."""
        if fleet not in self.fleet_names:
            return []
        written = self.top.fleet[self.fleet_names.index(fleet)].get("addresses", [])
        return [written] if isinstance(written, str) else list(written)

    def is_split(self, fleet: str) -> bool:
        """Whether a fleet may have several participants at one bus."""
        keys = self.top.fleet[self.fleet_names.index(fleet)] if fleet in self.fleet_names else {}
        return bool(self.addresses(fleet)) or "responsive_share" in keys

    def _edges(self, fleet: Fleet) -> Edges | None:
        if not fleet.has_stays or not issubclass(fleet.kind, StayingKind):
            return None
        # The papers' schemes move load within one unbroken span of slots.
        needs_spans = any(each.needs_single_devices for each in self.coordinations.values())
        is_one_window = self.plans_ahead and not self.horizon.is_receding and not needs_spans
        return Edges(fleet, self.market.coordination, is_one_window, partial(self._outlook, fleet))

    def _outlook(self, fleet: Fleet) -> Outlook:
        tariff = fleet.sites.data.tariff if fleet.sites else self._tariff(fleet)
        if tariff is not None and tariff.price is not None:
            price = tariff.price
        elif isinstance(self.market, schema.TariffMarket):
            price = self.series.read(self.market.price, "market.price", "price")
        else:
            return Outlook(self.demand.net_mw.sum(axis=0), is_certain=False)
        if tariff is None:
            return Outlook(price, is_certain=True)
        is_limited = fleet.sites is not None and np.isfinite(fleet.sites.data.import_limit_kw).any()
        return Outlook(price + tariff.fee, is_certain=not is_limited and not tariff.peak_charge)

    def _sites_for(self, fleet: object, place: str) -> Sites | None:
        name = fleet.get("site") if isinstance(fleet, dict) else None
        if name is not None and name not in self.site_names:
            fix = suggest(str(name), self.site_names) if self.site_names else "add one"
            raise InputError(f"{place}site: no [[site]] is called {name!r}; {fix}")
        return None if name is None else self.sites[name]

    def _tariff(self, fleet: Fleet) -> Tariff | None:
        keys = fleet.specification.section.tariff
        return read_tariff(keys, f"fleet[{fleet.name}].tariff", self.series) if keys else None

    def _metered(self, fleet: Fleet) -> Sequence[ParticipantGroup]:
        """The fleet's groups, each behind meters of its own if the fleet has a tariff."""
        if fleet.specification.section.responsive_share < 1:
            self._check_terms(f"{fleet.place}responsive_share", "devices that do not respond")
        tariff = self._tariff(fleet)
        if tariff is None:
            return self.groups(fleet)
        known_price = None
        if isinstance(self.market, schema.TariffMarket):
            known_price = self.series.read(self.market.price, "market.price", "price")
        groups = [metered_alone(x, tariff, known_price, self.horizon) for x in self.groups(fleet)]
        first = groups[0]
        in_force = first.contract.tariff if isinstance(first, BusGroup) else tariff
        self._check_terms(f"{fleet.place}tariff", "meters", in_force)
        return groups

    def _check_terms(self, place: str, what: str, tariff: Tariff | None = None) -> None:
        is_committing = getattr(self.market, "commitment", None) == "optimal"
        tariff = tariff if is_committing else None
        for problem in meter_objections(what, self.coordinations, tariff):
            self.faults.add(place, problem)

    def _check_fit(self, fleet: Fleet) -> None:
        bids = fleet.name in self.bidding_fleets
        for group in self.groups(fleet):
            found = list(objections(group, self.coordinations, self.plans_ahead and not bids))
            devices = fleet.kind(group.data)
            if bids and isinstance(devices, Sheddable) and group.data.cost_function:
                flaw = devices.cost_flaw(self._most_needed_mw)
                if flaw:
                    found.append((f"{fleet.place}cost", flaw))
            if group.data.cost_function and self.options.slope == "estimate":
                fix = 'market.slope = "estimate" holds for quadratic costs only; use "exact"'
                found.append((f"{fleet.place}cost", fix))
            for place, problem in found:
                self.faults.add(place, problem)

    @property
    def _most_needed_mw(self) -> float:
        """The most that any auction can ask its bidders to shed."""
        market = self.new_market()
        if isinstance(market, BiddingMarket):
            return float(np.abs(market.deficit_mw).max())
        return float(self.forecast.given.renewable_mw.sum(axis=0).max())

    def _check_bidders(self) -> None:
        customers = sum(len(x.bus) for x in self._fleets.values() if x.name in self.bidding_fleets)
        if self.options.behaviour == "strategic" and customers < FEWEST_STRATEGIC:
            key = "receding.bidding" if self.receding else "market.behaviour"
            self.faults.add(f"{self.label}, {key}", TOO_FEW.format(customers))
