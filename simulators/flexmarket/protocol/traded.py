"""What participants trade, and the one function that makes a bill.

`TRADED` is the first axis of `Prices` and of `Totals`. It has energy, and reserve once for each
direction. A device sells all its room in a direction, at the best price that is open to it. How
that room is shared among several reserve products is the market's affair, and does not show here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from flexmarket.arrays import Floats

Money = TypeVar("Money", float, Floats)
"""One amount, or one for each device, site or slot."""

PAYS = 1
EARNS = -1
OWN_COST = "discomfort_cost"
"""What the tables call all of a device's own costs, such as discomfort and wear."""


@dataclass(frozen=True, eq=False)
class BillItem:
    """One line of a bill."""

    account: str
    """What the tables call its amount."""
    sign: int
    """`PAYS` or `EARNS`, as the participant sees it."""


@dataclass(frozen=True, eq=False)
class Traded(BillItem):
    """Something that has a price and a quantity in each slot."""

    name: str
    price_key: str
    quantity_key: str
    """These two name its price and its quantity in messages and tables."""
    may_be_negative: bool = False


ENERGY = Traded(
    name="energy",
    sign=PAYS,
    account="energy_cost",
    price_key="price",
    quantity_key="power_mw",
    may_be_negative=True,
)
UPWARD_RESERVE = Traded(
    name="upward reserve",
    sign=EARNS,
    account="reserve_income",
    price_key="reserve_price",
    quantity_key="reserve_mw",
)
RESERVES = (UPWARD_RESERVE,)
TRADED = (ENERGY, *RESERVES)
ROW = {each: row for row, each in enumerate(TRADED)}
"""The position of each on the axis."""


@dataclass(frozen=True)
class Bill(Generic[Money]):
    """The money that changes hands, and the participant's own cost."""

    payment: Money
    own_cost: Money

    @property
    def total(self) -> Money:
        return self.payment + self.own_cost


def make_bill(amounts: Mapping[str, Money], items: Sequence[BillItem] = TRADED) -> Bill[Money]:
    """payment = Σ sign·amount over the items,   total = payment + own cost

    `amounts` has each item's account, and `OWN_COST` if there is one. Other keys are passed over.
    """
    payment: Any = 0.0
    for item in items:
        if item.sign == PAYS:
            payment = payment + amounts[item.account]
        else:
            payment = payment - amounts[item.account]
    own_cost: Any = amounts.get(OWN_COST, 0.0)
    return Bill(payment, own_cost)
