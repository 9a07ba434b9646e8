"""The program's equalities A·x = b, in the form that the solver's kernels multiply by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from flexmarket.arrays import Floats, Ints
from flexmarket.markets.solver.program import StandardForm

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
kernel = njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)
# One that only kernels call compiles in half the time. Calling it from Python would crash.
inner_kernel = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


class Equalities(NamedTuple):
    """A is the rows and the groups' sums.

    Whatever enters the rows is a source: a profile over the slots, times its effects on the kinds
    of row. The sources are each kind of variable, and then each channel of each participant's mix.
    """

    first_effect: Ints
    """Where each source's entries begin in the next two arrays."""
    effect_kind: Ints
    effect: Floats
    variable_cell: Ints
    """Each slot variable's place in `by_source`."""
    row_cell: Ints
    """Each row's place in `by_kind`."""
    profiles: Floats
    """Answers × the slots of all channels."""
    answer_cell: Ints
    """Where each answer's profiles begin in `by_source`."""
    group: Ints
    by_source: Floats
    """Sources × slots. This and the next are room to work in."""
    by_kind: Floats

    @classmethod
    def of(cls, form: StandardForm) -> Equalities:
        answers = form.answers
        (kinds, slots) = form.active.shape
        effects = np.vstack([form.effects.T, answers.effects.reshape(-1, kinds)])
        source, kind = np.divmod(np.flatnonzero(effects), kinds)
        return cls(
            first_effect=np.searchsorted(source, np.arange(len(effects) + 1)),
            effect_kind=kind,
            effect=effects[source, kind],
            variable_cell=np.flatnonzero(form.free),
            row_cell=np.flatnonzero(form.active),
            profiles=answers.flat_profiles,
            answer_cell=form.free.size + answers.owner * answers.flat_profiles.shape[1],
            group=form.group,
            by_source=np.empty((len(effects), slots)),
            by_kind=np.empty((kinds, slots)),
        )


@inner_kernel
def rows_of(a: Equalities, x: Floats) -> Floats:
    """The rows' part of A·x."""
    cells = a.by_source.reshape(-1)
    count = len(a.variable_cell)
    cells[:] = 0.0
    for variable in range(count):
        cells[a.variable_cell[variable]] = x[variable]
    for answer in range(len(a.profiles)):
        weight = x[count + answer]
        mix = cells[a.answer_cell[answer] :]
        for cell in range(a.profiles.shape[1]):
            mix[cell] += weight * a.profiles[answer, cell]
    by_source = a.by_source
    by_kind = a.by_kind
    by_kind[:] = 0.0
    for source in range(len(by_source)):
        for entry in range(a.first_effect[source], a.first_effect[source + 1]):
            kind = a.effect_kind[entry]
            effect = a.effect[entry]
            for slot in range(by_kind.shape[1]):
                by_kind[kind, slot] += effect * by_source[source, slot]
    rows = np.empty(len(a.row_cell))
    cells = by_kind.reshape(-1)
    for row in range(len(rows)):
        rows[row] = cells[a.row_cell[row]]
    return rows


@inner_kernel
def columns_of(a: Equalities, row_duals: Floats) -> Floats:
    """The rows' part of Aᵀ·y."""
    by_source = a.by_source
    by_kind = a.by_kind
    cells = a.by_kind.reshape(-1)
    by_source[:] = 0.0
    by_kind[:] = 0.0
    for row in range(len(row_duals)):
        cells[a.row_cell[row]] = row_duals[row]
    for source in range(len(by_source)):
        for entry in range(a.first_effect[source], a.first_effect[source + 1]):
            kind = a.effect_kind[entry]
            effect = a.effect[entry]
            for slot in range(by_kind.shape[1]):
                by_source[source, slot] += effect * by_kind[kind, slot]
    columns = np.empty(len(a.group))
    cells = by_source.reshape(-1)
    count = len(a.variable_cell)
    for variable in range(count):
        columns[variable] = cells[a.variable_cell[variable]]
    for answer in range(len(a.profiles)):
        total = 0.0
        prices = cells[a.answer_cell[answer] :]
        for cell in range(a.profiles.shape[1]):
            total += a.profiles[answer, cell] * prices[cell]
        columns[count + answer] = total
    return columns


@inner_kernel
def sums_of(group: Ints, x: Floats, groups: int) -> Floats:
    """The groups' part of A·x, with a last entry for the variables that are in none."""
    sums = np.zeros(groups + 1)
    for variable in range(len(x)):
        sums[group[variable]] += x[variable]
    return sums
