"""An aggregator's state from a checkpoint of format 1, as format 2 has it."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import State

_NO_PLAN: State = {
    "heard": None,
    "on_the_way": [],
    "keys": np.zeros(0, np.int64),
    "power_kw": np.zeros((0, 0)),
}


def from_format_1(old: State) -> State:
    """Format 1 had one layout for bidders, and one for aggregators that plan."""
    bills = dict(old["sums"])
    nothing = np.zeros(len(bills["energy_mwh"]))
    bills["max_finish_h"] = bills.pop("finish_h", nothing)
    bills.setdefault("reserve_income", nothing)
    if "by_behaviour" in old:
        revenue = -bills["energy_cost"] - bills["discomfort_cost"]
        columns = {"net_revenue": revenue, "last_bid": old["bid"], **old["by_behaviour"]}
        columns["reserve_income"] = np.full(len(revenue), np.nan)
        return {"devices": {}, "bills": bills, "plan": _NO_PLAN, "scheme_columns": columns}

    rows = dict(old["rows"])
    planned = rows.pop("planned")
    has_plan = rows.pop("has_plan")
    plan = {
        "heard": old["heard"],
        "on_the_way": old["on_the_way"],
        "keys": np.flatnonzero(has_plan),
        "power_kw": (planned * rows["rating_kw"][:, None])[has_plan],
    }
    if "level" in rows:
        devices = {"initial": rows["level"]}
    else:
        count = len(has_plan)
        devices = (
            rows | old["stock"] | {"stay": np.arange(count), "stays_so_far": np.array([count])}
        )
    return {"devices": devices, "bills": bills, "plan": plan, "scheme_columns": {}}
