"""What is past a limit is refused by name, and under a cap on memory."""

import struct
import subprocess
import sys
import zlib

import pytest

import flexmarket
from matpower_cases import scenario

STUDY = """
[time]
start = "2019-01-15 12:00"
slot_minutes = 60
slots = 24
[demand]
total_mw = 10
[market]
kind = "price-curve"
curve = [[0, 10], [100, 90]]
[[fleet]]
name = "evs"
kind = "ev"
count = 5
arrival = "20:00"
stay_h = 9
energy_kwh = 20
power_kw = 11
"""
SCENARIOS = {
    "demand": ("total_mw = 10", "total_mw = 1e300", "demand.total_mw: is too large"),
    "in a list": ("[100, 90]", "[100, -1e16]", "market.curve[1][1]: is too large"),
    "integer": ("= 11", "= 1" + "0" * 400, "fleet[evs].power_kw: is too large"),
    "digits": ("count = 5", "count = 1" + "0" * 5000, "study.toml: a number has thousands"),
    "deep table": ("[demand]", "[" + "a." * 3000 + "a]", "study.toml: its tables or lists are"),
    "long key": ("total_mw", "a." * 200_000 + "a", "study.toml: its tables or lists are"),
    "deep list": ("= 10", "= " + "[" * 40 + "]" * 40, "nested too deeply"),
    "deeper list": ("= 10", "= " + "[" * 9000 + "]" * 9000, "nested too deeply"),
    "tiny": ("= 11", "= 1e-300", "fleet[evs].power_kw: is too near 0"),
    "stay": ("stay_h = 9", "stay_h = 1e12", "fleet[evs].stay_h: is 1e+12, but"),
    "drawn stay": ("stay_h = 9", "stay_h = { low = 1, high = 1e6 }", "fleet[evs].stay_h: is"),
    "spread": ('"20:00"', '{ mean = "20:00", sd_h = 1e6 }', "fleet[evs].arrival.sd_h: is 1e+06"),
    "year": ("2019", "2262", "time.start: '2262-01-15 12:00' is not between"),
    "spacing": ("= 10", "= { values = [1, 2], every_minutes = 1e9 }", "at most a century"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_past_a_limit(name, tmp_path, command):
    old, new, expected = SCENARIOS[name]
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new, 1))
    refused = command("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert refused.exit_code == 2
    assert expected in refused.output


@pytest.mark.parametrize(
    "assignment", ["a." * 3000 + "a=1", "seed=" + "[" * 9000, "seed=" + "9" * 5000], ids=range(3)
)
def test_an_assignment_past_a_limit(assignment, command):
    assert command("check", "bidders-30", "--set", assignment).exit_code == 2


def test_a_dictionary_that_holds_itself():
    study = {}
    study["time"] = study
    with pytest.raises(flexmarket.InputError, match="nested too deeply"):
        flexmarket.run(study)


@pytest.mark.parametrize("arrival", ['"20:00"', '{ mean = "20:00", sd_h = 168 }'])
def test_the_longest_stay_and_the_widest_spread_run(arrival, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace('"20:00"', arrival))
    results = flexmarket.run(tmp_path / "study.toml", overrides={"fleet.evs.stay_h": 8784})
    assert results.summary["converged"]


def test_a_seed_may_be_large():
    assert flexmarket.run("bidders-30", overrides={"seed": 2**127}).summary["seed"] == 2**127


def packed_zeros():
    """A .mat file of 1 MB with one variable of 200 MiB."""
    packed = zlib.compress(bytes(200 * 2**20), 1)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
@pytest.mark.slow
def test_files_past_a_limit_are_refused_within_a_gibibyte(tmp_path):
    scenario(tmp_path)
    case = (tmp_path / "grid.m").read_text()
    row = "2 0 0 1 5"
    large = f"{case}mpc.gencost = [{f'{row};' * 200_000}];"
    texts = {
        "wide.m": (f"{case}mpc.gencost = [{row}{' 0' * 10**6}];", "over 1,000 values"),
        "padded.m": (f"{large[:-2]}{row}{' 0' * 990}];", "over 20,000,000 cells"),
        "copies.m": (large + "".join(f"a{n} = mpc.gencost;" for n in range(999)), "computes more"),
        "endless.m": (case + "a = 1;\n" * 10**6, "computes more"),
        "long.m": (case + "a = " + "(" * 10**6, "longer than 10,000"),
        "comments.m": ("%{\n" * 10**5, "mpc.baseMVA is missing"),
        "word.m": ("mpc." + "a" * 10**6, "longer than 10,000"),
        "faulty.m": ("mpc.bus = [" + "x;" * 10**6 + "]", "'x' is not a number"),
        "deep.json": ("[" * 10**6, "no pandapower grid"),
    }
    expected = {name: message for name, (_, message) in texts.items()}
    for name, (text, _) in texts.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "packed.mat").write_bytes(packed_zeros())
    expected["packed.mat"] = "larger than 128 MiB once unpacked"
    for name, mebibytes in (("huge.m", 128), ("huge.json", 1024), ("huge.toml", 256)):
        with (tmp_path / name).open("wb") as sparse:
            sparse.truncate(mebibytes * 2**20 + 1)
        expected[name] = f"larger than {mebibytes:,} MiB"
    said = subprocess.check_output(
        [sys.executable, "-c", CAPPED, *expected], cwd=tmp_path, text=True
    )
    for line, message in zip(said.splitlines(), expected.values(), strict=True):
        assert message in line


CAPPED = """
import resource, sys, psutil
import flexmarket.readers.grids.restoring
from flexmarket.readers.grids.loading import load_grid
from flexmarket.scenario.documents.document import read_document

most = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (most, most))
for name in sys.argv[1:]:
    try:
        read_document(name) if name.endswith(".toml") else load_grid(name, "grid.case")
    except flexmarket.InputError as error:
        print(error.faults[0])
"""
