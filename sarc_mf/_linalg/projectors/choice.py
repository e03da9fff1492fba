"""The choice of a projector for each Jacobian, and what is kept from one to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..block_solver import BlockSolver
from ..direct import forecast
from ..gram_space import GramSpace
from ..operators import BlockOperator, Operator
from ..space import Space
from ..work import SolveFailure, Work
from .augmented import AugmentedProjector
from .base import Projector
from .dense import DenseProjector
from .iterative import IterativeProjector
from .state_control import StateControlProjector

# A sparse matrix with no more places than this, or at least this full, is factorised as dense.
_DENSE_PLACES, _DENSE_SHARE = 40_000, 0.25


@dataclass(frozen=True)
class Hints:
    """What a projector may want to know of its point. The functions are called only if it does."""

    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    harmless: float = 0.0  # See `rank_threshold`.



class Projectors:
    """Builds the fastest projector that has not failed lately."""

    def __init__(self, space: Space, multiplier_space: Space, work: Work) -> None:
        self._space, self._rows, self._work = space, multiplier_space, work
        self._solver = BlockSolver(Space(multiplier_space.size), work)
        self._control_space: Space | None = None
        self._failures = 0
        self._pause = 0  # Jacobians to go before the state block is tried again.

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        self._pause = max(self._pause - 1, 0)
        if isinstance(jacobian, BlockOperator) and not self._pause:
            if self._control_space is None:
                self._control_space = self._space.restrict(jacobian.split.control, jacobian.control.shape[1])
            return StateControlProjector(jacobian, self._control_space, self._solver)
        return self._general(jacobian, hints)

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if isinstance(failed, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            return self._general(failed.jacobian, hints)
        return None

    def _general(self, jacobian: Operator, hints: Hints) -> Projector:
        spaces = (self._space, self._rows)
        grams = [space.gram for space in spaces if isinstance(space, GramSpace)]
        matrix = _assembled(jacobian)
        if matrix is not None and all(gram.matrix is not None for gram in grams):
            places = matrix.shape[0] * matrix.shape[1]
            sparse = scipy.sparse.issparse(matrix)
            if not grams and (not sparse or places <= max(_DENSE_PLACES, matrix.nnz / _DENSE_SHARE)):
                return DenseProjector(jacobian, matrix.toarray() if sparse else matrix, *spaces, self._work, hints.harmless)
            matrix = scipy.sparse.csr_array(matrix)
            if places and _factors_fit(matrix):
                try:
                    return AugmentedProjector(jacobian, matrix, *spaces, self._work)
                except SolveFailure:
                    pass  # LSQR needs no factors.
        return IterativeProjector(jacobian, *spaces, self._work, hints.preconditioner(), hints.harmless)


def _assembled(jacobian: Operator) -> Any:
    if jacobian.matrix is not None or not isinstance(jacobian, BlockOperator):
        return jacobian.matrix
    blocks = [jacobian.state.matrix, jacobian.control.matrix]
    if any(block is None for block in blocks):
        return None
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")


def _factors_fit(matrix: Any) -> bool:
    """Forecast from the graph of the augmented system, less the full rows and columns that hide its width."""
    if sum(matrix.shape) < 20_000:
        return True
    graph = scipy.sparse.block_array([[None, matrix.T], [matrix, None]], format="csr")
    thin = np.flatnonzero(np.diff(graph.indptr) <= 10 * np.sqrt(graph.shape[0]))
    return forecast(graph[thin][:, thin]).affordable
