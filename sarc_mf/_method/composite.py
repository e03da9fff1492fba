"""The composite step p = n + t at one point, and what the model predicts for it."""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.operators import Operator
from .._linalg.vectors import Vector
from .._model.evaluator import Evaluator
from .._model.options import Options
from .._steps.normal import Normal, NormalStep
from .._steps.tangential import PROBE_STEPS, Tangential
from .point import Point
from .state import Controls

# The share of the KKT error that a step's inexactness may leave, far from a solution.
LOOSEST_FORCING = 0.03
FORCING_POWER = 0.75
# Inner solves are at least this accurate, and this much more so than the step that they serve.
LOOSEST_INNER = 1e-2
INNER_SHARE = 0.3
# Inexactness is allowed to take up this share of tol.
_TOL_SHARE = 0.3


@dataclass(frozen=True)
class Step:
    vector: Vector
    length: float
    normal: NormalStep
    tangential_length: float
    regularised_length: float  # Of the tangential step, in the norm of the cubic term.
    sigma: float
    slope: float  # (g − Jᵀλ)ᵀp
    curvature: float  # pᵀBp
    objective_change: float  # gᵀp + ½ pᵀBp
    linearised: Vector  # c + J p, as computed.
    linearised_violation: float  # ‖c + J n‖, as an exact solve would leave it.
    drift: float  # The distance between those two.


class Composer:
    """Composes steps at one point. After a rejection, whatever σ has left alone is used again."""

    def __init__(
        self, point: Point, hessian: Operator, controls: Controls, evaluator: Evaluator, options: Options
    ) -> None:
        self.point, self._hessian, self._options = point, hessian, options
        self._space, self._rows, self._work = evaluator.space, evaluator.multiplier_space, evaluator.work
        self._choose_tolerances(controls)
        self.normal = Normal(point.values.c, point.projector, self._space, self._rows, self.rtol)
        self._tangential: Tangential | None = None
        self._tangential_for: NormalStep | None = None
        self.escaping = False

    def _choose_tolerances(self, controls: Controls) -> None:
        """Tighten as the residuals fall, for superlinear convergence, but never far past tol."""
        point, options = self.point, self._options
        optimality, violation = point.optimality, point.values.violation
        progress = max(
            optimality / max(controls.largest_optimality, options.tol),
            violation / max(controls.largest_violation, options.tol),
        )
        enough = _TOL_SHARE * options.tol / max(optimality, violation, options.tol)
        wanted = LOOSEST_FORCING * min(progress, 1.0) ** FORCING_POWER
        wanted = max(wanted, 1e-6)
        self._final = wanted <= 10 * enough  # Better one tight step than two loose ones.
        self.forcing = min(enough, 0.1) if self._final else wanted
        self.rtol = min(INNER_SHARE * self.forcing, LOOSEST_INNER)
        if options.inner_tol is not None:
            self.forcing = self.rtol = options.inner_tol
        elif self.cheap:
            self.forcing = min(self.forcing, 1e-8)

    @property
    def cheap(self) -> bool:
        """Whether Lanczos can span the whole null space at little cost."""
        projector = self.point.projector
        return projector.exact and projector.dimension <= PROBE_STEPS and self._space.size <= 1000

    def _subproblem(self, gradient: Vector, rtol: float) -> Tangential:
        memory, projector = self._options.lanczos_memory, self.point.projector
        return Tangential(gradient, self._hessian.apply, projector, self._space, rtol, memory, self._work)

    def tangential(self, normal: NormalStep) -> Tangential:
        """Subproblem (6) after this normal step."""
        if self._tangential is None or not (self.escaping or self._tangential_for is normal):
            gradient = self.point.residual
            if normal.length > 0:
                gradient = gradient + self._hessian.apply(normal.vector)
            self._tangential = None  # Free the old basis first.
            self._tangential, self._tangential_for = self._subproblem(gradient, self.rtol), normal
        return self._tangential

    def probe(self) -> Tangential:
        """Search the null space for negative curvature, which later steps from here then follow."""
        if not self.escaping or self._tangential is None:
            self._tangential = self._subproblem(np.zeros(self._space.size), self._options.inner_tol or 1e-5)
            self._tangential.explore(2 * PROBE_STEPS if self.point.projector.exact else PROBE_STEPS)
            self.escaping = True
        return self._tangential

    def compose(self, normal: NormalStep, sigma: float, longest: float, penalty: float) -> Step:
        """The step for σ, or for as much more as keeps its tangential part within `longest`."""
        subproblem = self.tangential(normal)
        tangent, regularised = subproblem.solve(sigma, self.forcing)
        length = self._space.norm(tangent)
        for _ in range(3):
            if not length > 1.1 * longest:
                break
            sigma = max(sigma, subproblem.sigma_for(regularised * longest / length))
            tangent, regularised = subproblem.solve(sigma, self.forcing)
            length = self._space.norm(tangent)
        if self.escaping and self._space.pair(self.point.residual, tangent) > 0:
            tangent = -tangent
        return self._predict(normal.vector + tangent, normal, length, regularised, sigma, penalty)

    def _predict(
        self, vector: Vector, normal: NormalStep, tangential: float, regularised: float, sigma: float, penalty: float
    ) -> Step:
        point, rows, pair = self.point, self._rows, self._space.pair
        slope, curvature = pair(point.residual, vector), pair(self._hessian.apply(vector), vector)
        left = rows.dual_norm(normal.remainder)
        linearised = point.values.c + point.jacobian.apply(vector)
        error = linearised - normal.remainder
        drift = rows.dual_norm(error)
        allowed = self._allowed_drift(point.values.violation - left, abs(slope + curvature / 2), penalty)
        if drift > allowed and not point.projector.exact:
            # One more solve returns the finished step to the linearised constraints.
            vector = vector + point.projector.least_norm(error, max(0.5 * allowed / drift, 1e-8))
            slope, curvature = pair(point.residual, vector), pair(self._hessian.apply(vector), vector)
            linearised = point.values.c + point.jacobian.apply(vector)
            drift = rows.dual_norm(linearised - normal.remainder)
        change = slope + curvature / 2 + rows.pair(normal.remainder - point.values.c, point.multipliers)
        length = self._space.norm(vector)
        return Step(
            vector, length, normal, tangential, regularised, sigma, slope, curvature, change, linearised, left, drift
        )

    def _allowed_drift(self, feasibility_gain: float, objective_gain: float, penalty: float) -> float:
        """How far c + J p may miss its aim without blurring the merit model (Heinkenschloss and Ridzal, 2014)."""
        floor = _TOL_SHARE * self._options.tol
        price = penalty + self._rows.norm(self.point.multipliers)
        if self._final and self._options.inner_tol is None:
            return floor
        gain = max(feasibility_gain, objective_gain / price if price > 0 else math.inf)
        return max(self.forcing * gain, floor * (self._options.inner_tol or 1.0))
