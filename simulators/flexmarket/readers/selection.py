"""The rows of a table that the key `where` chooses."""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np

from flexmarket.arrays import Mask
from flexmarket.errors import Faults, InputError, suggest
from flexmarket.readers.formats.sheets import plain_cell
from flexmarket.readers.tables import Table

Where = Mapping[str, object]
"""For each column, the label that a row must have there, or a list of labels."""


def labels_in(choice: object) -> list[object]:
    """One label stands for a list of one."""
    return list(choice) if isinstance(choice, list | tuple) else [choice]


def selected(table: Table, where: Where, any_case: bool = False) -> Table:
    """The rows that have one of the labels in each of the columns. Every label must occur.

    With `any_case`, a label also finds the rows in which someone typed it in another case.
    """
    table.require_rows()
    for column, choice in where.items():
        chosen = np.zeros(len(table), dtype=bool)
        for label in labels_in(choice):
            rows = _rows_with(table, column, label, any_case)
            if not rows.any():
                hint = suggest(str(label), table.texts(column).unique()[:50])
                problem = f"no row has '{label}' in '{column}'"
                raise InputError(f"{table.path.name}: where: {problem}; {hint}")
            chosen |= rows
        table = table.take(np.flatnonzero(chosen))
    return table


def _rows_with(table: Table, column: str, label: object, any_case: bool) -> Mask:
    """The rows that have the label as it is written, or else in another case or as a number."""
    texts = table.texts(column)
    text = plain_cell(str(label))
    if isinstance(label, int | float) and not isinstance(label, bool):
        # A meter's number may have more digits than a float holds.
        as_written = np.asarray(texts.str.lstrip("'0") == text, dtype=bool)
        return np.asarray(as_written | (table.numbers(column, Faults()) == float(label)))
    same = texts == text
    if any_case or not same.any():
        same = texts.str.lower().str.rstrip(".") == text.lower().rstrip(".")
    return np.asarray(same, dtype=bool)


def where_key(column: str, labels: list[str]) -> str:
    """The key as a user would write it, for a message."""
    choice = json.dumps(labels[0] if len(labels) == 1 else labels, ensure_ascii=False)
    return f"where = {{ {json.dumps(column, ensure_ascii=False)} = {choice} }}"
