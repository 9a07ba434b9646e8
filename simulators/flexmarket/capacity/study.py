"""A hosting capacity from its arguments to its table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from statistics import median

import pandas as pd

from flexmarket.capacity import folder
from flexmarket.capacity.search import search
from flexmarket.capacity.trial import run_trial
from flexmarket.capacity.variants import Variants
from flexmarket.errors import InputError
from flexmarket.protocol.wire import Json, is_number
from flexmarket.results.capacity import MARK, Cause, Status, number
from flexmarket.results.folder import FORMAT
from flexmarket.scenario.documents.document import ScenarioSource

MOST_SEEDS = 10_000
_OF_THE_LIMIT = ("cause", "limit", "element", "number", "slot", "time", "found", "allowed", "unit")
_FIRST_COLUMNS = ["coordination", "seed", "capacity", "limit", "status", "next_value"]


def hosting_capacity(
    scenario: ScenarioSource,
    vary: str,
    up_to: float,
    *,
    seeds: int = 5,
    curtailment: float = 0.0,
    overrides: Mapping[str, object] | None = None,
    out: str | Path | None = None,
) -> pd.DataFrame:
    """Find how far the key `vary` can rise before the AC power flow breaks a limit of the grid.

    The table has a row for each `coordination` and `seed`, with the `capacity` and the `limit`
    that binds. Where `status` is "not reached", the capacity is `up_to` or more.
    `seeds` is the number of random placements. `curtailment` is the share of the PV energy that
    coordination may curtail. `scenario` and `overrides` are as for `run`. With `out`, that folder
    gets the tables and a report. Raises InputError for bad input.
    """
    study = Study(scenario, vary, up_to, seeds, curtailment, overrides or {})
    return study.complete(None if out is None else Path(out))


class Study:
    """The searches of all seeds and coordinations, with the trials that they have made."""

    def __init__(
        self,
        scenario: ScenarioSource,
        key: str,
        up_to: float,
        seeds: int,
        curtailment: float,
        overrides: Mapping[str, object],
    ) -> None:
        if not isinstance(seeds, Integral) or not 1 <= seeds <= MOST_SEEDS:
            raise InputError(f"--seeds: is {seeds!r}; give a whole number from 1 to {MOST_SEEDS:,}")
        if not is_number(curtailment) or not 0 <= curtailment < 1:
            raise InputError(f"--curtailment: is {curtailment!r}; give a share, such as 0.03")
        variants = Variants(scenario, overrides, key, up_to)
        self._variants: Variants = variants
        top = variants.base.top
        self.name: str = top.name
        self._seeds: list[int] = list(range(top.seed, top.seed + seeds))
        self._curtailment: float = float(curtailment)
        self._trials: dict[tuple[str, int, float], Json] = {}
        self._about: Json = {
            MARK: FORMAT,
            "name": top.name,
            "key": key,
            "lowest": variants.scale.lowest,
            "up_to": float(up_to),
            "seeds": self._seeds,
            "curtailment": self._curtailment,
            "market": variants.base.market.kind,
            "uncoordinated": variants.uncoordinated,
            "scenario": variants.document.storable,
            "changes": variants.changes,
            "remarks": variants.remarks(),
            "input_hashes": variants.document.input_hashes(),
            "version": version("mosaik-flexmarket"),
        }

    def complete(
        self, out: Path | None, tell: Callable[[str, str], None] = lambda *_: None
    ) -> pd.DataFrame:
        """Search, and write into `out`. `tell` hears of each search and of its trials."""
        with folder.claimed(out) if out else nullcontext():
            if out:
                for row in folder.earlier_trials(out, self._about):
                    self._trials[row["coordination"], row["seed"], row["value"]] = row
            capacities = self._table(self._search_all(out, tell))
            if out:
                folder.publish(out, capacities, self._table_of_trials())
        return capacities

    def _search_all(self, out: Path | None, tell: Callable[[str, str], None]) -> list[Json]:
        """A row for each coordination and seed. Each search starts from the earlier answers."""
        rows = []
        guess = self._variants.guess
        for coordination in self._variants.coordinations:
            found = []
            for count, seed in enumerate(self._seeds, 1):
                report = partial(tell, f"{coordination}, seed {count} of {len(self._seeds)}")
                is_hosted = partial(self._is_hosted, out, report, coordination, seed)
                low, high = search(is_hosted, self._variants.scale, guess)
                rows.append(self._answer(coordination, seed, low, high))
                found.append(low or guess)
                guess = median(found)
        return rows

    def _is_hosted(
        self,
        out: Path | None,
        report: Callable[[str], None],
        coordination: str,
        seed: int,
        value: float,
    ) -> bool:
        trial = (coordination, seed, value)
        if trial not in self._trials:
            report(f"trying {self._variants.key} = {number(value)}")
            self._trials[trial] = run_trial(
                self._variants, coordination, seed, value, self._curtailment
            )
            if out:
                folder.keep_trials(out, self._table_of_trials())
        return bool(self._trials[trial]["hosted"])

    def _answer(self, coordination: str, seed: int, low: float | None, high: float | None) -> Json:
        """The row for a search that found `low` to be hosted, and `high` not to be.

        Its figures are those of the trial at `low`. Its limit is the one that binds at `high`.
        """
        value = self._variants.scale.lowest if low is None else low
        figures = self._trials[coordination, seed, value]
        if high is None:
            status = Status.NOT_REACHED
            limit: Json = dict.fromkeys(_OF_THE_LIMIT) | {"cause": "", "limit": str(status)}
        else:
            failed = self._trials[coordination, seed, high]
            limit = {key: failed[key] for key in _OF_THE_LIMIT}
            if failed["cause"] == Cause.UNCONVERGED:
                status = Status.UNCONVERGED
            elif low is None:
                status = Status.BROKEN_AT_START
            else:
                status = Status.FOUND
        row = figures | limit | {"capacity": low or 0, "status": str(status), "next_value": high}
        del row["value"], row["hosted"]
        # A dictionary keeps the order in which it first met its keys.
        return dict.fromkeys(_FIRST_COLUMNS) | row

    def _table_of_trials(self) -> pd.DataFrame:
        return self._table(list(self._trials.values()))

    def _table(self, rows: list[Json]) -> pd.DataFrame:
        """The rows as a table, whose columns have the same types whatever the search found."""
        table = pd.DataFrame(rows)
        is_whole = self._variants.is_whole
        types = dict.fromkeys(("slot", "number", "devices"), "Int64")
        types |= dict.fromkeys(("found", "allowed", "next_value"), "float64")
        types |= dict.fromkeys(("value", "capacity"), "int64" if is_whole else "float64")
        table = table.astype({key: kind for key, kind in types.items() if key in table})
        table[["element", "unit"]] = table[["element", "unit"]].fillna("")
        zone = self._variants.base.timeline.start.tz
        table["time"] = pd.to_datetime(table.time, utc=True).dt.tz_convert(zone)
        table.attrs = self._about
        return table
