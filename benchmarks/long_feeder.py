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
    pp.create_lines_from_parameters(net, parent, bus, 14 / trunk, 0.4, 0.35, 0, 0.4)
    pp.create_loads(net, bus, 4 / buses, 1 / buses)
    return net


if __name__ == "__main__":
    for count in sys.argv[2:]:
        pp.to_json(feeder(int(count)), str(Path(sys.argv[1], f"{count}.json")))
