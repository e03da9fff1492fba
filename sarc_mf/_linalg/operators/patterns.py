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


def is_elliptic(matrix: SparseMatrix) -> bool:
    """Whether it looks like a scalar elliptic operator, which classical multigrid suits.

    Its diagonal has one sign, the other entries mostly have the other, and most of them have a mirror image.
    """
    diagonal = matrix.diagonal()
    if not (diagonal * diagonal[0]).min() > 0:
        return False
    sizes, weight = abs(matrix), float(abs(diagonal).sum())
    others, signed = float(sizes.sum()) - weight, float(matrix.sum() * np.sign(diagonal[0])) - weight
    return 0 < others <= 2 * weight and signed < -0.4 * others and abs(sizes - sizes.T).sum() <= 0.5 * others


def dominance_lacking(matrix: SparseMatrix) -> Vector:
    """What the diagonal of a symmetric matrix lacks for Gershgorin's test to prove it positive semidefinite."""
    diagonal = matrix.diagonal()
    others = 0.0 if is_diagonal(matrix) else (1 - 1e-12) * (abs(matrix) @ np.ones(diagonal.size) - abs(diagonal))
    return np.maximum(others - diagonal, 0.0)
