"""The candidates that solve with the whole KKT matrix, Hessian and barrier included."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from ..blocks.block import Block
from ..direct.forecast import augmented_forecast, forecast, is_worth_analysing
from ..kkt.factors import KKTSolver
from ..kkt.multigrid import WIDEST_CONTROL, KKTMultigridSolver
from ..kkt.system import Curvatures, KKTSystem
from ..operators.base import BlockOperator, Operator, blocks_of, named_blocks
from ..operators.patterns import is_elliptic, is_mass_like
from ..projectors.base import Projector
from ..projectors.kkt import KKTProjector
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import NO_MEMORY, SolveFailure, Work
from .candidate import (
    DENSE_KKT_COST,
    KKT_MULTIGRID_COST,
    LEAST_KKT_COST,
    STATE_CONTROL_COST,
    THIN_CONTROL_COST,
    Candidate,
    Hints,
    LinearSolver,
)
from .orthogonal import is_full
from .state_control import StateControl

# A KKT matrix is factorised as sparse from the first of these sizes. With bounds, it is as dense up to the second.
_SPARSE_SIZE, _DENSE_SIZE = 400, 1500
# Below this size, the overhead of setting up multigrid is more than factors cost.
_MULTIGRID_SIZE = 5000
# Each control that multigrid leaves out costs GMRES about one step.
_MOST_WIDE_CONTROLS = 5
# A thin control, such as one on the boundary, has this many variables and acts on at most this share of the rows.
_FEWEST_THIN, _THIN = 100, 0.2


class KKTCandidate(Candidate):
    name: str

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice)
        self._allowed = allowed
        self.forget()

    def forget(self) -> None:
        """The forecast was for a Jacobian in another form."""
        self._cost = None if self._allowed else math.inf

    def cost(self, jacobian: Operator, hints: Hints) -> float:
        if self._cost is None:  # Patterns hardly change, so one forecast serves the solve.
            applies = jacobian.is_assembled and self._suits(*jacobian.shape, hints.has_logarithms)
            hessian = hints.hessian() if applies else None
            self._cost = (
                math.inf
                if hessian is None or hessian.matrix is None
                else self._forecast(jacobian, hessian.matrix, hints)
            )
        return self._cost if jacobian.is_assembled else math.inf

    def _suits(self, m: int, n: int, has_bounds: bool) -> bool:
        return n + m >= _SPARSE_SIZE

    @abstractmethod
    def _forecast(self, jacobian: Operator, hessian: Any, hints: Hints) -> float:
        """The cost, for assembled matrices."""

    @abstractmethod
    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        """The system, or `SolveFailure`."""

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        return KKTProjector(self.name, jacobian, hints.space)

    def completed(self, projector: Projector, hessian: Operator, hints: Hints, scales: Curvatures) -> KKTProjector:
        if hessian.matrix is None:
            raise SolveFailure("the Hessian is no longer a matrix")
        try:
            system = self._system(projector.jacobian, hessian.matrix, scales)
        except MemoryError:
            raise SolveFailure(NO_MEMORY) from None
        return KKTProjector(self.name, projector.jacobian, hints.metric or hints.space, system)

    def withdraw(self) -> None:
        self._cost = math.inf


def _coupling(blocks: BlockOperator, hessian: SparseMatrix, state: Block) -> float:
    """The factor by which coupled controls add to the cost: they widen separators, and join several sources' states."""
    (m, k), lengths = blocks.control.shape, np.diff(hessian.indptr)[blocks.split.control]
    width = 1 + k / (2 * m) if k and np.median(lengths) > 1 else 1.0
    is_shared = state.stages is not None and state.stages.depth == 1 and blocks.control.matrix.size >= m > k
    return width**3 * (len(state.parts) ** 2 if is_shared else 1)


class KKTFactorisation(KKTCandidate):
    name, least_cost, is_direct = "KKT factors", LEAST_KKT_COST, True
    reason = "the Hessian and the Jacobian are sparse, and their factors are forecast to cost least"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, plain: StateControl, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._solver, self._plain, self._work_forecast = KKTSolver(work), plain, math.inf

    def _forecast(self, jacobian: Operator, hessian: SparseMatrix, hints: Hints) -> float:
        (m, n), blocks = jacobian.shape, blocks_of(jacobian)
        matrices = [each.matrix for each in named_blocks(jacobian).values()]
        if not scipy.sparse.issparse(hessian) or (
            m > np.sqrt(n) and is_full(matrices[0]) and is_full(jacobian.assembled())
        ):
            return math.inf
        # Symmetric factors of the whole cost about what K's LU does, were K not triangular.
        if blocks and matrices[0].size > m:
            block = self._plain.solver.examined(blocks.state, blocks.modes)
            is_symmetric = block.stages is None and block.is_symmetric
            found = block.pattern.forecast if is_symmetric else forecast(abs(block.matrix) + abs(block.matrix.T))
            self._work_forecast = found.factorise * _coupling(blocks, hessian, block)
        else:
            found = augmented_forecast(scipy.sparse.csr_array(jacobian.assembled()), hessian)
            self._work_forecast = found.factorise
        if found.is_banded or self._choice == "direct":
            return LEAST_KKT_COST
        if self._waits(found, hints) or not is_worth_analysing(found, n + m):
            return math.inf
        entries = sum(each.size for each in matrices) + hessian.nnz + n
        return STATE_CONTROL_COST + self._work_forecast / entries

    def work(self, jacobian: Operator, hints: Hints) -> float:
        """That of one factorisation, in the units of `Forecast`."""
        return self._work_forecast if self.cost(jacobian, hints) < math.inf else math.inf

    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        matrix = scipy.sparse.csr_array(jacobian.assembled())
        return self._solver.factorise(scipy.sparse.csr_array(hessian), matrix, scales)


class DenseKKTFactorisation(KKTCandidate):
    """For a small problem with limits, whose barrier no metric can follow, or once Lanczos has proved slow."""

    name, least_cost, is_direct = "dense KKT factors", DENSE_KKT_COST, True
    reason = "the problem is small and has limits"
    is_needed = False

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._solver = KKTSolver(work)

    def _suits(self, m: int, n: int, has_bounds: bool) -> bool:
        return self.is_needed or (has_bounds and n + m <= _DENSE_SIZE)

    def _forecast(self, jacobian: Operator, hessian: Any, hints: Hints) -> float:
        m, n = jacobian.shape
        if n + m > _DENSE_SIZE and (scipy.sparse.issparse(hessian) or m > n):  # It would dwarf the user's matrices.
            return math.inf
        is_sparse = scipy.sparse.issparse(hessian) and not (jacobian.shape[0] and is_full(jacobian.assembled()))
        return math.inf if is_sparse and sum(jacobian.shape) >= _SPARSE_SIZE else DENSE_KKT_COST

    def _system(self, jacobian: Operator, hessian: Any, scales: Curvatures) -> KKTSystem:
        matrices = (each.toarray() if scipy.sparse.issparse(each) else each for each in (hessian, jacobian.assembled()))
        return self._solver.factorise(next(matrices), next(matrices), scales)


class KKTMultigrid(KKTCandidate):
    name, least_cost = "KKT multigrid", THIN_CONTROL_COST
    reason = "the problem is elliptic, with a sparse Hessian, and too large for factors to cost less"

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, plain: StateControl, allowed: bool) -> None:
        super().__init__(rows, work, choice, allowed)
        self._solver, self._plain = KKTMultigridSolver(rows, work), plain

    def _forecast(self, jacobian: Operator, hessian: SparseMatrix, hints: Hints) -> float:
        if not scipy.sparse.issparse(hessian) or (self._choice == "auto" and sum(jacobian.shape) < _MULTIGRID_SIZE):
            return math.inf
        if not jacobian.shape[0]:
            return KKT_MULTIGRID_COST if is_elliptic(hessian) else math.inf
        if (blocks := blocks_of(jacobian)) is None or not scipy.sparse.issparse(blocks.state.matrix):
            return math.inf
        control, block = (
            scipy.sparse.csr_array(blocks.control.matrix),
            self._plain.solver.examined(blocks.state, blocks.modes),
        )
        wide = np.count_nonzero(np.bincount(control.indices) > WIDEST_CONTROL)
        if wide > _MOST_WIDE_CONTROLS or block.kind == "vector" or not is_elliptic(block.matrix):
            return math.inf
        # The cycle stands a diagonal in for the Hessian's control block.
        own = hessian[blocks.split.control][:, blocks.split.control]
        if own.nnz > own.shape[0] and not is_mass_like(own):
            return math.inf
        is_thin = control.shape[1] >= _FEWEST_THIN and control.nnz <= _THIN * control.shape[0]
        is_thin = is_thin and (block.stages is None or block.stages.depth == 1)  # Substitution suits time steps better.
        return (
            THIN_CONTROL_COST
            if is_thin and hessian.nnz <= hessian.shape[0] and hessian.min() >= 0
            else KKT_MULTIGRID_COST
        )

    def _system(self, jacobian: Operator, hessian: SparseMatrix, scales: Curvatures) -> KKTSystem:
        return self._solver.system(scipy.sparse.csr_array(hessian), jacobian, scales)
