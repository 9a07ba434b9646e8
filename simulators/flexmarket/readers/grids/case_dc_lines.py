"""`mpc.dcline` and `mpc.dclinecost` of a MATPOWER case, as rows of a pandapower network."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from flexmarket.arrays import Floats, Mask
from flexmarket.readers.grids.case_costs import is_polynomial, polynomial
from flexmarket.readers.grids.matpower import named_table


def dc_line_faults(case: dict[str, Floats], bus_numbers: Floats) -> Iterator[tuple[str, Mask, str]]:
    """A table's name, its wrong rows, and the problem. Lines out of service do not count."""
    lines = named_table(case, "dcline")
    costs = case["dclinecost"]
    used = lines.BR_STATUS > 0
    for wrong, problem in (
        (
            ~(lines.F_BUS.isin(bus_numbers) & lines.T_BUS.isin(bus_numbers)),
            "names a bus that is not in mpc.bus; correct the number",
        ),
        (
            (lines.PMIN > lines.PMAX) | (np.inf == lines.PMIN) | (-np.inf == lines.PMAX),
            "Pmin is above Pmax; correct one of the two",
        ),
        (
            np.isinf(lines[["PF", "VF", "VT", "LOSS0"]]).any(axis=1) | ~(lines.LOSS1.abs() < 1),
            "Pf, Vf, Vt and loss0 must be finite, and loss1 must be below 1",
        ),
        (
            (lines.LOSS1 != 0) & (lines.PMIN < 0),
            "loss1 would make a backward flow gain power; set Pmin to 0, and add a second line "
            "for the other direction",
        ),
    ):
        yield "dcline", (wrong & used).to_numpy(), problem
    if len(costs):
        is_linear = np.zeros(len(lines), bool)
        for row, cost in enumerate(costs[: len(lines)]):
            is_linear[row] = is_polynomial(cost, most_degree=1)
        yield "dclinecost", used.to_numpy() & ~is_linear, "give a linear cost"


def add_dc_lines(net: pandapowerNet, case: dict[str, Floats]) -> None:
    """Add the lines in service. pandapower has no column for their Pmin, so they get one."""
    lines = named_table(case, "dcline")
    costs = case["dclinecost"]
    lines = lines[lines.BR_STATUS > 0]
    # pandapower refuses two voltage set points at one bus, so the first one counts.
    held_pu = {
        unit.bus: unit.vm_pu for table in (net.gen, net.ext_grid) for unit in table.itertuples()
    }
    for line in lines.itertuples():
        from_bus = int(line.F_BUS)
        to_bus = int(line.T_BUS)
        index = pp.create_dcline(
            net,
            from_bus,
            to_bus,
            p_mw=line.PF,
            loss_percent=100 * line.LOSS1,
            loss_mw=line.LOSS0,
            vm_from_pu=held_pu.setdefault(from_bus, line.VF if line.VF > 0 else 1.0),
            vm_to_pu=held_pu.setdefault(to_bus, line.VT if line.VT > 0 else 1.0),
            max_p_mw=line.PMAX,
        )
        if len(costs):
            cost = polynomial(costs[line.Index])
            pp.create_poly_cost(
                net, index, "dcline", cost.linear, cp0_eur=cost.constant, check=False
            )
    if len(lines):
        net.dcline["case_row"] = lines.index + 1
        net.dcline["case_min_p_mw"] = lines.PMIN.to_numpy()
