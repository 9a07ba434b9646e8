"""Units keep their state from window to window, through failures and through a resume."""

import numpy as np
import pytest

import flexmarket
from flexmarket.coordination.negotiation import Search
from flexmarket.cosim.world import Job, simulate
from flexmarket.scenario.build import RunBuilder
from resuming import assert_same, interrupt
from studies import by_bus
from unit_commitment import assert_costed_again, by_unit, optimum, random_study, scenario_of


def receding(study, folder, window=6, every=2, on=None, **market):
    scenario = scenario_of(study, folder, on, **{"commitment": "optimal", **market})
    return scenario | {"receding": {"window_slots": window, "every_slots": every}}


@pytest.mark.parametrize("commitment", ["all", "given", "optimal"])
def test_full_windows_give_the_run_in_advance(commitment, tmp_path):
    study = random_study(1, is_secured=True)
    on = optimum(study)[1] if commitment == "given" else None
    scenario = receding(study, tmp_path, 8, 3, on, commitment=commitment, commitment_gap=1e-4)
    results = flexmarket.run(scenario)
    ahead = flexmarket.run(scenario | {"receding": None})
    for key in ("total_cost", "co2_t", "starts"):
        assert results.summary[key] == pytest.approx(ahead.summary[key], rel=1e-5)
    assert by_bus(results, "price") == pytest.approx(by_bus(ahead, "price"), abs=1e-3)
    uplift = ahead.summary["payments"]["uplift"]
    assert results.summary["payments"]["uplift"] == pytest.approx(uplift, rel=1e-4)
    assert_costed_again(study, results)


def test_a_given_stop_is_prepared_beyond_the_window(tmp_path):
    study = random_study(3, devices=0)
    on = np.ones((5, 8), bool)
    on[0, 5:] = False
    assert_costed_again(
        study, flexmarket.run(receding(study, tmp_path, 1, 1, on, shortage_price=999))
    )


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_wrong_forecasts_and_failures_break_no_rule(seed, tmp_path):
    study = random_study(seed, slots=12, is_secured=seed % 2)
    scenario = receding(study, tmp_path, shortage_price=2000, commitment_gap=0.02)
    scenario["receding"] |= {"foresight": "forecast", "demand_error": 0.15}
    scenario["event"] = [
        {"kind": "generator-trip", "generator": 1, "time": "2030-03-04 15:00", "duration_h": 1},
        {"kind": "line-outage", "branch": 2, "time": "2030-03-04 19:00", "duration_h": 2},
    ]
    results = flexmarket.run(scenario)
    assert not by_unit(results, "on")[0, 3] and results.system.reserve_delivered_mw[3] > 0
    assert not (results.generators.delivered_mw * ~results.generators.on).any()
    assert_costed_again(study, results, tripped=1)


@pytest.mark.slow
def test_ctrl_c_in_a_search_keeps_the_finished_windows(tmp_path, monkeypatch):
    scenario = receding(random_study(2, slots=12), tmp_path, compare=["flat"])
    out = tmp_path / "out"
    slots = []

    def stop_the_search(_, latest):
        if isinstance(latest, Search) and len(slots) >= 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(
            Job(RunBuilder(scenario).check(), out, on_round=stop_the_search, on_slot=slots.append)
        )
    assert list(out.glob("*/checkpoint.zip"))
    interrupt(scenario, out, 9, monkeypatch, resume=True)
    assert_same(flexmarket.run(scenario, out, resume=True), flexmarket.run(scenario))
