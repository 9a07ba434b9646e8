"""Grids that come with pandapower and SimBench, by name."""

from __future__ import annotations

import inspect
import random
import re
import sys
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import partial
from typing import TYPE_CHECKING

from flexmarket.errors import InputError, suggest

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SIMBENCH_CODE = re.compile(r"\d-(?:[EHML]+V|complete)", re.IGNORECASE)


def named_net(name: str, place: str, also_known: Iterable[str]) -> pandapowerNet:
    """The network for a SimBench code or a name from pandapower. `also_known` are for hints."""
    if _SIMBENCH_CODE.match(name):
        return _simbench_net(name, place)
    builders = _builders()
    wanted = name.removeprefix("pandapower.").removeprefix("networks.").removesuffix("()")
    if wanted not in builders:
        raise InputError(f"{place}: '{name}' is no known grid; {_fix(wanted, also_known)}")
    return _build(builders[wanted])


def _build(builder: Callable[[], pandapowerNet]) -> pandapowerNet:
    # The Kerber grids draw their cable types, and a run has to be repeatable.
    random_state = random.getstate()
    random.seed(0)
    # Some builders run a power flow, for which pandapower would spend seconds on compiling.
    module = vars(sys.modules[builder.__module__])
    runpp = module.get("runpp")
    if runpp is not None:
        module["runpp"] = partial(runpp, numba=False)
    try:
        return builder()
    finally:
        random.setstate(random_state)
        if runpp is not None:
            module["runpp"] = runpp


def _builders() -> dict[str, Callable[[], pandapowerNet]]:
    """The module also re-exports functions that open files or change a net."""
    from pandapower import networks

    return {
        name: function
        for name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith(networks.__name__)
        and not name.startswith("_")
        and _needs_no_arguments(function)
    }


def _needs_no_arguments(function: Callable[..., object]) -> bool:
    return all(
        parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    )


def _fix(wanted: str, also_known: Iterable[str]) -> str:
    known = [*also_known, *_builders()]
    words = re.findall(r"[a-z]+|\d+", wanted.lower())
    near = [name for name in known if words and all(word in name.lower() for word in words)]
    near = near[:4] or get_close_matches(wanted, known, n=1)
    if near:
        return "did you mean " + " or ".join(f"'{name}'" for name in near) + "?"
    return (
        "give a file ending in .m, .mat, .json or .xlsx, a name from pandapower.networks such as "
        "'case33bw', a SimBench code, or " + " or ".join(f"'{name}'" for name in also_known)
    )


def _simbench_net(code: str, place: str) -> pandapowerNet:
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"{place}: '{code}' is a SimBench code, and SimBench is not installed; "
            "run pip install 'mosaik-flexmarket[simbench]'"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        near = get_close_matches(code, codes, n=3, cutoff=0)
        raise InputError(f"{place}: '{code}' is no SimBench code; {suggest(code, near)}")
    return simbench.get_simbench_net(code)
