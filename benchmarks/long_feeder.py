"""Writes radial feeders of any size: `python long_feeder.py FOLDER BUSES...`."""

import sys
from pathlib import Path

import numpy as np
import pandapower as pp


def feeder(buses):
    """A 20 kV trunk of 14 km has a tenth of the buses. From each hangs a line of nine more."""
    net = pp.create_empty_network()
    trunk = buses // 10
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    bus = np.arange(1, buses)
    lateral, position = np.divmod(bus - trunk, 9)
    parent = np.where((bus >= trunk) & (position == 0), lateral, bus - 1)
    pp.create_lines_from_parameters(
        net,
        parent,
        bus,
        length_km=14 / trunk,
        r_ohm_per_km=0.4,
        x_ohm_per_km=0.35,
        c_nf_per_km=0,
        max_i_ka=0.4,
    )
    pp.create_loads(net, bus, p_mw=4 / buses, q_mvar=1 / buses)
    return net


if __name__ == "__main__":
    folder, *counts = sys.argv[1:]
    for count in counts:
        pp.to_json(feeder(int(count)), str(Path(folder, f"{count}.json")))
