"""`grid.case` to a grid. pandapower takes seconds to import, so that waits until here."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flexmarket.errors import InputError, suggest
from flexmarket.network.grid import Grid
from flexmarket.network.matpower import parse_case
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

    with _without_remarks():
        return linearise(to_pandapower(tables, str(path)), str(path))


@contextmanager
def _without_remarks() -> Iterator[None]:
    """The converter remarks on ordinary cases, such as a transformer between equal voltages."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            yield
    finally:
        logger.setLevel(level)
