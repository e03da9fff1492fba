"""PETSc's matrices and solvers as operators on each rank's own slice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._linalg.operators.base import Operator
from ..._linalg.spaces.team import Team
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite
from . import assembly
from .matrix import Held, PetscMatrix
from .products import Products, petsc


class _PetscOperator(LinearOperator):
    _spares_buffers = True  # Tells the solver that it need not copy the argument or the result.

    def __init__(self, matrix: Any, apply: Callable[..., None], adjoint: Callable[..., None]) -> None:
        self._products, self._forward, self._backward = Products(matrix), apply, adjoint
        super().__init__(np.float64, matrix.getLocalSize())

    def _matvec(self, x: Any) -> Vector:
        return self._products.forward(self._forward, x)

    def _rmatvec(self, x: Any) -> Vector:
        return self._products.backward(self._backward, x)


class UsersMatrix(_PetscOperator):
    """The solver reads its entries, as they are when a callback returns it."""

    def __init__(self, matrix: Any, is_constant: bool = False) -> None:
        """An AIJ matrix that `is_constant` needs no copy."""
        super().__init__(matrix, matrix.mult, matrix.multTranspose)
        self._matrix, self._is_whole, self._is_constant = matrix, matrix.getComm().size == 1, is_constant
        self._is_assembled = matrix.getType().endswith(("aij", "dense"))

    def _in_rows(self) -> Any:
        matrix = self._matrix
        return matrix if matrix.getType() in ("seqaij", "mpiaij") else matrix.convert("aij", type(matrix)())

    def _whole(self) -> Any:
        """As a SciPy matrix, in one process."""
        return assembly.rows_of(self._in_rows())

    def _copy(self, name: str, team: Team, tally: Callable[[], None], like: Operator | None) -> PetscMatrix:
        """It shares all with `like` if their entries are equal."""
        operator = PetscMatrix(self.shape, tally)

        def read() -> None:
            matrix = self._in_rows()
            known = like.held if isinstance(like, PetscMatrix) and hasattr(like, "held") else None
            if known and assembly.are_equal(known.matrix, matrix):
                operator.held = known
                return
            petsc().garbage_cleanup(matrix.getComm())
            if not np.isfinite(matrix.norm(petsc().NormType.FROBENIUS)):
                raise NonFinite(name)
            operator.held = Held(matrix if self._is_constant or matrix is not self._matrix else matrix.copy())

        team.afterwards(read)
        return operator


def from_petsc(thing: Any) -> LinearOperator:
    """A LinearOperator on this rank's slices, which shares its vectors' memory with PETSc.

    Parameters
    ----------
    thing : petsc4py Mat, PC or KSP
        A `Mat` multiplies, and counts as an assembled matrix unless it is a shell or a nest.
        A `PC` or a `KSP` applies its approximate inverse, and is what
        `StateControlJacobian` takes as a preconditioner. Products are collective.
    """
    PETSc = petsc()
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(f"PETSc was built for {np.dtype(PETSc.ScalarType)}; expected float64")
    if isinstance(thing, PETSc.Mat):
        return UsersMatrix(thing)
    if not isinstance(thing, PETSc.PC | PETSc.KSP):
        raise TypeError(f"thing is of type {type(thing).__name__}; expected a PETSc Mat, PC or KSP")
    thing.setUp()
    matrix = thing.getOperators()[1]
    if isinstance(thing, PETSc.PC):
        return _PetscOperator(matrix, thing.apply, thing.applyTranspose)
    return _PetscOperator(matrix, thing.solve, thing.solveTranspose)
