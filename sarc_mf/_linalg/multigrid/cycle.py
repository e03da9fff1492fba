"""A compiled V(1,1)-cycle, over a classical hierarchy or one by smoothed aggregation (Vaněk, Mandel and Brezina, 1996).

pyamg supplies the aggregates and the tentative prolongation. Its own driver draws from NumPy's global random state.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..direct.analysis import with_room
from ..direct.general import pivoted_factors
from ..kernels.loading import TASK_ENTRIES, Schedule, compiled, count_parts, import_quietly, slices
from ..krylov import conjugate_gradients
from ..operators.base import MatrixOperator, diagonal_of, narrow_indices, unsigned_csr
from ..space import Space, SparseMatrix, Vector
from ..team import SolveFailure, Work
from .coarsening import MOST_BANDS, Level, Triple, as_csr, classical_levels, require_definite

# Single precision spans this ratio of diagonal entries with room to spare for the vectors.
_SINGLE_RANGE = 1e10
# The cost of one preconditioned iteration, per entry of the hierarchy.
CYCLE_COST = 4.0
# At most this share of a sweep's rows lie between its bands.
_SEPARATING = 0.12

_COARSEST = 500
# Steps of the power method for the spectral radius.
_POWER_STEPS = 8
# The share by which they may fall short of it.
_SHORTFALL = 0.1
# Each missing near-null vector is what this many preconditioned iterations leave of a random error.
_SEARCH_STEPS = 12


def cycle_type(least: float, largest: float) -> Any:
    """For a matrix with this range of diagonal entries."""
    return np.float32 if largest <= _SINGLE_RANGE * least else np.float64


def _kernels() -> Any:
    return compiled("multigrid")


Spans = list[tuple[int, int]]  # Ranges of rows that threads may take at once.


def _spans(start: int, stop: int, entries: int) -> Spans:
    parts = slices(stop - start, count_parts(entries, TASK_ENTRIES))
    return [(start + part.start, start + part.stop) for part in parts]


class _Order(NamedTuple):
    """The order of a level's forward sweep."""

    rows: Any
    positions: Any  # The inverse of `rows`.
    phases: list[Spans]


def _stages(matrix: SparseMatrix) -> tuple[Any, list[int]]:
    """For each row, the stage of the sweep that it is in; and how many stages each phase has.

    A large level is swept in parts that do not touch, and then in the rows that separate those.
    """
    size, count = matrix.shape[0], min(count_parts(matrix.nnz, 2 * TASK_ENTRIES), MOST_BANDS)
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


class _Rows:
    """A CSR matrix that gains a level at a time. Room that is not written to costs no memory."""

    def __init__(self, room: int, dtype: Any) -> None:
        self._starts, self._used = [np.zeros(1, np.uint32)], 0
        self._columns, self._values = np.empty(room, np.uint32), np.empty(room, dtype)

    def room_for(self, matrix: SparseMatrix) -> Triple:
        if (room := self._used + matrix.nnz) >= 2**31:
            raise SolveFailure("multigrid needs 32-bit indices")
        self._columns, self._values = with_room(self._columns, room), with_room(self._values, room)
        return np.zeros(matrix.shape[0] + 1, np.uint32), self._columns[self._used :], self._values[self._used :]

    def keep(self, part: Triple, first_column: int) -> int:
        """What has been written into that room. It returns the number of entries."""
        starts, columns, _ = part
        count = int(starts[-1])
        columns[:count] += first_column
        self._starts.append(starts[1:] + np.uint32(self._used))
        self._used += count
        return count

    def finished(self) -> Triple:
        for array in (self._columns, self._values):
            array.resize(self._used, refcheck=False)
        return np.concatenate(self._starts), self._columns, self._values


class _Hierarchy:
    """The levels so far, each numbered in the order of its forward sweep, and the phases of a cycle over them."""

    def __init__(self, entries: int, scale: float, dtype: Any) -> None:
        self._scale, self._dtype, self.rows = scale, dtype, 0
        self.matrices = _Rows(2 * entries, dtype), _Rows(2 * entries, dtype), _Rows(entries, dtype)  # L, U and P.
        self.inverse_diagonals: list[Any] = []
        self.down: list[tuple[int, Spans]] = []
        self.up: list[tuple[int, Spans]] = []

    def add(self, level: Level, order: _Order, next_order: _Order) -> None:
        """A row that no later one is joined to has no residual, and the backward sweep overwrites it unread.

        So it takes no part in the transfers. On a five-point grid that is so for all fine points.
        """
        kernels, (lowers, uppers, prolongations) = _kernels(), self.matrices
        first, stop, inverse = self.rows, self.rows + order.rows.size, np.zeros(order.rows.size, self._dtype)
        lower, upper = lowers.room_for(level.matrix), uppers.room_for(level.matrix)
        kernels.split_rows(unsigned_csr(level.matrix), order.rows, order.positions, self._scale, lower, upper, inverse)
        is_joined = upper[0][1:] > upper[0][:-1]
        is_joined[lower[1][: lower[0][-1]]] = True
        weights = prolongations.room_for(level.prolongation)
        kernels.permute_rows(unsigned_csr(level.prolongation), order.rows, next_order.positions, is_joined, weights)
        for rows, part in ((lowers, lower), (uppers, upper)):
            rows.keep(part, first)
        restricted = _spans(stop, stop + next_order.rows.size, prolongations.keep(weights, stop))
        sweeps = [[(first + start, first + end) for start, end in phase] for phase in order.phases]
        joined = first + np.flatnonzero(is_joined)
        ends = ((start, np.searchsorted(joined, end)) for phase in sweeps for start, end in phase)
        transferred = [(start, max(int(joined[end - 1]) + 1 if end else 0, start)) for start, end in ends]
        kinds = compiled("cycle")
        self.down += [(kinds.SWEEP, spans) for spans in sweeps]
        self.down += [(kinds.RESIDUAL, transferred), (kinds.RESTRICT, restricted)]
        self.up[:0] = [(kinds.PROLONG, transferred), *((kinds.SWEEP_BACK, spans) for spans in reversed(sweeps))]
        self.inverse_diagonals.append(inverse)
        self.rows = stop


def _schedule(phases: list[tuple[int, Spans]], entries: int) -> Schedule:
    return Schedule([[(kind, *span) for span in spans] for kind, spans in phases], entries)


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
        diagonal = diagonal_of(matrix)
        sign = float(np.sign(diagonal[0]))
        diagonal *= sign
        if not diagonal.min() > 0 or matrix.indices.dtype != np.int32:
            raise SolveFailure("multigrid needs a diagonal of one sign and 32-bit indices")
        work.counts.multigrid_setups += 1
        self._space, self._work = Space(diagonal.size), work
        self._scale = sign / diagonal.max()
        dtype = cycle_type(diagonal.min(), diagonal.max())
        levels = coarsening(matrix if sign > 0 else -matrix)
        level, entries = next(levels), matrix.nnz
        self._order = order = _sweep_order(level)
        hierarchy = _Hierarchy(entries, abs(self._scale), dtype)
        for coarser in levels:
            work.untallied().check_time()
            hierarchy.add(level, order, next_order := _sweep_order(coarser))
            level, order = coarser, next_order
            entries += level.matrix.nnz
        if not hierarchy.rows:
            raise SolveFailure("the matrix does not coarsen")
        self.cost = CYCLE_COST * entries
        self._coarsest = pivoted_factors(level.matrix * abs(self._scale), work.untallied())
        self._take_up(hierarchy, hierarchy.rows + order.rows.size, entries)

    def _take_up(self, hierarchy: _Hierarchy, rows: int, entries: int) -> None:
        lower, upper, prolongation = (each.finished() for each in hierarchy.matrices)
        restriction = np.zeros(rows + 2, np.uint32), np.empty_like(prolongation[1]), np.empty_like(prolongation[2])
        _kernels().negative_transpose(prolongation, restriction)
        self._matrices, self._last = (lower, upper, prolongation, restriction), slice(hierarchy.rows, rows)
        self._vectors = np.zeros((4, rows), lower[2].dtype)  # The inverse diagonal, b, x and the residual.
        np.concatenate(hierarchy.inverse_diagonals, out=self._vectors[0, : hierarchy.rows])
        kinds, spans = compiled("cycle"), _spans(0, self._space.size, 2 * self._space.size)
        self._down = _schedule([(kinds.READ, spans), *hierarchy.down], entries)
        self._up = _schedule([*hierarchy.up, (kinds.WRITE, spans)], entries)

    @cached_property
    def _transposed_matrices(self) -> tuple[Triple, ...]:
        lower, upper, *transfers = self._matrices
        return _transposed(upper), _transposed(lower), *transfers

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        self._work.counts.v_cycles += 1
        run, vectors = compiled("cycle").run, self._vectors
        matrices = self._transposed_matrices if transpose else self._matrices
        size, out = self._space.plain_norm(rhs), np.empty(rhs.size)
        self._down.run(run, matrices, vectors, self._order.rows, np.ascontiguousarray(rhs), 1 / size if size else 0.0)
        vectors[2, self._last] = self._coarsest.apply(vectors[1, self._last].astype(np.float64), transpose)
        self._up.run(run, matrices, vectors, self._order.positions, out, size * self._scale)
        return out


def _spectral_radius(matrix: SparseMatrix, inverse_diagonal: np.ndarray) -> float:
    operator, space = MatrixOperator(matrix), Space(matrix.shape[0])
    vector, length = space.random(0), 1.0
    for _ in range(_POWER_STEPS):
        vector = inverse_diagonal * operator.apply(vector / length)
        length = space.plain_norm(vector) or 1.0
    return length / (1 - _SHORTFALL)


def _levels(matrix: SparseMatrix, modes: np.ndarray, width: int, is_definite: bool) -> Iterator[Level]:
    """Each node has `width` rows, which are neighbours."""
    aggregation = import_quietly("pyamg").aggregation
    while (size := matrix.shape[0]) > _COARSEST:
        blocks = matrix.tobsr((width, width))
        links = np.ones(blocks.indices.size), blocks.indices, blocks.indptr
        graph = scipy.sparse.csr_array(links, (size // width,) * 2)
        aggregates = aggregation.standard_aggregation(as_csr(graph).astype(np.float64))[0]
        if not (aggregates.nnz and aggregates.shape[1] * modes.shape[1] < 0.9 * size):
            break
        tentative, modes = aggregation.fit_candidates(aggregates, modes)
        inverse, tentative = 1 / matrix.diagonal(), scipy.sparse.bsr_array(tentative)
        smoothed = blocks @ tentative
        weights = 4 / 3 / _spectral_radius(matrix, inverse) * inverse.reshape(-1, width, 1)
        smoothed.data *= np.repeat(weights, np.diff(smoothed.indptr), axis=0)
        prolongation = tentative - smoothed
        yield Level(matrix, as_csr(prolongation), np.ones(size, bool))
        matrix, width = as_csr(prolongation.T @ (blocks @ prolongation)), modes.shape[1]
        diagonal = matrix.diagonal()  # An aggregate that is too small for its modes leaves empty rows.
        if not diagonal.all():
            matrix = as_csr(matrix + scipy.sparse.diags_array(np.where(diagonal, 0.0, diagonal.mean())))
    if is_definite:
        require_definite(matrix)
    yield Level(matrix, None, np.ones(matrix.shape[0], bool))


def aggregation_levels(
    matrix: SparseMatrix, nodes: np.ndarray, modes: np.ndarray, is_definite: bool
) -> Iterator[Level]:
    """`nodes` lists the rows of each node, and the columns of `modes` are near-null vectors."""
    order = nodes.ravel()
    if np.all(order[1:] > order[:-1]):
        yield from _levels(matrix, modes, nodes.shape[1], is_definite)
        return
    levels = _levels(as_csr(matrix[order][:, order]), modes[order], nodes.shape[1], is_definite)
    _, prolongation, coarse = next(levels)
    yield Level(matrix, None if prolongation is None else as_csr(prolongation[np.argsort(order)]), coarse)
    yield from levels


def aggregation_multigrid(
    matrix: SparseMatrix, nodes: np.ndarray | None, modes: np.ndarray | None, work: Work, is_definite: bool = True
) -> Multigrid:
    """Without `modes`, those of a vector field are its translations, and rotations that are found adaptively.

    A cycle that knows only the translations is slow on errors that look like rotations in each aggregate, so those
    are what it leaves of a random one (Brezina et al., 2004).
    """
    space = Space(matrix.shape[0])
    nodes = np.arange(space.size, dtype=np.int64)[:, None] if nodes is None else nodes

    def built(modes: np.ndarray) -> Multigrid:
        coarsening = functools.partial(aggregation_levels, nodes=nodes, modes=modes, is_definite=is_definite)
        return Multigrid(matrix, work, coarsening)

    if modes is not None:
        return built(modes)
    width, product = nodes.shape[1], MatrixOperator(matrix).apply
    modes = np.zeros((space.size, width))
    modes[nodes, np.arange(width, dtype=np.int64)] = 1.0
    cycle, found = built(modes), []
    for seed in range(min(width * (width - 1) // 2, 3)):
        error = space.random(seed)
        error -= conjugate_gradients(product, cycle.apply, product(error), 0.0, _SEARCH_STEPS, space, work).x
        found.append(error / (abs(error).max() or 1.0))
    if found:
        del cycle
        return built(np.column_stack([modes, *found]))
    return cycle
