"""An iterate with its derivatives, multipliers and projector."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from .._linalg.operators import Operator
from .._linalg.projectors.base import Projector
from .._linalg.projectors.choice import Projectors
from .._linalg.projectors.general import Hints
from .._linalg.vectors import EPS, Vector, axpby
from .._linalg.work import NonFinite, SolveFailure
from .._model.differences import typical_length
from .._model.model import Model, Summary, Values
from .._model.options import Options
from .._model.sr1 import SymmetricRankOne

# One correction of the multipliers gains at most this factor; more follow if it was not enough.
_CORRECTION = 1e-3
_MOST_CORRECTIONS = 6


@dataclass(eq=False)
class Point:
    """`residual` is always the true g − Jᵀλ, and `optimality` its norm."""

    values: Values
    gradient: Vector
    gradient_norm: float
    projector: Projector
    multipliers: Vector
    residual: Vector
    optimality: float
    noise: float  # The violation that rounding x alone would cause.
    hessian: Operator | None = None

    @property
    def jacobian(self) -> Operator:
        return self.projector.jacobian

    def meets(self, tol: float) -> bool:
        return self.optimality <= tol and self.values.violation <= tol


class Lineariser:
    """Makes points."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options = model, options
        self._guess = options.rules != "paper"
        self.projectors = Projectors(model.space, model.multiplier_space, model.work, guess=self._guess)
        self.sr1 = SymmetricRankOne(model.space) if options.hessian_approximation == "sr1" else None

    def point(self, values: Values, multipliers: Vector) -> Point:
        """The derivatives at a point, with the given multipliers as they are."""
        model, x = self._model, values.x
        gradient, jacobian = model.gradient(x), model.jacobian(x)

        def hessian() -> Operator | None:
            unmatched = model.has_hessian_preconditioner or self.sr1
            return None if unmatched else model.hessian(x, multipliers, gradient, jacobian)

        projector = self.projectors.build(jacobian, replace(self._hints(x), hessian=hessian))
        noise = self._noise(jacobian, x)
        point = Point(
            values,
            gradient,
            model.space.dual_norm(gradient),
            projector,
            multipliers,
            gradient,
            math.inf,
            noise,
        )
        self._set_multipliers(point, multipliers)
        return point

    def _noise(self, jacobian: Operator, x: Vector) -> float:
        return EPS * self._model.multiplier_space.dual_norm(jacobian.apply(x * self._model.space.signs))

    def revisited(self, point: Point) -> Point:
        """An earlier point, evaluated anew if its operators were views of a simulation that has moved on."""
        with contextlib.suppress(NonFinite):
            if math.isclose(self._noise(point.jacobian, point.values.x), point.noise, rel_tol=1e-9):
                return point
        self._model.forget()
        return self.point(point.values, point.multipliers)

    def summary(self, point: Point) -> Summary:
        values = point.values
        return Summary(values.x, values.f, values.violation, point.multipliers, point.optimality)

    def _hints(self, x: Vector) -> Hints:
        model, options = self._model, self._options
        harmless = options.tol / typical_length(model.space, x) if self._guess else 0.0
        return Hints(lambda: model.jacobian_preconditioner(x), harmless=harmless)

    def _set_multipliers(self, point: Point, multipliers: Vector) -> None:
        residual = point.gradient
        if self._model.multiplier_space.plain_norm(multipliers):
            residual = point.jacobian.adjoint(multipliers)
            axpby(1.0, point.gradient, -1.0, residual)
        optimality = self._model.space.dual_norm(residual)
        if not math.isfinite(optimality):
            raise NonFinite("jacobian")
        point.multipliers, point.residual, point.optimality = multipliers, residual, optimality

    def estimate_multipliers(self, point: Point) -> None:
        """Correct the multipliers until the residual is no longer the inner solves' error."""
        tol, fixed = self._options.tol, self._options.inner_tol
        if point.projector.exact or point.optimality > point.gradient_norm:
            self._set_multipliers(point, np.zeros_like(point.multipliers))
        for _ in range(_MOST_CORRECTIONS):
            before = point.optimality
            if before == 0:
                break
            rtol = fixed or min(max(0.1 * tol / before, _CORRECTION), 0.1)
            try:
                self._set_multipliers(point, point.multipliers + point.projector.multipliers(point.residual, rtol))
            except SolveFailure:
                if not self.demote(point):
                    raise
                continue
            if point.optimality <= tol or point.optimality > 10 * rtol * before:
                break

    def learn(self, old: Point, new: Point, old_slope: Vector) -> None:
        """Take note of an accepted step. `old_slope` is the old residual for the new multipliers."""
        if self.sr1:
            self.sr1.learn(new.values.x - old.values.x, new.residual - old_slope)

    def demote(self, point: Point) -> bool:
        """Give the point a sturdier projector, if there is one."""
        projector = self.projectors.demote(point.projector, self._hints(point.values.x))
        if projector is not None:
            point.projector = projector
        return projector is not None

    def hessian(self, point: Point, bound: float = math.inf) -> Operator:
        """The point's Hessian, evaluated on first use with multipliers no longer than `bound`."""
        if point.hessian is None:
            model, x, multipliers = self._model, point.values.x, point.multipliers
            length = model.multiplier_space.norm(multipliers)
            if length > bound:
                multipliers = multipliers * (bound / length)
            hessian = self._second_derivative(point, multipliers)
            if hessian.matrix is None and model.has_hessian:
                hessian.apply(point.residual)  # Meet a NaN now, while the point can still be refused.
            inverse = model.hessian_preconditioner(x, multipliers)
            if inverse is not None:
                point.projector.precondition(inverse)
            point.projector, point.hessian = self.projectors.tuned(point.projector, hessian), hessian
        return point.hessian

    def _second_derivative(self, point: Point, multipliers: Vector) -> Operator:
        model, x = self._model, point.values.x
        if self.sr1 and not point.meets(self._options.tol):  # A saddle is judged by true curvature.
            return self.sr1.operator(point.gradient_norm / typical_length(model.space, x))
        return model.hessian(x, multipliers, point.gradient, point.jacobian)
