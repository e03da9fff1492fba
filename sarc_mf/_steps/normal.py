"""The normal step, (3) and (4): towards the constraints, but no further than a radius."""

from dataclasses import dataclass

import numpy as np

from .._linalg.projectors.base import Projector
from .._linalg.space import Space
from .._linalg.vectors import Vector

# Below this share of the Newton step, its direction is poor enough to try Levenberg-Marquardt.
DAMP_BELOW = 1.0


@dataclass(frozen=True)
class NormalStep:
    vector: Vector
    length: float
    remainder: Vector  # c + J n, less the error of the inner solve where that is known to be removable.
    whole: bool  # Whether the radius left the step alone.


class Normal:
    """The subproblem at one point. The Newton step is kept from one radius to the next."""

    def __init__(self, c: Vector, projector: Projector, space: Space, rows: Space, rtol: float) -> None:
        self._c, self._projector, self._space, self._rows, self._rtol = c, projector, space, rows, rtol
        self._newton = projector.least_norm(c, rtol) if rows.plain_norm(c) > 0 else np.zeros(space.size)
        self.length = space.norm(self._newton)
        self._whole = self._step(self._newton, self.length, whole=True, share=1.0)

    def _step(self, vector: Vector, length: float, *, whole: bool, share: float | None = None) -> NormalStep:
        if share is not None and self._projector.full_rank:
            return NormalStep(vector, length, (1 - share) * self._c, whole)
        return NormalStep(vector, length, self._c + self._projector.jacobian.apply(vector), whole)

    def scaled(self, radius: float) -> NormalStep:
        """The paper's step, with θ = 1."""
        if self.length <= radius:
            return self._whole
        share = radius / self.length
        return self._step(share * self._newton, radius, whole=False, share=share)

    def safeguarded(self, radius: float) -> NormalStep:
        """The paper's step, or Levenberg-Marquardt's where J is nearly singular or c is outside its range."""
        step, left = self.scaled(radius), self._rows.dual_norm
        consistent = self._projector.full_rank or left(self._whole.remainder) <= 1e-3 * left(self._c)
        if consistent and DAMP_BELOW * self.length <= radius:
            return step
        vector = self._projector.damped(self._c, radius, self._rtol)
        if vector is None:
            return step
        length = self._space.norm(vector)
        if length > radius:
            vector, length = vector * (radius / length), radius
        damped = self._step(vector, length, whole=length < 0.8 * radius)
        return damped if left(damped.remainder) < left(step.remainder) else step
