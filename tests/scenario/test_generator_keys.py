"""The files that say what generators can do and when they are on, and their faults."""

import numpy as np
import pandapower as pp
import pytest

import flexmarket
from flexmarket.readers.grids.loading import load_net
from unit_commitment import by_unit

NAMES = ["coal-1", "coal-2", "ccgt-1", "ccgt-2", "ocgt-1", "ocgt-2", "oil-1", "oil-2"]
ON = np.array([[1] * 4, [1] * 4, [1, 1, 0, 1], *[[0] * 4] * 5])


@pytest.fixture
def run(tmp_path):
    def with_files(on=ON, header=NAMES, units="generator\n1", times=True, **overrides):
        rows = [["time", *header]] + [[f"2024-01-15 {h:02}:00", *x] for h, x in enumerate(on.T)]
        text = "\n".join(",".join(map(str, row[not times :])) for row in rows)
        (tmp_path / "on.csv").write_text(text)
        (tmp_path / "units.csv").write_text(units)
        scenario = {
            "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 4},
            "grid": {"case": "pjm5-units", "generator_file": tmp_path / "units.csv"},
            "demand": {"total_mw": [600, 550, 450, 600]},
            "market": {"kind": "nodal", "commitment": {"file": tmp_path / "on.csv"}},
        }
        return flexmarket.run(scenario, overrides=overrides)

    return with_files


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"header": range(1, 9)},
        {"header": [f"Gen {n}" for n in range(1, 9)], "times": False},
        {"on": ON.astype(bool)},
    ],
)
def test_forms_of_a_commitment(run, keys):
    results = run(**keys)
    assert (by_unit(results, "on") == ON).all() and results.summary["costs"]["start"] == 5000


def test_the_scenario_overrules_the_table(run):
    units = "Generator;Start cost;fuel;Remarks\nccgt-1;70,5;hydrogen;new\n2;;peat;"
    assert run(units=units).summary["costs"]["start"] == 70.5
    results = run(units=units, **{"grid.generator": [{"generator": 3, "start_cost": 9}]})
    assert results.summary["costs"]["start"] == 9
    assert by_unit(results, "fuel")[:3, 0].tolist() == ["coal", "peat", "hydrogen"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"units": "name,min_down_h\nccgt-1,2"},
            r"3 \(ccgt-1\) at bus 3 is off for 1 h from slot 2",
        ),
        ({"units": "generator,min_upp_h\n1,2"}, "did you mean 'min_up_h'"),
        ({"units": "generator,min_up_h\n1,-2"}, "units.csv, line 2, min_up_h: is -2.0"),
        ({"units": "generator,min_up_h\n1,2\n1,3"}, "line 3: line 2 has this generator too"),
        ({"units": "generator,min_up_h\ncoal1,2"}, "line 2.*did you mean 'coal-1'"),
        (
            {"header": ["coal-9", *NAMES[1:]]},
            "(?s)'coal-9': is no generator.*no column for generator 1",
        ),
        ({"header": ["2", *NAMES[1:]]}, "does not name a generator of its own"),
        ({"on": ON * 0.5}, "line 2, column 'coal-1': '0.5' is neither 0 nor 1"),
        ({"time.slot_minutes": 120, "time.slots": 2, "demand.total_mw": 500}, "within slot 1"),
        ({"on": ON[:, :0]}, "no rows below the header"),
        ({"on": ON[:, :3]}, "on.csv"),
        ({"on": ON[:, :3], "times": False}, "it has 3 rows; give 4"),
        ({"market.commitment": "best"}, "market.commitment: is 'best'"),
        ({"market.commitment": "optimal", "market.coordination": "swaps"}, "cannot choose"),
        ({"market": {"kind": "tariff", "price": 9}}, "count in a nodal market only"),
    ],
)
def test_faults_are_named(run, keys, message):
    with pytest.raises(flexmarket.InputError, match=message):
        run(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"demand.total_mw": 600},
            r"(?s)slot 2.*\(ccgt-1\) at bus 3 is off.*switch on generator 3",
        ),
        ({"demand.total_mw": [600, 300, 450, 600]}, "(?s)surplus.*slot 1.*switch off generator"),
        ({"market.commitment": "all"}, '(?s)surplus.*market.commitment = "optimal"'),
        ({"market.reserve_mw": 90, "market.reserve_offer": [{}]}, "(?s)reserve.*slot 2.*is off"),
        (
            {"units": "generator,ramp_mw_per_h\n3,5", "demand.total_mw": [600, 700, 450, 600]},
            "(?s)held to 115 MW by its ramp.*higher ramp_mw_per_h",
        ),
    ],
)
def test_a_commitment_that_cannot_serve_the_load(run, keys, message):
    with pytest.raises(flexmarket.NoSolutionError, match=message):
        run(**keys)


def test_a_unit_that_is_off_holds_no_voltage(run):
    results = run(**{"grid.power_flow": "ac", "time.slots": 3, "demand.total_mw": [600, 550, 450]})
    net = load_net("pjm5-units", "")
    last = results.generators.query("slot == 2")
    net.load[["p_mw", "q_mvar"]] *= 0.45
    net.gen.p_mw = net.gen.case_row.map(last.set_index("generator").power_mw)
    net.gen.in_service = net.gen.p_mw > 0
    net.sgen.in_service = False
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[3] < 0.999
    assert results.buses.query("slot == 2").vm_pu.tolist() == pytest.approx(
        net.res_bus.vm_pu.tolist()
    )
