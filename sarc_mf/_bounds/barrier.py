"""The barrier problem: f − Σ ω log(distance to a limit), subject to c(x) − s = 0."""

from dataclasses import dataclass

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.vectors import EPS, Map, Vector
from .._linalg.spaces.work import NonFinite
from .._model.evaluator import Evaluator
from .._model.frozen import replace
from .._model.model import Model, Summary, Values
from .._model.tolerance import Tolerance
from . import kkt
from .parameter import BarrierParameter
from .standard_form import StandardForm


@dataclass(frozen=True, eq=False)
class BarrierValues(Values):
    raw: Values  # The user's own.
    unscaled_violation: float

    @property
    def tested_violation(self) -> float:
        return self.unscaled_violation


class Barrier(Model):
    """The problem for one μ. Every point is strictly inside the limits, so no function is called outside."""

    def __init__(self, form: StandardForm, parameter: BarrierParameter) -> None:
        self.form, self.parameter, self.slacks = form, parameter, form.slacks
        self.evaluator = evaluator = form.evaluator
        self.work, self.space, self.multiplier_space = evaluator.work, form.space, form.multiplier_space
        self.copies = evaluator.copies
        self.has_hessian, self.has_hessian_preconditioner = evaluator.has_hessian, evaluator.has_hessian_preconditioner
        self.terms = tuple(zip(form.sides, parameter.weights, strict=True))  # Each side with its ω.
        self._own_terms = [(side, weights) for side, weights in self.terms if side.size]
        self._central: tuple[Vector, Vector] | None = None  # The latest z, and its `central_duals`.

    def _logarithms(self, z: Vector) -> Vector:
        """Each variable's share of the barrier; infinite or NaN outside."""
        terms = np.zeros(z.size)
        for side, weights in self._own_terms:
            terms[side.places] -= weights * np.log(side.distances(z))
        return terms

    def values(self, x: Vector) -> BarrierValues:
        slacks, n, pair = self.slacks, self.slacks.size, self.space.pair
        z = np.where(slacks.free, x, slacks.box.lower)
        terms = self._logarithms(z)
        if not self.space.is_finite(terms):
            raise NonFinite("the step")
        raw = self.evaluator.values(slacks.x(z))
        if slacks.rows.size:  # A slack moves to its constraint's value where that lowers the barrier too.
            reset = slacks.join(raw.x, raw.c[slacks.rows])
            better = (lowered := self._logarithms(reset)) <= terms
            z, terms = np.where(better, reset, z), np.where(better, lowered, terms)
        c = slacks.residual(raw.c, z[n:])
        f, noise = raw.f + pair(terms, np.ones(z.size)), raw.f_noise + EPS * pair(abs(self.central_duals(z)), abs(z))
        scaled, unscaled = (rows.dual_norm(c) for rows in (self.multiplier_space, self.evaluator.multiplier_space))
        return BarrierValues(z, f, c, scaled, noise + EPS * abs(f - raw.f), raw, unscaled)

    def revalued(self, values: Values) -> BarrierValues:
        """The values of another barrier at the same z, for this one."""
        assert isinstance(values, BarrierValues)
        z, raw = values.x, values.raw
        f = raw.f + self.space.pair(self._logarithms(z), np.ones(z.size))
        noise = raw.f_noise + EPS * self.space.pair(abs(self.central_duals(z)), abs(z))
        return replace(values, f=f, f_noise=noise + EPS * abs(f - raw.f))

    def central_duals(self, z: Vector) -> Vector:
        """Minus the barrier's gradient: the signed bound multipliers ω/d that z would have on the central path."""
        if self._central is None or self._central[0] is not z:
            duals = np.zeros(z.size)
            for side, weights in self._own_terms:
                duals[side.places] += side.sign * weights / side.distances(z)
            self._central = z, duals
        return self._central[1]

    def remainder(self, z: Vector, step: Vector) -> float:
        """The barrier's change along a step, less its linear part."""
        total = 0.0
        for side, weights in self.terms:
            shares = side.sign * step[side.places] / side.distances(z)
            total += self.space.pair(weights, shares - np.log1p(shares))
        return total

    def gradient(self, x: Vector) -> Vector:
        return self.form.gradient(x) - self.central_duals(x)

    def jacobian(self, x: Vector) -> Operator:
        return self.form.jacobian(x)

    def copied(self, x: Vector, jacobian: Operator) -> Operator:
        if jacobian.is_assembled:
            return jacobian
        return self.slacks.jacobian(self.copies.jacobian(self.evaluator.jacobian(self.slacks.x(x))))

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """With the barrier's own second derivative."""
        curvature = np.zeros(x.size)
        for side, weights in self.terms:
            curvature[side.places] += weights / side.distances(x) ** 2
        return self.slacks.hessian(self.form.users_hessian(x, multipliers), curvature)

    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Map:
        slacks, point = self.slacks, self.slacks.x(x)
        product = self.evaluator.constraint_hessian(point, weights, amplification)
        return lambda v: slacks.mask(slacks.join(product(slacks.x(slacks.mask(v)))))

    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        """The user's test, and μ itself, which bounds each product of a multiplier and a distance."""
        raw = self.underlying(values)[1]
        summary = kkt.summary(self.form, raw, multipliers, residual + self.central_duals(values.x), tolerance)
        return max(summary.optimality, self.parameter.mu if self.form.total_share else 0.0), summary

    def underlying(self, values: Values) -> tuple[Evaluator, Values]:
        assert isinstance(values, BarrierValues)
        return self.evaluator, values.raw

    def forget(self) -> None:
        self.evaluator.forget()

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        return self.evaluator.jacobian_preconditioner(self.slacks.x(x))

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        return self.evaluator.hessian_preconditioner(self.slacks.x(x), multipliers)
