"""A fleet's reactive power, with either sign of its power factor."""

import pandapower as pp
import pytest

import flexmarket
from hosting import street

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

PV = {"kind": "pv", "profile": 1.0}
EVS = {"kind": "ev", "arrival": "12:00", "stay_h": 1, "energy_kwh": 10}
# The ratio of reactive to active power at a power factor of 0.8.
RATIO = 0.75


def study(fleet, power_factor, **tables):
    return {
        "time": {"start": "2030-06-07 12:00", "slot_minutes": 60, "slots": 1},
        "grid": {"case": street(), "power_flow": "ac"},
        "market": {"kind": "tariff", "price": 50},
        "fleet": [
            {"name": "own", "bus": 4, "count": 5, "power_kw": 10, "power_factor": power_factor}
            | fleet
        ],
    } | tables


@pytest.mark.parametrize(
    ("fleet", "power_factor", "drawn_mw", "drawn_mvar"),
    [
        (PV, -0.8, -0.05, 0.05 * RATIO),
        (PV, 0.8, -0.05, -0.05 * RATIO),
        (PV, -1, -0.05, 0),
        (EVS, -0.8, 0.05, -0.05 * RATIO),
    ],
)
def test_voltages_are_those_of_pandapower(fleet, power_factor, drawn_mw, drawn_mvar):
    results = flexmarket.run(study(fleet, power_factor), report=False)
    net = street()
    pp.create_load(net, 4, drawn_mw, drawn_mvar)
    pp.runpp(net, numba=False)
    assert results.buses.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)


def test_absorbing_lets_a_nodal_market_curtail_less():
    grid = {"case": street(0.15, 1.0, 400), "import_price": 50, "max_vm_pu": 1.02}
    fed_in_mw = []
    for power_factor in (1, -0.9):
        written = study(PV | {"count": 12}, power_factor, grid=grid, market={"kind": "nodal"})
        results = flexmarket.run(written, report=False)
        assert results.summary["grid"]["max_vm_pu"] == pytest.approx(1.02, abs=3e-4)
        fed_in_mw.append(-results.fleets.power_mw.sum())
    assert fed_in_mw[1] > 1.2 * fed_in_mw[0]


@pytest.mark.parametrize("power_factor", [-1.1, -0.4, 0, 0.4])
def test_a_power_factor_out_of_range_is_refused(power_factor):
    with pytest.raises(flexmarket.InputError, match=r"fleet\[own\]\.power_factor"):
        flexmarket.run(study(PV, power_factor))
