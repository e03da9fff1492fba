"""PETSc's matrices and solvers as operators on each rank's own slice: the user's, and those that the solver owns."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..._caching import cached_property
from ..._linalg.operators.base import Operator, StoredOperator, no_tally
from ..._linalg.operators.traits import BlockRows, DistributedMatrix, MultigridKind, PairTransfers, SymmetricInverse
from ..._linalg.space import Index, Map, SparseMatrix, Vector
from ..._linalg.team import NonFinite, Team
from . import assembly, solvers
from .assembly import Products, petsc


class Held:
    """An AIJ matrix that never changes, with what has been found of it."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.comm, self.shape = matrix, matrix.getComm(), matrix.getLocalSize()
        petsc().garbage_cleanup(self.comm)  # Across ranks, petsc4py frees nothing until it is told to.

    @property
    def matrix(self) -> Any:
        return self._matrix

    def product(self, vector: Vector, transpose: bool) -> Vector:
        if transpose:
            return self.products.backward(self._matrix.multTranspose, vector)
        return self.products.forward(self._matrix.mult, vector)

    def equals(self, other: "Held") -> bool:
        return self is other or assembly.are_equal(self.matrix, other.matrix)

    @cached_property
    def products(self) -> Products:
        return Products(self.matrix)

    @cached_property
    def own(self) -> SparseMatrix:
        return assembly.rows_of(self.matrix.getDiagonalBlock())

    @cached_property
    def diagonal(self) -> Vector:
        return assembly.diagonal_of(self.matrix)

    @cached_property
    def with_diagonal(self) -> Any:
        """With room for all its diagonal."""
        if not self.comm.tompi4py().allreduce(not self.diagonal.all()):
            return self.matrix
        matrix, identity = self.matrix.copy(), scipy.sparse.eye_array(self.diagonal.size, format="csr")
        matrix.axpy(1e-300, assembly.from_own(identity, self.comm))
        return matrix

    @cached_property
    def transposed(self) -> "Held":
        return Held(self.matrix.transpose(petsc().Mat()))


class _Shifted(Held):
    """Another plus a diagonal. The sum is made only if more is wanted than products and the diagonal."""

    def __init__(self, base: Held, shift: Vector) -> None:
        super().__init__(base.matrix)
        self._terms: tuple[Held, Vector] | None = base, shift
        self.products, self.diagonal = base.products, base.diagonal + shift

    @property
    def matrix(self) -> Any:
        if self._terms is not None:
            (base, shift), self._terms = self._terms, None
            self._matrix = base.with_diagonal.copy()
            self._matrix.setDiagonal(_filled(self._matrix.createVecLeft(), shift), addv=True)
        return self._matrix

    def product(self, vector: Vector, transpose: bool) -> Vector:
        image = super().product(vector, transpose)
        if self._terms is not None:
            image += self._terms[1] * vector
        return image

    def equals(self, other: Held) -> bool:
        if self.comm.tompi4py().allreduce(not np.array_equal(self.diagonal, other.diagonal)):
            return False
        return assembly.are_equal(self.matrix, other.matrix)


def _filled(vector: Any, values: Vector | float) -> Any:
    vector.array[:] = values
    return vector


class PetscMatrix(DistributedMatrix):
    held: Held

    def __init__(self, shape: tuple[int, int], tally: Callable[[], None] = no_tally) -> None:
        """It is of use once it is given what is `held`, which may have to wait until all ranks are known to be here."""
        self.shape, self.tally = shape, tally

    @classmethod
    def of(cls, held: Held, tally: Callable[[], None] = no_tally) -> "PetscMatrix":
        operator = cls(held.shape, tally)
        operator.held = held
        return operator

    def apply(self, vector: Vector) -> Vector:
        self.tally()
        return self.held.product(vector, False)

    def adjoint(self, vector: Vector) -> Vector:
        self.tally()
        return self.held.product(vector, True)

    @property
    def own(self) -> SparseMatrix:
        return self.held.own

    @property
    def count(self) -> int:
        return int(self.held.matrix.getInfo(petsc().Mat.InfoType.LOCAL)["nz_used"])

    def diagonal(self) -> Vector:
        return self.held.diagonal

    def has_entries_of(self, other: Operator) -> bool:
        return isinstance(other, PetscMatrix) and self.held.equals(other.held)

    def from_own(self, own: SparseMatrix) -> "PetscMatrix":
        return self.of(Held(assembly.from_own(own, self.held.comm)))

    def adopted(self, other: StoredOperator) -> "PetscMatrix":
        return other if isinstance(other, PetscMatrix) else self.from_own(other.own)

    def shifted(self, diagonal: Vector) -> "PetscMatrix":
        return self.of(_Shifted(self.held, diagonal), self.tally)

    def scaled(self, left: Vector | float, right: Vector | float) -> "PetscMatrix":
        matrix = self.held.matrix.copy()
        matrix.diagonalScale(_filled(matrix.createVecLeft(), left), _filled(matrix.createVecRight(), right))
        return self.of(Held(matrix), self.tally)

    def mapped(self, function: Map) -> "PetscMatrix":
        rows = assembly.rows_of(self.held.matrix)  # PETSc has no function of entries.
        rows.data = function(rows.data)
        return self.of(Held(assembly.from_rows(rows, self.shape[1], self.held.comm)))

    def part(self, rows: Index, columns: Index) -> "PetscMatrix":
        places = np.arange(self.shape[0])[rows], np.arange(self.shape[1])[columns]
        return self.of(Held(assembly.part(self.held.matrix, *places)))

    def transposed(self) -> "PetscMatrix":
        return self.of(self.held.transposed)

    def times(self, other: StoredOperator) -> "PetscMatrix":
        return self.of(Held(self.held.matrix.matMult(self.adopted(other).held.matrix)))

    def _matrices(self, blocks: BlockRows) -> list[list[Any]]:
        return [[None if block is None else self.adopted(block).held.matrix for block in row] for row in blocks]

    def joined(self, blocks: BlockRows) -> "PetscMatrix":
        return self.of(Held(assembly.joined(self._matrices(blocks), self.held.comm)))

    def offers(self, kind: MultigridKind) -> bool:
        """One who has set options for GAMG gets that."""
        return kind == "aggregation" or (solvers.has("hypre") and not solvers.has_options_for("gamg"))

    @property
    def has_vector_nodes(self) -> bool:
        return self.held.matrix.getBlockSize() > 1

    def _applying(self, inverse: Any) -> Map:
        return functools.partial(self.held.products.backward, inverse.apply)

    def multigrid(self, kind: MultigridKind, modes: np.ndarray | None) -> Operator:
        def cycle(matrix: Any) -> Map:
            if kind == "classical":
                return self._applying(solvers.made(matrix, "hypre", solvers.HYPRE))
            return self._applying(solvers.aggregation(matrix, modes))

        # Not every smoother has a transpose, so the transposed matrix gets a hierarchy of its own when one is wanted.
        other = functools.cache(lambda: cycle(self.held.transposed.matrix))
        return Operator(self.shape, cycle(self.held.matrix), lambda rhs: other()(rhs))

    def transfers(self) -> PairTransfers:
        return _Transfers(self)

    def factors(self) -> Operator:
        inverse = solvers.factors(self.held.matrix)
        adjoint = functools.partial(self.held.products.forward, inverse.applyTranspose)
        return Operator(self.shape, self._applying(inverse), adjoint)

    def symmetric_factors(self) -> SymmetricInverse:
        inverse, negative, zero = solvers.symmetric_factors(self.held.matrix)
        return SymmetricInverse(self._applying(inverse), negative, zero)


class _Transfers:
    def __init__(self, state: PetscMatrix) -> None:
        self._state, self._prolongations = state, solvers.prolongations(state.held.matrix)

    def cycle(
        self, hessian: StoredOperator, state: StoredOperator, dual_block: StoredOperator, kept: np.ndarray
    ) -> Map | None:
        blocks = self._state._matrices([[hessian, state.transposed()], [state, dual_block]])
        return solvers.cycle(self._prolongations, blocks, kept)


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
