"""The folder of a hosting capacity. Each file appears whole, and never over someone else's."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from flexmarket.errors import InputError
from flexmarket.protocol.wire import Json
from flexmarket.report.capacity import page_of
from flexmarket.report.files import check_replaceable, replacing, write_report
from flexmarket.results.capacity import CAPACITY, TRIALS, UNFINISHED_TRIALS, read_table
from flexmarket.results.folder import REPORT, SUMMARY, SWEEP_INDEX
from flexmarket.results.locking import locked


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out. Raises InputError if a file is in the way."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder))
        except (OSError, ValueError) as error:
            raise InputError(f"{folder}: not usable ({error}); choose another --out") from None
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: not a folder to write in; choose another --out")
        if (folder / SUMMARY).exists() or (folder / SWEEP_INDEX).exists():
            raise InputError(f"{folder}: holds a run's or a sweep's results; choose another --out")
        check_replaceable(folder / REPORT)
        for name in (CAPACITY, TRIALS, UNFINISHED_TRIALS):
            if os.path.lexists(folder / name):
                _refuse_unless_ours(folder / name)
        yield


def earlier_trials(folder: Path, about: Json) -> list[Json]:
    """The trials of the same search, if that was interrupted."""
    path = folder / UNFINISHED_TRIALS
    if not path.exists():
        return []
    trials = read_table(path)
    return list(trials.to_dict("records")) if trials.attrs == about else []


def keep_trials(folder: Path, trials: pd.DataFrame) -> None:
    """Save the trials so far, beside any earlier result."""
    _write(trials, folder / UNFINISHED_TRIALS)


def publish(folder: Path, capacities: pd.DataFrame, trials: pd.DataFrame) -> None:
    """Write the two tables and the report."""
    html = page_of(capacities, trials).html()
    _write(trials, folder / TRIALS)
    _write(capacities, folder / CAPACITY)
    write_report(html, folder / REPORT)
    (folder / UNFINISHED_TRIALS).unlink(missing_ok=True)


def _refuse_unless_ours(path: Path) -> None:
    try:
        read_table(path)
    except InputError:
        raise InputError(
            f"{path}: is damaged, or this version of flexmarket did not write it; move it, or "
            "choose another --out"
        ) from None


def _write(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as file:
        table.to_parquet(file, index=False)
