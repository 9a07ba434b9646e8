"""The one place that calls Clarabel, an interior-point solver for convex quadratic programs."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from flexmarket.arrays import Floats

# Beyond this many coefficients, the supernodal factorisation is the faster one.
_LARGE = 200_000


@dataclass(frozen=True)
class Model:
    """Minimise linear·x + quadratic·x², within the bounds on x and with matrix·x ≤ most.

    The first `equations` rows hold with equality. Any other bound may be infinite.
    """

    linear: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.sparray | sparse.spmatrix
    most: Floats
    equations: int


class Accuracy(NamedTuple):
    """Both tolerances hold for the gap and for the rows. They are absolute for small values."""

    tolerance: float
    stalled_tolerance: float
    """A solve that can get no further counts as solved if it is within this."""
    refines: bool = True
    """Whether linear solves are refined."""


class Status(Enum):
    """How a solve has ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    FAILED = auto()


class Result(NamedTuple):
    """The arrays mean something only if the model is solved."""

    status: Status
    values: Floats
    duals: Floats
    """How much the cost falls as the bound of each row of `matrix` rises."""


def solve(model: Model, accuracy: Accuracy) -> Result:
    """One attempt, on one thread."""
    identity = sparse.eye_array(len(model.linear), format="csr")
    matrix = sparse.vstack([model.matrix, -identity, identity], "csr")
    most = np.concatenate([model.most, -model.lower, model.upper])
    is_bounded = np.isfinite(most)
    matrix = matrix[is_bounded].tocsc()
    inequalities = matrix.shape[0] - model.equations
    cones = [clarabel.ZeroConeT(model.equations), clarabel.NonnegativeConeT(inequalities)]
    hessian = sparse.diags_array(2 * model.quadratic, format="csc")

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "faer" if matrix.nnz > _LARGE else "qdldl"
    settings.iterative_refinement_enable = accuracy.refines
    for measure in ("gap_abs", "gap_rel", "feas"):
        setattr(settings, f"tol_{measure}", accuracy.tolerance)
        setattr(settings, f"reduced_tol_{measure}", accuracy.stalled_tolerance)

    solver = clarabel.DefaultSolver(
        hessian, model.linear, matrix, most[is_bounded], cones, settings
    )
    found = solver.solve()
    status = Status.FAILED
    if found.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        status = Status.SOLVED
    elif found.status == clarabel.SolverStatus.PrimalInfeasible:
        status = Status.INFEASIBLE
    duals = np.zeros(len(most))
    duals[is_bounded] = found.z
    return Result(status, np.array(found.x), duals[: len(model.most)])
