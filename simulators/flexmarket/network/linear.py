"""The DC model of a pandapower network, from the matrices of pandapower's own power flow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import RATE_A
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import Faults, InputError
from flexmarket.network.generators import GENERATOR_TABLES, read_generators
from flexmarket.network.grid import Branches, Grid
from flexmarket.network.power_flow import BRANCH_ENDS, run_dc

_STANDING_LOADS = ("shunt", "ward", "motor", "storage")
_UNSUPPORTED = ("trafo3w", "dcline", "xward", "tcsc", "vsc", "line_dc")


def linearise(net: Any, name: str) -> Grid:
    _refuse_unsupported(net, name)
    run_dc(net)
    bus_numbers = net.bus.index[net.res_bus.va_degree.notna()].to_numpy(np.int64)
    _refuse_cut_off(net, bus_numbers, name)
    branches, branch_rows = _branches(net)
    flow = _DcFlow(net, bus_numbers, branch_rows, branches.direction, name)
    position_of_bus = {int(number): position for position, number in enumerate(bus_numbers)}

    def by_bus(element: str) -> Floats:
        power_mw = net[f"res_{element}"].p_mw.groupby(net[element].bus).sum()
        return np.asarray(power_mw.reindex(bus_numbers, fill_value=0.0), float)

    return Grid(
        net,
        bus_numbers,
        flow.island,
        load_mw=by_bus("load"),
        standing_mw=np.sum([by_bus(element) for element in _STANDING_LOADS], axis=0),
        generators=read_generators(net, position_of_bus, name),
        branches=branches,
        flows_mw=flow.flows_mw,
        ptdf_rows=flow.ptdf_rows,
    )


class _DcFlow:
    """pandapower's nodes are not the user's buses: switches merge some and add others."""

    def __init__(
        self, net: Any, bus_numbers: Ints, branch_rows: Ints, direction: Floats, name: str
    ) -> None:
        matrices = net._ppc["internal"]
        susceptance = sparse.csr_array(matrices["Bbus"].real)
        node = net._pd2ppc_lookups["bus"][bus_numbers]
        islands, node_island = connected_components(susceptance != 0, directed=False)
        if len(matrices["ref"]) > islands:
            raise InputError(f"{name}: one connected grid has several slack buses; keep one")
        self.island = node_island[node].astype(np.int64)
        free = np.setdiff1d(np.arange(len(node_island)), matrices["ref"])
        shape = len(node_island), len(node)
        self._to_node = sparse.csr_array((np.ones(len(node)), (node, range(len(node)))), shape)[
            free
        ]
        self._factors = splu(susceptance[free][:, free].tocsc())
        by_angle = sparse.csr_array(matrices["Bf"].real)[branch_rows][:, free]
        self._by_angle = sparse.csr_array(sparse.diags_array(direction) @ by_angle)
        shifted = self._by_angle @ self._factors.solve(np.real(matrices["Pbusinj"])[free])
        direct = direction * np.real(matrices["Pfinj"])[branch_rows]
        self._phase_shift_mw = matrices["baseMVA"] * (direct - shifted)

    def flows_mw(self, injection_mw: Floats) -> Floats:
        angles = self._factors.solve(self._to_node @ injection_mw)
        return np.asarray(self._by_angle @ angles + self._phase_shift_mw[:, None])

    def ptdf_rows(self, branches: Ints) -> Floats:
        by_node = self._factors.solve(self._by_angle[branches].toarray().T, "T")
        return np.asarray(self._to_node.T @ by_node).T


def _branches(net: Any) -> tuple[Branches, Ints]:
    """The branches in service, and their rows in pandapower's matrices."""
    in_service = net._ppc["internal"]["branch_is"]
    parts = []
    for element, (first, end) in net._pd2ppc_lookups["branch"].items():
        if element not in BRANCH_ENDS:
            continue
        table = net[element]
        one, other = (table[f"{side}_bus"].to_numpy(np.int64) for side in BRANCH_ENDS[element])
        turned = np.asarray(table.get("case_turned", False), bool)
        # As in pandapower's OPF, a rating counts only beside a `max_loading_percent`.
        rated = pd.notna(table.get("max_loading_percent", np.nan if element != "impedance" else 1))
        rating_mw = net._ppc["branch"][first:end, RATE_A].real
        columns = {
            "number": np.asarray(table.get("case_row", table.index), np.int64),
            "element": element,
            "index": table.index.to_numpy(np.int64),
            "direction": np.where(turned, -1.0, 1.0),
            "from_bus": np.where(turned, other, one),
            "to_bus": np.where(turned, one, other),
            "limit_mw": np.where(rated & (rating_mw > 0), rating_mw, np.inf),
            "row": np.cumsum(in_service)[first:end] - 1,
        }
        parts.append(pd.DataFrame(columns)[in_service[first:end]])
    joined = pd.concat(parts).sort_values("number", kind="stable")
    fields = {column: joined[column].to_numpy() for column in joined}
    rows = fields.pop("row")
    return Branches(**{**fields, "element": list(joined.element)}), rows


def _refuse_unsupported(net: Any, name: str) -> None:
    faults = Faults()
    for element in _UNSUPPORTED:
        if element in net and net[element].in_service.any():
            faults.add(name, f"'{element}' elements are not supported; take them out of service")
    for element in ("load", "storage"):
        if "controllable" in net[element] and net[element].controllable.eq(True).any():
            faults.add(name, f"a controllable {element} is not supported; make it a fleet")
    if not any(net[element].in_service.any() for element in BRANCH_ENDS):
        faults.add(name, "no branch is in service; a grid needs at least one")
    faults.raise_if_any()


def _refuse_cut_off(net: Any, supplied: Ints, name: str) -> None:
    live = net.bus.index[net.bus.in_service]
    used = {
        int(bus)
        for element in ("load", *GENERATOR_TABLES)
        for bus in net[element].bus[net[element].in_service]
    }
    if cut_off := sorted(used.intersection(live).difference(supplied)):
        raise InputError(
            f"{name}: no branch in service leads from a slack to the load or generator at bus "
            f"{', '.join(map(str, cut_off))}; connect it, or take the bus out of service"
        )
