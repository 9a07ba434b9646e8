"""The one interface of every kind of device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import reduce
from operator import iadd
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from flexmarket.arrays import Column, Floats, Ints, Mask
from flexmarket.devices.parameters import Conflict, FleetKey, Parameter, Values
from flexmarket.devices.program import Program
from flexmarket.devices.tasks import (
    Classes,
    Constraints,
    CostFunction,
    Observations,
    PowerRange,
    Trajectory,
    Window,
)
from flexmarket.protocol.quantities import Prices
from flexmarket.timeline import Timeline

BEYOND_ANY_LIMIT = 1e12

KINDS: dict[str, type[DeviceKind]] = {}
"""Every kind that has been defined, by the name that `fleet.kind` gives."""


class Stays(Protocol):
    """The stays of devices that come and go. Times are hours from the run's start."""

    def between(self, after_h: float, until_h: float) -> tuple[Values, Ints]:
        """The stays that begin in this span, and their devices."""

    def expected(self, now_h: float, until_h: float) -> tuple[Values, Ints, float]:
        """A forecast of those from what is known now, and how many stays each one stands for."""


@dataclass(frozen=True)
class DeviceData:
    """All that the scenario says of one fleet's devices at one bus."""

    values: Values
    """One row for each device. Daily values are those of the first day."""
    numbers: Ints
    """Each device's position in its fleet."""
    timeline: Timeline
    series: Mapping[str, Floats] = field(default_factory=dict)
    """Those that the kind asks for, with a value for each slot of the run."""
    stays: Stays | None = None
    cost_function: CostFunction | None = None
    is_receding: bool = False
    """Whether events and wrong forecasts can upset a plan."""
    keys: Mapping[str, float | str] = field(default_factory=dict)
    """The fleet's keys that are not series."""
    forecasts: Mapping[str, Callable[[slice], Floats]] = field(default_factory=dict)
    """For series that can be wrongly forecast: what is expected of some slots at their start."""

    def series_in(self, window: Window) -> dict[str, Floats]:
        """Each series in a window's slots, as the window knows it."""
        slots = window.span
        series = {name: values[slots] for name, values in self.series.items()}
        if window.uses_forecast:
            series |= {name: forecast(slots) for name, forecast in self.forecasts.items()}
        return series

    @property
    def count(self) -> int:
        return len(self.numbers)


class DeviceEvent(NamedTuple):
    """An event that affects each device with the probability `share`."""

    kind: str
    share: float
    rng: np.random.Generator
    keys: Mapping[str, float]
    """Its other numbers in the scenario."""


class DeviceKind(ABC):
    """A kind of device. An instance holds the devices of one fleet at one bus, with their state.

    A subclass that has a `name` can be used in a scenario. It declares its `parameters`, and gives
    its `best_response`, its `baseline`, and its physics in `simulate`. Those three see nothing but
    the `Constraints` that they are given, since they are called on chunks of rows in several
    threads. A mix of two possible schedules has to be possible too, unless the kind has `restrict`.
    Power is in kW, and consumption is positive.
    """

    name: ClassVar[str]
    """What `fleet.kind` calls it."""
    parameters: ClassVar[tuple[Parameter, ...]]
    """The values that may differ from device to device."""
    keys: ClassVar[tuple[FleetKey, ...]] = ()
    """The keys that hold for a whole fleet."""
    needs_weather: ClassVar[bool] = False
    """If so, its series include "outdoor_c"."""
    possible_if: ClassVar[str] = "keep the distributions within the values' ranges"
    """The fix for distributions that give no valid device."""
    cost_parameters: ClassVar[tuple[str, ...]] = ()
    """The parameters that a cost function from Python may replace."""
    events: ClassVar[tuple[str, ...]] = ()
    """The kinds of event that `apply_event` takes."""
    figures: ClassVar[tuple[str, ...]] = ()
    """Those of its `columns` whose sums go into the summary."""
    slot_columns: ClassVar[tuple[str, ...]] = ()
    """If it has `slots_used`: the columns of its tasks that count slots from the window's start."""
    state_tables: ClassVar[tuple[str, ...]] = ("states",)
    has_deadline: ClassVar[bool] = False
    """Whether a device has a task to finish, so that `finish_h` means something."""
    is_continuum: ClassVar[bool] = False
    """Whether its rows are the cells of a density, and not devices."""
    can_draw: ClassVar[bool] = True
    takes_export_discount: ClassVar[bool] = False
    """Whether `best_response` heeds that of its `Prices`."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(self, data: DeviceData) -> None:
        self.data = data
        self.state: dict[str, Column] = self.initial_state()
        """All that changes during a run, and so goes into a checkpoint. Arrays are replaced, and
        never changed in place."""

    # Checks before the run

    @classmethod
    def conflicts(cls, values: Values) -> Iterator[Conflict]:
        """Rows whose values do not go together. A value that is not known yet is NaN."""
        return iter(())

    @classmethod
    def unwanted(cls, values: Values) -> Mask:
        """Rows that are valid in a file, but that a draw should not produce."""
        return np.zeros(len(next(iter(values.values()))), bool)

    def objections(self, plans_ahead: bool) -> Iterator[tuple[str, str]]:
        """Why these devices cannot run: a key of the fleet, and the problem with its fix."""
        return iter(())

    # The model

    def initial_state(self) -> dict[str, Column]:
        """By name, with a value for each device."""
        return {}

    def tasks(self, window: Window) -> Constraints:
        """The devices' limits in a window. By default: their values, their state and the series."""
        return Constraints(
            window,
            np.arange(self.data.count),
            {**self.data.values, **self.state},
            self.data.series_in(window),
            cost_function=self.data.cost_function,
        )

    @classmethod
    @abstractmethod
    def best_response(cls, tasks: Constraints, prices: Prices) -> Floats:
        """The schedule with the least bill, as rows × slots. Equal prices give equal schedules."""

    @classmethod
    @abstractmethod
    def baseline(cls, tasks: Constraints, name: str) -> Floats:
        """The schedule without flexibility, as rows × slots; `name` is "flat" or "time-greedy"."""

    @classmethod
    @abstractmethod
    def simulate(
        cls, tasks: Constraints, planned_kw: Floats, reserve_call: float = 0.0
    ) -> Trajectory:
        """Follow a schedule as nearly as the limits allow, less a share of the reserve.

        This is the kind's physics. It judges plans, and it carries them out.
        """

    def advance(self, tasks: Constraints, end_state: Mapping[str, Floats]) -> None:
        """Take on the state that `simulate` gave for the end of slots that were carried out."""
        self.state = self.state | dict(end_state)

    def apply_event(self, slot: int, event: DeviceEvent) -> tuple[int, float]:
        """Returns how many devices it affected, and the energy at stake in kWh."""
        raise NotImplementedError

    # What it reports

    def observe(self, tasks: Constraints, course: Trajectory) -> Observations:
        """Figures on slots that were carried out."""
        return Observations()

    def states(self, tasks: Constraints, course: Trajectory) -> Mapping[str, Floats]:
        """The state as its table shows it, with NaN where a row has none."""
        return course.state

    def columns(self) -> dict[str, Floats]:
        """More columns for the table `devices`, after the last slot."""
        return {}

    # Behind a meter

    @property
    def can_feed_in(self) -> bool:
        return True

    @classmethod
    def add_constraints(cls, program: Program, tasks: Constraints) -> None:
        """Write out the rows' limits, power and own costs, so that a site can plan them."""
        raise NotImplementedError

    def with_part_slots(self, tasks: Constraints, room_kw: Floats) -> Constraints | None:
        """The same rows, free to draw in the slots in which they arrive and leave.

        `room_kw` is what each row's meter lets in, as rows × slots. None if it has no such slots.
        """
        return None

    def keep_part_slots(self, tasks: Constraints, power_kw: Floats) -> None:
        """What rows from `with_part_slots` plan to draw in those slots becomes fixed power."""
        raise NotImplementedError

    def note_undelivered(self, devices: Ints, energy_kwh: Floats) -> None:  # noqa: B027
        """Some of the fixed power of these devices could not be drawn."""

    # Following a set point from another simulator

    @classmethod
    def nearest_kw(cls, tasks: Constraints, wanted_kw: Floats | float) -> Floats:
        """The power in the window's first slot that each row can draw instead."""
        planned_kw = np.full(len(tasks), wanted_kw)[:, None]
        return cls.simulate(tasks.first_slot(), planned_kw).power_kw[:, 0]

    @classmethod
    def power_range(cls, tasks: Constraints) -> PowerRange:
        """In the window's first slot. By default, all rows use the same share of their range."""
        least_kw = cls.nearest_kw(tasks, -BEYOND_ANY_LIMIT)
        most_kw = cls.nearest_kw(tasks, BEYOND_ANY_LIMIT)
        together = np.zeros(len(tasks))
        return PowerRange(least_kw, most_kw, most_kw - least_kw, together, together)

    @classmethod
    def needs_kwh(cls, tasks: Constraints) -> Floats:
        """What each row has yet to draw, if the kind `has_deadline`."""
        return np.zeros(len(tasks))

    # What only some kinds need, for speed or because they lose energy

    @classmethod
    def classes(cls, tasks: Constraints) -> Classes | None:
        """A few rows whose responses give those of all rows exactly, if there are such."""
        return None

    @classmethod
    def slots_used(cls, tasks: Constraints) -> tuple[Ints, Ints] | None:
        """Each row's first slot and the one after its last, if it does nothing outside those.

        A long window is then solved in short periods. The kind's `by_slot` figures must be sums.
        """
        return None

    @classmethod
    def mix(cls, tasks: Constraints, schedules_kw: Iterable[Floats], weights: Floats) -> Floats:
        """The schedule that a device runs when the market asks for a mix of several."""
        parts = (weight * each for weight, each in zip(weights, schedules_kw, strict=True))
        return reduce(iadd, parts)

    @classmethod
    def least_course(cls, tasks: Constraints, prices: Prices) -> Trajectory:
        """A course whose bill no possible schedule can beat. It proves the regret."""
        return cls.simulate(tasks, cls.best_response(tasks, prices))

    @classmethod
    def mixes_freely(cls, tasks: Constraints, lowest_net_price: Floats) -> bool:
        """Whether any mix of responses is possible, if price less reserve price is at least this.

        If not, a mix is made possible by `restrict`.
        """
        return True

    @classmethod
    def restrict(
        cls, tasks: Constraints, mixed_kw: Floats, lowest_net_price: Floats
    ) -> Constraints:
        """Make the choices that cannot be mixed, so that the rows together come near `mixed_kw`.

        Every response of the tasks that are returned, and every mix of those, is possible.
        """
        return tasks

    def copy(self) -> Self:
        """The same devices in the same state, for a run that goes its own way."""
        return copy(self)
