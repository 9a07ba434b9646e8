"""The energy and reserve model as one sparse program with every device written out.

It shares no code with the product, so it serves both as the yardstick and as the tests' oracle.
Powers are in MW, energies in MWh, and buses are counted from 0.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse


class Generator(NamedTuple):
    bus: int
    min_mw: float
    max_mw: float
    linear: float
    quadratic: float
    reserve: tuple[float, float] | None = None


class Line(NamedTuple):
    from_bus: int
    to_bus: int
    reactance: float
    limit_mw: float = np.inf


class Ev(NamedTuple):
    bus: int
    first_slot: int
    end_slot: int
    energy_mwh: float
    power_mw: float
    discomfort: float


class Battery(NamedTuple):
    bus: int
    capacity_mwh: float
    initial_mwh: float
    power_mw: float


class Store(NamedTuple):
    """A heat pump or an EV that feeds back. It holds no reserve, and its level starts at 0:

    level_t = retention · level_(t−1) + inflow_mwh_t + Δt · (gain_t · charge − drain · discharge)
    """

    bus: int
    first_slot: int
    end_slot: int
    charge_mw: float
    discharge_mw: float
    gain: np.ndarray
    drain: float
    retention: float
    inflow_mwh: np.ndarray
    low_mwh: float
    high_mwh: float
    last_mwh: tuple[float, float]
    wear_cost: float


@dataclass
class Case:
    slot_hours: float
    demand_mw: np.ndarray
    """Buses × slots."""
    reserve_mw: np.ndarray
    generators: list[Generator]
    lines: list[Line]
    evs: list[Ev] = field(default_factory=list)
    batteries: list[Battery] = field(default_factory=list)
    stores: list[Store] = field(default_factory=list)


class Optimum(NamedTuple):
    feasible: bool
    total_cost: float
    price: np.ndarray
    reserve_price: np.ndarray
    seconds: float
    values: np.ndarray


def solve(case, tolerance=1e-9):
    model = Model(case)
    for generator in case.generators:
        model.add_generator(generator)
    model.add_lines()
    for ev in case.evs:
        model.add_ev(ev)
    for battery in case.batteries:
        model.add_battery(battery)
    for store in case.stores:
        model.add_store(store)
    return model.solve(tolerance)


class Model:
    """A quadratic program that is built row by row. A row's `sense` is "=", or "<" for ≤."""

    def __init__(self, case):
        self.case = case
        self.hours = case.slot_hours
        self.buses, self.slots = case.demand_mw.shape
        self.linear = []
        self.quadratic = []
        self.sides = defaultdict(list)
        self.terms = defaultdict(list)
        self.balance = self.rows("=", case.demand_mw.ravel()).reshape(case.demand_mw.shape)
        self.requirement = self.rows("<", -case.reserve_mw)

    def variables(self, count, linear=0.0, quadratic=0.0):
        """Add variables with these costs, and return their positions."""
        self.linear += [linear] * count
        self.quadratic += [quadratic] * count
        return np.arange(len(self.linear) - count, len(self.linear))

    def rows(self, sense, sides):
        """Add empty rows with these right-hand sides, and return their positions."""
        self.sides[sense] += list(sides)
        return np.arange(len(self.sides[sense]) - len(sides), len(self.sides[sense]))

    def add(self, sense, rows, variables, coefficient):
        """Add coefficient · variable to each of these rows."""
        self.terms[sense].append(
            np.broadcast_arrays(rows, variables, np.asarray(coefficient, float))
        )

    def require(self, sense, side, *terms):
        """Add rows that compare a sum with `side`. Each term is variables and their coefficient."""
        first_variables, _ = terms[0]
        rows = self.rows(sense, np.broadcast_to(side, len(first_variables)))
        for variables, coefficient in terms:
            self.add(sense, rows, variables, coefficient)
        return rows

    def bound(self, variables, lower, upper):
        self.require("<", -lower, (variables, -1))
        if np.isfinite(upper).all():
            self.require("<", upper, (variables, 1))

    def add_generator(self, unit):
        power = self.variables(self.slots, self.hours * unit.linear, self.hours * unit.quadratic)
        self.bound(power, unit.min_mw, unit.max_mw)
        self.add("=", self.balance[unit.bus], power, 1)
        if unit.reserve is not None:
            linear, quadratic = unit.reserve
            reserve = self.variables(self.slots, self.hours * linear, self.hours * quadratic)
            self.bound(reserve, 0.0, np.inf)
            self.require("<", unit.max_mw, (power, 1), (reserve, 1))
            self.add("<", self.requirement, reserve, -1)

    def add_lines(self):
        angle = [self.variables(self.slots) for _ in range(self.buses)]
        self.require("=", 0.0, (angle[0], 1))
        for one, other, reactance, limit_mw in self.case.lines:
            flow = self.variables(self.slots)
            self.require("=", 0.0, (flow, reactance), (angle[one], -1), (angle[other], 1))
            self.add("=", self.balance[one], flow, -1)
            self.add("=", self.balance[other], flow, 1)
            if np.isfinite(limit_mw):
                self.bound(flow, -limit_mw, limit_mw)

    def add_levels(self, power, initial_mwh):
        """The level before each slot but the first, on a round trip."""
        level = self.variables(len(power) - 1)
        sides = np.zeros(len(power))
        sides[0] -= initial_mwh
        sides[-1] += initial_mwh
        rows = self.rows("=", sides)
        self.add("=", rows, power, self.hours)
        self.add("=", rows[:-1], level, -1)
        self.add("=", rows[1:], level, 1)
        return level

    def add_ev(self, ev):
        window = slice(ev.first_slot, ev.end_slot)
        power = self.variables(ev.end_slot - ev.first_slot)
        self.bound(power, 0.0, ev.power_mw)
        self.add("=", self.balance[ev.bus, window], power, -1)
        self.add("<", self.requirement[window], power, -1)
        self.add("=", self.rows("=", [ev.energy_mwh]), power, self.hours)
        # What is left to charge is the sum of the later slots; only the last few can be at risk.
        for later in range(min(len(power), int(ev.energy_mwh / (ev.power_mw * self.hours)) + 1)):
            missed = self.variables(1, ev.discomfort)
            self.bound(missed, 0.0, np.inf)
            row = self.require("<", later * ev.power_mw * self.hours, (missed, -1))
            self.add("<", row, power[-1 - later :], self.hours)

    def add_battery(self, battery):
        power = self.variables(self.slots)
        spare = self.variables(self.slots)
        self.bound(power, -battery.power_mw, battery.power_mw)
        level = self.add_levels(power, battery.initial_mwh)
        self.bound(level, 0.0, battery.capacity_mwh)
        self.require("<", battery.power_mw, (spare, 1))
        self.require("<", battery.initial_mwh, (spare[:1], self.hours))
        self.require("<", 0.0, (spare[1:], self.hours), (level, -1))
        self.add("=", self.balance[battery.bus], power, -1)
        self.add("<", self.requirement, power, -1)
        self.add("<", self.requirement, spare, -1)
        return power, spare

    def add_store(self, store):
        window = slice(store.first_slot, store.end_slot)
        count = store.end_slot - store.first_slot
        level = self.variables(count)
        rows = self.rows("=", store.inflow_mwh[window])
        self.add("=", rows, level, 1)
        self.add("=", rows[1:], level[:-1], -store.retention)
        self.bound(level[:-1], store.low_mwh, store.high_mwh)
        self.bound(level[-1:], *store.last_mwh)

        def add_power(sign, most_mw, factor, cost):
            """`sign` is −1 for power that is drawn, and 1 for power that is fed in."""
            power = self.variables(count, self.hours * cost)
            self.bound(power, 0.0, most_mw)
            self.add("=", rows, power, sign * self.hours * factor)
            self.add("=", self.balance[store.bus, window], power, sign)

        add_power(-1, store.charge_mw, store.gain[window], 0.0)
        if store.discharge_mw > 0:
            add_power(1, store.discharge_mw, store.drain, store.wear_cost)

    def matrix(self, sense):
        rows, variables, coefficients = map(np.concatenate, zip(*self.terms[sense], strict=True))
        shape = len(self.sides[sense]), len(self.linear)
        return sparse.csc_array((coefficients, (rows, variables)), shape)

    def solve(self, tolerance):
        equalities = len(self.sides["="])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        quadratic = sparse.diags_array(2 * np.array(self.quadratic), format="csc")
        linear = np.array(self.linear)
        matrix = sparse.vstack([self.matrix("="), self.matrix("<")], format="csc")
        sides = np.array(self.sides["="] + self.sides["<"])
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(self.sides["<"]))]
        began = perf_counter()
        found = clarabel.DefaultSolver(quadratic, linear, matrix, sides, cones, settings).solve()
        seconds = perf_counter() - began
        status = str(found.status)
        if not status.endswith(("Solved", "PrimalInfeasible")):
            raise RuntimeError(f"Clarabel stopped with {status}")
        duals = np.array(found.z) / self.hours
        price = -duals[self.balance]
        reserve_price = duals[equalities + self.requirement]
        solved = status.endswith("Solved")
        return Optimum(solved, found.obj_val, price, reserve_price, seconds, np.array(found.x))
