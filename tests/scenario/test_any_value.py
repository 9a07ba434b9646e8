"""Whatever value a key of a scenario is given, a run ends in a result or in an error for users."""

import copy
import math
from contextlib import suppress
from functools import reduce
from operator import getitem

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flexmarket
from flexmarket.scenario.documents.document import parse_assignment, read_document

TIME = {"start": "2024-01-15 18:00", "zone": "UTC", "slot_minutes": 240, "slots": 4}
EVS = {"name": "evs", "kind": "ev", "count": 4, "arrival": {"mean": "19:00", "sd_h": 0.5}}
EVS |= {"stay_h": 9, "energy_kwh": {"mean": 20, "sd": 1}, "power_kw": {"low": 7, "high": 11}}
BATTERIES = {"name": "batteries", "kind": "battery", "count": 3, "bus": 2, "power_factor": 0.9}
BATTERIES |= {"capacity_kwh": 25, "initial_kwh": 5, "power_kw": 2.5}
HOUSES = {"name": "houses", "kind": "hvac", "count": 3, "power_kw": 4, "setpoint_c": 22}
HOUSES |= {"initial_c": 22, "leak_per_h": 0.1, "gain_c_per_kwh": -1, "comfort_cost": 1}
STUDIES = {
    "curve": {
        "seed": 1,
        "time": TIME,
        "demand": {"total_mw": {"values": [9, 5], "every_minutes": 480}, "peak_mw": 10},
        "market": {"kind": "price-curve", "curve": [[0, 10], [100, 90]], "gap": 1e-4},
        "fleet": [EVS | {"discomfort": 2}],
    },
    "nodal": {
        "time": TIME,
        "grid": {
            "case": "pjm5",
            "max_loading_percent": 100,
            "generator": [{"bus": 2, "available_mw": 50, "price": 20}],
        },
        "demand": {"total_mw": 800, "renewable_mw": [0, 10, 20, 0]},
        "market": {
            "kind": "nodal",
            "reserve_mw": 50,
            "reserve_offer": [{"linear": 8, "quadratic": 0.02}],
            "shortage_price": 3000,
            "max_rounds": 30,
        },
        "fleet": [BATTERIES],
    },
    "receding": {
        "time": TIME,
        "market": {"kind": "tariff", "price": 30},
        "receding": {"window_slots": 4, "every_slots": 2},
        "event": [
            {"kind": "early-departure", "rate_per_day": 0.5},
            {
                "kind": "message-delay",
                "time": "2024-01-15 22:00",
                "duration_h": 4,
                "delay_slots": 1,
            },
            {"kind": "plug-in", "rate_per_day": 1, "energy_kwh": 5, "stay_h": 3},
        ],
        "fleet": [EVS | {"stay_h": {"mean": 9, "sd": 1}}],
    },
    "bidding": {
        "time": TIME,
        "market": {"kind": "supply-function", "deficit_mw": 10, "step": 0.1, "start_price": 1},
        "fleet": [{"name": "c", "kind": "curtailable", "count": 9, "linear": 1, "quadratic": 2}],
    },
    "houses": {
        "time": TIME,
        "weather": {"outdoor_c": 30},
        "market": {"kind": "real-time-pricing", "supply_mw": 0.002, "base_price": 100},
        "fleet": [HOUSES],
    },
}


def paths_in(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*path, key)
            yield from paths_in(item, (*path, key))


def changed(path, value):
    studies = copy.deepcopy(STUDIES)
    reduce(getitem, path[:-1], studies)[path[-1]] = value
    return studies[path[0]]


PATHS = [path for path in paths_in(STUDIES) if len(path) > 1]
NUMBERS = (
    st.sampled_from([0, -1, 1e-300, 1e-12, 1e15, -1e15, 1e300, 10**400, math.nan]) | st.floats()
)
TEXTS = (
    st.sampled_from(["", "24:00", "0001-01-01", "2262-04-11 23:00", "\0", "a" * 5000]) | st.text()
)
VALUES = st.recursive(
    NUMBERS | TEXTS | st.booleans() | st.dates() | st.times(),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["mean", "sd", "values", "file", "kind"]), inner)
    ),
    max_leaves=4,
)
SEEDED = settings(derandomize=True, database=None, deadline=None)


def is_merely_big(path, value):
    """A million slots or a billion devices are allowed, but take longer than a test may."""
    is_size = path[-1] in ("slots", "count") and isinstance(value, int | float)
    return is_size and 50 < value <= 1e9


@pytest.mark.parametrize("name", STUDIES)
def test_the_studies_run_as_they_are(name):
    assert flexmarket.run(STUDIES[name]).summary["converged"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(SEEDED, max_examples=400)
@given(st.tuples(st.sampled_from(PATHS), NUMBERS | VALUES).filter(lambda x: not is_merely_big(*x)))
def test_any_value_gives_a_result_or_an_error_for_users(change):
    with suppress(flexmarket.InputError, flexmarket.NoSolutionError):
        assert math.isfinite(flexmarket.run(changed(*change)).summary["total_cost"])


@settings(SEEDED, max_examples=300)
@given(st.text("ab0.[]={}\"' ,-e\\\n:") | st.text())
def test_any_assignment_is_read_or_refused(text):
    with suppress(flexmarket.InputError):
        document = read_document(STUDIES["curve"], dict([parse_assignment(f"fleet{text}")]))
        assert document.content["time"] == TIME
