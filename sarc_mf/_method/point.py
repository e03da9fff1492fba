"""An iterate with its derivatives, multipliers and projector."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._linalg.choice.projectors import Hints, Projectors
from .._linalg.operators.base import Operator
from .._linalg.projectors.base import Projector
from .._linalg.spaces.vectors import EPS, Vector, axpby
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.box import Box
from .._model.differences import typical_length
from .._model.model import Model, Summary, Values
from .._model.options import Options
from .._model.sr1 import SymmetricRankOne

# One correction of the multipliers gains at most this factor; more follow if it was not enough.
_CORRECTION = 1e-3
_MOST_CORRECTIONS = 6


@dataclass(frozen=True, eq=False)
class Fence(Box):
    """Limits that a layer sets on the steps from a point."""

    excess: Callable[[Vector], float]  # What the layer knows a step to add to the quadratic model of f.
    forcing: float = 1.0  # The loosest inner tolerance at which steps still respect it.


@dataclass(eq=False)
class Point:
    """`residual` is always the true g − Jᵀλ, and `optimality` the norm of it that the stopping test takes."""

    values: Values
    gradient: Vector
    gradient_norm: float
    projector: Projector
    hints: Hints
    multipliers: Vector
    residual: Vector
    optimality: float
    noise: float  # The violation that rounding x alone would cause.
    hessian: Operator | None = None
    fence: Fence | None = None

    @property
    def jacobian(self) -> Operator:
        return self.projector.jacobian

    def fenced(self, step: Vector) -> Vector:
        return step if self.fence is None else self.fence.clip(step)

    def meets(self, tol: float) -> bool:
        return self.optimality <= tol and self.values.tested_violation <= tol


class Lineariser:
    """Makes points."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options = model, options
        self._guess = options.rules != "paper"
        self.projectors = Projectors(model.multiplier_space, model.work, guess=self._guess)
        self.sr1 = SymmetricRankOne(model.space) if options.hessian_approximation == "sr1" else None

    def point(self, values: Values, multipliers: Vector) -> Point:
        """The derivatives at a point, with the given multipliers as they are."""
        model, x = self._model, values.x
        gradient, jacobian = model.gradient(x), model.jacobian(x)
        hints = self._first_hints(values, gradient, jacobian, multipliers)
        projector, noise = self.projectors.build(jacobian, hints), self._noise(jacobian, x)
        size = model.space.dual_norm(gradient)
        point = Point(values, gradient, size, projector, hints, multipliers, gradient, math.inf, noise)
        self._set_multipliers(point, multipliers)
        return point

    def successor(self, old: Point, values: Values, aim: Vector) -> Point:
        """The point that a step from `old` has reached. `aim` is that step before any fence cut it."""
        return self.point(values, old.multipliers)

    def _first_hints(self, values: Values, gradient: Vector, jacobian: Operator, multipliers: Vector) -> Hints:
        model, x = self._model, values.x
        unmatched = model.has_hessian_preconditioner or self.sr1
        return Hints(
            model.space,
            lambda: model.jacobian_preconditioner(x),
            lambda: None if unmatched else model.hessian(x, multipliers, gradient, jacobian),
            self._options.tol / typical_length(model.space, x) if self._guess else 0.0,
        )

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

    def _optimality(self, point: Point) -> float:
        return self._model.space.dual_norm(point.residual)

    def _unexplained(self, point: Point) -> Vector:
        """The residual that the multipliers are to reduce."""
        return point.residual

    def _set_multipliers(self, point: Point, multipliers: Vector) -> None:
        residual = point.gradient
        if self._model.multiplier_space.plain_norm(multipliers):
            residual = point.jacobian.adjoint(multipliers)
            axpby(1.0, point.gradient, -1.0, residual)
        point.multipliers, point.residual = multipliers, residual
        point.optimality = self._optimality(point)
        if not math.isfinite(point.optimality):
            raise NonFinite("jacobian")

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
                self._set_multipliers(
                    point, point.multipliers + point.projector.multipliers(self._unexplained(point), rtol)
                )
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
        projector = self.projectors.demote(point.projector, point.hints)
        if projector is not None:
            point.projector = projector
        return projector is not None

    def hessian(self, point: Point, bound: float = math.inf) -> Operator:
        """The point's Hessian, evaluated on first use with multipliers no longer than `bound`."""
        if point.hessian is None:
            model, multipliers = self._model, point.multipliers
            length = model.multiplier_space.norm(multipliers)
            if length > bound:
                multipliers = multipliers * (bound / length)
            hessian = self._second_derivative(point, multipliers)
            if hessian.matrix is None and model.has_hessian:
                hessian.apply(point.residual)  # Meet a NaN now, while the point can still be refused.
                model.space.team.together(lambda: None)
            inverse = self._preconditioner(point, multipliers)
            if inverse is not None:
                point.projector.precondition(inverse)
            point.projector, point.hessian = self.projectors.tuned(point.projector, hessian, point.hints), hessian
        return point.hessian

    def _approximation(self, point: Point) -> Operator | None:
        """SR1's, if it is in use. A saddle is judged by true curvature."""
        if self.sr1 is None or point.meets(self._options.tol):
            return None
        return self.sr1.operator(point.gradient_norm / typical_length(self._model.space, point.values.x))

    def _second_derivative(self, point: Point, multipliers: Vector) -> Operator:
        return self._approximation(point) or self._model.hessian(
            point.values.x, multipliers, point.gradient, point.jacobian
        )

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        return self._model.hessian_preconditioner(point.values.x, multipliers)
