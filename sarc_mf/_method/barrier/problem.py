"""The barrier problem, f − Σ ω log(distance to a bound) subject to c(x) − s = a relaxation, and its parameter μ."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from ..._data.box import Box
from ..._data.records import Summary, Tolerance, Values, replace
from ..._data.saved import PerRow, Positive
from ..._evaluation.evaluator import Evaluator
from ..._linalg.operators.base import Operator
from ..._linalg.space import EPS, Vector
from ..._linalg.team import NonFinite
from .form import StandardForm, kkt_summary

# The first duality gap is this share of f's typical change.
_FIRST_GAP = 0.03
# In restoration it is this share of all of f.
_ELASTIC_GAP = 0.3
# The scale of f is taken to have been misjudged once it has grown this much.
_OUTGROWN = 3.0
# μ is multiplied by √(μ / μ_cold), but by at most this ...
_FIRST_FACTOR = 0.03
# ... and at least this.
_LAST_FACTOR = 0.003
# The solve is given up after this many stalls that count.
_MOST_STALLS = 3
# The constraints are moved by this share of the first residual.
_RELAXATION = 3e-3
# They stay moved by this share of tol, or rounding would swallow the room that this has made.
_LEAST_RELAXATION = 2e-4


def typical_change(evaluator: Evaluator, x: Vector) -> float:
    """Of f, over a typical length."""
    space = evaluator.space
    return space.dual_norm(evaluator.gradient(x)) * space.typical_length(x) or max(abs(evaluator.objective(x)), 1.0)


def cold_mu(form: StandardForm, x: Vector) -> float:
    """The μ that suits a start at x."""
    evaluator = form.evaluator
    is_elastic = evaluator.functions.is_elastic
    gap = _ELASTIC_GAP * evaluator.objective(x) if is_elastic else _FIRST_GAP * typical_change(evaluator, x)
    return gap / (max(form.total_share, form.space.pair(form.shares, form.space.ones())) or 1.0)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Moves the constraints towards a point inside the bounds, by less and less as μ falls.

    They then have solutions well inside the bounds, even if the true ones have none, so that the multipliers stay
    bounded (Hinder and Ye, 2018).
    """

    offset: PerRow
    mu: Positive  # From which up it is whole.
    size: Positive  # In the norm of the stopping test ...
    tol: float  # ... whose limit this is.

    @classmethod
    def of(cls, form: StandardForm, offset: Vector, mu: float, tol: float) -> Self:
        return cls(offset, mu, form.evaluator.multiplier_space.dual_norm(offset) or 1.0, tol)

    def _share(self, mu: float) -> float:
        return min(max(mu / self.mu, _LEAST_RELAXATION * self.tol / self.size), 1.0)

    def at(self, mu: float) -> Vector:
        return self._share(mu) * self.offset

    def narrowed(self, mu: float) -> Self:
        """For good. If it grew again when μ rises, the iterates could cycle between two sets of constraints."""
        if mu >= self.mu:
            return self
        share = self._share(mu)
        return replace(self, offset=share * self.offset, mu=mu, size=share * self.size)


@dataclass(frozen=True, eq=False)
class BarrierParameter:
    """Owns μ, the weight ω of each logarithm, for the lower bounds and the upper ones, and the relaxation."""

    mu: float
    weights: tuple[Annotated[Vector, "lower", 0.0], Annotated[Vector, "upper", 0.0]]
    cold_mu: Positive  # What μ is at a cold start.
    stalls: int = 0
    relaxation: Relaxation | None = None

    @classmethod
    def first(cls, form: StandardForm, cold_mu: float, share: float) -> Self:
        mu = cold_mu * share
        lower, upper = (mu * form.shares[side.places] for side in form.sides)
        return cls(mu, (lower, upper), cold_mu)

    def outgrown(self, form: StandardForm, x: Vector) -> Self:
        """Restoration may have led to an x whose scale the start did not show."""
        cold = cold_mu(form, x)
        return self.first(form, cold, max(self.mu / cold, 1.0)) if cold > _OUTGROWN * self.cold_mu else self

    def relaxed(self, form: StandardForm, residual: Vector, tol: float) -> Self:
        """For a point inside the bounds, whose residual this is."""
        return replace(self, relaxation=Relaxation.of(form, _RELAXATION * residual, self.mu, tol))

    def within(self, tol: float) -> Self:
        """For a tolerance on the violation that may have changed."""
        return self if self.relaxation is None else replace(self, relaxation=replace(self.relaxation, tol=tol))

    def offset(self, mu: float) -> Vector | float:
        """What c(x) − s is to equal."""
        return 0.0 if self.relaxation is None else self.relaxation.at(mu)

    def restarted(self, form: StandardForm) -> Self:
        """With even weights, and the true constraints."""
        return replace(self.first(form, self.cold_mu, self.mu / self.cold_mu), stalls=self.stalls)

    def _scaled(self, factor: float, form: StandardForm, duals: Vector) -> Self:
        """`duals` estimates the signed bound multipliers. A weight stops falling where its distance would be lost."""
        mu = max(factor * self.mu, 1e-40 * self.cold_mu)
        floors = (side.sign * duals[side.places] * side.nearest for side in form.sides)
        lower, upper = map(np.maximum, (mu * form.shares[side.places] for side in form.sides), floors)
        return replace(self, mu=mu, weights=(lower, upper))

    def lowered(self, form: StandardForm, duals: Vector) -> Self:
        return self._scaled(min(max(math.sqrt(self.mu / self.cold_mu), _LAST_FACTOR), _FIRST_FACTOR), form, duals)

    def predicted(self, mu: float, weights: Vector) -> Self:
        """`weights` lists the lower bounds, and then the upper ones."""
        sides = weights[: self.weights[0].size], weights[self.weights[0].size :]
        relaxation = None if self.relaxation is None else self.relaxation.narrowed(mu)
        return replace(self, mu=mu, weights=sides, relaxation=relaxation)

    def after_stall(self, form: StandardForm, duals: Vector, counts: bool) -> Self | None:
        """A barrier problem that has stalled is as solved as it can be. None if that has happened too often."""
        if self.stalls >= _MOST_STALLS or not self.mu:
            return None
        return replace(self._scaled(_LAST_FACTOR, form, duals), stalls=self.stalls + bool(counts))


@dataclass(frozen=True, eq=False)
class BarrierValues(Values):
    raw: Values  # The user's own.
    unscaled_violation: float

    @property
    def tested_violation(self) -> float:
        return self.unscaled_violation


class Barrier:
    """The `NLP` for one μ, which may be zero. Every point is strictly inside the bounds."""

    def __init__(self, form: StandardForm, parameter: BarrierParameter) -> None:
        self.form, self.parameter, self.slacks = form, parameter, form.slacks
        self.evaluator = form.evaluator
        self.space, self.multiplier_space = form.space, form.multiplier_space
        self.box: Box | None = form.slacks.box
        self.terms = tuple(zip(form.sides, parameter.weights, strict=True))  # Each side with its ω.
        self._own_terms = [(side, weights) for side, weights in self.terms if side.size and parameter.mu]
        self.offset = parameter.offset(parameter.mu)
        self._damping = parameter.mu * form.damping
        self._central: tuple[Vector, Vector] | None = None  # The latest z, and its `central_duals`.

    def _logarithms(self, z: Vector) -> Vector:
        """Each variable's share of the barrier; infinite or NaN outside."""
        terms = self._damping * (z - self.form.anchor)
        for side, weights in self._own_terms:
            terms[side.places] -= weights * np.log(side.distances(z))
        return terms

    def values(self, x: Vector) -> BarrierValues:
        slacks = self.slacks
        if not self.parameter.mu:
            return self._without_logarithms(x)
        z = np.where(slacks.free, x, slacks.box.lower)
        terms = self._logarithms(z)
        if not self.space.is_finite(terms):
            raise NonFinite("the step")
        raw = self.evaluator.values(slacks.x(z))
        if slacks.rows.size:
            z, terms = self._with_slacks_reset(z, raw, terms)
        return self._values(z, raw, terms)

    def _without_logarithms(self, z: Vector) -> BarrierValues:
        """The steps then keep to the bounds by themselves, and a slack is its constraint's value, or just inside."""
        slacks, inside = self.slacks, self.form.inside
        x = inside[0].clip(slacks.x(z))
        raw = self.evaluator.values(x)
        s = inside[1].clip(raw.c[slacks.rows])
        c = raw.c - self.form.row_bounds.clip(raw.c)
        violations = self.multiplier_space.dual_norm(c), self.evaluator.multiplier_space.dual_norm(c)
        return BarrierValues(slacks.join(x, s), raw.f, c, violations[0], raw.f_noise, raw, violations[1])

    def _with_slacks_reset(self, z: Vector, raw: Values, terms: Vector) -> tuple[Vector, Vector]:
        """A slack moves to its constraint's value where that lowers the barrier too."""
        reset = self.slacks.join(raw.x, (raw.c - self.offset)[self.slacks.rows])
        lowered = self._logarithms(reset)
        better = lowered <= terms
        return np.where(better, reset, z), np.where(better, lowered, terms)

    def revalued(self, values: Values) -> BarrierValues:
        """The values of another barrier at the same z, for this one."""
        return self._values(values.x, self.underlying(values), self._logarithms(values.x))

    def _values(self, z: Vector, raw: Values, terms: Vector) -> BarrierValues:
        c = self.slacks.residual(raw.c, z[self.slacks.size :]) - self.offset
        barrier, slope = self.space.pairs((terms, self.space.ones()), (abs(self.central_duals(z)), abs(z))).tolist()
        violation = unscaled = self.multiplier_space.dual_norm(c)
        if self.multiplier_space is not self.evaluator.multiplier_space:
            unscaled = self.evaluator.multiplier_space.dual_norm(c)
        noise = raw.f_noise + EPS * (slope + abs(barrier))
        return BarrierValues(z, raw.f + barrier, c, violation, noise, raw, unscaled)

    def central_duals(self, z: Vector) -> Vector:
        """Minus the barrier's gradient: the signed bound multipliers ω/d that z would have on the central path."""
        if self._central is None or self._central[0] is not z:
            duals = -self._damping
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

    def constraints(self, x: Vector) -> Vector:
        return self.slacks.residual(self.evaluator.constraints(self.slacks.x(x)), x[self.slacks.size :]) - self.offset

    def gradient(self, x: Vector) -> Vector:
        return self.form.gradient(x) - self.central_duals(x) if self.parameter.mu else self.form.gradient(x)

    def jacobian(self, x: Vector) -> Operator:
        return self.form.jacobian(x)

    def recovered(self, x: Vector, jacobian: Operator) -> Operator:
        if jacobian.is_assembled:
            return jacobian
        return self.slacks.jacobian(self.evaluator.recovery.jacobian(self.evaluator.jacobian(self.slacks.x(x))))

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """With the barrier's own second derivative."""
        curvature = self.space.zeros()
        for side, weights in self.terms:
            curvature[side.places] += weights / side.distances(x) ** 2
        return self.slacks.hessian(self.form.users_hessian(x, multipliers), curvature)

    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Operator:
        curvature = self.evaluator.constraint_hessian(self.slacks.x(x), weights, amplification)
        return self.slacks.hessian(curvature, self.space.zeros())

    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        """The user's test, and μ itself, which bounds each product of a multiplier and a distance.

        Once the relaxed constraints are met, the violation of the true ones counts too, as only a lower μ removes it.
        """
        raw = self.underlying(values)
        summary = kkt_summary(self.form, raw, multipliers, self.slope(values.x, residual), tolerance)
        optimality = max(summary.optimality, self.parameter.mu if self.form.total_share else 0.0)
        if values.tested_violation <= tolerance.feasibility:
            optimality = max(optimality, summary.violation * (tolerance.optimality / tolerance.feasibility))
        return optimality, summary

    def slope(self, x: Vector, residual: Vector) -> Vector:
        """The signed bound multipliers equal it at a solution."""
        return residual + self.central_duals(x) if self.parameter.mu else residual.copy()

    def underlying(self, values: Values) -> Values:
        assert isinstance(values, BarrierValues)
        return values.raw
