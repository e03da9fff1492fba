"""Second thoughts about a projector, during a Lanczos run that has grown long."""

import numpy as np

from ..projectors.base import LongRun, Projector
from ..projectors.state_control import StateControlProjector
from ..spaces.work import SolveFailure
from .candidate import Hints
from .kkt import DenseKKTFactorisation, KKTFactorisation
from .state_control import MATCHED, Matching, StateControl

# A preconditioner is tested once a run has this many steps. One that passes is left until a run is this many times as
# long again.
SUSPECT_RUN, _REPRIEVE = 24, 4
# Partial matching gains nothing on a smaller condition number.
_ILL_CONDITIONED = 200.0
# What a Lanczos step costs for each variable beside its solves, in the units of `Forecast`.
_STEP_COST = 80.0
# Dense factors cost about as much as one Lanczos step for this many of their rows.
_ROWS_PER_STEP = 30


class Review:
    """It changes what the candidates will say that they cost. Each change can happen only once in a solve."""

    def __init__(
        self, plain: StateControl, matching: Matching, factors: KKTFactorisation | None, dense: DenseKKTFactorisation
    ) -> None:
        self._plain, self._matching, self._factors = plain, matching, factors
        self._dense = dense
        self._suspect_run, self._spent_before = SUSPECT_RUN, 0.0
        self.heeds_preconditioner = True  # Whether the user's is in use for the Hessian, if there is one.

    @property
    def _spent(self) -> float:
        return self._plain.solver.spent + self._matching.spent

    def begin(self) -> None:
        """The iteration has reached a new point."""
        self._spent_before = self._spent

    def note_indefinite(self) -> None:
        """Gauss-Newton steps serve an inverse problem better than a shifted KKT matrix does."""
        self._factors = None

    def objection(self, projector: Projector, hints: Hints, run: LongRun) -> str | None:
        """Why the choice should be made anew, if it should."""
        return (
            self._harm(projector, hints, run)
            or self._expense(projector, hints, run)
            or self._dense_expense(projector, hints, run)
        )

    def _harm(self, projector: Projector, hints: Hints, run: LongRun) -> str | None:
        """Withdraw a preconditioner without which Lanczos gets further in as many steps."""
        core, plain = projector.core, self._plain
        # The regulariser's norm does harm only if it is very wrong, and so is given longer.
        is_regularised = core.solves_for_state and plain.is_regularised and run.steps >= 2 * SUSPECT_RUN
        if run.steps < self._suspect_run or core.holds_hessian or not (core.preconditioned or is_regularised):
            return None
        self._suspect_run, is_split = _REPRIEVE * run.steps, isinstance(core, (StateControlProjector, *MATCHED))
        try:
            if not run.loses_to(plain.plain(projector.jacobian, hints) if is_split else projector.unpreconditioned()):
                return None
        except SolveFailure:  # Matching copes with a singular state block, and its rival does not.
            return None
        self._suspect_run = SUSPECT_RUN
        if isinstance(core, MATCHED):
            self._matching.withdraw()
            return "matching did harm"
        if core.preconditioned:
            self.heeds_preconditioner = False
            return "hessian_preconditioner did harm"
        plain.withdraw_regulariser()
        return "the Hessian's control block did harm as a preconditioner"

    def _expense(self, projector: Projector, hints: Hints, run: LongRun) -> str | None:
        """Turn to partial matching, or to the KKT matrix's factors, once this point has cost as much as they would."""
        jacobian, plain, matching = projector.jacobian, self._plain, self._matching
        if not (isinstance(projector.core, (StateControlProjector, *MATCHED)) and jacobian.is_assembled):
            return None
        spent = self._spent - self._spent_before
        may_pay = spent >= plain.solver.setup_cost and run.condition >= _ILL_CONDITIONED
        if may_pay and not (matching.is_needed or projector.preconditioned):
            matching.is_needed = True
            if matching.cost(jacobian, hints) < plain.cost(jacobian, hints):
                return "a Lanczos run was long, and the Hessian is nearly a positive diagonal"
        if (
            (factors := self._factors) is None
            or run.condition < 0
            or not spent + run.steps * _STEP_COST * jacobian.shape[1] > factors.work(jacobian, hints)
        ):
            return None
        self._factors = None
        matching.withdraw()
        plain.found_dear(2 * factors.cost(jacobian, hints))
        return "a Lanczos run has cost more than solving with the KKT matrix should"

    def _dense_expense(self, projector: Projector, hints: Hints, run: LongRun) -> str | None:
        dense, jacobian = self._dense, projector.jacobian
        is_long = run.steps >= max(SUSPECT_RUN, sum(jacobian.shape) / _ROWS_PER_STEP)
        if dense.is_needed or projector.holds_hessian or not (is_long and projector.exact):
            return None
        dense.is_needed = True
        dense.forget()
        return "a Lanczos run has cost more than dense factors would" if dense.cost(jacobian, hints) < np.inf else None
