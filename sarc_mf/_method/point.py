"""An iterate with its derivatives, multipliers and projector, and the making of one."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._linalg.choice.candidate import Hints
from .._linalg.choice.projectors import Projectors
from .._linalg.kkt.system import Curvatures
from .._linalg.operators.base import Operator
from .._linalg.projectors.base import Projector
from .._linalg.projectors.kkt import KKTProjector
from .._linalg.spaces.vectors import EPS, Vector, axpby
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.differences import typical_length
from .._model.model import Model, Summary, Values
from .._model.options import Options
from .._model.sr1 import SymmetricRankOne
from .limiter import UNLIMITED, StepLimiter

# One correction of the multipliers gains at most this factor; more follow if it was not enough.
_CORRECTION = 1e-3
_MOST_CORRECTIONS = 6
# Away from the constraints, ‖λ‖‖c‖ is trusted up to this multiple of f's change over a typical length.
_MULTIPLIER_CAP = 10.0

GaussNewton = Literal["off", "on", "tried", "never"]  # `gauss_newton.py` makes the changes.


@dataclass(frozen=True, eq=False)
class Point:
    """A point never changes: its `lineariser` makes another in its place."""

    lineariser: "Lineariser"
    values: Values
    gradient: Vector
    gradient_norm: float
    noise: float  # The violation that rounding x alone would cause.
    projector: Projector
    hints: Hints
    limiter: StepLimiter
    sr1: SymmetricRankOne | None
    multipliers: Vector
    residual: Vector  # Always the true g − Jᵀλ.
    optimality: float  # What the stopping test compares with tol.
    summary: Summary
    hessian: Operator | None = None
    gauss_newton: GaussNewton = "off"
    is_quadratic: bool = False  # Whether the Jacobian and the Hessian are the matrices that they were a step ago.

    @property
    def is_gauss_newton(self) -> bool:
        """Whether the Hessian leaves out the constraints' curvature, short of a solution."""
        return self.gauss_newton in ("on", "tried")

    @property
    def model(self) -> Model:
        return self.lineariser.model

    @property
    def tol(self) -> float:
        return self.lineariser.options.tol

    @property
    def jacobian(self) -> Operator:
        return self.projector.jacobian

    @functools.cached_property
    def length(self) -> float:
        """The scale of x, against which a step is long or short."""
        return typical_length(self.model.space, self.values.x)

    @property
    def harmless_curvature(self) -> float:
        """Negative curvature up to this could not carry the gradient far above tol within a typical length."""
        return 30 * self.tol / self.length

    @property
    def is_feasible(self) -> bool:
        return self.values.tested_violation <= self.tol

    @property
    def meets_tol(self) -> bool:
        return self.optimality <= self.tol and self.is_feasible


@dataclass(frozen=True, eq=False)
class Lineariser:
    """Makes the points of one model. A `literal` one takes J and λ as the paper does, with no guess and no cap."""

    model: Model
    options: Options
    projectors: Projectors
    literal: bool

    def point(
        self, values: Values, multipliers: Vector, sr1: SymmetricRankOne | None, limiter: StepLimiter = UNLIMITED
    ) -> Point:
        """The derivatives at a point, with the given multipliers as they are."""
        model, x = self.model, values.x
        gradient, jacobian = model.gradient(x), model.jacobian(x)
        unmatched = model.has_hessian_preconditioner or sr1
        hints = limiter.hints(
            Hints(
                model.space,
                lambda: model.jacobian_preconditioner(x),
                lambda: None if unmatched else model.hessian(x, multipliers, gradient, jacobian),
                0.0 if self.literal else self.options.tol / typical_length(model.space, x),
            )
        )
        projector, noise = self.projectors.build(jacobian, hints), self._noise(jacobian, x)
        size, dual = model.space.dual_norm(gradient), self._dual_part(values, gradient, projector.jacobian, multipliers)
        return Point(self, values, gradient, size, noise, projector, hints, limiter, sr1, multipliers, *dual)

    def successor(self, old: Point, values: Values, unlimited: Vector) -> Point:
        """The point that a step from `old` has reached. `unlimited` is that step before the limiter had it."""
        return self.point(values, old.multipliers, old.sr1)

    def revisited(self, point: Point, latest: Point) -> Point:
        """An earlier point, with the curvature learned up to `latest`.

        It is evaluated anew if its operators were views of a simulation that has moved on.
        """
        with contextlib.suppress(NonFinite):
            if math.isclose(self._noise(point.jacobian, point.values.x), point.noise, rel_tol=1e-9):
                return replace(point, sr1=latest.sr1)
        self.model.forget()
        return self.point(point.values, point.multipliers, latest.sr1, point.limiter)

    def _noise(self, jacobian: Operator, x: Vector) -> float:
        return EPS * self.model.multiplier_space.dual_norm(jacobian.apply(x * self.model.space.signs))

    def _dual_part(
        self, values: Values, gradient: Vector, jacobian: Operator, multipliers: Vector
    ) -> tuple[Vector, float, Summary]:
        residual = gradient
        if self.model.multiplier_space.plain_norm(multipliers):
            residual = jacobian.adjoint(multipliers)
            axpby(1.0, gradient, -1.0, residual)
        optimality, summary = self.model.summarise(values, multipliers, residual)
        if not math.isfinite(optimality):
            raise NonFinite("jacobian")
        return residual, optimality, summary

    def _with_multipliers(self, point: Point, multipliers: Vector) -> Point:
        residual, optimality, summary = self._dual_part(point.values, point.gradient, point.jacobian, multipliers)
        return replace(point, multipliers=multipliers, residual=residual, optimality=optimality, summary=summary)

    def _unexplained(self, point: Point) -> Vector:
        """The residual that the multipliers are to reduce."""
        return point.residual

    def with_estimated_multipliers(self, point: Point) -> Point:
        """Correct the multipliers until the residual is no longer the inner solves' error."""
        tol, fixed = self.options.tol, self.options.inner_tol
        if point.projector.holds_hessian:  # Its factors depend on the multipliers, so it is asked only near a solution.
            if not (point.is_feasible and point.multipliers.size):
                return point
            point = self.with_hessian(point)
        if point.projector.holds_hessian:
            with contextlib.suppress(SolveFailure):  # The next step meets it again.
                correction = point.projector.multipliers(self._unexplained(point), _CORRECTION)
                point = self._with_multipliers(point, point.multipliers + correction)
            return replace(point, hessian=None)
        if point.projector.exact:
            point = self._with_multipliers(point, np.zeros_like(point.multipliers))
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
                point = demoted
                continue
            point = self._with_multipliers(point, point.multipliers + correction)
            if point.optimality <= tol or point.optimality > 10 * rtol * before:
                break
        return point

    def with_newton_multipliers(self, old: Point, new: Point, unlimited: Vector, change: Vector | None) -> Point:
        """`new`, with the multipliers moved as far along their Newton step, `change`, as x has moved along its own."""
        assert old.hessian is not None
        space = self.model.space
        share = min(space.norm(new.values.x - old.values.x) / (space.norm(unlimited) or 1.0), 1.0)
        if change is None:
            assert isinstance(old.projector, KKTProjector)
            slope = old.residual + old.projector.convexified(old.hessian, unlimited)
            change = old.projector.multipliers(slope, _CORRECTION)
        return self._with_multipliers(new, old.multipliers + share * change)

    def with_secant(self, old: Point, new: Point, old_residual: Vector) -> Point:
        """`new`, with SR1 updated for the step to it. `old_residual` is at the old x, for the new multipliers."""
        if new.sr1 is None:
            return new
        return replace(new, sr1=new.sr1.updated(*self._secant(old, new, old_residual)))

    def _secant(self, old: Point, new: Point, old_residual: Vector) -> tuple[Vector, Vector]:
        return new.values.x - old.values.x, new.residual - old_residual

    def demoted(self, point: Point) -> Point | None:
        """The point with a sturdier projector, if there is one."""
        projector = self.projectors.demote(point.projector, point.hints)
        return None if projector is None else replace(point, projector=projector, hessian=None)

    def with_hessian(self, point: Point) -> Point:
        """The point with its Hessian, and with the projector preconditioned for that."""
        if point.hessian is not None:
            return point
        model, multipliers = self.model, self._capped_multipliers(point)
        point, hessian = self._second_derivative(point, multipliers)
        if point.projector.holds_hessian:
            return self._with_kkt_system(point, hessian)
        if hessian.matrix is None and model.has_hessian:
            hessian.apply(point.residual)  # Meet a NaN now, while the point can still be refused.
            model.space.team.together(lambda: None)
        if (
            self.projectors.review.heeds_preconditioner
            and (inverse := self._preconditioner(point, multipliers)) is not None
        ):
            point.projector.precondition(inverse)
        return replace(point, hessian=hessian, projector=self.projectors.tuned(point.projector, hessian, point.hints))

    def _with_kkt_system(self, point: Point, hessian: Operator) -> Point:
        expected = point.summary.optimality / point.length
        scales = Curvatures(
            self.model.space.diagonal(), point.harmless_curvature, expected, point.hints.barrier, point.meets_tol
        )
        try:
            projector = self.projectors.completed(point.projector, hessian, self.model.space, scales)
        except SolveFailure:
            demoted = self.demoted(point)
            assert demoted is not None
            return self.with_hessian(self.with_estimated_multipliers(demoted))
        return replace(point, hessian=hessian, projector=projector)

    def _capped_multipliers(self, point: Point) -> Vector:
        """Those for the Hessian. Near a singular J, least squares makes them blow up."""
        if point.is_gauss_newton and not point.meets_tol:
            return np.zeros(point.multipliers.size)
        if point.is_feasible or self.literal or point.projector.holds_hessian:
            return point.multipliers
        cap = _MULTIPLIER_CAP * point.gradient_norm * point.length / point.values.violation
        length = self.model.multiplier_space.norm(point.multipliers)
        return point.multipliers * (cap / length) if length > cap else point.multipliers

    def _approximation(self, point: Point) -> Operator | None:
        """SR1's, if it is in use. A saddle is judged by true curvature."""
        if point.sr1 is None or point.meets_tol:
            return None
        return point.sr1.operator(point.gradient_norm / point.length)

    def _second_derivative(self, point: Point, multipliers: Vector) -> tuple[Point, Operator]:
        approximation, x = self._approximation(point), point.values.x
        return point, approximation or self.model.hessian(x, multipliers, point.gradient, point.jacobian)

    def _preconditioner(self, point: Point, multipliers: Vector) -> Operator | None:
        return self.model.hessian_preconditioner(point.values.x, multipliers)
