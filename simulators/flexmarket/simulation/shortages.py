"""The shortages of a whole run, from those of its windows and slots."""

from __future__ import annotations

from collections.abc import Sequence

from flexmarket.arrays import Columns


def add_shortages(by_what: dict[str, Columns], new: Sequence[Columns], first_slot: int) -> None:
    """Add `new` ones, whose slots count from `first_slot`, to those of the run so far."""
    for shortage in new:
        what = shortage["what"]
        entry = by_what.setdefault(what, {"what": what, "slots": [], "mw": []})
        # An entry from a checkpoint may lack `pu` for its earlier slots.
        earlier_pu = entry.get("pu", [])
        if "pu" in shortage and len(earlier_pu) == len(entry["slots"]):
            entry["pu"] = [*earlier_pu, *shortage["pu"]]
        causes = [cause | {"slot": first_slot + cause["slot"]} for cause in shortage["causes"]]
        if "causes" in entry:
            causes = _worst_of_each_kind([*causes, *entry["causes"]])
        entry["causes"] = causes
        entry["slots"] += [first_slot + slot for slot in shortage["slots"]]
        entry["mw"] += shortage["mw"]


def _worst_of_each_kind(causes: list[Columns]) -> list[Columns]:
    by_kind = {}
    for cause in sorted(causes, key=lambda cause: cause["mw"]):
        by_kind[cause["kind"]] = cause
    return list(by_kind.values())
