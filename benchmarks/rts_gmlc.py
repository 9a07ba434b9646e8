"""RTS-GMLC with its own commitment: two weeks, and single days beside PyPSA.

`python rts_gmlc.py DAY` commits that day in PyPSA, and prints its cost and seconds as JSON.
"""

import json
import logging
import os
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

from commands import Command, measure

FOLDER = Path(os.environ.get("RTS_GMLC", Path(__file__).parents[2] / "shared/data/rts-gmlc"))
DAYS = "2020-07-05", "2020-07-10", "2020-07-15"
RESERVE_SHARE = 0.03
GAP = 0.005
PLEXOS_COST = 27.01e6
PIECES = (1, 2, 3)
"""Of each unit's curve of heat rates."""
SCENARIO = f"""
time = {{ start = "{DAYS[0]} 00:00", slot_minutes = 60, slots = 24 }}
grid = {{ case = {json.dumps(str(FOLDER.absolute() / "SourceData"))} }}
[market]
kind = "nodal"
commitment = "optimal"
commitment_gap = {GAP}
reserve_share = {RESERVE_SHARE}
reserve_offer = [{{ linear = 0 }}]
"""
TWO_WEEKS = {"time.slots": 336, "receding": {"window_slots": 36, "every_slots": 24}}


def ours(overrides):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scenario.toml").write_text(SCENARIO)
        return measure(Command("RTS-GMLC", folder, overrides))


def in_pypsa(day):
    """The same problem, from the same files. Its time is that of `optimize`."""
    import pandas as pd
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    def table(name):
        return pd.read_csv(FOLDER / f"SourceData/{name}.csv", index_col=0)

    def series(*kinds):
        """The day's hours, with a column for each area or generator of these kinds."""
        found = []
        for kind in kinds:
            rows = pd.read_csv(next(FOLDER.glob(f"timeseries_data_files/{kind}/DAY_AHEAD*.csv")))
            chosen = pd.to_datetime(rows[["Year", "Month", "Day"]]) == day
            found.append(rows[chosen].iloc[:, 4:].reset_index(drop=True))
        return pd.concat(found, axis=1)

    network = pypsa.Network()
    network.set_snapshots(range(24))
    bus = table("bus")
    bus.index = bus.index.astype(str)
    share = bus["MW Load"] / bus.groupby("Area")["MW Load"].transform("sum")
    load_mw = series("Load")[bus.Area.astype(str)].set_axis(bus.index, axis=1) * share
    network.add("Bus", bus.index)
    network.add("Load", bus.index, bus=bus.index, p_set=load_mw)
    _add_branches(network, table("branch"), table("dc_branch"))

    gen = table("gen")
    gen["bus"] = gen["Bus ID"].astype(str)
    free_mw = series("WIND", "PV")
    fixed_mw = series("Hydro", "RTPV")
    for mw, least in ((free_mw, 0 * free_mw), (fixed_mw, fixed_mw)):
        network.add(
            "Generator", mw.columns, bus=gen.bus[mw.columns], p_nom=1, p_max_pu=mw, p_min_pu=least
        )
    units = gen[gen["Fuel Price $/MMBTU"] > 0].rename_axis(None)
    _add_units(network, units)
    needed_mw = (
        (1 + RESERVE_SHARE) * load_mw.sum(axis=1) - free_mw.sum(axis=1) - fixed_mw.sum(axis=1)
    )

    began = perf_counter()
    status, _ = network.optimize(
        solver_options={"mip_rel_gap": GAP, "output_flag": False},
        io_api="direct",
        extra_functionality=lambda network, _: _add_constraints(network.model, units, needed_mw),
    )
    assert status == "ok"
    return network.objective, perf_counter() - began


def _add_branches(network, lines, links):
    def ends(branches):
        return {"bus0": branches["From Bus"].astype(str), "bus1": branches["To Bus"].astype(str)}

    reactance = lines.X * lines["Tr Ratio"].replace(0, 1)
    network.add("Line", lines.index, **ends(lines), x=reactance, s_nom=lines["Cont Rating"])
    network.add("Link", links.index, **ends(links), p_nom=links["MW Load"], p_min_pu=-1)


def _add_units(network, units):
    """A unit is a committable block at its minimum, and a generator for each piece of its curve."""
    import numpy as np

    fuel = units["Fuel Price $/MMBTU"]
    network.add(
        "Generator",
        units.index,
        bus=units.bus,
        committable=True,
        p_nom=units["PMax MW"] * units.Output_pct_0,
        p_min_pu=1,
        marginal_cost=fuel * units.HR_avg_0 / 1000,
        start_up_cost=fuel * units["Start Heat Cold MBTU"] + units["Non Fuel Start Cost $"],
        min_up_time=np.ceil(units["Min Up Time Hr"]).astype(int),
        min_down_time=np.ceil(units["Min Down Time Hr"]).astype(int),
        up_time_before=0,
    )
    for piece in PIECES:
        network.add(
            "Generator",
            units.index,
            suffix=f" {piece}",
            bus=units.bus,
            p_nom=_width_mw(units, piece),
            marginal_cost=fuel * units[f"HR_incr_{piece}"] / 1000,
        )


def _width_mw(units, piece):
    return units["PMax MW"] * (units[f"Output_pct_{piece}"] - units[f"Output_pct_{piece - 1}"])


def _add_constraints(model, units, needed_mw):
    """What PyPSA's components cannot say. `needed_mw` is the units' load, with the reserve."""
    on = model["Generator-status"]
    power = model["Generator-p"]
    by_unit = on.dims[1]
    by_name = power.dims[1]

    # The first slot's state is free.
    model.remove_constraints([name for name in model.constraints if "com-transition" in name])
    later = slice(1, None)
    change = (on - on.shift(snapshot=1)).isel(snapshot=later)
    for name, sign in (("start_up", 1), ("shut_down", -1)):
        model.add_constraints(model[f"Generator-{name}"].isel(snapshot=later) >= sign * change)

    # A piece runs only while its unit is on.
    for piece in PIECES:
        output = power.sel({by_name: units.index + f" {piece}"})
        output = output.assign_coords({by_name: units.index})
        model.add_constraints(1 * output <= on * _width_mw(units, piece).rename_axis(by_unit))

    # Reserve is free, so it is enough that what is on could give that much more.
    on_mw = (on * units["PMax MW"].rename_axis(by_unit)).sum(by_unit)
    model.add_constraints(on_mw >= needed_mw.rename_axis("snapshot"))


if __name__ == "__main__":
    print(json.dumps(in_pypsa(sys.argv[1])))
