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
    import numpy as np
    import pandas as pd
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")

    def table(name):
        return pd.read_csv(FOLDER / f"SourceData/{name}.csv", index_col=0)

    def series(kind):
        rows = pd.read_csv(next(FOLDER.glob(f"timeseries_data_files/{kind}/DAY_AHEAD*.csv")))
        chosen = pd.to_datetime(rows[["Year", "Month", "Day"]]) == day
        return rows[chosen].iloc[:, 4:].reset_index(drop=True)

    network = pypsa.Network()
    bus = table("bus")
    gen = table("gen")
    network.set_snapshots(range(24))
    bus.index = bus.index.astype(str)
    gen["bus"] = gen["Bus ID"].astype(str)
    share = bus["MW Load"] / bus.groupby("Area")["MW Load"].transform("sum")
    load_mw = series("Load")[bus.Area.astype(str)].set_axis(bus.index, axis=1) * share
    network.add("Bus", bus.index)
    network.add("Load", bus.index, bus=bus.index, p_set=load_mw)
    line = table("branch")
    link = table("dc_branch")
    ends = [
        {"bus0": x["From Bus"].astype(str), "bus1": x["To Bus"].astype(str)} for x in (line, link)
    ]
    reactance = line.X * line["Tr Ratio"].replace(0, 1)
    network.add("Line", line.index, **ends[0], x=reactance, s_nom=line["Cont Rating"])
    network.add("Link", link.index, **ends[1], p_nom=link["MW Load"], p_min_pu=-1)
    free_mw, fixed_mw = (
        pd.concat(map(series, x), axis=1) for x in (["WIND", "PV"], ["Hydro", "RTPV"])
    )
    for mw, least in ((free_mw, 0 * free_mw), (fixed_mw, fixed_mw)):
        network.add(
            "Generator", mw.columns, bus=gen.bus[mw.columns], p_nom=1, p_max_pu=mw, p_min_pu=least
        )

    # A unit is a committable block at its minimum, and a generator for each piece of its curve.
    units = gen[gen["Fuel Price $/MMBTU"] > 0].rename_axis(None)
    fuel = units["Fuel Price $/MMBTU"]
    most_mw = units["PMax MW"]
    network.add(
        "Generator",
        units.index,
        bus=units.bus,
        committable=True,
        p_nom=most_mw * units.Output_pct_0,
        p_min_pu=1,
        marginal_cost=fuel * units.HR_avg_0 / 1000,
        start_up_cost=fuel * units["Start Heat Cold MBTU"] + units["Non Fuel Start Cost $"],
        min_up_time=np.ceil(units["Min Up Time Hr"]).astype(int),
        min_down_time=np.ceil(units["Min Down Time Hr"]).astype(int),
        up_time_before=0,
    )
    pieces = {
        n: most_mw * (units[f"Output_pct_{n}"] - units[f"Output_pct_{n - 1}"]) for n in (1, 2, 3)
    }
    for n, width_mw in pieces.items():
        cost = fuel * units[f"HR_incr_{n}"] / 1000
        network.add(
            "Generator",
            units.index,
            suffix=f" {n}",
            bus=units.bus,
            p_nom=width_mw,
            marginal_cost=cost,
        )

    def complete(network, _):
        model = network.model
        on = model["Generator-status"]
        power = model["Generator-p"]
        by_unit = on.dims[1]
        by_name = power.dims[1]
        # The first slot's state is free.
        model.remove_constraints([x for x in model.constraints if "com-transition" in x])
        change = (on - on.shift(snapshot=1)).isel(snapshot=slice(1, None))
        for name, sign in (("start_up", 1), ("shut_down", -1)):
            model.add_constraints(
                model[f"Generator-{name}"].isel(snapshot=slice(1, None)) >= sign * change
            )
        for n, width_mw in pieces.items():
            piece = power.sel({by_name: units.index + f" {n}"}).assign_coords(
                {by_name: units.index}
            )
            model.add_constraints(1 * piece <= on * width_mw.rename_axis(by_unit))
        # Reserve is free, so it is enough that what is on could give that much more.
        needed_mw = (
            (1 + RESERVE_SHARE) * load_mw.sum(axis=1) - free_mw.sum(axis=1) - fixed_mw.sum(axis=1)
        )
        model.add_constraints(
            (on * most_mw.rename_axis(by_unit)).sum(by_unit) >= needed_mw.rename_axis("snapshot")
        )

    began = perf_counter()
    options = {"mip_rel_gap": GAP, "output_flag": False}
    status, _ = network.optimize(
        solver_options=options, io_api="direct", extra_functionality=complete
    )
    assert status == "ok"
    return network.objective, perf_counter() - began


if __name__ == "__main__":
    print(json.dumps(in_pypsa(sys.argv[1])))
