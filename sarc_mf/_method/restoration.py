"""Restoration: cubic Newton steps on ψ = ½‖c‖² alone, for when normal steps stop helping.

Normal steps see only J. This sees the curvature of c too, so it leaves saddles of the violation, and
converges fast to a minimum that is not zero, which is the evidence for "infeasible".
"""

import contextlib
import math

import numpy as np

from .._linalg.projectors.base import NullSpace
from .._linalg.spaces.vectors import Map, Vector
from .._linalg.spaces.work import NonFinite
from .._model.differences import typical_length
from .._model.model import Model, Values
from .._model.options import Options
from .._steps.tangential import PROBE_STEPS, Tangential
from .point import Point

# A predicted decrease below this share of ψ is no decrease.
STATIONARY = 1e-13


class Restorer:
    """Restoration steps from one point."""

    def __init__(self, point: Point, model: Model, options: Options) -> None:
        self.point, self._model, self._memory = point, model, options.lanczos_memory
        self.height = point.values.violation**2 / 2
        self._weights = model.multiplier_space.riesz(point.values.c)
        self._gradient = point.jacobian.adjoint(self._weights)
        self._hessian = self._violation_hessian()
        self._subproblem = self._subproblem_for(self._gradient)
        self._probed = False

    def _violation_hessian(self) -> Map:
        """JᵀW⁻¹J + Σ wᵢ∇²cᵢ."""
        point, model = self.point, self._model
        values, jacobian = point.values, point.jacobian
        objective = abs(values.f) + point.gradient_norm * typical_length(model.space, values.x)
        bend = model.constraint_hessian(values.x, self._weights, jacobian, 1e6 * max(objective, 1.0) / self.height)

        def product(vector: Vector) -> Vector:
            return jacobian.adjoint(model.multiplier_space.riesz(jacobian.apply(vector))) + bend(vector)

        return product

    def _subproblem_for(self, gradient: Vector) -> Tangential:
        """A variable that descent would carry to its fence is weighted by its nearness (Coleman and Li, 1996)."""
        space, fence, product = self._model.space, self.point.fence, self._hessian
        whole = NullSpace(space, space.dimension)
        if fence is not None:
            length = typical_length(space, self.point.values.x)
            room = np.maximum(np.where(self._gradient > 0, -fence.lower, fence.upper), 1e-16 * length)
            whole, extra = (
                NullSpace(space.plus(space.diagonal() * length / room), space.dimension),
                abs(self._gradient) / room,
            )

            def product(vector: Vector) -> Vector:
                return self._hessian(vector) + extra * vector

        return Tangential(gradient, product, whole, space, 1e-12, self._memory, self._model.work)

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
        for _ in range(1 if self.point.fence is None else 20):  # Clipping may spoil a long step.
            step, whole = self.point.fenced(whole), whole / 4
            decrease = -space.pair(self._gradient + self._hessian(step) / 2, step)
            if decrease > 0:
                break
        return step, decrease

    def step(self, radius: float) -> tuple[Vector, float] | None:
        """A step no longer than about `radius` and the decrease it predicts; None if ψ is stationary."""
        step, decrease = self._minimise(radius)
        if decrease <= STATIONARY * self.height and not self._probed:
            self._probed = True
            self._subproblem = self._subproblem_for(np.zeros_like(step))
            self._subproblem.explore(2 * PROBE_STEPS)
            step, decrease = self._minimise(radius)
        return (step, decrease) if decrease > STATIONARY * self.height else None

    def blind_step(self) -> Values | None:
        """A less infeasible point along a direction in which ψ is flat to second order, as x³ − 1 is at 0."""
        space, values = self._model.space, self.point.values
        length, subproblem = typical_length(space, values.x), self._subproblem
        if not (self._probed and subproblem.steps) or subproblem.curvatures[0] * length * length > 1e-6 * self.height:
            return None
        direction = subproblem.flattest()
        for share in (1.0, -1.0, 0.1, -0.1):
            with contextlib.suppress(NonFinite):
                trial = self._model.values(values.x + self.point.fenced(share * length * direction))
                if trial.violation < (1 - 1e-6) * values.violation:
                    return trial
        return None
