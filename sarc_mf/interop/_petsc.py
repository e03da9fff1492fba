"""PETSc's matrices and solvers as operators on each rank's own slice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.spaces.vectors import Vector


class _PetscOperator(LinearOperator):
    """PETSc reads and writes NumPy's memory in place."""

    _spares_buffers = True  # Tells the solver that it need not copy the argument or the result.

    def __init__(self, vectors: tuple[Any, Any], apply: Callable[..., None], adjoint: Callable[..., None]) -> None:
        self._columns, self._rows = vectors
        self._forward, self._backward = apply, adjoint
        super().__init__(np.float64, (self._rows.getLocalSize(), self._columns.getLocalSize()))

    @staticmethod
    def _product(action: Callable[..., None], source: Any, target: Any, vector: Any) -> Vector:
        image = np.zeros(target.getLocalSize())
        source.placeArray(np.require(np.ravel(vector), np.float64, ["C", "W"]))
        target.placeArray(image)
        try:
            action(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return image

    def _matvec(self, x: Any) -> Vector:
        return self._product(self._forward, self._columns, self._rows, x)

    def _rmatvec(self, x: Any) -> Vector:
        return self._product(self._backward, self._rows, self._columns, x)


def from_petsc(thing: Any) -> LinearOperator:
    """A LinearOperator on this rank's slices, which shares its vectors' memory with PETSc.

    Parameters
    ----------
    thing : petsc4py Mat, PC or KSP
        A `Mat` multiplies. A `PC` or a `KSP` applies its approximate inverse, and is what
        `StateControlJacobian` takes as a preconditioner. Products are collective.
    """
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(f"PETSc was built for {np.dtype(PETSc.ScalarType)}; expected float64")
    if isinstance(thing, PETSc.Mat):
        return _PetscOperator(thing.createVecs(), thing.mult, thing.multTranspose)
    if not isinstance(thing, PETSc.PC | PETSc.KSP):
        raise TypeError(f"thing is of type {type(thing).__name__}; expected a PETSc Mat, PC or KSP")
    thing.setUp()
    vectors = thing.getOperators()[1].createVecs()[::-1]
    if isinstance(thing, PETSc.PC):
        return _PetscOperator(vectors, thing.apply, thing.applyTranspose)
    return _PetscOperator(vectors, thing.solve, thing.solveTranspose)
