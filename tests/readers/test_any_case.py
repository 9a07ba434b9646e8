"""Whatever a MATPOWER file holds, it gives a grid or an InputError."""

import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexmarket import InputError
from flexmarket.readers.grids.loading import load_grid
from flexmarket.readers.grids.matpower import LEAST_COLUMNS, parse_case

CASE = """function mpc = grid
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 2 100 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 100 1 200 0; 2 0 0 9 -9 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.1 0 30 0 0 1.01 0 1 -30 30];
mpc.gencost = [2 0 0 2 10 0; 1 0 0 2 0 0 200 8000];
mpc.dcline = [1 2 1 0 0 0 0 1 1 0 20 0 0 0 0 0 0];
mpc.dclinecost = [2 0 0 2 1 0];
scale = mpc.bus(1, 10) / 230;
mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) * scale^2;
"""
TOKENS = re.findall(r"-?[\d.]+|\w+|\W", CASE)
IS_NUMBER = [at for at, token in enumerate(TOKENS) if re.search(r"\d", token)]
NUMBERS = st.sampled_from(["0", "-1", "1", "2", "3", "4", "0.5", "1e300", "1e-300", "Inf", "-Inf"])
WORDS = """[ ] ( ) { } ; , : = ' " % %{ %} ... * ^ / - . [] mpc mpc.bus mpc.baseMVA scale sqrt( end
    define_constants idx_bus function NaN 1e999 ٣ ² 1_0"""
PIECES = st.sampled_from([*WORDS.split(), "", "\n", " "]) | NUMBERS | st.text(max_size=3)
SEEDED = settings(derandomize=True, database=None, deadline=None)


def edited(changes):
    return "".join(changes.get(at, token) for at, token in enumerate(TOKENS))


@settings(SEEDED, max_examples=1000)
@given(
    st.dictionaries(st.integers(0, len(TOKENS) - 1), PIECES, max_size=3).map(edited)
    | st.lists(PIECES, max_size=9).map(lambda pieces: CASE + "".join(pieces))
    | st.lists(PIECES, max_size=6).map(lambda pieces: f"{CASE}mpc.gen = {''.join(pieces)}")
)
def test_any_text_gives_tables_or_is_refused(text):
    with suppress(InputError):
        case = parse_case(text, "grid.m")
        assert all(case[name].shape[1] >= least for name, least in LEAST_COLUMNS.items())


@settings(SEEDED, max_examples=40)
@given(st.dictionaries(st.sampled_from(IS_NUMBER), NUMBERS, max_size=3).map(edited))
@pytest.mark.slow
def test_any_numbers_give_a_grid_or_are_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.m"
    path.write_text(text, "utf-8")
    with suppress(InputError):
        grid = load_grid(path, "grid.case")
        assert np.isfinite(grid.flows_mw(-grid.load_mw[:, None])).all()
