"""What devices must do in a window of slots, and what comes of a schedule."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Column, Floats, Ints
from flexmarket.protocol.contract import Contract, Tariff
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.traded import UPWARD_RESERVE, Traded

RowChoice = slice | Ints
CostFunction = Callable[[Ints, Floats], Floats]
"""A user's cost, for some of an aggregator's devices and an amount for each."""
_IN_THE_MARKET = Contract()


@dataclass(frozen=True)
class Window:
    """Some slots of a run, as the devices see them."""

    start: int
    slots: int
    slot_hours: float
    end: int | None
    """The slot by which devices have to be where they should be. In a plan it is the window's end,
    and in a slot that is carried out it is the run's. None if devices do not look ahead."""
    known_slots: int = 1
    """Stays that begin within so many slots are known."""
    uses_forecast: bool = False
    """Later stays and the weather are as forecast, not as they will be."""
    eager: bool = False
    """Devices do in it all that they can, and not just their share."""
    contract: Contract = _IN_THE_MARKET
    is_imposed: bool = False
    """Devices keep to their schedules even if that leaves a need unmet, as a site's limit may."""

    @classmethod
    def to_plan(
        cls, start: int, slots: int, slot_hours: float, foresees: bool, eager: bool = False
    ) -> Window:
        """A window to be planned, with perfect foresight or else with forecasts."""
        return cls(
            start,
            slots,
            slot_hours,
            end=start + slots,
            known_slots=slots if foresees else 0,
            uses_forecast=not foresees,
            eager=eager,
        )

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.slots)

    @property
    def tariff(self) -> Tariff | None:
        """In these slots, if the devices are behind a meter."""
        tariff = self.contract.tariff
        return None if tariff is None else tariff.over(self.span)

    def retail(self, prices: Prices) -> Prices:
        """The prices that the devices face, given the market's."""
        tariff = self.tariff
        return prices if tariff is None else tariff.retail(prices.price)


class FixedPower(NamedTuple):
    """Power that is drawn whatever the prices are, as sparse entries."""

    row: Ints
    slot: Ints
    power_kw: Floats


_NO_FIXED_POWER = FixedPower(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True)
class Constraints:
    """The limits of some devices in a window: a row for each device, or for each stay of one.

    `tasks["name"]` gives a column or a series.
    """

    window: Window
    device: Ints
    """Each row's device. Rows that only stand for a forecast come last. They have −1 − n, where n
    is the device that is expected."""
    columns: Mapping[str, Column]
    """Each has a value for every row, or just one for all."""
    series: Mapping[str, Floats] = field(default_factory=dict)
    """Each has a value for every slot of the window."""
    key: Ints | None = None
    """What tells a row apart from one window to the next, if its device does not."""
    fixed: FixedPower = _NO_FIXED_POWER
    cost_function: CostFunction | None = None

    def __len__(self) -> int:
        return len(self.device)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name] if name in self.columns else self.series[name]

    @property
    def keys(self) -> Ints:
        return self.device if self.key is None else self.key

    @property
    def real_device(self) -> Ints:
        """Each row's device, also for those that are only expected."""
        return np.where(self.device < 0, -1 - self.device, self.device)

    def first_slot(self) -> Constraints:
        """The same limits, in a window of one slot and without fixed power."""
        series = {name: x[:1] for name, x in self.series.items()}
        window = replace(self.window, slots=1)
        return replace(self, window=window, series=series, fixed=_NO_FIXED_POWER)

    def take(self, rows: RowChoice) -> Constraints:
        """Some of the rows, without their fixed power."""
        count = len(self)
        columns = {name: x[rows] if len(x) == count else x for name, x in self.columns.items()}
        return replace(
            self,
            device=self.device[rows],
            columns=columns,
            key=None if self.key is None else self.key[rows],
            fixed=_NO_FIXED_POWER,
        )


@dataclass(frozen=True)
class Trajectory:
    """What happens when devices follow a schedule. Matrices are rows × slots."""

    power_kw: Floats
    """The power that is really drawn."""
    state: Mapping[str, Floats] = field(default_factory=dict)
    """At the end of each slot."""
    reserve_kw: Floats | None = None
    """The reserve that is offered. None means that there is none."""
    cost: Floats | None = None
    """Each row's own cost over the window, such as discomfort or wear."""

    @property
    def end_state(self) -> dict[str, Floats]:
        """The state after the last slot."""
        return {name: values[:, -1] for name, values in self.state.items()}

    def offered_kw(self, reserve: Traded) -> Floats | None:
        """The room that is offered in the direction of one of `RESERVES`."""
        return {UPWARD_RESERVE: self.reserve_kw}[reserve]


class PowerRange(NamedTuple):
    """What each row can draw in one slot and still meet its needs, and which rows move first.

    When more power is wanted, a row rises by `step_kw` for each unit by which a common threshold
    passes its `rise_order`. When less is wanted, it falls in the same way by its `fall_order`.
    """

    least_kw: Floats
    most_kw: Floats
    step_kw: Floats
    rise_order: Floats
    fall_order: Floats


TotalResponse = Callable[[Constraints, Floats, Prices], Totals]
"""The weighted sum of some classes' best responses, found without keeping a schedule for each."""


class Classes(NamedTuple):
    """A few rows that stand for many: each row's schedule is a weighted sum of some classes'."""

    tasks: Constraints
    corners: Ints
    """Each row's classes."""
    weights: Floats
    total: TotalResponse | None = None


class Observations(NamedTuple):
    """What a kind reports of slots that were carried out. Names say how values combine.

    A name that begins with `min_` or `max_` keeps the extreme. Otherwise `by_slot`, which goes into
    the table `fleets`, is summed over the rows if it is in MW or MWh, and else averaged. `by_row`
    is summed over the run for the table `devices`. The summary has that sum, or for `mean_…` the
    mean.
    """

    by_slot: Mapping[str, Floats] = {}
    by_row: Mapping[str, Floats] = {}
