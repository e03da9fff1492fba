"""An iterate with its derivatives, multipliers and projector; the normal step (3), (4); and a trial step."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

from .._api.options import Options
from .._caching import cached_property
from .._data.box import Box
from .._data.records import Summary, Tolerance, Values, replace
from .._evaluation.evaluator import NLP, Evaluator
from .._linalg.formulations import Hints, History
from .._linalg.operators.base import Operator
from .._linalg.projectors.base import KKTStep, Projector
from .._linalg.space import Space, Vector
from .._linalg.team import Work
from .._subproblems.low_rank import Solution
from .hessians import Approximation

# Below this share of the Newton step, its direction is poor enough to try Levenberg-Marquardt.
DAMP_BELOW = 0.5

GaussNewtonUse = Literal["off", "on", "tried", "never"]  # `gauss_newton.py` makes the changes.


@dataclass(frozen=True)
class NormalStep:
    vector: Vector
    length: float
    remainder: Vector  # c + J n, less the error of the inner solve where that is known to be removable.
    whole: bool  # Whether the radius left the step alone.
    damping: float = 0.0


class Normal:
    """The subproblem at one point. The Newton step is kept from one radius to the next."""

    def __init__(self, c: Vector, projector: Projector, space: Space, rows: Space, rtol: float) -> None:
        self._c, self._projector, self._space, self._rows, self._rtol = c, projector, space, rows, rtol
        self.none = NormalStep(space.zeros(), 0.0, c, whole=True)

    def release(self) -> None:
        """Free the least-norm step."""
        vars(self).pop("newton", None)

    @cached_property
    def newton(self) -> NormalStep:
        """The least-norm solution of J n = −c."""
        if self._rows.plain_norm(self._c) == 0:
            return self.none
        vector = self._projector.least_norm(self._c, self._rtol)
        remainder = self._rows.zeros() if self._projector.full_rank else self._remainder(vector)
        return NormalStep(vector, self._space.norm(vector), remainder, whole=True)

    def _remainder(self, vector: Vector) -> Vector:
        return self._c + self._projector.jacobian.apply(vector)

    def scaled(self, radius: float) -> NormalStep:
        """The paper's step, with θ = 1."""
        newton = self.newton
        if newton.length <= radius:
            return newton
        share = radius / newton.length
        return NormalStep(share * newton.vector, radius, self._c + share * (newton.remainder - self._c), whole=False)

    def safeguarded(self, radius: float) -> NormalStep:
        """The paper's step, or Levenberg-Marquardt's where J is nearly singular or c is outside its range."""
        step, left = self.scaled(radius), self._rows.dual_norm
        consistent = self._projector.full_rank or left(self.newton.remainder) <= 1e-3 * left(self._c)
        if consistent and DAMP_BELOW * self.newton.length <= radius:
            return step
        damping = self._projector.damping_for(self._c, radius, self._rtol)
        if not damping:
            return step
        vector = self._projector.damped(self._c, damping, self._rtol)
        length = self._space.norm(vector)
        if length > radius:
            vector, length = vector * (radius / length), radius
        damped = NormalStep(vector, length, self._remainder(vector), length < 0.7 * radius, damping)
        return damped if left(damped.remainder) < left(step.remainder) else step


@dataclass(frozen=True)
class Step:
    vector: Vector
    normal: NormalStep
    tangential_length: float
    regularised_length: float  # Of the tangential step, in the norm of the cubic term.
    sigma: float
    restricted: bool  # Whether a radius or the limiter shortened either part.
    length: float = 0.0
    objective_change: float = 0.0  # gᵀp + ½ pᵀBp
    linearised_violation: float = 0.0  # ‖c + J n‖, as an exact solve would leave it.
    drift: float = 0.0  # How far c + J p is from that.
    unlimited: Vector | None = None  # The step as it was, if it has been scaled or limited.
    multipliers: Vector | None = None  # The change in λ that goes with that step, if it is Newton's.

    def scaled(self, share: float, c: Vector) -> "Step":
        """A share of the step, from a point whose constraints are c. Its predictions are still to be made."""
        whole = self.normal
        normal = NormalStep(share * whole.vector, share * whole.length, c + share * (whole.remainder - c), False)
        lengths = share * self.tangential_length, share * self.regularised_length
        step = Step(share * self.vector, normal, *lengths, self.sigma, restricted=True, drift=share * self.drift)
        return replace(step, unlimited=self.vector, multipliers=self.multipliers)


@dataclass(frozen=True)
class Verdict:
    """The judgement of one trial point."""

    trial: Values | None  # None if a function was not finite there, which `non_finite` then names.
    accepted: bool
    ratio: float
    negligible: bool = False  # Whether rounding hides the predicted decrease.
    contraction: float = 0.0  # The length of the second-order correction, per length of the step.
    corrected_ratio: float = 0.0  # The ratio that a perfect correction would give.
    model_error: float = math.inf  # Of the quadratic model, as a share of its predicted decrease.
    relaxed: bool = False  # Whether it is accepted for what a correction would make of it.
    non_finite: str | None = None


class Predictions(Protocol):
    """What a limiter may ask of the model at its point."""

    values: Values

    def predicted(self, step: Step) -> tuple[Step, Vector]: ...

    def returned(self, step: Step, error: Vector, allowed: float) -> Step: ...


class StepLimiter:
    """This base leaves every step alone."""

    newton: KKTStep | None = None  # A rough Newton step, if the limiter has had to find one.

    def hints(self, hints: Hints) -> Hints:
        """What the projector is told, which includes the norm that steps are measured in."""
        return hints

    def loosest_forcing(self, projector: Projector) -> float | None:
        """The loosest forcing term at which this projector's steps are fit to be limited, if they will be."""
        return None

    def ranges(self, values: Values) -> tuple[Box | None, Box]:
        """The steps that are allowed in the user's variables, and the changes that would make the constraints hold."""
        return None, Box(-values.c, -values.c)

    def with_slacks(self, values: Values, step: Vector, change: Vector) -> tuple[Vector, Vector]:
        """From such a step and its change of the constraints: the NLP's step, and what that leaves of its c."""
        return step, values.c + change

    def clip(self, step: Vector) -> Vector:
        """The nearest step that is allowed."""
        return step

    def limit(self, step: Step, predictor: Predictions, allowed_drift: float, violation_weight: float) -> Step:
        """An allowed step in place of this one, with its predictions. The merit is f + weight · violation."""
        return step


UNLIMITED = StepLimiter()


@dataclass(frozen=True, eq=False)
class Context:
    """What a point hands on to the next."""

    nlp: NLP
    options: Options
    tolerance: Tolerance
    history: History  # Of the linear solvers.


@dataclass(frozen=True, eq=False)
class Point:
    """A point never changes: a `Lineariser` makes another in its place."""

    context: Context
    values: Values
    gradient: Vector
    gradient_norm: float
    rounding: float  # The violation that rounding x alone would cause ...
    noise: float  # ... and with any noise that has been measured.
    weighted_noise: float  # The same, in the norm that the model gives the constraints.
    slope_noise: float  # The optimality that noise in the given derivatives would cause.
    true_jacobian: Operator  # By the user's own products, where the projector may have a copy.
    projector: Projector
    hints: Hints
    limiter: StepLimiter
    quasi_newton: Approximation | None
    multipliers: Vector
    residual: Vector  # Always the true g − Jᵀλ.
    optimality: float  # What the stopping test compares with tol.
    summary: Summary
    hessian: Operator | None = None
    gauss_newton: GaussNewtonUse = "off"
    model_step: Solution | None = None  # See `with_model_step`.
    is_refined: bool = False  # Whether that has had its products.
    is_estimated: bool = False  # Whether the multipliers have just come from least squares.
    is_quadratic: bool = False  # Whether the Jacobian and the Hessian are the matrices that they were a step ago.

    @property
    def is_gauss_newton(self) -> bool:
        """Whether the Hessian leaves out the constraints' curvature, short of a solution."""
        return self.gauss_newton in ("on", "tried")

    @property
    def nlp(self) -> NLP:
        return self.context.nlp

    @property
    def evaluator(self) -> Evaluator:
        return self.context.nlp.evaluator

    @property
    def space(self) -> Space:
        return self.context.nlp.space

    @property
    def multiplier_space(self) -> Space:
        return self.context.nlp.multiplier_space

    @property
    def work(self) -> Work:
        return self.evaluator.work

    @property
    def options(self) -> Options:
        return self.context.options

    @property
    def history(self) -> History:
        return self.context.history

    @property
    def tolerance(self) -> Tolerance:
        return self.context.tolerance

    def with_tolerance(self, tolerance: Tolerance) -> "Point":
        """A Hessian that stood in for the true one is dropped if the point now meets the tolerance, or the reverse."""
        optimality, summary = self.nlp.summarise(self.values, self.multipliers, self.residual, tolerance)
        new = replace(self, context=replace(self.context, tolerance=tolerance), optimality=optimality, summary=summary)
        is_stale = (self.quasi_newton or self.is_gauss_newton) and new.meets_tol != self.meets_tol
        return replace(new, hessian=None) if is_stale else new

    def with_history(self, history: History) -> "Point":
        return replace(self, context=replace(self.context, history=history))

    def without_quasi_newton(self) -> "Point":
        return replace(self, quasi_newton=None, model_step=None, hessian=self.hessian if self.meets_tol else None)

    @property
    def jacobian(self) -> Operator:
        return self.projector.jacobian

    @cached_property
    def length(self) -> float:
        """The scale of x, against which a step is long or short."""
        return self.nlp.space.typical_length(self.values.x)

    @cached_property
    def multiplier_norm(self) -> float:
        return self.multiplier_space.norm(self.multipliers)

    @property
    def negligible_curvature(self) -> float:
        """Negative curvature up to this could not carry the gradient far above tol within a typical length."""
        return 30 * self.tolerance.optimality / self.length

    @property
    def gradient_noise(self) -> float:
        """The optimality that differences and noise could account for."""
        return self.summary.error_bar + self.slope_noise

    @property
    def slope(self) -> Vector:
        """g − Jᵀλ without the terms that a layer has added, whatever bounds may hold it."""
        return self.nlp.slope(self.values.x, self.residual)

    @property
    def error(self) -> float:
        """The KKT error, with the violation in the units of the optimality."""
        exchange = self.tolerance.optimality / self.tolerance.feasibility
        return max(self.optimality, exchange * self.values.tested_violation)

    def weighted(self, violation: float) -> float:
        """A violation of the stopping test's, in the norm that the model gives the constraints."""
        tested = self.values.tested_violation
        return violation * self.values.violation / tested if tested else violation

    @property
    def is_feasible(self) -> bool:
        return self.values.tested_violation <= self.tolerance.feasibility

    @property
    def meets_tol(self) -> bool:
        return self.optimality <= self.tolerance.optimality and self.is_feasible
