"""Work on all cores. It pays where the work is in kernels, which release the interpreter's lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import TypeVar

from numba import config

T = TypeVar("T")
R = TypeVar("R")


def on_all_cores(work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """The results, in the order of the pieces. The calling thread works on them too."""
    results: dict[int, R] = {}
    waiting = list(reversed(range(len(pieces))))

    def take_turns() -> None:
        try:
            while (index := _next_of(waiting)) is not None:
                results[index] = work(pieces[index])
        finally:
            # After an error or Ctrl-C, the other threads begin nothing new.
            waiting.clear()

    threads = config.NUMBA_NUM_THREADS
    others = min(threads, len(pieces)) - 1
    helpers = [_pool(threads, os.getpid()).submit(take_turns) for _ in range(others)]
    try:
        take_turns()
    finally:
        # One that has not begun is not waited for, so work may itself call this function.
        wait(begun := [each for each in helpers if not each.cancel()])
    for each in begun:
        each.result()
    return [results[index] for index in range(len(pieces))]


def _next_of(waiting: list[int]) -> int | None:
    with suppress(IndexError):
        return waiting.pop()
    return None


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads takes longer than most pieces do. A forked process needs its own."""
    return ThreadPoolExecutor(threads - 1, "flexmarket")
