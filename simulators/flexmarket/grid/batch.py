"""Node voltages of many slots at once, in a grid where only slacks hold a voltage."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from flexmarket.arrays import Ints

Complexes = NDArray[np.complex128]

_TOLERANCE_PU = 1e-11
_MOST_STEPS = 100
# So many slots are iterated together, which keeps them in the processor's cache.
_SLOTS_AT_ONCE = 128


class BatchFlow:
    """The implicit Z-bus method. It repeats, for the nodes other than the slacks,

        V ← V_0 − Y⁻¹ · conj(S / V).

    V is the voltage, V_0 the voltage without load, S the complex load, and Y the admittance
    matrix among these nodes, all in pu. One factorisation of Y serves all slots.
    Source: Chen, Chen, Hwang, Kotas and Chebli (1991), "Distribution System Power Flow Analysis:
    A Rigid Approach".
    """

    def __init__(self, admittance: sparse.csr_array, slacks: Ints, slack_pu: Complexes) -> None:
        self._free = np.setdiff1d(np.arange(admittance.shape[0]), slacks)
        rows = admittance[self._free]
        self._factors = splu(rows[:, self._free].tocsc())
        self._no_load_pu = np.zeros(admittance.shape[0], complex)
        self._no_load_pu[slacks] = slack_pu
        self._no_load_pu[self._free] = -self._factors.solve(rows @ self._no_load_pu)

    def voltages(self, load_pu: Complexes) -> Complexes:
        """Nodes × slots, like the loads. NaN in slots where it finds no solution."""
        voltage = np.repeat(self._no_load_pu[:, None], load_pu.shape[1], axis=1)
        for first in range(0, load_pu.shape[1], _SLOTS_AT_ONCE):
            slots = slice(first, first + _SLOTS_AT_ONCE)
            voltage[self._free, slots] = self._iterate(load_pu[self._free, slots])
        return voltage

    def _iterate(self, load_pu: Complexes) -> Complexes:
        no_load_pu = self._no_load_pu[self._free, None]
        voltage = no_load_pu
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                before = voltage
                voltage = no_load_pu - self._factors.solve((load_pu / before).conj())
                solved = np.abs(voltage - before).max(axis=0, initial=0.0) < _TOLERANCE_PU
                if solved.all():
                    break
        return np.where(solved, voltage, np.nan)
