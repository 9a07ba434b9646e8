"""An aggregator's work grows with its classes, and its results do not depend on its chunks."""

import numpy as np
import pytest

from aggregating import aggregator_of, make_devices, random_evs, random_prices, settled
from flexmarket.aggregators import chunks
from flexmarket.aggregators.planners import classes
from flexmarket.protocol.quantities import FLAT


def test_classes_do_not_grow_with_the_devices():
    def classes(count):
        values = {
            "capacity_kwh": np.full(count, 25.0),
            "initial_kwh": np.random.default_rng(0).uniform(0, 25, count),
            "power_kw": np.full(count, 2.5),
        }
        return len(
            aggregator_of(make_devices("battery", values, 0.5, 48)).fleet.responses.classes.tasks
        )

    assert classes(1_000) == classes(50_000)


def test_chunks_and_threads_do_not_change_bills(monkeypatch):
    rng = np.random.default_rng(3)
    prices = random_prices(rng, 12)
    _, members, _ = random_evs(rng, 12, 0.5, count=50)
    whole_totals, whole_bills, _ = settled(members, FLAT, prices)
    monkeypatch.setattr(chunks, "CELLS_PER_CHUNK", 7 * 12)
    monkeypatch.setattr(classes, "MOST_CLASS_CELLS", 0)
    totals, bills, _ = settled(members, FLAT, prices)
    assert (bills.bill == whole_bills.bill).all() and (bills.regret == whole_bills.regret).all()
    assert totals.power_mw == pytest.approx(whole_totals.power_mw, rel=1e-12)
