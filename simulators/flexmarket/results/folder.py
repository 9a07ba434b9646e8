"""The files of a results folder, and reading its summary."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from flexmarket.errors import InputError
from flexmarket.protocol.wire import Json
from flexmarket.scenario.documents.attachments import is_attachment

FORMAT = 1
SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
REPORT = "report.html"
UNFINISHED = "UNFINISHED"
SWEEP_INDEX = "sweep.json"
SWEEP_TABLE = "sweep.parquet"
WORKSPACE_PREFIX = "unfinished-"


def read_summary(folder: Path) -> Json:
    """The summary of a finished run. Raises InputError if the folder holds none."""
    begun = not (folder / SUMMARY).exists() and any(folder.glob(f"{WORKSPACE_PREFIX}*"))
    if begun or (folder / UNFINISHED).exists():
        raise InputError(f"{folder}: these results are unfinished; run again with --resume")
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        if summary["format"] != FORMAT:
            raise other_format(folder, summary["format"])
        if any(Path(name).name != name for name in summary["files"]):
            raise ValueError("a listed file lies outside the folder")
    except OSError:
        raise InputError(f"{folder}: holds no {SUMMARY}; give the --out of a run") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / SUMMARY}: damaged, or not from flexmarket; run it again"
        ) from None
    return dict(summary)


def other_format(place: Path, written: object, or_else: str = "") -> InputError:
    """The error for something that was stored in a format which this version cannot read."""
    problem = f"has format {written!r}, but this version reads {FORMAT}"
    return InputError(f"{place}: {problem}; upgrade mosaik-flexmarket{or_else}")


def table_paths(folder: Path, files: list[str]) -> dict[str, Path]:
    """Each table's file, given the summary's `files`."""
    tables = (name for name in files if name.endswith(".parquet") and not is_attachment(name))
    return {Path(name).stem: folder / name for name in tables}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read this table into an InputError."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path}: missing or damaged ({error}); run it again") from None
