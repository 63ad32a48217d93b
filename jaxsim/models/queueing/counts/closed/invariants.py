"""What synchronised moves conserve beyond each group's total.

In a Kanban line, two cells that take and release cards together always hold equally many. States
that break such a balance form other recurrent classes, which a diagram must leave out to coalesce.
"""

import math
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.models.queueing.counts.layout import Layout


def balances(layout: Layout) -> np.ndarray:
    """`[queues, balances]`: whole weights, none negative, whose weighted totals never change."""
    count = len(layout.names)
    origin, destination, _ = layout.route_table
    links = sparse.csr_array((np.ones(len(origin)), (origin, destination)), shape=(count, count))
    # A route forces its two ends to have equal weights.
    parts, part = csgraph.connected_components(links, directed=False)
    # Each group's own total is known already, so its first queue is pinned at weight 0.
    equations = [np.eye(parts, dtype=int)[part[queues[0]]] for queues, _ in layout.groups]
    for sync in layout.further:
        change = np.zeros(parts, int)
        for term in sync.terms:
            change[part[term.place]] += term.change
        equations.append(change)
    weights = _null_space(np.array(equations))[part]
    for queues, _ in layout.groups:
        weights[list(queues)] -= weights[list(queues)].min(axis=0)
    return weights


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """A basis of whole vectors, one to a column, by exact elimination."""
    basis = np.eye(matrix.shape[1], dtype=object) * Fraction(1)
    for equation in matrix.astype(object):
        residues = equation @ basis
        if len(pivots := np.flatnonzero(residues)):
            basis = basis - np.outer(basis[:, pivots[0]], residues / residues[pivots[0]])
            basis = np.delete(basis, pivots[0], axis=1)
    scales = [math.lcm(*(entry.denominator for entry in column)) for column in basis.T]
    return (basis * np.array(scales, object)).astype(np.int64)
