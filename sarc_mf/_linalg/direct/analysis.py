"""The symbolic part of a sparse factorisation: a forecast of its cost, the order of elimination, and the fronts.

Nested dissection takes its separators from breadth-first searches (George and Liu, 1978).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..._caching import cached_property
from ..kernels.loading import compiled
from ..space import SparseMatrix
from ..team import TooLarge, Work

# Factors beyond this take over 3 GB.
MOST_ENTRIES = 4e8
# A row or column is long at this many times the median length.
_LONG = 8
# Separators below this size cost little, whatever the graph is like.
_WIDE = 600
_ALWAYS_ANALYSED = 20_000

LEVELS = 5
# A separator leaves at least this share of the nodes on either side.
_BALANCE = 0.3

# The share of a front's entries that may be zeros, for the sake of fewer and larger fronts.
_ZEROS = 0.1
# A factorisation costs this many solves, plus its operations.
_LEAST_RATIO = 5.0
# BLAS does those this many times as fast as a solve's.
_BLAS_GAIN = 8.0
# A second order, by nested dissection, is tried if the first needs this many operations for each edge of the graph.
_DISSECTION_PAYS = 5000.0
# An order still serves if new entries raise its operations by at most this factor.
_WORSENING = 1.3
# A front's assembly costs as much as this many pivots.
_ASSEMBLY = 30
# Threads share a factorisation from this cost on ...
_SHARED_COST = 3e7
# ... if the helpers can take at least this share of it.
_SHARED_PART = 0.15
# Subtrees are split at most this many times ...
_MOST_SPLITS = 60
# ... until none has more than this share of the work.
_LARGEST_SUBTREE = 0.35
# One below this share is not handed to a thread.
_LEAST_SUBTREE = 0.02

Graph = tuple[np.ndarray, np.ndarray]  # The pattern of a CSR matrix.


@dataclass(frozen=True)
class Forecast:
    """Costs of an LU factorisation, in units of one matrix entry streamed by a kernel."""

    factorise: float
    solve: float
    entries: float
    is_banded: bool  # Whether the graph is long and thin, as a trajectory's is.
    # Whether it is wider than any mesh, as a random network's is. Factors then fill, but LSQR is often quick.
    is_shallow: bool = False

    def multifrontal(self, symmetric: bool, is_analysed: bool) -> float:
        """The cost of `factorise` by the multifrontal kernels, which do the dense part several times as fast."""
        numeric = 11 * self.entries + max(self.factorise - 45 * self.entries, 0.0) / 8
        return (1 if symmetric else 1.6) * numeric + (0 if is_analysed else 11 * self.entries)

    @property
    def multifrontal_solve(self) -> float:
        return self.solve / 2

    @property
    def affordable(self) -> bool:
        return self.entries <= MOST_ENTRIES


def forecast(matrix: SparseMatrix) -> Forecast:
    """Estimate the cost of LU from the width w of the graph, as nested dissection would incur it.

    A graph of n nodes that takes d breadth-first levels to cross has separators of w = n/d nodes.
    The top separators cost w³ operations and w² entries. The constants fit LU factors on 2-D and 3-D
    grids; no clock is read, so the same input makes the same choice.
    """
    size = matrix.shape[0]
    graph = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    start = int(np.argmax(np.diff(matrix.indptr)))
    for _ in range(2):  # The second search starts from the far end of the first.
        order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start, directed=True)
        start = int(order[-1])
    depth, node, above = 1, start, memoryview(parents)
    while (node := above[node]) >= 0:
        depth += 1
    width, pieces = order.size / depth, size / order.size
    entries = matrix.nnz + size * 8 * math.log2(1 + width) + 100 * pieces * width**2
    return Forecast(
        factorise=45 * entries + 65 * pieces * width**3,
        solve=1.7 * entries,
        entries=entries,
        is_banded=depth >= 20 * width,
        is_shallow=width > max(order.size ** (2 / 3), _WIDE),
    )


def _bordered_forecast(graph: SparseMatrix, is_long: np.ndarray) -> Forecast:
    """With the long rows eliminated last. Each fills at most the pieces of the rest that it touches."""
    thin, long = np.flatnonzero(~is_long), int(np.count_nonzero(is_long))
    if not long:
        return forecast(graph)
    rest, border = Forecast(0.0, 0.0, 0.0, False), 0.0
    if thin.size:
        inner = graph[thin][:, thin]
        pieces = scipy.sparse.csgraph.connected_components(inner, connection="strong")[1]
        touched = np.diff(graph.indptr)[thin] - np.diff(inner.indptr)
        rest, border = forecast(inner), float(np.bincount(pieces) @ np.minimum(np.bincount(pieces, touched), long))
    added = border + long**2
    factorise = rest.factorise + border + long**3
    return replace(rest, factorise=factorise, solve=rest.solve + added, entries=rest.entries + added)


def is_worth_analysing(found: Forecast, size: int) -> bool:
    """The width of a shallow graph overstates its fill, so up to this size the analysis itself decides."""
    return found.affordable or size < _ALWAYS_ANALYSED


def augmented_forecast(matrix: SparseMatrix, hessian: SparseMatrix = None) -> Forecast:
    """For [[hessian, Jᵀ], [J, 0]]. Long rows and columns would hide the graph's width, so they count apart."""
    graph = scipy.sparse.block_array([[hessian, matrix.T], [matrix, None]], format="csr")
    graph.data = np.ones(graph.nnz)
    lengths = np.diff(graph.indptr)
    is_full, is_long = lengths > 10 * np.sqrt(lengths.size), lengths > _LONG * max(np.median(lengths), 1)
    found = _bordered_forecast(graph, is_full)
    if found.is_banded or not (is_long & ~is_full).any():
        return found
    return min(found, _bordered_forecast(graph, is_long | is_full), key=lambda each: each.factorise)


def _distances(graph: SparseMatrix, parts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """From the nearest source, within each part; −1 where none is reached."""
    distances = np.full(parts.size, -1, np.int32)
    compiled("ordering").search(graph.indptr, graph.indices, parts, sources, distances)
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
        compiled("ordering").mark_edges(graph.indptr, graph.indices, parts, distances, is_edge)
        new = np.full(parts.size, -1, np.int32)
        for part in np.unique(parts[parts >= 0]):
            nodes = np.flatnonzero(parts == part)
            own = np.where(distances[nodes] < 0, distances[nodes].max() + 1, distances[nodes])
            sizes, cuts = np.bincount(own, weights[nodes]), np.bincount(own, weights[nodes] * is_edge[nodes])
            share = (np.cumsum(sizes) - cuts / 2) / sizes.sum()
            is_balanced = abs(share - 0.5) <= 0.5 - _BALANCE
            costs = np.where(is_balanced, (cuts + 1) / np.maximum(share * (1 - share), 1e-9), np.inf)
            if costs.min() < np.inf:
                level = np.argmin(costs)
                is_cut = (own == level) & is_edge[nodes]
                ranks[nodes[is_cut]], new[nodes] = rank, np.where(is_cut, -1, 2 * part + (own > level))
        parts = new
    return ranks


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
    compiled("ordering").pair_rows(constraints.indptr, constraints.indices, sizes, taken, partner)
    leaders = np.arange(size, dtype=np.int64)
    leaders[places] = partner
    return (np.cumsum(leaders == np.arange(size), dtype=np.int64) - 1)[leaders]


def _minimum_degree(graph: Graph, sizes: np.ndarray, ranks: np.ndarray, work: Work) -> np.ndarray:
    """The nodes in order. Full rows go last, where each adds one row to the factor and no more."""
    kernels, count, total = compiled("ordering"), sizes.size, int(sizes.sum())
    full, turns = is_full(np.diff(graph[0])), np.full(count, count, np.int64)
    waits, lists = np.where(ranks > 0, total + ranks, 0), np.empty(2 * (graph[1].size + count), np.int32)
    degrees, after, before, keys = (np.zeros(count, np.int32) for _ in range(4))
    queue = np.full(total + ranks.max() + 1, -1, np.int32), after, before, keys
    marks = np.full(count, 1, np.int64), np.full(count, -1, np.int32), np.full(count, 0, np.int64)
    state = np.zeros((count, 4), np.int32), degrees, np.arange(count, dtype=np.int64), *marks
    used = kernels.begin(graph, sizes, full, waits, lists, state, queue)
    at = np.array([sizes[~full].sum(), used, 2, 0, 0, 0], np.int64)
    while at[0]:
        work.check_time()
        if at[1] > MOST_ENTRIES:  # Each list is a column of the factor.
            raise TooLarge
        lists = with_room(lists, at[1] + count)
        kernels.eliminate(waits, lists, state, queue, at, turns)
    return np.argsort(turns, kind="stable")


def with_room(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or a copy that is at least half as long again."""
    if array.size >= length:
        return array
    longer = np.empty(max(length, array.size * 3 // 2), array.dtype)
    longer[: array.size] = array
    return longer


def upper_pattern(rows: np.ndarray, columns: np.ndarray, names: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The CSR pattern of some entries, renumbered by `names` and put above the diagonal, and each one's slot in it."""
    out = np.zeros(size + 1, np.uint32), np.empty(rows.size, np.uint32), np.empty(rows.size, np.int64)
    scratch = np.zeros(size + 1, np.int64), np.empty(rows.size, np.int64), np.full(size, -1, np.int64)
    entries = (each.astype(np.uint32) for each in (rows, columns))
    compiled("ordering").upper_pattern(*entries, names.astype(np.int64, copy=False), scratch, *out)
    return out[0], out[1][: out[0][-1]], out[2]


def inverse_permutation(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(permutation.size, np.int64)
    inverse[permutation] = np.arange(permutation.size, dtype=np.int64)
    return inverse


@dataclass(frozen=True, eq=False)
class Analysis:
    position: np.ndarray  # Of each variable in the order of elimination.
    starts: np.ndarray  # The position at which each front's own variables begin, and the end.
    children: np.ndarray  # How many each front has.
    parents: np.ndarray  # The front that takes each one's update, or −1.
    widths: np.ndarray  # The variables in each front. This and the next two are bounds, unless pivots are delayed.
    entries: int  # Of L.
    operations: float

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, groups: np.ndarray, work: Work, old: "Analysis | None" = None
    ) -> "Analysis":
        """From one triangle's pattern. Variables of one group are eliminated together, and can form a pivot.

        The order of an `old` analysis, for fewer entries, is kept if it still serves.
        """
        size = int(groups.max()) + 1
        starts, ends, _ = upper_pattern(rows, columns, groups, size)
        parts = np.ones(ends.size, np.int8), ends.view(np.int32), starts.view(np.int32)
        upper = scipy.sparse.csr_array(parts, shape=(size, size)).tocsc()  # Each conversion sorts the indices.
        graph = upper.tocsr() + upper.T
        pattern, sizes = (graph.indptr, graph.indices), np.bincount(groups)
        found = []
        if old is not None:
            order = np.argsort(np.bincount(groups, old.position) / sizes, kind="stable")
            kept = cls._in_order(pattern, groups, order, work)
            if kept.operations <= _WORSENING * old.operations:
                return kept
            found.append(kept)
        order = _minimum_degree(pattern, sizes, np.zeros(size, np.int64), work)
        found.append(cls._in_order(pattern, groups, order, work))
        if min(each.operations for each in found) > _DISSECTION_PAYS * graph.nnz:
            ranks = separators(graph, sizes, is_full(np.diff(graph.indptr)), work)
            found.append(cls._in_order(pattern, groups, _minimum_degree(pattern, sizes, ranks, work), work))
        best = min(found, key=lambda each: each.operations)
        if best.entries > MOST_ENTRIES:
            raise TooLarge
        return best

    @cached_property
    def subtrees(self) -> list[tuple[int, int]]:
        """The ranges of fronts that threads may take, from the costliest down; none if that would not pay."""
        costs = np.append(0.0, np.cumsum((np.diff(self.starts) + _ASSEMBLY) * self.widths.astype(float) ** 2))

        def cost(span: tuple[int, int]) -> float:
            return float(costs[span[1]] - costs[span[0]])

        def below(first: int, stop: int, parent: int) -> list[tuple[int, int]]:
            ends = np.append(first, first + 1 + np.flatnonzero(self.parents[first:stop] == parent))
            is_large = np.diff(costs[ends]) > _LEAST_SUBTREE * costs[-1]
            return list(zip(ends[:-1][is_large].tolist(), ends[1:][is_large].tolist(), strict=True))

        spans = below(0, self.parents.size, -1) if costs[-1] >= _SHARED_COST else []
        for _ in range(_MOST_SPLITS):
            spans.sort(key=cost, reverse=True)
            if not spans or cost(spans[0]) <= _LARGEST_SUBTREE * sum(map(cost, spans)):
                break
            first, stop = spans[0]
            if not (parts := below(first, stop, stop - 1)):
                break
            spans[:1] = parts
        spans.sort(key=cost, reverse=True)
        return spans if sum(map(cost, spans[1:])) > _SHARED_PART * costs[-1] else []

    @property
    def solves_per_factorisation(self) -> float:
        """The ratio of their costs."""
        return _LEAST_RATIO + self.operations / max(self.entries, 1) / _BLAS_GAIN

    @classmethod
    def _in_order(cls, pattern: Graph, groups: np.ndarray, order: np.ndarray, work: Work) -> "Analysis":
        kernels, size, sizes = compiled("ordering"), order.size, np.bincount(groups)
        parent, moved, counts = np.full(size, -1, np.int64), np.empty(size, np.int64), np.zeros(size, np.int64)
        kernels.parents(*pattern, order, inverse_permutation(order), parent.copy(), parent)
        kernels.postorder(parent, np.ones(size, np.int64), np.empty(size, np.int64), moved)
        back = inverse_permutation(moved)
        order, parent = order[back], np.where(parent < 0, -1, moved[parent])[back]
        position, weights, begins = inverse_permutation(order), sizes[order], np.empty(size, bool)
        counted, seen = 0, np.full(size, -1, np.int64)
        while counted < size:
            work.check_time()
            counted = kernels.column_counts((*pattern, order, position), parent, weights, seen, counted, counts)
        scratch = tuple(np.full(size, fill, np.int64) for fill in (0, 0, 0, -1, -1))
        kernels.chain_siblings(parent, weights, counts, scratch)
        kernels.supernodes(parent, weights, counts, _ZEROS, begins)
        last, front = np.flatnonzero(np.append(begins[1:], True)), np.cumsum(begins, dtype=np.int64) - 1
        starts, above = np.append(0, np.cumsum(weights, dtype=np.int64)[last]), parent[last]
        width, below = np.diff(starts).astype(float), counts[last]
        return cls(
            inverse_permutation(np.argsort(position[groups], kind="stable")),
            starts,
            np.bincount(front[above[above >= 0]], minlength=last.size),
            np.where(above >= 0, front[above], -1),
            np.diff(starts) + below,
            int(np.sum(width * (below + width / 2))),
            float(np.sum(width * (below + width / 2) ** 2)),
        )
