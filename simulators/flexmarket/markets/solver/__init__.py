"""A market's convex quadratic program, and the ways of solving it."""

from collections.abc import Iterator

from flexmarket.errors import SolverError
from flexmarket.markets.solver import interior_point, sparse
from flexmarket.markets.solver.normal_equations import ByAnswers, ByRows
from flexmarket.markets.solver.program import Found, Program, Solution, StandardForm, read
from flexmarket.markets.solver.starts import Start

__all__ = ["Program", "Solution", "solve"]

# These count the operations of one factorisation. Above DEAR_FLOPS, Clarabel is tried first if the
# answers are few. Above MOST_FLOPS, only Clarabel is tried.
DEAR_FLOPS = 2e10
MOST_FLOPS = 1e12


def solve(program: Program, tolerance: float = 0.0, pays_penalties: bool = True) -> Solution:
    """Solve with the method that suits the program's size, and with the others if that one fails.

    The cost may be too high by `tolerance`, as a share.
    `pays_penalties` is a guess at whether the dearest variables are needed; it only saves time.
    """
    form = program.flatten()
    for found in _attempts(form, tolerance, pays_penalties):
        if found is not None:
            return read(form, found)
    found = sparse.solve_by_highs(form)
    if found is None:
        raise SolverError("it could not clear the market")
    return read(form, found)


def _attempts(form: StandardForm, tolerance: float, pays_penalties: bool) -> Iterator[Found | None]:
    """Try one method after another, the most promising first. One that fails yields None.

    `sparse.solve` is Clarabel. The package's own interior-point method solves its equations
    either by rows or by answers, and can begin from several starts.
    """
    if form.links is not None:
        yield sparse.solve(form)
        return
    by_rows = ByRows(form) if len(form.answers) else None
    equations: ByRows | ByAnswers
    if by_rows is not None and by_rows.flops < 2 * ByAnswers.estimate(form):
        equations = by_rows
    else:
        equations = ByAnswers(form)
    if equations.flops > MOST_FLOPS:
        yield sparse.solve(form)
        return

    has_few_answers = len(form.rhs) > 20 * len(form.answers)
    tries_sparse_first = equations.flops > DEAR_FLOPS and has_few_answers
    if tries_sparse_first:
        yield sparse.solve(form)
    if form.guess is not None:
        yield interior_point.solve(form, equations, tolerance, Start.WARM)
    if not pays_penalties:
        yield interior_point.solve(form, equations, tolerance, Start.LOW)
    yield interior_point.solve(form, equations, tolerance, Start.HIGH)
    # Rounding does less harm by rows.
    if by_rows is not None and by_rows is not equations and by_rows.flops < DEAR_FLOPS:
        yield interior_point.solve(form, by_rows, tolerance, Start.HIGH)
    if not tries_sparse_first:
        yield sparse.solve(form)
