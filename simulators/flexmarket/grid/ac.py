"""The AC power flow of many slots, and how voltages follow injections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
from pandapower.pypower.dSbus_dV import dSbus_dV
from pandapower.pypower.idx_brch import BR_R, F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, VA, VM
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import SuperLU, splu

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.grid.bare import bare_net, node_loads, nodes_of, onto_nodes, run_ac, run_dc
from flexmarket.grid.batch import BatchFlow, Complexes
from flexmarket.grid.branches import branch_table
from flexmarket.grid.model import GridModel
from flexmarket.grid.quiet import quietly

# A faster method stands in for pandapower only where the two agree this well.
_AGREEMENT_PU = 1e-6
_LAST_STEP_PU = 1e-10
_MOST_STEPS = 60


@dataclass(frozen=True)
class AcState:
    """Arrays are buses or branches × slots, or by slot. NaN where the flow did not converge."""

    vm_pu: Floats
    flow_mw: Floats
    flow_mvar: Floats
    """Entering at `from_bus`."""
    loading: Floats
    """Current as a share of the nameplate's; 0 without one."""
    angle_degree: Floats
    """The voltage angle at `from_bus` minus that at `to_bus`."""
    losses_mw: Floats
    slack_mw: Floats
    slack_mvar: Floats
    converged: Mask


class AcFlow:
    """The AC power flow of one grid, for many slots.

    It finds the complex node voltages V, in pu, for which

        V · conj(Y V) = −(P + jQ) / S_base.

    Y is the admittance matrix in pu, P and Q are the net load in MW and MVar, and S_base is the
    base power in MVA. At a generator's node |V| is given instead of Q, and at a slack V is given.
    Source: Tinney and Hart (1967), "Power Flow Solution by Newton's Method".

    The net load that is passed in replaces the grid's own loads and active generation.
    `GridModel.standing_mw` stays in the grid. The generators in `out`, each given by its table
    and index, hold no voltage and give no reactive power.
    """

    def __init__(self, grid: GridModel, out: Sequence[tuple[str, int]] = ()) -> None:
        self._grid = grid
        with quietly():
            net = bare_net(grid.net, grid.slacks_share)
            for element, index in out:
                net[element].loc[index, "in_service"] = False
            self._loads = pp.create_loads(net, grid.bus_numbers, p_mw=0.0)
            run_dc(net)
            matrices = dict(net._ppc["internal"])
            self._base_mva = float(matrices["baseMVA"])
            of_nodes, at_from, at_to = makeYbus(self._base_mva, matrices["bus"], matrices["branch"])
            table = branch_table(net, grid.bus_numbers)
        self._net = net
        self._matrices = matrices
        self._admittance = sparse.csr_array(of_nodes)
        self._end_admittances = [sparse.csr_array(at_from), sparse.csr_array(at_to)]
        self._node = nodes_of(net, grid.bus_numbers)
        self._to_node = onto_nodes(net, grid.bus_numbers)
        # The unknowns are the angles at the free nodes, and then the magnitudes at the PQ nodes.
        self._slack_nodes = matrices["ref"]
        self._pq_nodes = matrices["pq"]
        self._free_nodes = np.concatenate([matrices["pv"], self._pq_nodes]).astype(np.int64)
        standing_mw, standing_mvar = node_loads(net)
        self._standing_mva = standing_mw + 1j * standing_mvar
        self._rows = table.row.to_numpy()
        self._end_nodes = matrices["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64).T
        node_kv = matrices["bus"][self._end_nodes[:, self._rows], BASE_KV]
        rated_kv = table[["first_kv", "second_kv"]].to_numpy(float).T
        self._loading_per_pu = self._base_mva * rated_kv / node_kv / table.rating_mw.to_numpy(float)

    def solve(self, load_mw: Floats, load_mvar: Floats) -> AcState:
        """The state for a net load, which is buses × slots. Generation is a negative load."""
        load_mva = load_mw + 1j * load_mvar
        return self._state(self._voltages(load_mva), self._at_nodes(load_mva))

    @property
    def is_batched(self) -> bool:
        """Whether `BatchFlow` stands in for pandapower."""
        return self._batch is not None

    def voltage_rows(self, buses: Ints) -> tuple[Floats, Floats]:
        """d vm_pu at `buses` (positions) per MW and per MVar injected at each bus, with no load."""
        free = self._free_nodes
        pq = self._pq_nodes
        # A row of the Jacobian's inverse solves the transposed system for a unit vector.
        unit_vectors = np.zeros((len(free) + len(pq), len(buses)), order="F")
        unit_vectors[len(free) :] = pq[:, None] == self._node[buses]
        by_equation = self._jacobian.solve(unit_vectors, "T") / self._base_mva
        per_mw = self._to_node[free].T @ by_equation[: len(free)]
        per_mvar = self._to_node[pq].T @ by_equation[len(free) :]
        return per_mw.T, per_mvar.T

    def voltage_rise_pu(self, injection_mw: Floats, injection_mvar: Floats) -> Floats:
        """How far these injections raise the voltages, to first order. All are buses × slots."""
        free = self._free_nodes
        pq = self._pq_nodes
        node_mw = self._to_node @ injection_mw
        node_mvar = self._to_node @ injection_mvar
        change = self._jacobian.solve(np.vstack([node_mw[free], node_mvar[pq]]))
        rise_pu = np.zeros(node_mw.shape)
        rise_pu[pq] = change[len(free) :] / self._base_mva
        return np.asarray(rise_pu[self._node])

    def own_pu_per_mw(self) -> Floats:
        """About how far a MW at each bus moves its own voltage: the resistance from its slack.

        No other bus moves it much further. Where lines form a ring, this is an upper bound.
        """
        ends = np.sort(self._end_nodes, axis=0)
        resistance_pu = np.abs(self._matrices["branch"][:, BR_R].real) + 1e-18
        # A sparse matrix adds up entries in one place, so parallel branches add their conductances.
        shape = self._admittance.shape
        conductance = sparse.csr_array((1 / resistance_pu, tuple(ends)), shape)
        graph = sparse.csr_matrix(
            (1 / conductance.data, conductance.indices, conductance.indptr), shape
        )
        path_pu = dijkstra(graph, directed=False, indices=self._slack_nodes, min_only=True)
        return np.asarray(path_pu[self._node] / self._base_mva)

    def laterals(self) -> Ints:
        """A number for each bus, which those on one line out of a substation share."""
        transformers = self._rows[np.array(self._grid.branches.element, str) != "line"]
        busbars = np.append(self._end_nodes[:, transformers], self._slack_nodes)
        # Without the substations' busbars, the grid falls apart into its laterals.
        touches_busbar = np.isin(self._end_nodes, busbars).any(axis=0)
        ends = self._end_nodes[:, ~touches_busbar]
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), self._admittance.shape)
        _, lateral = connected_components(graph, directed=False)
        return np.asarray(lateral[self._node], np.int64)

    @cached_property
    def _jacobian(self) -> SuperLU:
        """The Jacobian without load, factorised."""
        voltage = self._voltages(np.zeros((len(self._node), 1), complex))[:, 0]
        if np.isnan(voltage).any():
            # Line charging can leave a large grid with no solution when it has no load.
            voltage = np.exp(1j * np.radians(self._matrices["bus"][:, VA]))
        return self._jacobian_at(voltage)

    def _jacobian_at(self, voltage: Complexes) -> SuperLU:
        by_magnitude, by_angle = dSbus_dV(sparse.csr_matrix(self._admittance), voltage)
        free = self._free_nodes
        pq = self._pq_nodes
        columns = [sparse.csr_array(by_angle)[:, free], sparse.csr_array(by_magnitude)[:, pq]]
        by_unknown = sparse.hstack(columns, "csr")
        return splu(sparse.vstack([by_unknown[free].real, by_unknown[pq].imag], "csc"))

    @cached_property
    def _batch(self) -> BatchFlow | None:
        """The fast method, if no generator holds a voltage and a trial agrees with pandapower."""
        grid = self._grid
        if len(self._matrices["pv"]):
            return None
        # Some load at every bus, and little enough to have a solution.
        extra_mva = 0.1 * grid.branches.rating_mw.min(initial=1.0) / len(self._node)
        load_mva = 0.5 * (grid.load_mw + 1j * grid.load_mvar) + (1 + 0.5j) * extra_mva
        expected = self._reference(load_mva)
        if np.isnan(expected).any():
            return None
        batch = BatchFlow(self._admittance, self._slack_nodes, expected[self._slack_nodes])
        found = batch.voltages(self._at_nodes(load_mva[:, None]) / self._base_mva)[:, 0]
        return batch if np.abs(found - expected).max() < _AGREEMENT_PU else None

    def _at_nodes(self, load_mva: Complexes) -> Complexes:
        return np.asarray(self._to_node @ load_mva + self._standing_mva[:, None])

    def _voltages(self, load_mva: Complexes) -> Complexes:
        """Nodes × slots, by the fastest method that solves each slot."""
        voltage = np.full((len(self._standing_mva), load_mva.shape[1]), np.nan, complex)
        known = np.isfinite(load_mva).all(axis=0)
        if self._batch is not None and known.any():
            load_pu = self._at_nodes(load_mva[:, known]) / self._base_mva
            voltage[:, known] = self._batch.voltages(load_pu)
        elif known.sum() > 2:
            voltage[:, known] = self._around_their_mean(load_mva[:, known])
        # Only pandapower may say that a slot has no solution.
        for slot in np.flatnonzero(known & np.isnan(voltage).any(axis=0)):
            voltage[:, slot] = self._reference(load_mva[:, slot])
        return voltage

    def _around_their_mean(self, load_mva: Complexes) -> Complexes:
        """Newton's method on one Jacobian for all slots; NaN for those that it does not solve."""
        free = self._free_nodes
        pq = self._pq_nodes
        mean_mva = load_mva.mean(axis=1)

        def mismatch(voltage: Complexes, drawn_mva: Complexes) -> Floats:
            power = voltage * (self._admittance @ voltage).conj() + drawn_mva / self._base_mva
            return np.vstack([power[free].real, power[pq].imag])

        start = self._reference(mean_mva)[:, None]
        voltage = np.repeat(start, load_mva.shape[1], axis=1)
        node_mva = self._at_nodes(load_mva)
        start_error_pu = np.abs(mismatch(start, self._at_nodes(mean_mva[:, None]))).max(initial=0.0)
        is_sound_start = start_error_pu < _AGREEMENT_PU  # False for NaN too
        if not is_sound_start or not len(free):
            return voltage * np.nan
        jacobian = self._jacobian_at(start[:, 0])
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                step = jacobian.solve(mismatch(voltage, node_mva))
                voltage[free] *= np.exp(-1j * step[: len(free)])
                voltage[pq] *= 1 - step[len(free) :] / np.abs(voltage[pq])
                solved = np.abs(step).max(axis=0) < _LAST_STEP_PU
                if solved.all():
                    break
        return np.where(solved, voltage, np.nan)

    def _reference(self, load_mva: Complexes) -> Complexes:
        """Node voltages by pandapower."""
        net = self._net
        net.load.loc[self._loads, "p_mw"] = load_mva.real
        net.load.loc[self._loads, "q_mvar"] = load_mva.imag
        with quietly():
            converged = run_ac(net)
        nodes = net._ppc["bus"][: len(self._standing_mva)]
        voltage = nodes[:, VM] * np.exp(1j * np.radians(nodes[:, VA]))
        return voltage if converged else voltage * np.nan

    def _state(self, voltage: Complexes, node_mva: Complexes) -> AcState:
        converged = np.asarray(np.isfinite(voltage).all(axis=0))
        # These two are ends × pandapower's branches × slots.
        currents = np.array([admittance @ voltage for admittance in self._end_admittances])
        entering_mva = self._base_mva * voltage[self._end_nodes] * currents.conj()
        direction = self._grid.branches.direction[:, None]
        first_mva, second_mva = entering_mva[:, self._rows]
        flow_mva = np.where(direction > 0, first_mva, second_mva)
        injected_mva = self._base_mva * voltage * (self._admittance @ voltage).conj()
        slack_mva = (injected_mva + node_mva)[self._slack_nodes].sum(axis=0)
        first_pu, second_pu = voltage[self._end_nodes[:, self._rows]]
        end_loading = np.abs(currents[:, self._rows]) * self._loading_per_pu[..., None]
        return AcState(
            vm_pu=np.abs(voltage[self._node]),
            flow_mw=flow_mva.real,
            flow_mvar=flow_mva.imag,
            loading=end_loading.max(axis=0),
            angle_degree=direction * np.angle(first_pu * second_pu.conj(), deg=True),
            losses_mw=np.where(converged, entering_mva.real.sum(axis=(0, 1)), np.nan),
            slack_mw=slack_mva.real,
            slack_mvar=slack_mva.imag,
            converged=converged,
        )
