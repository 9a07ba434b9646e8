"""The branches of a pandapower network, and where its matrices hold them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.pypower.idx_brch import BR_X, SHIFT, TAP

from flexmarket.arrays import Floats, Ints

# In the order of pandapower's rows, which give a three-winding transformer one for each winding.
BRANCH_ENDS = {
    "line": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", "hv"), ("hv", "mv"), ("hv", "lv")],
    "impedance": [("from", "to")],
}


def branch_table(net: pandapowerNet, bus_numbers: Ints) -> pd.DataFrame:
    """The live branches, after a power flow.

    The columns are the fields of `Branches`, and three more. `row` is the branch's row in
    pandapower's matrices. `first_kv` and `second_kv` are the voltages at which the rating holds at
    the two ends of that row, or 0 at a star point.
    """
    joined = pd.concat(list(_windings(net)), ignore_index=True)
    ends_live = joined.from_bus.isin(bus_numbers) & joined.to_bus.isin(bus_numbers)
    joined = joined[(joined.row >= 0) & (ends_live | (joined.element == "trafo3w"))]
    matrices = net._ppc["internal"]
    own = matrices["branch"][joined.row.to_numpy()].real
    joined = joined.assign(
        mw_per_degree=np.radians(matrices["baseMVA"] / (own[:, BR_X] * own[:, TAP])),
        shift_degree=joined.direction * own[:, SHIFT],
    )
    from_case = any("case_row" in net[element] for element in BRANCH_ENDS)
    return joined.sort_values("number", kind="stable") if from_case else joined


def _windings(net: pandapowerNet) -> Iterator[pd.DataFrame]:
    """A table for each kind of branch, or for each winding. `row` is −1 if out of service."""
    in_service = net._ppc["internal"]["branch_is"]
    rows = np.where(in_service, np.cumsum(in_service) - 1, -1)
    for element, windings in BRANCH_ENDS.items():
        table = net[element]
        start, _ = net._pd2ppc_lookups["branch"].get(element, (0, 0))
        turned = _column(table, "case_turned", 0.0) == 1
        case_row = _column(table, "case_row", np.nan)
        from_case = ~np.isnan(case_row)
        low = _column(table, "case_min_angle_deg", np.nan)
        high = _column(table, "case_max_angle_deg", np.nan)
        # As in pandapower's OPF, a rating binds only beside a `max_loading_percent`.
        percent = _column(table, "max_loading_percent", 100.0 if element == "impedance" else np.nan)
        for winding, (first_side, second_side) in enumerate(windings):
            first_bus = table[f"{first_side}_bus"].to_numpy(np.int64)
            second_bus = table[f"{second_side}_bus"].to_numpy(np.int64)
            rating_mw, first_kv, second_kv = _nameplate(net, element, second_side)
            # The converter makes up a rating for a MATPOWER branch that has none.
            is_made_up = from_case & np.isnan(percent)
            rated = (rating_mw > 0) & ~is_made_up
            columns = {
                "number": np.where(from_case, case_row, table.index).astype(np.int64),
                "element": element,
                "index": table.index.to_numpy(np.int64),
                "direction": np.where(turned, -1.0, 1.0),
                "from_bus": np.where(turned, second_bus, first_bus),
                "to_bus": np.where(turned, first_bus, second_bus),
                "limit_mw": np.where(rated & (percent > 0), rating_mw * (percent / 100), np.inf),
                "rating_mw": np.where(rated, rating_mw, np.inf),
                "circuits": _circuits(table, element),
                "min_angle_degree": np.where(np.isnan(low), -np.inf, low),
                "max_angle_degree": np.where(np.isnan(high), np.inf, high),
                "row": rows[start + winding * len(table) + np.arange(len(table))],
                "first_kv": first_kv,
                "second_kv": second_kv,
            }
            yield pd.DataFrame(columns)


def _nameplate(
    net: pandapowerNet, element: str, side: str
) -> tuple[Floats, Floats | float, Floats | float]:
    """The rating in MW, and the voltages in kV at which it holds at the first and second end."""
    table = net[element]

    def column(name: str) -> Floats:
        return table[name].to_numpy(float)

    def bus_kv(end: str) -> Floats:
        return net.bus.vn_kv.loc[table[end]].to_numpy(float)

    if element == "trafo3w":
        rating_mw = column(f"sn_{side}_mva")
        kv = column(f"vn_{side}_kv")
        return (rating_mw, kv, 0.0) if side == "hv" else (rating_mw, 0.0, kv)
    if element == "impedance":
        return column("sn_mva"), bus_kv("from_bus"), bus_kv("to_bus")
    systems = column("df") * column("parallel")
    if element == "trafo":
        return column("sn_mva") * systems, column("vn_hv_kv"), column("vn_lv_kv")
    kv = bus_kv("from_bus")
    return column("max_i_ka") * systems * kv * np.sqrt(3), kv, kv


def _circuits(table: pd.DataFrame, element: str) -> Ints:
    """pandapower reads `parallel` for lines and transformers with two windings only."""
    if element not in ("line", "trafo"):
        return np.ones(len(table), np.int64)
    parallel = _column(table, "parallel", 1.0)
    is_count = (parallel >= 1) & (parallel == np.floor(parallel)) & np.isfinite(parallel)
    return np.where(is_count, parallel, 1).astype(np.int64)


def _column(table: pd.DataFrame, name: str, default: float) -> Floats:
    if name not in table:
        return np.full(len(table), default)
    return table[name].to_numpy(float, na_value=np.nan)
