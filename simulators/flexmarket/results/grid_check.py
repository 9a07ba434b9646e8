"""What the power flow found, for the summary: extremes, losses, and the limits that are broken."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from flexmarket.protocol.wire import Json
from flexmarket.results.verdicts import Summary

# Less than this is within the market's own tolerance.
BEYOND_PU = 2e-4
BEYOND_SHARE = 2e-3
BEYOND_DEGREE = 2e-3
MOST_KEPT = 50


def check_grid(folder: Path, slot_hours: float) -> Json:
    """The summary's `grid` entry, from the tables in `folder`. It is empty without a power flow."""
    columns = pq.read_schema(folder / "branches.parquet").names
    if "flow_mw" not in columns:
        return {}
    is_ac = "vm_pu" in pq.read_schema(folder / "buses.parquet").names
    used, allowed = ("loading_percent", "max_loading_percent") if is_ac else ("flow_mw", "limit_mw")
    names = ["element", "branch", "from_bus", "to_bus"]
    # The table of a run without branches is empty, and may lack some columns.
    branches = _read(folder, "branches", *(x for x in names if x in columns), used, allowed)
    branches = branches.reindex(columns=["slot", *names, used, allowed])
    if branches.empty and not is_ac:
        return {}
    share = branches[used].abs() / branches[allowed]
    over = branches[share > 1 + BEYOND_SHARE].assign(percent=100 * share)
    found = [
        _violation(_branch_name(*branch), rows, rows.percent.max(), "% of its limit")
        for branch, rows in over.groupby(names, observed=True)
    ]
    found += _broken_angle_limits(folder)
    figures = {
        "power_flow": "ac" if is_ac else "dc",
        "max_percent_of_limit": 100 * float(share.max() if len(share) else 0),
    }
    if is_ac:
        buses = _read(folder, "buses", "bus", "vm_pu", "min_vm_pu", "max_vm_pu")
        for side, wrong in (
            ("min", buses.vm_pu < buses.min_vm_pu - BEYOND_PU),
            ("max", buses.vm_pu > buses.max_vm_pu + BEYOND_PU),
        ):
            figures[f"{side}_vm_pu"] = float(buses.vm_pu.agg(side))
            for bus, rows in buses[wrong].groupby("bus"):
                found.append(_violation(f"voltage at bus {bus}", rows, rows.vm_pu.agg(side), " pu"))
        figures["losses_mwh"] = slot_hours * float(
            _read(folder, "system", "losses_mw").losses_mw.sum()
        )
    found.sort(key=lambda each: -len(each["slots"]))
    return {"grid": figures | {"broken_limits": len(found), "violations": found[:MOST_KEPT]}}


def _branch_name(element: str, number: int, one: int, other: int) -> str:
    """A line and a transformer can have the same number."""
    kind = "transformer" if element.startswith("trafo") else element
    return f"{kind} {one}-{other} (branch {number})"


def _broken_angle_limits(folder: Path) -> Iterator[Summary]:
    if not (path := folder / "angles.parquet").exists():
        return
    angles = pd.read_parquet(path)
    for side, sign in (("min", -1), ("max", 1)):
        limit = angles[f"{side}_angle_degree"]
        allowed = (BEYOND_SHARE * limit.abs()).clip(lower=BEYOND_DEGREE)
        wrong = angles[sign * (angles.angle_degree - limit) > allowed]
        for (number, one, other), rows in wrong.groupby(["branch", "from_bus", "to_bus"]):
            what = f"angle across branch {number} ({one}-{other})"
            yield _violation(what, rows, rows.angle_degree.agg(side), " degrees")


def _read(folder: Path, table: str, *columns: str) -> pd.DataFrame:
    return pd.read_parquet(folder / f"{table}.parquet", columns=["slot", *columns])


def _violation(what: str, rows: pd.DataFrame, worst: float, unit: str) -> Summary:
    return {"what": what, "slots": rows.slot.tolist(), "worst": float(worst), "unit": unit}
