"""A finished run in Python. The figures load on first use, so that opening a folder is quick."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from flexmarket.errors import InputError, suggest
from flexmarket.protocol.wire import Json
from flexmarket.report.export import write_csv
from flexmarket.report.run import FinishedRun
from flexmarket.results.folder import read_summary, reading, table_paths
from flexmarket.results.meanings import meaning_of
from flexmarket.timeline import with_true_zones

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True)
class Results:
    """A run's summary and tables. Each table is also an attribute, as in `results.buses`."""

    summary: Json = field(repr=False)
    """The content of summary.json."""
    tables: dict[str, pd.DataFrame] = field(repr=False)
    """Every table, by its name."""
    folder: Path | None
    """The results folder, or None if the run kept none."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            fix = (
                "run with schedules=True" if name == "schedules" else f"it has {', '.join(tables)}"
            )
            raise AttributeError(f"This result has no table '{name}'; {fix}")
        return tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def describe(self, table: str) -> pd.Series:
        """What each column of a table means, as the manual's reference has it."""
        if table not in self.tables:
            raise InputError(f"This result has no table '{table}'; {suggest(table, self.tables)}")
        columns = self.tables[table].columns
        return pd.Series([meaning_of(table, column) for column in columns], columns, name=table)

    def figures(self) -> list[str]:
        """The names of the figures that this result has."""
        from flexmarket.report.figures import FIGURES

        run = FinishedRun(self.summary, self.tables)
        return [name for name, draw in FIGURES.items() if draw(run) is not None]

    def figure(self, name: str) -> Figure:
        """One of the report's figures, to show, change or save with plotly."""
        from plotly.graph_objects import Figure

        from flexmarket.report.figures import FIGURES

        chart = FIGURES[name](FinishedRun(self.summary, self.tables)) if name in FIGURES else None
        if chart is None:
            raise InputError(f"This result has no figure '{name}'; {suggest(name, self.figures())}")
        figure = chart.figure()
        return Figure(figure["data"], figure["layout"] | {"template": "none"})

    def to_csv(self, folder: str | Path) -> list[Path]:
        """Write each table as NAME.csv. Only an earlier export's unchanged files are replaced."""
        return write_csv(FinishedRun(self.summary, self.tables).all_parts(), Path(folder))

    def _repr_html_(self) -> str:
        from flexmarket.report.single import as_summary

        return as_summary(FinishedRun(self.summary, self.tables))

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Results of {summary['name']!r}: cost {summary['total_cost']:,.2f}, "
            f"gap {summary['gap']:.1e}; tables {', '.join(self.tables)}>"
        )


def open_results(folder: str | Path) -> Results:
    """Read a whole results folder. A later run into that folder does not change what was read."""
    folder = Path(folder)
    summary = read_summary(folder)
    tables = {}
    for name, path in table_paths(folder, summary["files"]).items():
        with reading(path):
            tables[name] = with_true_zones(pd.read_parquet(path))
    return Results(summary, tables, folder)
