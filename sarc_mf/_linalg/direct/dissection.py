"""The first levels of a nested dissection, with separators from breadth-first searches (George and Liu, 1978)."""

import numpy as np

from ..kernels.loading import compiled
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Work

LEVELS = 5
# A separator leaves at least this share of the nodes on either side.
_BALANCE = 0.3


def _distances(graph: SparseMatrix, parts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """From the nearest source, within each part; −1 where none is reached."""
    distances = np.full(parts.size, -1, np.int32)
    compiled("elimination_tree").search(graph.indptr, graph.indices, parts, sources, distances)
    return distances


def _farthest(parts: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """One node of each part."""
    order = np.lexsort((-distances, parts))
    first = order[np.flatnonzero(np.diff(parts[order], prepend=-2))]
    return first[parts[first] >= 0]


def separators(graph: SparseMatrix, weights: np.ndarray, skipped: np.ndarray, work: Work) -> np.ndarray:
    """Each node's rank: zero inside the subdomains, and up to `LEVELS` on separators, the first being highest."""
    parts, ranks = np.where(skipped, -1, 0).astype(np.int32), np.zeros(weights.size, np.int64)
    distances = np.diff(graph.indptr)
    for rank in range(LEVELS, 0, -1):
        for _ in range(3):
            work.check_time()
            distances = _distances(graph, parts, _farthest(parts, distances))
        is_edge = np.zeros(parts.size, bool)  # Whether a node has a neighbour further on.
        compiled("elimination_tree").mark_edges(graph.indptr, graph.indices, parts, distances, is_edge)
        new = np.full(parts.size, -1, np.int32)
        for part in np.unique(parts[parts >= 0]):
            nodes = np.flatnonzero(parts == part)
            own = np.where(distances[nodes] < 0, distances[nodes].max() + 1, distances[nodes])
            sizes, cuts = np.bincount(own, weights[nodes]), np.bincount(own, weights[nodes] * is_edge[nodes])
            share = (np.cumsum(sizes) - cuts / 2) / sizes.sum()
            costs = np.where(
                abs(share - 0.5) <= 0.5 - _BALANCE, (cuts + 1) / np.maximum(share * (1 - share), 1e-9), np.inf
            )
            if costs.min() < np.inf:
                level = np.argmin(costs)
                is_cut = (own == level) & is_edge[nodes]
                ranks[nodes[is_cut]], new[nodes] = rank, np.where(is_cut, -1, 2 * part + (own > level))
        parts = new
    return ranks
