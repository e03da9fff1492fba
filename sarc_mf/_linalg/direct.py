"""Sparse LU factorisation, and a forecast of its cost."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .vectors import SparseMatrix, Vector
from .work import SolveFailure, Work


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

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return self._factors.solve(rhs, "T" if transpose else "N")

    def is_positive_definite(self) -> bool:
        """Sylvester's test, for a symmetric matrix factorised without pivoting."""
        factors = self._factors
        return bool(np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0)


@dataclass(frozen=True)
class Forecast:
    """Costs of an LU factorisation, in units of one matrix entry streamed by a kernel."""

    factorise: float
    solve: float
    entries: float

    @property
    def affordable(self) -> bool:
        """SuperLU indexes with 32 bits, and factors beyond this take over 5 GB."""
        return self.entries <= 4e8


def forecast(matrix: SparseMatrix) -> Forecast:
    """Estimate the cost of LU from the width w of the graph, as nested dissection would incur it.

    A graph of n nodes that takes d breadth-first levels to cross has separators of w = n/d nodes.
    The top separators cost w³ operations and w² entries. The constants fit SuperLU on 2-D and 3-D
    grids; no clock is read, so the same input makes the same choice.
    """
    size = matrix.shape[0]
    graph = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    start = int(np.argmax(np.diff(matrix.indptr)))
    for _ in range(2):  # The second search starts from the far end of the first.
        order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start, directed=True)
        start = int(order[-1])
    depth, node = 1, start
    while parents[node] >= 0:
        depth, node = depth + 1, parents[node]
    width, pieces = order.size / depth, size / order.size
    entries = matrix.nnz + size * 8 * math.log2(1 + width) + 100 * pieces * width**2
    return Forecast(factorise=45 * entries + 65 * pieces * width**3, solve=1.7 * entries, entries=entries)
