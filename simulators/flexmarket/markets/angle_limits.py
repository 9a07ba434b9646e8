"""Limits on the voltage angle across a branch, as limits on its DC flow."""

from __future__ import annotations

import numpy as np

from flexmarket.arrays import Floats
from flexmarket.grid.model import Branches


class AngleLimits:
    """Each limit is a row `direction` · flow ≤ `bound_mw` on its `branch`.

    The DC flow is F = b · (θ − φ) in MW, where θ is the angle across the branch and φ its phase
    shift, both in degrees. With s = 1 for an upper limit L and s = −1 for a lower one,
    s · θ ≤ s · L becomes s · sign(b) · F ≤ s · |b| · (L − φ). A series capacitor has b < 0.
    """

    def __init__(self, branches: Branches, ac: bool) -> None:
        branch = np.tile(np.arange(len(branches.number)), 2)
        side = np.repeat([1.0, -1.0], len(branches.number))
        degree = np.append(branches.max_angle_degree, branches.min_angle_degree)
        slope = branches.mw_per_degree[branch]
        bound_mw = side * np.abs(slope) * (degree - branches.shift_degree[branch])
        # In a DC flow, a limit that lies beyond the branch's rating can never bind.
        kept = bound_mw < (np.inf if ac else branches.limit_mw[branch])
        self._branches = branches
        self._side = side[kept]
        self.branch = branch[kept]
        self.degree = degree[kept]
        self.bound_mw = bound_mw[kept]
        self.direction = (side * np.sign(slope))[kept]
        self.mw_per_degree = np.abs(slope[kept])

    def label(self, row: int) -> str:
        side = "upper" if self._side[row] > 0 else "lower"
        branch = self._branches.label(self.branch[row])
        return f"{side} angle limit of {self.degree[row]:g} degrees on {branch}"

    def room_mw(self, angle_degree: Floats) -> Floats:
        """How much more flow each row can take, given the angles of all branches × slots."""
        room_degree = self._side[:, None] * (self.degree[:, None] - angle_degree[self.branch])
        return np.asarray(room_degree * self.mw_per_degree[:, None])
