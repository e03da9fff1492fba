"""A compiled V(1,1)-cycle over an algebraic multigrid hierarchy."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..direct.general import pivoted_factors
from ..kernels.loading import compiled
from ..kernels.threads import PARALLEL_ENTRIES, both
from ..operators.base import narrow_indices, unsigned_csr
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .coarsening import Level, classical_levels

# Single precision spans this ratio of diagonal entries with room to spare for the vectors.
_SINGLE_RANGE = 1e10
# Added to the unit right-hand side, so that decaying tails never become slow subnormal numbers.
_FLOOR = 1e-22
# The cost of one preconditioned iteration, per entry of the hierarchy.
_CYCLE_COST = 4.0

Triple = tuple[Any, Any, Any]


def _kernels() -> Any:
    return compiled("multigrid")


class _Order(NamedTuple):
    """The order of a level's forward sweep."""

    rows: Any
    positions: Any  # The inverse of `rows`.
    halves: tuple[int, int] | None  # Where two parts end that do not touch, and so can be swept at once.


def _sweep_order(level: Level) -> _Order:
    """Coarse points go first, which smooths better and frees neighbouring rows from waiting for each other.

    A large level is swept as two halves and then the rows between them.
    """
    size, keys, halves = level.coarse.size, (~level.coarse).astype(np.uint8), None
    if level.prolongation is not None and level.matrix.nnz >= PARALLEL_ENTRIES:
        between = np.zeros(size, bool)
        _kernels().find_separator(*unsigned_csr(level.matrix)[:2], between)
        if np.count_nonzero(between) < size / 4:
            keys[size // 2 :] += 2
            keys[between] = 4 + keys[between] % 2
            halves = int(np.count_nonzero(keys < 2)), int(np.count_nonzero(keys < 4))
    rows = np.argsort(keys, kind="stable").astype(np.uint32)
    positions = np.empty_like(rows)
    positions[rows] = np.arange(size, dtype=np.uint32)
    return _Order(rows, positions, halves)


@dataclass(frozen=True)
class _Level:
    """One level, numbered in the order of its forward sweep."""

    lower: Triple
    upper: Triple
    inverse_diagonal: Any
    prolongation: Triple
    halves: tuple[int, int] | None

    def descend(self, rhs: Any, x: Any, coarse_rhs: Any) -> None:
        """Smooth from zero and restrict the residual, in one pass over the matrix."""
        kernels, sweep = _kernels(), (self.lower, self.inverse_diagonal, rhs, x)
        transfer, (middle, end) = (self.upper, self.prolongation, x), self.halves or (0, 0)
        coarse_rhs.fill(0)
        if end:
            both(kernels.sweep_from_zero, (*sweep, 0, middle), (*sweep, middle, end))
        kernels.sweep_from_zero(*sweep, end, x.size)
        if end:
            other = np.zeros_like(coarse_rhs)
            both(kernels.restrict, (*transfer, other, 0, middle), (*transfer, coarse_rhs, middle, x.size))
            coarse_rhs += other
        else:
            kernels.restrict(*transfer, coarse_rhs, 0, x.size)

    def ascend(self, rhs: Any, x: Any, coarse_x: Any) -> None:
        """Add the coarse correction, and smooth in the reverse order."""
        kernels, sweep = _kernels(), (self.lower, self.upper, self.inverse_diagonal, rhs, x)
        transfer, (middle, end) = (self.prolongation, coarse_x, x), self.halves or (0, 0)
        if end:
            both(kernels.prolong, (*transfer, 0, middle), (*transfer, middle, x.size))
        else:
            kernels.prolong(*transfer, 0, x.size)
        kernels.sweep_back(*sweep, end, x.size)
        if end:
            both(kernels.sweep_back, (*sweep, 0, middle), (*sweep, middle, end))


def _room_for(matrix: SparseMatrix, dtype: Any) -> Triple:
    return (
        np.zeros(matrix.shape[0] + 1, np.uint32),
        np.empty(matrix.nnz, np.uint32),
        np.empty(matrix.nnz, dtype),
    )


def _converted(level: Level, order: _Order, next_order: _Order, scale: float, dtype: Any) -> _Level:
    parts, inverse = [_room_for(level.matrix, dtype) for _ in range(2)], np.zeros(order.rows.size, dtype)
    _kernels().split_rows(unsigned_csr(level.matrix), order.rows, order.positions, scale, *parts, inverse)
    for indptr, indices, data in parts:
        indices.resize(indptr[-1], refcheck=False)
        data.resize(indptr[-1], refcheck=False)
    prolongation = _room_for(level.prolongation, dtype)
    _kernels().permute_rows(unsigned_csr(level.prolongation), order.rows, next_order.positions, prolongation)
    return _Level(parts[0], parts[1], inverse, prolongation, order.halves)


def _transposed(part: Triple) -> Triple:
    indptr, indices, data = part
    size = indptr.size - 1
    matrix = scipy.sparse.csr_array((data, indices.view(np.int32), indptr.view(np.int32)), shape=(size, size))
    return unsigned_csr(narrow_indices(matrix.T.tocsr()))


class Multigrid:
    """An approximate inverse of a sparse matrix whose diagonal has one sign.

    `apply(rhs, transpose=True)` is the exact transpose of the cycle, up to rounding.
    """

    # A set-up takes about as long as this many preconditioned Krylov iterations.
    setup_cost = 25.0

    def __init__(
        self, matrix: SparseMatrix, work: Work, coarsening: Callable[[SparseMatrix], Iterator[Level]] = classical_levels
    ) -> None:
        diagonal = matrix.diagonal()
        sign = float(np.sign(diagonal[0]))
        diagonal *= sign
        if not diagonal.min() > 0 or matrix.indices.dtype != np.int32:
            raise SolveFailure("multigrid needs a diagonal of one sign and 32-bit indices")
        work.counts.multigrid_setups += 1
        self._space, self._work = Space(diagonal.size), work
        self._scale = sign / diagonal.max()
        dtype = np.float32 if diagonal.max() <= _SINGLE_RANGE * diagonal.min() else np.float64
        levels = coarsening(matrix if sign > 0 else -matrix)
        level, entries = next(levels), matrix.nnz
        self._order = order = _sweep_order(level)
        self._levels, sizes = [], [matrix.shape[0]]
        for coarser in levels:
            work.untallied().check_time()
            next_order = _sweep_order(coarser)
            self._levels.append(_converted(level, order, next_order, abs(self._scale), dtype))
            level, order = coarser, next_order
            entries += level.matrix.nnz
            sizes.append(order.rows.size)
        if not self._levels:
            raise SolveFailure("the matrix does not coarsen")
        self.cost = _CYCLE_COST * entries
        self._coarsest = pivoted_factors(level.matrix * abs(self._scale), work.untallied())
        self._rhs, self._x = ([np.zeros(size, dtype) for size in sizes] for _ in range(2))

    @functools.cached_property
    def _transposed_levels(self) -> list[_Level]:
        return [
            replace(level, lower=_transposed(level.upper), upper=_transposed(level.lower)) for level in self._levels
        ]

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        self._work.counts.v_cycles += 1
        gather, b, x = _kernels().gather, self._rhs, self._x
        levels = self._transposed_levels if transpose else self._levels
        size = self._space.plain_norm(rhs)
        gather(rhs, self._order.rows, 1 / size if size else 0.0, _FLOOR, b[0])
        for k, level in enumerate(levels):
            level.descend(b[k], x[k], b[k + 1])
        x[-1][:] = self._coarsest.apply(b[-1].astype(np.float64), transpose)
        for k, level in reversed(list(enumerate(levels))):
            level.ascend(b[k], x[k], x[k + 1])
        out = np.empty(rhs.size)
        gather(x[0], self._order.positions, size * self._scale, 0.0, out)
        return out
