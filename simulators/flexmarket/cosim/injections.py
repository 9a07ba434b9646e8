"""What other simulators draw and feed in at the market's buses, and expect to."""

from __future__ import annotations

from collections.abc import Sequence
from math import fsum

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.cosim.inputs import Inputs, held
from flexmarket.horizon import Horizon
from flexmarket.markets.market import Demand

POWERS = ("P_load[MW]", "P_gen[MW]")
FORECASTS = ("P_load_forecast[MW]", "P_gen_forecast[MW]")
_NEEDS_RECEDING = "Add [receding] to the scenario"


class Injection:
    """One entity. Its powers are load and generation, in this order."""

    def __init__(self, bus: int, position: int, forecast_step_s: float | None) -> None:
        self.bus = bus
        self.position = position
        self.forecast_step_s = forecast_step_s
        self._planned_mw: Floats | None = None

    def read(self, inputs: Inputs, horizon: Horizon) -> tuple[Floats, Floats]:
        """Its powers in this slot, and those that are expected in each slot of a window.

        A power without a forecast is expected to last. A forecast without a power comes true.
        """
        slots = min(horizon.window_slots, horizon.slots - inputs.slot)
        if not any(inputs.by_attribute.values()):
            known = ", ".join([*POWERS, *FORECASTS])
            raise inputs.fault(f"it has no input; connect a simulator to one of {known}")
        now_mw = np.zeros(len(POWERS))
        expected_mw = np.zeros((len(POWERS), slots))
        is_final = horizon.window_slots > 1 and not horizon.is_receding
        for row, (power, forecast) in enumerate(zip(POWERS, FORECASTS, strict=True)):
            measured = inputs.numbers(power)
            forecasts = inputs.forecasts(forecast)
            if forecasts:
                expected_mw[row] = sum(held(each, slots) for each in forecasts)
            else:
                expected_mw[row] = fsum(measured)
            now_mw[row] = fsum(measured) if measured else expected_mw[row, 0]
            known_slots = min(map(len, forecasts), default=1 if measured else slots)
            if is_final and inputs.slot == 0 and known_slots < slots:
                raise inputs.fault(
                    f"the market clears all {slots} slots in advance, but {forecast} does not "
                    f"cover them. {_NEEDS_RECEDING}, or give a forecast of the whole run"
                )
        if is_final:
            self._keep_to_the_plan(inputs, now_mw, expected_mw)
        return now_mw, expected_mw

    def _keep_to_the_plan(self, inputs: Inputs, now_mw: Floats, expected_mw: Floats) -> None:
        if self._planned_mw is None:
            self._planned_mw = expected_mw
        if not np.allclose(now_mw, self._planned_mw[:, inputs.slot], rtol=1e-6, atol=1e-9):
            problem = "its power is not what was forecast, and the market has cleared in advance"
            raise inputs.fault(f"{problem}. {_NEEDS_RECEDING}")


def total_mw(
    injections: Sequence[tuple[Injection, Inputs]], horizon: Horizon, buses: int
) -> tuple[Demand, Demand]:
    """At each bus: the injections' powers in this slot, and in each slot of a window."""
    found = [injection.read(inputs, horizon) for injection, inputs in injections]
    positions = [injection.position for injection, _ in injections]
    now = _at_buses([now_mw[:, None] for now_mw, _ in found], positions, buses)
    expected = _at_buses([expected_mw for _, expected_mw in found], positions, buses)
    return now, expected


def _at_buses(powers_mw: Sequence[Floats], positions: Sequence[int], buses: int) -> Demand:
    """Each injection's powers are a row of load and a row of generation, by slot."""
    slots = powers_mw[0].shape[1]
    load_mw = np.zeros((buses, slots))
    generation_mw = np.zeros((buses, slots))
    for position, (own_load_mw, own_generation_mw) in zip(positions, powers_mw, strict=True):
        load_mw[position] += own_load_mw
        generation_mw[position] += own_generation_mw
    return Demand(load_mw, generation_mw, inflexible_mvar=np.zeros((buses, slots)))
