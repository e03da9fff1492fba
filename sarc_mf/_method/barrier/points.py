"""Points of the barrier problem: their bound multipliers, their Hessian, and a solution moved onto its bounds."""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._data.box import MARGIN, WARM_MARGIN
from ..._data.records import DEFAULT_TOL, Summary, Values, replace
from ..._linalg.formulations import Switch
from ..._linalg.operators.base import Operator, blocks_of
from ..._linalg.space import Vector
from ..._linalg.team import NonFinite, OutOfTime, SolveFailure
from ..hessians import is_reduced
from ..linearise import Lineariser
from ..point import Point
from .boundary import KEEP_PREDICTED, Boundary, Duals, separable_duals
from .form import kkt_summary
from .problem import Barrier, BarrierParameter

# The bound multipliers take at least this share of their Newton step, or a few that jam would hold back the rest.
_LEAST_DUAL_STEP = 0.5
# A barrier that begins near a solution is that of at least this share of the first residuals.
LEAST_PROGRESS = 1e-5
# Beyond a saddle it is that of this share.
_RECENTRED = 1e-2
# Where f is nearly linear, its curvature is taken as this share of gradient over length.
_LEAST_CURVATURE = 0.03


def boundary_of(point: Point) -> Boundary:
    assert isinstance(point.limiter, Boundary)
    return point.limiter


def barrier_of(point: Point) -> Barrier:
    return boundary_of(point).barrier


def dual_residual(point: Point) -> Vector:
    """What any bound multipliers leave of g − Jᵀλ."""
    if not isinstance(boundary := point.limiter, Boundary):
        return point.residual
    residual = point.slope
    for side, dual in zip(boundary.barrier.form.sides, boundary.duals, strict=True):
        residual[side.places] -= side.sign * dual
    return residual


def longest_share(positive: Vector, step: Vector) -> float:
    """How far along a step all entries stay positive."""
    fall = float((step / positive).min(initial=0.0))
    return -1 / fall if fall < 0 else np.inf


def curvature_scale(barrier: Barrier, z: Vector, hessian: Operator, jacobian: Operator) -> Vector:
    """γ: one number for each block of variables, from one product with the user's Hessian."""
    form, space = barrier.form, barrier.space
    signs = form.slacks.x(space.signs.astype(np.float64))
    sizes, diagonal = form.slacks.join(abs(hessian.apply(signs))), space.diagonal()
    gradient, length = form.gradient(z), space.typical_length(z)
    blocks = blocks_of(jacobian)
    is_state, scale = space.zeros(), space.zeros()
    is_state[: blocks.shape[0] if blocks else 0] = 1.0
    for block in (is_state, 1 - is_state) if blocks else (1 - is_state,):
        mass, size = space.pairs((diagonal, block), (sizes, block))
        if mass:
            slope = max(space.dual_norm(block * gradient), barrier.parameter.mu * form.total_share / length)
            scale += block * (max(size / mass, _LEAST_CURVATURE * slope / length) or 1.0)
    return scale


class BarrierLineariser(Lineariser):
    def successor(self, old: Point, values: Values, unlimited: Vector, is_new: bool) -> Point:
        """The primal-dual Newton step for the multipliers: cut short together if it was predicted, else each alone."""
        before, duals = boundary_of(old), []
        if not before.barrier.parameter.mu:
            boundary = Boundary.from_slope(before.barrier, values.x, before.latest_scale, old.residual)
            return self.point(old.context, values, old.multipliers, old.quasi_newton, boundary, is_new=is_new)
        for (side, weights), dual in zip(before.barrier.terms, before.duals, strict=True):
            duals.append((weights - dual * side.sign * unlimited[side.places]) / side.distances(old.values.x))
        pairs = list(zip(before.duals, duals, strict=True))
        if before.is_predicted:
            longest = old.space.team.least(min(longest_share(dual, newton - dual) for dual, newton in pairs))
            share = min(1.0, (1 - KEEP_PREDICTED) * longest)
            share = max(share, _LEAST_DUAL_STEP)
            pairs = [(dual, dual + share * (newton - dual)) for dual, newton in pairs]
        duals = [np.maximum(newton, KEEP_PREDICTED * dual) for dual, newton in pairs]
        boundary = Boundary.at(before.barrier, values.x, before.latest_scale, tuple(duals))
        return self.point(old.context, values, old.multipliers, old.quasi_newton, boundary, is_new=is_new)

    def on_barrier(
        self, old: Point, parameter: BarrierParameter, z: Vector, multipliers: Vector, duals: Duals | None = None
    ) -> Point:
        """A point of the barrier problem with this parameter, with the curvature that `old` has learned."""
        barrier = Barrier(barrier_of(old).form, parameter.within(old.tolerance.feasibility))
        values = barrier.values(z)
        boundary = Boundary.at(barrier, values.x, boundary_of(old).latest_scale, duals)
        return self.point(replace(old.context, nlp=barrier), values, multipliers, old.quasi_newton, boundary)

    def restarted(self, old: Point, x: Vector) -> Point:
        barrier = barrier_of(old)
        return self.on_barrier(old, barrier.parameter.restarted(barrier.form), x, old.multiplier_space.zeros())

    def returned(self, old: Point, x: Vector) -> Point:
        form = barrier_of(old).form
        slacks = form.row_bounds.interior(form.evaluator.constraints(x), WARM_MARGIN)[form.slacks.rows]
        return super().returned(old, form.slacks.join(x, slacks))

    def resumed(self, point: Point) -> Point:
        form = barrier_of(point).form
        if form.total_share and barrier_of(point).parameter.mu:
            parameter = barrier_of(point).parameter.outgrown(form, point.summary.x)
            parameter = parameter.relaxed(form, point.values.c, point.tolerance.feasibility)
            point = self.on_barrier(point, parameter, point.values.x, point.multipliers)
        return point

    def without_quasi_newton(self, point: Point, progress: float) -> Point:
        """Newton's steps need a barrier, which starts as far along as the residuals are."""
        new = point.without_quasi_newton()
        return new if barrier_of(point).parameter.mu else self._centred(new, progress)

    def recentred(self, point: Point) -> Point | None:
        has_mu = barrier_of(point).parameter.mu and point.hints.has_logarithms
        return self._centred(point, _RECENTRED) if has_mu else None

    def _centred(self, point: Point, progress: float) -> Point:
        """On the barrier that suits residuals of this share of their first values."""
        barrier = barrier_of(point)
        form, progress = barrier.form, min(max(progress, LEAST_PROGRESS), 1.0)
        parameter = BarrierParameter.first(form, barrier.parameter.cold_mu, progress**2)
        z = form.slacks.box.interior(point.values.x, MARGIN * progress)
        if form.total_share:
            parameter = parameter.relaxed(form, barrier.constraints(z), point.tolerance.feasibility)
        return self.on_barrier(point, parameter, z, point.multipliers)

    def secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        """The model learns f and c, not the barrier."""
        barrier = barrier_of(new)
        change = new.slope - barrier.slope(old.values.x, old_residual)
        return barrier.slacks.x(new.values.x - old.values.x), barrier.slacks.x(change)

    def with_barrier(self, point: Point, hessian: Operator) -> Operator:
        return barrier_of(point).slacks.hessian(hessian, boundary_of(point).curvature)

    def with_barrier_norm(self, point: Point, hessian: Operator | None, level: float | None = None) -> Point:
        barrier, z, projector, boundary = barrier_of(point), point.values.x, point.projector, boundary_of(point)
        if level is not None:
            scale = barrier.space.full(level)
        else:
            scale = boundary.scale if hessian is None else curvature_scale(barrier, z, hessian, point.jacobian)
        has_controls = projector.solves_for_state and not boundary.is_unseen_by(projector)
        if hessian is None or not barrier.parameter.mu:
            boundary = Boundary.from_slope(barrier, z, scale, point.residual)
        elif has_controls or (is_reduced(barrier) and hessian.matrix is None):
            duals = separable_duals(barrier, z, point.residual, scale * barrier.space.diagonal())
            boundary = Boundary.at(barrier, z, scale, duals)
        if boundary is not point.limiter:
            hints = boundary.hints(point.hints)
            point = replace(point, hints=hints, projector=self.planner.rebuilt(projector, hints, point.history))
        return replace(point, limiter=boundary.with_latest_scale(scale))

    def users_preconditioner(self, point: Point) -> Operator | None:
        """The user's, turned down on both sides where the barrier has taken over."""
        if (inverse := super().users_preconditioner(point)) is None:
            return None
        given, size = inverse.shape[0], inverse.shape[0] + barrier_of(point).slacks.rows.size
        tail = slice(point.values.x.size - size, None)
        metric, curvature = point.space.diagonal()[tail], boundary_of(point).latest_scale[tail]
        scale, plain = np.sqrt(metric / point.hints.space.diagonal()[tail]), 1 / (curvature * metric)[given:]

        def product(v: Vector) -> Vector:
            v = scale * v
            return scale * np.concatenate([inverse.apply(v[:given]), plain * v[given:]])

        return Operator((size, size), product, product)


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
        if (summary := _verified(point, np.where(is_held, bounds, before.x))) is not None:
            return summary
        return _verified(point, np.where(is_held, bounds, box.clip(before.x + newton_step()[: bounds.size])))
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
