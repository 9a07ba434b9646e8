"""Writing a file whole or not at all, and a report never over somebody else's file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from flexmarket.errors import FlexmarketError, InputError
from flexmarket.report.page import MARK
from flexmarket.results.folder import REPORT, SUMMARY, read_summary


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    draft = path.parent / f".draft-{uuid4().hex}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("xb")
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another place"
        ) from None
    try:
        with file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise FlexmarketError(f"{path}: could not be written ({error}); make room") from error
    finally:
        draft.unlink(missing_ok=True)


def check_replaceable(path: Path) -> None:
    if not os.path.lexists(path):
        return
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if MARK.encode() in file.read(200):
                    return
    with suppress(InputError):
        if path.name == REPORT and REPORT in read_summary(path.parent)["files"]:
            return
    raise InputError(f"{path}: exists, and is no report by flexmarket; choose another --out")


def write_report(html: str, path: Path) -> None:
    check_replaceable(path)
    if path.name == REPORT:
        _list_as_own(path.parent)
    with replacing(path) as file:
        file.write(html.encode())


def _list_as_own(folder: Path) -> None:
    """The next run into a results folder replaces only the files that its summary lists."""
    try:
        summary = read_summary(folder)
    except InputError:
        return
    if REPORT not in summary["files"]:
        summary["files"] = sorted([*summary["files"], REPORT])
        with replacing(folder / SUMMARY) as file:
            file.write(json.dumps(summary, indent=2).encode())
