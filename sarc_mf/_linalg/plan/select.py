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
    ITERATIVE,
    KKT_FACTORS,
    KKT_MULTIGRID,
    MATCHING,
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
        return structure.states >= MATCHING_STATES and not structure.has_bounded_control and structure.can_match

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
