"""The limited-memory symmetric rank-one approximation of the Hessian, in the space's metric.

SciPy's `SR1` is a dense matrix, and starts from the identity.
"""

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.basis import Basis
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector

MEMORY = 20  # Pairs kept. With the updates made from them, that is 60 vectors.
# An update is skipped if the cosine between its direction and the step is below this.
_SKIP = 1e-6


class SymmetricRankOne:
    def __init__(self, space: Space) -> None:
        self._space = space
        self.steps: list[Vector] = []
        self.changes: list[Vector] = []  # Of the Lagrangian's gradient, at fixed multipliers.

    def learn(self, step: Vector, change: Vector) -> None:
        self.steps, self.changes = [*self.steps, step][-MEMORY:], [*self.changes, change][-MEMORY:]

    def operator(self, fallback: float) -> Operator:
        """B = γM + Σ rrᵀ/(r·s), rebuilt from the pairs. `fallback` is γ until a step has shown curvature."""
        space, scale = self._space, fallback
        for step, change in zip(self.steps, self.changes, strict=True):
            scale = space.dual_norm(change) / space.norm(step) or scale
        updates, weights = Basis(space, len(self.steps)), list[float]()

        def product(vector: Vector) -> Vector:
            return scale * space.lower(vector) + updates.combine(np.array(weights) * updates.pairings(vector))

        for step, change in zip(self.steps, self.changes, strict=True):
            residual = change - product(step)
            curvature = space.pair(residual, step)
            if abs(curvature) > _SKIP * space.norm(step) * space.dual_norm(residual):
                updates.append(residual)
                weights.append(1 / curvature)
        return Operator((space.size, space.size), product, product)
