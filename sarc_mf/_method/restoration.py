"""The restoration phase, and its last resorts before a problem is called infeasible."""

import contextlib
import math

from .._linalg.choice.candidate import Hints
from .._linalg.choice.projectors import Projectors
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.frozen import replace
from .._model.model import Model, Values
from .acceptance import ETA_1
from .iteration import is_lost_in_rounding, move_if_accepted
from .phases import Optimality, Restoration
from .restoration_step import RestorationProblem
from .state import Outcome, State
from .step import Verdict
from .workspace import Workspace

_NEWTON_STEPS = 80


def restore(state: State, phase: Restoration, problem: RestorationProblem) -> State:
    """One trust-region iteration on ½‖c‖². The state comes back without an outcome if that is stationary."""
    model, proposal = state.point.model, problem.step(phase.radius)
    if proposal is None or is_lost_in_rounding(state, proposal[0]):
        return state
    (step, predicted), length = proposal, model.space.norm(proposal[0])
    try:
        trial = model.values(state.point.values.x + step)
        ratio = (problem.height - trial.violation * trial.violation / 2) / predicted
        verdict = Verdict(trial, ratio >= ETA_1, ratio)
    except NonFinite as error:
        verdict = Verdict(None, False, -math.inf, non_finite=str(error))
    state, verdict = move_if_accepted(state, verdict)
    phase, outcome = phase.after_trial(length, verdict), Outcome(verdict.accepted, length, verdict.ratio)
    state = replace(state, phase=phase, evidence=state.evidence.after_trial(verdict), outcome=outcome)
    if phase.is_over(state.point):
        return replace(state, phase=Optimality(), control=state.control.restarted().in_new_norm())
    return state


def step_along_flat_direction(state: State, workspace: Workspace) -> State | None:
    """A remedy for a violation that is stationary to second order only."""
    found = workspace.restoration(state.point).flat_step() if isinstance(state.phase, Restoration) else None
    return None if found is None else _jumped(state, found)


def restart_with_newton(state: State, workspace: Workspace) -> State | None:
    """A remedy for a local minimum of the violation. It is tried once, and only where solves are cheap.

    Descent cannot cross a ridge of the violation, and is slow in its narrow valleys. Newton's method from
    the start heeds neither, so it sometimes finds the zero that descent has missed.
    """
    point, x = state.point, state.origin.x
    if not isinstance(state.phase, Restoration) or x is None or not point.projector.exact:
        return None
    state, start = replace(state, origin=state.origin.spent()), point.model.values(x)
    found = _newton_search(start, point.model, point.tolerance.feasibility)
    if found is start or found.violation > max(0.01 * point.values.violation, point.tolerance.feasibility):
        return state
    return _jumped(state, found) or state


def _newton_search(start: Values, model: Model, tol: float) -> Values:
    """The most feasible point that undamped Newton steps on c meet."""
    space, projectors = model.space, Projectors(model.multiplier_space, model.work, "auto", guess=False)
    best = values = start
    with contextlib.suppress(NonFinite, SolveFailure):
        for _ in range(_NEWTON_STEPS):
            model.work.check_time()
            step = projectors.build(model.jacobian(values.x), Hints(space)).least_norm(values.c, 1e-6)
            if not space.norm(step) > 1e-12 * space.norm(values.x):
                break
            values = model.values(values.x + step)
            best = min(best, values, key=lambda candidate: candidate.violation)
            if values.violation <= tol:
                break
    return best


def _jumped(state: State, values: Values) -> State | None:
    length = state.point.model.space.norm(values.x - state.point.values.x)
    state, verdict = move_if_accepted(state, Verdict(values, True, math.nan))
    if not verdict.accepted:
        return None
    control, outcome = state.control.restarted().in_new_norm(), Outcome(True, length, math.nan)
    return replace(state, phase=Optimality(), control=control, outcome=outcome)
