"""Putting a results folder in place: whole or marked unfinished, and never over others' files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flexmarket.errors import FlexmarketError, InputError
from flexmarket.results.folder import REPORT, SCENARIO, SUMMARY, UNFINISHED, read_summary
from flexmarket.scenario.documents.attachments import is_attachment

_TABLES = """buses system generators branches fleets rounds devices schedules signals compared
    broadcast valley market_power indoor events price_parts sample_schedules broken_rows ties
    compared_flows round_demand sample_bids sample_stays angles dc_lines states contingencies
    compared_fuels sites site_schedules"""
_FILES = (SUMMARY, SCENARIO, REPORT, UNFINISHED, *(f"{name}.parquet" for name in _TABLES.split()))
_MARK = "flexmarket was stopped while it moved these files into place. Run it again."


def check_writable(out: Path) -> None:
    """Raises InputError if results cannot go there. Call it before the run, to waste no work."""
    try:
        existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    except (OSError, ValueError) as error:
        raise InputError(f"{out}: not a usable path ({error}); choose another --out") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{out}: {existing} is not a folder to write in; choose another --out")
    _refuse_others_files(out, _FILES)


def destination(out: Path, converged: bool) -> Path:
    """Where the results go. A run that did not converge never replaces one that did."""
    if not converged:
        with suppress(InputError):
            if read_summary(out)["converged"]:
                return out / "unconverged"
    return out


@contextmanager
def disk_errors(out: Path) -> Iterator[None]:
    """Turn an OSError into a message that says how to go on."""
    try:
        yield
    except OSError as error:
        raise FlexmarketError(
            f"{out}: the results could not be written ({error}); make room and run again with "
            "--resume, or choose another --out"
        ) from error


@contextmanager
def staged(out: Path, workspace: Path) -> Iterator[Path]:
    """A scratch folder whose files replace the results in `out`, once all are written."""
    scratch = workspace / "staged"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    yield scratch
    out.mkdir(exist_ok=True)
    _publish(scratch, out)


def _publish(scratch: Path, out: Path) -> None:
    """Move the files into place.

    Meanwhile the file UNFINISHED lists them, so that the next run may replace what a crash leaves.
    The old summary is removed first, and the new one comes last.
    """
    new = {path.name for path in scratch.iterdir()}
    _refuse_others_files(out, new)
    old = _own_files(out) - {UNFINISHED}
    (scratch / UNFINISHED).write_text("\n".join([_MARK, *sorted(old | new)]), "utf-8")
    (scratch / UNFINISHED).replace(out / UNFINISHED)
    for name in (SUMMARY, *(old - new)):
        (out / name).unlink(missing_ok=True)
    for name in (*(new - {SUMMARY}), SUMMARY):
        (scratch / name).replace(out / name)
    (out / UNFINISHED).unlink()


def _is_ours(name: str) -> bool:
    return name in _FILES or is_attachment(name)


def _own_files(out: Path) -> set[str]:
    """What an earlier run says it wrote here."""
    try:
        if not (out / UNFINISHED).exists():
            return set(filter(_is_ours, read_summary(out)["files"]))
        mark, *names = (out / UNFINISHED).read_text("utf-8").split("\n")
        return {UNFINISHED, *filter(_is_ours, names)} if mark == _MARK else set()
    except (InputError, OSError, ValueError):
        return set()


def _refuse_others_files(out: Path, names: Iterable[str]) -> None:
    own = _own_files(out)
    in_the_way = sorted(name for name in names if os.path.lexists(out / name) and name not in own)
    if in_the_way:
        raise InputError(
            f"{out}: results would replace {', '.join(in_the_way)}, which no earlier run of this "
            "version wrote; choose another --out"
        )
