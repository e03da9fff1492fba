"""An iterate with its derivatives, multipliers and projector."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from .._linalg.choice.candidate import Hints
from .._linalg.operators.base import Operator
from .._linalg.projectors.base import Projector
from .._linalg.spaces.vectors import Vector
from .._model.frozen import replace
from .._model.model import Model, Summary, Values
from .._model.quasi_newton import QuasiNewton
from .._model.tolerance import Tolerance
from .limiter import StepLimiter

if TYPE_CHECKING:
    from .lineariser import Lineariser

GaussNewton = Literal["off", "on", "tried", "never"]  # `gauss_newton.py` makes the changes.


@dataclass(frozen=True, eq=False)
class Point:
    """A point never changes: its `lineariser` makes another in its place."""

    lineariser: "Lineariser"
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
    quasi_newton: QuasiNewton | None
    multipliers: Vector
    residual: Vector  # Always the true g − Jᵀλ.
    optimality: float  # What the stopping test compares with tol.
    summary: Summary
    hessian: Operator | None = None
    estimated_hessian: Operator | None = None  # Where products are dear, one that makes none.
    gauss_newton: GaussNewton = "off"
    is_estimated: bool = False  # Whether the multipliers have just come from least squares.
    is_quadratic: bool = False  # Whether the Jacobian and the Hessian are the matrices that they were a step ago.

    @property
    def is_gauss_newton(self) -> bool:
        """Whether the Hessian leaves out the constraints' curvature, short of a solution."""
        return self.gauss_newton in ("on", "tried")

    @property
    def model(self) -> Model:
        return self.lineariser.model

    @property
    def tolerance(self) -> Tolerance:
        return self.lineariser.tolerance

    def with_tolerance(self, tolerance: Tolerance) -> "Point":
        return self.lineariser.with_tolerance(self, tolerance)

    def without_quasi_newton(self) -> "Point":
        return replace(self, quasi_newton=None, hessian=self.hessian if self.meets_tol else None)

    @property
    def jacobian(self) -> Operator:
        return self.projector.jacobian

    @functools.cached_property
    def length(self) -> float:
        """The scale of x, against which a step is long or short."""
        return self.model.space.typical_length(self.values.x)

    @property
    def harmless_curvature(self) -> float:
        """Negative curvature up to this could not carry the gradient far above tol within a typical length."""
        return 30 * self.tolerance.optimality / self.length

    @property
    def gradient_noise(self) -> float:
        """The optimality that differences and noise could account for."""
        return self.summary.error_bar + self.slope_noise

    @property
    def slope_norm(self) -> float:
        """Of g − Jᵀλ, whatever limits may hold it."""
        return self.model.space.dual_norm(self.lineariser.slope(self))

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
