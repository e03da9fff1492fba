"""The projector for each point: the search for a state block, the choice, and the switch after a long Lanczos run."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .device import device_of
from .direct.analysis import augmented_forecast
from .formulations import (
    BLOCK_SEARCH,
    COSTLIER_THAN_DENSE,
    COSTLIER_THAN_SPARSE,
    ITERATIVE,
    KKT_FACTORS,
    KKT_MULTIGRID,
    MATCHING,
    ON_HOST,
    SLOW_KRYLOV,
    WITH_BLOCKS,
    Formulations,
    Hints,
    History,
    LinearSolver,
    Switch,
)
from .kkt.system import Curvatures
from .multigrid.gpu import SPEED_UP
from .operators.base import (
    BlockOperator,
    BorderedOperator,
    MatrixOperator,
    Operator,
    Split,
    StoredOperator,
    blocks_of,
    is_dense,
    largest_in_rows,
    places_of_largest,
    same_pattern,
    with_data,
)
from .operators.gpu import GpuMatrix, sparse_operator
from .projectors.base import KKTProjector, LongRun, Projector
from .select import DIRECT, Conditions, Structure, select
from .space import Space, SparseMatrix, are_equal
from .team import SET_UP, SolveFailure, TooLarge, Work, timed

# With fewer rows no state block is looked for.
_FEWEST_ROWS = 1500
# Side constraints mark a design, which gains from one at any cost, and from this many rows.
_FEWEST_WITH_SIDE_ROWS = 300
# Nor if factors of the whole cost no more than this many products, as an iteration with a state block does.
_WORTHWHILE = 500.0
# A state block that was found is refused if a typical control moves the state this many times as far ...
_AMPLIFICATION = 1e4
# ... or the worst control this many times.
_WORST_AMPLIFICATION = 3e4
# At most this many rows are taken as side constraints.
_MOST_SIDE_ROWS = 20
# One that is this many times as long as most is among them.
_LONG = 20

# A Lanczos run is long from this many steps.
_LONG_RUN = 24
# What an iteration with multigrid on the KKT matrix costs for each variable, in the units of `Forecast`.
_MULTIGRID_COST = 4000.0
# What a Lanczos step costs for each variable beside its solves, in the units of `Forecast`.
_STEP_COST = 80.0
# Dense factors cost about as much as one Lanczos step for this many of their rows.
_ROWS_PER_STEP = 30

# Factors that would fill cost at least as much as this many Krylov iterations.
_PATIENCE = 3000


class Partition(NamedTuple):
    columns: Split
    rows: Split | None = None  # The PDE's, and the further ones.


def _leads(scaled: SparseMatrix, offset: int) -> np.ndarray:
    return 4 * scaled.diagonal(offset) > scaled.data[places_of_largest(scaled)]


def _is_saddle_point(block: SparseMatrix) -> bool:
    """Whether a square block's entries mirror each other, with a diagonal one in most rows, as a flow's do."""
    pattern = with_data(block, (block.data != 0) * 1.0)
    has_diagonal = 2 * np.count_nonzero(block.diagonal() != 0) > block.shape[0]
    return bool(has_diagonal and pattern.multiply(pattern.T.tocsr()).data.sum() > 0.7 * pattern.data.sum())


def _find_columns(scaled: SparseMatrix) -> Split | None:
    """Columns that give each row a leading diagonal entry, as a discretised PDE's own unknown does.

    The first and the last m columns are preferred, being the usual layouts; otherwise each row names the column of its
    largest entry.
    """
    m, n = scaled.shape
    usual = {0: Split(slice(0, m), slice(m, n)), n - m: Split(slice(n - m, n), slice(0, n - m))}
    for offset, split in usual.items():
        if _leads(scaled, offset).all():
            return split
    state, free = largest_in_rows(scaled), device_of(scaled.data).xp.ones(n, bool)
    free[state] = False
    if np.count_nonzero(free) == n - m:
        return Split(state, np.flatnonzero(free))
    return next((split for split in usual.values() if _is_saddle_point(scaled[:, split.state])), None)


def find_layout(matrix: SparseMatrix, space: Space) -> Partition | None:
    """Entries are compared per unit of the metric. Side constraints are long, or come last and lack a leading entry."""
    (m, n), lengths = matrix.shape, np.diff(matrix.indptr)
    if m > n or lengths.min() == 0:
        return None
    scaled = with_data(matrix, abs(matrix.data) / np.sqrt(space.diagonal())[matrix.indices])
    side_rows, leads = lengths > _LONG * np.median(lengths), _leads(scaled, 0)
    if not leads.all() and m - (first := int(np.argmin(leads))) <= _MOST_SIDE_ROWS:
        side_rows[first:] = True
    if not 0 < np.count_nonzero(side_rows) <= _MOST_SIDE_ROWS:
        return None if (columns := _find_columns(scaled)) is None else Partition(columns)
    rows = Split(np.flatnonzero(~side_rows), np.flatnonzero(side_rows))
    return None if (columns := _find_columns(scaled[rows.state])) is None else Partition(columns, rows)


def worthwhile_layout(matrix: SparseMatrix, space: Space) -> Partition | None:
    """None too if a factorisation of the whole would serve as well."""
    if space.device.is_gpu:  # It has no factors.
        return find_layout(matrix, space)
    if matrix.shape[0] < _FEWEST_WITH_SIDE_ROWS or is_dense(matrix) or (layout := find_layout(matrix, space)) is None:
        return None
    found = augmented_forecast(matrix)
    is_expensive = matrix.shape[0] >= _FEWEST_ROWS and found.factorise > _WORTHWHILE * matrix.nnz
    return layout if is_expensive or (layout.rows is not None and not found.is_banded) else None


def split_up(jacobian: StoredOperator, layout: Partition, known: BlockOperator | None) -> Operator:
    """The blocks of a Jacobian. A control block equal to the known one is that very object."""
    (split, rows), tally = layout, jacobian.tally
    matrix = jacobian.own if rows is None else jacobian.own[rows.state]
    state, control = (matrix[:, index].sorted_indices() for index in (split.state, split.control))
    if known is not None and (before := known.control.stored) is not None:
        is_same = same_pattern(control, before.own) and are_equal(control.data, before.own.data)
        control = before.own if is_same else control
    blocks = BlockOperator(sparse_operator(state, tally), sparse_operator(control, tally), split)
    if rows is None:
        return blocks
    return BorderedOperator(blocks, sparse_operator(jacobian.own[rows.control], tally), rows)


def is_stable(projector: Projector, space: Space) -> bool:
    """Whether the state block can be solved with, and does not magnify the control beyond reason."""
    controls = projector.coordinates
    control = 1 + controls.random(0)
    try:
        step = projector.lift(control, 1e-2)
        first = space.norm(step) / controls.norm(control)
        if first > _AMPLIFICATION or first * math.sqrt(controls.dimension) <= _AMPLIFICATION:
            return first <= _AMPLIFICATION
        # A chaotic model magnifies a few directions only, which one step of the power method finds.
        worst = controls.riesz(projector.reduce(space.lower(step), 1e-2))
        return controls.norm(worst) / space.norm(step) <= _WORST_AMPLIFICATION
    except SolveFailure:
        return False


class BlockFinder:
    """Searches the first plain sparse Jacobian for blocks, and splits the later ones alike."""

    def __init__(self) -> None:
        self._may_search, self.has_refused = True, False
        self._layout: Partition | None = None
        self._split: tuple[object, Operator] | None = None  # The latest plain matrix, and its blocks.

    def in_blocks(self, jacobian: Operator, space: Space, accepts: Callable[[Operator], bool]) -> Operator:
        """A Jacobian as state and control, if it has such blocks."""
        if not isinstance(jacobian, MatrixOperator | GpuMatrix) or isinstance(matrix := jacobian.own, np.ndarray):
            return jacobian
        if self._may_search:
            layout = worthwhile_layout(matrix, space)
            if layout and accepts(split := split_up(jacobian, layout, None)):
                self._layout, self._split = layout, (matrix, split)
            self._may_search, self.has_refused = False, self._layout is None
        if self._layout is None:
            return jacobian
        assert self._split is not None
        if self._split[0] is not matrix:
            self._split = matrix, split_up(jacobian, self._layout, blocks_of(self._split[1]))
        return self._split[1]


def _expenses(projector: Projector, case: Conditions, run: LongRun, spent: float) -> Iterator[str]:
    """Each way in which this point has cost as much as another solver would. Its solves with blocks cost `spent`."""
    structure = case.structure
    is_gpu = structure.multiplier_space.device.is_gpu
    if (projector.name in WITH_BLOCKS or is_gpu) and run.is_convex and not case.history.is_indefinite:
        spent += run.steps * _STEP_COST * structure.shape[1] / (SPEED_UP if is_gpu else 1.0)
        if spent > _cost_with_kkt_matrix(case):
            yield COSTLIER_THAN_SPARSE
    is_long = run.steps >= max(_LONG_RUN, sum(structure.shape) / _ROWS_PER_STEP)
    if projector.exact and not projector.holds_hessian and structure.is_assembled and is_long:
        yield COSTLIER_THAN_DENSE


def _cost_with_kkt_matrix(case: Conditions) -> float:
    """Of an iteration."""
    structure = case.structure
    if structure.has_gpu_matrices:
        is_elliptic = not structure.has_state_block or structure.has_symmetric_elliptic_block
        return _MULTIGRID_COST * structure.shape[1] if case.allows(ON_HOST) and is_elliptic else math.inf
    if case.allows(KKT_MULTIGRID) and case.is_elliptic() and structure.is_stationary:
        return _MULTIGRID_COST * structure.shape[1]
    has_factors = case.allows(KKT_FACTORS) and structure.is_assembled and case.kkt_fits()
    return structure.kkt_forecast.factorise if has_factors else math.inf


class Planner:
    """It holds caches only. All that it decides follows from the structure and the history."""

    def __init__(self, rows: Space, work: Work, option: LinearSolver, *, literal: bool = False) -> None:
        """`rows` is the multipliers' space. A `literal` one uses no structure that the user has not declared."""
        self._rows, self._work, self._option, self._literal = rows, work, option, literal
        self._formulations, self._finder = Formulations(rows, work, option), BlockFinder()
        self._spent_before = 0.0  # At earlier points.
        self._known: dict[object, dict[str, Any]] = {}

    def _structure(self, jacobian: Operator, hints: Hints, history: History) -> Structure:
        known = self._known.setdefault((history.recovered, blocks_of(jacobian) is None), {})
        return Structure(jacobian, hints, self._rows, self._formulations, known)

    @timed(SET_UP)
    def at_new_point(self, jacobian: Operator, hints: Hints, history: History) -> tuple[Projector, History]:
        if self._option == "direct":
            self._rows.device.require_host("factors")
        if self._option == "direct" and not jacobian.is_assembled:
            raise ValueError("linear_solver is 'direct' for a jacobian given by products; expected a matrix")
        if not (self._literal or self._option == "direct" or history.pause > 1 or BLOCK_SEARCH in history.failed):
            jacobian = self._finder.in_blocks(jacobian, hints.space, functools.partial(self._accepts, hints, history))
        self._spent_before = self._formulations.spent
        return self.chosen(jacobian, hints, history.at_new_point())

    def _accepts(self, hints: Hints, history: History, split: Operator) -> bool:
        """Whether blocks that were found would be solved with, and safely."""
        formulation, blocks = select(self._structure(split, hints, history), history, self._option)[0], blocks_of(split)
        assert blocks is not None
        if formulation == MATCHING:
            return True
        is_trivial = blocks.state.stored is not None and blocks.state.stored.count == blocks.shape[0]
        if formulation in DIRECT or is_trivial:  # Such as rows that only restate bounds.
            return False
        return is_stable(self._formulations.plain_state_control(blocks, hints), hints.space)

    def chosen(self, jacobian: Operator, hints: Hints, history: History) -> tuple[Projector, History]:
        """The history comes back longer if factors have not fitted in memory."""
        structure, avoided = self._structure(jacobian, hints, history), history
        while True:
            plan = select(structure, avoided, self._option)
            try:
                return self._built(plan.formulation, plan.reason, structure, history), history
            except SolveFailure as failure:
                if plan.formulation == ITERATIVE:
                    raise
                avoided = avoided.failing(plan.formulation)
                if isinstance(failure, TooLarge):
                    history = avoided

    def _built(self, formulation: str, reason: str, structure: Structure, history: History) -> Projector:
        hints = replace(structure.hints, slow=functools.partial(self._note_slow, structure, history))
        projector = self._formulations.build(formulation, structure.jacobian, hints)
        projector.reason = reason
        return projector

    @timed(SET_UP)
    def rebuilt(self, projector: Projector, hints: Hints, history: History) -> Projector:
        """The same formulation in another norm."""
        structure = self._structure(projector.jacobian, hints, history)
        return self._built(projector.name, projector.reason, structure, history)

    @timed(SET_UP)
    def completed(self, projector: Projector, hessian: Operator, hints: Hints, scales: Curvatures) -> Projector:
        """A projector that holds the Hessian, now that it is known."""
        if not isinstance(hessian, StoredOperator):
            raise SolveFailure("the Hessian is no longer a matrix")
        try:
            system = self._formulations.kkt_system(projector.name, projector.jacobian, hessian, scales)
        except MemoryError:
            raise TooLarge from None
        whole = KKTProjector(projector.name, projector.jacobian, hints.metric or hints.space, system)
        whole.reason = projector.reason
        return whole

    @timed(SET_UP)
    def tuned(self, projector: Projector, hessian: Operator, hints: Hints, history: History) -> Projector:
        """The projector again, or one whose norm follows this Hessian."""
        has_changed = not self._literal and self._formulations.follow(projector, hessian, hints, history)
        return self.rebuilt(projector, hints, history) if has_changed else projector

    def review(self, projector: Projector, hints: Hints, history: History, run: LongRun) -> None:
        """Raise `Switch` if the run had better be given up."""
        structure = self._structure(projector.jacobian, hints, history)
        if not self._literal:
            case = Conditions(structure, history, self._option)
            for expense in _expenses(projector, case, run, self._formulations.spent - self._spent_before):
                self._switch_if_it_matters(structure, history, expense)
        if run.steps >= _LONG_RUN:
            self._note_slow(structure, history)

    def _note_slow(self, structure: Structure, history: History) -> None:
        """A Krylov iteration is slow. That calls for any factors that have been waiting, or else for recovery."""
        if self._work.counts.krylov_iterations + self._work.counts.lanczos_steps > _PATIENCE:
            self._switch_if_it_matters(structure, history, SLOW_KRYLOV)
        structure.hints.slow()

    def _switch_if_it_matters(self, structure: Structure, history: History, slow: str) -> None:
        now, then = (select(structure, each, self._option).formulation for each in (history, history.slowed(slow)))
        if now != then:
            raise Switch(slow)

    def explanation(self, projector: Projector) -> list[str]:
        """Which solvers are in use, and why."""
        path = "direct" if projector.name in DIRECT else "iterative"
        lines = [f"linear solver: {projector.name} ({path}), as {projector.reason}"]
        if projector.name in WITH_BLOCKS:
            solvers = self._formulations.block_solvers.items()
            lines += [f"{block}: {solver.method}" for block, solver in solvers if solver.method]
        return lines

    def with_findings(self, history: History) -> History:
        """The history with what the caches have found out for themselves, for `resume` to hand back to them."""
        solvers = self._formulations.block_solvers.items()
        dropped = frozenset(f"{block}: {method}" for block, solver in solvers for method in solver.dropped)
        refusals = {MATCHING: self._formulations.matcher.has_refused, BLOCK_SEARCH: self._finder.has_refused}
        failed = history.failed | {name for name, has_refused in refusals.items() if has_refused}
        return replace(history, failed=failed, dropped_block_methods=dropped)

    def turn_to_another_problem(self, rows: Space) -> None:
        """It has the same shape. Facts are found anew, while factors and hierarchies are tested in use."""
        self._rows, self._known = rows, {}
        self._formulations.turn_to_another_problem(rows)

    def resume(self, history: History) -> None:
        dropped = [each.partition(": ") for each in history.dropped_block_methods]
        for block, solver in self._formulations.block_solvers.items():
            solver.dropped = frozenset(method for name, _, method in dropped if name == block)
