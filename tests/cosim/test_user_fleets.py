"""Fleets that users write, with the least that they may say, in each kind of market."""

import numpy as np
import pytest

from user_fleets import BASE_MW, CURVE, TIME, run, scripted, shifter

NAME = "User.mine"


def test_alone_it_fills_the_valley(tmp_path):
    results = run(tmp_path)
    assert results.fleets.power_mw.tolist() == pytest.approx([0, 2, 4, 0], abs=1e-4)
    assert results.summary["total_cost"] == pytest.approx((81 + 36 + 36 + 49) / 4)
    assert results.summary["fleets"][NAME]["kind"] == "external"
    assert results.summary["gap"] <= 1e-6 and results.devices.empty


def test_the_gap_counts_a_regret_that_it_does_not_state(tmp_path):
    summary = run(tmp_path, scenario=CURVE | {"market": CURVE["market"] | {"coordination": "flat"}})
    summary = summary.summary
    price = BASE_MW + 1.5
    regret = 0.5 * (1.5 * price.sum() - 6 * price.min())
    assert summary["regret"]["devices"] == pytest.approx(regret)
    assert summary["gap"] == pytest.approx(regret / ((price**2).sum() / 4))


def test_the_discomfort_of_its_quotes_counts_without_being_repeated(tmp_path):
    def reply(signal):
        return shifter(signal) | ({"discomfort": 5} if signal["kind"] == "quote" else {})

    assert run(tmp_path, reply).summary["total_cost"] == pytest.approx(50.5 + 5)


def test_it_follows_a_receding_horizon_beside_an_injection(tmp_path):
    class Shifter:
        left_mw = 6.0

        def __call__(self, signal):
            if signal["kind"] == "quote":
                return self.quote(signal)
            if signal["kind"] == "settle":
                quotes = [self.quote(signal | {"rule": r})["power_mw"] for r in signal["rules"]]
                self.plan = signal["weights"] @ np.array(quotes)
            if signal["kind"] == "draw":
                self.left_mw -= self.plan[0]
                return {"power_mw": self.plan[0]}
            return {}

        def quote(self, signal):
            quote = shifter(signal | {"kind": "quote"})
            return {"power_mw": np.array(quote["power_mw"]) * self.left_mw / 6}

    def wire(world, market_simulator, _):
        for name, attribute, mw in (("A", "P_load", 3), ("B", "P_load", 2), ("C", "P_gen", 4)):
            source = scripted(world, name, power_mw=mw)
            world.connect(source, market_simulator.Injection(), ("P[MW]", f"{attribute}[MW]"))

    results = run(tmp_path, Shifter(), CURVE | {"receding": {"window_slots": 4}}, wire=wire)
    assert results.fleets.power_mw.tolist() == pytest.approx([0, 2, 4, 0], abs=1e-2)
    assert results.summary["total_cost"] == pytest.approx((100 + 49 + 49 + 64) / 4, rel=1e-5)
    assert results.summary["fleets"][NAME]["mean_bill"] == pytest.approx(7 * 3, rel=1e-2)


def test_it_bids_beside_our_customers(tmp_path):
    def reply(signal):
        """Shedding q MW costs q² an hour."""
        if signal["kind"] == "enrol":
            needed_mw = np.array(signal["needed_mw"])
            return {"competitive": needed_mw, "strategic": 0 * needed_mw}
        if signal["kind"] == "bid":
            return {"offered_mw": signal["price"] / 2}
        if signal["kind"] == "idle":
            return {}
        shed_mw = np.dot(signal["prices"], signal["weights"]) / 2
        return {"power_mw": -shed_mw, "cost": shed_mw**2 * signal["slot_hours"], "regret": 0}

    scenario = {
        "time": TIME,
        "market": {"kind": "supply-function", "deficit_mw": [4, 0, 8, 2]},
        "fleet": [{"name": "ours", "kind": "curtailable", "count": 1, "linear": 0, "quadratic": 1}],
    }
    results = run(tmp_path, reply, scenario)
    assert results.buses.price.tolist() == pytest.approx([4, 0, 8, 2], rel=1e-5)
    fleets = results.summary["fleets"]
    assert fleets[NAME]["mean_bill"] == pytest.approx(fleets["ours"]["mean_bill"], rel=1e-5)


def test_it_answers_real_time_prices(tmp_path):
    class House:
        """Drawing l kWh costs (l − 10)² / 2."""

        def __call__(self, signal):
            if signal["kind"] == "bill":
                return {"cost": (self.load_kwh - 10) ** 2 / 2, "regret": 0}
            if signal["kind"] != "draw":
                terms = signal.get("terms", [signal | {"weight": 1}])
                self.load_kwh = sum(t["weight"] * max(10 - t["price"], 0) for t in terms)
            return {"load_kwh": self.load_kwh}

    market = {"kind": "real-time-pricing", "supply_mw": 0.012, "base_price": 100}
    results = run(tmp_path, House(), {"time": TIME, "market": market})
    assert results.fleets.power_mw.tolist() == pytest.approx([0.012] * 4, rel=1e-5)
    assert results.buses.price.tolist() == pytest.approx([4000] * 4, rel=1e-4)
    assert results.summary["total_cost"] == pytest.approx(4 * 8, rel=1e-4)
