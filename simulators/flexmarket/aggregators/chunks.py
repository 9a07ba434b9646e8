"""Work on schedules in chunks of rows, so that millions of them are never in memory at once."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import TypeVar

from flexmarket.devices.tasks import Constraints
from flexmarket.threads import on_all_cores

T = TypeVar("T")
# The size is fixed, so that sums do not depend on the number of threads.
CELLS_PER_CHUNK = 2**17
# A row's own values take room too, and a chunk should fit into the processor's cache.
MOST_ROWS_PER_CHUNK = 2**15


def rows_per_chunk(tasks: Constraints) -> int:
    """How many of these rows make a chunk."""
    return min(max(CELLS_PER_CHUNK // tasks.window.slots, 1), MOST_ROWS_PER_CHUNK)


def map_chunks(work: Callable[[Constraints, slice], T], tasks: Constraints) -> list[T]:
    """`work` gets a chunk's tasks and its rows. It runs on all cores; results come in order."""
    count = len(tasks)
    if count == 0:
        return []
    chunks = ceil(count / rows_per_chunk(tasks))
    if chunks == 1:
        return [work(tasks, slice(0, count))]
    step = ceil(count / chunks)
    parts = [slice(first, min(first + step, count)) for first in range(0, count, step)]
    return on_all_cores(lambda rows: work(tasks.take(rows), rows), parts)
