"""Who pays what. Each market stage leaves positions, and one ledger bills them all.

A stage charges its own prices p for the amount by which its position q differs from the one before:

    payment = Σ Δt·(p₁·q₁ + p₂·(q₂ − q₁) + …)

The last position is what was really drawn. With a single stage, this is Σ Δt·p·q.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Floats, State
from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.traded import OWN_COST, TRADED, Bill, make_bill
from flexmarket.simulation.outturn import Outturn

BILL_LINES = (*(each.account for each in TRADED), OWN_COST)


class Trade(NamedTuple):
    """Quantities and their prices. Both have a column for each slot."""

    mw: Floats
    price: Floats

    def repeated(self, times: int) -> Trade:
        """The same in slots that are so many times shorter."""
        return Trade(np.repeat(self.mw, times, axis=1), np.repeat(self.price, times, axis=1))


@dataclass(frozen=True)
class Position:
    """What a stage has traded ahead of delivery."""

    first_slot: int
    """Of the run."""
    slot_hours: float
    """Of the trades. It is a whole number of the run's slots."""
    participants: Mapping[int, Trade]
    """By each one's index. The rows are those of `TRADED`."""
    market: Mapping[str, Trade] = field(default_factory=dict)
    """By the keys of `Market.payments`. The rows are those of `Clearing.all_prices`."""


class Ledger:
    """The participants' bills, and the market's payments as a whole."""

    def __init__(self, slot_hours: float, participants: int) -> None:
        self._slot_hours = slot_hours
        self._lines = [dict.fromkeys(BILL_LINES, 0.0) for _ in range(participants)]
        self.payments: dict[str, float] = {}
        self._held = _HeldQuantities()

    def enter(self, position: Position) -> None:
        """Bill a position, and hold it until a later stage replaces it."""
        times = round(position.slot_hours / self._slot_hours)
        for index, own in position.participants.items():
            trade = own.repeated(times)
            change_mw = self._held.replace(_holder(index), position.first_slot, trade.mw)
            self._charge(index, Totals(traded_mw=change_mw), Prices(traded=trade.price))
        for account, own in position.market.items():
            trade = own.repeated(times)
            change_mw = self._held.replace(account, position.first_slot, trade.mw)
            self._pay(account, self._worth(change_mw, trade.price))

    def deliver(self, outturn: Outturn) -> None:
        """Bill what was really drawn. What was held for those slots is sold at the same prices."""
        for index, totals in enumerate(outturn.totals):
            prices = outturn.prices[index]
            self._charge(index, totals, prices)
            held_mw = self._held.take(_holder(index), outturn.first_slot, prices.traded.shape)
            if held_mw.any():
                self._charge(index, Totals(traded_mw=-held_mw), prices)
        all_prices = outturn.clearing.all_prices
        for account, amount in outturn.payments.items():
            held_mw = self._held.take(account, outturn.first_slot, all_prices.shape)
            self._pay(account, amount - self._worth(held_mw, all_prices))

    def mean_lines(self, participants: list[int], devices: int) -> dict[str, float]:
        """The `BILL_LINES` of some participants, for each of their devices."""
        return {
            line: sum(self._lines[index][line] for index in participants) / max(devices, 1)
            for line in BILL_LINES
        }

    def mean_bill(self, participants: list[int], devices: int) -> Bill[float]:
        return make_bill(self.mean_lines(participants, devices))

    def state(self) -> State:
        return {"lines": self._lines, "payments": self.payments, "held": self._held.state()}

    def restore(self, state: State) -> None:
        self._lines = [{line: own.get(line, 0.0) for line in BILL_LINES} for own in state["lines"]]
        self.payments = state["payments"]
        self._held.restore(state["held"])

    def _charge(self, index: int, totals: Totals, prices: Prices) -> None:
        for line, amount in totals.amounts(prices, self._slot_hours).items():
            self._lines[index][line] += amount

    def _pay(self, account: str, amount: float) -> None:
        self.payments[account] = self.payments.get(account, 0.0) + amount

    def _worth(self, mw: Floats, price: Floats) -> float:
        return self._slot_hours * float(np.vdot(mw, price))


def _holder(participant: int) -> str:
    return f"participant {participant}"


class _HeldQuantities:
    """Each holder's latest position, in the slots that are still to be delivered."""

    def __init__(self) -> None:
        self._by_holder: dict[str, dict[int, Floats]] = defaultdict(dict)

    def take(self, holder: str, first_slot: int, shape: tuple[int, ...]) -> Floats:
        """Remove the position in some slots, and return it as rows × slots."""
        held_mw = np.zeros(shape)
        if by_slot := self._by_holder.get(holder):
            for column in range(shape[1]):
                held_mw[:, column] = by_slot.pop(first_slot + column, 0.0)
        return held_mw

    def replace(self, holder: str, first_slot: int, mw: Floats) -> Floats:
        """Hold a new position, and return how much larger it is than the old one."""
        change_mw = mw - self.take(holder, first_slot, mw.shape)
        self._by_holder[holder].update(enumerate(mw.T, start=first_slot))
        return change_mw

    def state(self) -> State:
        return {
            holder: {"slots": list(by_slot), "mw": np.array(list(by_slot.values()))}
            for holder, by_slot in self._by_holder.items()
        }

    def restore(self, state: State) -> None:
        for holder, own in state.items():
            self._by_holder[holder] = dict(zip(own["slots"], own["mw"], strict=True))
