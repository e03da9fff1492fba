"""The limited-memory symmetric rank-one approximation of the Hessian, in the space's metric.

SciPy's `SR1` is a dense matrix, and starts from the identity.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.basis import Basis
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector
from .saved import Record, Saved

MEMORY = 20  # Pairs kept. With the updates made from them, that is 60 vectors.
# An update is skipped if the cosine between its direction and the step is below this.
_SKIP = 1e-6


@dataclass(frozen=True, eq=False)
class SymmetricRankOne:
    space: Space
    steps: tuple[Vector, ...] = ()
    changes: tuple[Vector, ...] = ()  # Of the Lagrangian's gradient, at fixed multipliers.

    def updated(self, step: Vector, change: Vector) -> Self:
        return replace(self, steps=(*self.steps, step)[-MEMORY:], changes=(*self.changes, change)[-MEMORY:])

    def save(self) -> Record:
        return {"sr1_steps": np.array(self.steps), "sr1_changes": np.array(self.changes)} if self.steps else {}

    def loaded(self, saved: Saved) -> Self:
        if not saved.has_array("sr1_steps"):
            return self
        steps = saved.array("sr1_steps", range(MEMORY + 1), self.space.size)
        return replace(self, steps=tuple(steps), changes=tuple(saved.array("sr1_changes", *steps.shape)))

    def operator(self, fallback: float) -> Operator:
        """B = γM + Σ rrᵀ/(r·s), rebuilt from the pairs. `fallback` is γ until a step has shown curvature."""
        space, scale = self.space, fallback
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
