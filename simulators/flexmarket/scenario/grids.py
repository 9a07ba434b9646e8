"""`grid.case` to a grid. pandapower takes seconds to import, so that waits until here."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from flexmarket.errors import InputError, suggest
from flexmarket.network.grid import Grid
from flexmarket.network.matpower import parse_case
from flexmarket.network.quiet import quietly
from flexmarket.scenario.builtin import builtin_grids
from flexmarket.scenario.files.text import read_text


def grid_file(case: str) -> Path:
    return builtin_grids().get(case, Path(case))


def load_grid(case: str, place: str) -> Grid:
    path = grid_file(case)
    if path.suffix.lower() != ".m":
        fix = suggest(case, builtin_grids())
        raise InputError(f"{place}: '{case}' is no MATPOWER file; give one ending in .m, or {fix}")
    tables = parse_case(read_text(path), str(path))

    from flexmarket.network.conversion import to_pandapower
    from flexmarket.network.linear import linearise

    with quietly():
        return linearise(to_pandapower(tables, str(path)), str(path))


def without_branches(grid: Grid, positions: Sequence[int], place: str) -> Grid:
    from flexmarket.network.linear import linearise

    net, branches = copy.deepcopy(grid.net), grid.branches
    for position in positions:
        net[branches.element[position]].loc[branches.index[position], "in_service"] = False
    with quietly(), suppress(InputError):
        changed = linearise(net, place)
        if np.array_equal(changed.island, grid.island):
            return changed
    names = " and ".join(map(branches.label, positions))
    raise InputError(f"{place}: without {names} the grid falls apart; choose a branch of a mesh")
