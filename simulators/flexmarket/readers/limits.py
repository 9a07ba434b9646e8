"""How large a user's file may be."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

from flexmarket.errors import InputError

MAX_FILE_BYTES = 2**31 - 1  # what one Arrow column of strings holds
MAX_NESTING = 32
MAX_FIELDS = 2000
MAX_COLUMNS = 20_000
MAX_ROWS = 50_000_000
MAX_CELLS = 500_000_000
MAX_UNEVEN_ROWS = 1_000_000
MAX_MAGNITUDE = 1e15
MAX_PACKED_FILES = 5000
MAX_PACKINGS = 3
# Real tables pack to a fifth or a fiftieth. Small files may unpack to any multiple.
MAX_PACKING_RATIO = 200
_ALWAYS_UNPACKED_BYTES = 2**24
_ALWAYS_SPREAD_CELLS = 5_000_000


def check_size(path: Path, size: int, state: str = "") -> None:
    """Refuse a file of more than 2 GiB. `state` is added to the message, as in " once unpacked"."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: the file is larger than 2 GiB{state}; cut it to what the run needs"
        )


def check_unpacked(path: Path, packed_bytes: int, size: int) -> None:
    """Refuse an archive or a workbook whose content is too large, or far larger than itself."""
    check_size(path, size, " once unpacked")
    if size > max(_ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_bytes):
        raise InputError(
            f"{path}: the file unpacks to more than {MAX_PACKING_RATIO} times its size, which no "
            "real table does; unpack it yourself, or save the table as CSV"
        )
    check_memory(path, 6 * size)


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells, before they are made."""
    for count, most, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > most:
            problem = f"the table has more than {most:,} {what}"
            raise InputError(f"{path}: {problem}; cut it to what the run needs")
    check_memory(path, 12 * rows * columns)


def check_spread(path: Path, size: int, cells: int, row: int) -> None:
    """Refuse a workbook of `size` bytes whose stray cells span a vast, empty area."""
    if cells > _ALWAYS_SPREAD_CELLS + 10 * size:
        raise InputError(
            f"{path.name}, row {row}: the workbook spans {cells:,} cells, nearly all of them "
            "empty; delete the stray cells to the right of the table and below it"
        )


def check_memory(path: Path, needed_bytes: int) -> None:
    """Refuse at once what the system would otherwise end by force, with no message."""
    if needed_bytes > memory_bytes():
        raise InputError(
            f"{path}: reading the file takes about {needed_bytes / 2**30:.1f} GiB, but this "
            f"machine has {memory_bytes() / 2**30:.1f} GiB; cut it to what the run needs"
        )


@cache
def memory_bytes() -> float:
    """The memory of the machine, its container or this process; infinite if nothing tells."""
    try:
        import resource

        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ImportError, AttributeError, ValueError, OSError):
        return float("inf")
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if soft_limit > 0:
        physical = min(physical, soft_limit)
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
