"""One run at a time in a folder. The system holds the lock, so it ends with its process."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flexmarket.errors import InputError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. New folders that stay empty are removed."""
    made = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = _lock(folder)
    if descriptor is None:
        raise InputError(
            f"{folder}: another run is writing into this folder; wait until it ends, or choose "
            "another --out"
        )
    try:
        yield
    finally:
        os.close(descriptor)
        with suppress(OSError):
            for path in made:
                path.rmdir()


if sys.platform == "win32":

    def _lock(folder: Path) -> int | None:
        """Windows cannot lock a folder, but it deletes a temporary file when its process ends."""
        try:
            return os.open(folder / ".flexmarket.lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            return None

else:
    import fcntl

    def _lock(folder: Path) -> int | None:
        """A descriptor that holds the lock until it is closed, or None if another holds it."""
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        except OSError:
            pass  # Some network file systems have no locks, and must still take results.
        return descriptor
