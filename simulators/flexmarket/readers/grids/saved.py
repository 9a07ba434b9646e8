"""pandapower's JSON and Excel files as plain tables.

pandapower's own readers import the modules and build the objects that a file names. These do not.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flexmarket.errors import InputError

_SETTINGS = ("name", "version", "format_version", "f_hz", "sn_mva")


@dataclass
class SavedNet:
    """What a saved pandapower network holds, as data that has not been checked yet."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    profiles: dict[str, pd.DataFrame] = field(default_factory=dict)
    settings: dict[str, object] = field(default_factory=dict)
    """Those of _SETTINGS that the file has, and its `trafo_model`."""
    others: dict[str, object] = field(default_factory=dict)
    """The rest of the file as plain data, so that the results can say what was not used."""


def read_json(text: str, name: str, wanted: set[str]) -> SavedNet:
    """The content of a file from `pandapower.to_json`. `wanted` names the tables to read."""
    try:
        content = _unwrapped(json.loads(text))
        content = json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg}); "
            "save the grid again with pandapower.to_json"
        ) from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(f"{name}: this is no pandapower grid; save one with pandapower.to_json")
    saved = SavedNet(
        settings={key: _unwrapped(content[key]) for key in _SETTINGS if key in content}
    )
    for key in sorted(wanted.intersection(content)):
        saved.tables[key] = _frame(content[key], f"{name}, {key}")
    if isinstance(profiles := content.get("profiles"), dict):
        saved.profiles = {key: _frame(profiles[key], f"{name}, {key} profiles") for key in profiles}
    if isinstance(options := content.get("user_pf_options"), dict):
        saved.settings["trafo_model"] = options.get("trafo_model")
    for key in sorted(content.keys() - wanted - {"profiles"}):
        value = content[key]
        saved.others[key] = _unwrapped(value)
        is_table = isinstance(value, dict) and value.get("_class") == "DataFrame"
        if is_table and not key.startswith("res_"):
            with suppress(InputError):
                saved.others[key] = _frame(value, key)
    return saved


def _unwrapped(value: object) -> Any:
    """pandapower wraps a value in a dictionary that names its class."""
    return value.get("_object", value) if isinstance(value, dict) else value


def _frame(value: object, place: str) -> pd.DataFrame:
    try:
        table = _unwrapped(value)
        table = json.loads(table) if isinstance(table, str) else table
        if "columns" in table and "data" in table:
            return pd.DataFrame(table["data"], table["index"], table["columns"], dtype=object)
        return pd.DataFrame(dict(table), dtype=object)
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f"{place}: this is not a table; save the grid again with pandapower.to_json"
        ) from None


def read_excel(book: dict[str, pd.DataFrame], name: str, wanted: set[str]) -> SavedNet:
    """The content of a workbook from `pandapower.to_excel`. `wanted` names the tables to read."""
    sheets = {title.strip().lower(): _under_header(cells) for title, cells in book.items()}
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(
            f"{name}: the sheet 'bus' or 'parameters' is missing; save the grid with "
            "pandapower.to_excel"
        )
    saved = SavedNet({key: sheets[key] for key in sorted(wanted.intersection(sheets))})
    for title, sheet in sheets.items():
        if title.endswith("_profiles"):
            saved.profiles[title.removesuffix("_profiles")] = sheet
            continue
        if title in ("parameters", "user_pf_options") and len(sheet):
            first = sheet.iloc[0].dropna()
            keys = (*_SETTINGS, "trafo_model")
            saved.settings |= {key: first[key] for key in keys if key in first}
        if title not in (*wanted, "parameters", "dtypes"):
            saved.others[title] = sheet
    return saved


def _under_header(cells: pd.DataFrame) -> pd.DataFrame:
    """The index is the one column without a title, or else the first.

    Empty rows and columns, and a title above the table, do not count.
    """
    cells = cells.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
    cells = cells.dropna(how="all").dropna(how="all", axis="columns")
    is_header_or_below = (cells.count(axis="columns") > 1).cummax()
    cells = cells[is_header_or_below]
    if len(cells) < 2:
        return pd.DataFrame()
    untitled = cells.iloc[0].isna().to_numpy()
    if untitled.sum() == 1:
        cells = cells.iloc[:, [*np.flatnonzero(untitled), *np.flatnonzero(~untitled)]]
    rows = cells.to_numpy()
    titles = [str(title) for title in rows[0, 1:]]
    return pd.DataFrame(rows[1:, 1:], index=rows[1:, 0], columns=titles)
