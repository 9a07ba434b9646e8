"""What `flexmarket report` makes of the folders that it is given."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from flexmarket.errors import Faults, InputError
from flexmarket.report import capacity, comparing, single, sweeps
from flexmarket.report.export import TableParts, check_free, write_csv
from flexmarket.report.files import check_replaceable, write_report
from flexmarket.report.page import Page
from flexmarket.report.run import Run
from flexmarket.results.capacity import holds_capacity, read_capacity
from flexmarket.results.folder import REPORT, SUMMARY, SWEEP_INDEX, read_summary, table_paths

COMPARISON = Path("comparison.html")


def write_report_of(
    folders: Sequence[Path], out: Path | None = None, csv: Path | None = None
) -> Path:
    """Draw a run, a sweep, a hosting capacity or a comparison, and return the page's path."""
    folders = list({folder.resolve(): folder for folder in folders}.values())
    out = out or (folders[0] / REPORT if len(folders) == 1 else COMPARISON)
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
    if len(folders) == 1 and (folders[0] / SWEEP_INDEX).is_file():
        sweep = sweeps.read_sweep(folders[0])
        table = pa.Table.from_pandas(sweep.runs, preserve_index=False)
        return sweeps.page_of(sweep), {"": {"sweep": [table]}}
    if len(folders) == 1 and holds_capacity(folders[0]):
        tables = dict(zip(("capacity", "capacity_trials"), read_capacity(folders[0]), strict=True))
        parts: TableParts = {
            name: [pa.Table.from_pandas(x, preserve_index=False)] for name, x in tables.items()
        }
        return capacity.page_of(*tables.values()), {"": parts}
    faults = Faults()
    runs = {}
    for name, folder in zip(_names(folders), folders, strict=True):
        with faults.collect():
            if (folder / SWEEP_INDEX).is_file():
                raise InputError(f"{folder}: a sweep is drawn alone; give only this folder")
            if holds_capacity(folder):
                raise InputError(f"{folder}: a capacity is drawn alone; give only this folder")
            summary = read_summary(folder)
            runs[name] = run = Run(summary, table_paths(folder, summary["files"]))
            for table in run.tables:
                run.has(table)  # Raises if it is missing or damaged.
    faults.raise_if_any()
    if len(runs) == 1:
        return single.page_of(run), {"": run.all_parts()}
    return comparing.page_of(runs), {name: run.all_parts() for name, run in runs.items()}


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    paths = [folder.resolve().parts[1:] for folder in folders]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["/".join(parts[-depth:]) for parts in paths]
        if len(set(names)) == len(names):
            return names
    return [f"run-{number}" for number in range(1, len(folders) + 1)]
