"""Fleets in a process of their own: `python -m mosaik_components.flexmarket HOST:PORT`."""

import sys

import mosaik_api_v3

from flexmarket.cosim.fleets import FleetSimulator

sys.exit(mosaik_api_v3.start_simulation(FleetSimulator(), configure_logging=False))
