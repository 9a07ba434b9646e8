"""Fleets as a mosaik simulator of their own, with no scenario and no market."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import ceil, fsum

import numpy as np
from mosaik_api_v3.types import CreateResult, InputData, Meta, ModelDescription

from flexmarket.aggregators.steered import Orders, SteeredFleet
from flexmarket.arrays import Floats
from flexmarket.cosim.base import EXTRA_METHODS, steps_in
from flexmarket.cosim.inputs import Inputs, forecast_step_s, held, seconds
from flexmarket.devices import KINDS, DeviceKind, StorageDevice
from flexmarket.devices.storage.kind import StorageKind
from flexmarket.errors import InputError, suggest
from flexmarket.protocol.quantities import KW_PER_MW
from flexmarket.protocol.wire import Json
from flexmarket.scenario import schema
from flexmarket.scenario.clock import parse_moment
from flexmarket.scenario.documents.validation import check_zone
from flexmarket.scenario.fleets.standalone import DAYS_BEYOND, FLEET_KEYS, StandaloneFleet
from flexmarket.scenario.schema.devices import FLEETS
from flexmarket.timeline import Timeline

PRICE = "price[/MWh]"
PRICES = "price_forecast[/MWh]"
SET = "P_set[MW]"
LIMIT = "P_limit[MW]"
AIR = "T_air[C]"
AIR_FORECAST = "T_air_forecast[C]"
RANGE = ("P_min[MW]", "P_max[MW]")
_SETTINGS = ("start_date", "step_size", "zone", "seed")
_OWN_PARAMS = ("bus", "forecast_step_size")
_AIR_LIMIT_C = 100.0


class StandaloneFleets:
    """What `FleetSimulator` does without a scenario. It has a model for each kind of device."""

    def __init__(self, sid: str, time_resolution: float, settings: Json) -> None:
        self._sid = sid
        self._time_resolution = time_resolution
        self._settings = settings
        self._kinds = {
            FLEETS.get(name, kind).__name__: kind
            for name, kind in KINDS.items()
            if not kind.is_continuum
        }
        self._entities: dict[str, _Entity] = {}

    @property
    def meta(self) -> Meta:
        models = {model: _description(kind) for model, kind in self._kinds.items()}
        return {
            "api_version": "3.0",
            "type": "time-based",
            "models": models,
            "extra_methods": EXTRA_METHODS,
        }

    @cached_property
    def clock(self) -> Timeline:
        """The first step. Raises InputError if a setting is wrong."""
        settings = self._settings
        place = f"{self._sid}, "
        for key in settings.keys() - _SETTINGS:
            raise InputError(f"{place}{key}: unknown key; {suggest(key, [*_SETTINGS, 'scenario'])}")
        if not {"start_date", "step_size"} <= settings.keys():
            raise InputError(f"{self._sid}: give it start_date and step_size, or a scenario")
        seed = settings.get("seed", 0)
        if type(seed) is not int or seed < 0:
            raise InputError(f"{place}seed: is {seed!r}; give a whole number from 0")
        step_s = seconds(settings["step_size"], f"{place}step_size")
        steps_in(step_s, self._time_resolution, f"{place}step_size")
        own_zone = getattr(getattr(settings["start_date"], "tzinfo", None), "key", None)
        zone = check_zone(str(settings.get("zone") or own_zone or "UTC"), f"{place}zone")
        start = parse_moment(str(settings["start_date"]), zone, f"{place}start_date")
        return Timeline(start, step_s / 60, 1)

    def create(self, num: int, model: str, params: Json) -> list[CreateResult]:
        """Entities differ in their names, and so in their draws."""
        created = list[CreateResult]()
        known = _description(self._kinds[model])["params"]
        for number in range(num):
            eid = f"{model}-{len(self._entities)}"
            full_id = f"{self._sid}.{eid}"
            keys = {"name": eid, "kind": self._kinds[model].name}
            for key in params.keys() - known:
                raise InputError(f"{full_id}, {key}: unknown key; {suggest(key, known)}")
            keys |= {key: value for key, value in params.items() if key not in _OWN_PARAMS}
            if num > 1 and "name" in params:
                keys["name"] = f"{params['name']}-{number}"
            fleet = StandaloneFleet(keys, full_id, self.clock, self._settings.get("seed", 0))
            self._entities[eid] = _Entity(full_id, fleet, forecast_step_s(params, full_id))
            info = {"fleet": keys["name"], "bus": params.get("bus")}
            created.append({"eid": eid, "type": model, "extra_info": info})
        return created

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        """Nothing triggers this simulator, so `max_advance` is the World's end."""
        steps = steps_in(60 * self.clock.slot_minutes, self._time_resolution, self._sid)
        run = replace(self.clock, slots=ceil(max_advance / steps))
        if run.slots * run.slot_minutes > schema.CENTURY_MINUTES:
            raise InputError(f"{self._sid}: the World would run for over a century; lower `until`")
        for eid, entity in self._entities.items():
            entity.step(time, run, inputs.get(eid, {}))
        return time + steps

    def outputs(self, eid: str, wanted: list[str]) -> Json:
        """Of the step that was just taken."""
        return self._entities[eid].outputs(wanted)


class _Entity:
    def __init__(self, full_id: str, given: StandaloneFleet, step_s: float | None) -> None:
        self._full_id = full_id
        self._given = given
        self._forecast_step_s = step_s
        self._fleet: SteeredFleet | None = None

    def step(self, time: int, run: Timeline, by_attribute: Json) -> None:
        if self._fleet is None:
            self._fleet = SteeredFleet(self._given.devices(run))
        fleet = self._fleet
        data = fleet.devices.data
        kind = self._given.kind
        step_s = self._forecast_step_s
        inputs = Inputs(self._full_id, time, fleet.slot, data.timeline, by_attribute, step_s)
        self._inputs = inputs
        inputs.refuse_other_than(_takes(kind))
        most_slots = ceil(24 * DAYS_BEYOND / run.slot_hours)
        prices = inputs.numbers(PRICE)
        sets = inputs.numbers(SET, may_be_none=True)
        forecast = _only(inputs, PRICES, inputs.forecasts(PRICES))
        orders = Orders(
            price=fsum(prices) if prices else None,
            price_forecast=None if forecast is None else forecast[:most_slots],
            set_mw=fsum(sets) if sets else None,
            limit_mw=min(inputs.numbers(LIMIT, may_be_none=True), default=None),
        )
        if kind.needs_weather:
            slots = max(fleet.slots_ahead + 1, 0 if forecast is None else len(forecast))
            coming = data.series["outdoor_c"][fleet.slot : fleet.slot + slots]
            coming[:] = held(_outdoor_c(inputs), len(coming))
        fleet.step(orders)

    def outputs(self, wanted: list[str]) -> Json:
        fleet = self._fleet
        gives = _gives(self._given.kind)
        assert fleet is not None
        for name in set(wanted).difference(gives):
            fix = suggest(name, gives).rstrip("?")
            raise self._inputs.fault(f"{name} is not one of its outputs; {fix}")
        found = {
            "P[MW]": fleet.power_mw,
            "Q[MVar]": fleet.power_mw * float(np.tan(np.arccos(self._given.section.power_factor))),
            "P_mismatch[MW]": fleet.mismatch_mw,
            "SoC": fleet.state_of_charge,
            "T_indoor[C]": fleet.figures.get("mean_indoor_c"),
        }
        if not set(wanted).isdisjoint(RANGE):
            found.update(zip(RANGE, fleet.range_mw(), strict=True))
        if "E_unmet[MWh]" in wanted:
            unmet_kwh = np.sum(fleet.devices.columns().get("unmet_kwh", 0.0))
            found["E_unmet[MWh]"] = float(unmet_kwh) / KW_PER_MW
        return {name: found[name] for name in wanted}


def _outdoor_c(inputs: Inputs) -> Floats:
    """From this slot on. A measured temperature replaces the forecast's first value."""
    now = _only(inputs, AIR, [np.array([each]) for each in inputs.numbers(AIR)])
    expected = _only(inputs, AIR_FORECAST, inputs.forecasts(AIR_FORECAST))
    if expected is not None:
        outdoor_c = expected if now is None else np.r_[now, expected[1:]]
    elif now is not None:
        outdoor_c = now
    else:
        raise inputs.fault(f"it has no outdoor temperature; connect {AIR} or {AIR_FORECAST}")
    if (extreme := np.abs(outdoor_c).max()) > _AIR_LIMIT_C:
        raise inputs.fault(f"the outdoor temperature is {extreme:g} away from 0; give it in °C")
    return outdoor_c


def _only(inputs: Inputs, name: str, given: list[Floats]) -> Floats | None:
    if len(given) > 1:
        raise inputs.fault(f"{' and '.join(inputs.by_attribute[name])} give {name}; connect one")
    return given[0] if given else None


def _takes(kind: type[DeviceKind]) -> list[str]:
    names = [PRICE, PRICES, SET, LIMIT]
    return [*names, AIR, AIR_FORECAST] if kind.needs_weather else names


def _gives(kind: type[DeviceKind]) -> list[str]:
    names = ["P[MW]", "Q[MVar]", *RANGE, "P_mismatch[MW]"]
    if kind.has_deadline:
        return [*names, "SoC", "E_unmet[MWh]"]
    if issubclass(kind, StorageKind):
        is_building = kind.needs_weather and not issubclass(kind, StorageDevice)
        return [*names, "T_indoor[C]" if is_building else "SoC"]
    return names


def _description(kind: type[DeviceKind]) -> ModelDescription:
    values = [*(each.name for each in kind.parameters), *(each.name for each in kind.keys)]
    params = [*FLEET_KEYS, *_OWN_PARAMS, *values]
    if kind.cost_parameters:
        params.append("cost")
    return {"public": True, "params": params, "attrs": [*_takes(kind), *_gives(kind)]}
