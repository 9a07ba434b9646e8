"""N-1 security: limits on the flows after the loss of one branch, found as they are broken."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Columns, Floats, Ints, Mask
from flexmarket.grid.feeders import System


class SecurityLimits:
    """Each limit is a row  `direction` · (F_branch + `factor` · F_outage) ≤ the branch's limit.

    There are as many as branches squared, so only those that a dispatch has broken are listed.
    """

    def __init__(self, grid: System) -> None:
        self._grid = grid
        self._listed = np.zeros(0, np.int64)
        """Each row's flat position in an array of both directions × the outage factors."""
        self.branch = np.zeros(0, np.int64)
        self.outage = np.zeros(0, np.int64)
        self.direction = np.zeros(0)
        self.factor = np.zeros(0)

    @property
    def share_left(self) -> Floats:
        """For each row, the share of its branch's circuits that are left after the outage.

        A row counts as if all circuits carried what each of those does.
        """
        circuits = self._grid.branches.circuits[self.branch]
        return np.where(self.branch == self.outage, 1 - 1 / circuits, 1.0)

    def values_mw(self, flow_mw: Floats) -> Floats:
        """Rows × slots, given the flows on all branches × slots."""
        if not len(self.branch):
            return flow_mw[:0]
        after_mw = flow_mw[self.branch] + self.factor[:, None] * flow_mw[self.outage]
        return np.asarray(self.direction[:, None] * after_mw)

    def sensitivities(self, rows: Ints) -> Floats:
        """What a MW that is fed in at each bus adds to these rows."""
        own = self._grid.ptdf_rows(self.branch[rows])
        lost = self._grid.ptdf_rows(self.outage[rows])
        return np.asarray(self.direction[rows, None] * (own + self.factor[rows, None] * lost))

    def extend(self, flow_mw: Floats, tolerance_mw: float, most: int) -> Floats:
        """List each branch's `most` worst outages that reach its limit. Returns the new bounds."""
        found = self._grid.outage_factors
        limit_mw = self._grid.branches.limit_mw
        worst_mw = np.full((2, *found.factors.shape), -np.inf)
        for slot_mw in flow_mw.T:
            after_mw = slot_mw[found.monitored, None] + found.factors * slot_mw[found.outages]
            np.maximum(worst_mw, [after_mw, -after_mw], out=worst_mw)
        excess_mw = worst_mw - limit_mw[found.monitored, None] + tolerance_mw
        excess_mw = np.where(found.factors != 0, excess_mw, 0.0)
        excess_mw.flat[self._listed] = 0.0

        side, row = np.nonzero((excess_mw > 0).any(axis=2))
        worst = np.argsort(-excess_mw[side, row], axis=1, kind="stable")[:, :most]
        new = np.ravel_multi_index((side[:, None], row[:, None], worst), excess_mw.shape).ravel()
        new = new[excess_mw.flat[new] > 0]
        known = len(self._listed)
        self._listed = np.append(self._listed, new)

        side, row, column = np.unravel_index(self._listed, excess_mw.shape)
        self.branch = found.monitored[row]
        self.outage = found.outages[column]
        self.direction = np.where(side == 0, 1.0, -1.0)
        self.factor = found.factors[row, column]
        return np.asarray(limit_mw[self.branch[known:]])

    def label(self, row: int) -> str:
        own = self._grid.branches.label(self.branch[row])
        lost = self._grid.branches.outage_label(self.outage[row])
        return f"{own} after the loss of {lost}"

    def table(self, values_mw: Floats, binds: Mask) -> Columns:
        """The table `contingencies`, which lists a row in the slots in which it `binds`."""
        branches = self._grid.branches
        columns = Columns()
        for key, prefix, at in (("branch", "", self.branch), ("outage", "outage_", self.outage)):
            columns[key] = branches.number[at]
            for name in ("element", "from_bus", "to_bus"):
                columns[prefix + name] = np.asarray(getattr(branches, name))[at]
        left = self.share_left
        flow_mw = (left * self.direction)[:, None] * values_mw
        limit_mw = left * branches.limit_mw[self.branch]
        return columns | {"flow_mw": flow_mw, "limit_mw": limit_mw, "is_listed": binds}
