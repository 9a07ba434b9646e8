"""A user's fleet that answers by a function, and a world around it."""

import mosaik
import mosaik_api_v3
import numpy as np
from mosaik.starters import PythonStarter

import flexmarket
from mosaik_components.flexmarket import connect_fleets

SIM_CONFIG = {
    name: {"python": f"mosaik_components.flexmarket:{name}Simulator"}
    for name in ("Market", "Fleet", "Results")
}
MODEL = {
    "public": True,
    "params": [],
    "attrs": ["signal", "answer", "P[MW]"],
    "trigger": ["signal"],
    "non-persistent": ["answer"],
}
BASE_MW = np.array([9.0, 4.0, 2.0, 7.0])
TIME = {"start": "2020-01-01 00:00", "slot_minutes": 30, "slots": 4}
CURVE = {
    "time": TIME,
    "demand": {"total_mw": BASE_MW.tolist()},
    "market": {"kind": "price-curve", "curve": [[0, 0], [10, 10]]},
}


class Scripted(mosaik_api_v3.Simulator):
    def __init__(self, reply=None, power_mw=0.0, model=MODEL):
        super().__init__({"type": "hybrid", "models": {"Mine": model}})
        self.reply = reply
        self.power_mw = power_mw

    def create(self, num, model):
        return [{"eid": "mine", "type": model}]

    def step(self, time, inputs, max_advance):
        signals = list(inputs.get("mine", {}).get("signal", {}).values())
        answer = self.reply(signals[0]) if signals else None
        self.outputs = {} if answer is None else {"answer": answer}
        return time + 1

    def get_data(self, outputs):
        return {"mine": self.outputs | {"P[MW]": self.power_mw}}


def shifter(signal):
    """Draws 6 MW in whichever one slot is cheapest."""
    if signal["kind"] != "quote":
        return {}
    if "baseline" in signal["rule"]:
        return {"power_mw": [6 / signal["slots"]] * signal["slots"]}
    return {"power_mw": 6 * np.eye(signal["slots"])[np.argmin(signal["rule"]["price"])]}


def scripted(world, name="User", **arguments):
    return world.start(PythonStarter(Scripted, kwargs=arguments), name).Mine()


def new_world(**arguments):
    arguments = {"max_loop_iterations": 10**9, "time_resolution": 1800} | arguments
    return mosaik.World(SIM_CONFIG, skip_greetings=True, configure_logging=False, **arguments)


def run(out, reply=shifter, scenario=CURVE, until=4, wire=None, start=None, **world_arguments):
    """`wire` makes further connections, and `start` starts the user's fleet in another way."""
    with new_world(**world_arguments) as world:
        with world.group():
            market_simulator = world.start("Market", scenario=scenario)
            ours = world.start("Fleet", scenario=scenario).Fleets()
            mine = start(world) if start else scripted(world, reply=reply)
        results = world.start("Results", scenario=scenario).Results(out=str(out), report=True)
        connect_fleets(world, market_simulator, [*ours.children, mine], timeout_s=2)
        for entity in (market_simulator.Market(), ours):
            world.connect(entity, results, "record")
        if wire:
            wire(world, market_simulator, mine)
        world.run(until=until, print_progress=False)
    return flexmarket.open_results(out)
