"""`flexmarket.start` gives the same tables as `flexmarket.run`, slot by slot."""

import gc

import pandas as pd
import pytest

import flexmarket
from resuming import assert_same

RECEDING = {"receding": {"window_slots": 12, "every_slots": 4}}
FEWER = {f"fleet.{number}.count": 50 for number in range(4)}
STUDIES = {
    "in advance": ("pjm5", {"fleet.batteries.count": 50}),
    "on a feeder": ("hosting-capacity", {}),
    "receding on a feeder": ("hosting-capacity", RECEDING | {"fleet.evs.count": 8}),
    "receding with events": ("pjm5-week", {"time.slots": 140, "market.compare": ["flat"]} | FEWER),
    "at a site": ("depot", {"time.slots": 48}),
    "bidding": ("bidders-30", {"time.slots": 3}),
    "real-time pricing": ("hot-day", {"fleet.houses.count": 50}),
}
SMALL = {
    "time": {"start": "2030-01-15 12:00", "slot_minutes": 60, "slots": 60},
    "demand": {"total_mw": {"values": [3, 5, 4, 2], "every_minutes": 360, "repeat": True}},
    "market": {"kind": "price-curve", "curve": [[0, 10], [10, 90]], "compare": ["flat"]},
    "fleet": [
        {"name": "homes", "kind": "battery", "count": 9, "power_kw": 50}
        | {"capacity_kwh": 100, "initial_kwh": {"low": 0, "high": 100}}
    ],
} | RECEDING


@pytest.mark.parametrize(
    "study", [pytest.param(x, marks=pytest.mark.slow) if "events" in x else x for x in STUDIES]
)
def test_a_stepped_run_gives_the_tables_of_a_whole_one(study, tmp_path):
    name, overrides = STUDIES[study]
    whole = flexmarket.run(name, overrides=overrides, schedules=True)
    run = flexmarket.start(name, tmp_path, overrides, schedules=True, report=False)
    slots = []
    while not run.done:
        assert (run.slot, run.time) == (len(slots), whole.system.time[len(slots)])
        slots.append(run.step())
    results = run.finish()
    assert_same(results, whole)
    assert results.summary["compared"].keys() == whole.summary["compared"].keys()
    for table in ("buses", "system", "fleets"):
        joined = pd.concat([slot[table] for slot in slots], ignore_index=True)
        expected = whole.tables[table][joined.columns]
        pd.testing.assert_frame_equal(joined, expected, check_dtype=False, check_categorical=False)
    assert slots[0].buses.price.tolist() == whole.buses.query("slot == 0").price.tolist()


def test_finish_runs_the_rest_and_writes_the_report(tmp_path):
    run = flexmarket.start(SMALL, tmp_path)
    run.step()
    assert_same(run.finish(), flexmarket.run(SMALL))
    assert (tmp_path / "report.html").exists()
    assert run.finish() is run.finish()
    assert run.time == pd.Timestamp("2030-01-18 00:00", tz="UTC")


@pytest.mark.parametrize("resumes_stepped", [True, False])
def test_a_run_that_was_given_up_is_resumed_either_way(resumes_stepped, tmp_path):
    with flexmarket.start(SMALL, tmp_path) as run:
        while run.slot < 50:
            run.step()
    if resumes_stepped:
        run = flexmarket.start(SMALL, tmp_path, report=False, resume=True)
        assert 0 < run.slot <= 50
        results = run.finish()
    else:
        results = flexmarket.run(SMALL, tmp_path, report=False, resume=True)
    assert_same(results, flexmarket.run(SMALL))


def test_a_folder_is_held_until_its_run_is_dropped(tmp_path):
    run = flexmarket.start(SMALL, tmp_path)
    with pytest.raises(flexmarket.InputError, match="another run"):
        flexmarket.start(SMALL, tmp_path)
    del run
    gc.collect()
    flexmarket.start(SMALL, tmp_path).close()
    assert not list(tmp_path.iterdir())


def test_steps_past_the_end_or_after_closing_are_refused():
    run = flexmarket.start("bidders-30")
    run.step()
    with pytest.raises(flexmarket.FlexmarketError, match=r"call finish\(\)"):
        run.step()
    assert run.finish().folder is None
    with pytest.raises(flexmarket.FlexmarketError, match="finished or closed"):
        run.step()


def test_a_run_without_a_solution_says_what_a_whole_run_says():
    overrides = {"demand.peak_mw": 5000, "market.compare": []}
    with pytest.raises(flexmarket.NoSolutionError) as whole:
        flexmarket.run("pjm5", overrides=overrides)
    with pytest.raises(flexmarket.NoSolutionError) as stepped:
        flexmarket.start("pjm5", overrides=overrides).step()
    assert str(stepped.value) == str(whole.value)


def test_fleets_in_other_processes_are_refused():
    with pytest.raises(flexmarket.InputError, match=r"mosaik\.fleets.*own process"):
        flexmarket.start(SMALL, overrides={"mosaik.fleets": "cmd"})
