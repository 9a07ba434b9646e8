"""Parts of a program that meet in a few rows only, such as the feeders of one grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexmarket.arrays import Ints, Mask
from flexmarket.markets.solver.program import StandardForm

# A program with fewer rows is factorised faster in one piece. So is one that shares most of them.
FEWEST_ROWS = 200


class Region(NamedTuple):
    """Its variables and participants enter only its own kinds of row, and the shared ones."""

    kinds: Ints
    variable_kinds: Mask
    participants: Mask


def regions(form: StandardForm) -> tuple[Ints, list[Region]]:
    """The shared kinds of row, and the regions. A kind is shared if most participants enter it."""
    kinds, variable_kinds = form.effects.shape
    of_participants = np.asarray(form.answers.effects.any(axis=1))
    is_shared = of_participants.sum(axis=0) * 2 > len(of_participants)
    if len(form.rhs) >= max(FEWEST_ROWS, 2 * form.active[is_shared].sum()):
        of_kind, of_source = _labels(form, of_participants, is_shared)
        # Sources that enter the shared rows alone make one more region, without rows of its own.
        own = np.unique(of_kind[~is_shared])
        of_source[~np.isin(of_source, own)] = -1
        if len(own) > 1:
            of_variable, of_participant = np.split(of_source, [variable_kinds])
            found = [
                Region(np.flatnonzero(of_kind == n), of_variable == n, of_participant == n)
                for n in np.union1d(own, of_source)
            ]
            return np.flatnonzero(is_shared), found
    everything = Region(
        kinds=np.arange(0),
        variable_kinds=np.ones(variable_kinds, bool),
        participants=np.ones(len(of_participants), bool),
    )
    return np.arange(kinds), [everything]


def _labels(form: StandardForm, of_participants: Mask, is_shared: Mask) -> list[Ints]:
    """The number of the connected part that each kind of row is in, and then each source.

    The sources are the kinds of variable, followed by the participants. The graph has a node for
    each kind of row and then for each source. An edge joins a source to each kind of row that it
    enters, unless that kind is shared.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    of_variables = ((form.effects != 0) & form.free.any(axis=1)).T
    enters = np.vstack([of_variables, of_participants])
    source, kind = np.nonzero(enters & ~is_shared)
    # Variables under one cap belong together too, so each is joined to one leader among them.
    variable_kind, _ = np.nonzero(form.free)
    group = form.group[: len(variable_kind)]
    is_capped = group < len(form.group_sum)
    leader = np.zeros(len(form.group_sum) + 1, np.int64)
    leader[group] = variable_kind
    kinds = len(is_shared)
    nodes = kinds + len(enters)
    edge_from = kinds + np.concatenate([source, variable_kind[is_capped]])
    edge_to = np.concatenate([kind, kinds + leader[group[is_capped]]])
    graph = sparse.coo_array((np.ones(len(edge_from)), (edge_from, edge_to)), (nodes, nodes))
    _, labels = connected_components(graph, directed=False)
    return np.split(labels, [kinds])
