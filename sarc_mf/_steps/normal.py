"""The normal step, (3) and (4): towards the constraints, but no further than a radius."""

from dataclasses import dataclass

import numpy as np

from .._caching import cached_property
from .._linalg.projectors.base import Projector
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector

# Below this share of the Newton step, its direction is poor enough to try Levenberg-Marquardt.
DAMP_BELOW = 0.5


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
        self.none = NormalStep(np.zeros(space.size), 0.0, c, whole=True)

    def release(self) -> None:
        """Free the least-norm step."""
        vars(self).pop("newton", None)

    @cached_property
    def newton(self) -> NormalStep:
        """The least-norm solution of J n = −c."""
        if self._rows.plain_norm(self._c) == 0:
            return self.none
        vector = self._projector.least_norm(self._c, self._rtol)
        remainder = np.zeros(self._c.size) if self._projector.full_rank else self._remainder(vector)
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
