"""A V(1,1)-cycle for [[H, Kᵀ], [K, −C]], in which a node's state and multiplier are smoothed together.

Both are interpolated as K's own multigrid would have it. A node at which a barrier has made H huge would magnify any
error of the smoother without limit. So such a node is *kept*: it is copied from level to level, never smoothed, and
solved for on the coarsest.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from ..direct.analysis import Analysis
from ..direct.ldl import SymmetricFactors, SymmetricPattern
from ..kernels.loading import compiled
from ..operators.base import StoredOperator, narrow_indices, unsigned_csr
from ..space import Map, Space, SparseMatrix, Vector, are_equal
from ..team import SolveFailure, Work
from .coarsening import Triple, classical_levels, galerkin_product

# A node is kept if its entry of H is this many times the typical one, and the median.
_STIFF = 1e3
# So are this many rings of its neighbours, which its constraint ties to it.
_RINGS = 2
# No further ring is, once they have added this share ...
_RING_SHARE = 0.2
# ... and this number of nodes.
_RING_NODES = 300
# The coarsest level may have this many other nodes ...
_FEWEST_NODES = 600
# ... or this share of those that are kept.
_OF_KEPT = 0.5


class _CoarsestPattern(NamedTuple):
    """The analysis of a block matrix's pattern, which stays while the kept nodes do."""

    starts: np.ndarray
    columns: np.ndarray
    upper: np.ndarray  # The places of the upper triangle, among the blocks' values.
    analysed: SymmetricPattern

    @classmethod
    def of(cls, starts: np.ndarray, columns: np.ndarray, work: Work) -> Self:
        size = 2 * (starts.size - 1)
        rows = (np.repeat(np.arange(0, size, 2, dtype=np.int64), np.diff(starts))[:, None] + [0, 0, 1, 1]).ravel()
        scalar_columns = (2 * columns[:, None].astype(np.int64) + [0, 1, 0, 1]).ravel()
        upper = np.flatnonzero(rows <= scalar_columns)
        entries = rows[upper], scalar_columns[upper]
        analysis = Analysis.of(*entries, np.arange(size, dtype=np.int64) // 2, work)
        return cls(starts, columns, upper, SymmetricPattern.of(analysis, *entries))


class Transfers:
    """The prolongations of a state block, between levels that are numbered with their coarse points first."""

    def __init__(self, block: SparseMatrix, work: Work) -> None:
        diagonal = block.diagonal()
        if not (diagonal * diagonal[0]).min() > 0 or block.indices.dtype != np.int32:
            raise SolveFailure("multigrid needs a diagonal of one sign and 32-bit indices")
        levels = [(each.prolongation, each.coarse) for each in classical_levels(block if diagonal[0] > 0 else -block)]
        if len(levels) < 2:
            raise SolveFailure("the state block does not coarsen")
        orders = [np.argsort(~coarse, kind="stable") for _, coarse in levels]
        self.order, self.position = orders[0].astype(np.uint32), np.argsort(orders[0]).astype(np.uint32)
        pairs = zip(levels, orders, orders[1:], strict=False)
        self.prolongations = [narrow_indices(matrix[rows][:, columns]) for (matrix, _), rows, columns in pairs]
        self._work = work
        self._coarsest: _CoarsestPattern | None = None

    def coarsest_factors(self, matrix: Triple) -> SymmetricFactors:
        (starts, columns, entries), known, work = matrix, self._coarsest, self._work.untallied()
        if known is None or not (are_equal(known.starts, starts) and are_equal(known.columns, columns)):
            known = self._coarsest = _CoarsestPattern.of(starts, columns, work)
        return SymmetricFactors(known.analysed, entries.ravel()[known.upper], work)

    def cycle(
        self, hessian: StoredOperator, state: StoredOperator, dual_block: StoredOperator, kept: Any
    ) -> Map | None:
        """For [[H, Kᵀ], [K, dual_block]]; None if its coarsest level is not convex."""
        cycle = PairMultigrid(self, (hessian.own, state.transposed().own, state.own, dual_block.own), kept)
        return cycle.apply if cycle.is_convex else None


class _Level(NamedTuple):
    lower: Triple
    upper: Triple
    inverse_diagonal: Any
    kept: Any
    prolongation: Triple


def _room(rows: int, entries: int, dtype: Any = np.float64) -> Triple:
    """What is not written to costs no memory."""
    return np.zeros(rows + 1, np.uint32), np.empty(entries, np.uint32), np.empty((entries, 4), dtype)


def is_coarse_enough(nodes: int, kept: int) -> bool:
    """Further levels would have to carry the kept nodes, and would hardly make the factors cheaper."""
    return nodes - kept <= max(_FEWEST_NODES, _OF_KEPT * kept)


def kept_nodes(curvature: Vector, state: StoredOperator, typical: float, space: Space) -> Any:
    """`curvature` is the diagonal of H, and `typical` the size of its entries without the barrier."""
    kept = curvature > _STIFF * max(typical, space.median(curvature))
    count = space.team.sum(kept.sum())
    most = (1 + _RING_SHARE) * count + _RING_NODES
    for _ in range(_RINGS):
        if 0 < count <= most:  # Random weights cannot cancel.
            kept |= state.uncounted().adjoint(kept * space.random(0)) != 0
            count = space.team.sum(kept.sum())
    return kept


def _keeping(prolongation: SparseMatrix, kept: Any) -> tuple[SparseMatrix, Any]:
    """The prolongation with a coarse node of its own for each kept node, and which coarse nodes are kept."""
    size, coarse = prolongation.shape[1], np.flatnonzero(kept[: prolongation.shape[1]])
    added, source = size + np.flatnonzero(kept[size:]), np.full(kept.size, -1, np.int64)
    source[added] = size + np.arange(added.size, dtype=np.int64)
    coarse_kept = np.arange(size + added.size) >= size
    coarse_kept[prolongation.indices[prolongation.indptr[coarse]]] = True
    if not added.size:
        return prolongation, coarse_kept
    room = prolongation.nnz + added.size
    starts, columns, weights = np.zeros(kept.size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room)
    compiled("pairs").injecting(unsigned_csr(prolongation), source, (starts, columns, weights))
    parts = weights[: starts[-1]], columns[: starts[-1]].view(np.int32), starts.view(np.int32)
    return scipy.sparse.csr_array(parts, shape=(kept.size, coarse_kept.size)), coarse_kept


class PairMultigrid:
    """An approximate inverse. Its smoothers hold their entries in single precision."""

    def __init__(self, transfers: Transfers, blocks: tuple[SparseMatrix, ...], kept: Any) -> None:
        """`blocks` are H, Kᵀ, K and −C, in CSR."""
        kernels, self._transfers = compiled("pairs"), transfers
        size, kept = transfers.order.size, kept[transfers.order]
        matrix = _room(size, sum(block.nnz for block in blocks))
        parts = tuple(unsigned_csr(narrow_indices(block)) for block in blocks)
        kernels.interleave(parts, transfers.order, transfers.position, np.full(size, -1, np.int64), matrix)
        self._levels: list[tuple[Any, ...]] = []
        for plain in transfers.prolongations:
            if self._levels and is_coarse_enough(kept.size, int(np.count_nonzero(kept))):
                break
            prolongation, coarse_kept = _keeping(plain, kept)
            lower, upper = (_room(kept.size, matrix[0][-1], np.float32) for _ in range(2))
            kernels.split(matrix, lower, upper, inverse := np.zeros((kept.size, 4)))
            self._levels.append(tuple(_Level(lower, upper, inverse, kept, unsigned_csr(prolongation))))
            matrix, kept = galerkin_product(matrix, prolongation), coarse_kept
        self._coarsest = transfers.coarsest_factors(matrix)
        # It has as many negative eigenvalues as nodes if the problem is convex, as far as that level can tell.
        self.is_convex = (self._coarsest.negative, self._coarsest.dependent.size) == (kept.size, 0)
        sizes = [level[3].size for level in self._levels] + [kept.size]
        self._rhs, self._x = ([np.empty((size, 2)) for size in sizes] for _ in range(2))

    def apply(self, rhs: Vector) -> Vector:
        """A vector holds the state, and then the multipliers."""
        kernels, b, x, size = compiled("pairs"), self._rhs, self._x, rhs.size // 2
        kernels.gather(rhs[:size], rhs[size:], self._transfers.order, b[0])
        for k, level in enumerate(self._levels):
            b[k + 1].fill(0)
            kernels.descend(level, b[k], x[k], b[k + 1])
        x[-1][:] = self._coarsest.estimate(b[-1].ravel()).reshape(-1, 2)
        for k, level in reversed(list(enumerate(self._levels))):
            kernels.ascend(level, b[k], x[k], x[k + 1])
        out = np.empty(rhs.size)
        kernels.scatter(x[0], self._transfers.position, out[:size], out[size:])
        return out
