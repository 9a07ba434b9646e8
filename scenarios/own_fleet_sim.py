"""Pumps that move a day's water when power is cheapest: a fleet with only mosaik-api-v3."""

import mosaik_api_v3

MODEL = {
    "public": True,
    "params": ["power_mw", "energy_mwh"],
    "attrs": ["signal", "answer", "P[MW]"],
    "trigger": ["signal"],
    "non-persistent": ["answer"],
}


class Pumps(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({"type": "hybrid", "models": {"Pumps": MODEL}})
        self.plan = None

    def init(self, sid, time_resolution, step_size):
        self.step_size = step_size
        return self.meta

    def create(self, num, model, power_mw, energy_mwh):
        self.power_mw, self.energy_mwh = power_mw, energy_mwh
        return [{"eid": "pumps", "type": model, "extra_info": {"fleet": "pumps"}}]

    def schedule(self, rule, slots, hours):
        if "baseline" in rule:
            return [self.energy_mwh / hours / slots] * slots
        power_mw, left_mw = [0.0] * slots, self.energy_mwh / hours
        for slot in sorted(range(slots), key=rule["price"].__getitem__):
            power_mw[slot] = min(self.power_mw, left_mw)
            left_mw -= power_mw[slot]
        return power_mw

    def reply(self, signal):
        slots, hours = signal["slots"], signal["slot_hours"]
        if signal["kind"] == "quote":
            return {"power_mw": self.schedule(signal["rule"], slots, hours)}
        self.plan = [0.0] * slots  # The rounds end with `settle`: a mix of earlier quotes.
        for rule, weight in zip(signal["rules"], signal["weights"], strict=True):
            for slot, power_mw in enumerate(self.schedule(rule, slots, hours)):
                self.plan[slot] += weight * power_mw
        return {"power_mw": self.plan}

    def step(self, time, inputs, max_advance):
        signals = list(inputs.get("pumps", {}).get("signal", {}).values())
        self.outputs = {"answer": self.reply(signals[0])} if signals else {}
        self.outputs["P[MW]"] = self.plan[time // self.step_size] if self.plan else None
        return time + self.step_size

    def get_data(self, outputs):
        return {"pumps": self.outputs}


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Pumps(), configure_logging=False)
