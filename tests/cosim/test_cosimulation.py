"""What depends on mosaik itself: other processes, event loops and users' own worlds."""

import asyncio
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import mosaik
import pandas as pd
import pytest
from mosaik.starters import PythonStarter

import flexmarket
from flexmarket.cosim import world as our_world
from flexmarket.examples import builtin_scripts
from flexmarket.scenario.build import RunBuilder
from mosaik_components.flexmarket import MarketSimulator, connect_fleets

SIM_CONFIG = {
    name: {"python": f"mosaik_components.flexmarket:{name}Simulator"}
    for name in ("Market", "Fleet", "Results")
}
FAULTY_FLEET = """
import os, runpy
from flexmarket.aggregators.aggregator import Aggregator
from flexmarket.scenario.fleets.fleet import Fleet

def fail(*args):
    {failure}

{method} = fail
runpy.run_module("mosaik_components.flexmarket", run_name="__main__")
"""


def assert_same(results, expected):
    assert results.tables.keys() == expected.tables.keys()
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(results.tables[name], table, check_exact=True)
    assert results.summary["fleets"] == expected.summary["fleets"]


def test_rounds_as_objects_give_the_same_result_as_in_json(monkeypatch):
    overrides = {"time.slots": 24, "receding": {"window_slots": 12, "every_slots": 6}}
    overrides["event"] = [{"kind": "early-departure", "rate_per_day": 0.2}]
    as_objects = flexmarket.run("pjm5-week", overrides=overrides)
    monkeypatch.setattr(RunBuilder, "has_own_kinds", True)
    assert_same(flexmarket.run("pjm5-week", overrides=overrides), as_objects)


@pytest.mark.slow
def test_fleets_in_other_processes_give_the_same_result(scenario_file):
    def run(fleets):
        overrides = {"mosaik.fleets": fleets, "market.compare": ["swaps", "one-shot", "flat"]}
        return flexmarket.run(scenario_file, overrides=overrides, schedules=True)

    assert_same(run("cmd"), run("python"))


@pytest.mark.parametrize(
    ("method", "failure", "expected"),
    [
        ("Aggregator.__init__", "raise ValueError('bad sector')", "fleet evs failed: bad sector"),
        (
            "Aggregator.answer",
            "raise ValueError('bad sector')",
            "'evs' at bus .* failed.*bad sector",
        ),
        ("Fleet.device_values", "raise ValueError('bad sector')", "evs.* failed.*bad sector"),
        ("Aggregator.answer", "os._exit(9)", "fleet evs.*(closed|broken)"),
    ],
)
@pytest.mark.slow
def test_a_failure_in_another_process_fails_the_run_with_its_cause(
    method, failure, expected, scenario_file, tmp_path, monkeypatch
):
    script = tmp_path / "faulty.py"
    script.write_text(FAULTY_FLEET.format(method=method, failure=failure))
    monkeypatch.setattr(our_world, "FLEET_COMMAND", f"%(python)s {script} %(addr)s")
    only = {"name": "evs", "kind": "ev", "file": "evs.csv", "bus": 1}
    overrides = {"mosaik.fleets": "cmd", "fleet": [only]}
    with pytest.raises(flexmarket.FlexmarketError, match=expected):
        flexmarket.run(scenario_file, tmp_path / "out", overrides=overrides)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_process_that_dies_between_two_requests_fails_the_run(
    scenario_file, tmp_path, monkeypatch
):
    script = tmp_path / "fleet.py"
    pid_file = tmp_path / "pid"
    failure = f"pass\nopen({str(pid_file)!r}, 'w').write(str(os.getpid()))"
    script.write_text(FAULTY_FLEET.format(method="unused", failure=failure))
    monkeypatch.setattr(our_world, "FLEET_COMMAND", f"%(python)s {script} %(addr)s")

    def kill_once(*_):
        if pid_file.exists():
            os.kill(int(pid_file.read_text()), signal.SIGTERM)
            pid_file.unlink()
            time.sleep(0.5)

    only = {"name": "evs", "kind": "ev", "file": "evs.csv", "bus": 1}
    study = RunBuilder(scenario_file, {"mosaik.fleets": "cmd", "fleet": [only]})
    with pytest.raises(flexmarket.FlexmarketError, match=r"fleet evs.*(closed|broken)"):
        our_world.simulate(our_world.Job(study, tmp_path / "out", on_round=kill_once))


def test_it_runs_inside_a_running_event_loop(scenario_file):
    async def cell():
        return flexmarket.run(scenario_file)

    assert_same(asyncio.run(cell()), flexmarket.run(scenario_file))


def test_the_plain_mosaik_script_gives_the_commands_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(builtin_scripts()["pjm5_mosaik"]))
    assert_same(flexmarket.open_results(script["OUT"]), flexmarket.run("pjm5"))


def test_other_simulators_see_the_cleared_prices_and_powers(scenario_file):
    expected = flexmarket.run(scenario_file)
    config = {**SIM_CONFIG, "Output": {"python": "mosaik.basic_simulators:OutputSimulator"}}
    with mosaik.World(config, time_resolution=60, max_loop_iterations=999) as world:
        with world.group():
            market_simulator = world.start("Market", scenario=scenario_file)
            fleets = world.start("Fleet", scenario=scenario_file).Fleets().children
        connect_fleets(world, market_simulator, fleets)
        output_simulator = world.start("Output")
        output = output_simulator.Dict()
        bus = market_simulator.Market().children[1]
        world.connect(bus, output, "price[/MWh]")
        world.connect(fleets[0], output, "P[MW]")
        world.run(until=12 * 30, print_progress=False)
        seen = output_simulator.get_dict(output.eid)
    assert list(seen) == list(range(0, 360, 30))
    prices = [step["price[/MWh]"][bus.full_id] for step in seen.values()]
    assert prices == expected.buses.query("bus == 2").price.tolist()
    powers = [step["P[MW]"][fleets[0].full_id] for step in seen.values()]
    assert powers == expected.fleets.groupby("slot").power_mw.first().tolist()


def test_a_participant_with_no_fleet_is_named(scenario_file):
    with mosaik.World(SIM_CONFIG) as world:
        world.start("Market", scenario=scenario_file).Participant(fleet="mute", bus=2)
        with pytest.raises(flexmarket.FlexmarketError, match="No answer came from fleet 'mute'"):
            world.run(until=6 * 3600, print_progress=False)


@pytest.mark.slow
def test_a_failed_run_prints_its_cause_and_nothing_else(scenario_file):
    arguments = ["run", scenario_file.name, "--quiet", "--set", "market.reserve_mw=5000"]
    done = subprocess.run(
        [sys.executable, "-m", "flexmarket", *arguments],
        cwd=Path(scenario_file).parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 3
    assert done.stdout == "" and len(done.stderr.splitlines()) == 5


def test_rounds_leave_nothing_behind_in_mosaiks_scheduler(scenario_file):
    waits = []

    def count_waits(*_):
        waits.append(sum(len(run.progress._futures) for run in world._get_sim_runners().values()))

    with mosaik.World(SIM_CONFIG, max_loop_iterations=9999) as world:
        with world.group():
            starter = PythonStarter(MarketSimulator, kwargs={"on_round": count_waits})
            swaps = {"market.coordination": "swaps", "market.compare": []}
            market_simulator = world.start(starter, "M", scenario=scenario_file, overrides=swaps)
            fleets = world.start("Fleet", scenario=scenario_file).Fleets().children
        connect_fleets(world, market_simulator, fleets)
        world.run(until=1, print_progress=False)
    assert len(waits) > 5 and max(waits) < 10
