"""The minimiser of a point's BFGS model, within its bounds and its linearised constraints.

The model's algebra costs nothing beside a simulation, so no barrier and no Lanczos run need stand in for that.
"""

import contextlib

import numpy as np
import scipy.sparse

from ..._data.box import Box
from ..._data.frozen import replace
from ..._evaluation.residuals import NoMatvec
from ..._linalg.operators.base import Operator
from ..._linalg.spaces.clock import SOLVES
from ..._linalg.spaces.team import Shares
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import SolveFailure
from ..._steps.programme.active_set import Programme
from ..._steps.programme.low_rank import Solution, Woodbury
from ..hessians.bfgs import BFGS
from .point import Point

# The first step promises at most this share of |f|.
_FIRST_GAIN = 1.0
# It is at least this share of a typical length ...
_SHORTEST = 1e-4
# ... and at most this share.
_LONGEST = 1.0
# Linearised constraints are inconsistent if growing multipliers leave this share of their violation and terms.
_INCONSISTENT = 1e-3
# The multipliers of such a step are not taken, nor those of one that must go this many typical lengths to be feasible.
_FAR = 3.0
# Rounding has spoilt a model whose curvature along its step is negative by this share of the terms that give it.
_INDEFINITE = 1e-3
# Gauss-Newton products go on until the model's error along its step is this share of the optimality ...
_FORCING = 0.3
# ... or until they number this share of the pairs so far.
_PRODUCTS_SHARE = 0.3
# Up to this many variables, Lanczos is quick without a preconditioner.
_FEW = 12


def _model(point: Point) -> BFGS:
    """Before the first step, its scale is a guess at that step's length."""
    model, space = point.quasi_newton, point.evaluator.space
    assert isinstance(model, BFGS)
    if model.scale is not None:
        return model
    x, f = point.summary.x, point.summary.f
    slope = np.sqrt(model.base.dual_square(point.evaluator.gradient(x)))
    sizes, box = abs(x), point.evaluator.box
    if box is not None:
        widths = box.upper - box.lower
        sizes = np.maximum(sizes, np.minimum(np.where(widths < np.inf, widths / 4, 0.0), 1.0))
    length = max(np.sqrt(space.pair(model.base.metric_times(sizes), sizes)), space.unit_length)
    reach = np.clip(_FIRST_GAIN * abs(f) / slope, _SHORTEST * length, _LONGEST * length) if f and slope else length
    return model.guessing(float(slope / reach) or 1.0)


def _gradients(jacobian: Operator, rows: Shares) -> Vector:
    """Those of the constraints, in rows. Under MPI each rank gets its own columns of all of them."""
    if jacobian.matrix is None:
        return np.reshape([jacobian.adjoint(unit) for unit in rows.units()], (rows.total, jacobian.shape[1]))
    return jacobian.matrix.toarray() if scipy.sparse.issparse(jacobian.matrix) else jacobian.matrix


def _programme(point: Point, model: BFGS, rows: Shares) -> Programme:
    evaluator, x, (box, row_box) = point.evaluator, point.summary.x, point.limiter.ranges(point.values)
    row_box = Box(rows.gathered(row_box.lower), rows.gathered(row_box.upper))
    return Programme(
        model.hessian, evaluator.gradient(x), box, _gradients(evaluator.jacobian(x), rows), row_box, point.work
    )


def _refined(point: Point, model: BFGS, programme: Programme, guess: Vector) -> tuple[BFGS, Solution]:
    """Gauss-Newton products along the step's changes are pairs like any other, and serve later points too."""
    evaluator, x, tried = point.evaluator, point.summary.x, np.zeros(point.summary.x.size)
    found, count = programme.solution(guess), int(_PRODUCTS_SHARE * len(model.steps))
    if not count or evaluator.residual_form(x) != "products":
        return model, found
    hessian, enough = evaluator.gauss_newton(x, point.multipliers), _FORCING * point.summary.optimality
    with contextlib.suppress(NoMatvec):
        for _ in range(count):
            direction, tried = found.step - tried, found.step
            image = hessian.apply(direction)
            error = evaluator.space.dual_norm((image - model.hessian.apply(direction)) * (found.slope == 0))
            model = model.updated(direction, image)
            found = replace(programme, hessian=model.hessian).solution(found.multipliers)
            if error <= max(enough, 3 * point.tolerance.optimality):
                break
    return model, found


def _require_descent(programme: Programme, found: Solution) -> None:
    """By the optimality conditions, these terms add up to pᵀBp."""
    slope, of_bounds = programme.hessian.space.pairs((programme.gradient, found.step), (found.slope, found.step))
    terms = np.append(found.row_values * found.multipliers, [of_bounds, -slope])
    if terms.sum() < -_INDEFINITE * abs(terms).sum():
        raise SolveFailure("the quasi-Newton model is indefinite")


def _miss(programme: Programme, row_values: Vector) -> float:
    return float(np.linalg.norm(row_values - programme.row_box.clip(row_values)))


def _has_sound_multipliers(point: Point, programme: Programme, found: Solution, guess: Vector) -> bool:
    violation, space = _miss(programme, np.zeros(guess.size)), point.evaluator.space
    terms = _INCONSISTENT * np.linalg.norm(space.team.sums(abs(programme.rows) @ abs(found.step)))
    if violation > terms and space.norm(found.step) > _FAR * point.length:
        return False
    has_grown = np.linalg.norm(found.multipliers) > 2 * np.linalg.norm(guess)
    return not (has_grown and _miss(programme, found.row_values) > _INCONSISTENT * violation + terms)


def _solved(point: Point, may_refine: bool) -> Point:
    model, rows = _model(point), Shares.of(point.multipliers.size, point.space.team)
    programme, guess = _programme(point, model, rows), rows.gathered(point.multipliers)
    model, found = _refined(point, model, programme, guess) if may_refine else (model, programme.solution(guess))
    is_sound = _has_sound_multipliers(point, programme, found, guess)
    if is_sound and _miss(programme, found.row_values) > point.tolerance.feasibility / 10:
        found = replace(programme, hessian=model.hessian).solution(found.multipliers)  # The rows had yielded.
    if not model.is_guess:
        _require_descent(programme, found)
    multipliers = found.multipliers if is_sound else guess
    own = found._replace(multipliers=multipliers[rows.own], row_values=found.row_values[rows.own])
    return replace(point, quasi_newton=model, model_step=own, is_refined=may_refine)


def with_model_step(point: Point, may_refine: bool = False) -> Point:
    """A step that is to be tried `may_refine` the model first."""
    is_due = may_refine and not point.is_refined and point.evaluator.functions.residuals is not None
    if point.model_step is not None and not is_due:
        return point
    try:
        return point.work.clock.run(SOLVES, _solved, point, may_refine)
    except SolveFailure:  # Rounding has spoilt the pairs.
        model = _model(point)
        if model.is_guess:
            raise
        return with_model_step(replace(point, quasi_newton=model.halved()), may_refine)


def model_inverse(point: Point) -> Operator | None:
    """γ (B + Σ)⁻¹, which preconditions the final checks on the true Hessian."""
    model, size = point.quasi_newton, point.summary.x.size
    if not isinstance(model, BFGS) or model.scale is None or model.is_guess:
        return None
    if point.multiplier_space.dimension or point.space.dimension <= _FEW:  # Projections would not be accurate enough.
        return None
    solver, scale, none = Woodbury(model.hessian, []), model.scale, np.zeros(0)
    solver.hold(np.ones(size, bool), point.hints.barrier)

    def product(dual: Vector) -> Vector:
        return solver.solve(-scale * dual, np.zeros(size), none, none).step

    return Operator((size, size), product, product)
