"""The candidates that solve with the whole KKT matrix, Hessian and barrier included."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from ..direct.forecast import augmented_forecast, forecast
from ..kernels.loading import COMPILED_SIZE
from ..kkt.dense import dense_system
from ..kkt.factors import KKTSolver
from ..kkt.multigrid import WIDEST_CONTROL, KKTMultigridSolver
from ..kkt.system import Curvatures, KKTSystem, ShiftSearch
from ..operators.base import BlockOperator, Operator
from ..operators.patterns import is_elliptic
from ..projectors.base import Projector
from ..projectors.kkt import KKTProjector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import SolveFailure, Work
from .candidate import (
    DENSE_KKT_COST,
    KKT_MULTIGRID_COST,
    LEAST_KKT_COST,
    STATE_CONTROL_COST,
    Candidate,
    Hints,
    LinearSolver,
)
from .orthogonal import is_dense

# With bounds, a KKT matrix is factorised as sparse from the first of these sizes, and as dense up to the second.
_SPARSE_SIZE, _DENSE_SIZE = 400, 1500
# Each control that multigrid leaves out costs GMRES about one step.
_MOST_WIDE_CONTROLS = 5


class KKTCandidate(Candidate):
    name: str

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice)
        self._cost = None if allowed else math.inf

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if self._cost is None:  # Patterns hardly change, so one forecast serves the solve.
            applies = jacobian.is_assembled and self._suits(*jacobian.shape, hints.bounded is not None)
            hessian = hints.hessian() if applies else None
            self._cost = (
                math.inf if hessian is None or hessian.matrix is None else self._forecast(jacobian, hessian.matrix)
            )
        return self._cost if jacobian.is_assembled else math.inf

    def _suits(self, m: int, n: int, has_bounds: bool) -> bool:
        return m <= n and n + m >= (_SPARSE_SIZE if has_bounds else COMPILED_SIZE)

    @abstractmethod
    def _forecast(self, jacobian: Operator, hessian: Any) -> float:
        """The cost, for assembled matrices."""

    @abstractmethod
    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        """The system, or `SolveFailure`."""

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        return KKTProjector(self.name, jacobian, hints.space)

    def completed(self, projector: Projector, hessian: Operator, space: Space, scales: Curvatures) -> KKTProjector:
        if hessian.matrix is None:
            raise SolveFailure("the Hessian is no longer a matrix")
        system = self._system(projector.jacobian, hessian.matrix, scales)
        return KKTProjector(self.name, projector.jacobian, space, system)

    def withdraw(self) -> None:
        self._cost = math.inf


class KKTFactorisation(KKTCandidate):
    name, least_cost, is_direct = "KKT factors", LEAST_KKT_COST, True
    reason = "the Hessian and the Jacobian are sparse, and their factors are forecast to cost least"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._solver = KKTSolver(work)

    def _forecast(self, jacobian: Operator, hessian: SparseMatrix) -> float:
        (m, n), matrix = jacobian.shape, jacobian.assembled()
        if not scipy.sparse.issparse(hessian) or (m > np.sqrt(n) and is_dense(matrix)):
            return math.inf
        matrix = scipy.sparse.csr_array(matrix)
        if isinstance(jacobian, BlockOperator) and m:  # Symmetric factors of the whole cost about what K's LU does.
            state = abs(scipy.sparse.csr_array(jacobian.state.matrix))
            found = forecast(state + state.T)
        else:
            found = augmented_forecast(matrix, hessian)
        if found.is_banded or self._choice == "direct":
            return LEAST_KKT_COST
        return STATE_CONTROL_COST + found.factorise / (matrix.nnz + hessian.nnz + n) if found.affordable else math.inf

    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        matrix = scipy.sparse.csr_array(jacobian.assembled())
        return self._solver.factorise(scipy.sparse.csr_array(hessian), matrix, scales)


class DenseKKTFactorisation(KKTCandidate):
    """For a small problem with limits that has proved hard. Most take fewer iterations with an orthogonal projector."""

    name, least_cost, is_direct = "dense KKT factors", DENSE_KKT_COST, True
    reason = "the problem is small and has limits, and the first attempt was slow or has failed"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._search = ShiftSearch()

    def _suits(self, m: int, n: int, has_bounds: bool) -> bool:
        return has_bounds and m <= n and n + m <= _DENSE_SIZE

    def _forecast(self, jacobian: Operator, hessian: Any) -> float:
        return DENSE_KKT_COST

    def _system(self, jacobian: Operator, hessian: Any, scales: Curvatures) -> KKTSystem:
        matrices = (each.toarray() if scipy.sparse.issparse(each) else each for each in (hessian, jacobian.assembled()))
        return dense_system(next(matrices), next(matrices), scales, self._search, self._work)


class KKTMultigrid(KKTCandidate):
    name, least_cost = "KKT multigrid", KKT_MULTIGRID_COST
    reason = "the problem is elliptic, with a sparse Hessian, and too large for factors to cost less"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._solver = KKTMultigridSolver(rows, work)

    def _forecast(self, jacobian: Operator, hessian: SparseMatrix) -> float:
        if not scipy.sparse.issparse(hessian):
            return math.inf
        if not jacobian.shape[0]:
            return KKT_MULTIGRID_COST if is_elliptic(hessian) else math.inf
        if not isinstance(jacobian, BlockOperator) or not scipy.sparse.issparse(jacobian.state.matrix):
            return math.inf
        control = scipy.sparse.csr_array(jacobian.control.matrix)
        wide = np.count_nonzero(np.bincount(control.indices) > WIDEST_CONTROL)
        return KKT_MULTIGRID_COST if wide <= _MOST_WIDE_CONTROLS and is_elliptic(jacobian.state.matrix) else math.inf

    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        return self._solver.system(scipy.sparse.csr_array(hessian), jacobian, scales)
