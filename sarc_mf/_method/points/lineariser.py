"""The making of a point: its derivatives, projector, multipliers and Hessian."""

import contextlib
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._api.options import Options
from ..._data.frozen import replace
from ..._data.values import Summary, Values
from ..._evaluation.evaluator import Evaluator
from ..._linalg.kkt.system import Curvatures
from ..._linalg.operators.base import Operator, StoredOperator, diagonal_like
from ..._linalg.plan.hints import Hints
from ..._linalg.plan.history import USERS_NORM, Event, Recovered, Switch, after
from ..._linalg.plan.planner import Planner
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Vector, axpby
from ..._linalg.spaces.work import NonFinite, SolveFailure
from ..._steps.recycling import Recycler, low_rank_inverse
from ..hessians.bfgs import BFGS
from ..hessians.quasi_newton import GaussNewton, QuasiNewton
from ..hessians.reduced import recycler_for
from . import programme
from .limiter import UNLIMITED, StepLimiter
from .point import Context, Point

# One correction of the multipliers gains at most this factor; more follow if it was not enough.
_CORRECTION = 1e-3
_MOST_CORRECTIONS = 6
# Their error need not be below this share of the violation, or the second share of what it was.
_OF_VIOLATION, _LOOSEST_CORRECTION = 0.1, 0.05
# First multipliers above this multiple of the gradient come from a nearly singular J, and are dropped.
_MOST_FIRST = 1e4
# They are not needed if f alone has curvature in more than this share of the variables.
_CURVED_SHARE = 0.6
# Multipliers that grow by this factor in a step that gains nothing may have no limit.
_RUNAWAY = 1.1
# A rejected step raises a quasi-Newton model's curvature along it by at most this factor.
_MOST_STIFFENING = 100.0


def _rough(jacobian: Operator, x: Vector, space: Space) -> Vector:
    """What c would change by if each variable were off by its own size."""
    return jacobian.apply(x * space.signs)


def _hints(
    context: Context, values: Values, gradient: Vector, multipliers: Vector, stand_in: QuasiNewton | None
) -> Hints:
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
            raise Switch(Recovered(evaluator.recovery.active))

    return Hints(
        nlp.space,
        preconditioner=lambda: evaluator.jacobian_preconditioner(nlp.underlying(values).x),
        hessian=hessian,
        rank_tolerance=0.0 if is_literal else context.tolerance.feasibility / nlp.space.typical_length(values.x),
        slow=recover,
        gradient=None if evaluator.functions.is_elastic else gradient,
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


@dataclass(frozen=True, eq=False)
class Lineariser:
    """Makes points. Its two members are caches."""

    planner: Planner
    recycler: Recycler | None = None

    @classmethod
    def of(cls, evaluator: Evaluator, rows: Space, options: Options) -> Self:
        planner = Planner(rows, evaluator.work, options.linear_solver, literal=options.follows_paper)
        return cls(planner, None if options.follows_paper else recycler_for(evaluator, options))

    def point(
        self,
        context: Context,
        values: Values,
        multipliers: Vector,
        quasi_newton: QuasiNewton | None,
        limiter: StepLimiter = UNLIMITED,
        is_new: bool = False,
    ) -> Point:
        """The derivatives at a point, with the given multipliers, unless it `is_new` and has better ones to hand."""
        nlp, evaluator, x = context.nlp, context.nlp.evaluator, values.x
        gradient, jacobian = nlp.gradient(x), nlp.jacobian(x)
        recovered = nlp.recovered(x, jacobian)
        history = after(context.history, Recovered(evaluator.recovery.active))
        hints = limiter.hints(_hints(context, values, gradient, multipliers, quasi_newton))
        projector, history = self.planner.at_new_point(recovered, hints, history)
        if history is not context.history:
            context = replace(context, history=history)
        rough = _rough(jacobian, x, nlp.space)
        rounding = weighted = EPS * evaluator.multiplier_space.dual_norm(rough)
        if nlp.multiplier_space is not evaluator.multiplier_space:
            weighted = EPS * nlp.multiplier_space.dual_norm(rough)
        noise = rounding * (evaluator.uncertainty.precision / EPS) + evaluator.constraint_noise()
        is_estimated = is_new and projector.has_stable_multipliers and not (quasi_newton and quasi_newton.is_minimised)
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

    def successor(self, old: Point, values: Values, unlimited: Vector) -> Point:
        """The point that a step from `old` has reached. `unlimited` is that step before the limiter had it."""
        return self.point(old.context, values, old.multipliers, old.quasi_newton, is_new=True)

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
        return self.point(old.context, old.nlp.values(x), np.zeros(old.multipliers.size), old.quasi_newton)

    def returned(self, old: Point, x: Vector) -> Point:
        """An earlier iterate, from the user's variables alone."""
        return self.resumed(self.restarted(old, x))

    def recentred(self, point: Point) -> Point:
        """A point that has just left a saddle, made ready for the way to a minimum."""
        return point

    def resumed(self, point: Point) -> Point:
        """A point from `restarted`, made ready for steps."""
        return self.with_estimated_multipliers(point)

    def without_quasi_newton(self, point: Point, progress: float) -> Point:
        """For going on with the true Hessian. `progress` is the KKT error, as a share of the largest."""
        return point.without_quasi_newton()

    def switched(self, point: Point, event: Event) -> Point:
        """The point with the projector that this event calls for."""
        if isinstance(event, Recovered):
            return self.again(point, point.values)
        projector, history = self.planner.chosen(point.jacobian, point.hints, after(point.history, event))
        return replace(point.with_history(history), projector=projector, hessian=None)

    def fallback(self, point: Point) -> Point | None:
        """The point with the projector that takes over when its own has failed, if there is one."""
        active = point.evaluator.recovery.active
        event = Recovered(active) if active != point.history.recovered else self.planner.failure(point.projector)
        return None if event is None else self.switched(point, event)

    def _with_multipliers(self, point: Point, multipliers: Vector) -> Point:
        residual, optimality, summary = _dual_part(
            point.context, point.values, point.gradient, point.true_jacobian, multipliers
        )
        return replace(point, multipliers=multipliers, residual=residual, optimality=optimality, summary=summary)

    def _unexplained(self, point: Point) -> Vector:
        """The residual that the multipliers are to reduce."""
        return point.residual

    def with_estimated_multipliers(self, point: Point) -> Point:
        """Correct the multipliers until the residual is no longer the inner solves' error."""
        if point.minimises_model:
            return self._with_model_multipliers(point)
        tol, fixed = point.tolerance.optimality, point.options.inner_tol
        if point.projector.holds_hessian and (first := self._with_first_multipliers(point)):
            return first
        if point.projector.holds_hessian:  # Its factors depend on the multipliers, so it is asked only near a solution.
            if not (point.is_feasible and point.multiplier_space.dimension):
                return point
            point = self.with_hessian(point)
        if point.projector.holds_hessian:
            with contextlib.suppress(SolveFailure):  # The next step meets it again.
                correction = point.projector.multipliers(self._unexplained(point), _CORRECTION)
                point = self._with_multipliers(point, point.multipliers + correction)
            return replace(point, hessian=None)
        if not point.multiplier_space.dimension:
            return point
        if point.is_estimated:  # Only a residual that cancellation has left needs a correction.
            point = replace(point, is_estimated=False)
            if point.optimality <= tol or point.optimality > 10 * _CORRECTION * point.gradient_norm:
                return point
        elif point.projector.exact:
            zero = np.zeros(point.multipliers.size)
            point = replace(point, multipliers=zero, residual=point.gradient, optimality=point.gradient_norm or 1.0)
        # The violation sets the KKT error, and with it the next step's accuracy, unless the optimality is larger.
        violation = point.values.tested_violation * tol / point.tolerance.feasibility
        if not point.projector.bounds_condition:  # The step would only have to finish the solve.
            violation = 0.0
        enough = max(0.1 * tol, min(_OF_VIOLATION * violation, _LOOSEST_CORRECTION * point.optimality))
        for _ in range(_MOST_CORRECTIONS):
            before = point.optimality
            if before == 0:
                break
            rtol = fixed or min(max(enough / before, _CORRECTION), 0.1)
            try:
                correction = point.projector.multipliers(self._unexplained(point), rtol)
            except Switch as switch:
                return self.with_estimated_multipliers(self.switched(point, switch.event))
            except SolveFailure:
                if (fallback := self.fallback(point)) is None:
                    raise
                return self.with_estimated_multipliers(fallback)
            point = self._with_multipliers(point, point.multipliers + correction)
            if point.optimality <= max(tol, violation) or point.optimality > 10 * rtol * before:
                break
        return point

    def _with_model_multipliers(self, point: Point) -> Point:
        """Those of the next step, which leave a residual as small as that step."""
        if not point.multiplier_space.dimension:
            return point
        point = programme.with_model_step(point)
        assert point.model_step is not None
        return self._with_multipliers(point, point.model_step.multipliers)

    def _with_least_squares_multipliers(self, point: Point, like: StoredOperator, weights: Vector) -> Point:
        """For a projector that holds the Hessian, which is `like` this matrix. It costs a factorisation."""
        scales = Curvatures(point.space.diagonal(), 0.0, EPS, weights)
        projector = self.planner.completed(point.projector, diagonal_like(like, weights), point.hints, scales)
        correction = projector.multipliers(self._unexplained(point), _CORRECTION)
        return self._with_multipliers(point, point.multipliers + correction)

    def _with_first_multipliers(self, point: Point) -> Point | None:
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
            first = self._with_least_squares_multipliers(point, like, nlp.space.diagonal())
            if rows.norm(first.multipliers) <= _MOST_FIRST * point.gradient_norm:
                return first
        return None

    def with_newton_multipliers(self, old: Point, new: Point, unlimited: Vector, change: Vector | None) -> Point:
        """`new`, with the multipliers moved as far along their Newton step, `change`, as x has moved along its own.

        Where they have no limit, these always lag behind. Those of least squares may then show that tol is met.
        """
        assert old.hessian is not None
        space, rows = old.space, old.multiplier_space
        share = min(space.norm(new.values.x - old.values.x) / (space.norm(unlimited) or 1.0), 1.0)
        if change is None:
            slope = old.residual + old.projector.convexified(old.hessian, unlimited)
            change = old.projector.multipliers(slope, _CORRECTION)
        new = self._with_multipliers(new, old.multipliers + share * change)
        is_stuck = share > 0.9 and new.is_feasible and new.optimality > old.optimality / 2
        if is_stuck and rows.norm(new.multipliers) > _RUNAWAY * rows.norm(old.multipliers):
            fitted = self.with_fitted_multipliers(new, old.hessian)
            return fitted if fitted.meets_tol else new
        return new

    def with_fitted_multipliers(self, point: Point, hessian: Operator | None) -> Point:
        """Those of least squares, where the projector's own depend on the Hessian. `hessian` gives only a pattern."""
        if point.projector.holds_hessian and isinstance(hessian, StoredOperator):
            with contextlib.suppress(SolveFailure):
                return self._with_least_squares_multipliers(point, hessian, point.hints.space.diagonal())
        return point

    def with_secant(self, old: Point, new: Point, old_residual: Vector) -> Point:
        """`new`, with its model updated for the step to it. `old_residual` is at the old x, for the new multipliers."""
        if new.quasi_newton is None:
            return new
        return replace(new, quasi_newton=new.quasi_newton.updated(*self._secant(old, new, old_residual)))

    def with_rejected(self, point: Point, trial: Values) -> Point:
        """The point, with its BFGS model given the curvature that the values at a rejected trial point show."""
        if not isinstance(point.quasi_newton, BFGS) or point.minimises_model:  # That has a line search instead.
            return point
        if (model := self._approximation(point)) is None:
            return point
        evaluator, here, there = point.evaluator, point.nlp.underlying(point.values), point.nlp.underlying(trial)
        step, space, rows = there.x - here.x, evaluator.space, evaluator.multiplier_space
        change = there.f - here.f - rows.pair(there.c - here.c, point.multipliers)
        image, seen = model.apply(step), 2 * (change - space.pair(point.slope[: step.size], step))
        if not 0 < (own := space.pair(image, step)) < seen:
            return point
        stiffer = point.quasi_newton.updated(step, min(seen / own, _MOST_STIFFENING) * image)
        return replace(point, hessian=None, quasi_newton=stiffer)

    def _secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        return new.values.x - old.values.x, new.residual - old_residual

    def with_hessian(self, point: Point) -> Point:
        """The point with its Hessian, and with the projector preconditioned for that."""
        if point.hessian is not None:
            return point
        if point.minimises_model and not point.meets_tol:
            return point
        nlp, multipliers = point.nlp, point.multipliers
        if point.is_gauss_newton and not point.meets_tol:
            multipliers = np.zeros(multipliers.size)
        point, hessian = self._second_derivative(point, multipliers)
        if point.projector.holds_hessian:
            return self._with_kkt_system(point, hessian)
        projector = point.projector
        if USERS_NORM not in point.history.failed:
            if (inverse := self._preconditioner(point, multipliers)) is not None:
                projector.precondition(inverse)
            elif (inverse := self._learned_inverse(point)) is not None:
                projector.precondition(inverse, is_users=False)
        if not isinstance(hessian, StoredOperator) and nlp.evaluator.has_hessian:
            # Meet a NaN now, while the point can still be refused.
            if point.estimated_hessian is None:
                hessian.apply(point.residual)
            elif not point.meets_tol and point.hints.barrier is None:  # Lanczos will begin with this very product.
                hessian.apply(projector.project(point.residual, _CORRECTION))
            nlp.space.team.together(lambda: None)
        projector = self.planner.tuned(projector, hessian, point.hints, point.history)
        return replace(point, hessian=hessian, projector=projector)

    def _with_kkt_system(self, point: Point, hessian: Operator) -> Point:
        expected = point.summary.optimality / point.length
        scales = Curvatures(
            point.space.diagonal(), point.negligible_curvature, expected, point.hints.barrier, point.meets_tol
        )
        try:
            factorised = self._stand_in(point) if point.quasi_newton and point.meets_tol else hessian
            projector = self.planner.completed(point.projector, factorised, point.hints, scales)
        except SolveFailure:
            fallback = self.fallback(point)
            assert fallback is not None
            return self.with_hessian(self.with_estimated_multipliers(fallback))
        return replace(point, hessian=hessian, projector=projector)

    def _stand_in(self, point: Point) -> Operator:
        """The Gauss-Newton matrix, for the NLP. Its factors precondition the final checks too."""
        return point.evaluator.gauss_newton(point.summary.x, point.multipliers)

    def _approximation(self, point: Point) -> Operator | None:
        """The quasi-Newton model, if there is one. A saddle is judged by true curvature."""
        if point.quasi_newton is None or point.meets_tol:
            return None
        return point.quasi_newton.operator(point.summary, point.gradient_norm / point.length)

    def _recycled(self, point: Point, hessian: Operator) -> tuple[Operator, Operator | None]:
        """The user's Hessian, with its products kept if that pays, and the estimate that those give."""
        if (
            self.recycler is None
            or hessian.approximation is not None
            or not point.projector.exact
            or point.minimises_model
        ):
            return hessian, None
        return self.recycler.following(hessian), Operator(hessian.shape, self.recycler.estimate, self.recycler.estimate)

    def _second_derivative(self, point: Point, multipliers: Vector) -> tuple[Point, Operator]:
        if approximation := self._approximation(point):
            return point, approximation
        given = point.nlp.hessian(point.values.x, multipliers)
        hessian, estimate = self._recycled(point, given)
        return replace(point, estimated_hessian=estimate), hessian

    def _in_variables(self, point: Point, factor: Vector) -> Vector:
        """Rows in the user's variables, as rows in the NLP's."""
        return factor

    def _learned_inverse(self, point: Point) -> Operator | None:
        """From secants, or from recycled products."""
        if point.minimises_model:
            return programme.model_inverse(point)
        if point.estimated_hessian is None or self.recycler is None or (model := self.recycler.model) is None:
            return None
        inverse = low_rank_inverse(point.hints.space, self._in_variables(point, model.factor) / math.sqrt(model.level))
        return Operator((point.values.x.size,) * 2, inverse, inverse)

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        return point.evaluator.hessian_preconditioner(point.summary.x, multipliers)
