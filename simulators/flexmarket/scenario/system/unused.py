"""The tables and columns of a scenario's grids that hold values which its run does not use."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypedDict

from flexmarket.errors import counted, some_of
from flexmarket.scenario import schema
from flexmarket.scenario.system.grids import ScenarioGrids


class UnusedData(TypedDict):
    """An entry of the summary's `unused_grid_data`. No `column` means the whole table."""

    grid: str
    table: str
    column: str | None
    rows: int | None
    reason: str


def unused_grid_data(
    grids: ScenarioGrids, main_demand: schema.Demand, market: schema.Market
) -> list[UnusedData]:
    """What the grids hold that this market and this power flow do not use."""
    # These import pandapower, which a run without a grid does not wait for.
    from flexmarket.readers.grids.columns import Use
    from flexmarket.readers.grids.survey import survey

    system = grids.system()
    demands = [main_demand, *grids.feeders]
    entries: list[UnusedData] = []
    is_nodal = isinstance(market, schema.NodalMarket)
    for part, place, own, demand in zip(
        grids.parts, grids.places, grids.sections, demands, strict=True
    ):
        conditions = {
            Use.ALWAYS: True,
            Use.AC: system.ac,
            Use.NODAL: is_nodal,
            Use.SUPPLY: is_nodal and not part.hangs,
            Use.COMMITMENT: getattr(market, "commitment", "all") != "all",
            Use.PROFILES: demand.profiles,
            Use.RATING: own.max_loading_percent is not None or (system.ac and part.grid.is_feeder),
        }
        uses = [use for use, holds in conditions.items() if holds]
        entries += [
            {"grid": place, "table": table, "column": column, "rows": rows, "reason": needs.value}
            for table, column, rows, needs in survey(part.grid.net, uses)
        ]
    return entries


def unused_lines(entries: Sequence[UnusedData]) -> Iterator[str]:
    """One sentence for each reason. Grids that leave out the same share theirs."""
    grouped: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(dict)
    for entry in entries:
        columns = grouped[entry["grid"], entry["reason"]].setdefault(entry["table"], [])
        column = entry["column"]
        rows = entry["rows"]
        if column is not None:
            columns.append(f"{column} in {counted(rows, 'row')}" if rows else column)
    places = defaultdict(list)
    for (place, reason), tables in grouped.items():
        named = [f"{table} ({some_of(own)})" if own else table for table, own in tables.items()]
        places[reason, some_of(named)].append(place)
    for (reason, what), grids in places.items():
        yield f"Not used in {some_of(grids)}, because {reason}: {what}."
