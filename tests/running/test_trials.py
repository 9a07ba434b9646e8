"""A failed run is repeated with other keys, to learn what would help."""

import pytest

import flexmarket
from flexmarket.errors import SolverError
from flexmarket.running.run import Run

TOO_HIGH_A_FORECAST = {
    "time": {"start": "2030-01-01", "slot_minutes": 60, "slots": 2},
    "grid": {"case": "pjm5"},
    "demand": {"total_mw": 500},
    "market": {"kind": "nodal"},
    "receding": {"window_slots": 2, "foresight": "forecast", "demand_forecast_mw": [500, 5000]},
}


def test_a_solver_that_fails_in_a_trial_does_not_hide_the_runs_own_error(monkeypatch):
    failures = []

    def fail(*_):
        failures.append(SolverError("it stalled"))
        raise failures[-1]

    # mosaik holds the run's conversation itself, so only the trials call `step`.
    monkeypatch.setattr(Run, "step", fail)
    with pytest.raises(flexmarket.NoSolutionError):
        flexmarket.run(TOO_HIGH_A_FORECAST)
    assert failures
