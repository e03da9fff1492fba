"""Newton's step, by one solve with the KKT matrix. Where that is unsafe, the composite step takes over in its norm."""

import contextlib
from collections.abc import Iterator

from ..._data.records import Values, replace
from ..._linalg.kkt.system import Curvatures
from ..._linalg.operators.base import Operator, StoredOperator, diagonal_like
from ..._linalg.space import EPS, Vector
from ..._linalg.team import NonFinite, SolveFailure
from ..barrier.points import dual_residual
from ..funnel import MeritFunction, Trial
from ..linearise import Lineariser, users_hessian, with_multipliers
from ..point import Point, Step, Verdict
from ..radius import RadiusControl, StepControl
from ..state import LeavingSaddle, Restoration, State
from ..subproblems import Budget, Subproblems
from .composite import CORRECTION, ITERATIVE_ERROR, Composite

# First multipliers above this multiple of the gradient come from a nearly singular J, and are dropped.
_MOST_FIRST = 1e4
# They are not needed if f alone has curvature in more than this share of the variables.
_CURVED_SHARE = 0.6
# Newton's step is scaled down to the radius, but to no less than this share, at which its normal part would be lost.
_LEAST_SHARE = 1e-3
# Along a flat direction the share is this.
_FLAT_SHARE = 0.1
_VALLEY_CORRECTIONS = 3
# A shifted step that fills less than this share of the radius is short only because of its shift.
_OVER_SHIFTED = 0.01
# The error of a Ritz value in the norm of a shifted Hessian, as a share of the largest.
_RITZ_ERROR = 1e-6
# That norm gathers the spectrum at 1, so a short search finds what lies apart.
_SHORT_SEARCH = Budget(12, 50)


class NoFactors(SolveFailure):
    """The solver for the KKT matrix could not be set up."""


class Newton(Composite):
    def prepare(self, lineariser: Lineariser, point: Point) -> Point:
        if point.hessian is not None:
            return point
        hessian = factorised = lineariser.with_barrier(point, users_hessian(point))
        if point.quasi_newton is not None and point.meets_tol:  # Gauss-Newton factors precondition the final checks.
            gauss_newton = point.evaluator.gauss_newton(point.summary.x, point.multipliers)
            factorised = lineariser.with_barrier(point, gauss_newton)
        expected = point.summary.optimality / point.length
        metric, least = point.space.diagonal(), point.negligible_curvature
        scales = Curvatures(metric, least, expected, point.hints.barrier, point.meets_tol)
        try:
            projector = lineariser.planner.completed(point.projector, factorised, point.hints, scales)
        except SolveFailure as failure:
            raise NoFactors(*failure.args) from failure
        return replace(point, hessian=hessian, projector=projector)

    def step(self, subproblems: Subproblems, control: StepControl, penalty: float) -> tuple[Step, StepControl]:
        assert isinstance(control, RadiusControl)
        radius = control.radius_at(subproblems)
        step = None if subproblems.has_searched else _within(subproblems, radius, control.nonconvex_radius or 0.0)
        if step is None:  # The normal step is always taken, as the factors have shown that J has full rank.
            return control.composite_step(subproblems, subproblems.normal.safeguarded(radius), penalty)
        return subproblems.predictor.finish(step, penalty), control.without_cubic_term(radius, subproblems.point)

    def judge(self, merit: MeritFunction, point: Point, step: Step) -> Verdict:
        return merit.judge(point, step, Trial(False, corrections=_valley_points if point.projector.exact else None))

    def estimated_multipliers(self, lineariser: Lineariser, point: Point) -> Point:
        """The factors depend on the multipliers, so they are asked for only near a solution."""
        if first := _first_multipliers(lineariser, point):
            return first
        if not (point.is_feasible and point.multiplier_space.dimension):
            return point
        point = self.prepare(lineariser, point)
        with contextlib.suppress(SolveFailure):  # The next step meets it again.
            correction = point.projector.multipliers(dual_residual(point), CORRECTION)
            point = with_multipliers(point, point.multipliers + correction)
        return replace(point, hessian=None)

    def carried_multipliers(self, lineariser: Lineariser, old: Point, new: Point, step: Step) -> Point:
        """They move as far along their Newton step as x has moved along its own."""
        assert old.hessian is not None and step.unlimited is not None
        space, change = old.space, step.multipliers
        share = min(space.norm(new.values.x - old.values.x) / (space.norm(step.unlimited) or 1.0), 1.0)
        if change is None:
            slope = old.residual + old.projector.convexified(old.hessian, step.unlimited)
            change = old.projector.multipliers(slope, CORRECTION)
        return with_multipliers(new, old.multipliers + share * change)

    def predicts_mu(self, state: State) -> bool:
        return state.point.hints.has_logarithms and not isinstance(state.phase, Restoration | LeavingSaddle)

    def fitted_multipliers(self, lineariser: Lineariser, point: Point, hessian: Operator | None) -> Point:
        if isinstance(hessian, StoredOperator):
            with contextlib.suppress(SolveFailure):
                return _least_squares(lineariser, point, hessian, point.hints.space.diagonal())
        return point

    def is_last_resort(self, point: Point) -> bool:
        return point.projector.exact

    def search_budget(self, point: Point, is_suspect: bool) -> Budget:
        return super().search_budget(point, is_suspect) if point.projector.exact else _SHORT_SEARCH

    def is_known_convex(self, point: Point) -> bool:
        """By the inertia, if the factors are those of the true Hessian."""
        return point.projector.is_convex if point.quasi_newton is None else super().is_known_convex(point)

    def curvature_error(self, point: Point) -> float:
        return _RITZ_ERROR if point.projector.exact else ITERATIVE_ERROR


def _within(subproblems: Subproblems, radius: float, nonconvex_radius: float) -> Step | None:
    """Newton's step, unless too little of it fits the radius. In its own norm a cubic term would only shorten it."""
    point, step = subproblems.point, subproblems.newton
    projector, length = point.projector, step.normal.length
    if not length > 0:
        return None
    if projector.is_shifted:
        return step if _OVER_SHIFTED * min(radius, nonconvex_radius) <= length <= radius else None
    if length <= radius:
        return step
    least_share = _FLAT_SHARE if projector.is_flat else _LEAST_SHARE
    return step.scaled(radius / length, point.values.c) if radius >= least_share * length else None


def _least_squares(lineariser: Lineariser, point: Point, like: StoredOperator, weights: Vector) -> Point:
    """With the multipliers of least squares in these weights. It costs factors, of the pattern that H is `like`."""
    scales = Curvatures(point.space.diagonal(), 0.0, EPS, weights)
    projector = lineariser.planner.completed(point.projector, diagonal_like(like, weights), point.hints, scales)
    correction = projector.multipliers(dual_residual(point), CORRECTION)
    return with_multipliers(point, point.multipliers + correction)


def _first_multipliers(lineariser: Lineariser, point: Point) -> Point | None:
    """By least squares in the metric, if there are none yet and the Hessian would say little without them."""
    nlp, evaluator, rows = point.nlp, point.evaluator, point.multiplier_space
    if point.quasi_newton or not rows.dimension or not rows.everywhere(point.multipliers == 0):
        return None
    with contextlib.suppress(SolveFailure, NonFinite):
        own = evaluator.hessian(point.summary.x, point.multipliers)
        if not isinstance(own, StoredOperator) or rows.share(own.diagonal() > 0) > _CURVED_SHARE:
            return None
        if not evaluator.functions.has_curved_constraints(evaluator.users_x(point.summary.x)):
            return None
        like = nlp.hessian(point.values.x, point.multipliers)
        assert isinstance(like, StoredOperator)
        first = _least_squares(lineariser, point, like, nlp.space.diagonal())
        if rows.norm(first.multipliers) <= _MOST_FIRST * point.gradient_norm:
            return first
    return None


def _valley_points(point: Point, step: Step, trial: Values) -> Iterator[Values]:
    """Corrections for what the model has missed of the gradient too, where a step has climbed a curved valley's side.

    Each is a Newton step that is kept orthogonal to `step`. Along the valley it would only undo that.
    """
    nlp, space, projector = point.nlp, point.space, point.projector
    assert point.hessian is not None
    expected, along = point.residual + point.hessian.apply(step.vector), space.lower(step.vector)
    other = projector.newton(along, 0 * trial.c).step
    for _ in range(_VALLEY_CORRECTIONS):
        missed = nlp.gradient(trial.x) - nlp.jacobian(trial.x).adjoint(point.multipliers) - expected
        correction = projector.newton(missed, trial.c - step.normal.remainder).step
        correction -= space.pair(along, correction) / (space.pair(along, other) or 1.0) * other
        if not space.norm(correction) <= step.length:
            return
        yield (trial := nlp.values(point.values.x + point.limiter.clip(trial.x + correction - point.values.x)))
