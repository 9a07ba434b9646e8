"""The working folder may be a study that somebody sent, so our programs load no code from it."""

import os
import sys

_PROGRAMS = ("flexmarket", "flexmarket.sweep.local", "mosaik_components.flexmarket")


def distrust_if_program_is_ours() -> None:
    """Guard `python -m` of one of our programs. A user's own program is left as it is."""
    if _program() not in _PROGRAMS:
        return
    ignore_numba_cache_setting()
    # Without -P, Python has put the working folder first.
    if not sys.flags.safe_path and sys.path[0] == os.getcwd():  # noqa: PTH109
        del sys.path[0]


def ignore_numba_cache_setting() -> None:
    """numba reads `.numba_config.yaml` there, which could name a cache, and a cache is code.

    The variable overrules that file even if it is empty.
    """
    os.environ.setdefault("NUMBA_CACHE_DIR", "")


def _program() -> str | None:
    """The module that `python -m` is about to run, while it imports the packages above it."""
    if sys.argv[:1] != ["-m"] or len(sys.argv) > len(sys.orig_argv):
        return None
    word = sys.orig_argv[-len(sys.argv)]
    # The name may be joined to the flag, as in -mflexmarket.
    return word.partition("m")[2] if word.startswith("-") else word
