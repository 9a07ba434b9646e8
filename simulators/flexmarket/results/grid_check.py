"""What the power flow found, for the summary: extremes, losses, and the limits that are broken."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from flexmarket.arrays import Summary
from flexmarket.protocol.wire import Json

# Less than this is within the market's own tolerance.
BEYOND_PU = 2e-4
BEYOND_SHARE = 2e-3
BEYOND_DEGREE = 2e-3
MOST_KEPT = 50
BRANCH_NAMES = ("element", "branch", "from_bus", "to_bus")
"""The columns that tell branches apart. The windings of one transformer differ in their ends."""


def check_grid(folder: Path, slot_hours: float) -> Json:
    """The summary's `grid` entry, from the tables in `folder`. It is empty without a power flow."""
    if "flow_mw" not in _columns(folder, "branches"):
        return {}
    is_ac = "vm_pu" in _columns(folder, "buses")
    branches = _branch_shares(folder, is_ac)
    if branches.empty and not is_ac:
        return {}
    figures: Json = {
        "power_flow": "ac" if is_ac else "dc",
        "max_percent_of_limit": 0.0 if branches.empty else 100 * float(branches.share.max()),
    }
    violations = [*_broken_branch_limits(branches), *_broken_angle_limits(folder)]
    if is_ac:
        buses = _read(folder, "buses", "bus", "vm_pu", "min_vm_pu", "max_vm_pu")
        violations += _broken_voltage_limits(buses)
        losses_mw = _read(folder, "system", "losses_mw").losses_mw
        figures["min_vm_pu"] = float(buses.vm_pu.min())
        figures["max_vm_pu"] = float(buses.vm_pu.max())
        figures["losses_mwh"] = slot_hours * float(losses_mw.sum())
    violations.sort(key=lambda each: len(each["slots"]), reverse=True)
    figures["broken_limits"] = len(violations)
    figures["violations"] = violations[:MOST_KEPT]
    return {"grid": figures}


def use_and_limit_columns(is_ac: bool) -> tuple[str, str]:
    """The columns of the table `branches` with what a branch carries, and what it may carry."""
    return ("loading_percent", "max_loading_percent") if is_ac else ("flow_mw", "limit_mw")


def _branch_shares(folder: Path, is_ac: bool) -> pd.DataFrame:
    """A row for each branch and slot, with the `share` of its limit that the branch uses."""
    used, allowed = use_and_limit_columns(is_ac)
    # The table of a run without branches is empty, and may lack some columns.
    columns = _columns(folder, "branches")
    names = [name for name in BRANCH_NAMES if name in columns]
    branches = _read(folder, "branches", *names, used, allowed)
    branches = branches.reindex(columns=["slot", *BRANCH_NAMES, used, allowed])
    return branches.assign(share=branches[used].abs() / branches[allowed])


def _broken_branch_limits(branches: pd.DataFrame) -> Iterator[Summary]:
    over = branches[branches.share > 1 + BEYOND_SHARE]
    for (element, number, one, other), rows in over.groupby(list(BRANCH_NAMES), observed=True):
        # A line and a transformer can have the same number, so the name says which it is.
        kind = "transformer" if element.startswith("trafo") else element
        what = f"{kind} {one}-{other} (branch {number})"
        yield _violation(what, rows, 100 * rows.share.max(), "% of its limit")


def _broken_voltage_limits(buses: pd.DataFrame) -> Iterator[Summary]:
    too_low = buses[buses.vm_pu < buses.min_vm_pu - BEYOND_PU]
    for bus, rows in too_low.groupby("bus"):
        yield _violation(f"voltage at bus {bus}", rows, rows.vm_pu.min(), " pu")
    too_high = buses[buses.vm_pu > buses.max_vm_pu + BEYOND_PU]
    for bus, rows in too_high.groupby("bus"):
        yield _violation(f"voltage at bus {bus}", rows, rows.vm_pu.max(), " pu")


def _broken_angle_limits(folder: Path) -> Iterator[Summary]:
    path = folder / "angles.parquet"
    if not path.exists():
        return
    angles = pd.read_parquet(path)
    for side, sign in (("min", -1), ("max", 1)):
        limit = angles[f"{side}_angle_degree"]
        allowed = (BEYOND_SHARE * limit.abs()).clip(lower=BEYOND_DEGREE)
        wrong = angles[sign * (angles.angle_degree - limit) > allowed]
        for (number, one, other), rows in wrong.groupby(["branch", "from_bus", "to_bus"]):
            what = f"angle across branch {number} ({one}-{other})"
            yield _violation(what, rows, rows.angle_degree.agg(side), " degrees")


def _columns(folder: Path, table: str) -> list[str]:
    return list(pq.read_schema(folder / f"{table}.parquet").names)


def _read(folder: Path, table: str, *columns: str) -> pd.DataFrame:
    return pd.read_parquet(folder / f"{table}.parquet", columns=["slot", *columns])


def _violation(what: str, rows: pd.DataFrame, worst: float, unit: str) -> Summary:
    return {"what": what, "slots": rows.slot.tolist(), "worst": float(worst), "unit": unit}
