"""A market's convex quadratic program, and the two ways of solving it."""

from flexmarket.errors import NoSolutionError
from flexmarket.markets.program import dense, sparse
from flexmarket.markets.program.form import Program, Solution

__all__ = ["Program", "Solution", "solve"]

# A dense factorisation of more rows than this costs too much, unless the columns are dense too.
MOST_DENSE_ROWS = 600


def solve(program: Program) -> Solution:
    """Each way is the other's fallback."""
    form = program.flatten()
    rows, mixed = len(form.side), form.answers.shape[0]
    is_dense = rows <= MOST_DENSE_ROWS or (rows <= 20 * mixed and rows <= 10_000)
    for solver in (dense, sparse) if is_dense else (sparse, dense)[: 1 + (rows <= 10_000)]:
        if (found := solver.solve(form)) is not None:
            return program.read(form, *found)
    raise NoSolutionError(
        "The solver could not clear the market. Check that each generator has limits, and that "
        "no cost or size is off by many orders of magnitude."
    )
