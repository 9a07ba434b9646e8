"""The price-curve and tariff markets, and the theorems of Algorithms 1 and 2."""

import json

import numpy as np
import pytest

import flexmarket
import oracles
from device_program import Ev
from flexmarket.devices.storage.model import StorageModel
from flexmarket.schemes.moves import StaySchedules, move_freely, move_whole
from one_price import BENT, LINE, Day, best_demand_mw, cost_of, price_of, random_day
from studies import schedules_kw

SCHEMES = ["equilibrium", "swaps", "one-shot", "flat", "time-greedy", "price-greedy"]


@pytest.mark.parametrize("seed", range(6))
def test_schemes_against_the_device_by_device_program(seed, tmp_path):
    day = random_day(seed)
    curve = [LINE, BENT][seed % 2]
    least = cost_of(curve, best_demand_mw(day), day.hours)
    summary = flexmarket.run(day.scenario(tmp_path, curve=curve, compare=SCHEMES)).summary
    for name, run in summary["compared"].items():
        excess = (run["total_cost"] - least) / run["cost_scale"]
        assert run["converged"] and -1e-8 <= excess <= run["gap"] + 1e-8
        assert run["gap"] <= 1e-6 or name not in ("equilibrium", "swaps")


@pytest.mark.parametrize("coordination", SCHEMES)
def test_every_device_has_a_feasible_schedule_its_bill_and_its_regret(coordination, tmp_path):
    day = random_day(11)
    scenario = day.scenario(tmp_path, curve=BENT, coordination=coordination)
    scenario["demand"]["renewable_mw"] = renewable_mw = np.linspace(0, 60, 16)
    results = flexmarket.run(scenario, schedules=True)
    power_mw = schedules_kw(results, "evs") / 1000
    net_mw = day.demand_mw - renewable_mw + power_mw.sum(axis=0)
    price = price_of(BENT, net_mw)
    assert net_mw.min() < 0 and results.buses.price.to_numpy() == pytest.approx(price)
    assert results.summary["total_cost"] == pytest.approx(cost_of(BENT, net_mw, day.hours))
    for ev, row, own_mw in zip(day.evs, results.devices.itertuples(), power_mw, strict=True):
        oracles.assert_ev_feasible(ev, own_mw, day.hours)
        bill = day.hours * price @ own_mw
        least = oracles.least_ev_bill(ev, price, 0, day.hours)
        assert (row.bill, row.regret) == pytest.approx((bill, bill - least), abs=1e-7)
        last = np.flatnonzero(own_mw > 1e-6 * ev.power_mw)[-1]
        assert row.finish_h == pytest.approx((last + 1) * day.hours)


@pytest.mark.parametrize("on_off", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_cost_falls_with_every_move(seed, on_off):
    day = random_day(seed)
    first, end, energy_mwh, rating_mw = np.array([ev[1:5] for ev in day.evs]).T
    need = energy_mwh / (rating_mw * day.hours)
    first = first.astype(np.int64)
    end = end.astype(np.int64)
    windows = StaySchedules(StorageModel(first, end, end_low=need), day.demand_mw, on_off)

    def demand_mw():
        return day.demand_mw + rating_mw @ windows.power(slice(None))

    moved = 0
    for row in [*range(len(need))] * 3:
        level = demand_mw()
        one = slice(row, row + 1)
        before = cost_of(BENT, level, day.hours)
        model = StorageModel(first[one], end[one], end_low=need[one])
        state = model, windows.offset[row:], windows.cells, rating_mw[one].copy(), level
        moves = move_whole(*state, 1.0) if on_off else move_freely(*state, 1.0, 1)[0]
        assert level == pytest.approx(demand_mw())
        after = cost_of(BENT, level, day.hours)
        assert after < before + 1e-9 if moves else after == before
        moved += before - after > 1e-6
    assert moved > 5


@pytest.mark.parametrize("seed", range(8))
def test_one_shot_is_on_off_and_fair_within_epsilon(seed, tmp_path):
    day = random_day(seed)
    curve = [LINE, BENT][seed % 2]
    twins = list(day.evs)
    slots = len(day.demand_mw)
    wider = [ev._replace(first_slot=ev.first_slot // 2, end_slot=slots) for ev in twins]
    day.evs.extend([*twins, *wider])
    scenario = day.scenario(tmp_path, curve=curve, coordination="one-shot")
    results = flexmarket.run(scenario, schedules=True)

    duty = schedules_kw(results, "evs") / results.devices.power_kw.to_numpy()[:, None]
    assert ((duty > 1e-12) & (duty < 1 - 1e-12)).sum(axis=1).max() == 1
    epsilon = results.summary["epsilon"]
    assert 0 < results.summary["max_regret"] == results.devices.regret.max() <= epsilon
    own, twin, wide = results.devices.bill.to_numpy().reshape(3, -1)
    assert np.abs(own - twin).max() <= epsilon and (wide - own).max() <= epsilon
    assert (np.diff(results.rounds.total_cost) < 0).all()


@pytest.mark.parametrize(
    "market",
    [
        {"curve": BENT},
        {"curve": [[0, -500], [100, -400]]},
        {"kind": "tariff", "price": 0},
        {"kind": "tariff", "price": [-5, 0, 0, 7] * 4},
    ],
)
def test_a_device_that_answers_its_own_signal_gets_just_its_schedule(market, tmp_path):
    day = random_day(3)
    scenario = day.scenario(tmp_path, coordination="one-shot", signals=True, **market)
    results = flexmarket.run(scenario, schedules=True)
    rng = np.random.default_rng(0)
    for (_, rows), ev, power_kw in zip(
        results.signals.groupby("device"), day.evs, schedules_kw(results, "evs"), strict=True
    ):
        assert rows.slot.tolist() == list(range(ev.first_slot, ev.end_slot))
        need = ev.energy_mwh / (ev.power_mw * day.hours)
        for _ in range(3):
            # However the device breaks ties.
            order = rows.slot.to_numpy()[np.lexsort((rng.random(len(rows)), rows.price))]
            duty = np.clip(need - np.arange(len(order)), 0, 1)
            assert power_kw[order] == pytest.approx(1000 * ev.power_mw * duty)


def test_devices_do_not_move_a_tariff(tmp_path):
    day = random_day(5)
    price = np.random.default_rng(5).uniform(-20, 60, 16)
    scenario = day.scenario(tmp_path, kind="tariff", price=price, compare=SCHEMES)
    results = flexmarket.run(scenario)
    assert results.buses.price.tolist() == price.tolist()
    bills = sum(oracles.least_ev_bill(ev, price, 0, day.hours) for ev in day.evs)
    least = bills + day.hours * price @ day.demand_mw
    for name, run in results.summary["compared"].items():
        assert run["total_cost"] - run["gap"] * run["cost_scale"] == pytest.approx(least)
        assert (run["gap"] > 1e-9) == (name in ("flat", "time-greedy"))


def test_batteries_flatten_demand_and_show_in_the_grids_flows():
    battery = {"name": "b", "kind": "battery", "count": 10, "bus": 3, "power_kw": 20_000}
    results = flexmarket.run(
        {
            "time": {"start": "2030-01-01", "slot_minutes": 60, "slots": 4},
            "grid": {"case": "pjm5"},
            "demand": {"total_mw": [400, 600, 450, 550]},
            "market": {"kind": "price-curve", "curve": LINE, "gap": 1e-10},
            "fleet": [battery | {"capacity_kwh": 40_000, "initial_kwh": 10_000}],
        }
    )
    assert results.system.demand_mw.tolist() == pytest.approx([500] * 4, abs=0.05)
    assert results.buses.groupby("slot").price.nunique().eq(1).all()
    flows = results.branches.pivot(index="slot", columns=["from_bus", "to_bus"], values="flow_mw")
    at_3 = results.buses.query("bus == 3")
    assert (flows[2, 3] - flows[3, 4]).tolist() == pytest.approx(
        (at_3.inflexible_mw + at_3.flexible_mw).tolist()
    )


@pytest.mark.parametrize("coordination", [*SCHEMES, "broadcast", "single-valley"])
def test_no_scheme_needs_a_fleet(coordination, tmp_path):
    scenario = Day(1.0, np.array([30.0, 50.0]), []).scenario(tmp_path, coordination=coordination)
    results = flexmarket.run(scenario | {"fleet": []}, tmp_path / "out")
    assert results.buses.price.tolist() == pytest.approx([21, 27])
    assert results.summary["gap"] == 0


@pytest.mark.slow
def test_fleets_in_other_processes_give_the_same_result(tmp_path):
    evs = [Ev(0, 0, 16, energy_mwh, 2.0, 0) for energy_mwh in (1.2, 3.0, 5.5)]
    compare = ["swaps", "broadcast", "single-valley"]
    scenario = random_day(1)._replace(evs=evs).scenario(tmp_path, compare=compare)
    scenario["market"] |= {"coordination": "one-shot", "signals": True}
    here, there = (flexmarket.run(scenario | {"mosaik": {"fleets": f}}) for f in ("python", "cmd"))
    assert all(table.equals(there.tables[name]) for name, table in here.tables.items())
    for name in compare:
        assert here.summary["compared"][name]["gap"] == there.summary["compared"][name]["gap"]


BATTERY = "{name='b', kind='battery', count=1, capacity_kwh=2, initial_kwh=1, power_kw=1}"
DENSITY = "{name='d', kind='density', energy_mwh=5, task_h=3, start_h=2}"


@pytest.mark.parametrize(
    ("assignments", "expected"),
    [
        (["market.curve=[[0, 5], [10, 5]]"], "curve[1]: [10.0, 5.0] does not rise above"),
        (["market.curve=[[9, 5], [3, 8]]"], 'use kind = "tariff"'),
        (["market.curve=[[0, 5]]"], "at least 2 items"),
        ([f"fleet.0={BATTERY}"], 'these do more; use "equilibrium"'),
        (["fleet.0.discomfort=1"], 'knows no discomfort; set discomfort = 0, or use "equilibrium"'),
        ([f"fleet.0={DENSITY}"], 'fleet is a density; use "equilibrium"'),
        (["market.compare=broadcast"], 'some leave earlier; use "one-shot"'),
        (["market.coordination=single-valley"], 'some leave earlier; use "one-shot"'),
        ([f"fleet.0={DENSITY}", "market.coordination=broadcast"], 'use "single-valley"'),
        (["market.signal=1"], 'only coordination = "broadcast" uses it'),
        (["market.signals=true", "market.coordination=swaps"], 'coordination = "one-shot"'),
    ],
)
def test_what_does_not_fit_is_refused_with_what_would(assignments, expected, command):
    sets = [word for each in ["fleet.0.count=50", *assignments] for word in ("--set", each)]
    result = command("run", "two-million-evs", *sets)
    assert result.exit_code == 2 and expected in result.stderr, result.stderr


def test_the_reference_case(shared):
    folder = shared / "cases/one-price"
    expected = json.loads((folder / "expected.json").read_text())
    overrides = {"market.compare": ["swaps", "one-shot"]}
    results = flexmarket.run(folder / "scenario.toml", overrides=overrides)
    swaps, one_shot = results.summary["compared"].values()
    for run in (results.summary, swaps):
        assert run["total_cost"] == pytest.approx(expected["total_cost"], rel=2e-6)
    assert results.buses.price.tolist() == pytest.approx(expected["price"], rel=1e-3)
    assert one_shot["max_regret"] <= one_shot["epsilon"]


@pytest.mark.slow
def test_two_million_evs_meet_the_reference_figures():
    summary = flexmarket.run("two-million-evs").summary
    runs = [summary, *summary["compared"].values()]
    bills = [run["fleets"]["evs"]["mean_bill"] for run in runs]
    assert bills == pytest.approx([1.749, 2.246, 2.492], rel=5e-3)
    costs = [run["total_cost"] / 1e6 for run in runs]
    assert costs == pytest.approx([29.954, 30.400, 31.175], rel=1e-4)
    assert summary["max_regret"] <= summary["epsilon"] < 2e-6
