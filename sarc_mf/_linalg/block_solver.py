"""Solves with a square block that changes from one outer iteration to the next."""

import enum
import math

import numpy as np
import scipy.sparse

from .direct import SparseLU, forecast
from .fixed_cycles import FixedCycles, Inverse
from .krylov import KrylovSolution, conjugate_gradients, gmres
from .multigrid import Multigrid
from .operators import Operator, narrow_indices
from .space import Space
from .vectors import COMPILED_SIZE, SparseMatrix, Vector
from .work import SolveFailure, Work

# A solve that stagnates below this relative residual has met rounding, not a bad preconditioner.
_ROUNDING = 1e-7
# Bounds on the iterations that one solve may take before its preconditioner is replaced.
_FEWEST, _MOST = 40, 400
# The cost of one preconditioned iteration, per entry of a multigrid hierarchy, in `Forecast` units.
_CYCLE_COST = 4.0


class Jacobi:
    setup_cost = 0.0

    def __init__(self, matrix: SparseMatrix) -> None:
        self._diagonal = matrix.diagonal()
        if not self._diagonal.all():
            raise SolveFailure("a diagonal entry is zero")

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return rhs / self._diagonal


class _Given:
    """The user's preconditioner, or none."""

    setup_cost = 0.0

    def __init__(self, operator: Operator | None) -> None:
        self._operator = operator

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        if self._operator is None:
            return rhs.copy()
        return self._operator.adjoint(rhs) if transpose else self._operator.apply(rhs)


class _Kind(enum.IntEnum):
    """The preconditioners for an assembled block, in the order that they are tried."""

    JACOBI = 0
    CLASSICAL = 1
    AGGREGATION = 2
    LU = 3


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


class BlockSolver:
    """Preconditioned Krylov solves with a block and its transpose.

    A preconditioner outlives changes of the block until the iterations it wastes would have paid
    for a new one. One that fails gives way to the next `_Kind`, and multigrid gives way to LU once
    it has cost a factorisation more than LU would have.
    """

    def __init__(self, space: Space, work: Work) -> None:
        self._space, self._work = space, work
        self._block: Operator | None = None
        self._given: _Given | None = None
        self._inverse: Inverse | None = None
        self._matrix: SparseMatrix = None
        self._fixed: FixedCycles | None = None
        self._kind: _Kind | None = None
        self._symmetric = self.indefinite = self.stale = False
        self._pace = 0.0  # Iterations per digit while the preconditioner was fresh.
        self._wasted = 0.0  # Iterations beyond that pace since.
        self._overspent = 0.0  # Cost beyond that of LU solves.

    def use(self, block: Operator, preconditioner: Operator | None = None, *, symmetric: bool = False) -> None:
        """Make `block` the one that is solved with."""
        if block is self._block:
            return
        self._block = block
        self._symmetric = symmetric or block.is_symmetric(self._space)
        if preconditioner is not None or block.matrix is None:
            self._given = _Given(preconditioner)
            return
        self._given = None
        before, self._matrix = self._matrix, narrow_indices(scipy.sparse.csr_array(block.matrix))
        if self._inverse is not None and not np.array_equal(before.data, self._matrix.data):
            self.stale = True
            if self._space.size < COMPILED_SIZE or self._wasted >= self._inverse.setup_cost / 2:
                self.refresh()

    def refresh(self) -> None:
        """Build the preconditioner anew at its next use."""
        self._inverse, self._fixed, self.stale = None, None, False
        self._pace = self._wasted = 0.0

    def escalate(self) -> None:
        """Replace a preconditioner that does not work: by a fresh one, or else by the next kind."""
        if not self.stale:
            if self._kind is None or self._kind == _Kind.LU:
                self._kind = None
                self.refresh()
                raise SolveFailure("the block is singular")
            self._kind = _Kind(self._kind + 1)
            cheap = self._forecast.factorise <= _MOST * _CYCLE_COST * 2 * self._matrix.nnz
            if self._kind == _Kind.AGGREGATION and cheap:
                self._kind = _Kind.LU
        self.refresh()

    @property
    def inverse(self) -> Inverse:
        """The preconditioner, built if need be."""
        if self._given is not None:
            return self._given
        while self._inverse is None:
            if self._kind is None:
                self._forecast = forecast(self._matrix)
                self._kind = self._first_kind()
            try:
                self._inverse, self._built_from = self._build(), self._matrix
            except SolveFailure:
                self.escalate()
        return self._inverse

    def _first_kind(self) -> _Kind:
        matrix = self._matrix
        if is_diagonal(matrix):
            return _Kind.JACOBI
        multigrid_setup = Multigrid.setup_cost * _CYCLE_COST * matrix.nnz
        if self._space.size < COMPILED_SIZE or self._forecast.factorise <= multigrid_setup * 4:
            return _Kind.LU
        return _Kind.JACOBI if np.mean(row_sum_ratios(matrix) > 0.2) > 0.6 else _Kind.CLASSICAL

    def _build(self) -> Inverse:
        if self._kind == _Kind.JACOBI:
            return Jacobi(self._matrix)
        if self._kind != _Kind.LU:
            return Multigrid(self._matrix, self._space, self._work, aggregation=self._kind == _Kind.AGGREGATION)
        if self._forecast.affordable:
            probe = self._space.random(0)
            for pivot in (None, True):
                factors = SparseLU(self._matrix, self._work, pivot=pivot)
                residual = probe - self._matrix @ factors.apply(probe)
                if self._space.plain_norm(residual) <= 1e-5 * self._space.plain_norm(probe):
                    return factors
        raise SolveFailure("LU is too large, or too inaccurate")

    def solve(self, rhs: Vector, rtol: float, transpose: bool = False) -> Vector:
        """A solution with relative residual `rtol`, or `SolveFailure`."""
        self._switch_if_overspent()
        while True:
            solution = self._iterate(rhs, rtol, transpose)
            if solution.reduction <= max(rtol, _ROUNDING):
                self._account(solution)
                return solution.x
            if solution.indefinite:
                self.indefinite = True
            elif self._given is not None:
                raise SolveFailure("the state solve does not converge")
            else:
                self.escalate()

    def cycles(self, rhs: Vector, transpose: bool = False) -> Vector:
        """A fixed linear approximation of the solution: a few steps of the stationary iteration."""
        while self._fixed is None or not self._fixed.serves(self._matrix):
            if self._fixed is not None:
                self.refresh()
            if (fixed := FixedCycles.measured(self.inverse, self._built_from, self._space)) is None:
                self.stale = False
                self.escalate()
            self._fixed = fixed
        flip = transpose and not self._symmetric
        self._spend(self._fixed.count, 1)
        return self._fixed.apply(rhs, flip)

    def _iterate(self, rhs: Vector, rtol: float, transpose: bool) -> KrylovSolution:
        assert self._block is not None
        inverse, flip = self.inverse, transpose and not self._symmetric
        if self._given is not None:
            limit = max(_MOST, min(10 * self._space.dimension, 20_000))
        else:
            limit = int(np.clip(self._forecast.factorise / self._iteration_cost(), _FEWEST, _MOST))
        method = conjugate_gradients if self._symmetric and not self.indefinite else gmres
        apply = self._block.adjoint if flip else self._block.apply
        return method(apply, lambda r: inverse.apply(r, flip), rhs, rtol, limit, self._space, self._work)

    def _iteration_cost(self) -> float:
        if isinstance(self._inverse, Multigrid):
            return _CYCLE_COST * self._inverse.entries
        return self._forecast.solve if self._kind == _Kind.LU else 2.0 * self._matrix.nnz

    def _account(self, solution: KrylovSolution) -> None:
        if self._given is not None or solution.iterations == 0:
            return
        digits = -math.log10(min(max(solution.reduction, 1e-16), 0.5))
        if self.stale:
            self._wasted += max(0.0, solution.iterations - 1 - self._pace * digits)
        else:
            self._pace = max(self._pace, (solution.iterations - 1) / digits)
        self._spend(solution.iterations, 2 if self.stale else 1)  # Factors of an earlier block need refinement.

    def _spend(self, iterations: int, lu_solves: int) -> None:
        if self._kind != _Kind.LU and self._forecast.affordable:
            extra = iterations * self._iteration_cost() - lu_solves * self._forecast.solve
            self._overspent = max(self._overspent + extra, 0.0)

    def _switch_if_overspent(self) -> None:
        if self._kind not in (None, _Kind.LU) and self._overspent > self._forecast.factorise:
            self._kind = _Kind.LU
            self.refresh()
