"""The grid's limits as rows that are linear in the injections, and corrected by AC flows."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexmarket.arrays import Columns, Floats, Ints, Mask
from flexmarket.grid.feeders import System
from flexmarket.markets.angle_limits import AngleLimits
from flexmarket.markets.security import SecurityLimits

if TYPE_CHECKING:
    from flexmarket.grid.ac import AcState

# How near the linear model has to be to the AC flow where a limit binds. Plans keep that far off.
NEAR_PU = 1e-4
NEAR_SHARE_OF_RATING = 1e-3
NEAR_DEGREE = 1e-3
# After so many corrections limits that hold only tighten, so that they cannot go round in circles.
FREE_CORRECTIONS = 6
MOST_CORRECTIONS = 20
# Once a branch is overloaded, its nearly full slots are watched too: that saves solves.
NEARLY_FULL = 0.9
# A flow is idle with this share of its limit to spare. Voltages are many, and differ less.
IDLE_FLOW = 0.3
IDLE_VOLTAGE = 0.05
# A cell is one limit in one slot. If there are at most FEW_CELLS, all are watched from the start.
# If more than MANY_CELLS are watched, those that stay idle for MOST_IDLE_ROUNDS are dropped.
FEW_CELLS = 8
MANY_CELLS = 200
MOST_IDLE_ROUNDS = 2

_Cell = TypeVar("_Cell", bound=np.generic)


class Injection(NamedTuple):
    """What is fed in, less what is drawn. Both are buses × slots."""

    mw: Floats
    mvar: Floats


class GridLimits:
    """Each limit is a row  value ≤ `bound_mw`,  whose value is linear in the buses' injections.

    The rows are, in this order: each branch's flow forwards, each one's flow backwards, each angle
    limit, each lower voltage limit, each upper one, and the N-1 limits that are known so far. An
    angle limit counts as a limit on its branch's flow. A voltage counts in MW, as about the load at
    its own bus that would move it so far. Only `watched` rows × slots enter the program.
    """

    def __init__(self, grid: System, slots: int, is_secured: bool) -> None:
        self.is_planning = True
        self.security = SecurityLimits(grid)
        self._is_secured = is_secured
        self._grid = grid
        self._voltages = grid.voltages
        self._pu_per_mw = grid.voltages.pu_per_mw
        self._angles = AngleLimits(grid.branches, grid.ac)

        branches = len(grid.branches.limit_mw)
        buses = len(grid.voltages.buses)
        self._counts = {
            "forward flow": branches,
            "backward flow": branches,
            "angle": len(self._angles.branch),
            "low voltage": buses,
            "high voltage": buses,
        }
        self._branch = np.append(np.tile(np.arange(branches), 2), self._angles.branch)
        self._direction = np.append(np.repeat([1.0, -1.0], branches), self._angles.direction)
        self._branch_rows = len(self._branch)
        self._intact_rows = self._branch_rows + 2 * buses

        self._nominal_mw = self._nominal_bounds_mw()
        self.bound_mw = np.repeat(self._nominal_mw, slots, axis=1)
        self.margin_mw = self._uncertainty_mw(least_degree=0.0)
        # An angle limit of 0 has no margin, so that an idle branch can keep it.
        self._near_mw = self._uncertainty_mw(least_degree=NEAR_DEGREE)
        self.margin_used_mw = np.zeros(self.bound_mw.shape)
        self.watched = np.zeros(self.bound_mw.shape, bool)
        if np.isfinite(self.bound_mw).sum() <= FEW_CELLS:
            self.watched = np.isfinite(self.bound_mw)
        self._idle_rounds = np.zeros(self.bound_mw.shape)
        self._corrections = 0
        self._optional = np.append(~grid.feeder_branches[self._branch], np.zeros(2 * buses, bool))
        self._frozen = np.zeros_like(self._optional)
        self._known_rows = np.zeros(0, np.int64)
        self._known_sensitivities = np.zeros((0, 2 * len(grid.bus_numbers)))

    def _nominal_bounds_mw(self) -> Floats:
        """A column with each row's bound, before any correction."""
        grid = self._grid
        limit_mw = grid.branches.limit_mw
        no_load_pu = self._voltages.no_load_pu
        fall_mw = (no_load_pu - grid.min_vm_pu[self._voltages.buses]) / self._pu_per_mw
        rise_mw = (grid.max_vm_pu[self._voltages.buses] - no_load_pu) / self._pu_per_mw
        bounds_mw = np.concatenate([limit_mw, limit_mw, self._angles.bound_mw, fall_mw, rise_mw])
        return bounds_mw[:, None]

    def _uncertainty_mw(self, least_degree: float) -> Floats:
        """A column that says how far each row's value may be from the AC flow's."""
        share = NEAR_SHARE_OF_RATING if self._grid.ac else 0.0
        flow_mw = share * np.nan_to_num(self._grid.branches.limit_mw, posinf=0.0)
        degree = np.maximum(share * np.abs(self._angles.degree), least_degree)
        angle_mw = degree * self._angles.mw_per_degree
        voltage_mw = NEAR_PU / self._pu_per_mw
        return np.concatenate([flow_mw, flow_mw, angle_mw, voltage_mw, voltage_mw])[:, None]

    @property
    def allowed_mw(self) -> Floats:
        """The bounds that the market keeps. Schedules that stand need not keep a plan's margin."""
        margin_mw = self.margin_mw if self.is_planning else 0.0
        return self.bound_mw - margin_mw + self.margin_used_mw

    def values_mw(self, injection: Injection) -> Floats:
        """Every row's value in each slot."""
        flow_mw = self._grid.flows_mw(injection.mw)
        rise_mw = self._voltages.rise_pu(injection.mw, injection.mvar) / self._pu_per_mw[:, None]
        angle_mw = self._angles.direction[:, None] * flow_mw[self._angles.branch]
        return np.concatenate(
            [flow_mw, -flow_mw, angle_mw, -rise_mw, rise_mw, self.security.values_mw(flow_mw)]
        )

    def sensitivities(self, rows: Ints) -> Floats:
        """Rows × (each bus's MW, then each bus's MVar). Most are those of the last call."""
        if not np.array_equal(rows, self._known_rows):
            is_known = np.isin(rows, self._known_rows, kind="table")
            position = np.searchsorted(self._known_rows, rows[is_known])
            found = np.empty((len(rows), self._known_sensitivities.shape[1]))
            found[is_known] = self._known_sensitivities[position]
            found[~is_known] = self._sensitivities(rows[~is_known])
            self._known_rows = rows
            self._known_sensitivities = found
        return self._known_sensitivities

    def _sensitivities(self, rows: Ints) -> Floats:
        buses = len(self._grid.bus_numbers)
        of_branch = rows < self._branch_rows
        of_outage = rows >= self._intact_rows
        of_voltage = ~of_branch & ~of_outage
        found = np.zeros((len(rows), 2 * buses))
        if of_branch.any():
            per_mw = self._grid.ptdf_rows(self._branch[rows[of_branch]])
            found[of_branch, :buses] = per_mw * self._direction[rows[of_branch], None]
        if of_outage.any():
            per_mw = self.security.sensitivities(rows[of_outage] - self._intact_rows)
            found[of_outage, :buses] = per_mw
        if of_voltage.any():
            is_high, bus = np.divmod(rows[of_voltage] - self._branch_rows, len(self._pu_per_mw))
            mw_per_pu = np.where(is_high, 1.0, -1.0) / self._pu_per_mw[bus]
            found[of_voltage] = self._voltages.slopes(bus) * mw_per_pu[:, None]
        return np.where(np.abs(found) < 1e-12, 0.0, found)

    def locate(self, row: int) -> tuple[str, int]:
        """A row's kind, and its position among the branches, angle limits or guarded voltages."""
        for kind, count in self._counts.items():
            if row < count:
                return kind, row
            row -= count
        kind = "forward flow" if self.security.direction[row] > 0 else "backward flow"
        return kind, int(self.security.branch[row])

    def pu_per_mw(self, row: int) -> float:
        """What one MW of a voltage limit's row is in pu; 0 for a branch."""
        kind, index = self.locate(row)
        return float(self._pu_per_mw[index]) if "voltage" in kind else 0.0

    def share_left(self, row: int) -> float:
        """What one MW of a branch's row is on the circuits that an outage leaves of it."""
        if row < self._intact_rows:
            return 1.0
        return float(self.security.share_left[row - self._intact_rows])

    def label(self, row: int) -> str:
        """The limit's name in messages and tables."""
        if row >= self._intact_rows:
            return self.security.label(row - self._intact_rows)
        grid = self._grid
        kind, index = self.locate(row)
        if kind == "angle":
            return self._angles.label(index)
        if "flow" in kind:
            return grid.branches.label(index)
        bus = self._voltages.buses[index]
        place = f"at bus {grid.bus_numbers[bus]}"
        if kind == "high voltage":
            return f"upper voltage limit of {grid.max_vm_pu[bus]:g} pu {place}"
        return f"lower voltage limit of {grid.min_vm_pu[bus]:g} pu {place}"

    def complaint(self, row: int) -> str:
        """A clause which says that this limit is broken."""
        kind, _ = self.locate(row)
        if "flow" in kind:
            return f"{self.label(row)} is over its limit"
        measure = "flow" if row < self._branch_rows else "load"
        return f"the {self.label(row)} is broken, in terms of {measure},"

    def expect(self, rows: Ints, slots: Mask) -> None:
        """Watch limits that are likely to bind, which saves the solve that would find them."""
        is_known = rows < self._intact_rows
        rows = rows[is_known]
        self.watched[rows] |= slots[is_known] & np.isfinite(self.bound_mw[rows])

    def watch(self, injection: Injection, tolerance_mw: float, most: int) -> tuple[Floats, float]:
        """Watch the limits that these injections reach.

        Returns all values, and the largest share by which one was exceeded that was not watched.
        In each slot, only the `most` worst voltages of a lateral are taken, and as many outages
        for a branch.
        """
        if self._is_secured:
            flow_mw = self._grid.flows_mw(injection.mw)
            self._append(self.security.extend(flow_mw, tolerance_mw, most))
        values_mw = self.values_mw(injection)
        bound_mw = self.allowed_mw - tolerance_mw
        excess_mw = np.where(self.watched, 0.0, values_mw - bound_mw)
        is_new = excess_mw > 0
        voltages = slice(self._branch_rows, self._intact_rows)
        overloaded = np.asarray((is_new | self.watched).any(axis=1))
        overloaded[voltages] = False
        # An angle limit can demand a least flow, and its bound is then below 0.
        share = np.where(bound_mw[overloaded] < 0, 1 / NEARLY_FULL, NEARLY_FULL)
        self.watched[overloaded] |= values_mw[overloaded] > share * bound_mw[overloaded]
        if not is_new.any():
            return values_mw, 0.0
        self.watched[voltages] |= self._worst_voltages(excess_mw[voltages], most)
        return values_mw, float((excess_mw[is_new] / (np.abs(bound_mw[is_new]) + 1e-9)).max())

    def _worst_voltages(self, excess_mw: Floats, most: int) -> Mask:
        """Of the voltage limits × slots that are exceeded, the `most` worst on each lateral."""
        row, slot = np.nonzero(excess_mw > 0)
        bus = row % max(len(self._pu_per_mw), 1)
        excess_pu = excess_mw[row, slot] * self._pu_per_mw[bus]
        # A group is one lateral in one slot.
        group = self._voltages.lateral[bus] * excess_mw.shape[1] + slot
        order = np.lexsort((-excess_pu, group))
        rank_in_group = np.arange(len(order)) - np.searchsorted(group[order], group[order])
        worst = order[rank_in_group < most]
        is_worst = np.zeros(excess_mw.shape, bool)
        is_worst[row[worst], slot[worst]] = True
        return is_worst

    def release(self, values_mw: Floats) -> None:
        """Stop watching limits that rounds leave idle. One that is broken again stays."""
        if self.watched.sum() > MANY_CELLS:
            room_mw = self.allowed_mw - values_mw
            share = np.full((len(room_mw), 1), IDLE_FLOW)
            share[self._branch_rows : self._intact_rows] = IDLE_VOLTAGE
            is_idle = self.watched & (room_mw > share * np.abs(self.bound_mw))
            self._idle_rounds = np.where(
                is_idle, self._idle_rounds + 1, self._idle_rounds.clip(max=0)
            )
            is_over = self._idle_rounds >= MOST_IDLE_ROUNDS
            self.watched = self.watched & ~is_over
            self._idle_rounds[is_over] = -np.inf

    def tables(self, injection: Injection, tolerance_mw: float) -> dict[str, Columns]:
        """The N-1 limits that these injections meet."""
        if not self._is_secured:
            return {}
        values_mw = self.values_mw(injection)[self._intact_rows :]
        binds = values_mw > self.bound_mw[self._intact_rows :] - tolerance_mw
        return {"contingencies": self.security.table(values_mw, binds)}

    def correct(self, values_mw: Floats, ac: AcState) -> bool:
        """Move the bounds to where the `AcState` puts them. Says if that changes the outcome."""
        # A bound that was set under a heavy overload can be far too low, and has to rise again.
        is_reached = values_mw > self.bound_mw - 2 * self._near_mw
        true_mw = values_mw + self._true_room_mw(ac, is_reached)
        true_mw = np.where(np.isnan(true_mw) | self._frozen[:, None], self.bound_mw, true_mw)
        if self._corrections >= FREE_CORRECTIONS:
            is_broken = values_mw > self.bound_mw + 2 * self._near_mw
            true_mw = np.where(is_broken, true_mw, np.minimum(true_mw, self.bound_mw))
        matters = values_mw > np.minimum(true_mw, self.bound_mw) - 2 * self._near_mw
        with np.errstate(invalid="ignore"):
            off = matters & (np.abs(true_mw - self.bound_mw) > self._near_mw)
        if not off.any() or self._corrections >= MOST_CORRECTIONS:
            return False
        self.bound_mw = true_mw
        self._corrections += 1
        return True

    def use_margin(self, values_mw: Floats, overload_mw: Floats) -> bool:
        """Let limits give way where they are broken by less than the AC flow's uncertainty.

        An earlier window may have left devices at a limit, which each places up to a margin off.
        The overload gathers in one slot, so it is shared among all in which the limit is met.
        """
        is_met = values_mw >= self.bound_mw - 1.01 * self.margin_mw
        room_mw = np.where(is_met, 2 * self.margin_mw - self.margin_used_mw, 0.0)
        needed_mw = overload_mw.sum(axis=1)[:, None]
        all_room_mw = room_mw.sum(axis=1)[:, None]
        if not needed_mw.any() or (needed_mw > all_room_mw).any():
            return False
        shared_mw = room_mw * needed_mw / np.maximum(all_room_mw, 1e-300)
        is_last_bit = (overload_mw <= room_mw / 20).all()
        self.margin_used_mw += overload_mw if is_last_bit else shared_mw
        return True

    def give_up(self, broken: Mask) -> bool:
        """Outside feeders, reactive flows are beyond the market. If it cannot make room for them,
        the branch gets its DC limit back. Says if there was such a one.
        """
        rows = self._optional & (broken & (self.bound_mw < self._nominal_mw)).any(axis=1)
        self._frozen |= rows
        self.bound_mw[rows] = self._nominal_mw[rows]
        return bool(rows.any())

    def _append(self, bound_mw: Floats) -> None:
        """More rows, which have no margin and which the AC flow does not correct."""

        def longer(array: NDArray[_Cell], value: ArrayLike = 0) -> NDArray[_Cell]:
            more = np.full((len(bound_mw), *array.shape[1:]), value, array.dtype)
            return np.concatenate([array, more])

        self.bound_mw = longer(self.bound_mw, bound_mw[:, None])
        self._nominal_mw = longer(self._nominal_mw, bound_mw[:, None])
        self.margin_mw = longer(self.margin_mw)
        self._near_mw = longer(self._near_mw)
        self.watched = longer(self.watched)
        self.margin_used_mw = longer(self.margin_used_mw)
        self._idle_rounds = longer(self._idle_rounds)
        self._optional = longer(self._optional)
        self._frozen = longer(self._frozen)

    def _true_room_mw(self, ac: AcState, is_reached: Mask) -> Floats:
        """NaN where the AC flow says nothing: far from rating and bound, or against the flow."""
        grid = self._grid
        buses = self._voltages.buses
        count = len(ac.flow_mw)
        least_used = np.where(is_reached[:count] | is_reached[count : 2 * count], 0.01, 0.5)
        with np.errstate(divide="ignore", invalid="ignore"):
            used = ac.loading * (grid.branches.rating_mw / grid.branches.limit_mw)[:, None]
            used = np.where(used > least_used, used, np.nan)
            most_mva = np.hypot(ac.flow_mw, ac.flow_mvar) / used
        room_mw = np.sqrt(np.maximum(most_mva**2 - ac.flow_mvar**2, 0.0)) - np.abs(ac.flow_mw)
        forwards = ac.flow_mw >= 0
        vm_pu = ac.vm_pu[buses]
        scale = self._pu_per_mw[:, None]
        return np.vstack(
            [
                np.where(forwards, room_mw, np.nan),
                np.where(forwards, np.nan, room_mw),
                self._angles.room_mw(ac.angle_degree),
                (vm_pu - grid.min_vm_pu[buses, None]) / scale,
                (grid.max_vm_pu[buses, None] - vm_pu) / scale,
                np.full_like(self.bound_mw[self._intact_rows :], np.nan),
            ]
        )
