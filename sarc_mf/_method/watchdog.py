"""Non-monotone acceptance: a watchdog (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).

A step that raises the merit function only through the constraints' curvature is taken on credit,
since the next normal step is a second-order correction that costs no extra point. If the debt is
not repaid within a few iterations, the iteration returns to where it was incurred.
"""

from .acceptance import ETA_2
from .point import Point
from .rules import Verdict
from .state import State
from .step import Step

MOST_DEBTS = 5


def overdue(state: State, origin: Point, step: Step, verdict: Verdict) -> bool:
    """Update the debt after a step from `origin`, and say whether its time is up."""
    controls, anchor = state.controls, state.anchor
    if anchor is None:
        if verdict.accepted and verdict.on_credit:
            state.anchor, controls.debts, controls.anchor_radius = origin, 1, step.length / 3
        elif verdict.accepted and verdict.ratio >= ETA_2:
            controls.credit = True
        return False
    here, there = state.point.values, anchor.values
    if here.f - there.f < controls.penalty * (there.violation - here.violation) or verdict.negligible:
        state.anchor, controls.debts = None, 0
        return False
    controls.debts += 1
    return controls.debts > MOST_DEBTS


def retreat(state: State) -> None:
    """Return to the anchor, with a shorter step and no more credit until a step has gone well."""
    controls = state.controls
    assert state.anchor is not None
    state.point, state.anchor = state.anchor, None
    controls.radius, controls.debts, controls.credit = controls.anchor_radius, 0, False
    controls.sigma = controls.poor_normal_steps = controls.idle_steps = 0
