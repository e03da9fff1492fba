"""A sparse matrix on a GPU."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._caching import cached_property
from ..device import gpu, is_on_gpu
from ..kernels.loading import compiled
from ..space import SparseMatrix, Vector
from .base import MatrixOperator, Operator, StoredOperator, is_diagonal, narrow_indices, no_tally, with_data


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

    def apply(self, vector: Vector) -> Vector:
        if self.is_diagonal:
            return self.matrix.data * vector
        out = gpu().xp.empty(self.matrix.shape[0])
        compiled("gpu").product(*kernel_form(self.matrix), gpu().xp.ascontiguousarray(vector), out)
        return out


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


def sparse_operator(matrix: SparseMatrix, tally: Callable[[], None] = no_tally) -> StoredOperator:
    """For a CSR matrix on either device."""
    return GpuMatrix(matrix, tally) if is_on_gpu(matrix.data) else MatrixOperator(matrix, tally)
