"""`grid.case` to a grid. pandapower takes seconds to import, so that waits until here."""

from __future__ import annotations

import copy
import hashlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexmarket.arrays import Columns, Floats
from flexmarket.errors import InputError
from flexmarket.examples import builtin_grids
from flexmarket.grid.feeders import without_slacks
from flexmarket.grid.model import GridModel
from flexmarket.grid.quiet import quietly
from flexmarket.readers.formats.workbooks import read_frames
from flexmarket.readers.grids.library import named_net
from flexmarket.readers.grids.matpower import generator_labels, parse_binary_case, parse_case
from flexmarket.readers.grids.rts_gmlc import read_case, source_folder
from flexmarket.readers.grids.saved import read_excel, read_json
from flexmarket.readers.grids.sizes import read_grid_bytes
from flexmarket.readers.text import decode

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SOURCE_FOLDER = "_source_folder"
"""The key under which a network from RTS-GMLC keeps its folder, which has its series."""
_SUFFIXES = (".m", ".mat", ".json", ".xlsx")
_MOST_KEPT = 4
_KEPT: dict[str | None, GridModel] = {}
_PICKLES = (".p", ".pkl", ".pickle")


def grid_file(case: object) -> Path | None:
    """None for a grid that is given by name, as a folder or as an object."""
    if not isinstance(case, str | PathLike):
        return None
    path = builtin_grids().get(str(case), Path(case))
    # A SimBench code may have a dot in it, but no suffix of letters.
    is_file = path.suffix[1:].isalpha() and not str(case).startswith("pandapower.networks.")
    return path if is_file and not source_folder(path) else None


def load_grid(case: object, place: str) -> GridModel:
    """pandapower takes up to a second to make a grid, so the last few are kept for further runs."""
    path = grid_file(case)
    key = None
    if path and path.suffix.lower() in _SUFFIXES:
        key = path.suffix + hashlib.sha256(read_grid_bytes(path)).hexdigest()
    elif isinstance(case, str) and not path and not Path(case).is_absolute():
        key = case
    grid = _KEPT.get(key) or to_grid(load_net(case, place), str(path or place))
    if key is not None:
        _KEPT[key] = grid
        if len(_KEPT) > _MOST_KEPT:
            del _KEPT[next(iter(_KEPT))]
    return grid


def load_net(case: object, place: str) -> pandapowerNet:
    """A pandapower network that is the caller's to change."""
    with quietly():
        if path := grid_file(case):
            return _read_net(path, place)
        if isinstance(case, str | PathLike):
            if not Path(case).is_absolute():
                return named_net(str(case), place, list(builtin_grids()))
            if folder := source_folder(Path(case)):
                return _read_folder(folder)
            raise InputError(
                f"{place}: '{case}' is no grid's file, and no folder with a gen.csv; give a "
                f"file ending in {', '.join(_SUFFIXES)}, or the SourceData folder of RTS-GMLC"
            )

        from pandapower import pandapowerNet

        if not isinstance(case, pandapowerNet):
            raise InputError(
                f"{place}: a {type(case).__name__} is no grid; give a file, a name or a "
                "pandapower network"
            )
        return copy.deepcopy(case)


def to_grid(net: pandapowerNet, name: str, slacks_share: bool = False) -> GridModel:
    """The model of a pandapower network. `name` is for messages."""
    from flexmarket.readers.grids.building import build_grid

    with quietly():
        return build_grid(net, name, slacks_share)


def with_sharing_slacks(grid: GridModel, name: str) -> GridModel:
    """The grid in which every slack holds its angle, so that the impedances share out the load."""
    if not len(grid.slacks.dispatched_bus):
        return grid
    return to_grid(grid.net, name, slacks_share=True)


def single_bus(has_slack: bool) -> GridModel:
    """Bus 0 alone. The power flow needs a slack there, but a market need not see it."""
    import pandapower as pp

    from flexmarket.grid.bare import empty_net

    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, vn_kv=1.0))
    grid = to_grid(net, "grid")
    return grid if has_slack else replace(grid, generators=without_slacks(grid.generators))


def without_circuits(grid: GridModel, positions: Sequence[int], place: str) -> GridModel:
    """The grid with one circuit less for each time that a branch is listed.

    It is refused if it falls apart, unless its slacks share the load and each part keeps one.
    """
    from flexmarket.grid.bare import copy_tables

    net = copy_tables(grid.net)
    branches = grid.branches
    for position, lost in Counter(positions).items():
        table = net[branches.element[position]]
        if lost < branches.circuits[position]:
            table.loc[branches.index[position], "parallel"] -= lost
        else:
            table.loc[branches.index[position], "in_service"] = False
    with suppress(InputError):
        changed = to_grid(net, place, grid.slacks_share)
        keeps_buses = np.array_equal(changed.bus_numbers, grid.bus_numbers)
        if keeps_buses and (grid.slacks_share or np.array_equal(changed.island, grid.island)):
            return changed
    names = " and ".join(map(branches.label, dict.fromkeys(positions)))
    raise InputError(f"{place}: without {names} the grid falls apart; choose a branch of a mesh")


def _read_net(path: Path, place: str) -> pandapowerNet:
    suffix = path.suffix.lower()
    name = str(path)
    if suffix in _PICKLES:
        raise InputError(
            f"{place}: '{name}' is a pickle, and opening one can run code; if you trust it, "
            "save it again with pandapower.to_json"
        )
    if suffix not in _SUFFIXES:
        raise InputError(
            f"{place}: '{name}' is no MATPOWER or pandapower file; give one ending in "
            + ", ".join(_SUFFIXES)
        )
    data = read_grid_bytes(path)
    if suffix == ".m":
        text = decode(data, path)
        case = parse_case(text, name)
        return _converted(case, generator_labels(text, len(case["gen"])), name)
    if suffix == ".mat":
        return _converted(parse_binary_case(data, name), {}, name)

    from flexmarket.readers.grids.restoring import TABLES, restore

    if suffix == ".json":
        return restore(read_json(decode(data, path), name, TABLES), name)
    return restore(read_excel(read_frames(data, path), name, TABLES), name)


def _read_folder(folder: Path) -> pandapowerNet:
    from flexmarket.readers.grids.survey import CASE_TABLES

    case, of_units, left_out = read_case(folder)
    net = _converted(case, of_units, str(folder))
    net[SOURCE_FOLDER] = folder
    net[CASE_TABLES] = dict.fromkeys(left_out, True)
    return net


def _converted(case: dict[str, Floats], of_units: Columns, name: str) -> pandapowerNet:
    from flexmarket.readers.grids.conversion import to_pandapower

    return to_pandapower(case, name, **of_units)
