"""What a nodal clearing is short of, in which slots and by how much."""

from __future__ import annotations

from functools import cache

import numpy as np

from flexmarket.arrays import Columns, Floats
from flexmarket.markets.causes import Cause
from flexmarket.markets.diagnosis import Diagnosis
from flexmarket.markets.reserves import Reserves


def list_shortages(
    diagnosis: Diagnosis, reserves: Reserves, reserve_short_mw: Floats, overload_mw: Floats
) -> list[Columns]:
    """The entries of the summary's `shortages`.

    Each has `what`, `slots`, `mw` and the `causes` in its worst slots. A voltage limit also has
    `pu`, which is how far it would be broken with nothing shed or spilled.
    A branch that is overloaded in both directions is one entry with two causes.
    """
    grid = diagnosis.grid
    limits = diagnosis.limits
    unserved_mw = diagnosis.unserved_mw
    amounts_mw: dict[str, Floats] = {}
    causes: dict[str, list[Cause]] = {}
    amounts_pu: dict[str, Floats] = {}

    def add(what: str, by_slot_mw: Floats, cause: Cause) -> None:
        amounts_mw[what] = amounts_mw.get(what, 0.0) + by_slot_mw
        causes.setdefault(what, []).append(cause)

    @cache
    def of_island(island: int, slot: int, sign: int) -> Cause:
        missing_mw = np.maximum(sign * unserved_mw[:, slot], 0.0)
        missing_mw[grid.island != island] = 0.0
        return diagnosis.of_imbalance(slot, sign, missing_mw)

    for product, label, short_mw in zip(
        reserves.products, reserves.labels, reserve_short_mw, strict=True
    ):
        if short_mw.any():
            slot = int(short_mw.argmax())
            cause = diagnosis.of_reserve(product, slot, float(short_mw[slot]))
            add(f"{label} is short", short_mw, cause)
    for bus in np.flatnonzero(unserved_mw.any(axis=1)):
        for sign, state in ((1, "short"), (-1, "in surplus")):
            by_slot_mw = np.maximum(sign * unserved_mw[bus], 0.0)
            if by_slot_mw.any():
                cause = of_island(int(grid.island[bus]), int(by_slot_mw.argmax()), sign)
                add(f"energy at bus {grid.bus_numbers[bus]} is {state}", by_slot_mw, cause)
    for row in np.flatnonzero(overload_mw.any(axis=1)).tolist():
        what = limits.complaint(row)
        excess_mw = diagnosis.excess_mw(np.array([row]))[0]
        excess_mw = np.where(overload_mw[row] > 0, np.maximum(excess_mw, overload_mw[row]), 0.0)
        add(what, overload_mw[row], diagnosis.of_limit(row, int(excess_mw.argmax())))
        pu_per_mw = limits.pu_per_mw(row)
        if pu_per_mw:
            amounts_pu[what] = pu_per_mw * excess_mw

    entries = []
    for what, by_slot_mw in amounts_mw.items():
        slots = np.flatnonzero(by_slot_mw)
        entry = {"what": what, "slots": slots.tolist(), "mw": by_slot_mw[slots].tolist()}
        if what in amounts_pu:
            entry["pu"] = amounts_pu[what][slots].tolist()
        entries.append(entry | {"causes": causes[what]})
    return entries
