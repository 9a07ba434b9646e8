"""One signal for all: the broadcast test, and the single valley."""

import numpy as np
import pytest

import flexmarket
from device_program import Ev
from one_price import LINE, Day, best_demand_mw, cost_of


def always_available(seed, copies=1):
    """Sorted demand rises by uneven steps, so that some populations fit and some do not."""
    rng = np.random.default_rng(seed)
    demand_mw = rng.permutation(30 + np.cumsum(rng.uniform(1.5, 5, 12)))
    needs = rng.uniform(0.2, 11, 6) if seed % 2 else rng.integers(1, 12, 6)
    evs = [
        Ev(0, 0, 12, 0.5 * need * power, power, 0)
        for need, power in zip(needs, rng.uniform(0.3, 2.5, 6), strict=True)
    ]
    return Day(0.5, demand_mw, evs * copies)


@pytest.mark.slow
def test_the_test_holds_just_when_no_device_has_regret(tmp_path):
    verdicts = []
    for seed in range(40):
        day = always_available(seed)
        market = {"coordination": "broadcast"}
        if seed % 4 == 3:
            market["signal"] = day.demand_mw + np.random.default_rng(seed).normal(0, 2, 12)
        results = flexmarket.run(day.scenario(tmp_path, **market))
        verdict = results.summary["broadcast"]
        assert verdict["holds"] == (results.devices.regret.max() == 0), seed
        assert verdict["holds"] == (verdict["margin_mw_per_h"] >= 0) == (not verdict["failing_q_h"])
        if verdict["holds"]:
            least = cost_of(LINE, best_demand_mw(day), day.hours)
            assert results.summary["total_cost"] == pytest.approx(least, rel=1e-9)
        verdicts.append(verdict["holds"])
    assert 8 < sum(verdicts) < 32


@pytest.mark.parametrize(
    ("count", "holds", "pareto"),
    [(40, True, True), (60, True, False), (100, True, False), (101, False, False)],
)
def test_the_verdict_on_a_ramp(count, holds, pareto, tmp_path):
    """Demand rises by 10 MW a slot, and all devices of 0.1 MW stop after two slots."""
    day = Day(1.0, np.array([60.0, 30, 50, 40]), [Ev(0, 0, 4, 0.2, 0.1, 0)] * count)
    verdict = flexmarket.run(day.scenario(tmp_path, coordination="broadcast")).summary["broadcast"]
    assert (verdict["holds"], verdict["pareto_optimal"]) == (holds, pareto)
    assert verdict["failing_q_h"] == ([] if holds else [[2, 2]])
    assert verdict["largest_devices"] == 100
    assert verdict["margin_mw_per_h"] == pytest.approx(10 - 0.1 * count)
    assert verdict["rebound_peak_mw"] == pytest.approx(40 + 0.1 * count)
    assert verdict["largest_fall_mw"] == pytest.approx(max(0.1 * count - 10, 0))


def test_a_density_is_the_limit_of_many_devices():
    overrides = {"time.slot_minutes": 6, "time.slots": 240, "market.compare": []}
    density = flexmarket.run("broadcast-long-tasks", overrides=overrides)
    # With equal energies, the energy density of task times is their distribution.
    task_h = np.random.default_rng(0).normal(8.2, 1, 400_000)
    task_h = task_h[(task_h > 5) & (task_h < 11)]
    q_h = 0.1 * np.arange(240)[:, None]
    expected_mw = (np.clip((task_h[:50_000] - q_h) / 0.1, 0, 1) * 55_000 / task_h[:50_000]).mean(1)
    rows = density.buses.sort_values("inflexible_mw", kind="stable")
    assert rows.flexible_mw.to_numpy() == pytest.approx(expected_mw, abs=50)


@pytest.mark.parametrize("source", ["built-in", "operator's file"])
@pytest.mark.slow
def test_the_reference_falls(source, request):
    overrides = {"market.compare": []}
    if source != "built-in":
        file = request.getfixturevalue("shared") / "data/series/neso_demanddata_2019.csv"
        overrides["demand.total_mw"] = {"file": file, "column": "ND", "interpolate": "linear"}
    long, mixed = (
        flexmarket.run(f"broadcast-{name}-tasks", overrides=overrides).summary["broadcast"]
        for name in ("long", "mixed")
    )
    assert long["largest_fall_mw"] < 35
    assert mixed["largest_fall_mw"] == pytest.approx(5250, rel=5e-3)


@pytest.mark.slow
def test_the_reference_valley():
    results = flexmarket.run("single-valley")
    verdict = results.summary["single_valley"]
    valley = results.valley
    assert verdict["exists"] and verdict["t0_h"] == pytest.approx(4.357, abs=0.02)
    left_h = np.interp([2, 4, 6, 8], valley.q_h, valley.theta_left_h)
    assert left_h == pytest.approx([3.449, 2.916, 2.686, 1.952], abs=0.02)
    assert results.summary["gap"] < 1e-9 < results.summary["compared"]["price-greedy"]["gap"]


@pytest.mark.slow
def test_a_flatter_valley_narrowly_fails():
    overrides = {"demand.total_mw.values": [39_000, 30_000, 39_000]}
    verdict = flexmarket.run("single-valley", overrides=overrides).summary["single_valley"]
    assert not verdict["exists"] and 0 < verdict["fails_at_q_h"] < 12
    assert verdict["t0_h"] == pytest.approx(4.217, abs=0.02)


@pytest.mark.slow
def test_a_valley_is_said_to_exist_just_when_it_leaves_no_gap(tmp_path):
    verdicts = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        demand_mw = 10 + (np.arange(8) - rng.uniform(2, 5)) ** 2 + rng.uniform(0, 4, 8)
        evs = [Ev(0, int(first), 8, 2 * mw, mw, 0) for first, mw in rng.uniform(0, 3, (2, 2))]
        scenario = Day(1.0, demand_mw, evs).scenario(tmp_path, coordination="single-valley")
        summary = flexmarket.run(scenario).summary
        verdicts.append(summary["single_valley"]["exists"])
        assert verdicts[-1] == (summary["gap"] <= 1e-6), seed
    assert 3 < sum(verdicts) < 22


def test_the_largest_population_within_the_gap_just_reaches_it():
    def run(energy_mwh):
        overrides = {"market.compare": [], "fleet.0.energy_mwh": energy_mwh}
        coarse = {"time.slot_minutes": 6, "time.slots": 240}
        return flexmarket.run("broadcast-long-tasks", overrides=overrides | coarse).summary

    most_mwh = run(55_000)["broadcast"]["within_gap"]["largest_energy_mwh"]
    assert run(most_mwh)["gap"] == pytest.approx(1e-6, rel=1e-3)
    assert not run(1.01 * most_mwh)["broadcast"]["within_gap"]["holds"]


def test_what_would_be_misread_is_refused(tmp_path):
    scenario = always_available(0).scenario(tmp_path, coordination="broadcast")
    brief = {"count": 1, "arrival": "12:00", "stay_h": 0.25, "energy_kwh": 1, "power_kw": 9}
    with pytest.raises(flexmarket.InputError, match="some only briefly"):
        flexmarket.run(scenario, overrides={"fleet.0": {"name": "b", "kind": "ev", **brief}})
    (tmp_path / "f.csv").write_text("task_h,energy_mwh\n1,5\n2,5\n")
    density = {"name": "d", "kind": "density", "file": tmp_path / "f.csv"}
    summary = flexmarket.run(scenario, overrides={"fleet.0": density}).summary
    assert summary["fleets"]["d"]["energy_mwh"] == pytest.approx(10)
    for more in ({"energy_mwh": 100}, {"start_h": {"low": 0, "high": 1}}):
        with pytest.raises(flexmarket.InputError, match="give this as a column"):
            flexmarket.run(scenario, overrides={"fleet.0": density | more})
