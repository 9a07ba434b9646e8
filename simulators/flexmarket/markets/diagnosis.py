"""Which limits cause a shortage in a nodal clearing, and which changes would remove it.

The devices' schedules are taken as they are. Let s be the rise of a limited flow or voltage per MW
injected at each bus. Taking the injections x away then relieves the limit by s·x − s_g·Σx, where g
is the generator that is best placed to make up for them. A change is advised only if its relief
covers the shortage.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.grid.feeders import System
from flexmarket.markets.causes import (
    WITHOUT_TARGETS,
    Cause,
    Change,
    common_changes,
    generator_label,
)
from flexmarket.markets.limits import GridLimits
from flexmarket.markets.market import Demand
from flexmarket.markets.reserves import ReserveProduct
from flexmarket.markets.supply import Supply

MOST_NAMED = 4
# Sensitivities that differ by less are equal.
SAME_SENSITIVITY = 1e-6
_NO_TARGETS = np.zeros(0, np.int64)


_WIDER = {
    "forward flow": Change.RAISE_RATING,
    "backward flow": Change.RAISE_RATING,
    "angle": Change.WIDEN_ANGLE,
    "low voltage": Change.LOWER_MIN_VOLTAGE,
    "high voltage": Change.RAISE_MAX_VOLTAGE,
}


class _Option(NamedTuple):
    change: Change
    targets: Ints
    relief_mw: float
    """The most of the shortage that it can remove."""


@dataclass(frozen=True)
class Diagnosis:
    """Explains one clearing's shortages. Arrays are generators, buses or limits × slots."""

    grid: System
    limits: GridLimits
    supply: Supply
    """Narrowed to the outputs that ramps allow, given those in the slots before and after."""
    off_mw: Floats
    """The capacity of units that could run, but are off."""
    switches: Mask
    demand: Demand
    power_mw: Floats
    dc_flow_mw: Floats
    flexible_mw: Floats
    flexible_mvar: Floats
    unserved_mw: Floats
    limited_mw: Floats
    tolerance_mw: float
    """A generator or a flow that is this near its limit is at it."""

    def of_reserve(self, product: ReserveProduct, slot: int, short_mw: float) -> Cause:
        """Reserve is short: generators make no offer, or have no room above their output."""
        power_mw = self.power_mw[:, slot]
        supply = self.supply
        room_mw = supply.capacity_mw[:, slot] - power_mw
        holds = np.isin(np.arange(len(power_mw)), product.generator)
        idle = ~holds & (room_mw > self.tolerance_mw)
        states = [
            f"has {max(room, 0.0):,.4g} MW of room below {self._maximum(unit, slot)}"
            for unit, room in enumerate(room_mw.round(6).tolist())
        ]
        is_off = holds & (self.off_mw[:, slot] > 0)
        binds = self._named(is_off, ["is off"] * len(holds)) + self._named(holds & ~is_off, states)
        binds = binds or ["no generator in service offers reserve"]
        if holds.any():
            binds += self._named(idle, ["offers no reserve"] * len(idle))
        freed_mw = float((power_mw - supply.min_mw[:, slot])[holds].sum())
        less_demand = self._per_part(Change.LESS_DEMAND, self.demand.inflexible_mw[:, slot])
        options: list[_Option] = [
            *self._less_reserve(product, slot),
            _where(Change.OFFER_RESERVE, idle, room_mw),
            *self._more_generation(holds, slot, np.inf, counts_ramps=False),
            less_demand._replace(relief_mw=min(less_demand.relief_mw, freed_mw)),
        ]
        return self._cause("reserve", slot, short_mw, binds, options)

    def _less_reserve(self, product: ReserveProduct, slot: int) -> list[_Option]:
        """The requirement has a part in MW, and one that is a share of the demand."""
        required_mw = float(product.required_mw[slot])
        by_share_mw = float(product.by_share_mw[slot])
        parts_mw = {
            Change.LESS_RESERVE: required_mw - by_share_mw,
            Change.LESS_RESERVE_SHARE: by_share_mw,
        }
        options = [_Option(change, _NO_TARGETS, mw) for change, mw in parts_mw.items() if mw > 0]
        if len(options) > 1:
            options.append(_Option(Change.LESS_RESERVE_AND_SHARE, _NO_TARGETS, required_mw))
        return options

    def of_imbalance(self, slot: int, sign: int, missing_mw: Floats) -> Cause:
        """An island has too little power (`sign` 1) or too much (−1), by so much at each bus."""
        units = self.supply.units
        total_mw = float(missing_mw.sum())
        inside = self.grid.island == self.grid.island[missing_mw.argmax()]
        room_mw = np.where(inside[units.bus], self._room_mw(slot, sign), 0.0)
        # A limit is in the way if it is met, and a generator with room would add to its flow.
        bound_mw = (self.limits.bound_mw - 2 * self.limits.margin_mw)[:, slot]
        met = self.limited_mw[:, slot] > bound_mw - self.tolerance_mw
        rows = np.flatnonzero(met & self.limits.watched[:, slot])
        per_mw = self.limits.sensitivities(rows)[:, : len(inside)]
        relief = -sign * per_mw @ missing_mw / total_mw
        adds = sign * per_mw[:, units.bus[room_mw > 0]] + relief[:, None] > SAME_SENSITIVITY
        in_the_way = rows[adds.any(axis=1)]
        if len(in_the_way):
            return self._of_congestion(in_the_way, slot, total_mw, float(room_mw.sum()))

        stuck = inside[units.bus] & (room_mw == 0)
        if sign > 0:
            binds = self._at_maximum(stuck, slot)
            load_mw = np.where(inside, self.demand.inflexible_mw[:, slot], 0.0)
            drawn_mw = np.where(inside, np.maximum(self.flexible_mw[:, slot], 0.0), 0.0)
            options = [
                self._per_part(Change.LESS_DEMAND, load_mw),
                self._per_part(Change.LESS_DEMAND_AND_DEVICES, load_mw + drawn_mw),
                _where(Change.FEWER_DEVICES, drawn_mw > 0, drawn_mw),
                *self._more_generation(stuck, slot, np.inf),
                _Option(Change.ADD_GENERATOR, np.flatnonzero(missing_mw), np.inf),
            ]
        else:
            renewable_mw = np.where(inside, self.demand.renewable_mw[:, slot], 0.0)
            power_mw = self.power_mw[:, slot]
            forced_mw = np.where(stuck & (power_mw > self.tolerance_mw), power_mw, 0.0)
            # A substation's minimum can go below zero, so that it exports.
            forced_mw[stuck & units.is_slack] = np.inf
            binds = self._forced_output(forced_mw > 0, float(renewable_mw.sum()), slot)
            options = self._less_generation(forced_mw, renewable_mw, slot)
            load_mw = np.where(inside, self.grid.load_mw, 0.0)
            options.append(self._per_part(Change.MORE_DEMAND, load_mw)._replace(relief_mw=np.inf))
        binds += self._full_dc_lines(inside, slot, sign)
        return self._cause("energy" if sign > 0 else "surplus", slot, total_mw, binds, options)

    def _full_dc_lines(self, inside: Mask, slot: int, sign: int) -> list[str]:
        """The DC lines that can bring no more into an island (`sign` 1), or take no more out."""
        lines = self.grid.dc_lines
        buses = self.grid.bus_numbers
        wanted = sign * (inside[lines.to_bus].astype(int) - inside[lines.from_bus])
        limit_mw = np.where(wanted > 0, lines.max_mw, lines.min_mw)
        is_full = (wanted != 0) & (np.abs(limit_mw - self.dc_flow_mw[:, slot]) <= self.tolerance_mw)
        return [
            f"DC line {lines.number[n]} ({buses[lines.from_bus[n]]}-{buses[lines.to_bus[n]]}) "
            f"is at its limit of {limit_mw[n]:,.6g} MW"
            for n in np.flatnonzero(is_full)[:MOST_NAMED]
        ]

    def _of_congestion(self, rows: Ints, slot: int, missing_mw: float, room_mw: float) -> Cause:
        """Generators have room, but these limits keep their power from where it is missing."""
        excess_mw = self.excess_mw(rows)[:, slot]
        pu_per_mw = np.array([self.limits.pu_per_mw(row) for row in rows.tolist()])
        of_branches = rows[pu_per_mw == 0][np.argsort(-excess_mw[pu_per_mw == 0])].tolist()
        named = of_branches[:MOST_NAMED]
        if pu_per_mw.any():
            # Along a feeder, the worst voltage stands for the others.
            named.insert(0, int(rows[(excess_mw * pu_per_mw).argmax()]))
        causes = [self.of_limit(row, slot) for row in named]
        changes = common_changes(causes)
        if room_mw < missing_mw:
            changes = {key: each for key, each in changes.items() if key not in _WIDER.values()}
        binds = list(dict.fromkeys(clause for cause in causes for clause in cause["binds"]))
        return Cause(kind=causes[0]["kind"], slot=slot, mw=missing_mw, binds=binds, changes=changes)

    def excess_mw(self, rows: Ints) -> Floats:
        """Rows × slots: by how much these limits would be broken with nothing shed or spilled."""
        per_mw = self.limits.sensitivities(rows)[:, : len(self.unserved_mw)]
        flow_mw = self.limited_mw[rows] - per_mw @ self.unserved_mw
        return np.asarray(flow_mw - self.limits.bound_mw[rows])

    def of_limit(self, row: int, slot: int) -> Cause:
        """A branch is overloaded, or a limit on a voltage or an angle is broken."""
        excess_mw = float(self.excess_mw(np.array([row]))[0, slot])
        units = self.supply.units
        demand = self.demand
        power_mw = self.power_mw[:, slot]
        per_mw, per_mvar = np.split(self.limits.sensitivities(np.array([row]))[0], 2)
        inside = self.grid.island == self.grid.island[np.abs(per_mw).argmax()]
        own = per_mw[units.bus]
        up_mw = np.where(inside[units.bus], self._room_mw(slot, 1), 0.0)
        down_mw = np.where(inside[units.bus], self._room_mw(slot, -1), 0.0)
        can_rise = up_mw > 0
        # A generator that would have to serve the shed load could also fall by that much.
        shed_mw = max(float(self.unserved_mw[inside, slot].sum()), 0.0)
        can_fall = (down_mw > 0) | (can_rise & (shed_mw > 0))
        # The relief per MW that is taken away at each bus, of feed-in and of load.
        of_feed_in = np.where(inside, per_mw - own[can_rise].min(initial=per_mw.max()), 0.0)
        of_load = np.where(inside, own[can_fall].max(initial=per_mw.min()) - per_mw, 0.0)
        forced = (down_mw == 0) & (of_feed_in[units.bus] > SAME_SENSITIVITY) & (power_mw > 0)
        exhausted = ~can_rise & (of_load[units.bus] > SAME_SENSITIVITY)

        def relief_without(drawn_mw: Floats, drawn_mvar: Floats) -> Floats:
            return np.where(drawn_mw > 0, of_load, -of_feed_in) * drawn_mw - per_mvar * drawn_mvar

        load_relief_mw = relief_without(
            demand.inflexible_mw[:, slot], demand.inflexible_mvar[:, slot]
        )
        device_relief_mw = relief_without(self.flexible_mw[:, slot], self.flexible_mvar[:, slot])
        unit_relief_mw = np.where(forced, of_feed_in[units.bus] * power_mw, 0.0)
        renewable_mw = demand.renewable_mw[:, slot]
        options = [
            self._per_part(Change.LESS_DEMAND, load_relief_mw),
            self._per_part(Change.LESS_DEMAND_AND_DEVICES, load_relief_mw + device_relief_mw),
            _Option(
                Change.FEWER_DEVICES, np.flatnonzero(device_relief_mw > 0), device_relief_mw.sum()
            ),
            *self._less_generation(unit_relief_mw, of_feed_in * renewable_mw, slot),
        ]
        binds = [self._state_of(row, slot, excess_mw)]
        binds += self._forced_output(
            forced, renewable_mw[of_feed_in > SAME_SENSITIVITY].sum(), slot
        )
        if (load_relief_mw + device_relief_mw).sum() > excess_mw:
            binds += self._at_maximum(exhausted, slot)
            spare_mw = down_mw.sum() + shed_mw
            best = np.flatnonzero(of_load >= of_load.max() - SAME_SENSITIVITY)[:1]
            most_mw = spare_mw * of_load[units.bus][exhausted].max(initial=SAME_SENSITIVITY)
            options += [
                *self._more_generation(exhausted, slot, most_mw),
                _Option(
                    Change.ADD_GENERATOR, best, spare_mw * of_load.max(initial=SAME_SENSITIVITY)
                ),
            ]
        kind, index = self.limits.locate(row)
        if "voltage" in kind:
            # Voltage limits are set for a whole part of the system.
            bus = self.grid.voltages.buses[index]
            index = next(part for part, span in enumerate(self.grid.spans) if bus < span.stop)
        options.append(_Option(_WIDER[kind], np.array([index]), np.inf))
        return self._cause(kind, slot, excess_mw, binds, options)

    def _cause(
        self, kind: str, slot: int, short_mw: float, binds: list[str], options: list[_Option]
    ) -> Cause:
        possible = [each for each in options if len(each.targets) or each.change in WITHOUT_TARGETS]
        enough = [each for each in possible if each.relief_mw >= short_mw - self.tolerance_mw]
        changes = {str(each.change): each.targets.tolist() for each in enough or possible}
        return Cause(kind=kind, slot=slot, mw=short_mw, binds=binds, changes=changes)

    def _room_mw(self, slot: int, sign: int) -> Floats:
        """How far each generator can rise (`sign` 1) or fall (−1)."""
        limit_mw = (self.supply.max_mw if sign > 0 else self.supply.min_mw)[:, slot]
        room_mw = sign * (limit_mw - self.power_mw[:, slot])
        return np.where(room_mw > self.tolerance_mw, room_mw, 0.0)

    def _per_part(self, change: Change, relief_mw: Floats) -> _Option:
        """For a series that scales all buses of a part together."""
        by_part_mw = np.array([relief_mw[span].sum() for span in self.grid.spans])
        return _where(change, by_part_mw > self.tolerance_mw, by_part_mw)

    def _held_by_ramp(self, slot: int, sign: int) -> Mask:
        """Which generators a ramp keeps from rising further (`sign` 1), or from falling (−1)."""
        supply = self.supply
        if sign > 0:
            return np.asarray(supply.max_mw < supply.capacity_mw)[:, slot]
        return np.isfinite(supply.units.ramp_mw_per_h) & (supply.min_mw > supply.base_mw)[:, slot]

    def _more_generation(
        self, stuck: Mask, slot: int, most_mw: float, counts_ramps: bool = True
    ) -> list[_Option]:
        off_mw = self.off_mw[:, slot]
        is_slow = stuck & self._held_by_ramp(slot, 1) & counts_ramps
        return [
            _where(Change.SWITCH_ON, stuck & (off_mw > 0), off_mw),
            _where(Change.FASTER_RAMP, is_slow, (self.supply.capacity_mw - self.power_mw)[:, slot]),
            _Option(
                Change.RAISE_MAXIMUM, np.flatnonzero(stuck & ~is_slow & (off_mw == 0)), most_mw
            ),
        ]

    def _less_generation(
        self, unit_relief_mw: Floats, renewable_mw: Floats, slot: int
    ) -> list[_Option]:
        units = self.supply.units
        is_slow = (unit_relief_mw > 0) & self._held_by_ramp(slot, -1)
        is_fixed = units.min_mw == units.max_mw
        helps = (unit_relief_mw > 0) & ~is_slow
        # A start cost shows that a unit is meant to stop, even in a run that keeps all of them on.
        can_stop = self.switches | (units.is_committable & (units.start_cost > 0))
        return [
            _where(Change.SWITCH_OFF, helps & can_stop, unit_relief_mw),
            _where(Change.FASTER_RAMP, is_slow, unit_relief_mw),
            _where(Change.CURTAIL, helps & is_fixed, unit_relief_mw),
            _where(Change.LOWER_MINIMUM, helps & ~is_fixed, unit_relief_mw),
            self._per_part(Change.LESS_RENEWABLE, renewable_mw),
        ]

    def _state_of(self, row: int, slot: int, excess_mw: float) -> str:
        grid = self.grid
        (kind, index) = self.limits.locate(row)
        if kind == "angle":
            return f"the {self.limits.label(row)} binds"
        if "voltage" in kind:
            bus = grid.voltages.buses[index]
            off_pu = excess_mw * self.limits.pu_per_mw(row)
            is_low = kind == "low voltage"
            vm_pu = grid.min_vm_pu[bus] - off_pu if is_low else grid.max_vm_pu[bus] + off_pu
            state = f"the voltage at bus {grid.bus_numbers[bus]} would be about {vm_pu:.3f} pu"
        else:
            ends = grid.branches.to_bus if kind == "forward flow" else grid.branches.from_bus
            most_mw = self.limits.share_left(row) * self.limits.bound_mw[row, slot]
            excess_mw *= self.limits.share_left(row)
            state = (
                f"{self.limits.label(row)} has to carry {most_mw + excess_mw:,.4g} MW towards "
                f"bus {ends[index]}, and may carry {most_mw:,.4g} MW"
            )
        if self.unserved_mw[:, slot].any():
            return f"with nothing shed or spilled, {state}"
        return state

    def _maximum(self, unit: int, slot: int) -> str:
        most_mw = self.supply.capacity_mw[unit, slot]
        is_own = most_mw == self.supply.units.max_mw[unit]
        return f"its {'maximum' if is_own else 'available output'} of {most_mw:,.6g} MW"

    def _at_maximum(self, chosen: Mask, slot: int) -> list[str]:
        is_out = (self.supply.capacity_mw[:, slot] == 0) & (self.supply.units.max_mw > 0)
        states = [
            "is unavailable" if out else f"is at {self._maximum(unit, slot)}"
            for unit, out in enumerate(is_out.tolist())
        ]
        is_off = chosen & (self.off_mw[:, slot] > 0)
        is_slow = chosen & self._held_by_ramp(slot, 1)
        others = chosen & ~is_off & ~is_slow & (is_out | (self.supply.max_mw[:, slot] != 0))
        clauses = self._named(is_off, ["is off"] * len(states)) + self._at_ramp(is_slow, slot)
        return clauses + self._named(others, states)

    def _at_ramp(self, chosen: Mask, slot: int) -> list[str]:
        states = [f"is held to {mw:,.6g} MW by its ramp" for mw in self.power_mw[:, slot]]
        return self._named(chosen, states)

    def _forced_output(self, chosen: Mask, renewable_mw: float, slot: int) -> list[str]:
        units = self.supply.units
        states = [
            f"{'has a fixed output' if is_fixed else 'is at its minimum'} of {least_mw:,.6g} MW"
            for is_fixed, least_mw in zip(
                units.min_mw == units.max_mw, self.supply.min_mw[:, slot], strict=True
            )
        ]
        is_slow = chosen & self._held_by_ramp(slot, -1)
        clauses = self._at_ramp(is_slow, slot) + self._named(chosen & ~is_slow, states)
        if renewable_mw > 0:
            clauses.append(f"{renewable_mw:,.4g} MW of renewable output must be taken")
        return clauses

    def _named(self, chosen: Mask, states: list[str]) -> list[str]:
        """A clause for each of the largest few of the chosen generators."""
        units = np.flatnonzero(chosen)
        units = units[np.argsort(-self.supply.units.max_mw[units], kind="stable")].tolist()
        clauses = [f"{generator_label(self.grid, n)} {states[n]}" for n in units[:MOST_NAMED]]
        others = len(units) - MOST_NAMED
        if others > 0:
            clauses.append(f"the like holds for {others:,} more generators")
        return clauses


def _where(change: Change, chosen: Mask, relief_mw: Floats) -> _Option:
    return _Option(change, np.flatnonzero(chosen), float(relief_mw[chosen].sum()))
