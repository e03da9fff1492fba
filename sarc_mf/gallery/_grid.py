"""Difference operators on uniform grids. The first array index runs along x₁."""

import functools

import numpy as np
import scipy.sparse

from .._linalg.blocks.solver import BlockSolver
from .._linalg.operators.base import MatrixOperator, narrow_indices
from .._linalg.spaces.vectors import SparseMatrix, Vector
from .._linalg.spaces.work import Work


def interior_points(size: int, dimension: int) -> tuple[float, list[Vector]]:
    """The spacing and the broadcastable coordinates of the unit cube's interior grid points."""
    h = 1 / (size + 1)
    return h, list(np.meshgrid(*[h * np.arange(1, size + 1)] * dimension, indexing="ij", sparse=True))


def along(line: SparseMatrix, axis: int, dimension: int, across: SparseMatrix) -> SparseMatrix:
    """A one-dimensional operator along `axis`, times `across` along every other axis."""
    factors = [line if k == axis else across for k in range(dimension)]
    return narrow_indices(
        scipy.sparse.csr_array(functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors))
    )


def differences(size: int) -> SparseMatrix:
    """The size + 1 differences of a line of values with a zero at each end."""
    return scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size), format="csr")


def laplacian(size: int, dimension: int) -> SparseMatrix:
    """The negative Laplacian times h², with zero boundary values."""
    line, identity = differences(size).T @ differences(size), scipy.sparse.eye_array(size)
    return sum(along(line, axis, dimension, identity) for axis in range(dimension))


def inner(a: Vector, b: Vector) -> float:
    """A sum of products, taken without BLAS so that its threads stay asleep."""
    return float(np.einsum("i,i", a, b))


def scaled_rows(factors: Vector, matrix: SparseMatrix) -> SparseMatrix:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def solved(matrix: SparseMatrix, rhs: Vector) -> Vector:
    solver = BlockSolver(Work())
    solver.use(MatrixOperator(matrix.sorted_indices()))
    return solver.solve(rhs, 1e-12)
