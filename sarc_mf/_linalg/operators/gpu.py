"""Matrices on a GPU."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._caching import cached_property
from ..device import gpu, is_on_gpu
from ..kernels.loading import compiled
from ..space import SparseMatrix, Vector
from .base import (
    MatrixOperator,
    Operator,
    StoredOperator,
    is_diagonal,
    named_blocks,
    narrow_indices,
    no_tally,
    with_data,
)

# A row with more entries is cut into segments.
_SEGMENT = 2048


def kernel_form(matrix: SparseMatrix) -> tuple[Any, ...]:
    """The number of threads for a product, and the arguments with which its kernels begin."""
    shift = compiled("gpu").sharing(matrix.nnz, matrix.shape[0])
    return matrix.shape[0] << shift, matrix.indptr, matrix.indices, matrix.data, shift, matrix.dtype.type(0)


class _Products:
    """What all copies of one operator share."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = matrix

    @cached_property
    def is_diagonal(self) -> bool:
        return self.matrix.shape[0] == self.matrix.shape[1] and is_diagonal(self.matrix)

    @cached_property
    def transposed(self) -> "_Products":
        """It is stored, as threads that scatter their terms would not add them in one order."""
        return _Products(self.matrix.T.tocsr())

    @cached_property
    def _factors(self) -> list[SparseMatrix]:
        """A few threads would be left alone with a long row. So its segments are rows first, and are then added."""
        (xp, sparse), matrix = gpu(), self.matrix
        if matrix.shape[1] <= _SEGMENT or not (matrix.indptr[1:] - matrix.indptr[:-1] > _SEGMENT).any():
            return [matrix]
        starts = np.sort(np.concatenate([matrix.indptr, xp.arange(0, matrix.nnz, _SEGMENT, matrix.indptr.dtype)]))
        count, firsts = starts.size - 1, np.searchsorted(starts, matrix.indptr).astype(starts.dtype)
        firsts[-1] = count
        segments = sparse.csr_array((matrix.data, matrix.indices, starts), shape=(count, matrix.shape[1]))
        adding = xp.ones(count), xp.arange(count, dtype=starts.dtype), firsts
        return [segments, sparse.csr_array(adding, shape=(matrix.shape[0], count))]

    def apply(self, vector: Vector) -> Vector:
        if self.is_diagonal:
            return self.matrix.data * vector
        vector = gpu().xp.ascontiguousarray(vector)
        for factor in self._factors:
            compiled("gpu").product(*kernel_form(factor), vector, image := gpu().xp.empty(factor.shape[0]))
            vector = image
        return vector


class GpuMatrix(StoredOperator):
    """A CSR matrix of CuPy's that the solver owns."""

    def __init__(self, own: SparseMatrix, tally: Callable[[], None] = no_tally) -> None:
        self.shape, self.tally, self._products = own.shape, tally, _Products(narrow_indices(own))

    @property
    def own(self) -> SparseMatrix:
        return self._products.matrix

    @property
    def is_resident(self) -> bool:
        return True

    @property
    def is_diagonal(self) -> bool:
        return self._products.is_diagonal

    def from_own(self, own: SparseMatrix) -> "GpuMatrix":
        return GpuMatrix(own)

    def has_entries_of(self, other: Operator) -> bool:
        return isinstance(other, GpuMatrix) and self.own is other.own

    def apply(self, vector: Vector) -> Vector:
        self.tally()
        return self._products.apply(vector)

    def adjoint(self, vector: Vector) -> Vector:
        self.tally()
        return (self._products if self.is_diagonal else self._products.transposed).apply(vector)

    def diagonal(self) -> Vector:
        return self.own.data.copy() if self.is_diagonal else self.own.diagonal()

    def shifted(self, diagonal: Vector) -> StoredOperator:
        own, (xp, sparse) = self.own, gpu()
        data, is_lacking = own.data.copy(), xp.zeros(1, np.int32)
        compiled("gpu").shift_diagonal(diagonal.size, own.indptr, own.indices, diagonal, data, is_lacking)
        if not int(is_lacking[0]):
            return self._with_own(with_data(own, data))
        places = xp.arange(diagonal.size + 1, dtype=np.int32)
        return self._with_own(own + sparse.csr_array((diagonal, places[:-1], places), shape=self.shape))


class GpuArray(Operator):
    """A dense matrix, which serves there only for its products."""

    def __init__(self, array: Any, tally: Callable[[], None]) -> None:
        self.shape, self._array, self._tally = array.shape, array, tally

    @property
    def has_entries(self) -> bool:
        return True

    def apply(self, vector: Vector) -> Vector:
        self._tally()
        return self._array.dot(vector)

    def adjoint(self, vector: Vector) -> Vector:
        self._tally()
        return vector.dot(self._array)

    def scaled(self, left: Vector | float, right: Vector | float) -> "GpuArray":
        return GpuArray((self._array.T * left).T * right, self._tally)


def has_entries_on_gpu(operator: Operator | None) -> bool:
    """Whether the host would get it as a matrix."""
    if operator is None:
        return False
    return all(isinstance(block, GpuMatrix | GpuArray) for block in named_blocks(operator).values())


def sparse_operator(matrix: SparseMatrix, tally: Callable[[], None] = no_tally) -> StoredOperator:
    """For a CSR matrix on either device."""
    return GpuMatrix(matrix, tally) if is_on_gpu(matrix.data) else MatrixOperator(matrix, tally)
