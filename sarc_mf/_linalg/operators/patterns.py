"""What the entries of a CSR matrix show about it."""

import numpy as np

from ..spaces.vectors import SparseMatrix, Vector


def is_diagonal(matrix: SparseMatrix) -> bool:
    """Whether a CSR matrix stores its whole diagonal and nothing else."""
    if matrix.nnz != matrix.shape[0]:
        return False
    count = np.arange(matrix.nnz, dtype=matrix.indices.dtype)
    return np.array_equal(matrix.indices, count) and np.array_equal(matrix.indptr[:-1], count)


def row_sum_ratios(matrix: SparseMatrix) -> Vector:
    """Row sums over the diagonal: near 0 for a differential operator, and 1 or more for a mass matrix."""
    diagonal = matrix.diagonal()
    return matrix @ np.ones(diagonal.size) / np.where(diagonal != 0, diagonal, np.inf)


def largest_in_rows(matrix: SparseMatrix) -> np.ndarray:
    """The column of the first largest magnitude in each row, none being empty. SciPy's `argmax` loops in Python."""
    sizes, lengths = abs(matrix.data), np.diff(matrix.indptr)
    leading = np.flatnonzero(sizes == np.repeat(np.maximum.reduceat(sizes, matrix.indptr[:-1]), lengths))
    return matrix.indices[leading[np.searchsorted(leading, matrix.indptr[:-1])]].astype(np.intp)
