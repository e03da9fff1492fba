"""Algorithm 1 of the paper. Numbers in brackets are its equations."""

import math

import numpy as np

from .._data.records import replace
from .._linalg.operators.base import named_blocks
from .._linalg.space import EPS, Vector, combined, formula
from .._linalg.team import NonFinite
from .certify import follow_negative_curvature
from .linearise import with_gauss_newton_if_indefinite, with_gauss_newton_while_it_gains
from .point import Point, Step, Verdict
from .state import LeavingSaddle, Optimality, Outcome, State, Workspace
from .steps.choice import method_for, prepared, subproblems_at, with_multipliers_after


def iterate(state: State, workspace: Workspace) -> State:
    """One pass of the loop. The state comes back without an outcome if no step is worth trying."""
    state, subproblems = subproblems_at(state, workspace)
    point, phase, method = state.point, state.phase, method_for(state.point)
    assert isinstance(phase, Optimality)
    if isinstance(phase, LeavingSaddle):
        follow_negative_curvature(subproblems)

    # Step 1: the normal step (3), (4) and the tangential step (5), (6).
    step, control = method.step(subproblems, state.control, state.penalty)
    curvatures = subproblems.curvatures
    state = replace(state, evidence=state.evidence.with_curvatures(curvatures))
    if convex := with_gauss_newton_if_indefinite(point, curvatures):
        return iterate(replace(state, point=convex), workspace)
    state = replace(state, control=control, forcing=state.forcing.after_run(curvatures))
    if _is_lost_in_rounding(state, step.vector):
        return state

    # Step 2: the penalty (11), (12).
    state = replace(state, merit=state.merit.updated(point, step))

    # Step 3: the ratio (13), and the next iterate.
    try:
        verdict = method.judge(state.merit, point, step)
    except NonFinite as error:
        verdict = Verdict(None, False, -math.inf, non_finite=error.function)
    if verdict.accepted:
        subproblems.release()
        state, verdict = _moved(state, verdict, step)

    # Step 4: σ and the radius (15). A quasi-Newton model's first step says nothing of how far the next can be trusted.
    was_guess = verdict.accepted and point.quasi_newton is not None and point.quasi_newton.is_guess
    reduction = point.optimality / (state.point.optimality or 1.0)
    return replace(
        state,
        control=control.restarted() if was_guess else method.adapted(control, point, step, verdict),
        merit=state.merit.after(point, step, verdict),
        phase=phase.after_trial(point, state.point, step, verdict),
        evidence=state.evidence.after_trial(verdict, step),
        outcome=Outcome(verdict.accepted, step.length, verdict.ratio, not verdict.negligible, reduction),
    )


@formula
def _relative(step: Vector, x: Vector, floor: float) -> Vector:
    return step / (abs(x) + floor)


def _is_lost_in_rounding(state: State, step: Vector) -> bool:
    return state.point.space.plain_norm(_relative(step, state.point.values.x, 1e-30 * state.origin.length)) <= EPS


def _moved(state: State, verdict: Verdict, step: Step) -> tuple[State, Verdict]:
    """Make the trial point the iterate. If its derivatives are not finite, it is rejected after all."""
    old, lineariser, trial = state.point, state.lineariser, verdict.trial
    assert trial is not None
    unlimited = combined(np.subtract, trial.x, old.values.x) if step.unlimited is None else step.unlimited
    try:
        new = lineariser.successor(old, trial, unlimited, method_for(old).starts_from_least_squares)
        new = with_multipliers_after(lineariser, old, new, replace(step, unlimited=unlimited))
        old_residual = old.residual
        if new.multipliers is not old.multipliers:
            old_residual = combined(np.subtract, old.gradient, old.jacobian.adjoint(new.multipliers))
        evidence = state.evidence.after_move(old, new, old_residual)
        if new.quasi_newton is not None:
            new = replace(new, quasi_newton=new.quasi_newton.updated(*lineariser.secant(old, new, old_residual)))
            new = method_for(new).after_secant(lineariser, new)
        elif not new.meets_tol:  # A Hessian that is not finite refuses the point.
            new = prepared(lineariser, with_gauss_newton_while_it_gains(old, new))
            new = replace(new, is_quadratic=_has_same_derivatives(old, new))
    except NonFinite as error:
        rejection = replace(verdict, trial=None, accepted=False, non_finite=error.function)
        return replace(state, point=lineariser.revisited(old)), rejection
    best = state.best.after_move(new, state.penalty, False)
    return replace(state, point=new, evidence=evidence, best=best), verdict


def _has_same_derivatives(old: Point, new: Point) -> bool:
    if old.hessian is None or new.hessian is None or new.is_gauss_newton:
        return False
    blocks = zip(*(named_blocks(each.jacobian).values() for each in (old, new)), strict=False)
    return all(a.has_entries_of(b) for a, b in [(old.hessian, new.hessian), *blocks])
