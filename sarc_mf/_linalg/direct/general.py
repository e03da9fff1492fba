"""Factors of any square sparse matrix, with pivoting, at a cost that is known beforehand.

SciPy's SuperLU has no forecast of its fill, cannot be interrupted, and may corrupt the heap on a singular matrix.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from ..operators.patterns import rows_of
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work
from .analysis import inverse_permutation, pivot_groups
from .ldl import SymmetricFactors, SymmetricPattern

# A band is factorised by LAPACK, which needs no compilation, if that takes at most this many operations and entries.
_BAND_WORK, _BAND_ENTRIES = 5e8, 5e6


class _Band:
    """A matrix in the order of Cuthill and McKee, reversed."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.size = matrix.shape[0]
        graph = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
        self.position = inverse_permutation(self.order)
        self._columns, self._data = self.position[matrix.indices], matrix.data
        self._offsets = self.position[rows_of(matrix)] - self._columns
        self.width = int(abs(self._offsets).max(initial=0))

    @property
    def is_narrow(self) -> bool:
        return self.size * self.width**2 <= _BAND_WORK and self.size * self.width <= _BAND_ENTRIES

    def packed(self, above: int) -> Vector:
        """As LAPACK stores it, with this many diagonals above the main one."""
        band, kept = np.zeros((above + 1 + self.width, self.size), order="F"), self._offsets >= -above
        band[above + self._offsets[kept], self._columns[kept]] = self._data[kept]
        return band


class BandFactors:
    setup_cost = 15.0  # In solves.

    def __init__(self, band: _Band, work: Work) -> None:
        work.counts.factorisations += 1
        self._order, self._position, self._width = band.order, band.position, band.width
        packed = band.packed(2 * band.width)
        self._lu, self._pivots, is_singular = scipy.linalg.lapack.dgbtrf(
            packed, band.width, band.width, overwrite_ab=True
        )
        if is_singular:
            raise SolveFailure("the matrix is singular")
        self.cost = packed.size + 1.0

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        arguments = self._lu, self._width, self._width, rhs[self._order], self._pivots
        return scipy.linalg.lapack.dgbtrs(*arguments, trans=int(transpose), overwrite_b=True)[0][self._position]


class EmbeddedFactors:
    """L D Lᵀ of [[0, Aᵀ], [A, 0]], whose 2 × 2 pivots are those of an LU factorisation of A."""

    def __init__(self, matrix: SparseMatrix, work: Work) -> None:
        self._size = size = matrix.shape[0]
        groups = functools.partial(pivot_groups, matrix, np.arange(size, 2 * size), 2 * size)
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


def pivoted_factors(matrix: SparseMatrix, work: Work) -> BandFactors | EmbeddedFactors:
    """The factors of a CSR matrix, or `SolveFailure`."""
    band = _Band(matrix)
    return BandFactors(band, work) if band.is_narrow else EmbeddedFactors(matrix, work)


def symmetric_factors(matrix: SparseMatrix, work: Work) -> tuple[SymmetricFactors, np.ndarray]:
    """Those of a symmetric CSR matrix, and each row's position in the order of elimination."""
    rows = rows_of(matrix)
    lower = matrix.indices <= rows
    singles = functools.partial(np.arange, matrix.shape[0])
    pattern = SymmetricPattern.after(None, rows[lower], matrix.indices[lower], singles, work)
    return SymmetricFactors(pattern, matrix.data[lower], work), pattern.analysis.position


def is_positive_definite(matrix: SparseMatrix, work: Work) -> bool:
    """For a symmetric CSR matrix."""
    band = _Band(matrix)
    if band.is_narrow:
        return scipy.linalg.lapack.dpbtrf(band.packed(0), lower=True, overwrite_ab=True)[1] == 0
    factors, _ = symmetric_factors(matrix, work)
    return not (factors.negative or factors.dependent.size)
