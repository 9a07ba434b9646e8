"""A simulator in a process of its own: `python -P -m mosaik_components.flexmarket [HOST:]PORT`."""

import argparse
import sys

import mosaik_api_v3

from mosaik_components import flexmarket

LOOPBACK = "127.0.0.1"

parser = argparse.ArgumentParser(
    prog="python -P -m mosaik_components.flexmarket",
    description="Run one simulator in this process. mosaik's sockets have no authentication.",
)
parser.add_argument("address", metavar="[HOST:]PORT", help=f"HOST is {LOOPBACK} if absent")
parser.add_argument("--simulator", choices=["fleet", "market", "grid", "results"], default="fleet")
parser.add_argument("-r", "--remote", action="store_true", help="listen there for mosaik")
parser.add_argument("-t", "--timeout", type=int, default=60, help="seconds to listen for")
parser.add_argument("-l", "--log-level", help="as in mosaik-api-v3: debug, info, …")
options = parser.parse_args()

# mosaik-api-v3 would take an empty host for every interface.
host, _, port = options.address.rpartition(":")
sys.argv[1:] = [f"{host.strip() or LOOPBACK}:{port}", f"--timeout={options.timeout}"]
sys.argv += ["--remote"] * options.remote
sys.argv += [f"--log-level={options.log_level}"] * bool(options.log_level)
simulator = getattr(flexmarket, f"{options.simulator.title()}Simulator")()
sys.exit(mosaik_api_v3.start_simulation(simulator, configure_logging=False))
