"""The short cuts for many participants lead to the optimum of the device-by-device program."""

import numpy as np
import pytest

import device_program
import flexmarket
from flexmarket.coordination import accuracy, trial_prices
from flexmarket.coordination import offer_columns as pools
from flexmarket.markets import limits, nodal
from studies import as_scenario, by_bus, random_case


@pytest.mark.parametrize("seed", range(8))
def test_scattered_prices_and_late_limits_change_no_result(seed, tmp_path, monkeypatch):
    case = random_case(seed)
    optimum = device_program.solve(case)
    scenario = as_scenario(case, tmp_path, gap=1e-8)
    for module in (accuracy, pools, trial_prices):
        monkeypatch.setattr(module, "MANY_PARTICIPANTS", 0)
    monkeypatch.setattr(pools, "MANY_ANSWERS", 0)
    monkeypatch.setattr(nodal, "MANY_OFFERS", 0)
    monkeypatch.setattr(limits, "MANY_CELLS", 0)
    if not optimum.feasible:
        with pytest.raises(flexmarket.NoSolutionError):
            flexmarket.run(scenario)
        return
    results = flexmarket.run(scenario)
    assert results.summary["total_cost"] == pytest.approx(optimum.total_cost, rel=1e-6)
    assert (results.branches.flow_mw.abs() <= results.branches.limit_mw + 1e-5).all()
    is_unique = by_bus(results, "price_unique").astype(bool)
    assert np.abs(by_bus(results, "price") - optimum.price)[is_unique].max() < 0.1
