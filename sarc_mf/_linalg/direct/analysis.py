"""The order of elimination for a symmetric pattern, and the fronts that follow from it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..kernels.loading import compiled
from ..spaces.vectors import SparseMatrix
from .dissection import separators

# The share of a front's entries that may be zeros, for the sake of fewer and larger fronts.
_ZEROS = 0.1
# A factorisation costs this many solves, plus its operations, which BLAS does this many times as fast as a solve's.
_LEAST_RATIO, _BLAS_GAIN = 5.0, 8.0
# A second order, by nested dissection, is tried if the first needs this many operations for each edge of the graph.
_DISSECTION_PAYS = 5000.0
# An order still serves if new entries raise its operations by at most this factor.
_WORSENING = 1.3


def is_full(lengths: np.ndarray) -> np.ndarray:
    """Which nodes of a graph have too many neighbours to take part in an ordering, as AMD has it."""
    return lengths > max(10 * np.sqrt(lengths.size), 16)


def pivot_groups(constraints: SparseMatrix, places: np.ndarray, size: int) -> np.ndarray:
    """A row whose diagonal is no pivot is grouped with the variable that it holds most strongly.

    `constraints` has those rows of a symmetric matrix of this size, and `places` their numbers in it.
    """
    lengths, own = np.bincount(constraints.indices, minlength=size), np.diff(constraints.indptr)
    lengths[places] = own
    taken, partner = is_full(lengths), places.copy()
    sizes, taken[places] = np.where(np.repeat(taken[places], own), 0.0, abs(constraints.data)), True
    compiled("elimination_tree").pair_rows(constraints.indptr, constraints.indices, sizes, taken, partner)
    leaders = np.arange(size)
    leaders[places] = partner
    return (np.cumsum(leaders == np.arange(size)) - 1)[leaders]


def _minimum_degree(indptr: np.ndarray, indices: np.ndarray, sizes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The nodes in order. Full rows go last, where each adds one row to the factor and no more."""
    full, turns, room = is_full(np.diff(indptr)), np.full(sizes.size, sizes.size), 4 * (indices.size + sizes.size)
    while not compiled("minimum_degree").order(indptr, indices, sizes, full, ranks, np.empty(room, np.int32), turns):
        room *= 4
    return np.argsort(turns, kind="stable")


def inverse_permutation(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(permutation.size, np.int64)
    inverse[permutation] = np.arange(permutation.size)
    return inverse


@dataclass(frozen=True, eq=False)
class Analysis:
    position: np.ndarray  # Of each variable in the order of elimination.
    starts: np.ndarray  # The position at which each front's own variables begin, and the end.
    children: np.ndarray  # How many each front has.
    entries: int  # Of L. This and the next two hold unless pivots are delayed.
    variables: int  # Of all fronts together ...
    widest: int  # ... and of the largest.
    operations: float

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, groups: np.ndarray, old: "Analysis | None" = None) -> "Analysis":
        """From one triangle's pattern. Variables of one group are eliminated together, and can form a pivot.

        The order of an `old` analysis, for fewer entries, is kept if it still serves.
        """
        size = int(groups.max()) + 1
        ends = np.concatenate([groups[rows], groups[columns]]).astype(np.int32)
        graph = scipy.sparse.csr_array((np.ones(ends.size), (ends, np.roll(ends, rows.size))), shape=(size, size))
        pattern, sizes = (graph.indptr, graph.indices), np.bincount(groups)
        if old is not None:
            kept = cls._in_order(pattern, groups, np.argsort(np.bincount(groups, old.position) / sizes, kind="stable"))
            if kept.operations <= _WORSENING * old.operations:
                return kept
        best = cls._in_order(pattern, groups, _minimum_degree(*pattern, sizes, np.zeros(size, np.int64)))
        if best.operations > _DISSECTION_PAYS * graph.nnz:
            ranks = separators(graph, sizes, is_full(np.diff(graph.indptr)))
            other = cls._in_order(pattern, groups, _minimum_degree(*pattern, sizes, ranks))
            return min(best, other, key=lambda each: each.operations)
        return best

    @property
    def solves_per_factorisation(self) -> float:
        """The ratio of their costs."""
        return _LEAST_RATIO + self.operations / max(self.entries, 1) / _BLAS_GAIN

    @classmethod
    def _in_order(cls, pattern: tuple[np.ndarray, np.ndarray], groups: np.ndarray, order: np.ndarray) -> "Analysis":
        kernels, size, sizes = compiled("elimination_tree"), order.size, np.bincount(groups)
        parent, moved, counts = np.full(size, -1), np.empty(size, np.int64), np.zeros(size, np.int64)
        kernels.parents(*pattern, order, inverse_permutation(order), parent)
        kernels.postorder(parent, moved)
        back = inverse_permutation(moved)
        order, parent = order[back], np.where(parent < 0, -1, moved[parent])[back]
        position, weights, begins = inverse_permutation(order), sizes[order], np.empty(size, bool)
        kernels.column_counts(*pattern, order, position, parent, weights, counts)
        kernels.supernodes(parent, weights, counts, _ZEROS, begins)
        last, front = np.flatnonzero(np.append(begins[1:], True)), np.cumsum(begins) - 1
        starts, above = np.append(0, np.cumsum(weights)[last]), parent[last]
        width, below = np.diff(starts).astype(float), counts[last]
        return cls(
            inverse_permutation(np.argsort(position[groups], kind="stable")),
            starts,
            np.bincount(front[above[above >= 0]], minlength=last.size),
            int(np.sum(width * (below + width / 2))),
            int(np.sum(width + below)),
            int(np.max(width + below)),
            float(np.sum(width * (below + width / 2) ** 2)),
        )
