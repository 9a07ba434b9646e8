"""Units that start and stop: seeded cases, a program with every device, and a check of tables.

None of it shares code with the product. N-1 security is a copy of the grid for each outage.
"""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from device_program import Battery, Case, Ev, Generator, Line, Model
from studies import as_scenario


class Unit(NamedTuple):
    no_load: float = 0.0
    start_cost: float = 0.0
    ramp_mw_per_h: float = 1e4
    min_up_h: float = 0.0
    min_down_h: float = 0.0
    co2_t_per_mwh: float = 0.0


@dataclass
class Study:
    case: Case
    units: list[Unit]
    co2_price: float = 0.0
    is_secured: bool = False


def random_study(seed, slots=8, hours=1.0, quadratic=0.0, devices=4, is_secured=False):
    """A ring of four buses, with slow cheap units and quick dear ones."""
    rng = np.random.default_rng(seed)
    lines = [
        Line(bus, (bus + 1) % 4, rng.uniform(0.02, 0.1), rng.uniform(95, 130)) for bus in range(4)
    ]
    generators = []
    units = []
    for number, bus in enumerate([0, 0, 1, 2, 3]):
        most_mw = rng.uniform(70, 110)
        reserve = (2.0 + bus, quadratic)
        costs = 10 + 9 * number + rng.uniform(0, 5), quadratic * rng.uniform(1, 3)
        generators.append(
            Generator(bus, rng.uniform(0.1, 0.25) * most_mw, most_mw, *costs, reserve)
        )
        times_h = rng.choice([1, 1.5, 3], 2).tolist()
        ramp = rng.uniform(8, 20) * (1 + number)
        units.append(Unit(*rng.uniform(30, 300, 2).tolist(), ramp, *times_h, rng.uniform(0, 1)))
    shape = 1 + 0.4 * np.sin(rng.uniform(0, 6) + np.arange(slots) * hours * 0.8)
    demand_mw = np.outer(rng.uniform(35, 60, 4), shape)
    case = Case(hours, demand_mw, np.full(slots, 25.0), generators, lines)
    for _ in range(devices):
        first = int(rng.integers(slots - 2))
        bus = int(rng.integers(1, 3))
        end = int(rng.integers(first + 2, slots + 1))
        power_mw = rng.uniform(2, 6)
        case.evs.append(Ev(bus, first, end, 0.4 * (end - first) * hours * power_mw, power_mw, 2.0))
        case.batteries.append(Battery(bus, 10.0, rng.uniform(0, 10), rng.uniform(1, 4)))
    return Study(case, units, 15.0, is_secured)


def scenario_of(study, folder, on=None, **market):
    """`on` is a commitment to give in a file."""
    scenario = as_scenario(study.case, folder, co2_price=study.co2_price, **market)
    text = (folder / "grid.m").read_text().partition("mpc.gencost")[0]
    costs = [
        f"2 {unit.start_cost} 0 3 {each.quadratic} {each.linear} {unit.no_load};"
        for each, unit in zip(study.case.generators, study.units, strict=True)
    ]
    (folder / "grid.m").write_text("\n".join([text, "mpc.gencost = [", *costs, "];"]))
    table = pd.DataFrame(study.units).drop(columns=["no_load", "start_cost"])
    table.assign(generator=table.index + 1).to_csv(folder / "units.csv", index=False)
    scenario["grid"]["generator_file"] = str(folder / "units.csv")
    scenario["grid"]["security"] = "n-1" if study.is_secured else "none"
    if on is not None:
        columns = np.arange(len(on)) + 1
        pd.DataFrame(np.transpose(on), columns=columns).astype(int).to_csv(
            folder / "on.csv", index=False
        )
        scenario["market"]["commitment"] = {"file": str(folder / "on.csv")}
    return scenario


class _CommitmentModel(Model):
    def add_unit(self, generator, unit, co2_price, given):
        hours = self.hours
        slots = self.slots
        linear = generator.linear + co2_price * unit.co2_t_per_mwh
        power = self.variables(slots, hours * linear, hours * generator.quadratic)
        reserve = self.variables(slots, *(hours * cost for cost in generator.reserve or (0, 0)))
        on = self.variables(slots, hours * unit.no_load)
        start = self.variables(slots - 1, unit.start_cost)
        self.add("=", self.balance[generator.bus], power, 1)
        self.add("<", self.requirement, reserve, -1.0 * bool(generator.reserve))
        self.bound(np.r_[reserve, start], 0.0, np.inf)
        self.require("<", 0.0, (on, generator.min_mw), (power, -1))
        self.require("<", 0.0, (on, -generator.max_mw), (power, 1), (reserve, 1))
        self.require("<", 0.0, (on[1:], 1), (on[:-1], -1), (start, -1))
        for sign in (1, -1):
            change = (power[1:], sign), (power[:-1], -sign)
            least = (on[1:], -sign * generator.min_mw), (on[:-1], sign * generator.min_mw)
            self.require("<", hours * unit.ramp_mw_per_h, *change, *least)
            for lag in range(
                1, min(int(np.ceil((unit.min_up_h, unit.min_down_h)[sign < 0] / hours)), slots - 1)
            ):
                terms = (on[1:-lag], sign), (on[: -1 - lag], -sign), (on[1 + lag :], -sign)
                self.require("<", float(sign < 0), *terms)
        if given is None:
            self.bound(on, 0.0, 1.0)
        else:
            self.require("=", 1.0 * given, (on, 1))
        return on

    def add_outages(self):
        """Each copy of the grid carries the same injections as the intact one."""
        case = self.case
        intact = self.balance
        own = [each for each in self.terms["="] if each[0][0] < intact.size]
        for lost in range(len(case.lines)):
            self.balance = self.rows("=", case.demand_mw.ravel()).reshape(intact.shape)
            self.terms["="] += [(self.balance.ravel()[rows], *rest) for rows, *rest in own]
            self.case = replace(case, lines=case.lines[:lost] + case.lines[lost + 1 :])
            self.add_lines()
        self.case = case
        self.balance = intact


def optimum(study, on=None):
    """The least cost and its commitment; None if there is none. Squares need a given `on`."""
    case = study.case
    model = _CommitmentModel(study.case)
    given = [None] * len(study.units) if on is None else on
    each = zip(case.generators, study.units, given, strict=True)
    integers = np.array([model.add_unit(g, unit, study.co2_price, own) for g, unit, own in each])
    for ev in case.evs:
        model.add_ev(ev)
    for battery in case.batteries:
        model.add_battery(battery)
    if study.is_secured:
        model.add_outages()
    model.add_lines()
    if any(model.quadratic):
        found = model.solve(1e-9)
        return (found.total_cost, on) if found.feasible else None
    rows = [
        LinearConstraint(model.matrix("="), model.sides["="], model.sides["="]),
        LinearConstraint(model.matrix("<"), ub=model.sides["<"]),
    ]
    whole = np.isin(np.arange(len(model.linear)), integers) & (on is None)
    free = Bounds(-np.inf, np.inf)
    exact = {"mip_rel_gap": 1e-7}
    found = milp(model.linear, constraints=rows, integrality=whole, bounds=free, options=exact)
    return (found.fun, found.x[integers] > 0.5) if found.success else None


def by_unit(results, column):
    return results.generators.pivot(index="generator", columns="slot", values=column).to_numpy()


def cost_of_tables(study, results, tripped=None):
    """Checks every rule of the units, and returns what each costs. A trip need keep no rule."""
    hours = study.case.slot_hours
    costs = []
    tables = [by_unit(results, column) for column in ("on", "power_mw", "reserve_mw", "co2_t")]
    for number, (generator, unit, on, power_mw, reserve_mw, co2_t) in enumerate(
        zip(study.case.generators, study.units, *tables, strict=True), 1
    ):
        above_mw = power_mw - generator.min_mw * on
        assert (above_mw > -1e-5).all() and (power_mw < generator.max_mw * on + 1e-5).all()
        assert co2_t == pytest.approx(hours * unit.co2_t_per_mwh * power_mw)
        assert np.diff(above_mw).max() < hours * unit.ramp_mw_per_h + 1e-4
        if number != tripped:
            assert np.diff(above_mw).min() > -hours * unit.ramp_mw_per_h - 1e-4
        if tripped is None:
            assert (power_mw + reserve_mw < generator.max_mw * on + 1e-5).all()
        for state, slots in [(x, len(list(run))) for x, run in groupby(on)][1:-1]:
            least_h = (unit.min_up_h * (number != tripped)) if state else unit.min_down_h
            assert slots * hours >= least_h
        linear, quadratic = generator.reserve or (0, 0)
        per_h = unit.no_load * on + (generator.linear + generator.quadratic * power_mw) * power_mw
        per_h += (linear + quadratic * reserve_mw) * reserve_mw
        starts = (on[1:] & ~on[:-1]).sum()
        costs.append(hours * per_h.sum() + study.co2_price * co2_t.sum() + unit.start_cost * starts)
    return np.array(costs)


def assert_costed_again(study, results, tripped=None):
    summary = results.summary
    total = cost_of_tables(study, results, tripped).sum() + summary["costs"]["shortage"]
    assert total + summary["costs"]["discomfort"] == pytest.approx(summary["total_cost"], rel=1e-7)
