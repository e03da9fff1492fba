"""A solution moved onto the bounds that hold it, which a barrier method only approaches."""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._data.records import DEFAULT_TOL, Summary
from ..._linalg.plan.history import Switch
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite, OutOfTime, SolveFailure
from ..points.point import Point
from .kkt import kkt_summary
from .lineariser import barrier_of


def snapped(point: Point, newton_step: Callable[[], Vector]) -> Summary | None:
    """None unless the stopping test holds there too. If it does not at first, the other variables follow."""
    before, box = point.summary, barrier_of(point).form.box
    assert before.bound_multipliers is not None
    is_held = (before.bound_multipliers != 0) & (box.lower < box.upper)
    if point.space.everywhere(~is_held):
        return None
    bounds = np.where(before.bound_multipliers > 0, box.lower, box.upper)
    # No function has been called on a bound before, and one such as x log x may not be defined there.
    with contextlib.suppress(NonFinite, OutOfTime, SolveFailure, Switch, ArithmeticError, ValueError, RuntimeWarning):
        return _verified(point, np.where(is_held, bounds, before.x)) or _verified(
            point, np.where(is_held, bounds, box.clip(before.x + newton_step()[: bounds.size]))
        )
    return None


def _verified(point: Point, x: Vector) -> Summary | None:
    form, tolerance, multipliers = barrier_of(point).form, point.tolerance, point.multipliers
    evaluator, raw = form.evaluator, form.evaluator.values(x)
    if evaluator.multiplier_space.dual_norm(raw.c - form.row_bounds.clip(raw.c)) > tolerance.feasibility:
        return None
    for _, part in evaluator.uncertainty.parts:
        part.carry_to(evaluator.users_x(x))
    residual = form.slacks.join(evaluator.gradient(x) - evaluator.jacobian(x).adjoint(multipliers))
    summary = kkt_summary(form, raw, multipliers, residual, tolerance)
    old, new = map(evaluator.scaling.reported, (point.summary, summary))
    tol = point.options.fixed_tol or DEFAULT_TOL
    is_no_worse = new.optimality <= max(tol, old.optimality) and new.violation <= max(tol, old.violation)
    return summary if summary.optimality <= tolerance.optimality and is_no_worse else None
