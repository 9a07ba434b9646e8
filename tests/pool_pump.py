"""A kind of device from outside the package. docs/architecture.md points here as its example."""

import numpy as np

from flexmarket.devices import DeviceKind, Parameter, Trajectory


class PoolPump(DeviceKind):
    """It has to run `run_h` hours at full power in each 24 hours from the run's start."""

    name = "pool-pump"
    parameters = (
        Parameter("power_kw", "kW", above=0),
        Parameter("run_h", "h", default=6, at_least=0, at_most=24),
    )

    def initial_state(self):
        return {"done_h": np.zeros(self.data.count)}

    @classmethod
    def best_response(cls, tasks, prices):
        return cls.fill(tasks, ranking=prices.price)

    @classmethod
    def baseline(cls, tasks, name):
        return cls.fill(tasks, ranking=np.arange(tasks.window.slots))

    @classmethod
    def simulate(cls, tasks, planned_kw, reserve_call=0.0):
        hours = tasks.window.slot_hours
        rating_kw = tasks["power_kw"]
        done_h = tasks["done_h"]
        power_kw = np.empty_like(planned_kw)
        state = np.empty_like(planned_kw)
        for column in range(tasks.window.slots):
            later_h = -(tasks.window.start + column + 1) * hours % 24
            left_h = tasks["run_h"] - done_h
            run_h = np.clip(hours * planned_kw[:, column] / rating_kw, left_h - later_h, left_h)
            run_h = np.clip(run_h, 0, hours)
            done_h = (done_h + run_h) * (later_h > 0)
            power_kw[:, column] = rating_kw * run_h / hours
            state[:, column] = done_h
        return Trajectory(power_kw, {"done_h": state})

    @staticmethod
    def fill(tasks, ranking):
        """Run in each day's lowest-ranked slots. A day that the window cuts off does its share."""
        window = tasks.window
        hours = tasks.window.slot_hours
        start_h = (window.start + np.arange(window.slots)) * hours
        power_kw = np.zeros((len(tasks), window.slots))
        for day in np.unique(start_h // 24):
            slots = np.flatnonzero(start_h // 24 == day)
            left_h = tasks["run_h"] - tasks["done_h"] * (slots[0] == 0)
            due_slots = left_h * len(slots) / (24 - start_h[slots[0]] % 24)
            order = slots[np.argsort(ranking[slots], kind="stable")]
            on = np.clip(due_slots[:, None] - np.arange(len(slots)), 0, 1)
            power_kw[:, order] = on * tasks["power_kw"][:, None]
        return power_kw
