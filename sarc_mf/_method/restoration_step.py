"""Restoration steps: cubic Newton steps on ψ = ½‖c‖² alone, for when normal steps stop helping.

Normal steps see only J. This sees the curvature of c too, so it leaves saddles of the violation, and
converges fast to a minimum that is not zero, which is the evidence for "infeasible".
"""

import contextlib
import math

import numpy as np

from .._linalg.projectors.base import NullSpace
from .._linalg.spaces.vectors import Map, Vector
from .._linalg.spaces.work import NonFinite
from .._model.model import Values
from .._steps.tangential import PROBE_STEPS, Tangential
from .point import Point

# A predicted decrease below this share of ψ is no decrease.
STATIONARY = 1e-13


class RestorationProblem:
    """Restoration steps from one point."""

    def __init__(self, point: Point) -> None:
        model = point.model
        self.point, self._model = point, model
        self.height = point.values.violation**2 / 2
        self._weights = model.multiplier_space.riesz(point.values.c)
        self._gradient = point.jacobian.adjoint(self._weights)
        self._hessian = self._violation_hessian()
        self._subproblem = self._subproblem_for(self._gradient)
        self._searched = False

    def _violation_hessian(self) -> Map:
        """JᵀW⁻¹J + Σ wᵢ∇²cᵢ."""
        point, model = self.point, self._model
        values, jacobian = point.values, point.jacobian
        objective = abs(values.f) + point.gradient_norm * point.length
        curvature = model.constraint_hessian(values.x, self._weights, 1e6 * max(objective, 1.0) / self.height)

        def product(vector: Vector) -> Vector:
            return jacobian.adjoint(model.multiplier_space.riesz(jacobian.apply(vector))) + curvature(vector)

        return product

    def _subproblem_for(self, gradient: Vector) -> Tangential:
        point, space = self.point, self._model.space
        norm, product = point.limiter.scaled_descent(space, self._gradient, self._hessian, point.length)
        memory = point.lineariser.options.lanczos_memory
        return Tangential(gradient, product, NullSpace(norm, space.dimension), space, 1e-12, memory, self._model.work)

    def _minimise(self, radius: float) -> tuple[Vector, float]:
        subproblem, space = self._subproblem, self._model.space
        sigma = 1e-6 * subproblem.slope / radius / radius
        for _ in range(3):
            subproblem.converge(sigma, 1e-10 if space.dimension <= PROBE_STEPS else 1e-4)
            sigma = max(sigma, subproblem.sigma_for(radius))
        if not sigma:
            return np.zeros(space.size), 0.0
        whole, _ = subproblem.solve(sigma, 1.0)
        whole *= -math.copysign(1.0, space.pair(self._gradient, whole))
        for _ in range(20):  # Clipping may spoil a long step.
            step = self.point.limiter.clip(whole)
            decrease = -space.pair(self._gradient + self._hessian(step) / 2, step)
            if decrease > 0 or step is whole:
                break
            whole = whole / 4
        return step, decrease

    def step(self, radius: float) -> tuple[Vector, float] | None:
        """A step no longer than about `radius` and the decrease it predicts; None if ψ is stationary."""
        step, decrease = self._minimise(radius)
        if decrease <= STATIONARY * self.height and not self._searched:
            self._searched = True
            self._subproblem = self._subproblem_for(np.zeros_like(step))
            self._subproblem.explore(2 * PROBE_STEPS)
            step, decrease = self._minimise(radius)
        return (step, decrease) if decrease > STATIONARY * self.height else None

    def flat_step(self) -> Values | None:
        """A less infeasible point along a direction in which ψ is flat to second order, as x³ − 1 is at 0."""
        values = self.point.values
        length, subproblem = self.point.length, self._subproblem
        if not (self._searched and subproblem.steps) or subproblem.curvatures[0] * length * length > 1e-6 * self.height:
            return None
        direction = subproblem.flattest()
        for share in (1.0, -1.0, 0.1, -0.1):
            with contextlib.suppress(NonFinite):
                trial = self._model.values(values.x + self.point.limiter.clip(share * length * direction))
                if trial.violation < (1 - 1e-6) * values.violation:
                    return trial
        return None
