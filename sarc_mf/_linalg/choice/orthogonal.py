"""The candidates that need no structure, and project in the metric."""

import math
from typing import Any

import scipy.sparse

from ..blocks.gram_space import GramSpace
from ..direct.forecast import augmented_forecast
from ..operators.base import MatrixOperator, Operator
from ..projectors.augmented import AugmentedProjector
from ..projectors.base import Projector
from ..projectors.dense import DenseProjector
from ..projectors.iterative import IterativeProjector
from .candidate import LEAST_FACTORS_COST, LSQR_COST, Candidate, Hints

# A sparse matrix with no more places than this, or at least this full, is factorised as dense.
_DENSE_PLACES, _DENSE_SHARE = 40_000, 0.25
# Below this many rows and columns any factorisation fits, and none needs a forecast.
_ALWAYS_FITS = 20_000


class Factors(Candidate):
    """A factorisation of the Jacobian, dense or sparse."""

    least_cost, is_direct = LEAST_FACTORS_COST, True
    reason = "the Jacobian is assembled, and the problem is small or has no structure that suits another path"

    def _grams(self, hints: Hints) -> list[Operator]:
        return [each.gram for each in (hints.space, self._rows) if isinstance(each, GramSpace)]

    def _takes_dense(self, matrix: Any, hints: Hints) -> bool:
        return not self._grams(hints) and is_dense(matrix)

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        matrix = jacobian.assembled()
        if matrix is None or any(gram.matrix is None for gram in self._grams(hints)):
            return math.inf
        if self._takes_dense(matrix, hints):
            return LEAST_FACTORS_COST
        if 0 in matrix.shape:
            return math.inf
        if sum(matrix.shape) < _ALWAYS_FITS or self._choice == "direct":
            return LEAST_FACTORS_COST
        matrix = scipy.sparse.csr_array(matrix)
        found = augmented_forecast(matrix)
        return LEAST_FACTORS_COST + found.factorise / max(matrix.nnz, 1) if found.affordable else math.inf

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        matrix = jacobian.assembled()
        if self._takes_dense(matrix, hints):
            matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
            return DenseProjector(jacobian, matrix, hints.space, self._rows, self._work, hints.harmless)
        return AugmentedProjector(jacobian, scipy.sparse.csr_array(matrix), hints.space, self._rows, self._work)


def is_dense(matrix: Any) -> bool:
    places = matrix.shape[0] * matrix.shape[1]
    return not scipy.sparse.issparse(matrix) or places <= max(_DENSE_PLACES, matrix.nnz / _DENSE_SHARE)


class Iterative(Candidate):
    least_cost, reason = LSQR_COST, "no other path applies: it needs only products with the Jacobian"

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
        if Factors(self._rows, self._work, self._choice).cost(part, hints) == math.inf:
            return None
        projector = AugmentedProjector(part, part.matrix, hints.space, self._rows, self._work)
        return (
            Operator((part.shape[0],) * 2, projector.schur_solve, projector.schur_solve)
            if projector.full_rank
            else None
        )
