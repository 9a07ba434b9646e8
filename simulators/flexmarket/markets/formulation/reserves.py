"""The reserves' own variables: what is missing, and how the fleets' room is shared."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.formulation.rows import Block, Rows
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.solver import Program

# Room that is not there costs this many times as much as missing reserve, so it is never used.
# It only keeps the room's dual bounded where the fleets have none.
OVERDRAWN_OVER_SHORT = 2.0


class ReserveBlock:
    """Methods that take `values` read a solution, and return products × slots."""

    def __init__(self, program: Program, rows: Rows, system: PowerSystem) -> None:
        self._rows = rows
        per_held_mw = rows.relief(Block.RESERVES)
        most_mw = np.where(rows.active[rows[Block.RESERVES]], np.inf, 0.0)
        self._short = program.variables(per_held_mw, system.penalties.reserve, upper=most_mw)
        self.penalised: Ints = self._short
        """The kinds of variable that break a row."""
        self._shares: Ints | None = None
        if system.reserves.are_several:
            per_room_mw = rows.relief(Block.ROOM)
            self._shares = program.variables(per_held_mw - per_room_mw, upper=most_mw)
            penalty = OVERDRAWN_OVER_SHORT * system.penalties.reserve
            overdrawn = program.variables(per_room_mw, penalty, upper=most_mw.max(axis=0))
            self.penalised = np.append(self._short, overdrawn)

    def short_mw(self, values: Floats) -> Floats:
        return np.maximum(values[self._short], 0.0)

    def shares_mw(self, values: Floats) -> Floats | None:
        """What each product takes of the fleets' room. None if one product takes all of it."""
        return None if self._shares is None else np.maximum(values[self._shares], 0.0)

    def with_room_at_best_price(self, duals: Floats) -> Floats:
        """Where the fleets have no room, any dual above the best product's is optimal for it.

        The fleets are paid the least of those, and the price rule has to start from there.
        """
        lowered = duals.copy()
        lowered[self._rows[Block.ROOM]] = duals[self._rows[Block.RESERVES]].max(axis=0)
        return lowered
