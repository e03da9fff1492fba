"""The choice among the projectors that need no state block."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..direct import Forecast, forecast
from ..gram_space import GramSpace
from ..operators import BlockOperator, Operator
from ..space import Space
from ..vectors import SparseMatrix
from ..work import SolveFailure, Work
from .augmented import AugmentedProjector
from .base import Projector
from .dense import DenseProjector
from .iterative import IterativeProjector

# A sparse matrix with no more places than this, or at least this full, is factorised as dense.
_DENSE_PLACES, _DENSE_SHARE = 40_000, 0.25
# Below this many rows and columns any factorisation fits, and none needs a forecast.
_ALWAYS_FITS = 20_000


@dataclass(frozen=True)
class Hints:
    """What a projector may want to know of its point. The functions are called only if it does."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # For the matching preconditioner.
    harmless: float = 0.0  # See `rank_threshold`.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit.


def general_projector(jacobian: Operator, rows: Space, work: Work, hints: Hints) -> Projector:
    space = hints.space
    grams = [each.gram for each in (space, rows) if isinstance(each, GramSpace)]
    matrix = _assembled(jacobian)
    if matrix is not None and all(gram.matrix is not None for gram in grams):
        places, sparse = matrix.shape[0] * matrix.shape[1], scipy.sparse.issparse(matrix)
        if not grams and (not sparse or places <= max(_DENSE_PLACES, matrix.nnz / _DENSE_SHARE)):
            return DenseProjector(jacobian, matrix.toarray() if sparse else matrix, space, rows, work, hints.harmless)
        matrix = scipy.sparse.csr_array(matrix)
        if places and (sum(matrix.shape) < _ALWAYS_FITS or augmented_forecast(matrix).affordable):
            try:
                return AugmentedProjector(jacobian, matrix, space, rows, work)
            except SolveFailure:
                pass  # LSQR needs no factors.
    return IterativeProjector(jacobian, space, rows, work, hints.preconditioner(), hints.harmless)


def _assembled(jacobian: Operator) -> Any:
    if not isinstance(jacobian, BlockOperator):
        return jacobian.matrix
    blocks, split = [jacobian.state.matrix, jacobian.control.matrix], jacobian.split
    if any(block is None for block in blocks):
        return None
    m, n = jacobian.shape
    places = split.join(np.arange(m, dtype=float), np.arange(m, n, dtype=float)).astype(np.intp)
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")[:, places]


def augmented_forecast(matrix: SparseMatrix) -> Forecast:
    """From the graph of the augmented system, less the full rows and columns that would hide its width."""
    graph = scipy.sparse.block_array([[None, matrix.T], [matrix, None]], format="csr")
    thin = np.flatnonzero(np.diff(graph.indptr) <= 10 * np.sqrt(graph.shape[0]))
    return forecast(graph if thin.size == graph.shape[0] else graph[thin][:, thin])
