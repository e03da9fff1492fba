"""A compiled V(1,1)-cycle over an algebraic multigrid hierarchy."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..direct.general import pivoted_factors
from ..kernels.loading import compiled
from ..kernels.threads import count_parts, each, slices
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
# A sweep has at most this many parts, and at most the second share of its rows between them.
_MOST_PARTS, _SEPARATING = 8, 0.12

Triple = tuple[Any, Any, Any]


def _kernels() -> Any:
    return compiled("multigrid")


Spans = list[tuple[int, int]]  # Ranges of rows that threads may take at once.


def _spans(size: int, entries: int) -> Spans:
    return [(part.start, part.stop) for part in slices(size, count_parts(entries))]


def _over(spans: Spans, kernel: Callable[..., None], *arguments: Any) -> None:
    if len(spans) == 1:
        kernel(*arguments, *spans[0])
    else:
        each(kernel, [(*arguments, *span) for span in spans])


class _Order(NamedTuple):
    """The order of a level's forward sweep."""

    rows: Any
    positions: Any  # The inverse of `rows`.
    phases: list[Spans]


def _stages(matrix: SparseMatrix) -> tuple[Any, list[int]]:
    """For each row, the stage of the sweep that it is in; and how many stages each phase has.

    A large level is swept in parts that do not touch, and then in the rows that separate those.
    """
    size, count = matrix.shape[0], min(count_parts(matrix.nnz), _MOST_PARTS)
    while count > 1:
        lengths = [part.stop - part.start for part in slices(size, count)]
        parts, separates = np.repeat(np.arange(count, dtype=np.uint8), lengths), np.zeros(size, bool)
        touch = _kernels().find_separators(*unsigned_csr(matrix)[:2], parts, separates)
        if (share := np.count_nonzero(separates) / size) <= _SEPARATING:
            parts[separates] = count if touch else count - 1 + parts[separates]
            return parts, [count, 1 if touch else count - 1]
        count //= 2 if share < 3 * _SEPARATING else 4
    return np.zeros(size, np.uint8), [1]


def _sweep_order(level: Level) -> _Order:
    """Coarse points go first, which smooths better and frees neighbouring rows from waiting for each other."""
    size = level.coarse.size
    stages, counts = (np.zeros(size, np.uint8), [1]) if level.prolongation is None else _stages(level.matrix)
    rows = np.argsort(2 * stages + ~level.coarse, kind="stable").astype(np.uint32)
    positions = np.empty_like(rows)
    positions[rows] = np.arange(size, dtype=np.uint32)
    ends = [int(np.count_nonzero(stages < stage)) for stage in range(sum(counts) + 1)]
    spans = itertools.pairwise(ends)
    return _Order(rows, positions, [list(itertools.islice(spans, count)) for count in counts])


@dataclass(frozen=True)
class _Level:
    """One level, numbered in the order of its forward sweep."""

    lower: Triple
    upper: Triple
    inverse_diagonal: Any
    prolongation: Triple
    restriction: Triple  # −Pᵀ, as a sweep from zero leaves the residual −U x.
    phases: list[Spans]
    transferred: Spans  # The other rows have no part in P.

    def descend(self, rhs: Any, x: Any, scratch: Any, coarse_rhs: Any) -> None:
        """Smooth from zero and restrict the residual, in one pass over the matrix."""
        kernels, restriction = _kernels(), self.restriction
        for spans in self.phases:
            _over(spans, kernels.sweep_from_zero, self.lower, self.inverse_diagonal, rhs, x)
        _over(self.transferred, kernels.product, self.upper, x, scratch)
        _over(_spans(coarse_rhs.size, 2 * restriction[1].size), kernels.product, restriction, scratch, coarse_rhs)

    def ascend(self, rhs: Any, x: Any, coarse_x: Any) -> None:
        """Add the coarse correction, and smooth in the reverse order."""
        kernels = _kernels()
        _over(self.transferred, kernels.prolong, self.prolongation, coarse_x, x)
        for spans in reversed(self.phases):
            _over(spans, kernels.sweep_back, self.lower, self.upper, self.inverse_diagonal, rhs, x)


def _room_for(matrix: SparseMatrix, dtype: Any) -> Triple:
    return (
        np.zeros(matrix.shape[0] + 1, np.uint32),
        np.empty(matrix.nnz, np.uint32),
        np.empty(matrix.nnz, dtype),
    )


def _trimmed(part: Triple) -> Triple:
    for array in part[1:]:
        array.resize(part[0][-1], refcheck=False)
    return part


def _converted(level: Level, order: _Order, next_order: _Order, scale: float, dtype: Any) -> _Level:
    """A row that no later one is joined to has no residual, and the backward sweep overwrites it unread.

    So it takes no part in the transfers. On a five-point grid that is so for all fine points.
    """
    kernels, inverse = _kernels(), np.zeros(order.rows.size, dtype)
    lower, upper, prolongation = (_room_for(each, dtype) for each in (level.matrix, level.matrix, level.prolongation))
    kernels.split_rows(unsigned_csr(level.matrix), order.rows, order.positions, scale, lower, upper, inverse)
    is_joined = upper[0][1:] > upper[0][:-1]
    is_joined[_trimmed(lower)[1]] = True
    kernels.permute_rows(unsigned_csr(level.prolongation), order.rows, next_order.positions, is_joined, prolongation)
    _, columns, weights = _trimmed(prolongation)
    restriction = np.zeros(next_order.rows.size + 2, np.uint32), np.empty_like(columns), np.empty_like(weights)
    kernels.negative_transpose(prolongation, restriction)
    joined = np.flatnonzero(is_joined)
    spans = [span for phase in order.phases for span in phase]
    ends = ((start, np.searchsorted(joined, stop)) for start, stop in spans)
    transferred = [(start, max(int(joined[end - 1]) + 1 if end else 0, start)) for start, end in ends]
    return _Level(lower, _trimmed(upper), inverse, prolongation, restriction, order.phases, transferred)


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
        out, spans = np.empty(rhs.size), _spans(rhs.size, 2 * rhs.size)
        _over(spans, gather, rhs, self._order.rows, 1 / size if size else 0.0, _FLOOR, b[0])
        for k, level in enumerate(levels):
            level.descend(b[k], x[k], out.view(b[0].dtype), b[k + 1])
        x[-1][:] = self._coarsest.apply(b[-1].astype(np.float64), transpose)
        for k, level in reversed(list(enumerate(levels))):
            level.ascend(b[k], x[k], x[k + 1])
        _over(spans, gather, x[0], self._order.positions, size * self._scale, 0.0, out)
        return out
