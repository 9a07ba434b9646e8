"""Where a run's time goes, as a line of JSON: `python breakdown.py GROUP POSITION`."""

import json
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from time import perf_counter

from commands import GROUPS

SECONDS = defaultdict(float)


def charge(account, owner, *methods):
    """Add the time of every later call of these methods of a class to an account."""

    def timed(method):
        def call(*arguments, **keywords):
            began = perf_counter()
            try:
                return method(*arguments, **keywords)
            finally:
                SECONDS[account] += perf_counter() - began

        return call

    for name in methods:
        setattr(owner, name, timed(getattr(owner, name)))


def main(command):
    began = perf_counter()
    import mosaik  # noqa: F401

    mosaik_import_s = perf_counter() - began
    import pandapower  # noqa: F401

    from flexmarket.cosim import fleets, grid, market, results, world
    from flexmarket.scenario.build import RunBuilder

    SECONDS["imports"] = perf_counter() - began - mosaik_import_s
    charge("reading and drawing", RunBuilder, "check")
    charge("fleets", fleets.ScenarioFleets, "create", "step", "get_data")
    charge("market", market.MarketSimulator, "create", "step", "get_data")
    charge("power flow", grid.GridSimulator, "create", "step", "get_data")
    charge("writing", results.ResultsSimulator, "create", "step", "finalize")
    study = RunBuilder(command.scenario, {"market.compare": []} | (command.overrides or {})).check()
    with tempfile.TemporaryDirectory() as out:
        world.simulate(world.Job(study, Path(out), report=False))
        total_s = perf_counter() - began
    # What the simulators' own code does not take, with its import, is the price of co-simulation.
    SECONDS["mosaik"] = total_s - sum(SECONDS.values())
    print(json.dumps(SECONDS))


if __name__ == "__main__":
    group, position = sys.argv[1:]
    main(GROUPS[group][int(position)])
