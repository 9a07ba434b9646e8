"""The rows that every slot has, in named blocks, and the prices that follow from their duals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from flexmarket.arrays import Floats, Mask
from flexmarket.markets.formulation.system import PowerSystem
from flexmarket.markets.market import Clearing, Dispatch, Offer
from flexmarket.markets.price_parts import PriceParts
from flexmarket.protocol.quantities import Connection, Totals
from flexmarket.protocol.traded import ENERGY, TRADED, UPWARD_RESERVE


class Block(Enum):
    """A kind of row exists once in each slot, and belongs to one of these."""

    BALANCE = auto()
    """An equation for each slack: what is fed in equals what is drawn."""
    LIMITS = auto()
    """An inequality for each watched limit of the grid."""
    RESERVES = auto()
    """For each reserve product: at least its requirement is held."""
    ROOM = auto()
    """The products' shares fit into the fleets' room. With one product, this block is empty."""


class Rows:
    """Where each block lies among the kinds of row, and what a MW adds to them.

    What a variable adds to each kind of row of its own slot is called its effects.
    """

    def __init__(self, system: PowerSystem) -> None:
        limits = system.limits
        shares = system.grid.slacks.share
        self.limit_rows = np.flatnonzero(limits.watched.any(axis=1))
        """The row in `GridLimits` of each kind in the block of limits."""
        self.limit_labels = [limits.label(row) for row in self.limit_rows.tolist()]

        is_required = system.reserves.required_mw > 0
        room: Mask = np.zeros((0, system.slots), bool)
        if system.reserves.are_several:
            room = np.atleast_2d(is_required.any(axis=0))
        active = {
            Block.BALANCE: np.ones((len(shares), system.slots), bool),
            Block.LIMITS: limits.watched[self.limit_rows],
            Block.RESERVES: is_required,
            Block.ROOM: room,
        }
        self.active: Mask = np.vstack(list(active.values()))
        """Kinds of row × slots: which rows there are."""
        self._kinds: dict[Block, slice] = {}
        first = 0
        for block, cells in active.items():
            self._kinds[block] = slice(first, first + len(cells))
            first += len(cells)

        limits_per_mw, limits_per_mvar = np.hsplit(limits.sensitivities(self.limit_rows), 2)
        self.per_mw = self.stack({Block.BALANCE: shares, Block.LIMITS: limits_per_mw})
        """Kinds of row × buses: the effects of a MW that is fed in."""
        self.per_mvar = self.stack({Block.LIMITS: limits_per_mvar})
        takes_room = Block.ROOM if system.reserves.are_several else Block.RESERVES
        self.per_room_mw = self.relief(takes_room)[:, 0]
        """The effects of a MW of the fleets' room."""

    def __getitem__(self, block: Block) -> slice:
        return self._kinds[block]

    def __len__(self) -> int:
        return len(self.active)

    @property
    def is_equality(self) -> Mask:
        is_balance = np.zeros(len(self), bool)
        is_balance[self[Block.BALANCE]] = True
        return is_balance

    def watched_cells(self, limits: int) -> Mask:
        """Which of so many rows of `GridLimits` are in the program, in each slot."""
        cells = np.zeros((limits, self.active.shape[1]), bool)
        cells[self.limit_rows] = self.active[self[Block.LIMITS]]
        return cells

    def stack(self, parts: Mapping[Block, Floats]) -> Floats:
        """An array with all kinds of row, in which the other blocks are 0."""
        columns = next(iter(parts.values())).shape[1]
        stacked = np.zeros((len(self), columns))
        for block, part in parts.items():
            stacked[self[block]] = part
        return stacked

    def relief(self, block: Block) -> Floats:
        """For each of a block's kinds of row, a column of effects that relieves it by 1 MW."""
        kinds = self[block]
        return self.stack({block: -np.eye(kinds.stop - kinds.start)})

    def per_traded_mw(self, connection: Connection) -> Floats:
        """`TRADED` × kinds of row: the effects of a MW of each thing that a fleet trades."""
        fed_in = self.per_mw[:, connection.bus]
        if connection.mvar_per_mw:
            fed_in = fed_in + connection.mvar_per_mw * self.per_mvar[:, connection.bus]
        effects = {ENERGY: -fed_in, UPWARD_RESERVE: self.per_room_mw}
        return np.array([effects[traded] for traded in TRADED])


@dataclass(frozen=True)
class Duals:
    """How much the cost falls as a row's bound rises. `duals[block]` gives those of one block."""

    rows: Rows
    values: Floats
    """Kinds of row × slots."""
    price_unit: float

    def __getitem__(self, block: Block) -> Floats:
        return self.values[self.rows[block]]

    def clearing(
        self,
        offers: Sequence[Offer],
        weights: list[Floats],
        mixes: list[Totals],
        dispatch: Dispatch,
    ) -> Clearing:
        """These mixes and this dispatch, at the prices of these duals."""
        connections = [offer.connection for offer in offers]
        unpriced = np.zeros(0)
        return self.applied_to(Clearing(unpriced, unpriced, connections, weights, mixes, dispatch))

    def applied_to(self, clearing: Clearing) -> Clearing:
        """The same dispatch, at the prices of these duals."""
        rows = self.rows
        parts = PriceParts(
            energy=-rows.per_mw[rows[Block.BALANCE]].T @ self[Block.BALANCE],
            labels=rows.limit_labels,
            worth=self[Block.LIMITS],
            shares=-rows.per_mw[rows[Block.LIMITS]],
            rows=rows.limit_rows,
            price_unit=self.price_unit,
        )
        return replace(
            clearing,
            price=-rows.per_mw.T @ self.values,
            reactive_price=-rows.per_mvar.T @ self.values,
            reserve_prices=np.maximum(self[Block.RESERVES], 0.0),
            parts=parts,
        )
