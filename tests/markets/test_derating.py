"""A generator whose available output is below its minimum cannot run."""

import pytest

import flexmarket
from small_systems import Plant, one_bus_study
from unit_commitment import by_unit


def derated(folder, available_mw, **market):
    plants = [Plant(10, 100, min_mw=40), Plant(50, 200)]
    entries = [{"generator": 1, "available_mw": [100, available_mw, 100]}]
    return one_bus_study(folder, [100] * 3, plants, entries, **market)


@pytest.mark.parametrize("receding", [None, {"window_slots": 2}])
@pytest.mark.parametrize("commitment", ["all", "optimal", "given"])
def test_it_stops(commitment, receding, tmp_path):
    if commitment == "given":
        (tmp_path / "on.csv").write_text("1,2\n1,1\n1,1\n1,1\n")
        commitment = {"file": str(tmp_path / "on.csv")}
    results = flexmarket.run(derated(tmp_path, 30, commitment=commitment) | {"receding": receding})
    assert by_unit(results, "on")[0].tolist() == [True, False, True]
    assert results.summary["total_cost"] == pytest.approx(200 * 10 + 100 * 50)


def test_it_runs_with_just_its_minimum_available(tmp_path):
    results = flexmarket.run(derated(tmp_path, 40, commitment="optimal"))
    assert results.summary["total_cost"] == pytest.approx(240 * 10 + 60 * 50)
