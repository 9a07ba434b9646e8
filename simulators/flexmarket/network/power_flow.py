"""What the grid carries in one slot, by pandapower's DC power flow."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandapower as pp

from flexmarket.arrays import Floats
from flexmarket.network.grid import Grid

BRANCH_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}


def run_dc(net: Any, **options: Any) -> None:
    # With the default T model, magnetising current would alter a transformer's reactance.
    pp.rundcpp(net, trafo_model="pi", **options)


class PowerFlow:
    """The grid's own loads and generators give way to what is fed in; shunts stay."""

    def __init__(self, grid: Grid) -> None:
        self._branches = grid.branches
        self._net = net = copy.deepcopy(grid.net)
        for element in ("load", "gen", "sgen"):
            net[element]["p_mw"] = 0.0
        self._loads = pp.create_loads(net, grid.bus_numbers, p_mw=0.0)
        run_dc(net)

    def flows_mw(self, net_load_mw: Floats) -> Floats:
        net, branches = self._net, self._branches
        net.load.loc[self._loads, "p_mw"] = net_load_mw
        run_dc(net, recycle={"bus_pq": True, "gen": False, "trafo": False})
        flows_mw = np.zeros(len(branches.index))
        for element in set(branches.element):
            here = np.array(branches.element) == element
            entering = net[f"res_{element}"][f"p_{BRANCH_ENDS[element][0]}_mw"]
            flows_mw[here] = entering.loc[branches.index[here]]
        return branches.direction * flows_mw
