"""RTS-GMLC's folder, as a small invented one and as the published one beside PLEXOS's results."""

import numpy as np
import pandas as pd
import pytest

import flexmarket
from studies import by_bus
from unit_commitment import by_unit

UNIT = {"Bus ID": 1, "MW Inj": 0, "MVAR Inj": 0, "V Setpoint p.u.": 1, "PMin MW": 0, "VOM": 0}
UNIT |= {"Min Down Time Hr": 0, "Min Up Time Hr": 0, "Ramp Rate MW/Min": 99, "PMax MW": 50}
UNIT |= {"Start Heat Cold MBTU": 0, "Non Fuel Start Cost $": 0, "Fuel Price $/MMBTU": 0}
UNIT |= {"Output_pct_0": 0, "Output_pct_1": 0, "Output_pct_2": "NA", "HR_avg_0": 0}
UNIT |= {"HR_incr_1": 0, "HR_incr_2": "NA", "Emissions CO2 Lbs/MMBTU": 0}
GAS = {"PMax MW": 100, "PMin MW": 20, "Output_pct_0": 0.2, "Output_pct_1": 1, "HR_avg_0": 12000}
GAS |= {"HR_incr_1": 7000, "Fuel Price $/MMBTU": 4, "VOM": 1, "Emissions CO2 Lbs/MMBTU": 100}


@pytest.fixture
def small(tmp_path):
    def write(name, rows):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(rows).to_csv(tmp_path / name, index=False)

    bus = {"Bus ID": [1, 2], "BaseKV": 230, "Bus Type": ["Ref", "PQ"], "MW Load": [10, 30]}
    write(
        "SourceData/bus.csv", bus | {"MVAR Load": 0, "MW Shunt G": 0, "MVAR Shunt B": 0, "Area": 1}
    )
    line = {"From Bus": 1, "To Bus": 2, "R": 0, "X": 0.1, "B": 0, "Cont Rating": 99, "Tr Ratio": 0}
    write("SourceData/branch.csv", [line])
    kinds = {
        "gas": ("CT", "NG"),
        "wind": ("WIND", "Wind"),
        "dam": ("HYDRO", "Hydro"),
        "csp": ("CSP", "Solar"),
    }
    units = [
        UNIT | {"GEN UID": x, "Unit Type": kind, "Fuel": fuel} for x, (kind, fuel) in kinds.items()
    ]
    write("SourceData/gen.csv", [units[0] | GAS, *units[1:]])
    pointers = {
        "Object": ["1", "wind", "dam", "dam"],
        "Parameter": ["MW Load", "PMax MW", "PMax MW", "PMin MW"],
    }
    write(
        "SourceData/timeseries_pointers.csv",
        pointers | {"Simulation": "DAY_AHEAD", "Data File": "../SERIES/all.csv"},
    )
    day = {"Year": 2020, "Month": 7, "Day": 5, "Period": range(1, 25), "dam": 8}
    write("Series/all.csv", day | {"1": [80, 40] * 12, "wind": [12, 30] * 12})
    time = {"start": "2020-07-05 00:00", "slot_minutes": 60, "slots": 2}
    return {"time": time, "grid": {"case": tmp_path / "SourceData"}, "market": {"kind": "nodal"}}


def test_heat_rates_series_and_what_is_left_out(small):
    results = flexmarket.run(small)
    assert by_bus(results, "inflexible_mw") == pytest.approx(np.array([[20, 10], [60, 30]]))
    assert by_unit(results, "power_mw") == pytest.approx(np.array([[60, 20], [12, 12], [8, 8]]))
    summary = results.summary
    assert summary["total_cost"] == pytest.approx(4 * (2 * 20 * 12 + 40 * 7) + 80)
    assert summary["curtailed_mwh"] == pytest.approx(18)
    assert summary["co2_t"] == pytest.approx(80 * 8 * 100 * 0.45359237e-3)
    assert [each["table"] for each in summary["unused_grid_data"]] == ["unit csp"]
    assert len(summary["input_hashes"]) == 5


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("SourceData/gen.csv", "12000", "lots", "gen.csv, line 2, column 'HR_avg_0'"),
        ("SourceData/bus.csv", "PQ", "load", "bus.csv, line 3, .*write PQ, PV or Ref"),
        ("SourceData/timeseries_pointers.csv", "all.csv", "none.csv", "none.csv"),
        ("Series/all.csv", "2020,7", "2020,8", "from 2020-08-05 to 2020-08-05, do not cover"),
        ("Series/all.csv", "wind", "gust", "there is no column 'wind'"),
    ],
)
def test_faults_are_named(small, tmp_path, name, old, new, message):
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(flexmarket.InputError, match=message):
        flexmarket.run(small)


@pytest.mark.slow
def test_the_folder_travels_to_a_sweep(small, tmp_path):
    table = flexmarket.run_sweep(small, {"market.co2_price": [0, 10]}, workers=1)
    assert np.diff(table.total_cost) == pytest.approx([10 * flexmarket.run(small).summary["co2_t"]])


def published(shared, case, slots, **market):
    time = {"start": "2020-07-05 00:00", "slot_minutes": 60, "slots": slots}
    grid = {"case": shared / "data/rts-gmlc" / case}
    return {"time": time, "grid": grid, "market": {"kind": "nodal", **market}}


def test_the_published_case_costs_what_matpower_says(shared):
    results = flexmarket.run(published(shared, "RTS_GMLC.m", 1))
    assert results.summary["total_cost"] == pytest.approx(225_806.07, abs=0.005)
    assert results.buses.price.to_numpy() == pytest.approx(34.01, abs=0.005)
    assert results.generators["name"][0] == "101_CT_1"


@pytest.mark.slow
def test_the_commitment_of_plexos_gives_its_prices(shared):
    folder = shared / "data/rts-gmlc/plexos-no-line-limits"
    scenario = published(shared, "SourceData", 336, commitment={"file": folder / "commitment.csv"})
    results = flexmarket.run(scenario, overrides={"grid.max_loading_percent": 1e6})
    theirs = pd.read_csv(folder / "price.csv", index_col=0).to_numpy().T
    assert (np.abs(by_bus(results, "price") - theirs).max(axis=0) <= 0.01).sum() >= 335


@pytest.mark.slow
def test_our_commitment_costs_what_that_of_plexos_does(shared):
    keys = {"commitment": "optimal", "reserve_share": 0.03, "reserve_offer": [{}]}
    receding = {"receding": {"window_slots": 36, "every_slots": 24}}
    results = flexmarket.run(published(shared, "SourceData", 336, **keys) | receding)
    assert results.summary["total_cost"] == pytest.approx(27.01e6, rel=0.015)
    assert (results.branches.flow_mw.abs() <= results.branches.limit_mw + 1e-4).all()

    # Minimum times hold across the windows, and the heat rates give the same cost again.
    units = pd.read_csv(shared / "data/rts-gmlc/SourceData/gen.csv", index_col=0)
    total = 0.0
    for name, rows in results.generators.groupby("name"):
        unit = units.loc[name]
        on = rows.on.to_numpy()
        changes = np.flatnonzero(np.diff(on)) + 1
        for first, hours in zip(changes, np.diff(changes), strict=False):
            assert hours >= unit["Min Up Time Hr" if on[first] else "Min Down Time Hr"]
        if fuel_price := unit["Fuel Price $/MMBTU"]:
            points_mw = unit["PMax MW"] * unit.filter(like="Output_pct").dropna().to_numpy(float)
            rates = unit.filter(like="HR_").dropna().to_numpy(float) / 1000
            mmbtu = np.interp(
                rows.power_mw, points_mw, np.cumsum(np.diff(points_mw, prepend=0) * rates)
            )
            total += fuel_price * (mmbtu @ on + unit["Start Heat Cold MBTU"] * on[changes].sum())
    assert total == pytest.approx(results.summary["total_cost"], rel=1e-5)
