"""`[grid]` without a case, and generators that are given twice."""

import pytest

import flexmarket
from hosting import street

TIME = {"start": "2024-01-15 00:00", "zone": "UTC", "slot_minutes": 60, "slots": 2}
COAL = {"bus": 0, "name": "coal", "price": 30, "available_mw": 100}
GAS = {"bus": 0, "name": "gas", "price": 80, "available_mw": 200}
CARS = {"name": "cars", "kind": "ev", "count": 10, "power_kw": 2000, "energy_kwh": 2000}
CARS |= {"arrival": "00:00", "stay_h": 2}


def merit_order(**tables):
    return {
        "time": TIME,
        "grid": {"generator": [COAL, GAS]},
        "demand": {"total_mw": [150, 60]},
        "market": {"kind": "nodal"},
    } | tables


@pytest.mark.parametrize("tables", [{}, {"receding": {"window_slots": 2, "every_slots": 1}}])
@pytest.mark.parametrize("place", [{}, {"bus": 0}, {"bus": "loads"}])
def test_a_merit_order_needs_no_network(tables, place):
    results = flexmarket.run(merit_order(fleet=[CARS | place], **tables), report=False)
    assert results.summary["total_cost"] == pytest.approx(30 * 180 + 80 * 50, rel=1e-4)
    assert results.buses.bus.tolist() == [0, 0]
    assert results.buses.price.tolist() == pytest.approx([80, 30], rel=1e-4)
    assert results.generators.generator.unique().tolist() == [1, 2]
    assert results.summary["remarks"] == results.summary["unused_grid_data"] == []


def test_its_folder_is_reported_checked_and_run_again(command, tmp_path):
    flexmarket.run(merit_order(fleet=[CARS]), tmp_path / "out")
    assert (tmp_path / "out" / "report.html").exists()
    assert "a single bus" in command("check", tmp_path / "out" / "scenario.toml").output
    again = flexmarket.run(tmp_path / "out" / "scenario.toml", report=False)
    assert again.summary["total_cost"] == pytest.approx(30 * 180 + 80 * 50, rel=1e-4)


def test_its_generators_start_and_trip():
    study = merit_order(market={"kind": "nodal", "commitment": "optimal"})
    study["event"] = [{"kind": "generator-trip", "generator": 1, "time": "2024-01-15 01:00"}]
    results = flexmarket.run(study, report=False)
    assert results.summary["total_cost"] == pytest.approx(30 * 100 + 80 * 110)


def test_an_import_price_gives_it_a_substation():
    study = merit_order(grid={"import_price": [50, 40], "generator": [GAS]})
    results = flexmarket.run(study, report=False)
    assert results.summary["total_cost"] == pytest.approx(50 * 150 + 40 * 60)


def test_another_market_supplies_it_like_no_grid():
    study = merit_order(grid={}, market={"kind": "tariff", "price": 3})
    assert flexmarket.run(study, report=False).summary["total_cost"] == pytest.approx(3 * 210)


def test_a_feeder_can_hang_from_it():
    study = merit_order(feeder=[{"name": "lane", "case": street(), "bus": 0, "total_mw": 0.03}])
    results = flexmarket.run(study, report=False)
    assert results.summary["total_cost"] == pytest.approx(30 * 160.03 + 80 * 50.03)
    assert 0.9 < results.summary["grid"]["min_vm_pu"] < 1


@pytest.mark.parametrize(
    ("grid", "said"),
    [
        ({}, "a nodal market needs a generator"),
        ({"generator": [GAS | {"bus": 1}]}, "1 is not in the grid"),
        ({"generator": [{"generator": 0, "price": 1}]}, "no generator 0 is in service"),
        ({"generator": [GAS], "security": "n-1"}, "no use for security"),
        ({"generator": [GAS], "power_flow": "ac"}, "no use for power_flow"),
    ],
)
def test_what_one_bus_cannot_have_is_refused(grid, said):
    with pytest.raises(flexmarket.InputError, match=said):
        flexmarket.run(merit_order(grid=grid))


def test_too_few_generators_are_a_shortage():
    with pytest.raises(flexmarket.NoSolutionError, match="coal"):
        flexmarket.run(merit_order(grid={"generator": [COAL]}))


def test_one_bus_has_no_hosting_capacity():
    with pytest.raises(flexmarket.InputError, match="a hosting capacity is that of a grid"):
        flexmarket.hosting_capacity(merit_order(fleet=[CARS]), "fleet.cars.count", 20)


@pytest.mark.parametrize(
    ("entry", "said", "cost"),
    [
        ({"generator": "gas", "price": 90}, "generator 2 gets its price twice", 9300),
        ({"generator": 2, "price": 90}, "overrules grid.generator[1]", 9300),
        (GAS | {"price": 70}, "the name 'gas' is given twice", 8300),
    ],
)
def test_a_generator_that_is_given_twice_is_remarked_on(entry, said, cost):
    results = flexmarket.run(merit_order(grid={"generator": [COAL, GAS, entry]}), report=False)
    (remark,) = results.summary["remarks"]
    assert remark.startswith("grid.generator[2]: ") and said in remark
    assert results.summary["total_cost"] == pytest.approx(cost)


def test_entries_may_add_to_one_another_and_overrule_the_file(tmp_path):
    (tmp_path / "units.csv").write_text("bus,name,price,available_mw\n0,gas,70,200\n")
    entries = [{"generator": "gas", "price": 80}, {"generator": "gas", "fuel": "methane"}]
    grid = {"generator_file": str(tmp_path / "units.csv"), "generator": entries}
    results = flexmarket.run(merit_order(grid=grid), report=False)
    assert results.summary["total_cost"] == pytest.approx(80 * 210)
    assert results.summary["remarks"] == []
