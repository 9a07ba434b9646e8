"""A fleet's devices at each bus, and whether the run's coordinations can serve them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.aggregators.device_group import DeviceGroup
from flexmarket.aggregators.fleet import FleetPortfolio, whole_run_responses
from flexmarket.aggregators.planners.classes import ClassPlanner
from flexmarket.arrays import Floats, Ints
from flexmarket.coordination.scheme import Coordination
from flexmarket.devices import DeviceData, DeviceKind
from flexmarket.devices.parameters import RowsOf
from flexmarket.horizon import Horizon
from flexmarket.protocol.contract import Contract, Tariff
from flexmarket.scenario.fleets.drawing import stream
from flexmarket.scenario.fleets.edges import Edges
from flexmarket.scenario.fleets.fleet import Fleet
from flexmarket.scenario.fleets.functions import FleetFunction
from flexmarket.scenario.fleets.stays import BusStays, FleetStays
from flexmarket.schemes.catalogue import COORDINATIONS


class BusGroup:
    """The devices of a fleet at one bus. Each coordination makes its own aggregator of them.

    If only some of them respond to prices, the others are a group of their own.
    """

    def __init__(
        self,
        fleet: Fleet,
        bus: int,
        data: DeviceData,
        horizon: Horizon,
        seed: int,
        contract: Contract,
        edges: Edges | None,
    ) -> None:
        """Without `edges`, devices charge on arrival wherever the run does not see them."""
        self.fleet = fleet
        self.name = fleet.name
        self.mvar_per_mw = fleet.mvar_per_mw
        self.bus = bus
        self.data = data
        self.contract = contract
        self.edges = edges
        self.members = [self]
        self._horizon = horizon
        self._seed = seed
        place = str(bus) if contract.responds else f"{bus}-"
        self._stream = partial(stream, seed, fleet.name, place)
        self._whole_runs: dict[str, tuple[DeviceKind, ClassPlanner]] = {}

    def under(self, tariff: Tariff) -> BusGroup:
        """The same devices, each with a meter of its own."""
        contract = replace(self.contract, tariff=tariff)
        return BusGroup(
            self.fleet, self.bus, self.data, self._horizon, self._seed, contract, self.edges
        )

    @property
    def numbers(self) -> Ints:
        """Each device's position in the fleet."""
        return self.data.numbers

    def whole_run(self, scheme: str | None = None) -> tuple[DeviceKind, ClassPlanner]:
        """The devices once they know of the whole run, and their responses in it."""
        variant = self.edges.variant(scheme, self.contract.responds) if self.edges else ""
        if variant not in self._whole_runs:
            devices = self._new_kind(scheme)
            self._whole_runs[variant] = devices, whole_run_responses(devices, self.contract)
        return self._whole_runs[variant]

    def new_aggregator(self, scheme: str | None = None) -> Aggregator:
        """For a compared scheme, or else for the run's own.

        In a run that is one window, the schemes share the devices' classes.
        """
        horizon = self._horizon
        if horizon.is_receding or horizon.window_slots < horizon.slots:
            return Aggregator(FleetPortfolio(self.new_devices(scheme), self.contract), horizon)
        devices, responses = self.whole_run(scheme)
        group = DeviceGroup(devices.copy(), horizon, self.name, self._stream)
        return Aggregator(FleetPortfolio(group, self.contract, responses), horizon)

    def new_devices(self, scheme: str | None) -> DeviceGroup:
        """As they are when the run begins."""
        return DeviceGroup(self._new_kind(scheme), self._horizon, self.name, self._stream)

    def _new_kind(self, scheme: str | None) -> DeviceKind:
        if self.edges is None:
            return self.fleet.kind(self.data)
        return self.edges.devices(self.data, self.edges.variant(scheme, self.contract.responds))


def groups_of(
    fleet: Fleet,
    horizon: Horizon,
    seed: int,
    keys: Mapping[str, float | str],
    series: Mapping[str, Floats],
    forecasts: Mapping[str, Callable[[slice], Floats]],
    edges: Edges | None = None,
) -> list[BusGroup]:
    """Those of each bus that has any of the fleet's devices."""
    timeline = fleet.timeline
    section = fleet.specification.section
    groups = []
    window_h = horizon.window_slots * timeline.slot_hours
    stays = FleetStays(fleet, seed, window_h) if fleet.has_stays else None
    for (bus, here), responds in product(fleet.by_bus(), (True, False)):
        if section.responsive_share < 1:
            here = here[fleet.responds[here] == responds]
        elif not responds:
            continue
        if not len(here):
            continue
        cost_function = None
        if section.cost is not None:
            cost_function = FleetFunction(section.cost, here, len(fleet.bus), f"{fleet.place}cost")
        data = DeviceData(
            RowsOf(fleet.days[0], here),
            here,
            timeline,
            series,
            BusStays(stays, bus, here, responds) if stays else None,
            cost_function,
            horizon.is_receding,
            keys,
            forecasts,
        )
        contract = Contract(responds=responds)
        groups.append(BusGroup(fleet, bus, data, horizon, seed, contract, edges))
    return groups


def objections(
    group: BusGroup, running: Mapping[str, type[Coordination]], plans_ahead: bool
) -> Iterator[tuple[str, str]]:
    """Why these devices cannot take part: the place in the scenario, and the problem."""
    fleet = group.fleet
    if not all(issubclass(fleet.kind, each.serves) for each in running.values()):
        markets = [
            x
            for x, by_name in COORDINATIONS.items()
            if issubclass(fleet.kind, by_name["equilibrium"].serves)
        ]
        fix = f"take it out, or use a {' or '.join(markets)} market"
        yield f"{fleet.place}kind", f"this market takes no {fleet.kind.name} fleet; {fix}"
        return
    own = list(fleet.kind(group.data).objections(plans_ahead))
    yield from ((fleet.place + key, problem) for key, problem in own)
    if own or not plans_ahead:
        return
    for name, scheme in running.items():
        if not scheme.needs_single_devices:
            continue
        _, responses = group.whole_run(name)
        if objection := scheme.objection(responses.classes):
            yield fleet.place.rstrip("."), f'"{name}" does not fit this fleet: {objection}'


def unfit_energy(groups: list[BusGroup]) -> Iterator[str]:
    """A line for `flexmarket check`, if some needs cannot be met whatever the prices are."""
    staying = (group.whole_run() for group in groups if group.fleet.has_stays)
    unmet_kwh = sum(np.sum(devices.columns().get("unmet_kwh", 0.0)) for devices, _ in staying)
    if unmet_kwh:
        yield f"energy that does not fit into the stays: {unmet_kwh:,.1f} kWh"
