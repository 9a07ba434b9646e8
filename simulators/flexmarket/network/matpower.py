"""MATPOWER case text to tables. The text is data: a statement that would change it is refused."""

from __future__ import annotations

import re

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.errors import Faults

LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5}
_FIELDS_THAT_ADD_PHYSICS = {"dcline", "A", "N", "if"}

_STRING_OR_COMMENT = re.compile(
    r"""(?P<string>'[^'\n]*'|"[^"\n]*")|^[ \t]*%\{[ \t]*$(?s:.*?)^[ \t]*%\}[ \t]*$|[%#].*""",
    re.MULTILINE,
)
_STATEMENT = re.compile(
    r"""function\b[^\n]* | (?:end|return)\b
    | \w+\.(?P<field>\w+)[\w.]* \s*=\s*
      (?P<value> \[[^\]]*\] | \{[^}]*\} | '' | [-+\w.]+ ) [ \t]* (?=[;,\n]|\Z)""",
    re.VERBOSE,
)
_BETWEEN_STATEMENTS = re.compile(r"[\s;,]*")


def parse_case(text: str, name: str) -> dict[str, Floats]:
    """`baseMVA` and the tables of LEAST_COLUMNS. `name` is the file, for messages."""
    faults = Faults()
    code = _STRING_OR_COMMENT.sub(_blank, text)
    case: dict[str, Floats] = {}
    position = 0
    while (position := _skip(code, position)) < len(code):
        line = code.count("\n", 0, position) + 1
        statement = _STATEMENT.match(code, position)
        if statement is None:
            shown = text.split("\n")[line - 1].strip()[:60]
            faults.add(
                f"{name}, line {line}",
                f"'{shown}' is not a plain table or number, and statements are not run; "
                "save the finished case with MATPOWER's savecase, and use that file",
            )
            break
        field, position = statement["field"], statement.end()
        if field in LEAST_COLUMNS or field == "baseMVA":
            case[field] = _table(statement["value"], field, name, line, faults)
        elif field in _FIELDS_THAT_ADD_PHYSICS and statement["value"].strip("[] \t\n"):
            faults.add(f"{name}, line {line}", f"mpc.{field} is not supported; take it out")
    faults.raise_if_any()
    for field in ("baseMVA", *LEAST_COLUMNS):
        if field not in case or not case[field].size:
            faults.add(name, f"mpc.{field} is missing or empty; a market needs it, so add it")
    faults.raise_if_any()
    return case


def _blank(found: re.Match[str]) -> str:
    return "''" if found["string"] else "\n" * found[0].count("\n")


def _skip(code: str, position: int) -> int:
    between = _BETWEEN_STATEMENTS.match(code, position)
    return between.end() if between else position


def _table(value: str, field: str, name: str, first_line: int, faults: Faults) -> Floats:
    rows: list[list[float]] = []
    carried = ""
    for line, text in enumerate(value.strip("[]").split("\n"), first_line):
        text, continued, _ = (carried + text).partition("...")
        carried = text + " " if continued else ""
        for row in [] if continued else text.split(";"):
            if cells := row.replace(",", " ").split():
                problem = _add_row(rows, cells, field)
                if problem:
                    faults.add(f"{name}, line {line}, mpc.{field}", problem)
    width = max(map(len, rows), default=0)
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _add_row(rows: list[list[float]], cells: list[str], field: str) -> str | None:
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell))
        except ValueError:
            numbers.append(np.nan)
        if np.isnan(numbers[-1]):
            return f"'{cell}' is not a number; write the number itself"
    if len(numbers) < LEAST_COLUMNS.get(field, 1):
        return f"the row has {len(numbers)} values; it needs at least {LEAST_COLUMNS[field]}"
    if field == "gencost":
        needed = 4 + numbers[3] * (2 if numbers[0] == 1 else 1)
        if len(numbers) < needed:
            return f"the row has {len(numbers)} values; its fourth one calls for {needed:g}"
    elif rows and len(numbers) != len(rows[0]):
        return f"the row has {len(numbers)} values; give it {len(rows[0])}, like the first row"
    rows.append(numbers)
    return None
