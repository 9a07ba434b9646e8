"""The AC power flow of many slots, and how voltages follow injections."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.dSbus_dV import dSbus_dV
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, VA, VM
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.linalg import splu

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.network.bare import bare_net, node_loads, nodes_of, onto_nodes, run_ac, run_dc
from flexmarket.network.branches import branch_table
from flexmarket.network.grid import Grid
from flexmarket.network.quiet import quietly


@dataclass(frozen=True)
class AcState:
    """Arrays are buses or branches × slots, or by slot. NaN where the flow did not converge."""

    vm_pu: Floats
    flow_mw: Floats
    flow_mvar: Floats
    """Entering at `from_bus`."""
    loading: Floats
    """Current as a share of the nameplate's; 0 without one."""
    losses_mw: Floats
    slack_mw: Floats
    slack_mvar: Floats
    converged: Mask


class AcFlow:
    """The grid's own loads and active generation give way to the net load that is passed in.

    Generators go on holding their voltages, and `Grid.standing_mw` stays in the grid.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        with quietly():
            self._net = net = bare_net(grid.net)
            self._loads = pp.create_loads(net, grid.bus_numbers, p_mw=0.0)
            run_dc(net)
            self._matrices = matrices = dict(net._ppc["internal"])
            self._base_mva = float(matrices["baseMVA"])
            self._admittance, *self._end_admittances = map(
                sparse.csr_array, makeYbus(self._base_mva, matrices["bus"], matrices["branch"])
            )
            table = branch_table(net, grid.bus_numbers)
        self._node, self._to_node = (
            nodes_of(net, grid.bus_numbers),
            onto_nodes(net, grid.bus_numbers),
        )
        standing_mw, standing_mvar = node_loads(net)
        self._standing_mva = standing_mw + 1j * standing_mvar
        self._rows = table.row.to_numpy()
        self._end_nodes = matrices["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64).T
        node_kv = matrices["bus"][self._end_nodes[:, self._rows], BASE_KV]
        rated_kv = table[["first_kv", "second_kv"]].to_numpy(float).T
        self._loading_per_pu = self._base_mva * rated_kv / node_kv / table.rating_mw.to_numpy(float)

    def solve(self, load_mw: Floats, load_mvar: Floats) -> AcState:
        """Net load, buses × slots; generation is negative."""
        load_mva = load_mw + 1j * load_mvar
        node_mva = self._to_node @ load_mva + self._standing_mva[:, None]
        voltage = np.full(node_mva.shape, np.nan, complex)
        for slot in np.flatnonzero(np.isfinite(load_mva).all(axis=0)):
            voltage[:, slot] = self._reference(load_mva[:, slot])
        return self._state(voltage, node_mva)

    def voltage_rows(self, buses: Ints) -> tuple[Floats, Floats]:
        """d vm_pu at `buses` (positions) per MW and per MVar injected at each bus, with no load."""
        free, unheld = self._free_nodes, self._matrices["pq"]
        wanted = np.zeros((len(free) + len(unheld), len(buses)))
        wanted[len(free) :] = unheld[:, None] == self._node[buses]
        by_equation = self._jacobian.solve(wanted, "T") / self._base_mva
        per_mw = self._to_node[free].T @ by_equation[: len(free)]
        per_mvar = self._to_node[unheld].T @ by_equation[len(free) :]
        return per_mw.T, per_mvar.T

    @property
    def _free_nodes(self) -> Ints:
        return np.concatenate([self._matrices["pv"], self._matrices["pq"]]).astype(np.int64)

    @cached_property
    def _jacobian(self) -> Any:
        voltage = self._reference(np.zeros(len(self._node), complex))
        if np.isnan(voltage).any():
            # Line charging can leave a large grid with no solution when it has no load.
            voltage = np.exp(1j * np.radians(self._matrices["bus"][:, VA]))
        derivatives = dSbus_dV(sparse.csr_matrix(self._admittance), voltage)
        by_size, by_angle = map(sparse.csr_array, derivatives)
        free, unheld = self._free_nodes, self._matrices["pq"]
        by_state = sparse.hstack([by_angle[:, free], by_size[:, unheld]], "csr")
        return splu(sparse.vstack([by_state[free].real, by_state[unheld].imag], "csc"))

    def _reference(self, load_mva: Any) -> Any:
        """Node voltages by pandapower."""
        net = self._net
        net.load.loc[self._loads, "p_mw"] = load_mva.real
        net.load.loc[self._loads, "q_mvar"] = load_mva.imag
        with quietly():
            converged = run_ac(net)
        nodes = net._ppc["bus"][: len(self._standing_mva)]
        voltage = nodes[:, VM] * np.exp(1j * np.radians(nodes[:, VA]))
        return voltage if converged else voltage * np.nan

    def _state(self, voltage: Any, node_mva: Any) -> AcState:
        converged = np.isfinite(voltage).all(axis=0)
        unknown = np.where(converged, 0.0, np.nan)
        currents = np.array([admittance @ voltage for admittance in self._end_admittances])
        entering_mva = self._base_mva * voltage[self._end_nodes] * currents.conj()
        forwards = self._grid.branches.direction[:, None] > 0
        flow_mva = np.where(forwards, *entering_mva[:, self._rows])
        injected_mva = self._base_mva * voltage * (self._admittance @ voltage).conj()
        slack_mva = (injected_mva + node_mva)[self._matrices["ref"]].sum(axis=0)
        return AcState(
            vm_pu=np.abs(voltage[self._node]),
            flow_mw=flow_mva.real,
            flow_mvar=flow_mva.imag,
            loading=(np.abs(currents[:, self._rows]) * self._loading_per_pu[..., None]).max(axis=0),
            losses_mw=entering_mva.real.sum(axis=(0, 1)) + unknown,
            slack_mw=slack_mva.real,
            slack_mvar=slack_mva.imag,
            converged=converged,
        )
