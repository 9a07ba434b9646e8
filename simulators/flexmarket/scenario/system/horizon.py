"""`[receding]` and the events, as the windows and the forecast of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.coordination.scheme import Coordination
from flexmarket.errors import Faults, InputError
from flexmarket.grid.feeders import System
from flexmarket.horizon import Calendar, Horizon
from flexmarket.scenario import schema
from flexmarket.scenario.fleets.drawing import stream
from flexmarket.scenario.series import SeriesReader
from flexmarket.scenario.system.loads import Loads
from flexmarket.simulation.forecast import Forecast
from flexmarket.timeline import Timeline

FORECAST_KEYS = (
    "demand_forecast_mw",
    "renewable_forecast_mw",
    "demand_error",
    "renewable_error",
    "outdoor_forecast_c",
    "outdoor_error_c",
)


def check_receding(keys: schema.Receding, label: str, faults: Faults) -> None:
    """Keys of `[receding]` that do not go together."""
    if keys.every_slots > keys.window_slots:
        fix = f"slots would be left without a plan; keep it at most {keys.window_slots}"
        raise InputError(f"{label}, receding.every_slots: is above window_slots, so {fix}")
    for key in keys.model_fields_set.intersection(FORECAST_KEYS):
        if keys.foresight == "perfect":
            faults.add(
                f"{label}, receding.{key}", 'needs foresight = "forecast"; set that, or drop it'
            )


def check_renewable_forecast(top: schema.TopLevel, label: str, faults: Faults) -> None:
    """Without its real series, a plan would count the forecast on top of any wind generator."""
    is_forecast = (top.receding or {}).get("renewable_forecast_mw") is not None
    if is_forecast and (top.demand or {}).get("renewable_mw") is None:
        faults.add(
            f"{label}, receding.renewable_forecast_mw",
            "is the forecast of demand.renewable_mw, which is absent; give that series too, or "
            "drop this key. The forecast of wind and solar generators errs by "
            "receding.renewable_error",
        )


def check_market_recedes(
    market: schema.Market,
    running: Mapping[str, type[Coordination]],
    label: str,
    faults: Faults,
) -> None:
    """What a receding run cannot do."""
    for name, coordination in running.items():
        if coordination.needs_whole_run:
            fix = 'use "equilibrium", or drop [receding] and the events'
            faults.add(f"{label}, market", f'"{name}" is for a run that is known in advance; {fix}')
    if getattr(market, "signals", False):
        faults.add(f"{label}, market.signals", "a receding run writes none; take this key out")


def make_horizon(
    keys: schema.Receding | None, slots: int, calendar: Calendar, plans_ahead: bool
) -> Horizon:
    """Without `keys`, a run is one window; or, if it does not plan ahead, one for each slot."""
    if keys is None:
        window_slots = slots if plans_ahead else 1
        return Horizon(slots, window_slots, window_slots, calendar)
    return Horizon(
        slots,
        window_slots=min(keys.window_slots, slots),
        every_slots=min(keys.every_slots, slots),
        calendar=calendar,
        is_receding=True,
        foresees_arrivals=keys.foresight == "perfect",
    )


def make_forecast(
    keys: schema.Receding | None,
    horizon: Horizon,
    loads: Loads,
    series: SeriesReader,
    seed: int,
    grid_without: Callable[[tuple[int, ...]], System | None],
) -> Forecast:
    """A forecast's error is a seeded random walk, with the given spread 24 hours ahead."""

    def read(key: str) -> Floats | None:
        written = getattr(keys, key, None)
        return None if written is None else series.read(written, f"receding.{key}")

    timeline = series.timeline
    real = loads.demand()
    grid = grid_without(())
    total_mw = read("demand_forecast_mw")
    renewable_mw = read("renewable_forecast_mw")
    given = real
    if total_mw is not None or renewable_mw is not None:
        given = loads.demand(total_mw, renewable_mw)
    spreads = np.array([[keys.demand_error], [keys.renewable_error]]) if keys else 0.0
    # The random streams of demand and of renewables.
    steps = [stream(seed, "error", name).normal(size=timeline.slots + 1) for name in ("d", "r")]
    drift = spreads * np.sqrt(timeline.slot_hours / 24) * np.cumsum(steps, axis=1)
    standing_mw = np.zeros(1) if grid is None else grid.standing_mw
    return Forecast(horizon, real, given, drift, standing_mw, grid_without)


def weather_forecast(
    keys: schema.Receding, outdoor_c: Floats, series: SeriesReader, seed: int
) -> Callable[[slice], Floats]:
    """The outdoor temperature that is expected for some slots, at their start."""
    written = keys.outdoor_forecast_c
    if written is not None:
        outdoor_c = series.read(written, "receding.outdoor_forecast_c", "temperature", -100.0)
    steps = stream(seed, "error", "t").normal(size=series.timeline.slots + 1)
    drift_c = keys.outdoor_error_c * np.sqrt(series.timeline.slot_hours / 24) * np.cumsum(steps)
    return lambda slots: outdoor_c[slots] + drift_c[1:][slots] - drift_c[slots.start]


def describe_horizon(horizon: Horizon, timeline: Timeline) -> Iterator[str]:
    """Lines for `flexmarket check`."""
    foresight = "perfect" if horizon.foresees_arrivals else "forecast"
    window = "1 slot" if horizon.window_slots == 1 else f"{horizon.window_slots} slots"
    yield f"{window} every {horizon.every_slots}, with {foresight} foresight"
    for each in horizon.calendar.occurrences:
        if each.label:
            start = timeline.label(each.start)
            end = timeline.label(each.end)
            yield f"{each.label} is out from {start} to {end}"
