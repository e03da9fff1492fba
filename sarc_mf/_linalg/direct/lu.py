"""Sparse LU factorisation."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work


class SparseLU:
    """SuperLU's factors of a square matrix."""

    # A factorisation of a two-dimensional block takes about as long as this many solves.
    setup_cost = 30.0

    def __init__(self, matrix: SparseMatrix, work: Work, *, pivot: bool | None = None) -> None:
        """Without pivoting the ordering is symmetric and the fill far less.

        That is the default for a matrix whose diagonal leads each column, within a factor of two.
        """
        work.counts.factorisations += 1
        matrix = scipy.sparse.csc_array(matrix)
        if pivot is None:
            pivot = not np.all(2 * abs(matrix.diagonal()) >= abs(matrix).max(axis=0).toarray().ravel())
        symmetric = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        try:
            self._factors = scipy.sparse.linalg.splu(matrix, **({} if pivot else symmetric))
        except (RuntimeError, MemoryError) as error:
            raise SolveFailure("the matrix is singular, or its factors are too large") from error
        self.entries = self._factors.nnz
        self.cost = 1.7 * self.entries + 1.0

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return self._factors.solve(rhs, "T" if transpose else "N")

    def is_positive_definite(self) -> bool:
        """Sylvester's test, for a symmetric matrix factorised without pivoting."""
        factors = self._factors
        return bool(np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0)
