"""The subfolder in which a run writes until it is done."""

from __future__ import annotations

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

PREFIX = "unfinished-"


class Workspace:
    def __init__(self, out: Path) -> None:
        self._made = [path for path in (out, *out.absolute().parents) if not path.exists()]
        out.mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=out))

    def remove(self) -> None:
        """Also the folders around it that were made for it, if nothing else is in them."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            for path in self._made:
                path.rmdir()
