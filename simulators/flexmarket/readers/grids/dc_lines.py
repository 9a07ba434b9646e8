"""The DC lines of a pandapower network, with the losses of its power flow."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import Faults
from flexmarket.grid.model import DcLines
from flexmarket.readers.grids.checks import refuse_rows


def read_dc_lines(net: pandapowerNet, bus_numbers: Ints, name: str) -> DcLines:
    """The lines in service between these buses.

    As in pandapower's OPF, a line works forwards if its `p_mw` is above 0, and else backwards.
    A line from a MATPOWER case has its own range, which may hold both directions.
    """
    table = net.dcline
    buses = pd.Index(bus_numbers)
    table = table[table.in_service & table.from_bus.isin(buses) & table.to_bus.isin(buses)]
    costs = net.poly_cost[net.poly_cost.et == "dcline"].drop_duplicates("element", keep="last")
    table = table.join(costs.set_index("element").filter(regex="^cp"))

    def column(title: str, default: Floats | float = np.nan) -> Floats:
        values = table.reindex(columns=[title])[title].to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(values), default, values)

    power_mw = column("p_mw")
    most_mw = column("max_p_mw")
    share = column("loss_percent") / 100
    loss_mw = column("loss_mw")
    from_case = ~np.isnan(column("case_row"))
    is_standing = np.isnan(most_mw)
    forwards = from_case | (power_mw > 0)
    # A line that works backwards is described by what it delivers at `from_bus`.
    least_mw = np.where(forwards, np.minimum(loss_mw / (1 - share), most_mw), 0.0)
    low_mw = np.where(forwards, least_mw, loss_mw - (1 - share) * most_mw)
    set_point_mw = np.where(forwards, power_mw, loss_mw + (1 - share) * power_mw)
    lines = DcLines(
        number=column("case_row", table.index.to_numpy(float)).astype(np.int64),
        from_bus=buses.get_indexer(table.from_bus),
        to_bus=buses.get_indexer(table.to_bus),
        min_mw=np.where(is_standing, set_point_mw, column("case_min_p_mw", low_mw)),
        max_mw=np.where(is_standing, set_point_mw, np.where(forwards, most_mw, 0.0)),
        set_point_mw=set_point_mw,
        loss_mw=np.where(forwards, loss_mw, loss_mw / (1 - share)),
        loss_share=np.where(forwards, share, -share / (1 - share)),
        cost_per_h=np.where(is_standing, 0.0, column("cp0_eur", 0.0)),
        cost_per_mwh=np.where(is_standing, 0.0, column("cp1_eur_per_mw", 0.0)),
        is_standing=is_standing,
    )
    curved = table.index.isin(net.pwl_cost.element[net.pwl_cost.et == "dcline"])
    curved |= column("cp2_eur_per_mw2", 0.0) != 0
    curved |= np.isinf(lines.cost_per_h + lines.cost_per_mwh)
    faults = Faults()
    for wrong, problem in (
        (share >= 1, "it loses all that it carries; give a loss_percent below 100"),
        (lines.min_mw > lines.max_mw, "its max_p_mw is too low to carry anything; raise it"),
        (curved & ~is_standing, "only a linear cost is supported here; give it one"),
    ):
        refuse_rows(faults, name, "dcline", pd.Series(wrong, lines.number), problem)
    faults.raise_if_any()
    return lines
