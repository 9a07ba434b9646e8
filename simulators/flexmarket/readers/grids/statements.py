"""The little of MATLAB with which case files convert their units: arithmetic on table columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import count
from typing import TypeVar

import numpy as np

from flexmarket.arrays import Floats, Ints

MAX_STATEMENT_LENGTH = 10_000
# The cells that all of a file's statements may read. A small value counts as _LEAST_CELLS.
MAX_WORK = 50_000_000
_LEAST_CELLS = 1000

_Value = TypeVar("_Value")
_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*|\.[*/^]|\S")
_FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
# What MATPOWER's functions of these names return, in order.
_COLUMN_NUMBERS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, 1, 2, 3, 4, 5],
}
COLUMN_NAMES = {
    "bus": """BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN
        LAM_P LAM_Q MU_VMAX MU_VMIN""",
    "gen": """GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN
        QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN""",
    "branch": """F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX
        PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX""",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": """F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT
        LOSS0 LOSS1 MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT""",
}


class NotArithmeticError(Exception):
    """The statement does more than Scope can follow."""


def constant(text: str) -> float:
    """The value of a cell such as `50/3`; NaN if it has none."""
    scope = Scope("", ())
    try:
        scope.run(f"cell = {text}")
    except NotArithmeticError:
        return np.nan
    return scope.variables["cell"].item()


class Scope:
    """The tables and variables of a case file so far. Every value is a matrix, as in MATLAB."""

    def __init__(self, case_name: str, fields: Collection[str]) -> None:
        self.case_name = case_name
        self.fields = fields
        self.case: dict[str, Floats] = {}
        self.variables: dict[str, Floats] = {"pi": np.array([[np.pi]])}
        self._tokens: list[str] = []
        """What is left of the statement, in reverse, so that the next token is the last."""
        self._work = 0

    def run(self, statement: str) -> None:
        """Carry out one statement, or raise NotArithmeticError."""
        if len(statement) > MAX_STATEMENT_LENGTH:
            raise NotArithmeticError(f"it is longer than {MAX_STATEMENT_LENGTH:,} characters")
        self._spend(len(statement))
        self._tokens = _TOKEN.findall(re.sub(r"\.\.\..*", " ", statement))[::-1]
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                self._statement()
        except (FloatingPointError, RecursionError):
            raise NotArithmeticError("it has no finite, real value") from None
        if self._tokens:
            raise NotArithmeticError(f"'{self._tokens[-1]}' is unexpected")

    def _spend(self, cells: int) -> None:
        self._work += max(cells, _LEAST_CELLS)
        if self._work > MAX_WORK:
            raise NotArithmeticError(f"the file computes more than {MAX_WORK:,} cells")

    def _statement(self) -> None:
        if self._accept("define_constants"):
            for field in ("bus", "gen", "branch", "gencost"):
                self._define(COLUMN_NAMES[field].split(), count(1))
        elif self._accept("["):
            outputs = self._until_bracket()
            self._expect("=")
            self._define(outputs, _known(self._next(), _COLUMN_NUMBERS))
        elif self._accept(self.case_name):
            self._assign_to_case()
        else:
            name = self._next()
            self._expect("=")
            self.variables[name] = self._sum().copy()

    def _assign_to_case(self) -> None:
        """The rest of `mpc.field = …` or of `mpc.field(rows, columns) = …`."""
        field = self._field()
        cells = self._cells(_known(field, self.case)) if self._accept("(") else None
        self._expect("=")
        value = self._sum()
        if cells is None:
            self.case[field] = value.copy()
        elif value.size == 1 or value.shape == self.case[field][cells].shape:
            self.case[field][cells] = value
        else:
            raise NotArithmeticError("its two sides differ in size")

    def _define(self, names: list[str], numbers: Iterable[int]) -> None:
        for name, number in zip(names, numbers, strict=False):
            self.variables[name] = np.array([[float(number)]])

    def _sum(self) -> Floats:
        return self._chain(self._product, ("+", "-"), self._product)

    def _product(self) -> Floats:
        def factor() -> Floats:
            return self._signed(self._power)

        return self._chain(factor, ("*", "/", ".*", "./"), factor)

    def _power(self) -> Floats:
        return self._chain(self._atom, ("^", ".^"), lambda: self._signed(self._atom))

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        if sign := self._accept("-", "+"):
            value = self._signed(operand) * (-1.0 if sign == "-" else 1.0)
        else:
            value = operand()
        self._spend(value.size)
        return value

    def _chain(
        self, first: Callable[[], Floats], signs: tuple[str, ...], later: Callable[[], Floats]
    ) -> Floats:
        """Operands joined by these signs, worked out from left to right."""
        left = first()
        while sign := self._accept(*signs):
            right = later()
            if not _works_by_element(sign, left, right):
                raise NotArithmeticError(f"'{sign}' is matrix algebra here")
            self._spend(left.size)
            left = _OPERATORS[sign.removeprefix(".")](left, right)
        return left

    def _atom(self) -> Floats:
        token = self._next()
        if token == self.case_name:
            table = _known(self._field(), self.case)
            return np.asarray(table[self._cells(table)] if self._accept("(") else table)
        if token == "(":
            return self._until_parenthesis()
        if token in _FUNCTIONS and token not in self.variables and self._accept("("):
            return np.asarray(_FUNCTIONS[token](self._until_parenthesis()))
        return self._single(token)

    def _until_parenthesis(self) -> Floats:
        value = self._sum()
        self._expect(")")
        return value

    def _single(self, token: str) -> Floats:
        """A number or a variable."""
        is_number = re.match(r"\.?\d", token)
        return np.array([[float(token)]]) if is_number else _known(token, self.variables)

    def _cells(self, table: Floats) -> tuple[Ints, ...]:
        if table.ndim != 2:
            raise NotArithmeticError("the table is empty")
        rows = self._positions(table.shape[0], ",")
        columns = self._positions(table.shape[1], ")")
        self._spend(len(rows) * len(columns) + len(table))
        return np.ix_(rows, columns)

    def _positions(self, size: int, closing: str) -> Ints:
        if self._accept(":"):
            numbers = np.arange(1.0, size + 1)
        elif self._accept("["):
            items = [self._single(item).ravel() for item in self._until_bracket()]
            self._spend(sum(map(len, items)))
            numbers = np.concatenate([np.zeros(0), *items])
        else:
            numbers = self._sum().ravel("F")
        self._expect(closing)
        if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
            raise NotArithmeticError("it names cells outside the table")
        return numbers.astype(np.int64) - 1

    def _field(self) -> str:
        self._expect(".")
        field = self._next()
        if field not in self.fields:
            raise NotArithmeticError(f"'{field}' is unknown")
        return field

    def _until_bracket(self) -> list[str]:
        return [token for token in iter(self._next, "]") if token != ","]

    def _next(self) -> str:
        if not self._tokens:
            raise NotArithmeticError("it ends too soon")
        return self._tokens.pop()

    def _accept(self, *tokens: str) -> str | None:
        """Take the next token if it is one of these."""
        if self._tokens and self._tokens[-1] in tokens:
            return self._tokens.pop()
        return None

    def _expect(self, token: str) -> None:
        if (found := self._next()) != token:
            raise NotArithmeticError(f"'{found}' is unexpected")


def _works_by_element(sign: str, left: Floats, right: Floats) -> bool:
    """Whether MATLAB applies the operator to each element, and not as matrix algebra."""
    left_is_scalar = left.size == 1
    right_is_scalar = right.size == 1
    if sign == "*":
        return left_is_scalar or right_is_scalar
    if sign == "/":
        return right_is_scalar
    if sign == "^":
        return left_is_scalar and right_is_scalar
    return left_is_scalar or right_is_scalar or left.shape == right.shape


def _known(name: str, values: Mapping[str, _Value]) -> _Value:
    if name not in values:
        raise NotArithmeticError(f"'{name}' is unknown")
    return values[name]
