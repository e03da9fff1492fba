"""An iterate with its derivatives, multipliers and projector."""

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
from .._model.evaluator import Evaluator, Values
from .._model.options import Options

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

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self._evaluator, self._options = evaluator, options
        self._guess = options.rules != "paper"
        self.projectors = Projectors(evaluator.space, evaluator.multiplier_space, evaluator.work, guess=self._guess)

    def point(self, values: Values, multipliers: Vector) -> Point:
        """The derivatives at a point, with the given multipliers as they are."""
        evaluator, x = self._evaluator, values.x
        gradient, jacobian = evaluator.gradient(x), evaluator.jacobian(x)

        def hessian() -> Operator | None:
            own = evaluator.problem.hessian_preconditioner is not None
            return None if own else evaluator.hessian(x, multipliers, gradient, jacobian)

        projector = self.projectors.build(jacobian, replace(self._hints(x), hessian=hessian))
        noise = EPS * evaluator.multiplier_space.dual_norm(jacobian.apply(x * evaluator.space.signs))
        point = Point(
            values,
            gradient,
            evaluator.space.dual_norm(gradient),
            projector,
            multipliers,
            gradient,
            math.inf,
            noise,
        )
        self._set_multipliers(point, multipliers)
        return point

    def _hints(self, x: Vector) -> Hints:
        evaluator, options = self._evaluator, self._options
        harmless = options.tol / typical_length(evaluator.space, x) if self._guess else 0.0
        return Hints(lambda: evaluator.jacobian_preconditioner(x), harmless=harmless)

    def _set_multipliers(self, point: Point, multipliers: Vector) -> None:
        residual = point.gradient
        if self._evaluator.multiplier_space.plain_norm(multipliers):
            residual = point.jacobian.adjoint(multipliers)
            axpby(1.0, point.gradient, -1.0, residual)
        optimality = self._evaluator.space.dual_norm(residual)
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

    def demote(self, point: Point) -> bool:
        """Give the point a sturdier projector, if there is one."""
        projector = self.projectors.demote(point.projector, self._hints(point.values.x))
        if projector is not None:
            point.projector = projector
        return projector is not None

    def hessian(self, point: Point, bound: float = math.inf) -> Operator:
        """The point's Hessian, evaluated on first use with multipliers no longer than `bound`."""
        if point.hessian is None:
            evaluator, x, multipliers = self._evaluator, point.values.x, point.multipliers
            length = evaluator.multiplier_space.norm(multipliers)
            if length > bound:
                multipliers = multipliers * (bound / length)
            hessian = evaluator.hessian(x, multipliers, point.gradient, point.jacobian)
            if hessian.matrix is None and evaluator.problem.hessian is not None:
                hessian.apply(point.residual)  # Meet a NaN now, while the point can still be refused.
            inverse = evaluator.hessian_preconditioner(x, multipliers)
            if inverse is not None:
                point.projector.precondition(inverse)
            point.projector, point.hessian = self.projectors.tuned(point.projector, hessian), hessian
        return point.hessian
