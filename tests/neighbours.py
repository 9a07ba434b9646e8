"""A simulator that gives what a function says and notes what it gets, and a world with a fleet."""

import mosaik
import mosaik_api_v3
import pandas as pd
from mosaik.starters import PythonStarter

START = "2024-01-15 00:00"
IN_PROCESS = {"python": "mosaik_components.flexmarket:FleetSimulator"}


class Neighbour(mosaik_api_v3.Simulator):
    """`gives` has, by attribute, a function of the step's number."""

    def __init__(self, step_s, gives=None, seen=None):
        model = {"public": True, "params": [], "attrs": [*(gives or ())], "any_inputs": True}
        super().__init__({"type": "time-based", "models": {"One": model}})
        self.step_s = step_s
        self.gives = gives
        self.seen = seen

    def create(self, num, model):
        return [{"eid": "one", "type": model}]

    def step(self, time, inputs, max_advance):
        self.number = time // self.step_s
        if self.seen is not None:
            self.seen.append({name: sum(x.values()) for name, x in inputs["one"].items()})
        return time + self.step_s

    def get_data(self, outputs):
        return {"one": {name: self.gives[name](self.number) for name in outputs["one"]}}


def neighbour(world, sid, step_s, **arguments):
    return world.start(PythonStarter(Neighbour, kwargs={"step_s": step_s, **arguments}), sid).One()


def quiet_world(config, **arguments):
    return mosaik.World(config, skip_greetings=True, configure_logging=False, **arguments)


def run_fleet(
    model, keys, steps, gives=None, step_s=3600, their_step_s=None, debug=False, **run_arguments
):
    """A row for each step, with all that the fleet gave."""
    seen = []
    with quiet_world({"Fleets": IN_PROCESS}, debug=debug) as world:
        simulator = world.start("Fleets", "Fleets", start_date=START, step_size=step_s)
        fleet = getattr(simulator, model)(**keys)
        recorder = neighbour(world, "Recorder", step_s, seen=seen)
        if gives:
            source = neighbour(world, "Source", their_step_s or step_s, gives=gives)
            world.connect(source, fleet, *gives)
        outputs = [
            name
            for name in simulator.meta["models"][model]["attrs"]
            if not name.startswith(("price", "P_set", "P_limit", "T_air"))
        ]
        world.connect(fleet, recorder, *outputs)
        world.run(until=steps * step_s, print_progress=False, **run_arguments)
    return pd.DataFrame(seen).rename(columns=lambda name: name.partition("[")[0])
