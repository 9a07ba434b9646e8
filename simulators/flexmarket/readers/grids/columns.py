"""What a run does with each table and column of a grid. Whatever is not named here is not used."""

from __future__ import annotations

import re
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, TypeAlias

import pandas as pd
from pandapower import pandapowerNet

from flexmarket.arrays import Mask
from flexmarket.grid.bare import is_controllable


class Use(Enum):
    """When a value is used. A member's text is the reason that the results give if it is not."""

    ALWAYS = ""
    AC = "the power flow is DC"
    NODAL = "only a nodal market dispatches generators"
    SUPPLY = "the main grid takes the place of this feeder's slack"
    COMMITMENT = "generators do not start or stop without market.commitment"
    PROFILES = "profiles = true is not set"
    RATING = "a rating is no limit without max_loading_percent"
    NEVER = "the model has no place for it"


_Chosen: TypeAlias = Mask | pd.Series | bool
RowFilter = Callable[[pandapowerNet, str, pd.DataFrame], _Chosen]
"""A mask of rows, from the pandapower network, a table's name, and that table."""


class Usage(NamedTuple):
    """When the values in some columns are used.

    `tables` and `columns` are regular expressions, in which a space means "or".
    """

    tables: str
    columns: str
    use: Use
    defaults: tuple[float | str, ...] = (0,)
    """Values that say nothing. A text names another column, whose value says nothing new."""
    rows: RowFilter | None = None


def matches(pattern: str, name: str) -> bool:
    """Whether the whole name fits one of the regular expressions, which spaces separate."""
    return re.fullmatch("|".join(pattern.split()), name) is not None


def _is_fixed(net: pandapowerNet, element: str, table: pd.DataFrame) -> _Chosen:
    return ~is_controllable(net, element)


def _is_dispatched(net: pandapowerNet, element: str, table: pd.DataFrame) -> _Chosen:
    return is_controllable(net, element)


def _is_slack(net: pandapowerNet, element: str, table: pd.DataFrame) -> _Chosen:
    return table.slack.eq(True) if "slack" in table else element == "ext_grid"


def _lacks_percent(net: pandapowerNet, element: str, table: pd.DataFrame) -> _Chosen:
    if "max_loading_percent" not in table:
        return True
    return ~(table.max_loading_percent.astype(float) > 0)


def _has_idle_tap(net: pandapowerNet, element: str, table: pd.DataFrame) -> _Chosen:
    """pandapower leaves out the position of a tap whose changer has no type."""
    taps = table.reindex(columns=["tap_changer_type", "tap_dependency_table", "tap_neutral"])
    works = taps.tap_changer_type.isin(("Ratio", "Symmetrical", "Ideal", "Tabular"))
    works |= taps.tap_dependency_table.isin([True])
    return ~works & (table.tap_pos.astype(float) != taps.tap_neutral.astype(float).fillna(0))


def _is_idle_cost(net: pandapowerNet, element: str, costs: pd.DataFrame) -> _Chosen:
    """The cost of reactive power, or of something that is no generator to the market."""
    counts = costs.et.isin(("ext_grid", "gen"))
    for kind in ("sgen", "load", "storage"):
        dispatched = net[kind].index[is_controllable(net, kind)]
        counts |= (costs.et == kind) & costs.element.isin(dispatched)
    lines = net.dcline.index[net.dcline.max_p_mw.notna()]
    counts |= (costs.et == "dcline") & costs.element.isin(lines)
    return ~counts | (costs.get("power_type", "p") != "p")


def _is_slack_cost(net: pandapowerNet, element: str, costs: pd.DataFrame) -> _Chosen:
    slacks = net.gen.index[net.gen.slack.eq(True)]
    return (costs.et == "ext_grid") | ((costs.et == "gen") & costs.element.isin(slacks))


# Tables that a run uses whole, and those that hold only names, drawings, types or results.
PASSED_TABLES = r"""_.* res_.* .*_geodata .*std_types group substation converged OPF_converged
    name version format_version f_hz sn_mva (trafo|shunt)_characteristic_(table|spline)
    mpc\.(version|areas|.*_name|gentype|genfuel|f|et|success|iterations|order|om|x|mu|raw)
    mpc\.(var|lin|nle|nli|qdc)"""
# Tables of which the rules below go through the columns.
KNOWN_TABLES = r"""bus ext_grid s?gen load storage shunt x?ward motor asymmetric_(load|sgen) line
    trafo trafo3w impedance dcline switch (poly|pwl)_cost user_pf_options
    mpc\.(bus|gen|branch|gencost|dcline|dclinecost)"""

_LABELS = """name type std_type zone geo coords subnet voltLvl voltlvl substation description
    phys_type calc_type origin_id uuid"""
# These are for studies of short circuits and of unbalanced loads, and move no balanced flow.
_FAULT_DATA = """s_sc_.* rx(_m..)? [rx]0x0?_m.. [rxcg]0_.* [rxgb][ft]+0_pu vkr?0_.* mag0_.* si0_.*
    vector_group [rx]n_ohm k current_source generator_type lrc_pu max_ik_ka kappa endtemp_degree
    xdss_pu rdss_ohm pg_percent power_station_(trafo|unit) oltc pt_percent"""
_UNITS = "s?gen load storage"
_COSTS = r"cp\d_.* points"

# For each cell, the first rule that fits counts.
RULES = (
    Usage(".*", f"{_LABELS} {_FAULT_DATA} in_service slack (.*_)?bus scaling case_.*", Use.ALWAYS),
    Usage("bus", "vn_kv", Use.ALWAYS),
    Usage("bus mpc.bus", "min_vm_pu VMIN", Use.AC, (0, 0.9)),
    Usage("bus mpc.bus", "max_vm_pu VMAX", Use.AC, (0, 1.1, 2)),
    Usage("gen", "min_vm_pu max_vm_pu", Use.NEVER, (0, 2)),
    Usage("ext_grid gen mpc.gen", "m.._p_mw PMIN PMAX", Use.SUPPLY, rows=_is_slack),
    Usage(_UNITS, "m.._p_mw", Use.NEVER, (0, "p_mw"), _is_fixed),
    Usage(f"{_UNITS} mpc.gen", "m.._p_mw PMIN PMAX", Use.NODAL),
    Usage("load storage", "profile", Use.NEVER, rows=_is_dispatched),
    Usage(_UNITS, "profile", Use.PROFILES),
    Usage("ext_grid", "va_degree", Use.ALWAYS),
    Usage("ext_grid", "slack_weight", Use.NEVER, (0, 1)),
    Usage("ext_grid gen xward dcline mpc.gen", "vm_(from_|to_)?pu VG", Use.AC, (1,)),
    Usage(f"{_UNITS} ext_grid", "controllable", Use.ALWAYS),
    Usage("gen", "vn_kv cos_phi", Use.ALWAYS),
    Usage(f"{_UNITS} asymmetric_.* shunt x?ward dcline", "p(_[abc]|[sz])?_mw sn_.*mva", Use.ALWAYS),
    Usage("sgen load storage asymmetric_.* shunt x?ward", "q(_[abc]|[sz])?_mvar [rx]_ohm", Use.AC),
    Usage("shunt", "vn_kv step max_step id_characteristic_table step_dependency_table", Use.ALWAYS),
    Usage("motor", "pn_mech_mw loading_percent efficiency_.* cos_phi_n vn_kv", Use.ALWAYS),
    Usage("motor", "cos_phi", Use.AC, (1,)),
    Usage("dcline", "loss_percent loss_mw", Use.ALWAYS),
    Usage("dcline mpc.dcline mpc.dclinecost", "max_p_mw PMIN PMAX COST", Use.NODAL),
    Usage("mpc.dcline", "._BUS BR_STATUS [PQ][FT] LOSS. MU_.*", Use.ALWAYS),
    Usage("mpc.dcline", "VF VT", Use.AC, (1,)),
    Usage("switch", "element et closed z_ohm", Use.ALWAYS),
    # pandapower's converter writes 99999 where a branch has no rating.
    Usage("line trafo trafo3w", "max_i_ka sn_.*mva", Use.RATING, (0, 99999), _lacks_percent),
    Usage("line trafo trafo3w impedance", "max_.*(ka|percent) sn_.*mva df parallel", Use.ALWAYS),
    Usage("line", "length_km x_ohm_per_km alpha", Use.ALWAYS),
    Usage("line", "r_ohm_per_km c_nf_per_km g_us_per_km", Use.AC),
    Usage("line", "temperature_degree_celsius", Use.NEVER, (20,)),
    Usage("trafo trafo3w", "tap_pos", Use.NEVER, (), _has_idle_tap),
    Usage(
        "trafo trafo3w", "vn_.v_kv vkr?_.*percent shift_.*degree i0_percent tap2?_.*", Use.ALWAYS
    ),
    Usage("trafo trafo3w", "id_characteristic_table leakage_.*_ratio_hv", Use.ALWAYS),
    Usage("trafo trafo3w", "pfe_kw", Use.AC),
    Usage("impedance", "xft_pu", Use.ALWAYS),
    Usage("impedance", "xtf_pu", Use.AC, ("xft_pu",)),
    Usage("impedance", "r(ft|tf)_pu [gb][ft]_pu", Use.AC),
    Usage(".*_cost", "element et power_type", Use.ALWAYS),
    Usage(".*_cost", _COSTS, Use.NEVER, rows=_is_idle_cost),
    Usage(".*_cost", _COSTS, Use.SUPPLY, rows=_is_slack_cost),
    Usage(".*_cost", _COSTS, Use.NODAL),
    Usage("user_pf_options", "trafo_model numba lightsim2grid algorithm init.* tol.*", Use.ALWAYS),
    Usage("user_pf_options", "max_iteration", Use.ALWAYS),
    Usage("user_pf_options", "calculate_voltage_angles check_connectivity", Use.NEVER, (1,)),
    # Beside what is used, these hold names, starting values, and the results of a solved case.
    Usage("mpc.bus", "BUS_.* PD GS VM VA BASE_KV ZONE LAM_. MU_.*", Use.ALWAYS),
    Usage("mpc.gen", "GEN_.* PG MBASE MU_.*", Use.ALWAYS),
    Usage("mpc.branch", "._BUS BR_X RATE_A TAP SHIFT BR_STATUS ANGM.. [PQ][FT] MU_.*", Use.ALWAYS),
    Usage("mpc.bus mpc.gen mpc.branch", "QD BS QG BR_R BR_B", Use.AC),
    Usage("mpc.branch", "RATE_B RATE_C", Use.NEVER, (0, "RATE_A")),
    Usage("mpc.gencost", "COST", Use.SUPPLY, rows=_is_slack),
    Usage("mpc.gencost", "COST", Use.NODAL),
    Usage("mpc.gencost", "STARTUP", Use.COMMITMENT),
    Usage(".*", "(?s:.*)", Use.NEVER),
)
