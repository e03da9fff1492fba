"""The making of a point: its derivatives, its projector, and the Hessian that it asks for."""

import contextlib
import math
from dataclasses import dataclass
from typing import Self

from .._api.options import Options
from .._data.records import Summary, Values, replace
from .._evaluation.evaluator import Evaluator
from .._linalg.blocks.gram_space import QUICK_LANCZOS
from .._linalg.formulations import FACTORISED, ITERATIVE, Hints, History, Switch
from .._linalg.operators.base import Operator
from .._linalg.planner import Planner
from .._linalg.space import EPS, Space, Vector, axpby
from .._linalg.team import NonFinite
from .hessians import Approximation, GaussNewton
from .point import UNLIMITED, Context, Point, StepLimiter

# Gauss-Newton steps go on while each takes this share off the objective (Fletcher and Xu, 1987).
_GAIN = 0.2


def _suits_gauss_newton(point: Point) -> bool:
    projector = point.projector
    is_reduced = projector.solves_for_state and projector.dimension >= QUICK_LANCZOS
    return is_reduced and not (point.options.follows_paper or point.quasi_newton or point.meets_tol)


def with_gauss_newton_at_start(point: Point) -> Point:
    """Far from a solution, a state equation's multipliers are wrong, and make the full Hessian indefinite."""
    return replace(point, gauss_newton="on") if _suits_gauss_newton(point) else point


def with_gauss_newton_if_indefinite(point: Point, curvatures: Vector) -> Point | None:
    """The point without its Hessian, to be given a Gauss-Newton one, if a Lanczos run has shown negative curvature."""
    if not (curvatures.size and curvatures[0] < 0 and point.gauss_newton == "off" and _suits_gauss_newton(point)):
        return None
    return replace(point.with_history(replace(point.history, is_indefinite=True)), hessian=None, gauss_newton="tried")


def with_gauss_newton_while_it_gains(old: Point, new: Point) -> Point:
    """A try that gains little is the last."""
    gains = old.summary.f - new.summary.f >= _GAIN * abs(old.summary.f) and _suits_gauss_newton(new)
    if old.is_gauss_newton and gains:
        return replace(new, gauss_newton="on")
    return replace(new, gauss_newton="never" if old.gauss_newton in ("tried", "never") else "off")


def _rough(jacobian: Operator, x: Vector, space: Space) -> Vector:
    """What c would change by if each variable were off by its own size."""
    return jacobian.apply(x * space.signs)


def _hints(context: Context, values: Values, multipliers: Vector, stand_in: Approximation | None) -> Hints:
    nlp, evaluator, is_literal = context.nlp, context.nlp.evaluator, context.options.follows_paper
    recovered = evaluator.recovery.active

    def hessian() -> Operator | None:
        if evaluator.has_hessian_preconditioner or is_literal:
            return None
        if isinstance(stand_in, GaussNewton):
            return evaluator.gauss_newton(nlp.underlying(values).x, multipliers)
        return None if stand_in else nlp.hessian(values.x, multipliers)

    def recover() -> None:
        if evaluator.recovery.request() != recovered:
            raise Switch

    return Hints(
        nlp.space,
        preconditioner=lambda: evaluator.jacobian_preconditioner(nlp.underlying(values).x),
        hessian=hessian,
        rank_tolerance=0.0 if is_literal else context.tolerance.feasibility / nlp.space.typical_length(values.x),
        slow=recover,
    )


def _dual_part(
    context: Context, values: Values, gradient: Vector, jacobian: Operator, multipliers: Vector
) -> tuple[Vector, float, Summary]:
    residual = gradient
    if context.nlp.multiplier_space.plain_norm(multipliers):
        residual = jacobian.adjoint(multipliers)
        axpby(1.0, gradient, -1.0, residual)
    optimality, summary = context.nlp.summarise(values, multipliers, residual, context.tolerance)
    if not math.isfinite(optimality):
        raise NonFinite("jacobian")
    return residual, optimality, summary


def with_multipliers(point: Point, multipliers: Vector) -> Point:
    context, values = point.context, point.values
    residual, optimality, summary = _dual_part(context, values, point.gradient, point.true_jacobian, multipliers)
    return replace(point, multipliers=multipliers, residual=residual, optimality=optimality, summary=summary)


def _hessian_multipliers(point: Point) -> Vector:
    return point.multiplier_space.zeros() if point.is_gauss_newton and not point.meets_tol else point.multipliers


def users_hessian(point: Point) -> Operator:
    """On the user's variables: any approximation, but at a solution the true one, by which a saddle is judged."""
    if point.quasi_newton is None or point.meets_tol:
        return point.evaluator.hessian(point.summary.x, _hessian_multipliers(point))
    return point.quasi_newton.operator(point.summary, point.gradient_norm / point.length)


@dataclass(frozen=True, eq=False)
class Lineariser:
    """Makes the points of a problem without bounds. Its planner is a cache."""

    planner: Planner

    @classmethod
    def of(cls, evaluator: Evaluator, rows: Space, options: Options) -> Self:
        return cls(Planner(rows, evaluator.work, options.linear_solver, literal=options.follows_paper))

    def point(
        self,
        context: Context,
        values: Values,
        multipliers: Vector,
        quasi_newton: Approximation | None,
        limiter: StepLimiter = UNLIMITED,
        is_new: bool = False,
    ) -> Point:
        """The derivatives at a point, with the given multipliers, unless it `is_new` and has better ones to hand."""
        nlp, evaluator, x = context.nlp, context.nlp.evaluator, values.x
        gradient, jacobian = nlp.gradient(x), nlp.jacobian(x)
        recovered = nlp.recovered(x, jacobian)
        history = context.history.with_recovered(evaluator.recovery.active)
        hints = limiter.hints(_hints(context, values, multipliers, quasi_newton))
        projector, history = self.planner.at_new_point(recovered, hints, history)
        if history is not context.history:
            context = replace(context, history=history)
        rough = _rough(jacobian, x, nlp.space)
        rounding = weighted = EPS * evaluator.multiplier_space.dual_norm(rough)
        if nlp.multiplier_space is not evaluator.multiplier_space:
            weighted = EPS * nlp.multiplier_space.dual_norm(rough)
        noise = rounding * (evaluator.uncertainty.precision / EPS) + evaluator.constraint_noise()
        is_estimated = is_new and projector.has_stable_multipliers
        if is_estimated:
            multipliers = projector.multipliers(gradient, 0.0)
        residual, optimality, summary = _dual_part(context, values, gradient, jacobian, multipliers)
        return Point(
            context=context,
            values=values,
            gradient=gradient,
            gradient_norm=nlp.space.dual_norm(gradient),
            rounding=rounding,
            noise=noise,
            weighted_noise=noise * weighted / rounding if rounding else noise,
            slope_noise=evaluator.slope_noise(summary.x),
            true_jacobian=jacobian,
            projector=projector,
            hints=hints,
            limiter=limiter,
            quasi_newton=quasi_newton,
            multipliers=multipliers,
            residual=residual,
            optimality=optimality,
            summary=summary,
            is_estimated=is_estimated,
        )

    def again(self, old: Point, values: Values) -> Point:
        """The same point, evaluated anew."""
        point = self.point(old.context, values, old.multipliers, old.quasi_newton, old.limiter)
        return replace(point, gauss_newton=old.gauss_newton)

    def successor(self, old: Point, values: Values, unlimited: Vector, is_new: bool) -> Point:
        """The point that a step from `old` has reached. `unlimited` is that step before the limiter had it."""
        return self.point(old.context, values, old.multipliers, old.quasi_newton, is_new=is_new)

    def revisited(self, point: Point) -> Point:
        """An earlier point. It is evaluated anew if its operators were views of a simulation that has moved on."""
        with contextlib.suppress(NonFinite):
            rough = _rough(point.true_jacobian, point.values.x, point.space)
            if math.isclose(EPS * point.evaluator.multiplier_space.dual_norm(rough), point.rounding, rel_tol=1e-9):
                return replace(point)  # Its subproblems are solved anew.
        point.evaluator.functions.forget_operators()
        return self.again(point, point.values)

    def restarted(self, old: Point, x: Vector) -> Point:
        """A point of the problem itself that no step from `old` has led to, so that its multipliers are unknown."""
        return self.point(old.context, old.nlp.values(x), old.multiplier_space.zeros(), old.quasi_newton)

    def returned(self, old: Point, x: Vector) -> Point:
        """An earlier iterate, from the user's variables alone."""
        return self.resumed(self.restarted(old, x))

    def recentred(self, point: Point) -> Point | None:
        """A point that has just left a saddle, with a larger μ, if it has one."""
        return None

    def resumed(self, point: Point) -> Point:
        """A point from `restarted`, on the problem that steps are to be taken on."""
        return point

    def without_quasi_newton(self, point: Point, progress: float) -> Point:
        """For going on with the true Hessian. `progress` is the KKT error, as a share of the largest."""
        return point.without_quasi_newton()

    def switched(self, point: Point, switch: Switch) -> Point:
        """The point with the projector that this calls for."""
        if not switch.slow:
            return self.again(point, point.values)
        return self._chosen(point, point.history.slowed(switch.slow))

    def fallback(self, point: Point) -> Point | None:
        """The point with the projector that takes over when its own has failed, if there is one."""
        if point.evaluator.recovery.active != point.history.recovered:
            return self.again(point, point.values)
        name = point.projector.name
        return None if name in (FACTORISED, ITERATIVE) else self._chosen(point, point.history.failing(name))

    def _chosen(self, point: Point, history: History) -> Point:
        projector, history = self.planner.chosen(point.jacobian, point.hints, history)
        return replace(point.with_history(history), projector=projector, hessian=None)

    def secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        """The step, and the change in the Lagrangian's gradient. `old_residual` is at the old x, for the new λ."""
        return new.values.x - old.values.x, new.residual - old_residual

    def with_barrier(self, point: Point, hessian: Operator) -> Operator:
        """A Hessian on the user's variables, as that of the problem that the method sees."""
        return hessian

    def with_barrier_norm(self, point: Point, hessian: Operator | None, level: float | None = None) -> Point:
        """With the norm that suits any barrier beside this Hessian, or beside the model level·M."""
        return point

    def users_preconditioner(self, point: Point) -> Operator | None:
        return point.evaluator.hessian_preconditioner(point.summary.x, _hessian_multipliers(point))
