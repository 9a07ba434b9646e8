"""A pandapower network as a `GridModel`."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_bus import GS

from flexmarket.arrays import Floats, Ints
from flexmarket.errors import InputError
from flexmarket.grid.bare import bare_net, is_controllable, node_loads, nodes_of, run_dc
from flexmarket.grid.branches import branch_table
from flexmarket.grid.dc import DcModel
from flexmarket.grid.model import Branches, GridModel
from flexmarket.readers.grids.checks import check_net, refuse_cut_off
from flexmarket.readers.grids.dc_lines import read_dc_lines
from flexmarket.readers.grids.generators import read_generators

_STANDING = ("shunt", "ward", "xward", "motor", "storage", "asymmetric_load", "asymmetric_sgen")


def build_grid(net: pandapowerNet, name: str, slacks_share: bool) -> GridModel:
    """Check the network, and take its buses, generators and branches. `name` is for messages."""
    check_net(net, name)
    bare = bare_net(net, slacks_share)
    try:
        run_dc(bare)
        bus_numbers = bare.res_bus.index[bare.res_bus.va_degree.notna()].to_numpy(np.int64)
        table = branch_table(bare, bus_numbers)
        model = DcModel(bare, bus_numbers, table.row.to_numpy(), table.direction.to_numpy())
    except Exception as error:  # pandapower raises many kinds, even UserWarning
        raise InputError(
            f"{name}: pandapower cannot compute this grid ({type(error).__name__}: {error}); "
            "correct it until pandapower.rundcpp runs"
        ) from None
    refuse_cut_off(net, bus_numbers, name)
    columns = {field.name: table[field.name].to_numpy() for field in fields(Branches)}
    columns["element"] = list(table.element)
    position_of_bus = {int(number): position for position, number in enumerate(bus_numbers)}
    generators = read_generators(net, position_of_bus, name)
    loads = net.load[net.load.in_service & ~is_controllable(net, "load")]
    limits = net.bus.reindex(bus_numbers, columns=["min_vm_pu", "max_vm_pu"]).astype(float)

    def by_bus(column: str) -> Floats:
        power = (loads[column] * loads.scaling).groupby(loads.bus).sum()
        return np.asarray(power.reindex(bus_numbers, fill_value=0.0), float)

    return GridModel(
        net=net,
        bus_numbers=bus_numbers,
        island=model.island,
        load_mw=by_bus("p_mw"),
        load_mvar=by_bus("q_mvar"),
        standing_mw=_standing_mw(bare, bus_numbers),
        # pandapower writes 0 and 2 where a limit was not given.
        min_vm_pu=limits.min_vm_pu.where(limits.min_vm_pu > 0).to_numpy(),
        max_vm_pu=limits.max_vm_pu.where(limits.max_vm_pu.between(0, 2, "neither")).to_numpy(),
        is_feeder="gen" not in generators.element,
        slacks_share=slacks_share,
        slacks=model.slacks(generators.bus[generators.is_slack]),
        generators=generators,
        branches=Branches(**columns),
        dc_lines=read_dc_lines(net, bus_numbers, name),
        flows_mw=model.flows_mw,
        ptdf_rows=model.ptdf_rows,
    )


def _standing_mw(bare: pandapowerNet, bus_numbers: Ints) -> Floats:
    """What shunts and the like draw at each bus."""
    node_mw, _ = node_loads(bare)
    by_node = node_mw + bare._ppc["internal"]["bus"][:, GS]
    # Of the buses that switches join into one node, take one that has such an element.
    hosts = np.concatenate([bare[element].bus for element in _STANDING])
    hosts_first = np.argsort(~np.isin(bus_numbers, hosts), kind="stable")
    nodes, first = np.unique(nodes_of(bare, bus_numbers)[hosts_first], return_index=True)
    standing_mw = np.zeros(len(bus_numbers))
    standing_mw[hosts_first[first]] = by_node[nodes]
    return standing_mw
