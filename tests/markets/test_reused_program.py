"""Keeping the power system's part of the program from round to round changes no result."""

import pandas as pd
import pytest

import flexmarket
from flexmarket.markets.opf import Opf

CASES = {
    "a line comes to bind": ("pjm5", {}),
    "load is shed": ("pjm5", {"demand.peak_mw": 1700, "market.shortage_price": 3000}),
    "penalties rise": ("pjm5", {"market.reserve_mw": 900}),
    "the AC flow moves the bounds": ("feeder-33", {"time.slots": 24, "time.slot_minutes": 60}),
    "units are committed": ("unit-commitment", {}),
}


def outcome(scenario, overrides):
    try:
        results = flexmarket.run(scenario, overrides={"market.compare": []} | overrides)
    except flexmarket.NoSolutionError as error:
        return [pd.DataFrame({"message": str(error).splitlines()})]
    return results.rounds, results.buses, results.devices


@pytest.mark.parametrize("case", CASES)
def test_a_kept_program_gives_the_result_of_a_new_one(case, monkeypatch):
    verdicts, fits = [], Opf.fits
    monkeypatch.setattr(Opf, "fits", lambda *x: verdicts.append(fits(*x)) or verdicts[-1])
    kept = outcome(*CASES[case])
    assert set(verdicts) == {True, False}
    monkeypatch.setattr(Opf, "fits", lambda *_: False)
    for table, expected in zip(kept, outcome(*CASES[case]), strict=True):
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
