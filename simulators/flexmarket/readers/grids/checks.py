"""What a pandapower network must hold before it is computed. Every fault is listed."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from flexmarket.arrays import Ints
from flexmarket.errors import Faults, InputError, some_of
from flexmarket.grid.bare import TableRow
from flexmarket.readers.limits import MAX_MAGNITUDE

# pandapower makes arrays as long as the highest index.
MAX_INDEX = 10_000_000
MOST_NAMED = 10

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_POWER = "p_mw q_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# Columns that need a number in each row in service; those marked + need one above 0.
NEEDED = {
    "bus": "+vn_kv",
    "ext_grid": "+vm_pu va_degree",
    "gen": "p_mw +vm_pu scaling",
    "sgen": _POWER,
    "load": _POWER,
    "storage": _POWER,
    "shunt": "p_mw q_mvar step",
    "ward": _WARD,
    "xward": f"{_WARD} r_ohm x_ohm +vm_pu",
    "motor": "pn_mech_mw +cos_phi +efficiency_percent loading_percent scaling",
    "line": "+length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km +df +parallel",
    "trafo": "+sn_mva +vn_hv_kv +vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent +df +parallel",
    "trafo3w": " ".join(
        f"+sn_{side}_mva +vn_{side}_kv vk_{side}_percent vkr_{side}_percent"
        for side in ("hv", "mv", "lv")
    ),
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu +sn_mva",
    "dcline": "p_mw loss_percent loss_mw +vm_from_pu +vm_to_pu",
}
UNSUPPORTED = ("tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_SUPPLIED = (
    *("load", "motor", "storage", "asymmetric_load", "ward", "xward"),
    *("gen", "sgen", "asymmetric_sgen"),
)


def refuse_rows(faults: Faults, name: str, element: str, wrong: pd.Series, problem: str) -> None:
    """One fault for all rows of a table where `wrong` holds."""
    if rows := [str(index) for index in wrong.index[wrong.to_numpy(bool)]]:
        faults.add(f"{name}, {element} {some_of(rows, MOST_NAMED)}", problem)


def check_net(net: pandapowerNet, name: str) -> None:
    """Refuse missing numbers, unknown buses, unsupported elements and a grid without a slack."""
    faults = Faults()
    refuse = partial(refuse_rows, faults, name)
    for element, columns in NEEDED.items():
        table = net[element]
        if table.empty:
            continue
        wrong = table.index.duplicated() | (table.index < 0)
        if element in ("bus", "ext_grid", "gen"):
            wrong |= table.index > MAX_INDEX
        refuse(element, pd.Series(wrong, table.index), f"give it its own index, 0 to {MAX_INDEX:,}")
        for column in table.columns.intersection(BUS_COLUMNS):
            unknown = ~table[column].isin(net.bus.index)
            refuse(element, unknown, f"its {column} is not in the bus table; correct the number")
        for marked in columns.split():
            column = marked.lstrip("+")
            values = table.get(column, pd.Series(np.nan, table.index)).astype(float)
            is_valid = np.isfinite(values)
            needed = "a number"
            if marked.startswith("+"):
                is_valid &= values > 0
                needed = "a number above 0"
            refuse(element, table.in_service & ~is_valid, f"{column} needs {needed}; give one")
            huge = table.in_service & np.isfinite(values) & (values.abs() > MAX_MAGNITUDE)
            refuse(element, huge, f"{column} is beyond ±{MAX_MAGNITUDE:.0e}; correct it")
    switch = net.switch
    sound = pd.Series(False, switch.index)
    for kind, element in _SWITCHED.items():
        sound |= (switch.et == kind) & switch.element.isin(net[element].index)
    sound &= switch.bus.isin(net.bus.index)
    refuse("switch", ~sound, "its bus, et or element names nothing in the grid; correct it")
    for element in UNSUPPORTED:
        if element in net:
            refuse(element, net[element].in_service, "is not supported; take it out of service")
    slacks = pd.concat([net.ext_grid, net.gen[net.gen.slack.astype(bool)]])
    if not (slacks.in_service & slacks.bus.isin(net.bus.index[net.bus.in_service])).any():
        faults.add(name, "no slack is in service; add an ext_grid, or set a gen's slack to true")
    faults.raise_if_any()


def refuse_cut_off(net: pandapowerNet, supplied: Ints, name: str) -> None:
    """Refuse loads and generators at buses in service that are not among the `supplied`."""
    cut_off = net.bus.index[net.bus.in_service].difference(supplied)
    if cut_off.empty:
        return
    named = []
    for element in _SUPPLIED:
        table = net[element]
        for row in table[table.in_service & table.bus.isin(cut_off)].itertuples():
            named.append(f"{_label(element, row)} at bus {row.bus}")
    lines = net.dcline[net.dcline.in_service & net.dcline.max_p_mw.notna()]
    ends = pd.concat([lines.from_bus, lines.to_bus])
    named += [f"the end of a DC line at bus {bus}" for bus in ends[ends.isin(cut_off)]]
    if named:
        raise InputError(
            f"{name}: no branch in service leads from a slack to "
            f"{some_of(named, MOST_NAMED)}; close a switch or add a branch, or take the bus out of "
            "service"
        )


def _label(element: str, row: TableRow) -> str:
    if pd.notna(getattr(row, "case_row", None)):
        return f"generator {row.case_row:.0f}"
    given = getattr(row, "name", None)
    if isinstance(given, str) and given:
        return f"{element} {row.Index} '{given}'"
    return f"{element} {row.Index}"
