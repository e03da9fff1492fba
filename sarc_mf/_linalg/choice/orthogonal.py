"""The candidates that need no structure, and project in the metric."""

import math
from typing import Any

import scipy.sparse

from ..blocks.gram_space import GramSpace
from ..direct.analysis import TOO_LARGE
from ..direct.forecast import augmented_forecast, is_worth_analysing
from ..kernels.loading import COMPILED_SIZE
from ..kkt.factors import KKTSolver
from ..operators.base import MatrixOperator, Operator
from ..projectors.augmented import AugmentedProjector
from ..projectors.base import Projector
from ..projectors.dense import DenseProjector
from ..projectors.iterative import IterativeProjector
from ..spaces.space import Space
from ..spaces.work import NO_MEMORY, SolveFailure, Work
from .candidate import LEAST_FACTORS_COST, LSQR_COST, Candidate, Hints, LinearSolver

# A sparse matrix with no more places than this, or at least this full, is factorised as dense.
_DENSE_PLACES, _DENSE_SHARE = 40_000, 0.25


class Factors(Candidate):
    """A factorisation of the Jacobian, dense or sparse."""

    least_cost, is_direct = LEAST_FACTORS_COST, True
    reason = "the Jacobian is assembled, and the problem is small or has no structure that suits another path"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver) -> None:
        super().__init__(rows, work, choice)
        self.solver, self._fits = KKTSolver(work), True

    def _grams(self, hints: Hints) -> list[Operator]:
        return [each.gram for each in (hints.space, self._rows) if isinstance(each, GramSpace)]

    def _takes_dense(self, matrix: Any, hints: Hints) -> bool:
        return not self._grams(hints) and is_dense(matrix)

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        matrix = jacobian.assembled()
        if matrix is None or not self._fits or any(gram.matrix is None for gram in self._grams(hints)):
            return math.inf
        if self._takes_dense(matrix, hints):
            return LEAST_FACTORS_COST
        if 0 in matrix.shape:
            return math.inf
        if sum(matrix.shape) < COMPILED_SIZE or self._choice == "direct":
            return LEAST_FACTORS_COST
        matrix = scipy.sparse.csr_array(matrix)
        found = augmented_forecast(matrix)
        if self._waits(found, hints) or not is_worth_analysing(found, sum(matrix.shape)):
            return math.inf
        return LEAST_FACTORS_COST + found.factorise / max(matrix.nnz, 1)

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        matrix, spaces = jacobian.assembled(), (hints.space, self._rows)
        try:
            if self._takes_dense(matrix, hints):
                matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
                return DenseProjector(jacobian, matrix, *spaces, self._work, hints.harmless)
            return AugmentedProjector(jacobian, scipy.sparse.csr_array(matrix), *spaces, self.solver)
        except (MemoryError, SolveFailure) as failure:
            self._fits = isinstance(failure, SolveFailure) and str(failure) not in (NO_MEMORY, TOO_LARGE)
            raise SolveFailure(str(failure)) from None


def is_full(matrix: Any) -> bool:
    return not scipy.sparse.issparse(matrix) or matrix.nnz >= _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]


def is_dense(matrix: Any) -> bool:
    return is_full(matrix) or matrix.shape[0] * matrix.shape[1] <= _DENSE_PLACES


class Iterative(Candidate):
    least_cost, reason = LSQR_COST, "no other path applies: it needs only products with the Jacobian"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver) -> None:
        super().__init__(rows, work, choice)
        self._factors = Factors(rows, work, choice)
        self._factors.may_wait = False

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        return LSQR_COST

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        inverse = hints.preconditioner() or self._from_sparse_part(jacobian, hints)
        return IterativeProjector(jacobian, hints.space, self._rows, self._work, inverse, hints.harmless, hints.slow)

    def _from_sparse_part(self, jacobian: Operator, hints: Hints) -> Operator | None:
        """(S M⁻¹ Sᵀ)⁻¹ for the Jacobian's sparse part S. A part of rank r beside it costs LSQR about 2r steps."""
        if jacobian.is_assembled or jacobian.near is None or self._choice == "iterative":
            return None
        part = MatrixOperator(jacobian.near)
        if self._factors.cost(part, hints) == math.inf:
            return None
        projector = AugmentedProjector(part, part.matrix, hints.space, self._rows, self._factors.solver)
        return (
            Operator((part.shape[0],) * 2, projector.schur_solve, projector.schur_solve)
            if projector.full_rank
            else None
        )
