"""A pandapower network without what the market decides, and pandapower's power flows on it."""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet, topology
from pandapower.auxiliary import _init_rundcpp_options
from pandapower.powerflow import _powerflow
from pandapower.pypower.idx_bus import PD, QD
from pandapower.pypower.idx_gen import GEN_BUS, PG
from scipy import sparse

from flexmarket.arrays import Floats, Ints, Mask

# A DC flow divides by the reactance. A branch without one gets this, and so joins its buses.
LEAST_REACTANCE_PU = 1e-7

TableRow = Any
"""A row of a pandapower table, from `itertuples`. Its columns differ from file to file."""


@cache
def _empty_template() -> pandapowerNet:
    return pp.create_empty_network(add_stdtypes=False)


def empty_net() -> pandapowerNet:
    """A new network without elements. Copying one takes a tenth of the time of making one."""
    return copy.deepcopy(_empty_template())


def copy_tables(net: pandapowerNet) -> pandapowerNet:
    """A copy whose tables may be changed. A year of profiles is shared, not copied."""
    copied = copy.copy(net)
    for key, value in net.items():
        if isinstance(value, pd.DataFrame):
            copied[key] = value.copy()
    return copied


def bare_net(net: pandapowerNet, slacks_share: bool) -> pandapowerNet:
    """Loads are off and generators give no active power. Shunts and the like stay.

    A DC line that can be dispatched carries nothing, but its ends still hold their voltages.
    Unless `slacks_share`, only the first slack of each island holds its angle.
    """
    bare = copy_tables(net)
    bare.load.loc[~is_controllable(net, "load"), "q_mvar"] = 0.0
    bare.storage.loc[is_controllable(net, "storage"), "p_mw"] = 0.0
    for element in ("load", "gen", "sgen"):
        bare[element]["p_mw"] = 0.0
    bare.dcline.loc[bare.dcline.max_p_mw.notna(), ["p_mw", "loss_mw"]] = 0.0
    _give_least_reactance(bare)
    bare.user_pf_options = {"trafo_model": net.user_pf_options.get("trafo_model", "t")}
    if not slacks_share:
        _keep_one_slack_an_island(bare)
    return bare


def _give_least_reactance(net: pandapowerNet) -> None:
    line = net.line
    impedance = net.impedance
    trafo = net.trafo
    per_mva = LEAST_REACTANCE_PU / net.sn_mva
    if (lacks := line.x_ohm_per_km == 0).any():
        ohm = per_mva * line.from_bus.map(net.bus.vn_kv) ** 2
        line["x_ohm_per_km"] = line.x_ohm_per_km.mask(lacks, ohm / line.length_km)
    for column in ("xft_pu", "xtf_pu"):
        if (lacks := impedance[column] == 0).any():
            impedance[column] = impedance[column].mask(lacks, per_mva * impedance.sn_mva)
    if (lacks := trafo.vk_percent.abs() == trafo.vkr_percent.abs()).any():
        percent = np.hypot(trafo.vkr_percent, 100 * per_mva * trafo.sn_mva)
        # The second term keeps the reactance from being lost in rounding.
        least = np.maximum(percent, trafo.vkr_percent.abs() * (1 + 1e-14))
        trafo["vk_percent"] = trafo.vk_percent.mask(lacks, least)


def _keep_one_slack_an_island(net: pandapowerNet) -> None:
    """As in pandapower's OPF, the others become generators that hold only their voltage."""
    slacks = [("ext_grid", index) for index in net.ext_grid.index[net.ext_grid.in_service]]
    slacks += [("gen", index) for index in net.gen.index[net.gen.in_service & net.gen.slack]]
    if len(slacks) < 2:
        return
    graph = topology.create_nxgraph(net, include_dclines=False)
    supplied: set[int] = set()
    for element, index in slacks:
        bus = net[element].bus[index]
        if bus in graph and bus not in supplied:
            supplied |= set(topology.connected_component(graph, bus))
        elif element == "gen":
            net.gen.loc[index, "slack"] = False
        else:
            net.ext_grid.loc[index, "in_service"] = False
            pp.create_gen(net, bus, p_mw=0.0, vm_pu=net.ext_grid.vm_pu[index])


def is_controllable(net: pandapowerNet, element: str) -> Mask:
    """Which rows of a table may be dispatched. By default, only those of `gen` may."""
    default = element == "gen"
    flags = net[element].get("controllable", [default] * len(net[element]))
    return np.array([default if pd.isna(flag) else flag for flag in flags], bool)


def run_dc(net: pandapowerNet) -> None:
    """`rundcpp`, without the numba kernels that it would compile anew in each process."""
    _init_rundcpp_options(
        net,
        trafo_model=net.user_pf_options["trafo_model"],
        trafo_loading="current",
        recycle=None,
        check_connectivity=True,
        switch_rx_ratio=2,
        trafo3w_losses="hv",
    )
    net._options["numba"] = False
    _powerflow(net)


def run_ac(net: pandapowerNet) -> bool:
    """Run pandapower's AC power flow, and return whether it converged."""
    try:
        pp.runpp(
            net, numba=False, lightsim2grid=False, voltage_depend_loads=False, max_iteration=30
        )
    except pp.LoadflowNotConverged:
        return False
    return True


def nodes_of(net: pandapowerNet, bus_numbers: Ints) -> Ints:
    """pandapower's nodes are not the user's buses: switches merge some and add others."""
    return np.asarray(net._pd2ppc_lookups["bus"][bus_numbers], np.int64)


def onto_nodes(net: pandapowerNet, bus_numbers: Ints) -> sparse.csr_array:
    """Nodes × buses: 1 where the bus is part of the node. It needs a power flow first."""
    count = len(bus_numbers)
    nodes = nodes_of(net, bus_numbers)
    shape = (len(net._ppc["internal"]["bus"]), count)
    return sparse.csr_array((np.ones(count), (nodes, np.arange(count))), shape)


def node_loads(net: pandapowerNet) -> tuple[Floats, Floats]:
    """MW and MVar drawn at each node whatever its voltage, after a power flow."""
    matrices = net._ppc["internal"]
    load_mw = matrices["bus"][:, PD].copy()
    # The ends of DC lines are generators to pandapower.
    scheduled = np.delete(matrices["gen"], matrices["ref_gens"], axis=0)
    np.subtract.at(load_mw, scheduled[:, GEN_BUS].astype(np.int64), scheduled[:, PG])
    return load_mw, matrices["bus"][:, QD].copy()
