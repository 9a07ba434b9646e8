"""The stored tables of a hosting capacity, and what they say in words.

Each table's `attrs` say which search it belongs to. Parquet keeps them, so no index is needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path

import pandas as pd

from flexmarket.errors import InputError
from flexmarket.results.folder import FORMAT, SUMMARY, other_format, reading
from flexmarket.results.verdicts import Headline

CAPACITY = "capacity.parquet"
TRIALS = "capacity_trials.parquet"
UNFINISHED_TRIALS = "capacity_unfinished.parquet"
MARK = "flexmarket_capacity_format"
MOST_ROWS_SHOWN = 40


class Status(StrEnum):
    """What kind of answer a capacity is."""

    FOUND = "found"
    NOT_REACHED = "not reached"
    BROKEN_AT_START = "broken from the start"
    UNCONVERGED = "unconverged"


LOWER_BOUNDS = (Status.NOT_REACHED, Status.UNCONVERGED)
"""With these, the true capacity may be higher."""


class Cause(StrEnum):
    """Why a value is not hosted."""

    BROKEN = "limit broken"
    SHORTAGE = "market short"
    CURTAILED = "PV curtailed"
    SHED = "load shed"
    UNMET = "needs unmet"
    UNCONVERGED = "rounds ran out"


def read_table(path: Path) -> pd.DataFrame:
    """Raises InputError unless a search for a capacity wrote it, in a format that is known."""
    with reading(path):
        table = pd.read_parquet(path)
    if MARK not in table.attrs:
        raise InputError(f"{path}: `flexmarket capacity` did not write it; choose another folder")
    if table.attrs[MARK] != FORMAT:
        raise other_format(path, table.attrs[MARK])
    return table


def holds_capacity(folder: Path) -> bool:
    """Whether a search has written into it, and no run."""
    has_tables = (folder / CAPACITY).is_file() or (folder / UNFINISHED_TRIALS).is_file()
    return has_tables and not (folder / SUMMARY).exists()


def read_capacity(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The capacities, and the trials behind them."""
    if not (folder / CAPACITY).exists():
        raise InputError(f"{folder}: this search is unfinished; give its command again")
    capacities = read_table(folder / CAPACITY)
    trials = read_table(folder / TRIALS)
    if capacities.attrs != trials.attrs:
        raise InputError(f"{folder}: its tables are of different searches; run it again")
    return capacities, trials


def number(value: float) -> str:
    """A value of the key, without an exponent if it is whole."""
    return f"{value:,.0f}" if value == round(value) else f"{value:,.6g}"


def overview(capacities: pd.DataFrame) -> Iterator[Headline]:
    """For each coordination: its name, its median capacity, and the range over the seeds."""
    for name, rows in capacities.groupby("coordination", sort=False):
        ranked = rows.sort_values("capacity")
        low = _marked(ranked.iloc[0])
        middle = _marked(ranked.iloc[(len(rows) - 1) // 2])
        high = _marked(ranked.iloc[-1])
        spread = "1 seed"
        if len(rows) > 1:
            spread = f"median of {len(rows):,} seeds, from {low} to {high}"
        how = "Without" if name == capacities.attrs["uncoordinated"] else "With"
        yield Headline(f"{how} coordination ({name})", middle, spread)


def as_text(capacities: pd.DataFrame) -> list[list[str]]:
    """The table for people to read, with its header."""
    rows = [["coordination", "seed", "capacity", "devices", "limit", "slot", "one step above"]]
    for _, row in capacities.iterrows():
        size = "–" if pd.isna(row.installed_kw) else f"{row.devices:,} ({row.installed_kw:,.1f} kW)"
        when = "–" if pd.isna(row.slot) else f"{row.slot} ({row.time:%d %b %H:%M})"
        found = "" if pd.isna(row.found) else f" ({row.found:.6g} {row.unit})"
        what = row.cause + found if row.cause else "–"
        rows.append([row.coordination, str(row.seed), _marked(row), size, row.limit, when, what])
    return rows


def remarks(capacities: pd.DataFrame) -> Iterator[str]:
    """What a reader has to know before relying on the figures."""
    about = capacities.attrs
    for (name, status), rows in capacities.groupby(["coordination", "status"], sort=False):
        where = f"Under {name}, with {len(rows):,} of {len(about['seeds']):,} seeds,"
        if status == Status.NOT_REACHED:
            yield (
                f"{where} no limit is reached up to {number(about['up_to'])}. That is only a "
                "lower bound on the capacity; raise --up-to to find it."
            )
        elif status == Status.BROKEN_AT_START:
            yield (
                f"{where} the grid fails even at {about['key']} = {number(about['lowest'])}: "
                f"{rows.limit.iloc[0]}. Check the demand, the other fleets and the limits."
            )
        elif status == Status.UNCONVERGED:
            yield (
                f"{where} the rounds ran out one step above the capacity. It is only a lower "
                "bound; raise market.max_rounds."
            )
    yield from _losses(capacities)
    if about["market"] != "nodal":
        yield (
            f"A {about['market']} market does not see the grid, so its coordination can lower the "
            'capacity. With market.kind = "nodal", prices keep the limits.'
        )
    if capacities.coordination.nunique() == 1:
        yield f"The scenario's own coordination is {about['uncoordinated']}, so there is no other."
    yield from about.get("remarks", [])


def _losses(capacities: pd.DataFrame) -> Iterator[str]:
    allowed = capacities.attrs["curtailment"]
    if (capacities.cause == Cause.CURTAILED).any():
        what = f"more than {100 * allowed:g}% of the PV energy" if allowed else "PV"
        yield (
            f"Above the capacity, coordination keeps the limits only by curtailing {what}. "
            "--curtailment sets the share that is allowed."
        )
    wordings = {
        "curtailed_share": "up to {:.2%} of the PV energy is curtailed",
        "unmet_kwh": "up to {:,.3g} kWh of the devices' needs are unmet",
        "shed_kwh": "customers shed up to {:,.3g} kWh",
        "missed_comfort_c_h": "buildings miss up to {:,.3g} degree-hours of comfort",
    }
    for name, rows in capacities.groupby("coordination", sort=False):
        most = {column: rows[column].max() for column in wordings}
        lost = [wordings[column].format(value) for column, value in most.items() if value > 1e-3]
        if lost:
            yield f"At the capacity under {name}, {', and '.join(lost)}."


def _marked(row: pd.Series) -> str:
    capacity = number(row.capacity)
    return f"at least {capacity}" if row.status in LOWER_BOUNDS else capacity
