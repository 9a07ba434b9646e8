"""The axis of what is traded, its form in JSON, and the bill."""

import numpy as np
import pytest

from flexmarket.protocol.quantities import Prices, Totals
from flexmarket.protocol.traded import EARNS, ENERGY, OWN_COST, BillItem, make_bill
from flexmarket.protocol.wire import BadMessageError, from_wire, to_wire

PRICES = Prices(np.array([10.0, 30.0]), np.array([4.0, 0.0]))
TOTALS = Totals(np.array([2.0, -1.0]), np.array([1.5, 3.0]), own_cost=7.0)


def test_a_bill_is_energy_less_reserve_plus_the_own_cost():
    bill = make_bill(TOTALS.amounts(PRICES, 0.5))
    assert bill.payment == 0.5 * (10 * 2 - 30 * 1) - 0.5 * 4 * 1.5
    assert bill.total == bill.payment + 7 == TOTALS.bill(PRICES, 0.5)


def test_a_bill_has_only_the_items_that_it_is_given():
    amounts = {"energy_cost": np.array([5.0, 6.0]), "bonus": np.array([1.0, 8.0])}
    amounts |= {"other": np.ones(2), OWN_COST: np.array([0.0, 0.5])}
    bill = make_bill(amounts, [ENERGY, BillItem("bonus", EARNS)])
    assert bill.payment.tolist() == [4.0, -2.0]
    assert bill.total.tolist() == [4.0, -1.5]


def test_each_row_has_its_own_key_in_json():
    assert to_wire(PRICES) == {"price": [10.0, 30.0], "reserve_price": [4.0, 0.0]}
    assert from_wire(Prices, to_wire(PRICES)) == PRICES
    sent = {"power_mw": [2, -1], "reserve_mw": [1.5, 3], "discomfort": 7, "is_provisional": False}
    assert to_wire(TOTALS) == sent
    assert to_wire(from_wire(Totals, sent, 2)) == sent


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        ({"power_mw": [1, 2]}, "it has no `reserve_mw`"),
        ({"power_mw": [1, 2], "reserve_mw": [0]}, "`reserve_mw` has 1 values; send 2"),
        ({"power_mw": [1, 2], "reserve_mw": [0, -1]}, "`reserve_mw` holds -1"),
        ({"power_mw": [1], "reserve_mw": [0], "own_cost": 1}, "unknown key 'own_cost'"),
    ],
)
def test_a_fault_is_named_by_its_key(sent, expected):
    with pytest.raises(BadMessageError, match=expected):
        from_wire(Totals, sent)
