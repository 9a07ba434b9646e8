"""MATPOWER tables to a pandapower network that keeps their numbering and their physics."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandapower import pandapowerNet
from pandapower.converter.pypower.from_ppc import _from_ppc_branch, _from_ppc_bus, _from_ppc_gen
from pandapower.pypower.idx_brch import (
    ANGMAX,
    ANGMIN,
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, NONE, PD, PV, QD, REF
from pandapower.pypower.idx_cost import COST, MODEL, POLYNOMIAL, SHUTDOWN, STARTUP
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN

from flexmarket.arrays import Column, Floats, Mask
from flexmarket.errors import Faults
from flexmarket.grid.bare import LEAST_REACTANCE_PU, empty_net
from flexmarket.readers.grids.case_costs import (
    Polynomial,
    curve_points,
    is_polynomial,
    is_rising_curve,
    polynomial,
)
from flexmarket.readers.grids.case_dc_lines import add_dc_lines, dc_line_faults
from flexmarket.readers.grids.checks import MAX_INDEX
from flexmarket.readers.grids.matpower import named_table
from flexmarket.readers.grids.survey import CASE_TABLES


def to_pandapower(case: dict[str, Floats], name: str, /, **of_units: Column) -> pandapowerNet:
    """Generators and branches get a `case_row` column: their row in the file, from 1.

    `of_units` are further columns for the generators, with an entry for each row of the case.
    """
    case = _without_isolated(case)
    _check(case, name)
    bus = case["bus"].copy()
    gen = case["gen"]
    branch = case["branch"].copy()
    # A case without voltage levels would get NaN ratings; per-unit values need none.
    bus[bus[:, BASE_KV] <= 0, BASE_KV] = 1.0
    # The converter would turn negative loads into generators, which demand does not scale.
    loads = bus[(bus[:, PD] != 0) | (bus[:, QD] != 0)]
    bus[:, [PD, QD]] = 0.0
    # A branch out of service may hold values that the converter cannot take.
    branch[np.isinf(branch) & (branch[:, [BR_STATUS]] <= 0)] = 0.0
    branch[branch[:, BR_X] == 0, BR_X] = LEAST_REACTANCE_PU
    unlimited = (branch[:, RATE_A] == 0) | np.isinf(branch[:, RATE_A])
    branch[unlimited, RATE_A] = 0.0
    turned = _put_high_voltage_first(branch, bus)
    base_mva = case["baseMVA"].item()
    _move_charging_to_buses(branch, bus, base_mva)
    running = np.flatnonzero(_is_running(case))
    _put_slack_at_generator(bus, gen[running, GEN_BUS])

    # These are the steps of `from_ppc`, which would spend most of its time on an empty network.
    net = empty_net()
    net.sn_mva = base_mva
    tables = {"baseMVA": base_mva, "bus": bus, "gen": gen[running], "branch": branch}
    _from_ppc_bus(net, tables)
    units = _from_ppc_gen(net, tables)
    branches = _from_ppc_branch(net, tables, net.f_hz)
    # With the default T model, magnetising current would alter a transformer's reactance.
    net.user_pf_options = {"trafo_model": "pi"}
    pp.create_loads(net, loads[:, BUS_I].astype(int), p_mw=loads[:, PD], q_mvar=loads[:, QD])
    _label(net, units, case_row=running + 1, **{key: x[running] for key, x in of_units.items()})
    _label(
        net,
        branches,
        case_row=np.arange(len(branch)) + 1,
        case_turned=turned,
        max_loading_percent=np.where(unlimited, np.nan, 100.0),
        in_service=branch[:, BR_STATUS] > 0,
    )
    low, high = _angle_limits(branch)
    if np.isfinite([low, high]).any():
        _label(net, branches, case_min_angle_deg=low, case_max_angle_deg=high)
    if len(case["gencost"]):
        _add_costs(net, units, case["gencost"][running])
        _label(net, units, case_start_cost=case["gencost"][running, STARTUP])
    add_dc_lines(net, case)
    net[CASE_TABLES] = _named_tables(case, net.ext_grid.get("case_row", []))
    return net


def _without_isolated(case: dict[str, Floats]) -> dict[str, Floats]:
    """As in MATPOWER's `ext2int`, whatever touches a bus of type 4 is out of service.

    pandapower would keep a branch live from its other end.
    """
    isolated = case["bus"][case["bus"][:, BUS_TYPE] == NONE, BUS_I]
    gen = case["gen"].copy()
    gen[np.isin(gen[:, GEN_BUS], isolated), GEN_STATUS] = 0
    branch = case["branch"].copy()
    branch[np.isin(branch[:, [F_BUS, T_BUS]], isolated).any(axis=1), BR_STATUS] = 0
    return case | {"gen": gen, "branch": branch}


def _is_running(case: dict[str, Floats]) -> Mask:
    return case["gen"][:, GEN_STATUS] > 0


def _put_slack_at_generator(bus: Floats, generator_buses: Floats) -> None:
    """pandapower's slack has to be a generator. In a DC flow it does not matter which."""
    is_idle_slack = (bus[:, BUS_TYPE] == REF) & ~np.isin(bus[:, BUS_I], generator_buses)
    bus[is_idle_slack, BUS_TYPE] = PV
    if not (bus[:, BUS_TYPE] == REF).any():
        bus[bus[:, BUS_I] == generator_buses[0], BUS_TYPE] = REF


def _angle_limits(branch: Floats) -> tuple[Floats, Floats]:
    """Infinite where there is none: at ±360 degrees and beyond, and where both limits are 0."""
    given = branch[:, ANGMIN : ANGMAX + 1]
    limits = np.tile([-np.inf, np.inf], (len(branch), 1))
    limits[:, : given.shape[1]] = given
    low, high = limits.T
    unset = ~given.any(axis=1)
    low[unset | (low <= -360)] = -np.inf
    high[unset | (high >= 360)] = np.inf
    return low, high


def _move_charging_to_buses(branch: Floats, bus: Floats, base_mva: float) -> None:
    """The converter would make a transformer's charging inductive, whatever its sign."""
    is_transformer = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    for row in branch[is_transformer & (branch[:, BR_B] != 0) & (branch[:, BR_STATUS] > 0)]:
        half_mvar = base_mva * row[BR_B] / 2
        bus[bus[:, BUS_I] == row[F_BUS], BS] += half_mvar / row[TAP] ** 2
        bus[bus[:, BUS_I] == row[T_BUS], BS] += half_mvar
    branch[is_transformer, BR_B] = 0.0


def _put_high_voltage_first(branch: Floats, bus: Floats) -> Mask:
    """The converter turns a step-up transformer round, but leaves its tap and shift as they are."""
    level_kv = dict(zip(bus[:, BUS_I], bus[:, BASE_KV], strict=True))
    branch[branch[:, TAP] == 0, TAP] = 1.0
    turned = np.array([level_kv[row[F_BUS]] < level_kv[row[T_BUS]] for row in branch], bool)
    rows = branch[turned]
    tap = branch[turned, TAP]
    rows[:, [F_BUS, T_BUS]] = rows[:, [T_BUS, F_BUS]]
    rows[:, [BR_R, BR_X]] *= tap[:, None] ** 2
    rows[:, BR_B] /= tap**2
    rows[:, TAP] = 1 / tap
    rows[:, SHIFT] = -rows[:, SHIFT]
    branch[turned] = rows
    return turned


def _label(net: pandapowerNet, lookup: pd.DataFrame, **columns: NDArray[np.generic]) -> None:
    """Add columns. `lookup` gives the pandapower table and index of each row of the case."""
    for element, rows in lookup.groupby("element_type"):
        for column, values in columns.items():
            by_index = dict(zip(rows.element.astype(int), values[rows.index], strict=True))
            net[element][column] = net[element].index.map(by_index)


def _add_costs(net: pandapowerNet, units: pd.DataFrame, costs: Floats) -> None:
    polynomials = []
    for cost, (index, element) in zip(costs, units.itertuples(index=False), strict=True):
        if cost[MODEL] == POLYNOMIAL:
            polynomials.append(polynomial(cost))
            continue
        power_mw, per_h = curve_points(cost)
        slopes = np.diff(per_h) / np.diff(power_mw)
        points = np.column_stack([power_mw[:-1], power_mw[1:], slopes]).tolist()
        pp.create_pwl_cost(net, index, element, points, check=False)
        # pandapower's curves pass through the origin; a constant puts this one where it was.
        polynomials.append(Polynomial(constant=per_h[0] - slopes[0] * power_mw[0]))
    constant, linear, quadratic = np.transpose(polynomials)
    indices = list(units.element)
    elements = list(units.element_type)
    pp.create_poly_costs(
        net, indices, elements, linear, cp0_eur=constant, cp2_eur_per_mw2=quadratic, check=False
    )


def _check(case: dict[str, Floats], name: str) -> None:
    faults = Faults()
    bus = case["bus"]
    gen = case["gen"]
    branch = case["branch"]
    cost = case["gencost"]

    def refuse(table: str, rows: ArrayLike, problem: str) -> None:
        for row in np.flatnonzero(rows):
            faults.add(f"{name}, mpc.{table}, row {row + 1}", problem)

    numbers = bus[:, BUS_I]
    repeated = pd.Index(numbers).duplicated()
    unknown = "names a bus that is not in mpc.bus; correct the number"
    refuse("bus", repeated | (numbers % 1 != 0) | (numbers < 0), "give it its own whole number")
    refuse("bus", numbers > MAX_INDEX, f"its number is too large; keep it below {MAX_INDEX:,}")
    refuse("bus", ~np.isin(bus[:, BUS_TYPE], (1, 2, 3, 4)), "its type must be 1, 2, 3 or 4")
    refuse("bus", np.isinf(bus[:, : BS + 1]).any(axis=1), "its load and shunt must be finite")
    refuse("gen", ~np.isin(gen[:, GEN_BUS], numbers), unknown)
    running = _is_running(case)
    closed = branch[:, BR_STATUS] > 0
    crossed = gen[:, PMIN] > gen[:, PMAX]
    refuse("gen", crossed & running, "Pmin is above Pmax; correct one of the two")
    refuse("branch", ~np.isin(branch[:, [F_BUS, T_BUS]], numbers).all(axis=1), unknown)
    infinite = np.isinf(branch[:, [BR_R, BR_X, BR_B, TAP, SHIFT]]).any(axis=1)
    refuse("branch", infinite & closed, "r, x, b, ratio and angle must be finite")
    negative = branch[:, RATE_A] < 0
    refuse("branch", negative & closed, "rateA is negative; give MW, or 0 for no limit")
    low, high = _angle_limits(branch)
    in_order = (low <= high) & (low < np.inf) & (high > -np.inf)
    problem = "angmin must be a number that is not above angmax; give -360 and 360 for no limit"
    refuse("branch", ~in_order & closed, problem)
    is_unknown_cost = [
        runs and not (is_polynomial(row, most_degree=2) or is_rising_curve(row))
        for row, runs in zip(cost, running, strict=False)
    ]
    problem = "give a polynomial of degree 2 at most, or two or more points with rising power"
    refuse("gencost", is_unknown_cost, problem)
    for table, rows, problem in dc_line_faults(case, numbers):
        refuse(table, rows, problem)
    if len(cost) not in (0, len(gen), 2 * len(gen)):
        faults.add(name, f"mpc.gencost has {len(cost)} rows; give one for each of {len(gen)}")
    if case["baseMVA"].size != 1 or not 0 < case["baseMVA"].item() < np.inf:
        faults.add(name, "mpc.baseMVA must be one number above 0")
    if not running.any():
        faults.add(name, "no generator is in service; set the status of one to 1")
    faults.raise_if_any()


def _named_tables(case: dict[str, Floats], slack_rows: pd.Series) -> dict[str, object]:
    """The case's tables with named columns, for the survey of what a run does not use.

    Each table also gets `in_service`, and the generators `slack`. `slack_rows` count from 1.
    """
    bus = named_table(case, "bus")
    gen = named_table(case, "gen")
    branch = named_table(case, "branch")
    units = {
        "in_service": gen["GEN_STATUS"] > 0,
        "slack": np.isin(np.arange(len(case["gen"])) + 1, slack_rows),
    }
    lines = named_table(case, "dcline")
    tables = {
        "bus": bus.assign(in_service=bus.BUS_TYPE != NONE),
        "gen": gen.assign(**units),
        "branch": branch.assign(in_service=branch.BR_STATUS > 0),
        "dcline": lines.assign(in_service=lines.BR_STATUS > 0),
        "dclinecost": pd.DataFrame({"COST": case["dclinecost"][:, COST:].any(axis=1)}),
    }
    if len(case["gencost"]):
        active, reactive = np.split(case["gencost"], [len(case["gen"])])
        costs = {
            "STARTUP": active[:, STARTUP],
            "SHUTDOWN": active[:, SHUTDOWN],
            "COST": active[:, COST:].any(axis=1),
            "reactive costs": reactive[:, COST:].any(axis=1) if len(reactive) else False,
        }
        tables["gencost"] = pd.DataFrame(units | costs)
    return {f"mpc.{key}": tables.get(key, case[key]) for key in case if key != "baseMVA"}
