"""The releases' mosaik models and socket protocol. The stored files are never written anew."""

import runpy
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from outside_programs import PATIENCE_S, REQUEST, Wire, ask_our_fleets, listen, run_with_own_fleet
from released import (
    FIRST_RELEASE,
    SCENARIOS,
    assert_has_figures,
    assert_keeps,
    entries,
    examples,
    key_types,
    read_json,
    run_module,
    stored,
)

import flexmarket

SIMULATORS = "mosaik_components.flexmarket"
# The first release announced these for its own use, and its manual does not name them.
UNDOCUMENTED = {
    "Fleets": {"share"},
    "Participant": {"fleet", "bus", "mvar_per_mw", "source", "ours", "timeout_s", "waiting"},
}


@pytest.mark.parametrize(("simulator", "released"), entries("mosaik/models.json"))
def test_a_simulator_announces_its_released_models_over_a_socket(simulator, released):
    def ask(server):
        with server.accept()[0] as connection:
            wire = Wire(connection)
            arguments = {"time_resolution": 1.0} | released.get("init", {"scenario": "pjm5"})
            wire.send(REQUEST, 0, ["init", ["Simulator-0"], arguments])
            meta = wire.receive()[2]
            wire.send(REQUEST, 1, ["stop", [], {}])
            return meta

    with listen() as server, ThreadPoolExecutor(1) as thread:
        asked = thread.submit(ask, server)
        address = "{}:{}".format(*server.getsockname())
        assert run_module(SIMULATORS, address, "--simulator", simulator) == 0
    meta = asked.result()
    assert meta["type"] == released["type"]
    for name, model in released["models"].items():
        now = meta["models"][name]
        assert now["public"] == model["public"], name
        params, attrs = (set(model[k]) - UNDOCUMENTED.get(name, set()) for k in ("params", "attrs"))
        assert params <= set(now["params"]) and attrs <= set(now["attrs"]), name
        for key in ("trigger", "non-persistent"):
            assert attrs & set(now.get(key, [])) == attrs & set(model.get(key, [])), (name, key)


def test_the_simulators_command_keeps_its_flags(capsys):
    assert run_module(SIMULATORS, "--help") == 0
    words = capsys.readouterr().out.replace(",", " ").split()
    assert {"--simulator", "-r", "--remote", "-t", "--timeout", "-l", "--log-level"} <= set(words)


def test_a_hand_wired_world_gives_the_released_attributes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = runpy.run_path(str(FIRST_RELEASE / "mosaik/world.py"))["SEEN"]
    expected = stored("mosaik/world.json")
    assert_has_figures(flexmarket.open_results("results"), expected)
    for name, values in expected["attributes"].items():
        assert seen[name] == pytest.approx(values, rel=5e-4, abs=1e-4), name


def test_fleets_run_in_processes_of_their_own():
    results = flexmarket.run(SCENARIOS / "tariff.toml", overrides={"mosaik.fleets": "cmd"})
    assert_has_figures(results, stored("expected/tariff.json"))


def test_a_fleet_is_reached_at_its_address():
    with listen() as free:
        port = free.getsockname()[1]

    def run_once_it_listens():
        overrides = {"fleet.vans.addresses": [f"127.0.0.1:{port}"]}
        for _ in range(PATIENCE_S * 10):
            try:
                return flexmarket.run(SCENARIOS / "tariff.toml", overrides=overrides)
            except flexmarket.FlexmarketError as error:
                if str(port) not in str(error):
                    raise
                time.sleep(0.1)
        raise TimeoutError(f"no simulator listened at port {port}")

    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(run_once_it_listens)
        assert run_module(SIMULATORS, "--remote", port, "--timeout", PATIENCE_S) == 0
    assert_has_figures(results.result(), stored("expected/tariff.json"))


def form_of(signal):
    """What a fleet goes by when it decides how to read a signal."""
    rule = "baseline" if "baseline" in signal.get("rule", {}) else "prices"
    return signal["kind"], signal.get("compared"), rule


@pytest.mark.parametrize("optional_keys", [True, False], ids=["all keys", "fewest keys"])
@pytest.mark.parametrize("path", examples("own-fleet/*.json"))
def test_a_users_fleet_gets_the_released_signals_and_is_understood(path, optional_keys, tmp_path):
    case = read_json(path)
    results, transcript = run_with_own_fleet(case, tmp_path, optional_keys)
    assert_has_figures(results, case)
    signals = [exchange["signal"] for exchange in transcript]
    released = [exchange["signal"] for exchange in case["transcript"]]
    assert set(map(form_of, released)) <= set(map(form_of, signals))
    for form in set(map(form_of, released)):
        keys = [key_types(each).items() for each in released if form_of(each) == form]
        # Which rules a `settle` mixes depends on the rounds; the fleet has read them above.
        always = set.intersection(*map(set, keys))
        always = {key: kind for key, kind in always if not key.startswith("rules.")}
        for signal in signals:
            if form_of(signal) == form:
                assert_keeps(key_types(signal), always, form)


@pytest.mark.parametrize("path", examples("own-market/*.json"))
@pytest.mark.slow
def test_our_fleets_give_a_users_market_the_released_answers(path):
    case = read_json(path)
    signals = [exchange["signal"] for exchange in case["transcript"]]
    answers = ask_our_fleets(case["scenario"], signals)
    for number, exchange in enumerate(case["transcript"]):
        for fleet, released in exchange["answers"].items():
            for key, value in released.items():
                place = f"{fleet}: `{key}` in answer {number}, to {exchange['signal']['kind']}"
                if (path.stem, key, value) == ("receding", "devices", 101):
                    # The first release counted the row of its forecast as one of the 100 devices.
                    value = 100
                assert answers[fleet][number][key] == pytest.approx(value, abs=1e-6), place
    assert [len(each) for each in answers.values()] == [len(signals)] * len(answers)
