"""The DC power flow, from pandapower's matrices."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_bus import VA
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexmarket.arrays import Floats, Ints
from flexmarket.grid.bare import nodes_of, onto_nodes
from flexmarket.grid.model import Slacks

# In a grid with so few branches × buses, a dense matrix is faster than sparse factors.
MOST_DENSE_CELLS = 2000


class DcModel:
    """Branch flows as a linear function of the power injected at the buses.

        B θ = P / S_base − P_shift        F = S_base · (B_f θ + F_shift)

    P is the injection at each node and F the flow on each branch, in MW. θ is the voltage angle
    in radians, which is given at the slacks. B and B_f are pandapower's node and branch
    susceptance matrices, and P_shift and F_shift are what phase shifters add, all in pu of the
    base power S_base in MVA. Source: Zimmerman, Murillo-Sánchez and Thomas (2011), "MATPOWER:
    Steady-State Operations, Planning, and Analysis Tools for Power Systems Research and Education".
    """

    def __init__(
        self, net: pandapowerNet, bus_numbers: Ints, branch_rows: Ints, direction: Floats
    ) -> None:
        matrices = net._ppc["internal"]
        susceptance = sparse.csr_array(matrices["Bbus"].real)
        _, node_island = connected_components(susceptance != 0, directed=False)
        self._node = nodes_of(net, bus_numbers)
        self.island = node_island[self._node].astype(np.int64)
        slacks = matrices["ref"][np.argsort(node_island[matrices["ref"]], kind="stable")]
        self._slack_nodes = slacks
        free = np.setdiff1d(np.arange(len(node_island)), slacks)
        to_node = onto_nodes(net, bus_numbers)
        self._to_free = to_node[free]
        self._factors = splu(susceptance[free][:, free].tocsc())
        by_angle = sparse.csr_array(matrices["Bf"].real)[branch_rows].multiply(direction[:, None])
        self._by_angle = sparse.csr_array(by_angle)[:, free]

        # With nothing injected, phase shifters and the slacks' angles still drive flows.
        base_mva = matrices["baseMVA"]
        node_shift_pu = np.real(matrices["Pbusinj"]).ravel()
        branch_shift_pu = direction * np.real(matrices["Pfinj"])[branch_rows]
        idle_angle = np.zeros(len(node_island))
        idle_angle[slacks] = np.radians(matrices["bus"][slacks, VA])
        idle_angle[free] = self._factors.solve(-(node_shift_pu + susceptance @ idle_angle)[free])
        self._idle_flow_mw = base_mva * (by_angle.tocsr() @ idle_angle + branch_shift_pu)
        self._idle_supply_mw = base_mva * (node_shift_pu + susceptance @ idle_angle)[slacks]
        self._slack_to_free = susceptance[slacks][:, free]
        self._ptdf: Floats | None = None
        if len(branch_rows) * len(bus_numbers) <= MOST_DENSE_CELLS:
            self._ptdf = self.ptdf_rows(np.arange(len(branch_rows)))

    def slacks(self, buses: Ints) -> Slacks:
        """How the slacks supply the grid. `buses` has the position of each slack's bus."""
        nodes = self._node[buses]
        # Of several slacks at one node, the first holds the angle.
        holding_bus = buses[np.equal.outer(self._slack_nodes, nodes).argmax(axis=1)]
        island = self.island[holding_bus]
        share = np.equal.outer(island, self.island).astype(float)
        shares_island = np.bincount(island)[island] > 1
        if shares_island.any():
            coupling = self._slack_to_free[np.flatnonzero(shares_island)].toarray()
            of_free_buses = -self._to_free.T @ self._factors.solve(coupling.T, "T")
            is_own_bus = np.equal.outer(self._slack_nodes[shares_island], self._node)
            share[shares_island] = np.where(is_own_bus, 1.0, of_free_buses.T)
        return Slacks(
            bus=holding_bus,
            share=share,
            idle_mw=np.where(shares_island, self._idle_supply_mw, 0.0),
            dispatched_bus=buses[~np.isin(nodes, self._slack_nodes)],
        )

    def flows_mw(self, injection_mw: Floats) -> Floats:
        """The flows (branches × slots) for injections (buses × slots)."""
        if self._ptdf is not None:
            return np.einsum("lb,bs->ls", self._ptdf, injection_mw) + self._idle_flow_mw[:, None]
        angles = self._factors.solve(self._to_free @ injection_mw)
        return np.asarray(self._by_angle @ angles + self._idle_flow_mw[:, None])

    def ptdf_rows(self, branches: Ints) -> Floats:
        """Power transfer distribution factors: these branches' flow per MW injected at each bus."""
        if self._ptdf is not None:
            return self._ptdf[branches]
        by_angle = self._by_angle[branches].toarray()
        return np.asarray(self._to_free.T @ self._factors.solve(by_angle.T, "T")).T
