"""Which problem gets which solver, from facts that are found only when asked for. docs/solvers.md shows the table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from .._caching import cached_property
from .blocks.block import Block
from .blocks.gram_space import QUICK_LANCZOS
from .blocks.methods import SUITED_COST
from .direct.analysis import Forecast, augmented_forecast, forecast, is_worth_analysing
from .formulations import (
    COSTLIER_THAN_DENSE,
    COSTLIER_THAN_SPARSE,
    DENSE_KKT,
    FACTORISED,
    ITERATIVE,
    KKT_FACTORS,
    KKT_MULTIGRID,
    MATCHING,
    ON_HOST,
    SLOW_KRYLOV,
    STATE_CONTROL,
    Formulations,
    Hints,
    History,
    LinearSolver,
    grams,
)
from .kernels.loading import COMPILED_SIZE
from .kkt.multigrid import WIDEST_CONTROL
from .operators import traits
from .operators.base import BlockOperator, Operator, StoredOperator, blocks_of, is_dense, is_full, named_blocks
from .operators.gpu import has_entries_on_gpu
from .operators.traits import DistributedMatrix, is_shared
from .projectors.orthogonal import FEW_FOR_LSQR
from .space import Space, SparseMatrix

# Each control that multigrid leaves out costs GMRES about one step.
_MOST_WIDE_CONTROLS = 5
# A thin control, such as one on the boundary, acts on at most this share of the rows.
_THIN = 0.2
# An outer iteration takes about this many solves with the state block.
_SOLVES = 20

DIRECT = frozenset({DENSE_KKT, KKT_FACTORS, FACTORISED, ON_HOST})
# From this many variables and constraints together, a KKT matrix is factorised as sparse.
SPARSE_SIZE = 400
# With bounds it is factorised as dense up to this many.
DENSE_SIZE = 1500
# Below this many, setting up multigrid costs more than factors do.
MULTIGRID_SIZE = 5000


def _lasting(find: Callable[["Structure"], Any]) -> Any:
    """A fact that is found once for a solve, since patterns hardly change."""

    def fact(self: "Structure") -> Any:
        if find.__name__ not in self.known:
            self.known[find.__name__] = find(self)
        return self.known[find.__name__]

    return property(fact)


@dataclass(frozen=True, eq=False)
class Structure:
    """Under MPI all ranks get the same answers, and must ask in the same order."""

    jacobian: Operator
    hints: Hints
    multiplier_space: Space
    formulations: Formulations
    known: dict[str, Any]  # The lasting facts, for Jacobians in this form.

    @property
    def is_assembled(self) -> bool:
        return self.jacobian.is_assembled

    @property
    def shape(self) -> tuple[int, int]:
        return self.multiplier_space.dimension, (self.hints.metric or self.hints.space).dimension

    @_lasting
    def is_distributed(self) -> bool:
        """Whether another library holds the KKT matrix across ranks, bar any side constraints."""
        parts = [self._blocks.state, self._blocks.control] if self.has_state_block else [self.jacobian]
        if not all(map(is_shared, parts)) or (self.shape[0] and not isinstance(parts[0], DistributedMatrix)):
            return False
        return is_shared(self._curvature) and (self.shape[0] > 0 or isinstance(self._curvature, DistributedMatrix))

    @property
    def has_gpu_jacobian(self) -> bool:
        """Whether it is a matrix there."""
        return self.multiplier_space.device.is_gpu and has_entries_on_gpu(self.jacobian)

    @property
    def has_gpu_matrices(self) -> bool:
        return self.has_gpu_jacobian and has_entries_on_gpu(self.hints.hessian())

    @_lasting
    def has_symmetric_elliptic_block(self) -> bool:
        """The state block, judged by products."""
        state, rows = self._blocks.state.stored, self.multiplier_space
        return state is not None and state.uncounted().is_symmetric(rows) and traits.is_elliptic(state, rows)

    @property
    def has_barrier(self) -> bool:
        return self.hints.bounded is not None

    @property
    def has_bounds(self) -> bool:
        """Beyond those that fix a variable."""
        return self.hints.has_logarithms

    @property
    def has_state_block(self) -> bool:
        return blocks_of(self.jacobian) is not None

    @cached_property
    def _blocks(self) -> BlockOperator:
        blocks = blocks_of(self.jacobian)
        assert blocks is not None
        return blocks

    @property
    def _state(self) -> Block:
        return self.formulations.block_solvers["state block"].examined(self._blocks.state, self._blocks.modes)

    @cached_property
    def _curvature(self) -> StoredOperator | None:
        hessian = self.hints.hessian()
        return hessian if isinstance(hessian, StoredOperator) else None

    @property
    def _hessian(self) -> Any:
        return None if self._curvature is None else self._curvature.matrix

    @_lasting
    def hessian_form(self) -> Literal["sparse", "dense"] | None:
        if self._hessian is None:
            return None
        return "sparse" if scipy.sparse.issparse(self._hessian) else "dense"

    @_lasting
    def has_full_jacobian(self) -> bool:
        first = next(iter(named_blocks(self.jacobian).values()))  # It spares assembling the whole.
        return bool(self.shape[0]) and is_full(first.matrix) and is_full(self.jacobian.assembled())

    @property
    def has_assembled_metrics(self) -> bool:
        return all(gram.matrix is not None for gram in grams(self.hints.space, self.multiplier_space))

    @property
    def suits_dense_factors(self) -> bool:
        return not grams(self.hints.space, self.multiplier_space) and is_dense(self.jacobian.assembled())

    @_lasting
    def jacobian_forecast(self) -> Forecast:
        return augmented_forecast(scipy.sparse.csr_array(self.jacobian.assembled()))

    @_lasting
    def kkt_forecast(self) -> Forecast:
        """Symmetric factors of the whole cost about what the state block's LU does, were that not triangular."""
        if not self.has_state_block or self._blocks.state.matrix.size <= self.shape[0]:
            return augmented_forecast(scipy.sparse.csr_array(self.jacobian.assembled()), self._hessian)
        state = self._state
        is_symmetric = state.stages is None and state.is_symmetric
        found = state.pattern.forecast if is_symmetric else forecast(abs(state.matrix) + abs(state.matrix.T))
        return replace(found, factorise=found.factorise * self._coupling(state))

    def _coupling(self, state: Block) -> float:
        """The factor by which coupled controls add to the cost: they widen separators, and join sources' states."""
        control, (m, k) = self._blocks.control, self._blocks.control.shape
        lengths = np.diff(self._hessian.indptr)[self._blocks.split.control]
        width = 1 + k / (2 * m) if k and np.median(lengths) > 1 else 1.0
        is_shared = state.stages is not None and state.stages.depth == 1 and control.matrix.size >= m > k
        return width**3 * (len(state.parts) ** 2 if is_shared else 1)

    @_lasting
    def has_costly_saddle_point(self) -> bool:
        """Whether solves with the state block would cost more than factors of the whole."""
        if self._blocks.preconditioner is not None or not self._blocks.shape[0] or self._state.is_small:
            return False
        saddles = [piece for piece in self._state.pieces if piece.kind == "saddle"]
        by_factors = sum(each.pattern.forecast.factorise + _SOLVES * each.pattern.forecast.solve for each in saddles)
        by_iterations = SUITED_COST["saddle"] * sum(each.matrix.nnz for each in saddles)
        return bool(saddles) and self.kkt_forecast.factorise < min(by_factors, by_iterations)

    @_lasting
    def is_elliptic(self) -> bool:
        """Whether multigrid on the KKT matrix applies."""
        hessian, space = self._curvature, self.hints.space
        assert hessian is not None
        if not self.shape[0]:
            return traits.is_elliptic(hessian, space)
        state = self._blocks.state if self.has_state_block else None
        if not isinstance(state, StoredOperator) or isinstance(state.matrix, np.ndarray):
            return False
        if isinstance(state, DistributedMatrix):
            is_scalar = state.offers("classical") and self._blocks.modes is None and not state.has_vector_nodes
        else:
            is_scalar = self._state.kind != "vector"
        wide = space.team.sum(float(np.sum(np.bincount(self._control.indices) > WIDEST_CONTROL)))
        if wide > _MOST_WIDE_CONTROLS or not is_scalar or not traits.is_elliptic(state, space):
            return False
        own = hessian.part(self._blocks.split.control, self._blocks.split.control)  # A diagonal stands in for it.
        return space.team.all(own.count <= own.shape[0]) or traits.is_mass_like(own, space)

    @property
    def _control(self) -> SparseMatrix:
        assert self._blocks.control.stored is not None
        return scipy.sparse.csr_array(self._blocks.control.stored.own)

    @_lasting
    def has_thin_control(self) -> bool:
        """With a diagonal Hessian. No matching would shorten Lanczos then."""
        control, hessian, team = self._control, self._curvature, self.multiplier_space.team
        rows, columns, entries = team.sums(np.array([*control.shape, control.nnz], np.float64))
        if hessian is None or columns < QUICK_LANCZOS or entries > _THIN * rows:
            return False
        return self.is_stationary and team.all(hessian.count <= hessian.shape[0] and np.all(hessian.own.data >= 0))

    @_lasting
    def is_stationary(self) -> bool:
        """Whether the state block is no chain of time steps, which substitution solves at little cost."""
        return self.multiplier_space.team.ranks > 1 or self._state.stages is None or self._state.stages.depth == 1

    @property
    def has_bounded_state(self) -> bool:
        """With entries that another solver could use."""
        blocks, bounded = self._blocks, self.hints.bounded
        if bounded is None or self.hints.space.everywhere(~bounded[blocks.split.state]):
            return False
        return blocks.is_assembled or has_entries_on_gpu(blocks) or self.is_distributed

    @property
    def has_bounded_control(self) -> bool:
        bounded = self.hints.bounded
        return bounded is not None and not self.hints.space.everywhere(~bounded[self._blocks.split.control])

    @_lasting
    def states(self) -> int:
        return int(self.multiplier_space.team.sum(self._blocks.shape[0]))

    @cached_property
    def can_match(self) -> bool:
        """Whether each equation has a control of its own, and a diagonal stands for the Hessian."""
        return self.formulations.matcher.can_match(self._blocks, self.hints.hessian, self.hints.space)


@dataclass(frozen=True)
class Conditions:
    """The conditions of the table. Each asks for cheap facts first, and for the Hessian last."""

    structure: Structure
    history: History
    option: LinearSolver

    def allows(self, formulation: str) -> bool:
        if formulation in self.history.failed:
            return False
        if formulation in DIRECT:
            return self.option != "iterative"
        return formulation == ITERATIVE or not (self.option == "direct" or self.history.pause)

    def _fits(self, found: Forecast) -> bool:
        """Factors that would fill wait for LSQR and Lanczos to prove slow."""
        waits = found.is_shallow and SLOW_KRYLOV not in self.history.slow
        return not waits and is_worth_analysing(found, sum(self.structure.shape))

    def _suits_dense_kkt(self) -> bool:
        structure, (m, n) = self.structure, self.structure.shape
        if structure.hessian_form == "sparse":
            return n + m < SPARSE_SIZE or (n + m <= DENSE_SIZE and structure.has_full_jacobian)
        return structure.hessian_form == "dense" and (n + m <= DENSE_SIZE or m <= n)  # Or it would dwarf J and H.

    def _has_sparse_kkt(self) -> bool:
        structure = self.structure
        return structure.is_assembled and sum(structure.shape) >= SPARSE_SIZE and structure.hessian_form == "sparse"

    def _may_factorise_kkt(self) -> bool:
        m, n = self.structure.shape
        return self._has_sparse_kkt() and not (m * m > n and self.structure.has_full_jacobian)

    def is_small_with_bounds(self) -> bool:
        structure = self.structure
        is_small = structure.is_assembled and sum(structure.shape) <= DENSE_SIZE
        return is_small and structure.has_bounds and self._suits_dense_kkt()

    def is_dense_and_slow(self) -> bool:
        return COSTLIER_THAN_DENSE in self.history.slow and self.structure.is_assembled and self._suits_dense_kkt()

    def can_match(self) -> bool:
        """A barrier on the control would magnify the V-cycles' error."""
        structure = self.structure
        if not structure.has_state_block or COSTLIER_THAN_SPARSE in self.history.slow:
            return False
        return structure.states >= QUICK_LANCZOS and not structure.has_bounded_control and structure.can_match

    def has_distributed_control(self) -> bool:
        return not self.structure.has_barrier and self.can_match()

    def is_banded(self) -> bool:
        return self._may_factorise_kkt() and (self.option == "direct" or self.structure.kkt_forecast.is_banded)

    def has_thin_control(self) -> bool:
        structure = self.structure
        return structure.has_state_block and self._may_cycle() and structure.has_thin_control and structure.is_elliptic

    def has_costly_saddle_point(self) -> bool:
        return self.structure.has_state_block and self._may_factorise_kkt() and self.structure.has_costly_saddle_point

    def has_quick_state_block(self) -> bool:
        """A norm of the control alone cannot precondition a barrier on the state."""
        structure = self.structure
        if not structure.has_state_block or COSTLIER_THAN_SPARSE in self.history.slow:
            return False
        return not structure.has_bounded_state

    def needs_host(self) -> bool:
        """With a few constraints LSQR is exact, and Lanczos has its chance first."""
        structure = self.structure
        if structure.shape[0] > FEW_FOR_LSQR:
            return structure.has_gpu_jacobian
        is_beyond_lanczos = structure.has_bounds or COSTLIER_THAN_SPARSE in self.history.slow
        return is_beyond_lanczos and structure.has_gpu_matrices

    def _may_cycle(self) -> bool:
        is_large = self.option == "iterative" or sum(self.structure.shape) >= MULTIGRID_SIZE
        return is_large and (self._has_sparse_kkt() or self.structure.is_distributed)

    def is_elliptic(self) -> bool:
        return self._may_cycle() and self.structure.is_elliptic

    def kkt_fits(self) -> bool:
        if not self._may_factorise_kkt():
            return self.structure.is_distributed
        return self.structure.kkt_forecast.is_banded or self._fits(self.structure.kkt_forecast)

    def jacobian_fits(self) -> bool:
        structure = self.structure
        if not (structure.is_assembled and structure.has_assembled_metrics):
            return False
        if not structure.shape[0]:
            return structure.suits_dense_factors
        is_small = sum(structure.shape) < COMPILED_SIZE or structure.suits_dense_factors
        return is_small or self.option == "direct" or self._fits(structure.jacobian_forecast)


class Row(NamedTuple):
    formulation: str
    applies: Callable[[Conditions], bool]
    problem: str  # The same in words.


TABLE = (
    Row(DENSE_KKT, Conditions.is_small_with_bounds, "the problem is small, with bounds and assembled derivatives"),
    Row(DENSE_KKT, Conditions.is_dense_and_slow, "the derivatives are small or dense matrices, and Lanczos is slow"),
    Row(MATCHING, Conditions.has_distributed_control, "each equation has a control, and the Hessian is like a mass"),
    Row(KKT_FACTORS, Conditions.is_banded, "the derivatives are sparse and banded, as a trajectory's are"),
    Row(KKT_MULTIGRID, Conditions.has_thin_control, "an elliptic equation is controlled on its boundary"),
    Row(KKT_FACTORS, Conditions.has_costly_saddle_point, "the state block is a saddle point, as in a flow in 2-D"),
    Row(STATE_CONTROL, Conditions.has_quick_state_block, "the Jacobian has a state block to solve with"),
    Row(ON_HOST, Conditions.needs_host, "the derivatives are matrices on a GPU, and no row above applies"),
    Row(KKT_MULTIGRID, Conditions.is_elliptic, "the problem is elliptic, with sparse derivatives"),
    Row(KKT_FACTORS, Conditions.kkt_fits, "the derivatives are sparse, and their factors fit in memory"),
    Row(MATCHING, Conditions.can_match, "only the state is bounded, and the KKT matrix is not to be had"),
    Row(FACTORISED, Conditions.jacobian_fits, "there are no constraints, or their matrix has factors that fit"),
    Row(STATE_CONTROL, lambda case: case.structure.has_state_block, "there is a state block, and no row above applies"),
    Row(ITERATIVE, lambda case: True, "nothing else applies: it needs only products"),
)


class Plan(NamedTuple):
    formulation: str
    reason: str


def select(structure: Structure, history: History, option: LinearSolver) -> Plan:
    """The first row that is allowed and applies."""
    case = Conditions(structure, history, option)
    row = next(row for row in TABLE if case.allows(row.formulation) and row.applies(case))
    is_forced = option == ("direct" if row.formulation in DIRECT else "iterative")
    reason = f"linear_solver is {option!r}" if is_forced else row.problem
    return Plan(row.formulation, history.cause or reason)
