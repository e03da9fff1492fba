"""Which problem gets which solver. docs/solvers.md shows the same table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..direct.forecast import Forecast, is_worth_analysing
from ..kernels.loading import COMPILED_SIZE
from .history import (
    COSTLIER_THAN_DENSE,
    COSTLIER_THAN_SPARSE,
    DENSE_KKT,
    FACTORISED,
    ILL_CONDITIONED,
    ITERATIVE,
    KKT_FACTORS,
    KKT_MULTIGRID,
    MATCHING,
    PARTIAL_MATCHING,
    SLOW_KRYLOV,
    STATE_CONTROL,
    History,
    LinearSolver,
)
from .structure import Structure

DIRECT = frozenset({DENSE_KKT, KKT_FACTORS, FACTORISED})
# From this many variables and constraints together, a KKT matrix is factorised as sparse.
SPARSE_SIZE = 400
# With bounds it is factorised as dense up to this many.
DENSE_SIZE = 1500
# Below this many, setting up multigrid costs more than factors do.
MULTIGRID_SIZE = 5000
# With fewer states, plain Lanczos is fast enough.
MATCHING_STATES = 100
# What an iteration with multigrid on the KKT matrix costs beyond one with a state block, in products with that matrix.
_MULTIGRID_COST = 330.0
# The same for matching, which follows a barrier on the state only roughly.
_MATCHED_BARRIER_COST = 9500.0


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
        return formulation == ITERATIVE or not (self.option == "direct" or self.history.pause or self.is_at_fold())

    def is_at_fold(self) -> bool:
        """Constraints can hold back an objective that ignores the state only where the state block is singular."""
        return self.history.points_ignoring_state > 1 and self.option != "iterative"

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

    def _may_match(self, pairing: str) -> bool:
        structure, history = self.structure, self.history
        if history.failed & {MATCHING, PARTIAL_MATCHING} or COSTLIER_THAN_SPARSE in history.slow:
            return False
        if not structure.has_state_block or structure.states < MATCHING_STATES:
            return False
        if structure.has_bounded_control:  # Its barrier would magnify the V-cycles' error.
            return False
        return structure.pairing == pairing and structure.has_diagonal_hessian

    def is_small_with_bounds(self) -> bool:
        structure = self.structure
        is_small = structure.is_assembled and sum(structure.shape) <= DENSE_SIZE
        return is_small and structure.has_bounds and self._suits_dense_kkt()

    def is_dense_and_slow(self) -> bool:
        return COSTLIER_THAN_DENSE in self.history.slow and self.structure.is_assembled and self._suits_dense_kkt()

    def has_distributed_control(self) -> bool:
        return not self.structure.has_barrier and self._may_match("whole")

    def is_banded(self) -> bool:
        return self._may_factorise_kkt() and (self.option == "direct" or self.structure.kkt_forecast.is_banded)

    def has_thin_control(self) -> bool:
        structure = self.structure
        return structure.has_state_block and self._may_cycle() and structure.has_thin_control and structure.is_elliptic

    def has_costly_saddle_point(self) -> bool:
        structure = self.structure
        if not (structure.has_state_block and self.kkt_fits()):
            return False
        return structure.kkt_cost < structure.saddle_point_cost

    def is_ill_conditioned(self) -> bool:
        """Partial matching doubles the cost of a Lanczos step, so it waits for a long run."""
        return ILL_CONDITIONED in self.history.slow and not self.structure.has_barrier and self._may_match("partial")

    def has_quick_state_block(self) -> bool:
        return self.has_free_state() and COSTLIER_THAN_SPARSE not in self.history.slow

    def has_cheap_kkt(self) -> bool:
        return self.kkt_fits() and self.structure.kkt_cost <= _MULTIGRID_COST

    def _may_cycle(self) -> bool:
        is_large = self.option == "iterative" or sum(self.structure.shape) >= MULTIGRID_SIZE
        return is_large and (self._has_sparse_kkt() or self.structure.is_distributed)

    def is_elliptic(self) -> bool:
        return self._may_cycle() and self.structure.is_elliptic

    def has_bounded_state_only(self) -> bool:
        if self.allows(KKT_FACTORS) and self.kkt_fits() and self.structure.kkt_cost < _MATCHED_BARRIER_COST:
            return False
        if self.allows(KKT_FACTORS) and self.structure.is_distributed:
            return False
        # Where no solver could use the entries, the state block has come first.
        return self.structure.has_barrier and self._may_match("whole")

    def kkt_fits(self) -> bool:
        return self._may_factorise_kkt() and (
            self.structure.kkt_forecast.is_banded or self._fits(self.structure.kkt_forecast)
        )

    def has_free_state(self) -> bool:
        """A norm of the control alone cannot precondition a barrier on the state."""
        return self.structure.has_state_block and not self.structure.has_bounded_state

    def has_no_constraints(self) -> bool:
        return self.structure.is_assembled and not self.structure.shape[0] and self.structure.suits_dense_factors

    def jacobian_fits(self) -> bool:
        structure = self.structure
        if not (structure.is_assembled and structure.has_assembled_metrics and structure.shape[0]):
            return False
        is_small = sum(structure.shape) < COMPILED_SIZE or structure.suits_dense_factors
        return is_small or self.option == "direct" or self._fits(structure.jacobian_forecast)


class Row(NamedTuple):
    formulation: str
    applies: Callable[[Conditions], bool]
    problem: str  # The same in words.


TABLE = (
    Row(
        DENSE_KKT, Conditions.is_small_with_bounds, "the problem is small, has bounds, and its derivatives are matrices"
    ),
    Row(
        DENSE_KKT,
        Conditions.is_dense_and_slow,
        "the derivatives are small or dense matrices, and Lanczos has proved slow",
    ),
    Row(
        MATCHING,
        Conditions.has_distributed_control,
        "each equation has its own control, and the Hessian is nearly diagonal",
    ),
    Row(KKT_FACTORS, Conditions.is_banded, "the derivatives are sparse and banded, as a trajectory's are"),
    Row(KKT_MULTIGRID, Conditions.has_thin_control, "an elliptic equation is controlled on its boundary"),
    Row(
        KKT_FACTORS,
        Conditions.has_costly_saddle_point,
        "the state block is a saddle point, and costs more than the whole",
    ),
    Row(
        PARTIAL_MATCHING,
        Conditions.is_ill_conditioned,
        "the control acts on part of the domain, and Lanczos has proved slow",
    ),
    Row(STATE_CONTROL, Conditions.has_quick_state_block, "the Jacobian has a state block to solve with"),
    Row(
        KKT_FACTORS, Conditions.has_cheap_kkt, "the derivatives are sparse, and their factors are forecast to be cheap"
    ),
    Row(KKT_MULTIGRID, Conditions.is_elliptic, "the problem is elliptic, with sparse derivatives"),
    Row(MATCHING, Conditions.has_bounded_state_only, "only the state is bounded, and factors would be very costly"),
    Row(KKT_FACTORS, Conditions.kkt_fits, "the derivatives are sparse, and their factors fit in memory"),
    Row(KKT_FACTORS, lambda case: case.structure.is_distributed, "the derivatives are PETSc matrices across ranks"),
    Row(STATE_CONTROL, Conditions.has_free_state, "there is a state block, and the KKT matrix has failed"),
    Row(FACTORISED, Conditions.has_no_constraints, "there are no constraints"),
    Row(FACTORISED, Conditions.jacobian_fits, "the Jacobian is a matrix, and its factors fit in memory"),
    Row(STATE_CONTROL, lambda case: case.structure.has_state_block, "the state is bounded, and nothing above applies"),
    Row(ITERATIVE, lambda case: True, "nothing else applies: it needs only products"),
)


class Plan(NamedTuple):
    formulation: str
    reason: str


def select(structure: Structure, history: History, option: LinearSolver) -> Plan:
    """The first row that is allowed and applies."""
    case = Conditions(structure, history, option)
    row = next(row for row in TABLE if case.allows(row.formulation) and row.applies(case))
    if option == ("direct" if row.formulation in DIRECT else "iterative"):
        reason = f"linear_solver is {option!r}"
    else:
        reason = "the objective does not depend on the state" if case.is_at_fold() else row.problem
    return Plan(row.formulation, history.cause or reason)
