"""PETSc's matrices and solvers as operators on each rank's own slice."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._linalg.operators.base import Operator
from .._linalg.spaces.vectors import Index, Vector
from .._linalg.spaces.work import SolveFailure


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


class _PetscMatrix(_PetscOperator):
    """The solver reads its entries, as they are when a callback returns it."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.createVecs(), matrix.mult, matrix.multTranspose)
        self._matrix, self._is_whole = matrix, matrix.getComm().size == 1
        self._is_assembled = matrix.getType().endswith(("aij", "dense"))

    def _own_block(self) -> Any:
        matrix = self._matrix
        if not matrix.getType().endswith(("seqaij", "mpiaij")):
            matrix = matrix.convert("aij", type(matrix)())
        starts, columns, data = matrix.getValuesCSR()
        rows = scipy.sparse.csr_array((data, columns, starts), shape=(self.shape[0], matrix.getSize()[1]))
        return rows if self._is_whole else rows[:, slice(*matrix.getOwnershipRangeColumn())]

    def _inverses(self) -> "_Inverses":
        return _Inverses(self._matrix, None)


# GAMG's default smoother is too weak for a fixed number of cycles. PETSC_OPTIONS can override these.
_PREFIX, _MULTIGRID = (
    "sarc_mf_",
    {
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_max_it": 3,
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_coarsening": 0,
    },
)


@dataclass(frozen=True)
class _Inverses:
    """PETSc's preconditioners for a matrix plus a diagonal."""

    matrix: Any
    shift: Vector | None

    def shifted(self, diagonal: Vector) -> "_Inverses":
        return _Inverses(self.matrix, diagonal if self.shift is None else self.shift + diagonal)

    def restricted(self, index: Index) -> "_Inverses":
        from petsc4py import PETSc

        own = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)[index]
        kept = PETSc.IS().createGeneral(own.copy(), comm=self.matrix.getComm())
        return _Inverses(self._sum().createSubMatrix(kept, kept), None)

    def _sum(self) -> Any:
        """A copy, as the user may assemble into the matrix again."""
        matrix = self.matrix.convert("aij", type(self.matrix)())
        if self.shift is not None:
            (diagonal := matrix.createVecLeft()).setArray(self.shift)
            matrix.setDiagonal(diagonal, addv=True)
        return matrix

    def _made(self, matrix: Any, kind: str, settings: dict[str, Any]) -> Operator:
        from petsc4py import PETSc

        options, inverse = PETSc.Options(_PREFIX + kind + "_"), PETSc.PC().create(matrix.getComm())
        missing = [name for name in settings if not options.hasName(name)]
        inverse.setOptionsPrefix(options.prefix)
        inverse.setOperators(matrix)
        inverse.setType(kind)
        try:
            for name in missing:
                options[name] = settings[name]
            inverse.setFromOptions()
            wrapped = from_petsc(inverse)
            wrapped.matvec(np.zeros(wrapped.shape[1]))  # Some settings are read only now.
        except PETSc.Error as error:
            raise SolveFailure(f"PETSc could not set up {kind}") from error
        finally:
            for name in missing:
                options.delValue(name)
        return Operator(wrapped.shape, wrapped.matvec, wrapped.rmatvec)

    def multigrid(self, modes: np.ndarray | None) -> Operator:
        from petsc4py import PETSc

        matrix, vectors = self._sum(), list[Any]()
        for mode in () if modes is None else modes.T:
            (vector := matrix.createVecRight()).setArray(mode)
            for other in vectors:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
            vectors.append(vector)
        if vectors:
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.getComm()))
        cycle = self._made(matrix, "gamg", _MULTIGRID)
        # Not every smoother has a transpose, so the transposed matrix gets a hierarchy of its own when one is wanted.
        other = functools.cache(lambda: self._made(matrix.transpose(PETSc.Mat()), "gamg", _MULTIGRID))
        return Operator(cycle.shape, cycle.apply, lambda w: other().apply(w))

    def factors(self) -> Operator:
        from petsc4py import PETSc

        known = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
        return self._made(self._sum(), "lu", {"pc_factor_mat_solver_type": known[0]} if known else {})


def from_petsc(thing: Any) -> LinearOperator:
    """A LinearOperator on this rank's slices, which shares its vectors' memory with PETSc.

    Parameters
    ----------
    thing : petsc4py Mat, PC or KSP
        A `Mat` multiplies, and counts as an assembled matrix unless it is a shell or a nest.
        A `PC` or a `KSP` applies its approximate inverse, and is what
        `StateControlJacobian` takes as a preconditioner. Products are collective.
    """
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(f"PETSc was built for {np.dtype(PETSc.ScalarType)}; expected float64")
    if isinstance(thing, PETSc.Mat):
        return _PetscMatrix(thing)
    if not isinstance(thing, PETSc.PC | PETSc.KSP):
        raise TypeError(f"thing is of type {type(thing).__name__}; expected a PETSc Mat, PC or KSP")
    thing.setUp()
    vectors = thing.getOperators()[1].createVecs()[::-1]
    if isinstance(thing, PETSc.PC):
        return _PetscOperator(vectors, thing.apply, thing.applyTranspose)
    return _PetscOperator(vectors, thing.solve, thing.solveTranspose)
