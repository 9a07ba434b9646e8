"""The keys that cannot affect a run's outcome, and the sentences that say so."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from flexmarket.errors import some_of
from flexmarket.scenario.build_fleets import FleetBuilder
from flexmarket.scenario.ignored_keys.catalogue import Conditions, conditions_of
from flexmarket.scenario.ignored_keys.conditions import Condition
from flexmarket.scenario.ignored_keys.written import WrittenKey, written_tables

MOST_PLACES = 3


class IgnoredKey(NamedTuple):
    """A key, and the first of its conditions that fails."""

    key: WrittenKey
    failed: Condition


def ignored_keys(run: FleetBuilder) -> Iterator[IgnoredKey]:
    """The keys that do not count, table by table. The kinds of all fleets have to be known."""
    run.checked(lambda: (run.sites, run.horizon))
    for table in written_tables(run):
        yield from _ignored(table, conditions_of(table.model))


def ignored_key_remarks(run: FleetBuilder, added_keys: Collection[str]) -> Iterator[str]:
    """Tables in which the same key is ignored for the same reason share a remark."""
    places: dict[tuple[str, Condition], list[str]] = defaultdict(list)
    for key, failed in ignored_keys(run):
        if key.place not in added_keys:
            places[key.name, failed].append(key.place)
    for (_, failed), named in places.items():
        subject = some_of(named, MOST_PLACES)
        verb = "has" if len(named) == 1 else "have"
        yield f"{subject} {verb} {failed.effect}, because {failed.because}. {failed.fix}."


def _ignored(key: WrittenKey, conditions: Conditions) -> Iterator[IgnoredKey]:
    """The key itself, or else those within it."""
    if key.is_default:
        return
    any_beside_it = ".".join([*key.path[:-1], "*"])
    for each in conditions.get(key.name, conditions.get(any_beside_it, ())):
        if not each.holds(key):
            yield IgnoredKey(key, each)
            return
    for inner in key.within():
        yield from _ignored(inner, conditions)
