"""The composite step p = n + t at one point, with the inner tolerances that it is computed to."""

import math

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.vectors import EPS, Vector
from .._model.model import Model
from .._model.options import Options
from .._steps.normal import Normal, NormalStep
from .._steps.tangential import PROBE_STEPS, Tangential
from .point import Point
from .state import Controls
from .step import Predictor, Step

# The share of the KKT error that a step's inexactness may leave, far from a solution.
LOOSEST_FORCING = 0.03
FORCING_POWER = 0.75
# After a Lanczos run of more steps than this, accuracy costs more than another iteration would, and
# these stand in for the two above and for `INNER_SHARE`.
LONG_RUN, LONG_FORCING, LONG_POWER, LONG_SHARE = 12, 0.1, 0.5, 1.0
# Inner solves are at least this accurate, and this much more so than the step that they serve.
LOOSEST_INNER = 1e-2
INNER_SHARE = 0.3
# Inexactness is allowed to take up this share of tol.
_TOL_SHARE = 0.3


class Composer:
    """Composes steps at one point. After a rejection, whatever σ has left alone is used again."""

    def __init__(self, point: Point, hessian: Operator, controls: Controls, model: Model, options: Options) -> None:
        self.point, self._hessian, self._options = point, hessian, options
        self._space, self._rows, self._work = model.space, model.multiplier_space, model.work
        self._choose_tolerances(controls)
        floor = _TOL_SHARE * options.tol * (options.inner_tol or 1.0)
        self._predictor = Predictor(point, hessian, model, options.inner_tol or self.forcing * (not self._final), floor)
        self.normal = Normal(point.values.c, point.projector, self._space, self._rows, self.rtol)
        self._tangential: Tangential | None = None
        self._tangential_for: NormalStep | None = None
        self._unit_bend: Vector | None = None
        self.escaping = False

    def _choose_tolerances(self, controls: Controls) -> None:
        """Tighten as the residuals fall, for superlinear convergence, but never far past tol."""
        point, options = self.point, self._options
        optimality, violation = point.optimality, point.values.violation
        progress = controls.progress(point, options.tol)
        enough = _TOL_SHARE * options.tol / max(optimality, violation, options.tol)
        long = controls.lanczos_steps > LONG_RUN and not point.projector.exact
        loosest, power = (LONG_FORCING, LONG_POWER) if long else (LOOSEST_FORCING, FORCING_POWER)
        wanted = max(loosest * min(progress, 1.0) ** power, 1e-6)
        self._final = wanted <= 10 * enough  # Better one tight step than two loose ones.
        self.forcing = min(enough, 0.1) if self._final else wanted
        if point.fence is not None:
            self.forcing = min(self.forcing, point.fence.forcing)
        self.rtol = min((LONG_SHARE if long else INNER_SHARE) * self.forcing, LOOSEST_INNER)
        if options.inner_tol is not None:
            self.forcing = self.rtol = options.inner_tol
        elif self.cheap:
            self.forcing = min(self.forcing, 1e-8)
        self._sparing = long and options.inner_tol is None and point.fence is None

    @property
    def cheap(self) -> bool:
        """Whether Lanczos can span the whole null space at little cost."""
        projector = self.point.projector
        return projector.exact and projector.dimension <= PROBE_STEPS and self._space.dimension <= 1000

    def _subproblem(self, gradient: Vector, rtol: float) -> Tangential:
        memory, projector = self._options.lanczos_memory, self.point.projector
        return Tangential(gradient, self._hessian.apply, projector, self._space, rtol, memory, self._work)

    def _bend(self, normal: NormalStep) -> Vector:
        """B n. Steps without damping are parallel, so one product serves them all."""
        if normal.damping:
            return self._hessian.apply(normal.vector)
        if self._unit_bend is None:
            self._unit_bend = self._hessian.apply(normal.vector) / normal.length
        return normal.length * self._unit_bend

    def tangential(self, normal: NormalStep) -> Tangential:
        """Subproblem (6) after this normal step."""
        if self._tangential is None or not (self.escaping or self._tangential_for is normal):
            gradient = self.point.residual
            if normal.length > 0:
                gradient = gradient + self._bend(normal)
            rounding = 10 * EPS * self._space.plain_norm(self.point.gradient)
            if self._space.plain_norm(gradient) <= rounding:
                gradient = np.zeros_like(gradient)
            if self._sparing:  # The violation may call for a tight step when the gradient is all but within tol.
                size = max(self._space.dual_norm(gradient), self.point.optimality, self._options.tol)
                self.forcing = max(self.forcing, _TOL_SHARE * self._options.tol / size)
            self._tangential = None  # Free the old basis first.
            self._tangential, self._tangential_for = self._subproblem(gradient, self.rtol), normal
        return self._tangential

    def probe(self) -> Tangential:
        """Search the null space for negative curvature, which later steps from here then follow."""
        if not self.escaping or self._tangential is None:
            self._tangential = self._subproblem(np.zeros(self._space.size), self._options.inner_tol or 1e-4)
            self._tangential.explore(2 * PROBE_STEPS if self.point.projector.exact else PROBE_STEPS)
            self.escaping = True
        return self._tangential

    def compose(
        self, normal: NormalStep, sigma: float, longest: float, penalty: float, norm_ratio: float = 0.0
    ) -> Step:
        """The step for σ, or for as much more as keeps its tangential part within `longest`."""
        subproblem, least = self.tangential(normal), sigma
        if subproblem.steps and norm_ratio:
            sigma = max(sigma, subproblem.sigma_for(longest * norm_ratio) if longest < math.inf else 0.0)
        tangent, regularised = subproblem.solve(sigma, self.forcing)
        length = self._space.norm(tangent)
        for _ in range(4):
            if not length > 1.2 * longest:
                break
            sigma = max(sigma, subproblem.sigma_for(regularised * longest / length))
            tangent, regularised = subproblem.solve(sigma, self.forcing)
            length = self._space.norm(tangent)
        if self.escaping and self._space.pair(self.point.residual, tangent) > 0:
            tangent = -tangent
        held = sigma > least or not normal.whole or length > 0.8 * longest
        return self._predictor.finish(Step(normal.vector + tangent, normal, length, regularised, sigma, held), penalty)
