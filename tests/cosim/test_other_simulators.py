"""The example scripts, with the real packages, against figures that were found without them."""

import ast
import asyncio
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest

import flexmarket
from flexmarket.examples import builtin_scripts, companions


@pytest.fixture
def copied(command, tmp_path, monkeypatch):
    def copy(name):
        assert name in command("examples").stdout
        assert command("examples", name, tmp_path / "my copy").exit_code == 0
        return str(tmp_path / "my copy" / f"{name}.py")

    monkeypatch.chdir(tmp_path)
    return copy


def by_slot(table, columns, values):
    return table.pivot_table(values, "slot", columns, aggfunc="sum")


@pytest.mark.slow
def test_our_fleets_move_the_voltages_of_pandapowers_grid(copied):
    script = runpy.run_path(copied("pandapower_grid"))
    written = pd.read_csv(script["OUT"])
    drawn_mw = by_slot(flexmarket.run(script["SCENARIO"]).fleets, "fleet", "power_mw")
    assert len(written) == 24 and drawn_mw.sum(axis=1).idxmax() == 13
    for slot in (0, 13, 14):
        net = pandapower.networks.case33bw()
        for fleet, bus in script["BUS_OF"].items():
            power_mw = drawn_mw[fleet][slot]
            pandapower.create_load(net, bus, power_mw, power_mw * np.sqrt(1 / 0.95**2 - 1))
        pandapower.runpp(net, numba=False)
        seen = [written[f"Grid-0.Bus-{bus}-Vm[pu]"][slot] for bus in net.bus.index]
        assert seen == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
    assert written["Grid-0.Bus-17-Vm[pu]"][13] < written["Grid-0.Bus-17-Vm[pu]"][0] - 0.01


def test_pv_and_a_table_reach_the_market_and_the_grid(copied):
    from mosaik_components.pv.pvpanel import PVpanel

    script = runpy.run_path(copied("pv_and_csv"))
    results = flexmarket.open_results(script["OUT"])
    panel = PVpanel(40, 1e6, 0.2, start_date=script["START"])
    sun_mw = []
    for dni in script["DNI_W_M2"][:12]:
        sun_mw.append(panel.power(dni))
        panel.step_time(3600)
    factory_mw = np.array(script["FACTORY_MW"][:12])
    assert max(sun_mw) > 50
    assert by_slot(results.buses, "bus", "renewable_mw")[2].tolist() == pytest.approx(sun_mw)
    assert by_slot(results.buses, "bus", "inflexible_mw")[3].values == pytest.approx(
        225 + factory_mw
    )
    made_mw = by_slot(results.generators, "bus", "power_mw")
    batteries_mw = results.fleets.power_mw.values
    assert made_mw.sum(axis=1).values == pytest.approx(750 + factory_mw + batteries_mw - sun_mw)

    def inflow_mw(bus):
        lines = results.branches
        sign = (lines.to_bus == bus).astype(int) - (lines.from_bus == bus)
        return (sign * lines.flow_mw).groupby(lines.slot).sum().values

    assert inflow_mw(2) == pytest.approx(225 - np.array(sun_mw))
    assert inflow_mw(3) == pytest.approx(225 + factory_mw - made_mw[3].values)


def test_the_csv_writer_gets_one_row_a_slot_with_the_commands_figures(copied):
    written = pd.read_csv(runpy.run_path(copied("csv_writer"))["OUT"])
    expected = flexmarket.run("pjm5", overrides={"market.compare": []})
    assert written.date.tolist() == expected.system.time.dt.strftime("%F %T").tolist()
    prices = written.filter(regex=r"Bus-\d-price").values
    assert prices == pytest.approx(by_slot(expected.buses, "bus", "price").values)
    assert written.filter(like="P[MW]").values.ravel() == pytest.approx(expected.fleets.power_mw)
    assert written.filter(like="reserve").squeeze().values == pytest.approx(
        expected.system.reserve_price
    )


@pytest.mark.slow
def test_a_users_fleet_in_another_process_ends_on_its_cheapest_schedule(copied):
    subprocess.run([sys.executable, copied("own_fleet")], check=True, timeout=90)
    results = flexmarket.open_results("results/own_fleet")
    summary = results.summary
    pumps_mw = results.fleets.query("fleet == 'pumps'").power_mw.values
    price = results.buses.query("bus == 3").price.values
    assert summary["converged"] and summary["gap"] <= 1e-6
    assert pumps_mw.sum() / 2 == pytest.approx(300) and pumps_mw.max() <= 40 + 1e-9
    bill = price @ pumps_mw / 2
    least = 40 * np.sort(price)[:15].sum() / 2
    assert summary["fleets"]["pumps"]["mean_bill"] == pytest.approx(bill)
    assert summary["fleets"]["pumps"]["max_regret"] == pytest.approx(bill - least, abs=1e-7)
    assert bill - least <= 1e-6 * summary["cost_scale"]
    assert summary["compared"]["flat"]["fleets"]["pumps"]["max_regret"] > 100
    assert len(results.devices) == 37_800
    bus = results.buses.query("bus == 3")
    lines = results.branches
    sign = (lines.to_bus == 3).astype(int) - (lines.from_bus == 3)
    assert (sign * lines.flow_mw).groupby(lines.slot).sum().values == pytest.approx(
        (bus.inflexible_mw + bus.flexible_mw - bus.generation_mw).values, abs=1e-5
    )


@pytest.mark.slow
def test_a_fleet_alone_learns_the_cheap_hours_and_loads_pandapowers_grid(copied):
    script = runpy.run_path(copied("fleet_on_prices"))
    written = pd.read_csv(script["OUT"], parse_dates=["date"]).set_index("date")
    power_mw = written["Fleets-0.EV-0-P[MW]"]
    vm_pu = written["Grid-0.Bus-17-Vm[pu]"]
    second_day = power_mw["2024-01-16 12:00":]
    assert second_day.between_time("00:00", "05:30").sum() > 0.97 * second_day.sum()
    assert 40 * 0.008 < second_day.sum() / 2 < 40 * 0.020
    net = pandapower.networks.case33bw()
    at = "2024-01-17 02:00"
    pandapower.create_load(net, 17, power_mw[at], power_mw[at] * np.sqrt(1 / 0.95**2 - 1))
    pandapower.runpp(net, numba=False)
    assert power_mw[at] > 0.2 and vm_pu[at] == pytest.approx(net.res_bus.vm_pu[17], abs=1e-7)


def test_a_controller_holds_the_transformers_limit_and_every_car_is_charged(copied):
    log = pd.DataFrame(runpy.run_path(copied("transformer_limit"))["log"][:-1])
    assert (log.homes_mw + log.evs_mw).max() == pytest.approx(0.4)
    assert log.evs_mw.values == pytest.approx(log.set_mw.values)
    assert log.evs_mw.sum() / 4 == pytest.approx(100 * 0.020)


def test_a_forecast_of_pv_draws_the_charging_to_the_sunny_hours(copied):
    script = runpy.run_path(copied("pv_forecast"))
    results = flexmarket.open_results(script["OUT"])
    sun_mw = np.array(script["SUN_MW"])
    bus = results.buses.query("bus == 2")
    cars_mw = results.fleets.power_mw.values
    assert bus.planned_renewable_mw.values == pytest.approx(sun_mw)
    assert bus.renewable_mw.values == pytest.approx(0.9 * sun_mw)
    # The cars' 180 MWh cut the top off the forecast.
    level_mw = np.interp(
        180, [np.maximum(sun_mw - x, 0).sum() for x in np.sort(sun_mw)[::-1]], np.sort(sun_mw)[::-1]
    )
    assert cars_mw == pytest.approx(np.maximum(sun_mw - level_mw, 0), abs=1.5)


def test_a_users_own_device_keeps_its_limits_and_saves(copied):
    results = runpy.run_path(copied("own_device"))["results"]
    summary = results.summary
    towers = results.devices.set_index("device")
    full = results.states.energy_kwh / results.states.device.map(towers.tank_m3 * 9.81 * 40 / 3600)
    assert (full.min(), full.max()) == pytest.approx((0.2, 1))
    pumped_kwh = 24 * towers.use_m3_per_h * 9.81 * 40 / 3600 / 0.7
    assert 1000 * towers.energy_mwh.values == pytest.approx(pumped_kwh.values)
    assert summary["gap"] <= 1e-6
    assert summary["total_cost"] < summary["compared"]["flat"]["total_cost"]


@pytest.mark.slow
def test_a_notebook_goes_from_dataframes_to_a_plot(copied):
    async def in_a_running_loop(path):
        return runpy.run_path(path)

    cells = asyncio.run(in_a_running_loop(copied("notebook")))
    drawn_kwh = 1000 * cells["results"].devices.energy_mwh
    assert drawn_kwh.values == pytest.approx(cells["cars"].energy_kwh.values)
    assert cells["figure"].data and Path("results/notebook-demand.html").exists()


def test_the_users_fleet_is_short_and_needs_only_the_mosaik_api():
    (path,) = companions(builtin_scripts()["own_fleet"])
    text = path.read_text()
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert list(map(ast.unparse, imports)) == ["import mosaik_api_v3"]
    assert len(text.splitlines()) < 60
