"""A key is remarked on where a change to it leaves all results as they were, and only there."""

import json
from typing import NamedTuple

import pandas as pd
import pytest

import flexmarket
import matpower_cases
import pool_pump  # noqa: F401
from flexmarket.examples import builtin_scenarios
from flexmarket.scenario import schema
from flexmarket.scenario.build import RunBuilder
from flexmarket.scenario.ignored_keys import conditions
from flexmarket.scenario.ignored_keys.catalogue import CATALOGUE, conditions_of
from flexmarket.scenario.ignored_keys.remarks import ignored_keys
from flexmarket.scenario.schema.devices import FLEETS

START = "2024-01-15 00:00"
TIME = {"start": START, "slot_minutes": 60, "slots": 4}
PRICES = [200, 20, 300, 60]
EV = {
    "name": "a",
    "kind": "ev",
    "count": 3,
    "arrival": START,
    "stay_h": 4,
    "energy_kwh": 15,
    "power_kw": 10,
    "capacity_kwh": 40,
}
HEAT_PUMP = {
    "name": "a",
    "kind": "heat-pump",
    "count": 2,
    "power_kw": 3,
    "heat_loss_kw_per_c": 0.15,
    "heat_capacity_kwh_per_c": 8,
    "setpoint_c": 20,
}
TANK = {
    "name": "a",
    "kind": "water-heater",
    "count": 2,
    "power_kw": 3,
    "capacity_kwh": 4,
    "initial_kwh": 1,
    "draw_kwh_per_day": 24,
}
HOUSE = {
    "name": "a",
    "kind": "hvac",
    "count": 5,
    "power_kw": 3,
    "setpoint_c": 22,
    "initial_c": 26,
    "leak_per_h": 0.1,
    "gain_c_per_kwh": -1,
    "comfort_cost": 0.1,
}
PV = {"name": "a", "kind": "pv", "count": 2, "power_kw": 5, "profile": [0, 0.5, 1, 0.2]}
BATTERY = {"name": "a", "kind": "battery", "count": 2, "power_kw": 5}
BATTERY |= {"capacity_kwh": 10, "initial_kwh": 5}
MILLS = {"name": "a", "kind": "curtailable", "count": 3, "quadratic": 10, "limit_mw": 2}
LOG = {"name": "a", "kind": "ev", "file": "stays.csv", "stay_h": 2, "power_kw": 10}

TARIFF = {"demand.total_mw": [5, 6, 7, 8], "market": {"kind": "tariff", "price": PRICES}}
CURVE = TARIFF | {"market": {"kind": "price-curve", "curve": [[0, 0], [10, 100]]}}
NODAL = {"grid.case": "pjm5-units", "demand.total_mw": [620, 800, 560, 900], "market.kind": "nodal"}
FLEET_ON_GRID = NODAL | {"fleet": [EV | {"count": 30, "power_kw": 3e3, "energy_kwh": 5e3}]}
FLEET_ON_GRID |= {"fleet.a.capacity_kwh": None, "fleet.a.bus": 2}
LARGE_FLEET = FLEET_ON_GRID | {"fleet.a.power_kw": 2e4, "fleet.a.energy_kwh": 3e4}
TWO_BUSES = NODAL | {"grid.case": "grid.m", "demand.total_mw": [50, 250, 50, 250]}
REAL_TIME = {
    "market": {"kind": "real-time-pricing", "supply_mw": 0.005, "base_price": 50},
    "weather.outdoor_c": 32,
    "fleet": [HOUSE],
}
FORECAST = CURVE | {"receding": {"window_slots": 2, "foresight": "forecast"}}
COLD = {"weather.outdoor_c": 0, "fleet": [HEAT_PUMP]}
OPTIMAL = {"market.commitment": "optimal"}
SITE = TARIFF | {"site": [{"name": "s"}]}
LOST = {"kind": "message-delay", "time": "2024-01-15 02:00"}


def with_fleet(fleet, setting=TARIFF, **keys):
    return setting | {"fleet": [fleet | keys]}


def with_unit(setting=NODAL, **keys):
    return setting | {"grid.generator": [keys]}


class Case(NamedTuple):
    """`key` is ignored in `setting`, and counts after the changes in `cure`."""

    key: str
    values: list
    setting: dict
    cure: dict
    place: str = ""
    """Where the remark is, if that is not at the key."""


CASES = [
    Case("seed", [1, 2], with_fleet(EV), {"fleet.a.energy_kwh": {"low": 5, "high": 20}}),
    Case("seed", [1, 2], FORECAST, {"receding.demand_error": 0.2}),
    Case("seed", [1, 2], FLEET_ON_GRID, {"fleet.a.bus": "loads"}),
    Case("weather.outdoor_c", [0, 5], with_fleet(EV), {"fleet": [HEAT_PUMP]}),
    Case(
        "market.max_rounds",
        [1, 99],
        LARGE_FLEET | OPTIMAL | {"market.coordination": "price-greedy", "market.compare": "flat"},
        {"market.compare": "equilibrium", "market.commitment": None},
    ),
    Case(
        "market.reserve_offer",
        [[{"linear": 1}], [{"linear": 9}]],
        FLEET_ON_GRID,
        {"market.reserve_share": 0.2},
    ),
    Case("market.group_size", [1, 30], LARGE_FLEET, {"market.compare": "swaps"}),
    Case("market.commitment_gap", [1e-5, 0.5], NODAL, OPTIMAL),
    Case("market.commitment_seconds", [1e-9, 99], FLEET_ON_GRID, OPTIMAL),
    Case(
        "market.co2_price",
        [10, 90],
        NODAL,
        {"grid.generator": [{"generator": 1, "co2_t_per_mwh": 1}]},
    ),
    Case(
        "market.signal.scale",
        [2, 3],
        with_fleet(EV, CURVE, capacity_kwh=None, energy_kwh=20)
        | {"market.coordination": "broadcast", "market.signal.values": PRICES},
        {},
    ),
    Case(
        "market.step",
        [0.3, 0.6],
        REAL_TIME | {"market.coordination": "flat"},
        {"market.compare": "equilibrium"},
    ),
    Case(
        "market.slope",
        ["estimate", "exact"],
        REAL_TIME | {"market.coordination": "flat"},
        {"market.coordination": "equilibrium"},
    ),
    Case("grid.max_loading_percent", [50, 60], TWO_BUSES, {"grid.case": "pjm5"}),
    Case(
        "grid.import_price",
        [5, 6],
        with_unit(TWO_BUSES, generator=1, price=7) | {"grid.power_flow": "dc"},
        {"grid.generator.0.price": None},
    ),
    Case("grid.generator[0].start_cost", [1, 1e5], with_unit(generator=3), OPTIMAL),
    Case(
        "grid.generator[0].min_up_h",
        [1, 3],
        with_unit(TWO_BUSES | OPTIMAL, generator=2),
        {"grid.case": "minimum.m"},
    ),
    Case(
        "grid.generator[0].min_down_h",
        [1, 3],
        with_unit(TWO_BUSES | {"grid.case": "minimum.m"}, generator=2),
        OPTIMAL,
    ),
    Case(
        "grid.generator[0].ramp_mw_per_h",
        [100, 500],
        with_unit(TWO_BUSES | {"time.slots": 1, "demand.total_mw": 200}, generator=1),
        {"time.slots": 2, "demand.total_mw": [50, 200]},
    ),
    Case("grid.generator[0].element", ["gen", "sgen"], with_unit(generator="oil-1", price=9), {}),
    Case("demand.total_mw", [3, 4], CURVE | {"demand.peak_mw": 9}, {"demand.peak_mw": None}),
    Case(
        "demand.total_mw.scale",
        [2, 3],
        CURVE | {"demand.total_mw": {"values": [5, 6, 7, 8]}, "demand.peak_mw": 9},
        {"demand.total_mw.offset": 4},
    ),
    Case(
        "demand.total_mw",
        [3, 4],
        FORECAST | {"demand.peak_mw": 9, "receding.foresight": None},
        {"receding.foresight": "forecast", "receding.demand_forecast_mw": 5},
    ),
    Case(
        "receding.foresight",
        ["forecast", "perfect"],
        with_fleet(BATTERY, FORECAST),
        {
            "fleet": [EV | {"arrival": {"low": "00:10", "high": "02:00"}, "stay_h": 2}],
            "receding.window_slots": 4,
        },
    ),
    Case(
        "receding.demand_error",
        [0.1, 0.3],
        with_fleet(BATTERY, FORECAST) | {"demand.total_mw": 0},
        {"receding.demand_forecast_mw": 5},
    ),
    Case("receding.renewable_error", [0.1, 0.3], FORECAST, {"demand.renewable_mw": 2}),
    Case(
        "receding.renewable_error",
        [0.1, 0.3],
        with_unit(bus=2, fuel="gas", price=1, available_mw=[40, 50, 30, 60])
        | {"receding": FORECAST["receding"]},
        {"grid.generator.0.fuel": "wind"},
    ),
    Case("receding.outdoor_error_c", [1, 5], FORECAST, COLD),
    Case("receding.outdoor_forecast_c", [1, 5], FORECAST, COLD),
    Case(
        "receding.bidding",
        ["market", "competitive"],
        with_fleet(MILLS, FORECAST, tariff={"fee": 1}),
        {"fleet.a.tariff": None},
    ),
    Case(
        "fleet[a].quadratic",
        [10, 20],
        with_fleet(MILLS, FORECAST) | {"demand.renewable_mw": 2},
        {"event": [{"kind": "renewable-shortfall", "time": START}]},
        "fleet[a]",
    ),
    Case(
        "event[0].duration_h",
        [1, 2],
        with_fleet(BATTERY) | {"event": [LOST]},
        {"receding.window_slots": 4},
        "event[0]",
    ),
    Case("fleet[a].bus", ["loads", 0], with_fleet(EV), {}),
    Case("fleet[a].placement", ["random", "even"], FLEET_ON_GRID, {"fleet.a.bus": "loads"}),
    Case("fleet[a].zone", ["UTC", "Etc/GMT+1"], with_fleet(PV), {"fleet.0": EV}),
    Case("fleet[a].day_first", [True, False], with_fleet(EV), {}),
    Case("fleet[a].swapped_dates", [True, False], with_fleet(EV), {}),
    Case("fleet[a].decimal", [",", "."], with_fleet(EV), {"fleet.0": LOG}),
    Case("fleet[a].broken_share", [0.1, 0.5], with_fleet(EV), {}),
    Case(
        "fleet[a].columns.power_kw",
        ["slow", "fast"],
        with_fleet(LOG, columns={"arrival": "arrival"}, energy_kwh=9),
        {"fleet.a.power_kw": None},
    ),
    Case("fleet[a].wear_cost", [1, 9], with_fleet(EV), {"fleet.a.discharge_kw": 10}),
    Case(
        "fleet[a].discharge_efficiency",
        [0.8, 0.9],
        with_fleet(EV, discharge_kw=0),
        {"fleet.a.discharge_kw": 10},
    ),
    Case("fleet[a].min_kwh", [1, 34], with_fleet(EV, energy_kwh=5), {"fleet.a.discharge_kw": 10}),
    Case(
        "fleet[a].min_kwh",
        [35, 39],
        with_fleet(EV, count=30),
        {"fleet.a.capacity_kwh": {"low": 30, "high": 50}},
    ),
    Case(
        "fleet[a].wear_cost",
        [1, 9],
        with_fleet(LOG, energy_kwh=9, file="stays.csv"),
        {"fleet.a.file": "two-way.csv"},
    ),
    Case("fleet[a].flow_c", [35, 55], TARIFF | COLD | {"fleet.a.cop": 3}, {"fleet.a.cop": None}),
    Case("fleet[a].profile", [0.5, 0.25], with_fleet(TANK), {"fleet.0": PV}),
    Case(
        "fleet[a].profile.scale",
        [2, 4],
        with_fleet(TANK, profile={"values": [1, 2, 3, 0]}),
        {"fleet.a.profile.offset": 1},
    ),
    Case(
        "fleet[a].tariff.peak_period",
        ["day", "run"],
        with_fleet(EV, arrival="2024-01-14 22:00") | {"time.start": "2024-01-14 22:00"},
        {"fleet.a.tariff.peak_charge": 1},
    ),
    Case("fleet[a].tariff.fee", [1, 9], with_fleet(PV), {"fleet.0": BATTERY}),
    Case("fleet[a].tariff.peak_charge", [0.01, 0.02], with_fleet(PV), {"fleet.0": EV}),
    Case(
        "fleet[a].tariff.price",
        [1, 9],
        with_fleet(PV, tariff={"export_price": 5}),
        {"fleet.a.tariff.export_price": None},
    ),
    Case(
        "fleet[a].tariff.export_price",
        [100, 400],
        with_fleet(EV, tariff={"peak_charge": 0.01}),
        {"fleet.a.discharge_kw": 10},
    ),
    Case("site[s].tariff.fee", [1, 9], with_fleet(PV, SITE, site="s"), {"site.s.load_kw": 1}),
    Case(
        "site[s].tariff.export_price",
        [1, 400],
        with_fleet(EV, SITE, site="s"),
        {"site.s.load_kw": -20},
    ),
    Case(
        "site[s].import_limit_kw",
        [12, 20],
        with_fleet(PV, SITE, site="s") | {"site.s.load_kw": 12},
        {"fleet.0": BATTERY | {"site": "s"}},
    ),
    Case(
        "site[s].export_limit_kw",
        [1, 5],
        with_fleet(EV, SITE, site="s"),
        {"fleet.0": PV | {"site": "s"}},
    ),
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    units = [matpower_cases.gen(1), matpower_cases.gen(2, min_mw=20)]
    matpower_cases.scenario(tmp_path, gen=units)
    (tmp_path / "grid.m").rename("minimum.m")
    matpower_cases.scenario(tmp_path)
    (tmp_path / "stays.csv").write_text(f"arrival;energy_kwh;slow;fast\n{START};9.000;5;20\n")
    (tmp_path / "two-way.csv").write_text(
        f"arrival,capacity_kwh,discharge_kw\n{START},40,0\n{START},40,10\n"
    )


def scenario_with(*changes):
    content = {"time": TIME}
    for each in changes:
        content = RunBuilder(content, each).document.content
    return content


def ignored_places(scenario):
    return [each.key.place for each in ignored_keys(RunBuilder(scenario).check())]


def outcome(scenario, *keys):
    """Everything that a run reports, but for its repetitions of the scenario."""
    results = flexmarket.run(scenario)
    repeated = ["seconds", "remarks", "seed", "input_hashes"]
    repeated += [key.rpartition(".")[2] for key in keys]
    summary = pd.json_normalize(results.summary).iloc[0]
    kept = [name for name in summary.index if not {*name.split(".")} & {*repeated}]
    tables = {
        name: table.drop(columns=repeated, errors="ignore").to_csv()
        for name, table in results.tables.items()
    }
    return {name: str(summary[name]) for name in kept} | tables


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.key)
def test_a_key_with_a_remark_changes_nothing(case):
    one, other = (scenario_with(case.setting, {case.key: value}) for value in case.values)
    assert (case.place or case.key) in ignored_places(one)
    assert outcome(one, case.key) == outcome(other, case.key)


@pytest.mark.parametrize("case", [x for x in CASES if x.cure], ids=lambda case: case.key)
def test_a_key_that_changes_the_results_has_no_remark(case):
    one, other = (scenario_with(case.setting, case.cure, {case.key: x}) for x in case.values)
    assert (case.place or case.key) not in [*ignored_places(one), *ignored_places(other)]
    assert outcome(one, case.key) != outcome(other, case.key)


NEGATIVE = {"market.price": [-50, 20, -10, 60]}
RESERVE = {"market.reserve_mw": 50, "market.reserve_offer": [{"linear": 5}]}
TRIP = {"event": [{"kind": "generator-trip", "generator": 3, "time": "2024-01-15 01:00"}]}
MARKETS = {
    "negative prices": TARIFF | NEGATIVE,
    "compared": CURVE | {"market.compare": "flat,time-greedy,price-greedy"},
    "forecast": FORECAST | {"receding.demand_error": 0.2},
    "reserve call": NODAL | RESERVE | TRIP,
    "AC": NODAL | {"grid.power_flow": "ac"},
}


@pytest.mark.slow
@pytest.mark.parametrize("market", MARKETS)
def test_ignored_device_keys_change_nothing_in_any_market(market):
    def with_values(factor):
        unused = {"min_kwh": 20 * factor, "wear_cost": 90 * factor, "discharge_efficiency": factor}
        cars = EV | unused | {"discharge_kw": 0, "charge_efficiency": 0.9, "min_power_kw": 4}
        exports = {"export_price": 500 * factor, "fee": 3}
        fleets = [
            cars | {"name": "free", "bus": "loads"},
            cars | {"name": "metered", "bus": "loads", "tariff": exports},
            cars | {"name": "home", "site": "s"},
            HEAT_PUMP | {"name": "heat", "site": "s", "cop": 3, "flow_c": 60 * factor},
            PV | {"bus": "loads", "tariff": {"price": factor, "fee": factor, "export_price": 9}},
        ]
        site = {"name": "s", "count": 2, "bus": "loads", "load_kw": 1, "import_limit_kw": 14}
        site |= {"export_limit_kw": factor, "tariff": exports}
        tables = {"fleet": fleets, "site": [site], "weather.outdoor_c": 0}
        return scenario_with(MARKETS[market], tables), [*unused, "flow_c"]

    one, values = with_values(0.05)
    other, _ = with_values(0.9)
    assert {place.rpartition(".")[2] for place in ignored_places(one)} >= {
        *values,
        *("price", "fee", "export_price", "export_limit_kw"),
    }
    assert outcome(one, *values) == outcome(other, *values)


@pytest.mark.parametrize("setting", [TARIFF, FLEET_ON_GRID], ids=["no grid", "dc"])
def test_without_an_ac_flow_a_power_factor_changes_only_the_reactive_power(setting):
    def run_with(power_factor):
        changes = with_fleet(EV | {"bus": "loads"}, setting, power_factor=power_factor)
        return flexmarket.run(scenario_with(changes), report=False)

    plain = run_with(1)
    reactive = run_with(0.8)
    remark = (
        "fleet[a].power_factor has an effect only on the reported reactive power, because no AC "
        "power flow runs."
    )
    assert remark in " ".join(reactive.summary["remarks"])
    assert "power_factor" not in " ".join(plain.summary["remarks"])
    # The EVs draw 45 kWh, and 0.75 MVar for each MW.
    assert reactive.buses.flexible_mvar.sum() == pytest.approx(0.75 * 0.045)
    for name, table in plain.tables.items():
        others = [column for column in table if not column.endswith("_mvar")]
        pd.testing.assert_frame_equal(reactive.tables[name][others], table[others])


def test_with_an_ac_flow_a_power_factor_has_no_remark():
    changes = {"fleet.a.power_factor": 0.8, "grid.power_flow": "ac"}
    assert ignored_places(scenario_with(FLEET_ON_GRID, changes)) == []


def test_every_condition_has_a_case():
    # Its key still changes a reported figure, so it has the two tests above.
    failed = {conditions.has_ac_flow}
    for case in CASES:
        scenario = scenario_with(case.setting, {case.key: case.values[0]})
        failed |= {each.failed for each in ignored_keys(RunBuilder(scenario))}
    defined = {x for x in vars(conditions).values() if isinstance(x, conditions.Condition)}
    assert [each.because for each in defined - failed] == []


def tables_of_a_scenario():
    exported = [x for x in vars(schema).values() if isinstance(x, type)]
    tables = {x for x in exported if issubclass(x, schema.Section)}
    tables -= {schema.Section, schema.Fleet}
    return sorted({*tables, *FLEETS.values(), *CATALOGUE}, key=lambda table: table.__name__)


@pytest.mark.parametrize("table", tables_of_a_scenario(), ids=lambda table: table.__name__)
def test_every_key_says_when_it_counts(table):
    listed = {name.partition(".")[0] for name in conditions_of(table)} - {""}
    assert listed == set(table.model_fields), "decide in scenario/ignored_keys/catalogue.py"


@pytest.mark.parametrize("name", builtin_scenarios())
def test_a_built_in_scenario_has_no_ignored_key(name):
    assert ignored_places(name) == []


def test_a_remark_reaches_the_check_the_terminal_the_summary_and_the_report(command, tmp_path):
    remark = (
        "fleet[a].wear_cost has no effect on this run, because these EVs cannot discharge. "
        "Give them a discharge_kw above 0."
    )
    flexmarket.Scenario.load(scenario_with(with_fleet(EV, wear_cost=9))).save("study.toml")
    for printed in (command("check", "study.toml"), command("run", "study.toml", "--out", "out")):
        assert printed.exit_code == 0
        assert remark in " ".join(printed.output.split())
    assert remark in (tmp_path / "out" / "report.html").read_text("utf-8")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    assert summary["remarks"] == [remark]
    assert RunBuilder(tmp_path / "out").remarks == [remark]

    del summary["remarks"]
    (tmp_path / "out" / "summary.json").write_text(json.dumps(summary), "utf-8")
    assert command("report", "out").exit_code == 0


def test_defaults_get_no_remark_even_if_they_are_spelled_out():
    changes = {
        "seed": 0,
        "demand.total_mw": {"values": [620, 800, 560, 900]},
        "demand.peak_mw": 900,
    }
    typed = flexmarket.Scenario.load(scenario_with(FLEET_ON_GRID, changes, {"fleet.a.tariff": {}}))
    spelled_out = typed.model_dump(exclude_none=True)
    assert spelled_out["market"]["commitment_gap"] == 0.005
    assert spelled_out["fleet"][0]["tariff"]["peak_period"] == "month"
    assert ignored_places(typed) == ignored_places(spelled_out) == []
    typed.market.commitment_gap = 0.01
    assert ignored_places(typed) == ["market.commitment_gap"]


def test_a_key_that_a_study_has_added_gets_no_remark():
    builder = RunBuilder(scenario_with(with_fleet(EV, placement="random", decimal=",")))
    builder.added_keys = ["fleet[a].placement"]
    assert [remark.split()[0] for remark in builder.remarks] == ["fleet[a].decimal"]


def test_the_rows_of_a_generator_file_share_a_remark(tmp_path):
    rows = "".join(f"{number},3\n" for number in range(1, 9))
    (tmp_path / "units.csv").write_text(f"generator,min_up_h\n{rows}")
    (remark,) = RunBuilder(scenario_with(NODAL, {"grid.generator_file": "units.csv"})).remarks
    assert remark.startswith("grid.generator_file (units.csv")
    assert "min_up_h and 5 more have no effect" in remark


def test_a_value_that_breaks_a_row_or_a_draw_gets_no_remark(tmp_path):
    (tmp_path / "worn.csv").write_text(f"arrival,wear\n{START},5\n{START},-5\n")
    log = with_fleet(LOG, file="worn.csv", energy_kwh=9, wear_cost="wear", broken_share=0.5)
    assert ignored_places(scenario_with(log)) == []
    assert ignored_places(scenario_with(with_fleet(EV, wear_cost={"mean": 1, "sd": 5}))) == []
    narrow = with_fleet(EV, wear_cost={"mean": 50, "sd": 1})
    assert ignored_places(scenario_with(narrow)) == ["fleet[a].wear_cost"]


def test_a_kind_of_ones_own_has_remarks_only_on_the_keys_of_every_fleet():
    pumps = {"name": "a", "kind": "pool-pump", "count": 2, "power_kw": 1, "run_h": 1}
    scenario = scenario_with(with_fleet(pumps, FORECAST, decimal=","))
    assert ignored_places(scenario) == ["fleet[a].decimal"]


def test_a_kind_that_only_another_process_knows_is_no_fault_here():
    scenario = scenario_with(with_fleet(EV, kind="elsewhere"), {"weather.outdoor_c": 0})
    assert RunBuilder(scenario).record.remarks == []


def test_a_doubt_about_a_series_is_a_remark_too(tmp_path):
    rows = "".join(f"2024-01-15 {hour:02}:00,{500 + hour}\n" for hour in range(24))
    (tmp_path / "rising.csv").write_text(f"time,load (MWh)\n{rows}")
    series = {"file": "rising.csv", "column": "load (MWh)", "unit": "MWh"}
    (remark,) = RunBuilder(scenario_with(CURVE, {"demand.total_mw": series})).record.remarks
    assert "demand.total_mw" in remark
    assert "running_total" in remark
