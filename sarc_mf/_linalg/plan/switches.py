"""Second thoughts about a solver, during a Lanczos run that has grown long."""

from collections.abc import Iterator

from ..projectors.base import LongRun, Projector
from ..spaces.work import SolveFailure
from .formulations import Formulations
from .history import (
    COSTLIER_THAN_DENSE,
    COSTLIER_THAN_SPARSE,
    ILL_CONDITIONED,
    KKT_FACTORS,
    MATCHING,
    PARTIAL_MATCHING,
    REGULARISER,
    STATE_CONTROL,
    USERS_NORM,
    WITH_BLOCKS,
    Harmful,
    Slow,
)
from .select import Case

# A preconditioner is tested once a run has this many steps.
SUSPECT_RUN = 24
# One that passes is left until a run is this many times as long again.
_REPRIEVE = 4
# Partial matching gains nothing on a smaller condition number.
_ILL_CONDITIONED = 200.0
# What a Lanczos step costs for each variable beside its solves, in the units of `Forecast`.
_STEP_COST = 80.0
# Dense factors cost about as much as one Lanczos step for this many of their rows.
_ROWS_PER_STEP = 30


class Review:
    """It measures a run, and says what it finds. Whether that changes the solver is for `select` to say."""

    def __init__(self, formulations: Formulations) -> None:
        self._formulations, self._spent_before = formulations, 0.0
        self.trusted_steps = 0

    @property
    def _spent(self) -> float:
        return sum(solver.spent for solver in self._formulations.block_solvers.values())

    def begin(self) -> None:
        """The iteration has reached a new point."""
        self._spent_before = self._spent

    def harm(self, projector: Projector, case: Case, run: LongRun) -> Harmful | None:
        """The preconditioner, if Lanczos gets further without it in as many steps."""
        formulations, name = self._formulations, projector.name
        # The regulariser's norm does harm only if it is very wrong, and so is given longer.
        is_regularised = name == STATE_CONTROL and formulations.regulariser is not None and run.steps >= 2 * SUSPECT_RUN
        is_due = run.steps >= max(SUSPECT_RUN, self.trusted_steps)
        if not is_due or projector.holds_hessian or not (projector.preconditioned or is_regularised):
            return None
        self.trusted_steps = _REPRIEVE * run.steps
        try:
            if name in WITH_BLOCKS:
                rival = formulations.plain_state_control(projector.jacobian, case.structure.hints)
            else:
                rival = projector.unpreconditioned()
            if not run.loses_to(rival):
                return None
        except SolveFailure:  # Matching copes with a singular state block, and its rival does not.
            return None
        self.trusted_steps = 0
        if name in (MATCHING, PARTIAL_MATCHING):
            return Harmful(MATCHING)
        return Harmful(USERS_NORM if projector.preconditioned else REGULARISER)

    def expenses(self, projector: Projector, case: Case, run: LongRun) -> Iterator[Slow]:
        """Each way in which this point has cost as much as another solver would."""
        structure, spent = case.structure, self._spent - self._spent_before
        if projector.name in WITH_BLOCKS and (structure.is_assembled or structure.is_distributed):
            setup = self._formulations.block_solvers["state block"].setup_cost
            if spent >= setup and run.condition >= _ILL_CONDITIONED and not projector.preconditioned:
                yield Slow(ILL_CONDITIONED)
            is_convex = run.condition >= 0 and not case.history.is_indefinite
            spent += run.steps * _STEP_COST * structure.shape[1]
            if is_convex and case.allows(KKT_FACTORS) and case.kkt_fits() and spent > structure.kkt_forecast.factorise:
                yield Slow(COSTLIER_THAN_SPARSE)
        is_long = run.steps >= max(SUSPECT_RUN, sum(structure.shape) / _ROWS_PER_STEP)
        if projector.exact and not projector.holds_hessian and structure.is_assembled and is_long:
            yield Slow(COSTLIER_THAN_DENSE)
