"""The making of a point: its derivatives, projector, multipliers and Hessian."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._linalg.choice.candidate import Hints
from .._linalg.choice.projectors import Projectors
from .._linalg.kkt.system import Curvatures
from .._linalg.operators.base import Operator, diagonal_like
from .._linalg.projectors.dense import DenseProjector
from .._linalg.spaces.vectors import EPS, SparseMatrix, Vector, axpby
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.frozen import replace
from .._model.model import Model, Summary, Values
from .._model.options import Options
from .._model.quasi_newton import BFGS, QuasiNewton
from .._model.tolerance import Tolerance
from .._steps.recycling import Recycler, low_rank_inverse
from .limiter import UNLIMITED, StepLimiter
from .point import Point

# One correction of the multipliers gains at most this factor; more follow if it was not enough.
_CORRECTION = 1e-3
_MOST_CORRECTIONS = 6
# First multipliers above this multiple of the gradient come from a nearly singular J, and are dropped.
_MOST_FIRST = 1e4
# They are not needed if f alone has curvature in more than this share of the variables.
_CURVED_SHARE = 0.6
# Multipliers that grow by this factor in a step that gains nothing may have no limit.
_RUNAWAY = 1.1
# A rejected step raises a quasi-Newton model's curvature along it by at most this factor.
_MOST_STIFFENING = 100.0


@dataclass(frozen=True, eq=False)
class Lineariser:
    """Makes the points of one model. A `literal` one takes J and λ as the paper does, with no guess."""

    model: Model
    options: Options
    tolerance: Tolerance
    projectors: Projectors
    literal: bool
    recycler: Recycler | None = None

    def point(
        self,
        values: Values,
        multipliers: Vector,
        quasi_newton: QuasiNewton | None,
        limiter: StepLimiter = UNLIMITED,
        is_new: bool = False,
    ) -> Point:
        """The derivatives at a point, with the given multipliers, unless it `is_new` and has better ones to hand."""
        model, x = self.model, values.x
        gradient, jacobian = model.gradient(x), model.jacobian(x)
        unmatched, copied = model.has_hessian_preconditioner or quasi_newton, model.copied(x, jacobian)

        copies = model.copies.active

        def watch() -> None:
            if model.copies.request() != copies:
                raise SolveFailure("an operator now has a sparse copy")

        hints = limiter.hints(
            Hints(
                model.space,
                lambda: model.jacobian_preconditioner(x),
                lambda: None if unmatched else model.hessian(x, multipliers),
                0.0 if self.literal else self.tolerance.feasibility / model.space.typical_length(x),
                watch,
                copies,
                None if model.evaluator.functions.is_elastic else gradient,
            )
        )
        projector, evaluator, rough = self.projectors.build(copied, hints), model.evaluator, self._rough(jacobian, x)
        rounding = weighted = EPS * evaluator.multiplier_space.dual_norm(rough)
        if model.multiplier_space is not evaluator.multiplier_space:
            weighted = EPS * model.multiplier_space.dual_norm(rough)
        noise = rounding * (evaluator.uncertainty.precision / EPS) + evaluator.constraint_noise()
        if is_estimated := is_new and isinstance(projector, DenseProjector):  # It gains nothing from a guess.
            multipliers = projector.multipliers(gradient, 0.0)
        size, dual = model.space.dual_norm(gradient), self._dual_part(values, gradient, jacobian, multipliers)
        noises = rounding, noise, noise * weighted / rounding if rounding else noise, evaluator.slope_noise(dual[2].x)
        return Point(
            self,
            values,
            gradient,
            size,
            *noises,
            jacobian,
            projector,
            hints,
            limiter,
            quasi_newton,
            multipliers,
            *dual,
            is_estimated=is_estimated,
        )

    def successor(self, old: Point, values: Values, unlimited: Vector) -> Point:
        """The point that a step from `old` has reached. `unlimited` is that step before the limiter had it."""
        return self.point(values, old.multipliers, old.quasi_newton, is_new=True)

    def revisited(self, point: Point, latest: Point) -> Point:
        """An earlier point, with the curvature learned up to `latest`.

        It is evaluated anew if its operators were views of a simulation that has moved on.
        """
        with contextlib.suppress(NonFinite):
            rough = self._rough(point.true_jacobian, point.values.x)
            if math.isclose(EPS * self.model.evaluator.multiplier_space.dual_norm(rough), point.rounding, rel_tol=1e-9):
                return replace(point, quasi_newton=latest.quasi_newton)
        self.model.forget()
        return self.point(point.values, point.multipliers, latest.quasi_newton, point.limiter)

    def restarted(self, old: Point, x: Vector) -> Point:
        """A point of the problem itself that no step from `old` has led to, so that its multipliers are unknown."""
        return self.point(self.model.values(x), np.zeros(old.multipliers.size), old.quasi_newton)

    def resumed(self, point: Point) -> Point:
        """A point from `restarted`, made ready for steps."""
        return self.with_estimated_multipliers(point)

    def _rough(self, jacobian: Operator, x: Vector) -> Vector:
        """What c would change by if each variable were off by its own size."""
        return jacobian.apply(x * self.model.space.signs)

    def _dual_part(
        self, values: Values, gradient: Vector, jacobian: Operator, multipliers: Vector
    ) -> tuple[Vector, float, Summary]:
        residual = gradient
        if self.model.multiplier_space.plain_norm(multipliers):
            residual = jacobian.adjoint(multipliers)
            axpby(1.0, gradient, -1.0, residual)
        optimality, summary = self.model.summarise(values, multipliers, residual, self.tolerance)
        if not math.isfinite(optimality):
            raise NonFinite("jacobian")
        return residual, optimality, summary

    def _with_multipliers(self, point: Point, multipliers: Vector) -> Point:
        residual, optimality, summary = self._dual_part(point.values, point.gradient, point.true_jacobian, multipliers)
        return replace(point, multipliers=multipliers, residual=residual, optimality=optimality, summary=summary)

    def with_tolerance(self, point: Point, tolerance: Tolerance) -> Point:
        """A Hessian that stood in for the true one is dropped if the point now meets the tolerance, or the reverse."""
        optimality, summary = self.model.summarise(point.values, point.multipliers, point.residual, tolerance)
        new = replace(point, lineariser=replace(self, tolerance=tolerance), optimality=optimality, summary=summary)
        is_stale = (point.quasi_newton or point.is_gauss_newton) and new.meets_tol != point.meets_tol
        return replace(new, hessian=None) if is_stale else new

    def _unexplained(self, point: Point) -> Vector:
        """The residual that the multipliers are to reduce."""
        return point.residual

    def with_estimated_multipliers(self, point: Point) -> Point:
        """Correct the multipliers until the residual is no longer the inner solves' error."""
        tol, fixed = self.tolerance.optimality, self.options.inner_tol
        if point.projector.holds_hessian and (first := self._with_first_multipliers(point)):
            return first
        if point.projector.holds_hessian:  # Its factors depend on the multipliers, so it is asked only near a solution.
            if not (point.is_feasible and point.multipliers.size):
                return point
            point = self.with_hessian(point)
        if point.projector.holds_hessian:
            with contextlib.suppress(SolveFailure):  # The next step meets it again.
                correction = point.projector.multipliers(self._unexplained(point), _CORRECTION)
                point = self._with_multipliers(point, point.multipliers + correction)
            return replace(point, hessian=None)
        if not self.model.multiplier_space.dimension:
            return point
        if point.is_estimated:  # Only a residual that cancellation has left needs a correction.
            point = replace(point, is_estimated=False)
            if point.optimality <= tol or point.optimality > 10 * _CORRECTION * point.gradient_norm:
                return point
        elif point.projector.exact:
            zero = np.zeros(point.multipliers.size)
            point = replace(point, multipliers=zero, residual=point.gradient, optimality=point.gradient_norm or 1.0)
        for _ in range(_MOST_CORRECTIONS):
            before = point.optimality
            if before == 0:
                break
            rtol = fixed or min(max(0.1 * tol / before, _CORRECTION), 0.1)
            try:
                correction = point.projector.multipliers(self._unexplained(point), rtol)
            except SolveFailure:
                if (demoted := self.demoted(point)) is None:
                    raise
                return self.with_estimated_multipliers(demoted)
            point = self._with_multipliers(point, point.multipliers + correction)
            if point.optimality <= tol or point.optimality > 10 * rtol * before:
                break
        return point

    def _with_least_squares_multipliers(self, point: Point, like: SparseMatrix | Vector, weights: Vector) -> Point:
        """For a projector that holds the Hessian, which is `like` this matrix. It costs a factorisation."""
        scales = Curvatures(self.model.space.diagonal(), 0.0, EPS, weights)
        projector = self.projectors.completed(point.projector, diagonal_like(like, weights), point.hints, scales)
        correction = projector.multipliers(self._unexplained(point), _CORRECTION)
        return self._with_multipliers(point, point.multipliers + correction)

    def _with_first_multipliers(self, point: Point) -> Point | None:
        """By least squares in the metric, if there are none yet and the Hessian would say little without them."""
        model, evaluator, rows = self.model, self.model.evaluator, self.model.multiplier_space
        if point.multipliers.any() or not rows.dimension:
            return None
        with contextlib.suppress(SolveFailure, NonFinite):
            own = evaluator.hessian(point.summary.x, point.multipliers).matrix
            if own is None or np.mean(own.diagonal() > 0) > _CURVED_SHARE:
                return None
            if not evaluator.functions.has_curved_constraints(evaluator.users_x(point.summary.x)):
                return None
            like = model.hessian(point.values.x, point.multipliers).matrix
            first = self._with_least_squares_multipliers(point, like, model.space.diagonal())
            if rows.norm(first.multipliers) <= _MOST_FIRST * point.gradient_norm:
                return first
        return None

    def with_newton_multipliers(self, old: Point, new: Point, unlimited: Vector, change: Vector | None) -> Point:
        """`new`, with the multipliers moved as far along their Newton step, `change`, as x has moved along its own.

        Where they have no limit, these always lag behind. Those of least squares may then show that tol is met.
        """
        assert old.hessian is not None
        space, rows = self.model.space, self.model.multiplier_space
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
        if point.projector.holds_hessian and hessian is not None:
            with contextlib.suppress(SolveFailure):
                return self._with_least_squares_multipliers(point, hessian.matrix, point.hints.space.diagonal())
        return point

    def with_secant(self, old: Point, new: Point, old_residual: Vector) -> Point:
        """`new`, with SR1 updated for the step to it. `old_residual` is at the old x, for the new multipliers."""
        if new.quasi_newton is None:
            return new
        return replace(new, quasi_newton=new.quasi_newton.updated(*self._secant(old, new, old_residual)))

    def with_rejected(self, point: Point, trial: Values) -> Point:
        """The point, with its BFGS model given the curvature that the values at a rejected trial point show."""
        if not isinstance(point.quasi_newton, BFGS) or (model := self._approximation(point)) is None:
            return point
        (evaluator, here), (_, there) = self.model.underlying(point.values), self.model.underlying(trial)
        step, space, rows = there.x - here.x, evaluator.space, evaluator.multiplier_space
        change = there.f - here.f - rows.pair(there.c - here.c, point.multipliers)
        image, seen = model.apply(step), 2 * (change - space.pair(self.slope(point)[: step.size], step))
        if not 0 < (own := space.pair(image, step)) < seen:
            return point
        stiffer = point.quasi_newton.updated(step, min(seen / own, _MOST_STIFFENING) * image)
        return replace(point, hessian=None, quasi_newton=stiffer)

    def slope(self, point: Point) -> Vector:
        """g − Jᵀλ without the terms that a layer has added."""
        return point.residual

    def _secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        return new.values.x - old.values.x, new.residual - old_residual

    def demoted(self, point: Point) -> Point | None:
        """The point with a sturdier projector, if there is one."""
        if self.model.copies.active != point.hints.copies:
            again = self.point(point.values, point.multipliers, point.quasi_newton, point.limiter)
            return replace(again, gauss_newton=point.gauss_newton)
        projector = self.projectors.demote(point.projector, point.hints)
        return None if projector is None else replace(point, projector=projector, hessian=None)

    def with_hessian(self, point: Point) -> Point:
        """The point with its Hessian, and with the projector preconditioned for that."""
        if point.hessian is not None:
            return point
        model, multipliers = self.model, point.multipliers
        if point.is_gauss_newton and not point.meets_tol:
            multipliers = np.zeros(multipliers.size)
        point, hessian = self._second_derivative(point, multipliers)
        if point.projector.holds_hessian:
            return self._with_kkt_system(point, hessian)
        projector = point.projector
        if self.projectors.review.heeds_preconditioner:
            if (inverse := self._preconditioner(point, multipliers)) is not None:
                projector.precondition(inverse)
            elif (inverse := self._recycled_inverse(point)) is not None:
                projector.precondition(inverse, is_users=False)
        if hessian.matrix is None and model.has_hessian:  # Meet a NaN now, while the point can still be refused.
            if point.estimated_hessian is None:
                hessian.apply(point.residual)
            elif not point.meets_tol and point.hints.barrier is None:  # Lanczos will begin with this very product.
                hessian.apply(projector.project(point.residual, _CORRECTION))
            model.space.team.together(lambda: None)
        return replace(point, hessian=hessian, projector=self.projectors.tuned(point.projector, hessian, point.hints))

    def _with_kkt_system(self, point: Point, hessian: Operator) -> Point:
        expected = point.summary.optimality / point.length
        scales = Curvatures(
            self.model.space.diagonal(), point.harmless_curvature, expected, point.hints.barrier, point.meets_tol
        )
        try:
            projector = self.projectors.completed(point.projector, hessian, point.hints, scales)
        except SolveFailure:
            demoted = self.demoted(point)
            assert demoted is not None
            return self.with_hessian(self.with_estimated_multipliers(demoted))
        return replace(point, hessian=hessian, projector=projector)

    def _approximation(self, point: Point) -> Operator | None:
        """The quasi-Newton model, if there is one. A saddle is judged by true curvature."""
        if point.quasi_newton is None or point.meets_tol:
            return None
        return point.quasi_newton.operator(point.gradient_norm / point.length)

    def _recycled(self, point: Point, hessian: Operator) -> tuple[Operator, Operator | None]:
        """The user's Hessian, with its products kept if that pays, and the estimate that those give."""
        if self.recycler is None or hessian.near is not None or not point.projector.exact:
            return hessian, None
        return self.recycler.following(hessian), Operator(hessian.shape, self.recycler.estimate, self.recycler.estimate)

    def _second_derivative(self, point: Point, multipliers: Vector) -> tuple[Point, Operator]:
        if approximation := self._approximation(point):
            return point, approximation
        given = self.model.hessian(point.values.x, multipliers)
        hessian, estimate = self._recycled(point, given)
        return replace(point, estimated_hessian=estimate), hessian

    def _in_variables(self, factor: Vector) -> Vector:
        """Rows in the user's variables, as rows in the model's."""
        return factor

    def _recycled_inverse(self, point: Point) -> Operator | None:
        if point.estimated_hessian is None or self.recycler is None or (model := self.recycler.model) is None:
            return None
        inverse = low_rank_inverse(point.hints.space, self._in_variables(model.factor) / math.sqrt(model.level))
        return Operator((point.values.x.size,) * 2, inverse, inverse)

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        return self.model.hessian_preconditioner(point.values.x, multipliers)
