"""Points at which a constraint is tangent to a bound.

The multipliers then grow without limit as μ falls, and the residuals vanish whether or not the point is a minimum.
"""

import math

from ..._api.result import DETAILS
from ..._data.records import replace
from ..._linalg.operators.base import row_norms
from ..._linalg.spaces.vectors import Vector
from ..barrier.lineariser import barrier_of
from ..restoration import has_linear_constraints
from ..states.goal import Goal
from ..states.state import Optimality, Outcome, State
from .start import first_point, interior

_DEGENERATE = (
    "A new start beyond this point has led back to it: "
    "the constraints are degenerate here, so the multipliers have no meaning"
)
# The signs of that: bound multipliers of this many times the gradient ...
_CANCELLATION = 30.0
# ... and this logarithm of their recent growth.
_GROWTH = 0.7
# Up to this many variables a new start costs little ...
_FEW = 200
# ... and this multiple is enough alone.
_VAST = 1e3
# The new start is this share of a typical length beyond the point.
_JUMP = 0.03


def is_degenerate(state: State) -> bool:
    point, form = state.point, barrier_of(state.point).form
    is_growing = state.evidence.multiplier_growth >= _GROWTH
    if not (is_growing or form.evaluator.space.dimension <= _FEW) or (z := point.summary.bound_multipliers) is None:
        return False
    evaluator, summary, row_bounds = form.evaluator, point.summary, form.row_bounds
    space, rows = evaluator.space, evaluator.multiplier_space
    pushes = (
        summary.multipliers
        * (row_bounds.lower < row_bounds.upper)
        * row_norms(evaluator.jacobian(summary.x), space.diagonal() ** -0.5, space)
    )
    size = space.dual_norm(z * (form.box.lower < form.box.upper)) + rows.plain_norm(pushes)
    is_large = size > (_CANCELLATION if is_growing else _VAST) * space.dual_norm(evaluator.gradient(summary.x)) > 0
    return is_large and not has_linear_constraints(point)  # Those have multipliers at every minimum.


def beyond(state: State, newton_step: Vector) -> Vector | None:
    """A start on the far side of the point that the iterates are heading for. None if one has gained nothing."""
    summary, evaluator, before = state.point.summary, state.point.evaluator, state.evidence.degenerate_f
    space, step = evaluator.space, newton_step[: summary.x.size]
    jump, length = _JUMP * space.typical_length(summary.x), space.norm(step)
    gain = jump * space.dual_norm(evaluator.gradient(summary.x))
    if not length or (before is not None and summary.f > before - gain / 3):
        return None
    return summary.x + max(jump / length, 10.0) * step


def started_again(state: State, x: Vector) -> State:
    """One step to a cold start at x."""
    old, form, options = state.point, barrier_of(state.point).form, state.point.options
    point = first_point(state.lineariser, form, old.context, interior(form.box, x, warm=False), old.quasi_newton)
    has_own_goal = options.fixed_tol is None and options.rtol is None
    return replace(
        state,
        point=point,
        phase=Optimality(),
        control=type(state.control)(),
        merit=type(state.merit)(),
        evidence=state.evidence.past_degenerate(old.summary.f),
        best=state.best.after_move(point, state.penalty, False),
        goal=Goal(options.first_tolerance, is_provisional=True) if has_own_goal else state.goal,
        outcome=Outcome(True, form.space.norm(point.values.x - old.values.x), math.nan),
        ending=None,
    )


def with_degenerate_message(state: State) -> State:
    assert state.ending is not None
    return state.ended(state.ending.status, f"{state.ending.detail or DETAILS[state.ending.status]}. {_DEGENERATE}")
