"""What a coordination is: a way in which a market and its aggregators come to agree."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from flexmarket.aggregators.planners.classes import DeviceClasses
from flexmarket.arrays import Rows
from flexmarket.coordination.agreement import Agreement, ClearedWindow, fix_schedules
from flexmarket.coordination.negotiation import Negotiation, Options
from flexmarket.devices import DeviceKind
from flexmarket.markets.market import Market
from flexmarket.protocol.signals import Exchange


class Coordination(ABC):
    """One is made for each run, so it may remember its earlier windows."""

    serves: ClassVar[type[DeviceKind]] = DeviceKind
    """The ability that a kind of device needs for it."""
    plans_ahead: ClassVar[bool] = True
    """If not, its windows have one slot."""
    needs_whole_run: ClassVar[bool] = False
    needs_single_devices: ClassVar[bool] = False
    """If so, a user's own aggregator cannot take part."""
    is_eager: ClassVar[bool] = False
    """Whether devices put nothing off beyond a window."""

    def __init__(self, whole_run: Market, options: Options) -> None:
        self.whole_run = whole_run
        self.options = options

    @abstractmethod
    def clear(self, negotiation: Negotiation) -> Exchange[ClearedWindow]:
        """Agree on one window's schedules and prices."""

    @staticmethod
    def objection(classes: DeviceClasses) -> str | None:
        """If it `needs_single_devices`: why these do not fit, and which coordination would."""
        return None

    def findings(self) -> dict[str, object]:
        """What it adds to the summary, after the last window."""
        return {}

    def set_beside_flat(self, rows: Rows, flat: Rows) -> None:  # noqa: B027
        """A chance to note how a slot differs from the same one without flexibility."""


class Scheme(Coordination):
    """A coordination that plans many slots. Each ends in `fix_schedules`, which proves the gap."""

    @abstractmethod
    def negotiate(self, negotiation: Negotiation) -> Exchange[Agreement]:
        """Find the prices, and what each aggregator is to run."""

    def clear(self, negotiation: Negotiation) -> Exchange[ClearedWindow]:
        agreement = yield from self.negotiate(negotiation)
        return (yield from fix_schedules(negotiation, agreement))
