"""`--vary` and `--seeds`, read into the values that each key takes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexmarket.errors import InputError
from flexmarket.scenario.documents.document import parse_assignment

MOST_RUNS = 100_000

# A quote opens a string only where a value can begin, so that "o'clock" is plain text.
_TOKEN = re.compile(r"""(?<![^\s,=\[{])(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


class Choice(NamedTuple):
    """One value of a varied key, and how it is shown."""

    value: object
    text: str


Axes = dict[str, list[Choice]]


def read_axes(varied: Sequence[str], seeds: str | None, fixed: Collection[str]) -> Axes:
    """The values of each varied key. `fixed` are the keys that --set gives."""
    found = [_read_axis(text) for text in varied]
    if seeds is not None:
        found.append(("seed", _read_seeds(seeds)))
    return _checked([(key, _distinct(choices)) for key, choices in found], fixed)


def _distinct(choices: list[Choice]) -> list[Choice]:
    """Drop repeated values. They are compared as text, since 1 and 1.0 differ in a scenario."""
    by_value = {repr(choice.value): choice for choice in choices}
    return list(by_value.values())


def axes_of(
    varied: Mapping[str, Iterable[object]],
    seeds: int | Iterable[int] | None,
    fixed: Collection[str],
) -> Axes:
    """Like `read_axes`, but from Python's values instead of the command's text."""
    found = [(key, _choices_of(values, key)) for key, values in varied.items()]
    if isinstance(seeds, Iterable):
        listed = ",".join(str(seed) for seed in seeds)
        found.append(("seed", _read_seeds(f"[{listed}]")))
    elif seeds is not None:
        found.append(("seed", _read_seeds(str(seeds))))
    return _checked(found, fixed)


def _choices_of(values: Iterable[object], key: str) -> list[Choice]:
    """A value that is too long to show is labelled with its position."""
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping | pd.DataFrame)
    given = list(islice(values, MOST_RUNS + 1)) if is_list else []
    if not given:
        raise InputError(f"vary, {key}: should be a list with at least one value")
    choices = []
    for position, value in enumerate(given):
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        text = str(value)
        is_short = isinstance(value, str) or (len(text) <= 80 and not re.search(r"[\n<]", text))
        choices.append(Choice(value, text if is_short else f"no. {position}"))
    return choices


def _checked(found: list[tuple[str, list[Choice]]], fixed: Collection[str]) -> Axes:
    if not found:
        raise InputError("Nothing is varied; add --vary KEY=V1,V2,... or --seeds N")
    axes: Axes = {}
    for key, choices in found:
        if key in axes or key in fixed:
            raise InputError(f"{key}: is given twice; name it in one --vary, --seeds or --set")
        axes[key] = choices
    _refuse_too_many(math.prod(map(len, axes.values())), "--vary")
    return axes


def _read_axis(text: str) -> tuple[str, list[Choice]]:
    key, equals, values = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--vary {text}: write KEY=V1,V2,..., such as market.gap=1e-4,1e-6")
    return key.strip(), _read_choices(values, f"--vary {text}")


def _read_seeds(text: str) -> list[Choice]:
    place = f"--seeds {text}"
    if re.fullmatch(r"\s*[0-9]{1,18}\s*", text):
        _refuse_too_many(int(text), place)
        choices = [Choice(seed, str(seed)) for seed in range(int(text))]
    else:
        choices = _read_choices(text.strip("[] "), place)
    if not choices or any(type(each.value) is not int or each.value < 0 for each in choices):
        raise InputError(f"{place}: give how many, such as 10, or whole numbers, such as 3,7,11")
    return choices


def _read_choices(text: str, place: str) -> list[Choice]:
    """Split the text at the commas that lie outside brackets and quotation marks."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    if depth:
        raise InputError(f"{place}: its brackets do not pair up; close them, or quote the value")
    if not all(part.strip() for part in parts):
        raise InputError(f'{place}: a value is empty; drop a comma, or write "" for no text')
    choices = []
    for part in parts:
        _, value = parse_assignment(f"value={part}")
        choices.append(Choice(value, value if isinstance(value, str) else part.strip()))
    return choices


def _refuse_too_many(runs: int, place: str) -> None:
    if runs > MOST_RUNS:
        raise InputError(f"{place}: makes {runs:,} runs; keep a sweep to {MOST_RUNS:,}")
