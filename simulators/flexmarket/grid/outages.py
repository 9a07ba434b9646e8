"""The AC power flow of a grid whose generators are out in some slots."""

from __future__ import annotations

from dataclasses import fields
from functools import lru_cache, partial

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.grid.ac import AcFlow, AcState
from flexmarket.grid.model import GridModel

_MOST_KEPT = 16


class OutageFlows:
    """A generator that is out holds no voltage and gives no reactive power.

    A slack goes on holding its voltage, because the power flow needs it. The generators are
    counted as in the whole system, which lacks the slacks of a grid that `hangs` from another.
    """

    def __init__(self, grid: GridModel, hangs: bool) -> None:
        self.without = lru_cache(_MOST_KEPT)(partial(AcFlow, grid))
        """The `AcFlow` without some generators, each given by its table and index."""
        units = grid.generators
        kept = np.flatnonzero(~units.is_slack) if hangs else np.arange(len(units.bus))
        self._elements: list[tuple[str, int]] = []
        """The rows of pandapower's tables that hold a voltage or give reactive power."""
        served_by = []
        for position in np.flatnonzero(~units.is_slack):
            element = units.element[position]
            number = units.number[position]
            table = grid.net[element]
            from_case = "case_row" in table
            index = table.index[table.case_row == number][0] if from_case else number
            if element != "gen" and table.q_mvar[index] == 0:
                continue
            self._elements.append((element, int(index)))
            if from_case and element == "gen":
                # In a MATPOWER case, any generator at a bus can hold its voltage.
                served_by.append(units.bus[kept] == units.bus[position])
            else:
                served_by.append(kept == position)
        self._served_by = np.array(served_by, float).reshape(len(served_by), len(kept))
        """Elements × generators: an element works while one of these generators runs."""

    def solve(self, load_mw: Floats, load_mvar: Floats, is_out: Mask) -> AcState:
        """Net load is buses × slots, and `is_out` is generators × slots."""
        running_units = self._served_by @ ~is_out
        is_off = running_units == 0
        if not is_off.any():
            return self.without(()).solve(load_mw, load_mvar)
        # Slots in which the same elements are off are solved together.
        patterns, pattern_of_slot = np.unique(is_off.T, axis=0, return_inverse=True)
        groups = [np.flatnonzero(pattern_of_slot.ravel() == n) for n in range(len(patterns))]
        states = []
        for pattern, slots in zip(patterns, groups, strict=True):
            flow = self.without(tuple(self._elements[n] for n in np.flatnonzero(pattern)))
            states.append(flow.solve(load_mw[:, slots], load_mvar[:, slots]))
        slot_order = np.argsort(np.concatenate(groups))
        arrays = {}
        for field in fields(AcState):
            by_group = [getattr(state, field.name) for state in states]
            arrays[field.name] = np.concatenate(by_group, axis=-1)[..., slot_order]
        return AcState(**arrays)
