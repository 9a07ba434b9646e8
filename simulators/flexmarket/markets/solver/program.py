"""The shape that every market's program has.

Each slot has the same kinds of rows and of variables. Only the mixes of participants' answers,
and any links, reach across slots.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexmarket.arrays import Floats, Ints, Mask
from flexmarket.markets.solver.answer_columns import AnswerColumns

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Links(NamedTuple):
    """Rows across slots, such as ramp limits. The first three arrays list their entries."""

    row: Ints
    variable: Ints
    """Its kind times the number of slots, plus its slot."""
    coefficient: Floats
    most: Floats
    """The bound on each row."""

    def matrix(self, variables: int) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array((self.coefficient, (self.row, self.variable)), (len(self.most), variables))


class Found(NamedTuple):
    """A point of the standard form. A dual says how much the cost falls as its bound rises."""

    x: Floats
    row_duals: Floats
    cap_duals: Floats
    link_duals: Floats = np.zeros(0)


class StandardForm(NamedTuple):
    """Minimise linear·x + quadratic·x² within bounds, subject to equalities.

    x holds the slot variables that are not fixed, and then the answers' weights. Each `group` of
    variables has a given sum; the last group is that of those that are in none.
    """

    linear: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    group: Ints
    group_sum: Floats
    rhs: Floats
    active: Mask
    """Kinds of row × slots: the rows that there are, in the order of `rhs`."""
    effects: Floats
    """Kinds of row × kinds of variable."""
    free: Mask
    """Kinds of variable × slots."""
    answers: AnswerColumns
    links: Links | None
    """With the fixed variables taken off their bounds."""
    slack_rows: Ints
    """The row of each of the first variables, which are the inequalities' slacks."""
    guess: Found | None

    def marginal_costs(self, size: float) -> Floats:
        """About how much a unit of each slot variable costs or earns, if it is of this size."""
        count = len(self.linear) - len(self.answers)
        return np.abs(self.linear[:count]) + self.quadratic[:count] * size


@dataclass(frozen=True)
class Solution:
    """The optimal variables, each participant's weights, and the rows' duals."""

    values: Floats
    """Kinds of variable × slots."""
    weights: list[Floats]
    duals: Floats
    """How much the cost falls per unit that a row's right-hand side rises: kinds of row × slots."""
    cap_duals: Floats
    link_duals: Floats


class _SlotVariables(NamedTuple):
    """The part of the standard form that no right-hand side and no mix changes."""

    effects: Floats
    free: Mask
    fixed: Floats
    """Kinds of variable × slots; 0 for those that are free."""
    terms: Floats
    """The free ones' linear and quadratic costs, and their lower and upper bounds."""
    cap: Ints
    """Of each free one; −1 for none."""
    cap_sums: Floats
    slack_rows: Ints


class Program:
    """A convex quadratic program, built up from kinds of variable that exist in every slot.

    A variable's `effects` are its coefficients in the rows of its own slot.
    """

    def __init__(self, rhs: Floats, active: Mask, is_equality: Mask) -> None:
        """Rows are at most their `rhs`, or equal to it; both are kinds of row × slots."""
        self._rhs, self._active = np.where(active, rhs, 0.0), active
        self._kinds, self._slots = rhs.shape
        self._blocks: list[list[Floats]] = []
        self._count, self._caps = 0, list[tuple[Ints, Ints, Floats]]()
        self.links: Links | None = None
        self.guess: Solution | None = None
        """A solution of a similar program, to start from. Its slacks do not count."""
        self._is_equality = is_equality
        self._mixes: list[Floats] = []
        self._profiles: list[Floats] = []
        self._mix_effects: list[Floats] = []
        slack = np.eye(self._kinds)[:, ~is_equality]
        self.variables(slack, upper=np.where(active[~is_equality], np.inf, 0.0))

    def variables(
        self,
        effects: Floats,
        linear: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
    ) -> Ints:
        """New kinds of variable, one per column of `effects`. The rest is per kind and slot."""
        block = np.empty((4, effects.shape[1], self._slots))
        block[0], block[1], block[2], block[3] = linear, quadratic, lower, upper
        self._blocks.append([effects, block])
        self._count += effects.shape[1]
        return np.arange(self._count - effects.shape[1], self._count)

    def cap(self, variables: Ints, cap_of: Ints, most: Floats) -> None:
        """In each slot, the variables of one cap sum to at most its `most`: caps × slots.

        A variable may be under one cap only.
        """
        caps = np.arange(len(most))
        slack = self.variables(np.zeros((self._kinds, len(most))))
        self._caps.append((np.append(variables, slack), np.append(cap_of, caps), most))

    def mix(self, costs: Floats, profiles: ArrayLike, effects: Sequence[Floats]) -> None:
        """Weights of answers that sum to 1. Each profile, answers × slots, has its own effects."""
        self._mixes.append(costs)
        self._profiles.append(np.asarray(profiles).swapaxes(0, 1))
        self._mix_effects.append(np.array(effects))

    @property
    def variable_kinds(self) -> int:
        return self._count

    def all_variables(self) -> tuple[Floats, Floats]:
        """The variables' effects; and their linear and quadratic costs, lower and upper bounds."""
        effects, blocks = zip(*self._blocks, strict=True)
        return np.hstack(effects), np.hstack(blocks)

    def capped_variables(self) -> list[list[int]]:
        """The kinds of variable under each cap, with its slack."""
        return [
            variables[cap_of == cap].tolist()
            for variables, cap_of, most in self._caps
            for cap in range(len(most))
        ]

    def without_mixes(self, rhs: Floats) -> Program:
        """A program with the same variables and links, but other right-hand sides."""
        other = copy(self)
        other._rhs, other._slot_variables = np.where(self._active, rhs, 0.0), self._slot_variables
        other._mixes, other._profiles, other._mix_effects, other.guess = [], [], [], None
        return other

    def flatten(self) -> StandardForm:
        """The standard form, in which variables with equal bounds are substituted out."""
        effects, free, fixed, slot_terms, cap, cap_sums, slack_rows = self._slot_variables
        sizes, count = np.array([len(costs) for costs in self._mixes], np.int64), len(cap)
        answers, ungrouped = self._answer_columns(sizes), len(cap_sums) + len(sizes)
        linear, quadratic, lower, upper = terms = np.zeros((4, count + len(answers)))
        terms[:, :count], upper[count:] = slot_terms, np.inf
        linear[count:] = np.concatenate([linear[:0], *self._mixes])
        group = np.concatenate([np.where(cap < 0, ungrouped, cap), len(cap_sums) + answers.owner])
        links, guess = self.links, None
        if (near := self.guess) is not None:
            x = np.concatenate([near.values[free], *near.weights])
            guess = Found(x, near.duals[self._active], near.cap_duals)
        if links is not None:
            links = links._replace(most=links.most - links.matrix(free.size) @ fixed.ravel())
        return StandardForm(
            linear=linear,
            quadratic=quadratic,
            lower=lower,
            upper=upper,
            group=group,
            group_sum=np.concatenate([cap_sums, np.ones(len(sizes))]),
            rhs=(self._rhs - effects @ fixed)[self._active],
            active=self._active,
            effects=effects,
            free=free,
            answers=answers,
            links=links,
            slack_rows=slack_rows,
            guess=guess,
        )

    @cached_property
    def _slot_variables(self) -> _SlotVariables:
        """No variable or cap may be added once this has been used."""
        effects, terms = self.all_variables()
        lower, upper = terms[2:]
        free = lower < upper
        fixed, cap, sums = np.where(free, 0.0, lower), np.full(free.shape, -1), np.zeros(0)
        for variables, cap_of, most in self._caps:
            taken = np.zeros(most.shape)
            np.add.at(taken, cap_of, fixed[variables])
            cap[variables] = len(sums) + np.arange(most.size).reshape(most.shape)[cap_of]
            sums = np.append(sums, most - taken)
        slack_rows = np.flatnonzero((self._active & ~self._is_equality[:, None])[self._active])
        return _SlotVariables(effects, free, fixed, terms[:, free], cap[free], sums, slack_rows)

    def _answer_columns(self, sizes: Ints) -> AnswerColumns:
        profiles = self._profiles or [np.zeros((0, 1, self._slots))]
        effects = np.array(self._mix_effects).reshape(-1, profiles[0].shape[1], self._kinds)
        return AnswerColumns(
            np.ascontiguousarray(np.concatenate(profiles)), sizes, effects, self._active
        )

    def read(self, form: StandardForm, found: Found) -> Solution:
        """Put a solution of the standard form back into the program's own shape."""
        values, duals = self._slot_variables.fixed.copy(), np.zeros(form.active.shape)
        x, count = found.x, len(found.x) - len(form.answers)
        values[form.free], duals[form.active] = x[:count], found.row_duals
        shares, owner = np.maximum(x[count:], 0.0), form.answers.owner
        shares /= np.bincount(owner, shares)[owner]
        ends = np.cumsum(form.answers.sizes).tolist()
        weights = [shares[first:end] for first, end in pairwise([0, *ends])]
        return Solution(values, weights, duals, found.cap_duals, found.link_duals)
