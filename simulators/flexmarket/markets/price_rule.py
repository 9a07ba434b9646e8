"""The rule that chooses among prices that clear the market equally well.

A price is the cost of one more MW, which is the highest price that clears. Where one more MW
cannot be had, no price is the highest, and the one nearest to a reference is taken:

    maximise Σ p over the prices that are bounded above,
    then minimise Σ |p − reference| over the others,   with p ≤ the price cap throughout.

Both sums run over all buses and slots, and over the reserve prices.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats, Mask
from flexmarket.errors import SolverError
from flexmarket.markets.clearing_prices import PRICE_TOLERANCE, ClearingPrices
from flexmarket.markets.market import Clearing, PriceTrials
from flexmarket.protocol.quantities import Totals

MOST_TRIALS = 300
# Clearing prices that differ by less than this share count as one.
UNIQUE_WITHIN = 1e-4
# How much more the first sum counts than the second.
PRIORITY = 1e3


class _Excess(NamedTuple):
    """The cost Σ weight·max(p − level, 0)."""

    weight: Floats
    level: Floats


class PriceRule:
    """Applies the rule to one clearing. Prices that move alike are handled once, with a weight."""

    def __init__(
        self,
        clearing: Clearing,
        prices: ClearingPrices,
        regrets: Sequence[float],
        reference: Floats,
        cap: float,
        highest_cost: float,
    ) -> None:
        """`regrets` has one entry for each fleet that answers prices, at the solver's prices.

        `reference` is shaped like `Clearing.all_prices`. One more MW that costs more than
        `highest_cost` counts as not to be had.
        """
        self._clearing = clearing
        self._prices = prices
        self._regrets = regrets
        self._cap = cap
        self._unit = prices.price_unit
        self._movable = np.flatnonzero(np.diff(prices.sensitivity.indptr))
        rows = prices.sensitivity[self._movable]
        start = clearing.all_prices.ravel()[self._movable]
        target = reference.ravel()[self._movable]
        # Irrational multiples tell rows apart, and make weights that settle every tie alike.
        fingerprint = rows @ _incommensurate(prices.dimension)
        keys = np.column_stack([fingerprint, start / self._unit, target / self._unit]).round(9)
        _, first, self._alike, count = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True, axis=0
        )
        self._rows = rows[first]
        self._start = start[first]
        self._reference = target[first]
        self._weight = count * (1 + 0.01 * _incommensurate(len(self._movable))[first])
        self._reach = highest_cost + 2 * np.abs(start).max(initial=0.0) * np.sqrt(count.sum())
        self._unbounded = np.zeros(len(first), bool)

    def choose(self) -> PriceTrials:
        """Yields prices to try on the fleets, and is sent their best responses."""
        if not len(self._movable):
            return self._clearing
        try:
            return (yield from self._choose())
        except SolverError:
            # The solver's own prices clear the market too. Those that could move count as open.
            unique = np.ones(self._clearing.all_prices.shape, bool)
            unique.ravel()[self._movable] = False
            return replace(self._clearing, unique=unique)

    def _choose(self) -> PriceTrials:
        while True:
            ray = yield from self._confirmed(self._ray)
            rising = ~self._unbounded & (self._rows @ ray > 1e-7 * self._reach)
            if not rising.any():
                break
            self._unbounded |= rising
        chosen = yield from self._confirmed(self._by_the_rule)
        lowest = yield from self._confirmed(lambda: self._minimise(self._weight, self._reach))
        move = self._rows @ chosen
        spread = np.ptp([move, self._rows @ lowest, np.zeros_like(move)], axis=0)
        scale = np.maximum(np.abs(self._start + move), self._unit)
        varies = self._unbounded | (spread > UNIQUE_WITHIN * scale)
        unique = np.ones(self._clearing.all_prices.shape, bool)
        unique.ravel()[self._movable] = ~varies[self._alike.ravel()]
        return replace(self._prices.at(chosen), unique=unique)

    def _confirmed(
        self, find: Callable[[], Floats]
    ) -> Generator[Clearing, Sequence[Totals], Floats]:
        """Kelley's cutting planes: find a shift, until the fleets' answers cut nothing off."""
        for _ in range(MOST_TRIALS):
            shift = find()
            largest_move = np.abs(self._rows @ shift).max()
            if not self._regrets or largest_move <= PRICE_TOLERANCE * self._unit:
                return shift
            answers = yield self._prices.at(shift)
            if self._prices.confirm(shift, answers, self._regrets):
                return shift
        # The solver's own prices clear the market too.
        return np.zeros_like(shift)

    def _ray(self) -> Floats:
        """A long shift that no constraint opposes, and that raises the prices not yet unbounded."""
        weight = np.where(self._unbounded, 0.0, self._weight)
        ray = self._minimise(-weight, self._unit, through_origin=True) / self._unit
        raises_prices = weight @ (self._rows @ ray) > 1e-7
        return ray * self._reach if raises_prices else np.zeros_like(ray)

    def _by_the_rule(self) -> Floats:
        ceiling = np.full(len(self._weight), self._cap)
        if (self._start > self._cap).any():
            above_cap = _Excess(self._weight, ceiling)
            least_excess = self._minimise(np.zeros_like(self._weight), self._reach, above_cap)
            ceiling = np.maximum(ceiling, self._start + self._rows @ least_excess)
        # The weights of the rule's two sums.
        first = np.where(self._unbounded, 0.0, self._weight)
        second = np.where(self._unbounded, self._weight, 0.0)
        second /= PRIORITY * max(float(second.sum()), 1.0)
        # |p − r| = 2·max(p − r, 0) − p + r
        linear = -PRIORITY * (first + second)
        above_reference = _Excess(2 * PRIORITY * second, self._reference)
        return self._minimise(linear, self._reach, above_reference, ceiling)

    def _minimise(
        self,
        linear: Floats,
        reach: float,
        excess: _Excess | None = None,
        ceiling: Floats | None = None,
        through_origin: bool = False,
    ) -> Floats:
        """The shift within ±`reach` with the least Σ linear·p, plus the cost of the `excess`."""
        # Few runs get here, and the others need not wait for the import.
        from flexmarket import highs

        blocks = list(self._prices.constraints)
        if through_origin:
            blocks = [(rows, np.zeros_like(bound)) for rows, bound in blocks]
        if ceiling is not None:
            blocks.append(self._at_most(ceiling, np.isfinite(ceiling)))
        # Each excess that costs something gets a variable, which relieves one of the last rows.
        excess_costs = np.zeros(0)
        if excess is not None:
            excess_costs = excess.weight[excess.weight > 0]
            blocks.append(self._at_most(excess.level, excess.weight > 0))
        extra = len(excess_costs)
        rows = sparse.vstack([rows for rows, _ in blocks])
        slack = -sparse.eye_array(rows.shape[0], format="csc")[:, rows.shape[0] - extra :]
        dimension = self._prices.dimension
        most = np.concatenate([bound for _, bound in blocks]) / self._unit
        model = highs.Model(
            linear=np.r_[linear @ self._rows, excess_costs],
            lower=np.r_[np.full(dimension, -reach / self._unit), np.zeros(extra)],
            upper=np.r_[np.full(dimension, reach / self._unit), np.full(extra, np.inf)],
            matrix=sparse.hstack([rows, slack]),
            row_lower=np.full(len(most), -np.inf),
            row_upper=most,
        )
        found = highs.solve(model)
        if found is None:
            raise SolverError("it found no prices that clear the market")
        return self._unit * found.values[:dimension]

    def _at_most(self, level: Floats, which: Mask) -> tuple[sparse.csr_array, Floats]:
        return self._rows[np.flatnonzero(which)], (level - self._start)[which]


def _incommensurate(count: int) -> Floats:
    """Numbers from 0 to 1 with no simple relation among them."""
    return np.sqrt(np.arange(count) * np.pi + 2) % 1
