"""`[receding]`, and `[[event]]` with a class for each kind of event."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from flexmarket import horizon as kinds
from flexmarket.scenario.schema.base import Section, Whole, by_kind
from flexmarket.scenario.schema.series import Series


class Receding(Section):
    """`[receding]`: the windows of a receding run, and its forecasts."""

    window_slots: Whole = Field(ge=1)
    """The length of a plan. It is cut at the run's end."""
    every_slots: Whole = Field(default=1, ge=1)
    """How often the market clears."""
    foresight: Literal["perfect", "forecast"] = "perfect"
    """Whether plans rest on the real series or on forecasts. Events are never foreseen."""
    demand_forecast_mw: Series | None = None
    """The demand that the market plans with, rescaled like the real one."""
    renewable_forecast_mw: Series | None = None
    """What the market plans with in place of `demand.renewable_mw`, which has to be given."""
    demand_error: float = Field(default=0.0, ge=0, le=1)
    """The standard deviation of a seeded error in demand 24 hours ahead, as a share."""
    renewable_error: float = Field(default=0.0, ge=0, le=1)
    """The same for `demand.renewable_mw`, and for wind and solar generators."""
    outdoor_forecast_c: Series | None = None
    """The outdoor temperature that buildings plan with."""
    outdoor_error_c: float = Field(default=0.0, ge=0, le=20)
    """The standard deviation of its seeded error 24 hours ahead."""
    bidding: Literal["competitive", "strategic", "market"] = "competitive"
    """How curtailable fleets bid for shortfalls. With "market" they answer its prices instead."""


class Event(Section):
    """`[[event]]`: it occurs at a `time`, or at random with `rate_per_day`."""

    kind: str
    """It decides the other keys."""
    time: str | None = None
    """When it occurs, as in "2019-01-15 18:00"."""
    rate_per_day: float | None = Field(default=None, gt=0, le=1000)
    """How often it occurs on average. For arrivals and departures, the rate is per EV."""


class LastingEvent(Event):
    """An event that lasts for a while."""

    duration_h: float | None = Field(default=None, gt=0)
    """How long it lasts. Absent: until the run ends."""


class GeneratorTrip(LastingEvent):
    """A generator fails, and the reserve is called."""

    kind: str = kinds.TRIP
    generator: Whole
    """The generator's number."""
    element: str | None = None
    """Its pandapower table, if two generators share the number."""


class LineOutage(LastingEvent):
    """A line or a transformer fails."""

    kind: str = kinds.OUTAGE
    branch: Whole
    """The branch's number."""
    element: str | None = None
    """Its pandapower table, if two branches share the number."""


class RenewableShortfall(LastingEvent):
    """Some of the renewable output is missing."""

    kind: str = kinds.SHORTFALL
    share: float = Field(default=1.0, gt=0, le=1)
    """The share of `demand.renewable_mw` that is lost."""


class MessageDelay(LastingEvent):
    """The market's signals reach a fleet late, or never."""

    kind: str = kinds.MESSAGES
    fleet: str | None = None
    """The fleet's name. Absent: every fleet."""
    delay_slots: Whole | None = Field(default=None, ge=1)
    """How late they arrive. Absent: they are lost."""


class EarlyDeparture(Event):
    """EVs leave before their time."""

    kind: str = kinds.DEPARTURE
    fleet: str | None = None
    """The fleet's name. Absent: every fleet of EVs."""
    share: float | None = Field(default=None, gt=0, le=1)
    """The share of the suitable EVs that it affects. It goes with `time`, not with a rate."""


class PlugIn(EarlyDeparture):
    """EVs that are away come for an extra stay, unannounced."""

    kind: str = kinds.PLUG_IN
    energy_kwh: float = Field(gt=0)
    """What each of them has to charge."""
    stay_h: float = Field(gt=0)
    """How long each of them stays."""


EVENTS = by_kind(
    GeneratorTrip, LineOutage, RenewableShortfall, MessageDelay, EarlyDeparture, PlugIn
)
