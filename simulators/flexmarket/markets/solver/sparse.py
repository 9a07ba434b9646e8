"""The program in Clarabel: for many slots and few participants, and for links across slots."""

from __future__ import annotations

import numpy as np

from flexmarket.markets.solver.program import Found, StandardForm

# Tolerance, and whether linear solves are refined. The next is tried only if one stalls.
_ATTEMPTS = ((1e-11, False), (1e-10, True), (1e-8, True))
# Beyond this many coefficients, the supernodal factorisation is the faster one.
_LARGE = 200_000


def solve(form: StandardForm) -> Found | None:
    """The optimum, or None if Clarabel does not converge."""
    import clarabel
    from scipy import sparse

    count, slots = len(form.linear), form.active.shape[1]
    by_slot = sparse.kron(sparse.csr_array(form.effects), sparse.eye_array(slots), "csr")
    of_slots = by_slot[form.active.ravel()][:, form.free.ravel()]
    rows = sparse.hstack([of_slots, sparse.csr_array(form.answers.matrix.T)])
    shape = len(form.group_sum) + 1, count
    groups = sparse.csr_array((np.ones(count), (form.group, np.arange(count))), shape)[:-1]
    each = sparse.eye_array(count, format="csr")
    low, high = form.lower > -np.inf, form.upper < np.inf
    links, most = each[:0], np.zeros(0)
    if form.links is not None:
        links, most = form.links.matrix(form.free.size)[:, form.free.ravel()], form.links.most
        links.resize(len(most), count)
    matrix = sparse.vstack([rows, groups, links, -each[low], each[high]], "csc")
    sides = np.r_[form.rhs, form.group_sum, most, -form.lower[low], form.upper[high]]
    equalities = len(form.rhs) + len(form.group_sum)
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(sides) - equalities)]
    hessian = sparse.diags_array(2 * form.quadratic, format="csc")
    for tolerance, refine in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        # "Almost solved" must still be exact enough to certify a gap.
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 10 * tolerance
        settings.reduced_tol_feas = 10 * tolerance
        settings.iterative_refinement_enable = refine
        settings.direct_solve_method = "faer" if matrix.nnz > _LARGE else "qdldl"
        settings.max_threads = 1
        found = clarabel.DefaultSolver(hessian, form.linear, matrix, sides, cones, settings).solve()
        if str(found.status) in ("Solved", "AlmostSolved"):
            ends = np.cumsum([len(form.rhs), len(form.group_sum), len(most)])
            of_rows, of_groups, of_links, _ = np.split(np.array(found.z), ends)
            caps = of_groups[: len(of_groups) - len(form.answers.sizes)]
            return Found(np.array(found.x), of_rows, caps, of_links)
    return None
