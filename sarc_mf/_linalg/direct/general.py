"""Factors of a square sparse matrix that need not be symmetric, at a cost that is known beforehand.

SciPy's SuperLU has no forecast of its fill, orders the matrix every time, is two to five times as slow, cannot be
interrupted, and may corrupt the heap on a singular matrix.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from ..kernels.loading import compiled
from ..operators.base import rows_of
from ..space import SparseMatrix, Vector
from ..team import SolveFailure, Work
from .analysis import inverse_permutation, pivot_groups, with_room
from .ldl import SymmetricFactors, SymmetricPattern

# A band goes to LAPACK, which needs no compilation, if that takes at most this many operations ...
_BAND_WORK = 5e8
# ... and this many entries.
_BAND_ENTRIES = 5e6


class Band:
    """A pattern in the order of Cuthill and McKee, reversed."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.size = matrix.shape[0]
        graph = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph).astype(np.intp)
        self.position = inverse_permutation(self.order)
        self._columns = self.position[matrix.indices]
        self._offsets = self.position[rows_of(matrix)] - self._columns
        self.width = int(abs(self._offsets).max(initial=0))
        self.operations = self.size * self.width**2

    @property
    def is_narrow(self) -> bool:
        return self.operations <= _BAND_WORK and self.size * self.width <= _BAND_ENTRIES

    def packed(self, data: Vector, above: int) -> Vector:
        """As LAPACK stores it, with this many diagonals above the main one."""
        band, kept = np.zeros((self.size, above + 1 + self.width)), self._offsets >= -above
        band.ravel()[(self._columns * band.shape[1] + above + self._offsets)[kept]] = data[kept]
        return band.T

    def cholesky(self, data: Vector) -> Vector | None:
        """None unless the matrix is positive definite."""
        factor, has_failed = scipy.linalg.lapack.dpbtrf(self.packed(data, 0), lower=True, overwrite_ab=True)
        return None if has_failed else factor


class BandFactors:
    """Cholesky's if they exist, and else LU. LAPACK's solve allows for exchanged rows, at twice the cost of BLAS's."""

    setup_cost = 15.0  # In solves.

    def __init__(self, band: Band, data: Vector, is_symmetric: bool, work: Work) -> None:
        work.counts.factorisations += 1
        self._order, self._position, self._width = band.order, band.position, band.width
        self.cost, width = (3 * band.width + 1) * band.size + 1.0, band.width
        self._lower = band.cholesky(data) if is_symmetric else None
        self._upper = self._pivots = None
        if self._lower is not None:
            return
        lu, pivots, is_singular = scipy.linalg.lapack.dgbtrf(band.packed(data, 2 * width), width, width, overwrite_ab=1)
        if is_singular:
            raise SolveFailure("the matrix is singular")
        if np.array_equal(pivots, np.arange(band.size, dtype=np.int64)):
            self._lower, self._upper = np.asfortranarray(lu[2 * width :]), np.asfortranarray(lu[width : 2 * width + 1])
        else:
            self._lower, self._pivots = lu, pivots

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        x, width, lapack = rhs[self._order], self._width, scipy.linalg.lapack
        if self._pivots is not None:
            x = lapack.dgbtrs(self._lower, width, width, x, self._pivots, trans=int(transpose), overwrite_b=True)[0]
        elif self._upper is None:
            x = lapack.dpbtrs(self._lower, x, lower=True, overwrite_b=True)[0]
        else:
            for triangle, is_lower in [(self._lower, 1), (self._upper, 0)][:: -1 if transpose else 1]:
                kind = {"lower": is_lower, "diag": is_lower, "trans": int(transpose)}
                x = scipy.linalg.blas.dtbsv(width, triangle, x, overwrite_x=True, **kind)
        return x[self._position]


class EmbeddedFactors:
    """L D Lᵀ of [[0, Aᵀ], [A, 0]], whose 2 × 2 pivots are those of an LU factorisation of A."""

    def __init__(self, matrix: SparseMatrix, work: Work) -> None:
        self._size = size = matrix.shape[0]
        groups = functools.partial(pivot_groups, matrix, np.arange(size, 2 * size, dtype=np.int64), 2 * size)
        pattern = SymmetricPattern.after(None, size + rows_of(matrix), matrix.indices, groups, work)
        self._factors = SymmetricFactors(pattern, matrix.data, work)
        if self._factors.dependent.size:
            raise SolveFailure("the matrix is singular")
        self.cost, self.setup_cost = 2.0 * pattern.analysis.entries, pattern.analysis.solves_per_factorisation

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        zero = np.zeros(self._size)
        if transpose:
            return self._factors.estimate(np.concatenate([rhs, zero]))[self._size :]
        return self._factors.estimate(np.concatenate([zero, rhs]))[: self._size]


def pivoted_factors(
    matrix: SparseMatrix, work: Work, band: Band | None = None, is_symmetric: bool = False
) -> BandFactors | EmbeddedFactors:
    """The factors of a CSR matrix, or `SolveFailure`."""
    band = band or Band(matrix)
    return BandFactors(band, matrix.data, is_symmetric, work) if band.is_narrow else EmbeddedFactors(matrix, work)


def symmetric_factors(matrix: SparseMatrix, work: Work) -> tuple[SymmetricFactors, np.ndarray]:
    """Those of a symmetric CSR matrix, and each row's position in the order of elimination."""
    rows = rows_of(matrix)
    lower = matrix.indices <= rows
    singles = functools.partial(np.arange, matrix.shape[0], dtype=np.int64)
    pattern = SymmetricPattern.after(None, rows[lower], matrix.indices[lower], singles, work)
    return SymmetricFactors(pattern, matrix.data[lower], work), pattern.analysis.position


def is_positive_definite(matrix: SparseMatrix, work: Work) -> bool:
    """For a symmetric CSR matrix."""
    band = Band(matrix)
    if band.is_narrow:
        return band.cholesky(matrix.data) is not None
    factors, _ = symmetric_factors(matrix, work)
    return not (factors.negative or factors.dependent.size)


class UnsymmetricFactors:
    """L D U. A zero pivot makes the solutions infinite, so the caller must test one."""

    def __init__(self, pattern: SymmetricPattern, data: Vector, is_below: np.ndarray, work: Work) -> None:
        """`is_below` marks the entries of `data` that `pattern` has mirrored."""
        work.counts.factorisations += 1
        analysis, kernels = pattern.analysis, compiled("multifrontal")
        size, fronts, width = analysis.position.size, analysis.children.size, int(analysis.widths.max())
        values = (np.bincount(pattern.slots, data * side, pattern.indices.size) for side in (~is_below, is_below))
        matrix = (pattern.indptr, pattern.indices, *values)
        tree = (analysis.starts, analysis.children, analysis.parents)
        self._triangles: tuple[Vector, ...] = np.empty(analysis.entries + 1), np.empty(analysis.entries + 1)
        self._rest = np.empty(analysis.widths.sum(), np.uint32), np.empty((fronts, 2), np.int64), np.empty((size, 2))
        self._position, self._ones, self._widest = analysis.position, np.ones(size), width
        lists = (np.full(size, -1, np.int64), np.empty(size, np.uint64), np.empty((fronts, 3), np.int64))
        at = np.zeros(7, np.int64)
        stack, room = np.empty(width * width), np.empty(width * width)
        scratch = np.empty(2 * kernels.PANEL * width + kernels.TILE**2)
        while at[0] < fronts:
            work.check_time()
            if kernels.factorise_ldu(matrix, tree, (*self._triangles, *self._rest), (*lists, stack, room, scratch), at):
                stack = with_room(stack, at[2] + width * width)
        widths, pivots = self._rest[1].T
        self._triangles = tuple(each[: np.sum(pivots * (2 * widths - pivots - 1)) // 2] for each in self._triangles)
        self._rest = self._rest[0][: widths.sum()], *self._rest[1:]

    def estimate(self, rhs: Vector, transpose: bool = False) -> Vector:
        """The solution without refinement."""
        kernels, x, out = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size)
        kernels.scatter(np.ascontiguousarray(rhs), self._ones, self._position, x)
        lower, upper = self._triangles[:: -1 if transpose else 1]
        kernels.forward(lower, *self._rest, x, scratch := np.empty(self._widest))
        kernels.backward(upper, *self._rest[:2], x, scratch)
        kernels.gather(x, self._ones, self._position, out)
        return out
