"""What an aggregator has under contract: a fleet's devices, or sites behind their meters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from flexmarket.aggregators.device_group import DeviceGroup
from flexmarket.aggregators.planners.planner import Planner, Schedules
from flexmarket.aggregators.standing_plan import StandingPlan
from flexmarket.arrays import State
from flexmarket.devices.tasks import Window
from flexmarket.protocol.contract import Contract
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.signals import FixedSchedules, FixSchedules, Statement


class Portfolio(ABC):
    """It lasts for the run, gives each window its planner, and bills what is carried out."""

    groups: Sequence[DeviceGroup]
    contract: Contract
    slot_hours: float
    draws_ahead: bool
    """Whether `draw` takes more than one slot."""

    @abstractmethod
    def open(self, window: Window) -> None:
        """Begin to plan a window from the devices' real state."""

    @property
    @abstractmethod
    def planner(self) -> Planner:
        """Of the open window. If none was opened, that is the whole run."""

    @property
    @abstractmethod
    def window(self) -> Window:
        """The one that `planner` plans."""

    @abstractmethod
    def fix_schedules(
        self, schedules: Schedules, signal: FixSchedules, is_final: bool
    ) -> FixedSchedules:
        """Bill the window's schedules, and prove their regret. Final ones are carried out."""

    @abstractmethod
    def keep(self, schedules: Schedules, plan: StandingPlan) -> None:
        """Put the window's schedules into the plan that the devices follow."""

    @abstractmethod
    def peek(self, plan: StandingPlan, slot: int) -> Totals:
        """What the devices are about to draw in a slot."""

    @abstractmethod
    def draw(self, plan: StandingPlan, slot: int, prices: Prices, call: float) -> Totals:
        """Carry out a slot for each price, and deliver the share `call` of the reserve."""

    @abstractmethod
    def statement(self) -> Statement:
        """Its figures over the run so far."""

    @abstractmethod
    def power_mw(self, slot: int) -> float | None:
        """What the devices drew in a slot that was just carried out; None while rounds go on."""

    @abstractmethod
    def state(self) -> State:
        """What a checkpoint keeps."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a checkpoint."""
