"""What a fleet may answer to each kind of signal. docs/mosaik.md has the same tables."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from flexmarket.errors import suggest
from flexmarket.exchange import Message


class BadAnswerError(Exception):
    """What is wrong with an answer, and the fix. The caller knows whose it is."""


class Form(NamedTuple):
    required: str = ""
    optional: str = ""
    lists: str = ""
    """The keys that hold a list of numbers. The others hold one."""


_PLAN = "power_mw reserve_mw"
FORMS = {
    "quote": Form("power_mw", "reserve_mw discomfort", _PLAN),
    "settle": Form("", f"{_PLAN} discomfort devices regret max_regret unmet_kwh", _PLAN),
    "window": Form(),
    "peek": Form("power_mw", "reserve_mw"),
    "draw": Form("power_mw", "reserve_mw discomfort"),
    "enrol": Form("competitive strategic", "devices", "competitive strategic"),
    "bid": Form("offered_mw", "at_the_margin"),
    "idle": Form(),
    "award": Form(
        "power_mw cost regret",
        "max_regret largest_mw taking_part at_limit marginal_costs",
        "marginal_costs",
    ),
    "open": Form("load_kwh", "devices unbounded_kwh kwh_per_price"),
    "load": Form("load_kwh"),
    "aim": Form("load_kwh", "unique"),
    "start_play": Form("load_kwh"),
    "play": Form("load_kwh distance_kwh"),
    "keep_play": Form(),
    "bill": Form("cost regret", "max_regret error_c max_error_c"),
}
_NEVER_NEGATIVE = ("reserve_mw", "regret", "max_regret", "offered_mw", "unmet_kwh")
_ROUNDING = 1e-9


def checked(signal: Message, answer: Mapping[str, Any], slots: int) -> Message:
    """A copy in plain numbers: in process, a fleet may go on to change what it sent."""
    form = _form_of(signal)
    required, lists = form.required.split(), form.lists.split()
    known = required + form.optional.split()
    copy: Message = {}
    for key, value in answer.items():
        if key not in known:
            fix = suggest(str(key), known) if known else "answer {}"
            raise BadAnswerError(f"it has the unknown key {key!r}; {fix}")
        if key in lists:
            length = 2 if key == "marginal_costs" else len(signal.get("needed_mw", range(slots)))
            copy[key] = [float(each) for each in numbers(key, value, length)]
        else:
            copy[key] = _number(key, value)
        if key in _NEVER_NEGATIVE and (least := np.min(copy[key])) < -_ROUNDING:
            raise BadAnswerError(f"`{key}` holds {least:g}; send 0 or more")
    if missing := [f"`{key}`" for key in required if key not in answer]:
        raise BadAnswerError(f"it has no {' and no '.join(missing)}; add what is missing")
    return copy


def numbers(key: str, value: Any, length: int) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        raise BadAnswerError(f"`{key}` is {shown(value)}; send a list of {length} numbers")
    if len(value) != length:
        raise BadAnswerError(f"`{key}` has {len(value)} values; send {length}")
    # One sum finds any fault, and is far quicker than a look at each value.
    try:
        if isfinite(sum(value)):
            return value
    except (TypeError, OverflowError):
        pass
    at = next((n for n, each in enumerate(value) if not is_number(each)), 0)
    raise BadAnswerError(f"`{key}[{at}]` is {shown(value[at])}; send a finite number")


def is_number(value: Any) -> bool:
    if isinstance(value, np.integer | np.floating):
        value = value.item()
    return isinstance(value, int | float) and abs(value) < 1e300


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"a {type(value).__name__}"


def _number(key: str, value: Any) -> float:
    if not is_number(value) and not isinstance(value, np.bool_):
        raise BadAnswerError(f"`{key}` is {shown(value)}; send one finite number")
    if key == "devices" and (value < 1 or value % 1):
        raise BadAnswerError(f"`devices` is {value}; send a whole number from 1")
    return float(value)


def _form_of(signal: Message) -> Form:
    # Real-time pricing has a `draw` of its own, in kWh.
    if signal["kind"] == "draw" and "call" not in signal:
        return FORMS["load"]
    if signal["kind"] == "award" and not signal["binding"]:
        form = FORMS["award"]
        return form._replace(required="power_mw cost", optional=f"regret {form.optional}")
    return FORMS[signal["kind"]]
