"""Classical multigrid that is set up and applied on a GPU.

Ruge-Stüben coarsening and Gauss-Seidel sweeps are sequential. In their place are PMIS (De Sterck, Yang and Heys,
2006), which needs interpolation over two steps, and Chebyshev smoothing with ℓ₁ weights (Baker and others, 2011).
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._caching import cached_property
from ..device import HOST, gpu
from ..kernels.loading import compiled, slices
from ..operators.gpu import kernel_form
from ..space import Space, SparseMatrix, Vector, uniform
from ..team import Indefinite, SolveFailure, Work
from .coarsening import require_definite
from .cycle import CYCLE_COST, cycle_type

# Coarsening ends at this many rows, whose inverse is applied as a dense matrix.
_COARSEST = 300
_STRONG = 0.25  # A connection is strong from this share of its row's most negative entry.
# A row of the interpolation is gathered from up to this many points ...
_GATHERED = 16
# ... and keeps this many ...
_MOST_WEIGHTS = 5
# ... from this share of its largest weight up.
_LEAST_WEIGHT = 0.15
# A Galerkin product takes one more band of rows for each so many entries.
_BAND_ENTRIES = 40_000_000
# The inverse roots of Chebyshev's polynomial of degree two on [0.27, 1].
_SMOOTHING = (1.12, 2.65)

# A GPU passes over long arrays about this many times as fast as the host's cores do ...
SPEED_UP = 40.0
# ... but the launches of a Krylov iteration take as long as a pass over this many entries.
_LAUNCHES = 1e7


class _Level(NamedTuple):
    matrix: SparseMatrix
    inverses: Vector  # Of the rows' ℓ₁ norms.
    prolongation: SparseMatrix  # None on the coarsest level.
    restriction: SparseMatrix


def _coarse_points(matrix: SparseMatrix, limits: Vector) -> np.ndarray:
    """The kind of each point. Those on which most others depend go first, and chance breaks ties."""
    xp, kernels, size = gpu().xp, compiled("gpu"), limits.size
    graph = matrix.indptr, matrix.indices, matrix.data, limits
    counts, kinds, beaten = (xp.zeros(size, np.int32) for _ in range(3))
    kernels.count_dependants(size, *graph, counts, kinds)
    ranks, latest, turn = counts + uniform(gpu(), 0, size), xp.zeros(1, np.int32), 0
    while int(latest[0]) == turn:
        turn += 1
        kernels.contest(size, *graph, kinds, beaten, turn, ranks)
        kernels.settle(size, *graph, kinds, beaten, turn, latest)
    return kinds


def _prolongation(matrix: SparseMatrix, limits: Vector) -> SparseMatrix:
    (xp, sparse), kernels, size, number = gpu(), compiled("gpu"), limits.size, matrix.dtype.type
    kinds = _coarse_points(matrix, limits)
    lists = xp.empty((_GATHERED, size), np.int32), xp.empty((_GATHERED, size), number)
    counts, totals = xp.zeros(size + 1, np.int32), xp.empty(size, number)
    graph = matrix.indptr, matrix.indices, matrix.data, limits
    kernels.interpolate(size, *graph, kinds, number(0), *lists, counts[1:], totals)
    kernels.truncate(size, _MOST_WEIGHTS, number(_LEAST_WEIGHT), *lists, counts[1:], totals)
    starts, ends = np.cumsum(counts, dtype=np.int32), np.cumsum(kinds == kernels.COARSE, dtype=np.int32)
    entries = int(starts[-1])
    columns, values = xp.empty(entries, np.int32), xp.empty(entries, number)
    kernels.compress(size, *lists, ends, starts, columns, values)
    return sparse.csr_array((values, columns, starts), shape=(size, int(ends[-1])))


def galerkin_in_bands(restriction: SparseMatrix, matrix: SparseMatrix, prolongation: SparseMatrix, count: int) -> Any:
    """cuSPARSE holds all terms of a product at once, and those are some ten for each entry of the matrix."""
    if count == 1:
        return restriction @ (matrix @ prolongation)
    bands = [restriction[band] @ matrix @ prolongation for band in slices(restriction.shape[0], count)]
    return gpu().csr(gpu().sparse.vstack(bands, format="csr"))


def _levels(matrix: SparseMatrix) -> Iterator[_Level]:
    """Of a matrix with a positive diagonal."""
    xp, number = gpu().xp, matrix.dtype.type
    while True:
        size = matrix.shape[0]
        limits, inverses = xp.empty(size, number), xp.empty(size, number)
        compiled("gpu").measure_rows(
            size, matrix.indptr, matrix.indices, matrix.data, number(_STRONG), limits, inverses
        )
        prolongation = _prolongation(matrix, limits) if size > _COARSEST else None
        if prolongation is None or not 0 < prolongation.shape[1] < 0.9 * size:
            yield _Level(matrix, inverses, None, None)
            return
        restriction = prolongation.T.tocsr()
        yield _Level(matrix, inverses, prolongation, restriction)
        matrix = galerkin_in_bands(restriction, matrix, prolongation, 1 + matrix.nnz // _BAND_ENTRIES)
        if not float(matrix.diagonal().min()) > 0:
            raise Indefinite("a coarse matrix has a diagonal entry that is not positive")


def _dense_inverse(matrix: SparseMatrix) -> SparseMatrix:
    """So small a matrix is inverted sooner on the host."""
    own = HOST.csr(matrix).astype(np.float64)
    require_definite(own)
    factors, pivots, is_singular = scipy.linalg.lapack.dgetrf(own.toarray())
    if is_singular:
        raise SolveFailure("the coarsest matrix is singular")
    inverse = scipy.linalg.lapack.dgetri(factors, pivots)[0]
    return gpu().csr(scipy.sparse.csr_array(inverse.astype(matrix.dtype)))


class _Cycle:
    """A V-cycle, recorded as a CUDA graph: its launches would take several times as long as its arithmetic."""

    _loaded: ClassVar[set[np.dtype]] = set()

    def __init__(self, levels: list[_Level], inverse: SparseMatrix, vectors: list[Any]) -> None:
        """`vectors` holds b, x and scratch for each level. Without an `inverse`, the last level is only smoothed."""
        self._levels, self._inverse, self._vectors = levels, inverse, vectors
        if (number := vectors[0][0].dtype) not in self._loaded:  # Kernels are not to be loaded while it records.
            self._launch(0)
            self._loaded.add(number)
        stream = gpu().xp.cuda.Stream(non_blocking=True)
        with stream:
            stream.begin_capture()
            try:
                self._launch(0)
            finally:
                self.graph = stream.end_capture()

    def _launch(self, depth: int) -> None:
        kernels, level, (b, x, scratch) = compiled("gpu"), self._levels[depth], self._vectors[depth]
        if level.prolongation is None and self._inverse is not None:
            kernels.product(*kernel_form(self._inverse), b, x)
            return
        matrix, number = kernel_form(level.matrix), b.dtype.type
        mild, bold = map(number, _SMOOTHING)
        kernels.smooth_from_zero(b.size, mild, level.inverses, b, scratch)
        kernels.smooth(*matrix, scratch, bold, level.inverses, b, x)
        if level.prolongation is not None:
            coarse_b, coarse_x, _ = self._vectors[depth + 1]
            kernels.add_product(*matrix, x, number(-1), b, scratch)
            kernels.product(*kernel_form(level.restriction), scratch, coarse_b)
            self._launch(depth + 1)
            kernels.add_product(*kernel_form(level.prolongation), coarse_x, number(1), x, x)
        kernels.smooth(*matrix, x, bold, level.inverses, b, scratch)
        kernels.smooth(*matrix, scratch, mild, level.inverses, b, x)


class GpuMultigrid:
    """An approximate inverse of a sparse matrix whose diagonal has one sign, as `Multigrid` is on the host."""

    setup_cost = 100.0

    def __init__(self, matrix: SparseMatrix, space: Space, work: Work) -> None:
        diagonal, (xp, sparse) = matrix.diagonal(), gpu()
        least, largest = sorted((float(diagonal.min()), float(diagonal.max())), key=abs)
        if not least * largest > 0:
            raise SolveFailure("multigrid needs a diagonal of one sign")
        work.counts.multigrid_setups += 1
        self._space, self._work, self._scale = space, work, 1 / largest
        number = cycle_type(abs(least), abs(largest))
        scaled = (self._scale * matrix.data).astype(number), matrix.indices, matrix.indptr
        self._levels = []
        for level in _levels(sparse.csr_array(scaled, shape=matrix.shape)):
            work.check_time()
            self._levels.append(level)
        last = self._levels[-1].matrix
        self._inverse = _dense_inverse(last) if last.shape[0] <= _COARSEST else None
        self._vectors = [[xp.empty(level.inverses.size, number) for _ in range(3)] for level in self._levels]
        self.cost = CYCLE_COST * (sum(level.matrix.nnz for level in self._levels) + _LAUNCHES) / SPEED_UP
        self._cycle = _Cycle(self._levels, self._inverse, self._vectors)

    @cached_property
    def _transposed_cycle(self) -> _Cycle:
        levels = [level._replace(matrix=level.matrix.T.tocsr()) for level in self._levels]
        return _Cycle(levels, None if self._inverse is None else self._inverse.T.tocsr(), self._vectors)

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        self._work.counts.v_cycles += 1
        cycle, (b, x, _) = self._transposed_cycle if transpose else self._cycle, self._vectors[0]
        size = self._space.plain_norm(rhs)  # Single precision has a narrow range.
        np.multiply(rhs, 1 / size if size else 0.0, out=b)
        cycle.graph.launch()
        return np.multiply(x, size * self._scale, dtype=np.float64)
