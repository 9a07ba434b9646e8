"""EVs in a mosaik world of their own, which plan again on a new forecast in each of 96 steps."""

import json

import mosaik
import mosaik_api_v3
import numpy as np
from mosaik.starters import PythonStarter

from commands import EVS, without

STEPS = 96
STEP_S = 900
COUNT = 100_000
OUTPUTS = ("P[MW]", "P_min[MW]", "P_max[MW]", "SoC")


class Neighbour(mosaik_api_v3.Simulator):
    """Gives a day's prices with fresh noise in each step, or notes what the fleet draws."""

    def __init__(self, drawn_mw=None):
        model = {"public": True, "params": [], "attrs": ["price_forecast[/MWh]", *OUTPUTS]}
        super().__init__({"type": "time-based", "models": {"One": model}})
        self.drawn_mw = drawn_mw
        self.rng = np.random.default_rng(0)

    def create(self, num, model):
        return [{"eid": "one", "type": model}]

    def step(self, time, inputs, max_advance):
        hours = (time + STEP_S * np.arange(STEPS)) / 3600
        self.prices = 60 + 30 * np.cos((hours - 5) * np.pi / 12) + self.rng.normal(0, 5, STEPS)
        if self.drawn_mw is not None:
            self.drawn_mw += inputs["one"]["P[MW]"].values()
        return time + STEP_S

    def get_data(self, outputs):
        return {"one": {"price_forecast[/MWh]": self.prices.tolist()}}


def run():
    """The energy that an EV drew on average, in kWh."""
    config = {"Fleets": {"python": "mosaik_components.flexmarket:FleetSimulator"}}
    drawn_mw = []
    keys = without(EVS, "kind", "bus", "discomfort")
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        simulator = world.start("Fleets", start_date="2024-01-15 12:00", step_size=STEP_S)
        evs = simulator.EV(count=COUNT, **keys)
        prices = world.start(PythonStarter(Neighbour), "Prices").One()
        meter = world.start(PythonStarter(Neighbour, args=(drawn_mw,)), "Meter").One()
        world.connect(prices, evs, "price_forecast[/MWh]")
        world.connect(evs, meter, *OUTPUTS)
        world.run(until=STEPS * STEP_S, print_progress=False)
    return 1000 * sum(drawn_mw) * STEP_S / 3600 / COUNT


if __name__ == "__main__":
    print(json.dumps(run()))
