"""The linear solvers by name: their history in a solve, and how each is built. `select` says which is wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse

from .blocks.gram_space import GramSpace, Regulariser
from .blocks.solver import BlockSolver
from .device import NeedsHost
from .kkt.factors import KKTSolver
from .kkt.multigrid import KKTMultigridSolver
from .kkt.system import Curvatures, KKTSystem
from .operators.base import (
    BlockOperator,
    BorderedOperator,
    MatrixOperator,
    Operator,
    StoredOperator,
    blocks_of,
    is_dense,
)
from .operators.traits import is_shared
from .projectors.base import KKTProjector, Projector
from .projectors.matching import Matcher, MatchingProjector
from .projectors.orthogonal import AugmentedProjector, DenseProjector, IterativeProjector
from .projectors.state_control import BorderedProjector, StateControlProjector
from .space import Space, Vector
from .team import TooLarge, Work

LinearSolver = Literal["auto", "direct", "iterative"]

# The formulations, by the names that their projectors report.
MATCHING = "matching"
STATE_CONTROL = "state/control"
DENSE_KKT = "dense KKT factors"
KKT_FACTORS = "KKT factors"
KKT_MULTIGRID = "KKT multigrid"
FACTORISED = "factorised"
ITERATIVE = "iterative"
ON_HOST = "on the host"
WITH_BLOCKS = (STATE_CONTROL, MATCHING)
# This can fail too.
BLOCK_SEARCH = "the search for a state block"

# The ways to be slow.
COSTLIER_THAN_SPARSE = "a Lanczos run has cost more than solving with the KKT matrix should"
COSTLIER_THAN_DENSE = "a Lanczos run has cost more than dense factors would"
SLOW_KRYLOV = "iterations without factors were slow"


@dataclass(frozen=True)
class Hints:
    """The functions are called only if their answer is needed."""

    space: Space  # Whose norm the projections take.
    preconditioner: Callable[[], Operator | None] = lambda: None  # For the iterative projector.
    hessian: Callable[[], Operator | None] = lambda: None  # None if no solver may be built on it.
    rank_tolerance: float = 0.0  # See `rank_threshold`.
    slow: Callable[[], None] = lambda: None  # Told of a long iteration. It raises `Switch` if it has a remedy.
    bounded: np.ndarray | None = None  # The variables whose weight in the Hessian a barrier may raise without limit ...
    barrier: Vector | None = None  # ... and what it adds here.
    has_logarithms: bool = False  # Whether any bound does more than fix a variable.
    metric: Space | None = None  # With a barrier, what `space` would be without it.


@dataclass(frozen=True)
class History:
    failed: frozenset[str] = frozenset()  # What has failed is not used again.
    slow: frozenset[str] = frozenset()
    recovered: frozenset[str] = frozenset()  # The operators that have recovered matrices.
    dropped_block_methods: frozenset[str] = frozenset()  # Each as "block: method".
    is_indefinite: bool = False  # Whether Gauss-Newton steps have stood in for negative curvature.
    state_failures: int = 0
    pause: int = 0  # The points to go before the state block is tried again.
    cause: str = ""  # Of the latest switch.

    def at_new_point(self) -> Self:
        if not self.pause:
            return self
        return replace(self, pause=self.pause - 1, cause=self.cause if self.pause > 1 else "")

    def before_latest_point(self) -> Self:
        """For making that point again, as a resumed solve does."""
        return replace(self, pause=self.pause + 1) if self.pause else self

    def failing(self, name: str) -> Self:
        cause, count = f"the {name} path has failed", self.state_failures
        if name == STATE_CONTROL:  # A block may be singular at one point only.
            return replace(self, state_failures=count + 1, pause=4 ** min(count, 30), cause=cause)
        return replace(self, failed=self.failed | {name}, cause=cause)

    def slowed(self, how: str) -> Self:
        return replace(self, slow=self.slow | {how}, cause=how)

    def with_recovered(self, operators: frozenset[str]) -> Self:
        return self if operators == self.recovered else replace(self, recovered=operators)


class Switch(Exception):
    """Cuts an iteration short, because another solver would do better. Nothing has gone wrong."""

    def __init__(self, slow: str = "") -> None:
        """`slow` is the way in which this solver is. Without it, an operator has been recovered."""
        super().__init__(slow)
        self.slow = slow


def grams(*spaces: Space) -> list[Operator]:
    """The metrics that are not diagonal."""
    return [each.gram for each in spaces if isinstance(each, GramSpace)]


def _blocks(jacobian: Operator) -> BlockOperator:
    blocks = blocks_of(jacobian)
    assert blocks is not None
    return blocks


def _bordered(jacobian: Operator, inner: Projector) -> Projector:
    """`inner` is for the Jacobian's state and control blocks, which may be all of it."""
    return BorderedProjector(jacobian, inner) if isinstance(jacobian, BorderedOperator) else inner


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


class Formulations:
    """All that it holds is a cache."""

    def __init__(self, rows: Space, work: Work, option: LinearSolver) -> None:
        self._rows, self._work, may_factorise = rows, work, option != "iterative"
        state = BlockSolver(work, factorise=may_factorise)
        self.block_solvers = {"state block": state, "shifted state block": state.another(), "mass": state.another()}
        # Riesz maps have a tally of their own: a solve's counts describe the constraints.
        self._riesz = BlockSolver(work.aside(work.team), factorise=may_factorise)
        self._factors = {name: KKTSolver(work) for name in (DENSE_KKT, KKT_FACTORS, FACTORISED)}
        self._multigrid = KKTMultigridSolver(rows, work)
        self.matcher = Matcher(work.team)
        self.regulariser: Regulariser | None = None
        self._unregularised: frozenset[str] | None = None  # The recovered operators with which none was found.
        self._controls: tuple[Space, Space] | None = None  # The control's space, after the one that it is part of.

    def turn_to_another_problem(self, rows: Space) -> None:
        self._rows, self._unregularised, self.matcher.has_refused = rows, None, False
        self._multigrid.turn_to_another_problem(rows)

    @property
    def spent(self) -> float:
        """The cost of all solves with blocks so far."""
        return sum(solver.spent for solver in self.block_solvers.values())

    def build(self, name: str, jacobian: Operator, hints: Hints) -> Projector:
        """The projector, or `SolveFailure`."""
        if name == ON_HOST:
            raise NeedsHost("factors, or multigrid on the KKT matrix")
        if name in (DENSE_KKT, KKT_FACTORS, KKT_MULTIGRID):
            return KKTProjector(name, jacobian, hints.space)
        builders = {
            MATCHING: self._matching,
            STATE_CONTROL: self._state_control,
            FACTORISED: self._factorised,
            ITERATIVE: self._iterative,
        }
        return builders[name](jacobian, hints)

    def _control_space(self, blocks: BlockOperator, space: Space) -> Space:
        if self._controls is None or self._controls[0] is not space:
            self._controls = space, space.restrict(blocks.split.control, blocks.control.shape[1])
        return self._controls[1]

    def plain_state_control(self, jacobian: Operator, hints: Hints, space: Space | None = None) -> Projector:
        """In the metric's own norm, unless the control is given another `space`."""
        blocks = _blocks(jacobian)
        space = space or self._control_space(blocks, hints.space)
        return _bordered(jacobian, StateControlProjector(blocks, space, self.block_solvers["state block"], hints.slow))

    def _state_control(self, jacobian: Operator, hints: Hints) -> Projector:
        if self.regulariser is None:
            return self.plain_state_control(jacobian, hints)
        barrier = None if hints.barrier is None else hints.barrier[_blocks(jacobian).split.control]
        return self.plain_state_control(jacobian, hints, self.regulariser.space(hints.space, barrier, self._riesz))

    def _matching(self, jacobian: Operator, hints: Hints) -> Projector:
        (_, shifted, mass), pairing, match = self.block_solvers.values(), self.matcher.pairing, self.matcher.match
        assert pairing is not None and match is not None
        return _bordered(jacobian, MatchingProjector(_blocks(jacobian), pairing, match, shifted, mass, self._rows))

    def _factorised(self, jacobian: Operator, hints: Hints) -> Projector:
        matrix, spaces = jacobian.assembled(), (hints.space, self._rows)
        try:
            if is_dense(matrix) and not grams(*spaces):
                return DenseProjector(jacobian, _dense(matrix), *spaces, self._work, hints.rank_tolerance)
            return AugmentedProjector(jacobian, scipy.sparse.csr_array(matrix), *spaces, self._factors[FACTORISED])
        except MemoryError:
            raise TooLarge from None

    def _iterative(self, jacobian: Operator, hints: Hints) -> Projector:
        inverse, spaces = hints.preconditioner(), (hints.space, self._rows)
        return IterativeProjector(jacobian, *spaces, self._work, inverse, hints.rank_tolerance, hints.slow)

    def kkt_system(self, name: str, jacobian: Operator, hessian: StoredOperator, scales: Curvatures) -> KKTSystem:
        if name == KKT_MULTIGRID:
            is_array = isinstance(hessian.matrix, np.ndarray)
            sparse = MatrixOperator(scipy.sparse.csr_array(hessian.own)) if is_array else hessian
            return self._multigrid.system(sparse, jacobian, scales)
        if is_shared(hessian):
            return self._factors[name].factorise_across_ranks(hessian, jacobian, scales)
        stored = _dense if name == DENSE_KKT else scipy.sparse.csr_array
        return self._factors[name].factorise(stored(hessian.own), stored(jacobian.assembled()), scales)

    def follow(self, projector: Projector, hessian: Operator, hints: Hints, history: History) -> bool:
        """Fit the norm to this Hessian. True if it has changed so much that the projector should be built again."""
        if projector.name == MATCHING:
            return self.matcher.follow(_blocks(projector.jacobian), hessian, hints.space)
        if projector.name != STATE_CONTROL or projector.preconditioned:
            return False
        if self._unregularised == history.recovered:
            return False
        blocks, old = _blocks(projector.jacobian), self.regulariser
        control = blocks.split.control
        if hints.barrier is None or hints.metric is None:
            barrier, metric = None, self._control_space(blocks, hints.space)
        else:
            barrier, metric = hints.barrier[control], hints.metric.restrict(control, blocks.control.shape[1])
        new = Regulariser.of(hessian, blocks, metric, barrier)
        if new is None and old is None:
            self._unregularised = history.recovered
        if new is None or (old is not None and new.resembles(old, metric)):
            return False
        self.regulariser = new
        return True
