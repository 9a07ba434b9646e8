"""Each best-response kernel against a linear program, and the swaps against their promise."""

import numpy as np
import pytest

from aggregating import (
    aggregator_of,
    make_devices,
    random_batteries,
    random_evs,
    random_prices,
    settled,
)
from flexmarket.protocol.quantities import Prices
from flexmarket.protocol.signals import Quote
from flexmarket.schemes.swapping import Margins, take_turns


@pytest.mark.parametrize("draw", [random_evs, random_batteries])
@pytest.mark.parametrize("seed", range(25))
def test_best_response_matches_a_linear_program(draw, seed):
    rng = np.random.default_rng(seed)
    slots = int(rng.integers(1, 16))
    hours = rng.choice([0.25, 1 / 3, 2.0])
    prices = random_prices(rng, slots)
    devices, members, (bill_of, least_bill_of, assert_feasible) = draw(rng, slots, hours)

    _, bills, power_kw = settled(members, prices, prices)

    terms = prices.price, prices.reserve_price, hours
    least = [least_bill_of(device, *terms) for device in devices]
    for device, power_mw, expected in zip(devices, power_kw / 1000, least, strict=True):
        assert_feasible(device, power_mw, hours)
        assert bill_of(device, power_mw, *terms) == pytest.approx(expected, abs=1e-7)
    assert bills.bill == pytest.approx(least, abs=1e-7)
    assert bills.regret.max() < 1e-9
    summed = aggregator_of(members).answer(0, Quote(prices))
    assert summed.bill(prices, hours) == pytest.approx(sum(least), abs=1e-6)


@pytest.mark.parametrize("draw", [random_evs, random_batteries])
@pytest.mark.parametrize("seed", range(25))
def test_the_sum_of_the_classes_is_that_of_their_simulated_schedules(draw, seed):
    rng = np.random.default_rng(seed)
    slots = int(rng.integers(1, 30))
    classes = aggregator_of(draw(rng, slots, 0.5)[1]).fleet.responses.classes
    prices = random_prices(rng, slots)
    # Rounded prices have ties.
    for each in (prices, Prices(prices.price.round(-1), prices.reserve_price.round(-1))):
        found = classes.flexible(each)
        expected = classes.priced(each).totals
        for name in ("power_mw", "reserve_mw", "own_cost"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-9)


@pytest.mark.parametrize("draw", [random_evs, random_batteries])
@pytest.mark.parametrize("seed", range(10))
def test_swaps_at_fixed_prices_lower_each_bill_to_the_least(draw, seed):
    rng = np.random.default_rng(seed)
    prices = random_prices(rng, 10)
    devices, members, (bill_of, least_bill_of, assert_feasible) = draw(rng, 10, 0.5)
    tasks = aggregator_of(members).fleet.responses.tasks
    terms = (prices.price, prices.reserve_price, 0.5)
    rating_mw = tasks["rating_kw"] / 1000
    power = members.baseline(tasks, "flat") / tasks["rating_kw"][:, None]
    margins = Margins(prices.price.copy(), prices.reserve_price.copy(), *np.zeros((3, 10)))

    def bills():
        return np.array(
            [
                bill_of(x, mw, *terms)
                for x, mw in zip(devices, power * rating_mw[:, None], strict=True)
            ]
        )

    before = bills()
    while take_turns(members.model(tasks), power, rating_mw, margins, 1, 1e-9):
        assert (bills() <= before + 1e-9).all()
        before = bills()

    assert before == pytest.approx([least_bill_of(each, *terms) for each in devices], abs=1e-6)
    for device, power_mw in zip(devices, power * rating_mw[:, None], strict=True):
        assert_feasible(device, power_mw, 0.5)


@pytest.mark.parametrize(
    ("arrival_h", "departure_h", "energy_kwh", "expected_kw", "unmet_kwh"),
    [
        (0.5, 3.25, 15, [0, 10, 5, 0], 0),  # it fits into the whole slots
        (0.5, 3.25, 23, [2, 10, 10, 1], 0),  # the rest goes to both ends, by their length
        (0.5, 3.25, 30, [5, 10, 10, 2.5], 2.5),
        (1.2, 1.7, 4, [0, 4, 0, 0], 0),  # inside one slot
        (1.5, 2.5, 20, [0, 5, 5, 0], 10),  # no whole slot
        (2.0, 2.0, 3, [0, 0, 0, 0], 3),
        (-3.0, 1.0, 8, [0, 0, 0, 0], 0),  # it was full before the run began
        (-3.0, 1.0, 32, [2, 0, 0, 0], 0),
        (2.0, 6.0, 30, [0, 0, 10, 10], 0),  # the rest comes after the run
        (5.0, 9.0, 30, [0, 0, 0, 0], 0),
    ],
)
def test_a_stay_that_does_not_match_the_slots(
    arrival_h, departure_h, energy_kwh, expected_kw, unmet_kwh
):
    names = "arrival", "departure", "energy_kwh", "power_kw", "discomfort"
    numbers = np.array([[arrival_h], [departure_h], [energy_kwh], [10], [0]], float)
    members = make_devices("ev", dict(zip(names, numbers, strict=True)), 1.0, 4)
    prices = Prices(np.array([1.0, 2, 3, 4]), np.zeros(4))

    totals, bills, power_kw = settled(members, prices, prices)

    assert power_kw[0] == pytest.approx(expected_kw)
    assert 1000 * totals.power_mw == pytest.approx(expected_kw)
    assert bills.bill[0] == pytest.approx(prices.price @ expected_kw / 1000)
    assert bills.unmet_kwh[0] == pytest.approx(unmet_kwh)
