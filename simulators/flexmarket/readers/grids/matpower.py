"""MATPOWER case text to tables. The text is data: beyond arithmetic, statements are refused."""

from __future__ import annotations

import io
import re

import numpy as np
import pandas as pd

from flexmarket.arrays import Columns, Floats
from flexmarket.errors import Faults, InputError
from flexmarket.readers.grids.sizes import MAX_CELLS, MAX_COLUMNS
from flexmarket.readers.grids.statements import COLUMN_NAMES, NotArithmeticError, Scope, constant
from flexmarket.readers.text import skip

LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17, "dclinecost": 5}
_COSTS = ("gencost", "dclinecost")
_OPTIONAL = ("dcline", *_COSTS)
# Further constraints and costs, and the two spellings of the tables of a DC grid.
_FIELDS_THAT_ADD_PHYSICS = {"A", "N", "if", "convdc", "branchdc", "dcconv", "dcbranch"}
_MOST_FAULTS = 50
_UNREAD = np.zeros((1, 0))

_STRING_OR_COMMENT = re.compile(
    r"""(?P<string>'[^'\n]*'|"[^"\n]*")|^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)"""
    r"|[%#].*",
    re.MULTILINE,
)
_HEADER = re.compile(r"function\b[ \t\[]*(?P<output>\w+)[ \t\]]*=[^\n;]*")
_ENDING = re.compile(r"(?:end|endfunction|return|function)\b")
_PLAIN_FIELD = re.compile(
    r"""(?P<owner>\w++)\.(?P<field>\w++)[\w.]*+ \s*+=\s*+
      (?P<value> \[[^\]]*\] | \{[^}]*\} | '' | [-+]?[\d.]+ ) [ \t]* (?=[;,\n]|\Z)""",
    re.VERBOSE,
)
_OTHER_STATEMENT = re.compile(r"(?:\.\.\.[^\n]*\n|[^;\n])++")
_GAP = re.compile(r"[\s;,]*")


def parse_case(text: str, name: str) -> dict[str, Floats]:
    """`baseMVA` and the tables of LEAST_COLUMNS. `name` is the file, for messages.

    Any other field that holds something is not read, and comes as one row without columns.
    """
    faults = Faults()
    others: list[str] = []
    code = _STRING_OR_COMMENT.sub(_blank, text.replace("\N{NO-BREAK SPACE}", " "))
    header = _HEADER.match(code, skip(_GAP, code, 0))
    scope = Scope(header["output"] if header else "mpc", ("baseMVA", *LEAST_COLUMNS))
    position = header.end() if header else 0
    line = 1
    counted = 0
    while True:
        position = skip(_GAP, code, position)
        if position >= len(code) or _ENDING.match(code, position):
            break
        line += code.count("\n", counted, position)
        counted = position
        plain = _PLAIN_FIELD.match(code, position)
        if plain and plain["owner"] == scope.case_name:
            field = plain["field"]
            position = plain.end()
            if field in scope.fields:
                scope.case[field] = _table(plain["value"], field, name, line, faults)
            elif plain["value"].strip("[]{} \t\n"):
                others.append(field)
                if field in _FIELDS_THAT_ADD_PHYSICS:
                    faults.add(f"{name}, line {line}", f"mpc.{field} is not supported; take it out")
            if len(faults.found) >= _MOST_FAULTS:
                break
            continue
        # A statement cannot be run on tables that have faults.
        faults.raise_if_any()
        statement = _OTHER_STATEMENT.match(code, position)
        position = statement.end() if statement else len(code)
        try:
            scope.run(statement[0] if statement else "")
        except NotArithmeticError as error:
            shown = text.split("\n")[line - 1].strip()[:60]
            raise InputError(
                f"{name}, line {line}: '{shown}' is not a table or plain arithmetic on one "
                f"({error}), and code is not run; correct it, or save the finished case with "
                "MATPOWER's savecase and use that file"
            ) from None
    faults.raise_if_any()
    return dict.fromkeys(others, _UNREAD) | _completed(scope.case, name)


def parse_binary_case(data: bytes, name: str) -> dict[str, Floats]:
    """Like `parse_case`, for a .mat file."""
    from scipy.io import loadmat

    try:
        content = loadmat(io.BytesIO(data), simplify_cells=True)
        structs = (each for each in content.values() if isinstance(each, dict) and "bus" in each)
        fields = next(structs, content)
        case = {
            field: np.atleast_2d(np.asarray(fields[field], float))
            for field in ("baseMVA", *LEAST_COLUMNS)
            if field in fields
        }
    except Exception as error:  # a damaged file raises many kinds
        raise InputError(
            f"{name}: this is no MATPOWER case that can be read ({error}); "
            "save it with savecase as .m, or with save -v7"
        ) from None
    others = [key for key, x in fields.items() if not key.startswith("__") and _is_filled(x)]
    if refused := sorted(_FIELDS_THAT_ADD_PHYSICS.intersection(others)):
        raise InputError(f"{name}: mpc.{refused[0]} is not supported; take it out")
    return dict.fromkeys(others, _UNREAD) | _completed(case, name)


def generator_labels(text: str, generators: int) -> Columns:
    """The names and fuels in `gen_name` and `genfuel`, where they have a row for each generator."""
    columns = Columns()
    for field, key in (("gen_name", "name"), ("genfuel", "case_fuel")):
        if found := re.search(rf"^\w+\.{field} *= *\{{([^}}]*+)\}}", text, re.MULTILINE):
            texts = re.findall(r"'([^'\n]*)'", found[1])
            if texts and len(texts) % generators == 0:
                texts_per_row = len(texts) // generators
                columns[key] = np.array(texts[::texts_per_row])
    return columns


def named_table(case: dict[str, Floats], field: str) -> pd.DataFrame:
    """One of the case's tables, with MATPOWER's names for its columns."""
    names = COLUMN_NAMES[field].split()
    table = case[field]
    further = [f"column {number + 1}" for number in range(len(names), table.shape[1])]
    return pd.DataFrame(dict(zip([*names, *further], table.T, strict=False)))


def _is_filled(value: object) -> bool:
    return not isinstance(value, np.ndarray) or value.size > 0


def _completed(case: dict[str, Floats], name: str) -> dict[str, Floats]:
    """The case with an empty table for each optional one that it lacks. Faults are refused."""
    faults = Faults()
    for field, least in {"baseMVA": 1, **LEAST_COLUMNS}.items():
        table = case.get(field, np.zeros(0))
        may_be_empty = field in _OPTIONAL or (field == "branch" and field in case)
        columns_read = slice(None) if field in _COSTS else slice(least)
        if not table.size and may_be_empty:
            case[field] = np.zeros((0, least))
        elif not table.size:
            faults.add(name, f"mpc.{field} is missing or empty; a grid needs it, so add it")
        elif table.ndim != 2 or table.shape[1] < least:
            faults.add(name, f"mpc.{field} has too few columns; it needs at least {least}")
        elif np.isnan(table[:, columns_read]).any():
            faults.add(name, f"mpc.{field} holds NaN; give a number in its place")
    faults.raise_if_any()
    return case


def _blank(found: re.Match[str]) -> str:
    """What stands in for a string or a comment. Line numbers stay as they are."""
    return "''" if found["string"] else "\n" * found[0].count("\n")


def _table(value: str, field: str, name: str, first_line: int, faults: Faults) -> Floats:
    rows: list[list[float]] = []
    carried: list[str] = []
    for line, text in enumerate([*value.strip("[]").split("\n"), ""], first_line):
        text, continued, _ = text.partition("...")
        carried.append(text)
        if continued:
            continue
        text = " ".join(carried)
        carried = []
        for row in text.split(";"):
            cells = row.replace(",", " ").split(maxsplit=MAX_COLUMNS)
            if not cells:
                continue
            if problem := _add_row(rows, cells, field):
                faults.add(f"{name}, line {line}, mpc.{field}", problem)
                if len(faults.found) >= _MOST_FAULTS:
                    faults.raise_if_any()
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise InputError(
            f"{name}, mpc.{field}: it has over {MAX_CELLS:,} cells; use a smaller grid"
        )
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _add_row(rows: list[list[float]], cells: list[str], field: str) -> str | None:
    """Append the cells to `rows` as numbers, or else return what is wrong with them."""
    if len(cells) > MAX_COLUMNS:
        return f"the row has over {MAX_COLUMNS:,} values; end each row with a semicolon"
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell))
        except ValueError:
            numbers.append(constant(cell))
        if np.isnan(numbers[-1]):
            return f"'{cell:.60}' is not a number; write the number itself"
    if len(numbers) < LEAST_COLUMNS.get(field, 1):
        return f"the row has {len(numbers)} values; it needs at least {LEAST_COLUMNS[field]}"
    if field in _COSTS:
        model, _startup, _shutdown, count, *_ = numbers
        # A piecewise linear cost, which is model 1, has two values for each of its points.
        needed = 4 + (2 * count if model == 1 else count)
        if len(numbers) < needed:
            return f"the row has {len(numbers)} values; its fourth one calls for {needed:g}"
    elif rows and len(numbers) != len(rows[0]):
        return f"the row has {len(numbers)} values; give it {len(rows[0])}, like the first row"
    rows.append(numbers)
    return None
