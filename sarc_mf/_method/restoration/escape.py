"""Newton's method on c alone, without any test of descent.

Descent creeps where the solution is far beyond the radius. It cannot cross a ridge of the violation, nor leave a point
where that is flat to second order, as x³ − 1 is at 0. Undamped steps heed none of this, and a miss costs little.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._linalg.plan.hints import Hints
from ..._linalg.plan.history import History, Switch
from ..._linalg.plan.planner import Planner
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite, SolveFailure
from ..points.point import Point

# Newton's method gets this many steps from the point ...
_STEPS_FROM_POINT = 4
# ... this many from the solve's start ...
_STEPS_FROM_START = 80
# ... and this many from each side of a minimum.
_STEPS_FROM_SIDE = 8
# What it finds must leave at most this share of the violation.
_LEFT = 0.01
# A variable with less room than this multiple of a typical entry of x moves that much less than a free one.
_REACH = 100.0


def _sides(point: Point) -> list[Vector]:
    """Two points a typical length away, on opposite sides, as far as the bounds allow."""
    side = point.space.random(2)
    side *= point.length / point.space.norm(side)
    return [_allowed(point, point.values.x, sign * side) for sign in (1, -1)]


def has_linear_constraints(point: Point) -> bool:
    """It costs one evaluation of them."""
    nlp, norm, there = point.nlp, point.multiplier_space.dual_norm, _sides(point)[0]
    with contextlib.suppress(NonFinite):
        linear = point.jacobian.apply(there - point.values.x)
        return norm(nlp.constraints(there) - point.values.c - linear) <= 1e-9 * norm(linear)
    return False


def by_newton(point: Point) -> Vector | None:
    """Steps from the point itself. They solve a PDE for its state, however far away that is, unless solves are slow."""

    def give_up() -> None:
        raise SolveFailure("the search is not worth a long iteration")

    return _newton_search(point, point.values.x, _STEPS_FROM_POINT, give_up)


def less_infeasible(point: Point, start: Vector | None) -> Vector | None:
    """From a local minimum of the violation, a point that has far less. With linear constraints there is none."""
    if has_linear_constraints(point):
        return None
    searches = [(start, _STEPS_FROM_START), *((each, _STEPS_FROM_SIDE) for each in _sides(point))]
    for origin, steps in searches:
        if origin is not None and (found := _newton_search(point, origin, steps, lambda: None)) is not None:
            return found
    return None


def _affine_scaling(point: Point, x: Vector) -> Space:
    """The norm in which variables move in proportion to their room."""
    space, box = point.space, point.nlp.box
    if box is None:
        return space
    reach = _REACH * point.length / space.norm(np.ones(x.size))
    return space.plus(space.diagonal() * (reach / np.maximum(box.room(x), 1e-6 * reach)) ** 2)


def _allowed(point: Point, x: Vector, step: Vector) -> Vector:
    return x + step if point.nlp.box is None else point.nlp.box.towards(x, x + step)


def _newton_search(point: Point, x: Vector, steps: int, slow: Callable[[], None]) -> Vector | None:
    """The most feasible point that undamped steps from x meet, if that is feasible enough."""
    nlp, space, best = point.nlp, point.space, None
    planner = Planner(nlp.multiplier_space, nlp.evaluator.work, point.options.linear_solver, literal=True)
    least = _LEFT * point.values.violation
    with contextlib.suppress(NonFinite, SolveFailure, Switch):
        values = nlp.values(x)
        for _ in range(steps):
            nlp.evaluator.work.check_time()
            x = values.x
            jacobian, hints = nlp.recovered(x, nlp.jacobian(x)), Hints(_affine_scaling(point, x), slow=slow)
            step = planner.at_new_point(jacobian, hints, History())[0].least_norm(values.c, 1e-6)
            if not space.norm(step) > 1e-12 * space.norm(x):
                break
            values = nlp.values(_allowed(point, x, step))
            if values.violation <= least:
                best, least = values.x, values.violation
            if values.tested_violation <= point.tolerance.feasibility:
                return values.x
    return best
