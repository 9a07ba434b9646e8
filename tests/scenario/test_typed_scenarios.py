"""The typed classes are the schema, and objects from Python go along with a stored scenario."""

import shutil
import tomllib

import numpy as np
import pandapower.networks
import pandas as pd
import pytest

import flexmarket as fm
import pool_pump
from flexmarket.devices import KINDS
from flexmarket.examples import builtin_scenarios
from flexmarket.scenario import schema
from flexmarket.scenario.documents.document import read_document
from flexmarket.scenario.schema.devices import FLEETS

HOURS = pd.date_range("2024-01-15", periods=6, freq="h", tz="Europe/Berlin")
TIME = {"start": HOURS[0], "zone": "Europe/Berlin", "slot_minutes": 60, "slots": 6}
PRICES = pd.Series([50.0, 20, 10, 30, 60, 70], HOURS)
CARS = pd.DataFrame(
    {"arrival": HOURS[[0, 1, 3]], "stay_h": [4, 4, 3], "energy_kwh": [14, 7, 1 / 3], "bus": 2}
)
PUBLIC = [x for x in map(fm.__getattr__, fm.__all__) if isinstance(x, type)]


def study(**tables):
    cars = fm.EV(name="cars", devices=CARS.drop(columns="bus"), power_kw=7)
    given = {"time": fm.Time(**TIME), "market": fm.TariffMarket(price=PRICES), "fleet": [cars]}
    return fm.Scenario(**given | tables)


@pytest.mark.parametrize("name", builtin_scenarios())
def test_a_built_in_scenario_is_the_same_after_loading_and_saving(name, tmp_path):
    scenario = fm.Scenario.load(name)
    assert fm.Scenario.load(scenario.save(tmp_path / "copy.toml")) == scenario
    assert read_document(scenario).content == read_document(name).content
    assert fm.Scenario(**scenario.model_dump(exclude_unset=True, warnings="error")) == scenario


def test_every_key_has_a_docstring_and_every_table_and_kind_a_public_class():
    for table in (each for each in PUBLIC if issubclass(each, schema.Section)):
        assert table.__doc__
        assert not [x for x, y in table.model_fields.items() if not y.description and x != "kind"]
    assert fm.Scenario.model_fields.keys() == schema.TopLevel.model_fields.keys()
    assert {*schema.MARKETS.values(), *schema.EVENTS.values(), *FLEETS.values()} <= set(PUBLIC)
    for name, kind in KINDS.items():
        if kind.__module__.startswith("flexmarket."):
            assert FLEETS[name].parameters() == kind.parameters


def test_pandas_objects_give_the_bills_that_are_worked_out_by_hand():
    as_dictionary = {
        "time": TIME,
        "market": {"kind": "tariff", "price": PRICES},
        "fleet": [
            {"name": "cars", "kind": "ev", "devices": CARS.drop(columns="bus"), "power_kw": 7}
        ],
    }
    for scenario in (study(), as_dictionary):
        bills = fm.run(scenario).devices.bill
        assert bills.tolist() == pytest.approx([7 * 0.03, 7 * 0.01, 0.01], rel=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda cars: cars.assign(arrival=cars.arrival.dt.tz_localize(None)),
        lambda cars: cars.assign(arrival=cars.arrival.dt.tz_convert("Asia/Tokyo")),
        lambda cars: cars.assign(arrival=cars.arrival.astype(str)),
        lambda cars: cars.assign(arrival=cars.arrival.dt.time),
        lambda cars: cars.assign(stay_h=pd.to_timedelta(cars.stay_h, "h")),
        lambda cars: cars.assign(stay_h=cars.stay_h.astype("category"), note=["a", 1, None]),
        lambda cars: cars.convert_dtypes(),
        lambda cars: cars.set_index("arrival"),
        lambda cars: cars.set_axis([7, 7, 2]),
    ],
)
def test_a_dataframe_in_another_form_gives_the_same_bills(change):
    overrides = {"fleet.cars.devices": change(CARS.drop(columns="bus"))}
    bills = fm.run(study(), overrides=overrides).devices.bill
    assert bills.tolist() == pytest.approx([7 * 0.03, 7 * 0.01, 0.01])


def test_a_dataframe_of_one_column_is_no_series_and_a_profile_may_be_one():
    roofs = fm.PV(name="roofs", devices=pd.DataFrame({"power_kw": [2, 3]}), profile=0 * PRICES + 1)
    assert fm.run(study(fleet=[roofs])).fleets.power_mw.tolist() == pytest.approx([-0.005] * 6)


@pytest.mark.slow
def test_a_moved_results_folder_runs_again_also_into_itself(tmp_path, command):
    net = pandapower.networks.case33bw()
    net.line.loc[0, "length_km"] = 1.7
    scenario = study(
        grid=fm.Grid(case=net, import_price=PRICES),
        market=fm.NodalMarket(),
        fleet=[fm.EV(name="../cars", devices=CARS, power_kw=7)],
    )
    first = fm.run(scenario, tmp_path / "first", schedules=True)
    assert not any(name.startswith("given") for name in first.tables)
    seconds = fm.run(scenario, first.folder, schedules=True, resume=True).summary["seconds"]
    assert seconds == first.summary["seconds"]
    moved = shutil.move(first.folder, tmp_path / "moved")
    assert "flexmarket-given" not in (moved / "scenario.toml").read_text()
    for _ in range(2):
        assert command("run", moved, "--out", moved, "--set", "mosaik.fleets=python").exit_code == 0
    for again in (fm.open_results(moved), fm.run(scenario, overrides={"mosaik.fleets": "cmd"})):
        assert again.buses.vm_pu.values == pytest.approx(first.buses.vm_pu.values, abs=1e-12)
        assert again.devices.bill.values == pytest.approx(first.devices.bill.values)


def test_a_net_is_stored_as_it_is_at_the_time(tmp_path):
    scenario = study(grid=fm.Grid(case=(net := pandapower.networks.case9())))
    for load_mw in (80.0, 90.0):
        net.load["p_mw"] = load_mw
        written = tomllib.loads(scenario.save(tmp_path / "study.toml").read_text())
        assert pandapower.from_json(tmp_path / written["grid"]["case"]).load.p_mw[0] == load_mw


def test_a_saved_scenario_can_be_moved_with_its_files(tmp_path):
    (tmp_path / "here").mkdir()
    PRICES.rename_axis("time").to_frame("price").to_csv(tmp_path / "here/prices.csv")
    price = fm.SeriesFile(file=tmp_path / "here/prices.csv", column="price")
    study(market=fm.TariffMarket(price=price)).save(tmp_path / "here/study.toml")
    path = shutil.move(tmp_path / "here", tmp_path / "there") / "study.toml"
    assert tomllib.loads(path.read_text())["market"]["price"]["file"] == ["prices.csv"]
    assert fm.run(path).devices.bill.equals(fm.run(study()).devices.bill)


def test_a_key_can_be_changed_and_is_checked_again():
    scenario = study()
    (cars,) = scenario.fleet
    scenario.seed = 1
    cars.power_kw = 14
    scenario.market.price = 2 * PRICES
    scenario.fleet.append(fm.Fleet(name="pools", kind=pool_pump.PoolPump.name, count=1, power_kw=1))
    assert fm.run(scenario).devices.bill[0] == pytest.approx(14 * 0.02)
    with pytest.raises(fm.InputError, match=r"Time.slots: is 0"):
        scenario.time.slots = 0
    assert scenario.time.slots == 6


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: fm.EV(name="a", powr_kw=1), "EV.powr_kw: unknown key; did you mean 'power_kw'"),
        (lambda: fm.EV(name="a", power_kw=-1), "EV.power_kw: is -1, but must be above 0"),
        (lambda: fm.EV(name="a", power_kw=[1, 2]), "should be a number, a distribution or"),
        (lambda: fm.Time(start="2024-01-01"), "Time.slots: this key is required"),
        (lambda: fm.Fleet(name="a", kind="pool-pump", runh=1), "runh: unknown key.*'run_h'"),
        (lambda: fm.Fleet(name="a", kind="pool"), "'pool' is not a device kind"),
        (lambda: study(market={"kind": "nodl"}), "Scenario.market.kind: .*'nodal'"),
        (lambda: study(fleet=[{"kind": "pv", "name": 3}]), r"Scenario.fleet\[0\].name: is 3"),
        (lambda: fm.Demand(total_mw=pd.concat([PRICES] * 2, axis=1)), "choose a column"),
        (lambda: fm.run(study(), overrides={"fleet.0.devices": 9}), "should be a pandas DataFrame"),
        (lambda: fm.run(study(), overrides={"fleet.0.file": "a.csv"}), "this or file, not both"),
        (
            lambda: fm.run(study(), overrides={"fleet.0.devices": CARS.replace({7: np.nan})}),
            r"given-cars.*row 2, column 'energy_kwh'",
        ),
        (lambda: study(fleet=[fm.Hvac(name="a", cost=abs)]).save("x"), "abs> cannot be saved"),
    ],
)
def test_a_fault_names_its_place_and_the_fix(make, expected):
    with pytest.raises(fm.InputError, match=expected):
        make()


def test_a_notebook_shows_short_summaries_in_which_text_stays_text():
    long = fm.Demand(total_mw=pd.Series(1.0, pd.date_range("2024", periods=9000, freq="h")))
    scenario = study(name="<i>", demand=long)
    scenario.fleet[0].name = "<u>"
    results = fm.run(scenario)
    for html in (scenario._repr_html_(), results._repr_html_()):
        assert "<i>" not in html and "<u>" not in html and "&lt;u&gt;" in html and len(html) < 3000
    assert "power_kw=7" in repr(scenario) and len(repr(scenario)) < 1000
    assert f"{results.summary['total_cost']:,.2f}" in results._repr_html_()
