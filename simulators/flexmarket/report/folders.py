"""What `flexmarket report` makes of the folders that it is given."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from flexmarket.errors import Faults, InputError
from flexmarket.report import capacity, comparing, single, sweeps
from flexmarket.report.export import TableParts, check_free, write_csv
from flexmarket.report.files import check_replaceable, write_report
from flexmarket.report.page import Page
from flexmarket.report.run import FinishedRun
from flexmarket.results.capacity import holds_capacity, read_capacity
from flexmarket.results.folder import REPORT, SUMMARY, SWEEP_INDEX, read_summary, table_paths

COMPARISON = Path("comparison.html")


def write_report_of(
    folders: Sequence[Path], out: Path | None = None, csv: Path | None = None
) -> Path:
    """Draw a run, a sweep, a hosting capacity or a comparison, and return the page's path."""
    # The same folder may have been given twice.
    folders = list({folder.resolve(): folder for folder in folders}.values())
    if out is None:
        out = folders[0] / REPORT if len(folders) == 1 else COMPARISON
    try:
        page, exports = _read(folders)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        places = ", ".join(str(folder / SUMMARY) for folder in folders)
        raise InputError(f"{places}: damaged ({error!r}); run it again") from None
    check_replaceable(out)
    targets = {csv / name: tables for name, tables in exports.items()} if csv else {}
    for target, tables in targets.items():
        check_free(tables, target)
    write_report(page.html(), out)
    for target, tables in targets.items():
        write_csv(tables, target)
    return out


def _read(folders: Sequence[Path]) -> tuple[Page, dict[str, TableParts]]:
    """The page, and the tables to export into each subfolder."""
    if len(folders) > 1:
        runs = _read_runs(folders)
        return comparing.page_of(runs), {name: run.all_parts() for name, run in runs.items()}
    (folder,) = folders
    if (folder / SWEEP_INDEX).is_file():
        sweep = sweeps.read_sweep(folder)
        return sweeps.page_of(sweep), {"": {"sweep": _in_one_part(sweep.runs)}}
    if holds_capacity(folder):
        capacities, trials = read_capacity(folder)
        tables = {"capacity": _in_one_part(capacities), "capacity_trials": _in_one_part(trials)}
        return capacity.page_of(capacities, trials), {"": tables}
    run = _read_run(folder)
    return single.page_of(run), {"": run.all_parts()}


def _read_runs(folders: Sequence[Path]) -> dict[str, FinishedRun]:
    """The runs to compare, by their names. The faults of all folders are raised together."""
    faults = Faults()
    runs = {}
    for name, folder in zip(_names(folders), folders, strict=True):
        with faults.collect():
            if (folder / SWEEP_INDEX).is_file():
                raise InputError(f"{folder}: a sweep is drawn alone; give only this folder")
            if holds_capacity(folder):
                raise InputError(f"{folder}: a capacity is drawn alone; give only this folder")
            runs[name] = _read_run(folder)
    faults.raise_if_any()
    return runs


def _read_run(folder: Path) -> FinishedRun:
    summary = read_summary(folder)
    run = FinishedRun(summary, table_paths(folder, summary["files"]))
    for table in run.tables:
        run.has(table)  # Raises if it is missing or damaged.
    return run


def _in_one_part(table: pd.DataFrame) -> list[pa.Table]:
    return [pa.Table.from_pandas(table, preserve_index=False)]


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    paths = [folder.resolve().parts[1:] for folder in folders]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["/".join(parts[-depth:]) for parts in paths]
        if len(set(names)) == len(names):
            return names
    return [f"run-{number}" for number in range(1, len(folders) + 1)]
