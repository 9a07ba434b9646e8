"""Whole runs give pandapower's flows, whichever elements and settings a grid has."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexmarket

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def ring():
    """A substation at bus 0, and a ring of 20 kV through buses 1 to 4."""
    net = pp.create_empty_network(sn_mva=5)
    pp.create_buses(net, 5, [110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for one, other in ((1, 2), (2, 3), (3, 4), (4, 1)):
        pp.create_line(net, one, other, 2 + one, CABLE)
    pp.create_loads(net, [2, 3, 4], [3, 4, 2], q_mvar=0.8)
    return net


def spur(net, kv=20):
    """A new bus with a load."""
    bus = pp.create_bus(net, kv)
    pp.create_load(net, bus, 1.0, 0.2)
    return bus


def change(net, element, index, **values):
    for column, value in values.items():
        net[element].loc[index, column] = value


def three_windings(net, **keys):
    buses = 0, spur(net), spur(net, 10)
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV", **keys)


def open_winding(net):
    three_windings(net)
    pp.create_line(net, 5, 3, 2, CABLE)
    pp.create_switch(net, 5, 0, "t3", closed=False)


def dead_winding(net):
    three_windings(net)
    change(net, "bus", 6, in_service=False)


def open_transformer(net):
    pp.create_switch(net, 1, pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV"), "t", False)


def dead_bus(net):
    pp.create_line(net, 3, spur(net), 9, CABLE)
    change(net, "bus", 5, in_service=False)


def island(net, by_generator=False):
    head = pp.create_bus(net, 20)
    pp.create_line(net, head, spur(net), 3, CABLE)
    if by_generator:
        pp.create_gen(net, head, 0.4, 1.01, slack=True)
    else:
        pp.create_ext_grid(net, head, 0.99, 20)


def joined_slacks(net):
    pp.create_ext_grid(net, pp.create_bus(net, 110), 1.02)
    pp.create_switch(net, 0, 5, "b")


def slack_generator(net):
    change(net, "trafo", 0, shift_degree=0.0)
    pp.create_gen(net, 3, 2, 1.0, slack=True)


def dc_line(net, power_mw, **keys):
    island(net)
    pp.create_dcline(net, 3, 6, power_mw, 2, 0.01, 1.0, 0.99, **keys)


def tap_table(net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.04], "angle_deg": 0.0}
    ).assign(vk_percent=[12, 15.0], vkr_percent=0.3)
    change(net, "trafo", 0, tap_dependency_table=True, id_characteristic_table=0, tap_pos=1)


def shunt_table(net):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1, -3.0], "p_mw": [0.1, 0.4]}
    )
    pp.create_shunt(net, 3, -1, step=2, max_step=2, step_dependency_table=True)
    change(net, "shunt", 0, id_characteristic_table=0)


def phase_shifter(net):
    pp.create_transformer(net, 0, 3, "25 MVA 110/20 kV", tap_pos=2)
    change(net, "trafo", 1, tap_changer_type="Ideal", tap_step_degree=1.0, tap_step_percent=np.nan)


def all_out_of_service(net):
    for create in (pp.create_sgen, pp.create_gen, pp.create_load, pp.create_shunt):
        create(net, 3, 2.0, in_service=False)
    pp.create_ext_grid(net, 3, in_service=False)
    change(net, "line", 2, in_service=False)


FREE = {"controllable": True, "min_p_mw": 0, "max_p_mw": 3}
FEATURES = {
    "open line": lambda net: pp.create_switch(net, 3, 2, "l", closed=False),
    "closed bus switch": lambda net: pp.create_switch(net, 3, spur(net), "b"),
    "switch across a line": lambda net: pp.create_switch(net, 2, 3, "b"),
    "switch with impedance": lambda net: pp.create_switch(net, 2, 4, "b", z_ohm=0.7),
    "open transformer": open_transformer,
    "dead bus": dead_bus,
    "out of service": all_out_of_service,
    "three windings": lambda net: three_windings(net, tap_pos=3),
    "tap at the star point": lambda net: three_windings(net, tap_pos=3, tap_at_star_point=True),
    "open winding": open_winding,
    "dead winding": dead_winding,
    "ward": lambda net: pp.create_ward(net, 3, 1, 0.3, 0.5, 0.2),
    "xward": lambda net: pp.create_xward(net, 3, 1, 0.3, 0.5, 0.2, 1, 9, 1.01),
    "motor": lambda net: pp.create_motor(net, 3, 1, 0.85, 90, 70, scaling=0.8),
    "storage": lambda net: pp.create_storage(net, 3, -1.5, 4, 0.4, scaling=0.5),
    "dispatchable storage": lambda net: pp.create_storage(net, 3, 1, 4, 0.4, scaling=0.5, **FREE),
    "dispatchable load": lambda net: pp.create_load(net, 3, 2, 0.6, scaling=0.5, **FREE),
    "dispatchable sgen": lambda net: pp.create_sgen(net, 3, 2, -0.6, scaling=0.5, **FREE),
    "pinned sgen": lambda net: pp.create_sgen(net, 3, 2, **FREE | {"min_p_mw": 3}),
    "generator": lambda net: pp.create_gen(net, 3, 4, 1.01, scaling=0.5),
    "generator at the slack": lambda net: pp.create_gen(net, 0, 4, 1.02),
    "shunt": lambda net: pp.create_shunt(net, 3, -1, 0.2, vn_kv=22, step=2, max_step=3),
    "shunt table": shunt_table,
    "asymmetric": lambda net: pp.create_asymmetric_load(net, 3, 1, 0.2, 0, 0.3, scaling=0.5),
    "asymmetric sgen": lambda net: pp.create_asymmetric_sgen(net, 3, 1, 0.2, 0, 0.3),
    "derated circuits": lambda net: change(net, "line", 0, parallel=2, df=0.7, g_us_per_km=9),
    "derated transformers": lambda net: change(net, "trafo", 0, parallel=2, df=0.8),
    "other rated voltage": lambda net: change(net, "trafo", 0, vn_lv_kv=21, vn_hv_kv=115),
    "low-voltage tap": lambda net: change(net, "trafo", 0, tap_side="lv", tap_pos=3),
    "tap table": tap_table,
    "phase shifter": phase_shifter,
    "impedance": lambda net: pp.create_impedance(net, 2, 4, 0.02, 0.05, 10, 0.03, 0.08),
    "island": island,
    "island with a generator": lambda net: island(net, by_generator=True),
    "joined slacks": joined_slacks,
    "slack generator": slack_generator,
    "second slack": lambda net: pp.create_ext_grid(net, 3, 1.0, -152),
    "DC line": lambda net: dc_line(net, 0.6),
    "dispatchable DC line": lambda net: dc_line(net, 0.6, max_p_mw=2),
    "backward DC line": lambda net: dc_line(net, -0.6, max_p_mw=2),
    "60 Hz": lambda net: net.update(f_hz=60.0),
    "pi model": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
}


def expected_of(net, branches, quantity):
    """pandapower's result for each branch; NaN for windings, and where it has no such column."""
    sides = {"line": "from", "impedance": "from", "trafo": "hv"}
    return [
        net[f"res_{row.element}"].loc[row.branch].get(quantity.format(sides[row.element]), np.nan)
        if row.element in sides
        else np.nan
        for row in branches.itertuples()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("power_flow", ["dc", "ac"])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_run_from_a_file_agrees_with_pandapower(feature, power_flow, tmp_path):
    net = ring()
    FEATURES[feature](net)
    pp.to_json(net, str(tmp_path / "grid.json"))
    study = {
        "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 1},
        "grid": {"case": str(tmp_path / "grid.json"), "power_flow": power_flow},
        "market": {"kind": "tariff", "price": 1},
    }
    results = flexmarket.run(study, report=False)

    compared = {"flow_mw": "p_{}_mw"}
    if power_flow == "ac":
        pp.runpp(net, numba=False)
        vm_pu = results.buses.set_index("bus").vm_pu.to_dict()
        assert vm_pu == pytest.approx(net.res_bus.vm_pu.dropna().to_dict(), abs=1e-6)
        compared |= {"flow_mvar": "q_{}_mvar", "loading_percent": "loading_percent"}
    else:
        pp.rundcpp(net, numba=False)
    for column, quantity in compared.items():
        expected = np.array(expected_of(net, results.branches, quantity))
        known = ~np.isnan(expected)
        assert known.sum() >= 4
        assert results.branches[column][known].tolist() == pytest.approx(expected[known], abs=1e-4)
    if power_flow == "ac" and net.res_trafo3w.loading_percent.notna().any():
        windings = results.branches.query("element == 'trafo3w'").loading_percent
        assert windings.max() == pytest.approx(net.res_trafo3w.loading_percent[0], abs=1e-4)
