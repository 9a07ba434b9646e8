"""How the loss of one branch moves the DC flows on the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from flexmarket.grid.model import GridModel

# A branch that carries all but this share of a transfer between its own ends is the only path.
LEAST_DETOUR = 1e-8
# A branch that carries less than this share of such a transfer is open.
LEAST_OWN_SHARE = 1e-10


class OutageFactors:
    """Line outage distribution factors. Once branch k has lost a circuit, the flow on branch l is

        F_l + L_lk · F_k,    with    L_lk = H_lk / (n_k − H_kk).

    H_lk is the flow on l per MW that is sent from one end of k to its other end, and n_k is the
    number of k's circuits. For l = k, the sum is n_k times the flow on each circuit that is left,
    so it too has to keep the limit of the whole branch.

    `factors` holds L for the `monitored` branches, which have a limit, and the `outages`, whose
    loss leaves the grid whole. The loss of one of the `bridges` would split it. Neither lists
    transformers with three windings, or branches that a switch has opened.
    Source: Wood, Wollenberg and Sheblé, "Power Generation, Operation, and Control", chapter 7.
    """

    def __init__(self, grid: GridModel) -> None:
        branches = grid.branches
        can_fail = np.flatnonzero([element != "trafo3w" for element in branches.element])
        buses = pd.Index(grid.bus_numbers)
        from_bus = buses.get_indexer(branches.from_bus[can_fail])
        to_bus = buses.get_indexer(branches.to_bus[can_fail])
        ptdf = grid.ptdf_rows(np.arange(len(branches.number)))
        transfers = ptdf[:, from_bus] - ptdf[:, to_bus]
        own_share = transfers[can_fail, np.arange(len(can_fail))]
        detour = branches.circuits[can_fail] - own_share
        is_bridge = np.abs(detour) <= LEAST_DETOUR
        is_checked = ~is_bridge & (np.abs(own_share) > LEAST_OWN_SHARE)
        self.bridges = can_fail[is_bridge]
        self.outages = can_fail[is_checked]
        self.monitored = np.flatnonzero(np.isfinite(branches.limit_mw))
        self.factors = transfers[np.ix_(self.monitored, is_checked)] / detour[is_checked]
        # A factor of 0 marks a pair that adds nothing to the branch's own limit.
        is_gone = np.equal.outer(self.monitored, self.outages)
        is_gone &= branches.circuits[self.outages] == 1
        self.factors[is_gone | (np.abs(self.factors) < 1e-9)] = 0.0
