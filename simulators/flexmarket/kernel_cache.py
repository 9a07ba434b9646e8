"""Where numba keeps our compiled kernels, and under which names.

numba takes a cached kernel to be fresh while the kernel's own file is unchanged. But the compiled
code also holds the kernels and constants of other files, and pip leaves a cache in place. So the
name of each cache file has a digest of all the sources that can go into it. Two versions then never
share a file, even if they run at the same time. Other packages' kernels are left to numba.
"""

from __future__ import annotations

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FunctionType, ModuleType

from flexmarket.kernel_sources import PACKAGE, digest_of_sources

_NUMBAS_CACHING = "numba.core.caching"


class KernelLocator:
    """What numba calls a cache locator, for one kernel."""

    def __init__(self, kernel: FunctionType, file: Path) -> None:
        self._py_file = str(file)  # numba's warnings read this
        self._line = kernel.__code__.co_firstlineno
        self._folder = _cache_for(file.parent)
        self._digest = digest_of_sources(file)

    @classmethod
    def from_function(cls, kernel: FunctionType, file: str) -> KernelLocator | None:
        """None passes the function on to numba's own locators."""
        path = Path(file)
        if path.is_relative_to(PACKAGE) and path.is_file():
            return cls(kernel, path)
        return None

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        """It becomes part of the files' names."""
        return f"{self._line}-{self._digest}"


def install_kernel_locator() -> None:
    """This must precede the import of any kernel. It does not load numba, which is slow."""
    if _NUMBAS_CACHING in sys.modules:
        _add_locator(sys.modules[_NUMBAS_CACHING])
    else:
        sys.meta_path.insert(0, _NumbaWatcher())


def _add_locator(caching: ModuleType) -> None:
    caching.CacheImpl._locator_classes.insert(0, KernelLocator)
    # A user's NUMBA_CACHE_LOCATOR_CLASSES replaces that list.
    if chosen := getattr(caching.config, "CACHE_LOCATOR_CLASSES", ""):
        caching.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{KernelLocator.__name__},{chosen}"


class _NumbaWatcher:
    """An import hook that adds the locator as soon as numba has loaded its caching."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _NUMBAS_CACHING:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_add_locator(module: ModuleType) -> None:
            execute(module)
            _add_locator(module)

        spec.loader.exec_module = execute_and_add_locator  # type: ignore[method-assign]
        return spec


@cache
def _cache_for(sources: Path) -> Path:
    """The first folder that can be written, for the kernels in the folder `sources`."""
    # Several installations can share the caches outside the package.
    own = f"{sources.name}_{hashlib.sha256(os.fsencode(sources)).hexdigest()[:16]}"
    # numba's own setting may come from a file in the working folder, and cached kernels are code.
    given = os.environ.get("NUMBA_CACHE_DIR")
    if given and _is_writable(Path(given, own)):
        return Path(given, own).absolute()
    if _is_writable(sources / "__pycache__"):
        return sources / "__pycache__"
    return (_users_cache() or _temporary_cache()) / own


def _users_cache() -> Path | None:
    with suppress(RuntimeError):  # the user has no home
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "flexmarket"
        if _is_writable(folder):
            return folder
    return None


@cache
def _temporary_cache() -> Path:
    """Cached kernels are code, so a folder is used again only if no other user can write to it."""
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir()) / f"flexmarket-kernels-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                return folder
    folder = Path(tempfile.mkdtemp(prefix="flexmarket-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
