"""The plain tables of a saved grid back into a pandapower network."""

from __future__ import annotations

import json
import re

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import DTypeLike
from pandapower import pandapowerNet

from flexmarket.errors import Faults, InputError
from flexmarket.grid.bare import empty_net
from flexmarket.readers.grids.checks import BUS_COLUMNS, NEEDED, UNSUPPORTED, refuse_rows
from flexmarket.readers.grids.saved import SavedNet
from flexmarket.readers.grids.survey import OTHER_TABLES

# Controllers, geodata, measurements and results play no part in a power flow.
TABLES = {
    *NEEDED,
    *("switch", "poly_cost", "pwl_cost", "asymmetric_load", "asymmetric_sgen"),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
    *UNSUPPORTED,
}
_FLAGS = ("in_service", "closed", "slack", "controllable", "tap_phase_shifter", "case_turned")
_QUANTITY = re.compile(
    r"""(m(in|ax)_.* | .*_(mw|mvar|mva|pu|kv|ka|percent|deg|degree|celsius|ratio(_[hml]v)?)
    | .*_(ohm|nf|us)(_per_km)? | tap2?_(pos|neutral|min|max) | alpha | step | case_row)$""",
    re.VERBOSE,
)
_ESSENTIAL = {*BUS_COLUMNS, "in_service", "closed", "et", "element", "points", "power_type"}
_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def restore(saved: SavedNet, name: str) -> pandapowerNet:
    """The network in the current pandapower's format. Every cell of a wrong type is named."""
    faults = Faults()
    net = empty_net()
    _apply_settings(net, saved.settings, name)
    empty = {element: net.get(element, pd.DataFrame()) for element in saved.tables}
    for element, table in saved.tables.items():
        if len(table):
            with faults.collect():
                net[element] = _typed(table, empty[element], name, element)
    faults.raise_if_any()
    try:
        pp.convert_format(net)
    except Exception as error:  # pandapower's converter trusts its input
        raise InputError(
            f"{name}: its format cannot be converted ({error}); save it with pandapower "
            f"{pp.__version__}"
        ) from None
    for element, model in empty.items():
        if element not in net:
            continue
        for column in model.columns.difference(net[element].columns):
            net[element][column] = _default(element, column, model[column].dtype)
    if saved.profiles:
        net["profiles"] = {key: table.infer_objects() for key, table in saved.profiles.items()}
    net[OTHER_TABLES] = saved.others
    return net


def _apply_settings(net: pandapowerNet, settings: dict[str, object], name: str) -> None:
    version = str(settings.get("version", ""))
    if not re.match(r"[2-9]\.\d", version):
        raise InputError(
            f"{name}: its version is '{version}'; save it again with pandapower 2.0 or later"
        )
    net.version = version
    net.format_version = str(settings.get("format_version", version))
    net.name = str(settings.get("name") or "")
    for key in ("f_hz", "sn_mva"):
        net[key] = float(pd.to_numeric(str(settings.get(key)), errors="coerce"))
        if not 0 < net[key] < np.inf:
            raise InputError(f"{name}: {key} needs a number above 0; give one")
    if settings.get("trafo_model") == "pi":
        net.user_pf_options = {"trafo_model": "pi"}


def _typed(table: pd.DataFrame, model: pd.DataFrame, name: str, element: str) -> pd.DataFrame:
    """Each column gets the type that pandapower expects, or its wrong cells are named."""
    faults = Faults()
    index = pd.to_numeric(pd.Series(table.index.map(str)), errors="coerce")
    titles = pd.Index(["_".join(str(title).lower().split()) for title in table.columns])
    whole = (index % 1 == 0) & (index.abs() < 2**53)
    if not whole.all():
        row = int(np.argmin(whole))
        raise InputError(
            f"{name}, {element}: row {row + 1} has the index '{str(table.index[row])[:40]}'; "
            "give each row a whole number, in the first column"
        )
    table = table.set_axis(index.to_numpy(np.int64)).set_axis(titles, axis="columns")
    for title in titles[titles.duplicated() & (titles != "nan")]:
        faults.add(f"{name}, {element}", f"there are two columns '{title}'; keep one")
    for title in sorted(_ESSENTIAL.intersection(model).difference(titles)):
        faults.add(f"{name}, {element}", f"the column '{title}' is missing; add it")
    faults.raise_if_any()
    columns = {}
    for title in titles.difference(["geo", "nan"], sort=False):
        dtype = model[title].dtype if title in model else np.dtype(object)
        columns[title], wrong, needed = _column(table[title], title, dtype, element)
        if wrong.any():
            shown = table[title][wrong].iloc[0]
            is_empty = pd.api.types.is_scalar(shown) and pd.isna(shown)
            found = "empty" if is_empty else f"'{str(shown)[:40]}'"
            refuse_rows(faults, name, element, wrong, f"{title} is {found}; give {needed}")
    if "tap_dependent_impedance" in titles:
        problem = "its tap characteristic is a stored object; save it as a characteristic table"
        refuse_rows(faults, name, element, table.tap_dependent_impedance.eq(True), problem)
    faults.raise_if_any()
    return pd.DataFrame(columns)


def _column(
    cells: pd.Series, title: str, dtype: np.dtype, element: str
) -> tuple[pd.Series, pd.Series, str]:
    """The values, where they are wrong, and what is needed there."""
    given = cells.notna()
    if title == "points":
        points = cells.map(_points)
        return points, points.isna(), "a list of [from MW, to MW, cost per MWh]"
    if title in _FLAGS or dtype.kind == "b":
        flags = cells.map(lambda cell: _TRUTH.get(str(cell).lower()))
        wrong = flags.isna() & (given | (title in _ESSENTIAL))
        return flags.where(given, _default(element, title, bool)).eq(True), wrong, "true or false"
    plain = cells.map(lambda cell: None if isinstance(cell, dict | list) else cell)
    is_whole = title in BUS_COLUMNS or title == "element" or dtype.kind in "iu"
    if not (is_whole or dtype.kind == "f" or _QUANTITY.match(title)):
        texts = plain.astype(object).where(plain.notna(), None)
        return texts, pd.Series(False, cells.index), ""
    numbers = pd.to_numeric(plain, errors="coerce").astype(float)
    if not is_whole:
        return numbers, given & numbers.isna(), "a number, with a point for decimals"
    whole = (numbers % 1 == 0) & numbers.between(0, 2**53)
    if title in _ESSENTIAL or whole.all():
        return numbers.where(whole, 0).astype(np.int64), ~whole, "a whole number"
    return numbers.where(whole).astype("Int64"), given & ~whole, "a whole number"


def _default(element: str, column: str, dtype: DTypeLike) -> float | None:
    """What fills a column that the file lacks."""
    if dtype == np.dtype(bool):
        return element == "gen" and column == "controllable"
    if dtype == np.dtype(object):
        return None
    is_optional = column.startswith(("const_", "shift_", "cp", "cq")) or column == "z_ohm"
    return 0.0 if is_optional else np.nan


def _points(cell: object) -> list[list[float]] | None:
    """The pieces of a cost curve, which Excel holds as Python's text for them. None if wrong."""
    try:
        if isinstance(cell, str):
            text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell)
            cell = json.loads(text.replace("(", "[").replace(")", "]").replace("inf", "Infinity"))
        points = np.array(cell, float)
    except (ValueError, TypeError, RecursionError):
        return None
    return points.tolist() if points.ndim == 2 and points.shape[1] == 3 else None
