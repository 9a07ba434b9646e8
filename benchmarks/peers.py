"""Our cases, device by device, in other programs: `python peers.py PEER KINDS DEVICES`.

Prints our result at once and the peer's when it has one, each as a line of JSON.
"""

import json
import logging
import sys
import warnings
from time import perf_counter

import numpy as np
import pandas as pd

import device_program
import yardstick

# HiGHS is far slower with quadratic costs, so its users cut them into blocks.
BLOCKS = 40


def in_clarabel(case):
    optimum = device_program.solve(case, tolerance=1e-6)
    return optimum.total_cost, optimum.seconds


def in_pypsa(case):
    """Energy only. Its time is that of `optimize`, without the making of the network."""
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    network = pypsa.Network()
    slots = case.demand_mw.shape[1]
    network.set_snapshots(range(slots))
    network.snapshot_weightings[:] = case.slot_hours
    buses = [str(bus) for bus in range(len(case.demand_mw))]
    network.add("Bus", buses)
    network.add("Load", buses, bus=buses, p_set=pd.DataFrame(case.demand_mw.T, columns=buses))
    for n, (one, other, reactance, limit_mw) in enumerate(case.lines):
        network.add(
            "Line",
            f"{n}",
            bus0=buses[one],
            bus1=buses[other],
            x=reactance,
            s_nom=min(limit_mw, 1e4),
        )
    for n, unit in enumerate(case.generators):
        width_mw = unit.max_mw / BLOCKS
        cost = unit.linear + 2 * unit.quadratic * width_mw * (np.arange(BLOCKS) + 0.5)
        names = [f"{n}-{block}" for block in range(BLOCKS)]
        network.add("Generator", names, bus=buses[unit.bus], p_nom=width_mw, marginal_cost=cost)

    if case.stores:
        add_stores(network, case, slots)
    else:
        add_evs_and_batteries(network, case, slots)
    began = perf_counter()
    options = {"solver": "ipm", "run_crossover": "off", "output_flag": False}
    status, _ = network.optimize(solver_name="highs", solver_options=options, io_api="direct")
    assert status == "ok"
    return network.objective, perf_counter() - began


def is_plugged(devices, slots):
    """Slots × devices: 1 during a device's stay, and 0 outside it."""
    slot = np.arange(slots)[:, None]
    is_inside = (devices.first_slot.to_numpy() <= slot) & (slot < devices.end_slot.to_numpy())
    return pd.DataFrame(is_inside.astype(float), columns=devices.index)


def add_evs_and_batteries(network, case, slots):
    """An EV is a generator of negative power, with a total; a battery is a storage unit."""
    evs = pd.DataFrame(case.evs)
    batteries = pd.DataFrame(case.batteries)
    evs.index = "ev" + evs.index.astype(str)
    batteries.index = "b" + batteries.index.astype(str)
    network.add(
        "Generator",
        evs.index,
        bus=evs.bus.astype(str),
        p_nom=evs.power_mw,
        p_min_pu=-is_plugged(evs, slots),
        p_max_pu=0.0,
        e_sum_min=-evs.energy_mwh,
        e_sum_max=-evs.energy_mwh,
    )
    last = pd.DataFrame(np.nan, range(slots), batteries.index)
    last.iloc[-1] = batteries.initial_mwh
    network.add(
        "StorageUnit",
        batteries.index,
        bus=batteries.bus.astype(str),
        p_nom=batteries.power_mw,
        max_hours=batteries.capacity_mwh / batteries.power_mw,
        state_of_charge_initial=batteries.initial_mwh,
        state_of_charge_set=last,
    )


def add_stores(network, case, slots):
    """Each is a store at a bus of its own, with a link to the grid for either way."""
    stores = pd.DataFrame(case.stores)
    slot = np.arange(slots)[:, None]
    names = "s" + stores.index.astype(str)
    stores.index = names
    own = pd.Series(names, names)
    grid = stores.bus.astype(str)

    def by_slot(values):
        return pd.DataFrame(values, columns=names)

    is_last = slot == stores.end_slot.to_numpy() - 1
    plugged = is_plugged(stores, slots)
    last_low, last_high = np.array(stores.last_mwh.tolist()).T
    network.add("Bus", names)
    network.add(
        "Store",
        names,
        bus=own,
        e_nom=1.0,
        e_min_pu=by_slot(np.where(is_last, last_low, stores.low_mwh)),
        e_max_pu=by_slot(np.where(is_last, last_high, stores.high_mwh)),
        standing_loss=1 - stores.retention ** (1 / case.slot_hours),
    )
    network.add(
        "Load", names, bus=own, p_set=by_slot(-np.stack(stores.inflow_mwh).T / case.slot_hours)
    )
    network.add(
        "Link",
        names,
        " in",
        bus0=grid,
        bus1=own,
        p_max_pu=plugged,
        p_nom=stores.charge_mw,
        efficiency=by_slot(np.stack(stores.gain).T),
    )
    two_way = names[stores.discharge_mw > 0]
    back = stores.loc[two_way]
    network.add(
        "Link",
        two_way,
        " out",
        bus0=own[two_way],
        bus1=grid[two_way],
        p_nom=back.discharge_mw * back.drain,
        p_max_pu=plugged[two_way],
        efficiency=1 / back.drain,
        marginal_cost=back.wear_cost / back.drain,
    )


PEERS = {"Clarabel": in_clarabel, "PyPSA with HiGHS": in_pypsa}

if __name__ == "__main__":
    peer, kinds, devices = sys.argv[1:]
    solve = PEERS[peer]
    if kinds == "pjm5":
        summary, case = yardstick.ours(int(devices), with_reserve=solve is in_clarabel)
    else:
        summary, case = yardstick.ours_with_stores(int(devices))
    print(json.dumps([summary["total_cost"], summary["seconds"]["clearing"]]), flush=True)
    print(json.dumps(solve(case)), flush=True)
