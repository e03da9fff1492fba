"""What the entries of a CSR matrix show about it."""

import copy
from typing import Any

import numpy as np
import scipy.sparse

from ..spaces.vectors import SparseMatrix, Vector, are_equal

# A sparse matrix is factorised as dense if it has no more places than this ...
_DENSE_PLACES = 40_000
# ... or is at least this full.
_DENSE_SHARE = 0.25


def is_full(matrix: Any) -> bool:
    return not scipy.sparse.issparse(matrix) or matrix.nnz >= _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]


def is_dense(matrix: Any) -> bool:
    return is_full(matrix) or matrix.shape[0] * matrix.shape[1] <= _DENSE_PLACES


def rows_of(matrix: SparseMatrix) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def same_pattern(a: SparseMatrix, b: SparseMatrix) -> bool:
    return all(are_equal(x, y) for x, y in ((a.indptr, b.indptr), (a.indices, b.indices)))


def with_data(matrix: SparseMatrix, data: Vector) -> SparseMatrix:
    """Other entries in the same pattern. SciPy's constructor would check it again, which takes five times as long."""
    other = copy.copy(matrix)
    other.data = data
    return other


def is_diagonal(matrix: SparseMatrix) -> bool:
    """Whether a CSR matrix stores its whole diagonal and nothing else."""
    if matrix.nnz != matrix.shape[0]:
        return False
    starts = matrix.indptr  # As many rows as entries, and none of them empty.
    return np.array_equal(matrix.indices, starts[:-1]) and bool((starts[1:] > starts[:-1]).all())


def vector_components(matrix: SparseMatrix) -> np.ndarray | None:
    """If the matrix couples the components of a vector field, its rows by node and component.

    Components may alternate, or follow each other. A constant in any one of them must leave most rows at rest, as a
    translation does in elasticity. A sample of rows decides.
    """
    size = matrix.shape[0]
    if min(np.count_nonzero(matrix.data > 0), np.count_nonzero(matrix.data < 0)) <= size:  # As in an M-matrix.
        return None
    rows = np.random.default_rng(0).integers(size, size=300)
    sample = matrix[rows]
    whole = abs(sample).sum(axis=1)
    for width in (width for width in (3, 2) if size % width == 0):
        for nodes in (np.arange(size).reshape(-1, width), np.arange(size).reshape(width, -1).T):
            component = np.empty(size, np.intp)
            component[nodes] = np.arange(width)
            keys, length = rows_of(sample) * width + component[sample.indices], rows.size * width
            sums, sizes = (
                np.bincount(keys, each, length).reshape(-1, width) for each in (sample.data, abs(sample.data))
            )
            others = whole - sizes[np.arange(rows.size), component[rows]]
            if np.mean((abs(sums).sum(axis=1) < 0.1 * others) & (others > 0.03 * whole)) > 0.5:
                return nodes
    return None


def largest_in_rows(matrix: SparseMatrix) -> np.ndarray:
    """The column of the first largest magnitude in each row, none being empty. SciPy's `argmax` loops in Python."""
    sizes, lengths = abs(matrix.data), np.diff(matrix.indptr)
    leading = np.flatnonzero(sizes == np.repeat(np.maximum.reduceat(sizes, matrix.indptr[:-1]), lengths))
    return matrix.indices[leading[np.searchsorted(leading, matrix.indptr[:-1])]].astype(np.intp)
