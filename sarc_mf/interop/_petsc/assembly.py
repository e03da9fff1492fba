"""PETSc's matrices from parts, and their products with this rank's slice of a vector. All functions are collective."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from ..._linalg.space import Vector
from .._products import required


def petsc() -> ModuleType:
    return required("petsc4py.PETSc", "from_petsc")


class Products:
    """For the maps between the two spaces of a matrix."""

    def __init__(self, matrix: Any) -> None:
        self._columns, self._rows = matrix.createVecs()

    def forward(self, action: Callable[[Any, Any], None], vector: Any) -> Vector:
        return self._product(action, self._columns, self._rows, vector)

    def backward(self, action: Callable[[Any, Any], None], vector: Any) -> Vector:
        return self._product(action, self._rows, self._columns, vector)

    @staticmethod
    def _product(action: Callable[[Any, Any], None], source: Any, target: Any, vector: Any) -> Vector:
        image = np.zeros(target.getLocalSize())
        source.placeArray(np.require(np.ravel(vector), np.float64, ["C", "W"]))
        target.placeArray(image)
        try:
            action(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return image


def from_rows(rows: Any, columns: int, comm: Any, block_size: int = 1) -> Any:
    """From this rank's rows in CSR, with global columns, of which this rank owns so many."""
    library = petsc()
    arrays = rows.indptr.astype(library.IntType), rows.indices.astype(library.IntType), rows.data
    return library.Mat().createAIJ(((rows.shape[0], None), (columns, None)), block_size, csr=arrays, comm=comm)


def from_own(own: Any, comm: Any) -> Any:
    """From this rank's diagonal block."""
    first = petsc().Comm(comm).tompi4py().exscan(own.shape[1]) or 0
    rows = scipy.sparse.csr_array((own.data, own.indices + first, own.indptr), (own.shape[0], first + own.shape[1]))
    return from_rows(rows, own.shape[1], comm)


def rows_of(matrix: Any) -> Any:
    """This rank's, with global columns. It is not collective."""
    starts, columns, data = matrix.getValuesCSR()
    return scipy.sparse.csr_array((data, columns, starts), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def part(matrix: Any, rows: np.ndarray, columns: np.ndarray, block_size: int = 1) -> Any:
    """By places among this rank's own."""
    library, sets = petsc(), []
    for places, (first, _) in ((rows, matrix.getOwnershipRange()), (columns, matrix.getOwnershipRangeColumn())):
        sets.append(library.IS().createGeneral((first + places).astype(library.IntType), comm=matrix.getComm()))
        sets[-1].setBlockSize(block_size)
    return matrix.createSubMatrix(*sets)


def joined(blocks: Sequence[Sequence[Any]], comm: Any, sets: Sequence[Any] | None = None) -> Any:
    """Each rank has its own rows of each block in turn, unless index `sets` place them."""
    return petsc().Mat().createNest(blocks, sets, sets, comm=comm).convert("aij")


def diagonal_of(matrix: Any) -> np.ndarray:
    """It is not collective."""
    return matrix.getDiagonalBlock().getDiagonal().array.copy()


def are_equal(a: Any, b: Any) -> bool:
    ranges = "getOwnershipRanges", "getOwnershipRangesColumn"
    return a is b or (all(np.array_equal(getattr(a, name)(), getattr(b, name)()) for name in ranges) and a.equal(b))
