"""A stage that trades ahead of another: the ledger bills Σ Δt·(p₁·q₁ + p₂·(q₂ − q₁))."""

import numpy as np
import pytest

import flexmarket
from flexmarket.results.states import decode, encode
from flexmarket.scenario import build
from flexmarket.simulation.ledger import Ledger, Position, Trade
from flexmarket.simulation.loop import Simulation
from flexmarket.simulation.stage import MarketStage

EVS = {"name": "evs", "kind": "ev", "count": 10, "bus": 3, "energy_kwh": 9e3, "power_kw": 7e3}
EVS |= {"arrival": "13:00", "stay_h": 4}
STUDY = {"time.slots": 12, "time.slot_minutes": 30, "fleet": [EVS], "event": []}
STUDY |= {"receding.window_slots": 12, "receding.every_slots": 4}
# For each of the first four hours. The rows are energy and reserve.
BOUGHT_MW = np.array([[10.0, 0.0, 30.0, 20.0], [0.0, 5.0, 2.0, 0.0]])
PRICE = np.array([[12.0, 50.0, 7.0, -3.0], [1.0, 4.0, 9.0, 2.0]])


class Hourly(MarketStage):
    """Before the run, the fleet buys some energy and sells some reserve."""

    name = "hourly"

    def run_slot(self, slot, books):
        yield from ()
        if slot == 0:
            rows = len(self.market.bus_numbers) + 1
            at_first_bus_mw = np.zeros((rows, 4))
            at_first_bus_mw[0] = BOUGHT_MW[0]
            market = {"energy_bought": Trade(at_first_bus_mw, np.tile(PRICE[0], (rows, 1)))}
            books.ledger.enter(Position(0, 1.0, {0: Trade(BOUGHT_MW, PRICE)}, market))
        return {}


def with_hourly_stage(stages):
    [last] = stages
    return Simulation([Hourly(last.coordination, last.participants, last.forecast, print), last])


def test_a_position_is_paid_at_its_own_prices_and_the_rest_at_the_later_ones(monkeypatch):
    alone = flexmarket.run("pjm5-week", overrides=STUDY)
    monkeypatch.setattr(build, "Simulation", with_hourly_stage)
    both = flexmarket.run("pjm5-week", overrides=STUDY)

    def gain(row, later_price):
        hourly_price = np.reshape(later_price, (-1, 2)).mean(axis=1)[:4]
        return BOUGHT_MW[row] @ (PRICE[row] - hourly_price)

    price = both.tables["buses"].pivot(index="slot", columns="bus", values="price")
    before = alone.summary["fleets"]["evs"]
    after = both.summary["fleets"]["evs"]
    energy = gain(0, price[3].to_numpy()) / 10
    reserve = gain(1, both.tables["system"].reserve_price.to_numpy()) / 10
    assert after["mean_energy_cost"] == pytest.approx(before["mean_energy_cost"] + energy)
    assert after["mean_reserve_income"] == pytest.approx(before["mean_reserve_income"] + reserve)
    assert after["mean_bill"] == pytest.approx(before["mean_bill"] + energy - reserve)
    assert both.summary["payments"]["energy_bought"] == pytest.approx(
        alone.summary["payments"]["energy_bought"] + gain(0, price.iloc[:, 0].to_numpy())
    )
    assert both.summary["total_cost"] == pytest.approx(alone.summary["total_cost"])


def test_a_later_position_pays_for_its_change_also_after_a_checkpoint():
    def energy(first_slot, mw, price):
        trade = Trade(np.array([mw, [0.0, 0.0]]), np.array([price, [0.0, 0.0]]))
        return Position(first_slot, 0.5, {0: trade})

    ledger = Ledger(0.5, participants=1)
    ledger.enter(energy(0, [4.0, 6.0], [10.0, 20.0]))
    resumed = Ledger(0.5, participants=1)
    resumed.restore(decode(encode(ledger.state())))
    resumed.enter(energy(1, [5.0, 2.0], [30.0, 40.0]))
    expected = 0.5 * (4 * 10 + 6 * 20 + (5 - 6) * 30 + 2 * 40)
    assert resumed.mean_bill([0], devices=1).payment == expected


def test_the_gap_counts_the_devices_regret_in_every_window():
    """Flat schedules have one round in each window, and all costs here are positive."""
    changes = {"market.coordination": "flat", "market.compare": [], "receding.every_slots": 2}
    results = flexmarket.run("pjm5-week", overrides=STUDY | changes, report=False)
    rounds = results.tables["rounds"]
    regrets = rounds.gap * rounds.total_cost
    assert regrets.sum() > 1.5 * regrets.max()
    assert sum(results.summary["regret"].values()) == pytest.approx(regrets.sum())
    assert results.summary["gap"] == pytest.approx(regrets.sum() / rounds.total_cost.sum())
