"""The one step from a scenario to the parts of a run.

`RunBuilder` hands each part the values that it needs. No part receives the builder itself.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property

from flexmarket.coordination.negotiation import Participant, Round
from flexmarket.devices import KINDS
from flexmarket.errors import InputError
from flexmarket.scenario import schema
from flexmarket.scenario.build_fleets import FleetBuilder
from flexmarket.scenario.fleets.aggregators import unfit_energy
from flexmarket.scenario.ignored_keys.remarks import ignored_key_remarks
from flexmarket.scenario.metering.tariffs import describe_tariff
from flexmarket.scenario.record import RunRecord
from flexmarket.scenario.system.horizon import (
    describe_horizon,
)
from flexmarket.scenario.system.loads import read_totals
from flexmarket.scenario.system.unused import unused_grid_data, unused_lines
from flexmarket.simulation.loop import Simulation
from flexmarket.simulation.receding import RecedingStage
from flexmarket.simulation.stage import AdvanceStage

# The parts that follow from how a run plans.
_PLANNING = (
    "market",
    "coordinations",
    "options",
    "receding",
    "calendar",
    "horizon",
    "forecast",
    "bidding_fleets",
    "remarks",
    "record",
)


class RunBuilder(FleetBuilder):
    """A whole run. `check` reads all of it, and raises every fault at once."""

    added_keys: Collection[str] = ()
    """The places of keys that a study has added to the user's scenario. They get no remark."""

    def new_simulation(
        self, name: str, participants: Sequence[Participant], on_round: Callable[[Round], None]
    ) -> Simulation:
        """The market's side of one of the `coordinations`."""
        coordination = self.coordinations[name](self.new_market(), self.options)
        forecast = self.forecast
        if self.receding is None:
            return Simulation([AdvanceStage(coordination, participants, forecast, on_round)])
        receding = RecedingStage(
            coordination, participants, forecast, on_round, self.bidding_fleets
        )
        return Simulation([receding])

    @cached_property
    def mosaik(self) -> schema.Mosaik:
        spec = self.section(schema.Mosaik, "mosaik")
        is_spread = spec.fleets != "python" or any(
            self.addresses(name) for name in self.fleet_names if name
        )
        if is_spread and any(isinstance(x, dict) and "cost" in x for x in self.top.fleet):
            fix = 'objects from Python cannot reach another process; use "python", and no addresses'
            self.faults.add(f"{self.label}, mosaik.fleets", fix)
        return spec

    def check(self) -> RunBuilder:
        """Read everything. A part that rests on a faulty one repeats its faults, listed once."""
        for part in ("fleet_names", "site_names", "mosaik", "market", "demand", "new_market"):
            with self.faults.collect():
                getattr(self, part)
        if "_loads_without_sites" not in vars(self):
            with self.faults.collect():
                read_totals(self.series, self.section(schema.Demand, "demand"), "demand")
        with self.faults.collect():
            for index in range(len(self.top.fleet)):
                with self.faults.collect():
                    self._metered(self.fleet(index, share=None))
            for name, sites in self.sites.items():
                self._check_terms(sites.place, "meters", sites.data.tariff)
                self.participants(name)
        with self.faults.collect():
            for each in self.forecast.horizon.calendar.occurrences:
                self.grid_at(each.start)
        with self.faults.collect():
            if self.top.weather is not None:
                _ = self.outdoor_c
        self.faults.raise_if_any()
        self.checked(self._check_bidders)
        return self

    @cached_property
    def remarks(self) -> list[str]:
        """Whole sentences that a reader of the results must know, found before the run starts."""
        found = self.grid_remarks()
        # In a user's own world, a fleet may be of a kind that only its own process knows.
        if all(isinstance(x, dict) and x.get("kind") in KINDS for x in self.top.fleet):
            found += self.edge_remarks()
            found += ignored_key_remarks(self, self.added_keys)
        # A doubt about a series shows only once it is read. A fault is the market's to report.
        with suppress(InputError):
            _ = self.new_market, self.forecast
        found += self.series.remarks
        return list(dict.fromkeys(found))

    @cached_property
    def record(self) -> RunRecord:
        """What the results need to know about this run."""
        unused = []
        if self.grids is not None:
            demand = self.section(schema.Demand, "demand")
            unused = unused_grid_data(self.grids, demand, self.market)
        return RunRecord(
            document=self.document,
            top=self.top,
            market=self.market,
            timeline=self.timeline,
            fleet_names=self.fleet_names,
            site_names=self.site_names,
            input_hashes=self.document.input_hashes(),
            filled_rows=self.series.filled,
            unused_grid_data=unused,
            remarks=self.remarks,
            began=self.began,
        )

    def with_tables(self, tables: Mapping[str, object]) -> RunBuilder:
        """A builder for the same grid, demand, market and fleets, which plans in another way.

        `tables` replace `[receding]`, the events, or the coordination's keys in `[market]`.
        """
        other = copy(self)
        other.top = self.top.model_copy(update=tables)
        other._groups = {}
        for derived in _PLANNING:
            vars(other).pop(derived, None)
        return other

    def describe(self) -> Iterator[tuple[str, list[str]]]:
        """What `flexmarket check` says it understood: headings, each with its lines."""
        timeline = self.timeline
        market = self.market
        yield "scenario", [f"{self.top.name}, seed {self.top.seed}"]
        span = f"{timeline.label(0)} to {timeline.label(timeline.slots)} ({timeline.zone})"
        slots = "1 slot" if timeline.slots == 1 else f"{timeline.slots} slots"
        yield "time", [f"{slots} of {timeline.slot_minutes:g} minutes, {span}"]
        if self.grids is not None:
            unused = unused_lines(self.record.unused_grid_data)
            case = self.document.storable["grid"].get("case", "a single bus")
            yield "grid", [case, *self.grids.describe(), *unused]
        mw = self.demand.inflexible_mw.sum(axis=0)
        energy_mwh = mw.sum() * timeline.slot_hours
        yield "demand", [f"{mw.min():,.6g} to {mw.max():,.6g} MW, {energy_mwh:,.2f} MWh"]
        for key, understood in list(self.series.understood.items()):
            yield key, [understood]
        lines = [f"{market.kind}, by {market.coordination}", *self.new_market().describe()]
        if market.compare:
            lines.append(f"compared with {', '.join(market.compare)}")
        yield "market", lines
        if self.receding:
            yield "receding horizon", list(describe_horizon(self.horizon, timeline))
        for name, sites in self.sites.items():
            yield f"site {name}", list(sites.describe())
        for index, name in enumerate(self.fleet_names):
            yield f"fleet {name}", self._describe_fleet(index, name)
        if self.remarks:
            yield "remarks", self.remarks

    def _describe_fleet(self, index: int, name: str) -> list[str]:
        fleet = self.fleet(index, share=None)
        lines = list(fleet.describe())
        if tariff := self._tariff(fleet):
            lines.append(describe_tariff(tariff))
        lines += unfit_energy(self.groups(fleet))
        if addresses := self.addresses(name):
            lines.append(f"that is a sample; the fleet is split among {', '.join(addresses)}")
        return lines
