"""The shape that every market's program has.

Each slot has the same kinds of rows and of variables. Only the mixes of participants' answers,
and any links, reach across slots.
"""

from __future__ import annotations

from dataclasses import dataclass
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
    fixed: Floats
    """These two are kinds of variable × slots. The second has the values of those not free."""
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


class Variables(NamedTuple):
    """All but `effects` are kinds of variable × slots."""

    effects: Floats
    """Kinds of row × kinds of variable."""
    linear: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    @property
    def fixed(self) -> Floats:
        """The values of those whose bounds are equal, and 0 for the others."""
        return np.where(self.free, 0.0, self.lower)


class _Caps(NamedTuple):
    variables: Ints
    cap_of: Ints
    most: Floats


class _Mix(NamedTuple):
    costs: Floats
    profiles: Floats
    """Answers × channels × slots."""
    effects: Floats
    """Channels × kinds of row."""


class Program:
    """A convex quadratic program, built up from kinds of variable that exist in every slot.

    A variable's `effects` are its coefficients in the rows of its own slot.
    """

    def __init__(self, rhs: Floats, active: Mask, is_equality: Mask) -> None:
        """Rows are at most their `rhs`, or equal to it; both are kinds of row × slots."""
        self.rhs = np.where(active, rhs, 0.0)
        self.active = active
        self.variable_kinds = 0
        self.links: Links | None = None
        self.guess: Solution | None = None
        """A solution of a similar program, to start from. Its slacks do not count."""
        self._kinds, self._slots = rhs.shape
        self._is_equality = is_equality
        self._effects: list[Floats] = []
        self._terms: list[Floats] = []
        self._caps: list[_Caps] = []
        self._mixes: list[_Mix] = []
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
        count = effects.shape[1]
        terms = np.empty((4, count, self._slots))
        for position, term in enumerate([linear, quadratic, lower, upper]):
            terms[position] = term
        self._effects.append(effects)
        self._terms.append(terms)
        self.variable_kinds += count
        return np.arange(self.variable_kinds - count, self.variable_kinds)

    def cap(self, variables: Ints, cap_of: Ints, most: Floats) -> None:
        """In each slot, the variables of one cap sum to at most its `most`: caps × slots.

        A variable may be under one cap only.
        """
        caps = np.arange(len(most))
        slack = self.variables(np.zeros((self._kinds, len(most))))
        self._caps.append(_Caps(np.append(variables, slack), np.append(cap_of, caps), most))

    def mix(self, costs: Floats, profiles: ArrayLike, effects: ArrayLike) -> None:
        """Weights of answers that sum to 1. Each profile, answers × slots, has its own effects."""
        self._mixes.append(_Mix(costs, np.asarray(profiles).swapaxes(0, 1), np.asarray(effects)))

    def all_variables(self) -> Variables:
        linear, quadratic, lower, upper = np.hstack(self._terms)
        return Variables(np.hstack(self._effects), linear, quadratic, lower, upper)

    def capped_variables(self) -> list[list[int]]:
        """The kinds of variable under each cap, with its slack."""
        return [
            caps.variables[caps.cap_of == cap].tolist()
            for caps in self._caps
            for cap in range(len(caps.most))
        ]

    def flatten(self) -> StandardForm:
        """The standard form, in which variables with equal bounds are substituted out."""
        variables = self.all_variables()
        free = variables.free
        fixed = variables.fixed
        answers = self._answer_columns()
        zeros = np.zeros(len(answers))

        cap, cap_sums = self._flat_caps(fixed)
        ungrouped = len(cap_sums) + len(self._mixes)
        slot_group = np.where(cap < 0, ungrouped, cap)[free]
        links = self.links
        if links is not None:
            links = links._replace(most=links.most - links.matrix(free.size) @ fixed.ravel())
        guess = None
        if self.guess is not None:
            x = np.concatenate([self.guess.values[free], *self.guess.weights])
            guess = Found(x, self.guess.duals[self.active], self.guess.cap_duals)
        is_inequality = self.active & ~self._is_equality[:, None]
        return StandardForm(
            linear=np.concatenate([variables.linear[free], *(mix.costs for mix in self._mixes)]),
            quadratic=np.concatenate([variables.quadratic[free], zeros]),
            lower=np.concatenate([variables.lower[free], zeros]),
            upper=np.concatenate([variables.upper[free], np.full(len(answers), np.inf)]),
            group=np.concatenate([slot_group, len(cap_sums) + answers.owner]),
            group_sum=np.concatenate([cap_sums, np.ones(len(self._mixes))]),
            rhs=(self.rhs - variables.effects @ fixed)[self.active],
            active=self.active,
            effects=variables.effects,
            free=free,
            fixed=fixed,
            answers=answers,
            links=links,
            slack_rows=np.flatnonzero(is_inequality[self.active]),
            guess=guess,
        )

    def _flat_caps(self, fixed: Floats) -> tuple[Ints, Floats]:
        """Each variable's cap in each slot, or −1; and what the fixed ones leave of each cap."""
        cap = np.full(fixed.shape, -1)
        sums = np.zeros(0)
        for variables, cap_of, most in self._caps:
            taken = np.zeros(most.shape)
            np.add.at(taken, cap_of, fixed[variables])
            cap[variables] = len(sums) + np.arange(most.size).reshape(most.shape)[cap_of]
            sums = np.append(sums, most - taken)
        return cap, sums

    def _answer_columns(self) -> AnswerColumns:
        sizes = np.array([len(mix.costs) for mix in self._mixes], np.int64)
        profiles = np.zeros((0, 1, self._slots))
        effects = np.zeros((0, 1, self._kinds))
        if self._mixes:
            profiles = np.ascontiguousarray(np.concatenate([mix.profiles for mix in self._mixes]))
            effects = np.array([mix.effects for mix in self._mixes])
        return AnswerColumns(profiles, sizes, effects, self.active)


def read(form: StandardForm, found: Found) -> Solution:
    """Put a solution of the standard form back into its program's own shape."""
    slot_variables = len(found.x) - len(form.answers)
    values = form.fixed.copy()
    values[form.free] = found.x[:slot_variables]
    duals = np.zeros(form.active.shape)
    duals[form.active] = found.row_duals

    shares = np.maximum(found.x[slot_variables:], 0.0)
    shares /= np.bincount(form.answers.owner, shares)[form.answers.owner]
    ends = np.cumsum(form.answers.sizes).tolist()
    weights = [shares[first:end] for first, end in pairwise([0, *ends])]
    return Solution(values, weights, duals, found.cap_duals, found.link_duals)
