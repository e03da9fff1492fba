"""Limited-memory quasi-Newton models of the Hessian, in the space's metric.

SciPy's `SR1` and `BFGS` are dense matrices, and start from the identity.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy.linalg

from ..._data.saved import Record, Saved
from ..._linalg.blocks.gram_space import GramSpace
from ..._linalg.operators.base import MatrixOperator, Operator
from ..._linalg.spaces.basis import Basis
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import Vector

# An SR1 update is skipped if the cosine between its direction and the step is below this.
_SKIP = 1e-6
# Along a step without positive curvature, BFGS keeps this share of the model's own (Powell, 1978).
_DAMPED = 0.2
# Up to this many variables the model is kept as a matrix, which is quicker.
_DENSE_SIZE = 100


@dataclass(frozen=True, eq=False)
class QuasiNewton(ABC):
    memory: ClassVar[int]  # The pairs that are kept.

    space: Space
    steps: tuple[Vector, ...] = ()
    changes: tuple[Vector, ...] = ()  # Of the Lagrangian's gradient, at fixed multipliers.

    def updated(self, step: Vector, change: Vector) -> Self:
        if not self.space.norm(step):  # Only slacks have moved.
            return self
        kept = slice(-self.memory, None)
        return replace(self, steps=(*self.steps, step)[kept], changes=(*self.changes, change)[kept])

    @property
    def has_seen_concavity(self) -> bool:
        return any(self.space.pair(*pair) < 0 for pair in zip(self.changes, self.steps, strict=True))

    def save(self) -> Record:
        return {"sr1_steps": np.array(self.steps), "sr1_changes": np.array(self.changes)} if self.steps else {}

    def loaded(self, saved: Saved) -> Self:
        if not saved.has_array("sr1_steps"):
            return self
        steps = saved.array("sr1_steps", range(BFGS.memory + 1), self.space.size)
        return replace(self, steps=tuple(steps), changes=tuple(saved.array("sr1_changes", *steps.shape)))

    @abstractmethod
    def _scale(self, step: Vector, change: Vector) -> float:
        """The γ that one pair suggests, or 0."""

    @abstractmethod
    def _terms(self, step: Vector, change: Vector, image: Vector) -> Iterator[tuple[Vector, float]]:
        """The r and w of the terms w rrᵀ that one pair adds. `image` is the step's under the model so far."""

    def operator(self, fallback: float) -> Operator:
        """B = γM + Σ w rrᵀ, rebuilt from the pairs. `fallback` is γ until a step has shown curvature."""
        space, pairs = self.space, list(zip(self.steps, self.changes, strict=True))
        scale = next(filter(None, (self._scale(*pair) for pair in pairs[::-1])), fallback)
        if space.size <= _DENSE_SIZE and not (space.team.distributed or isinstance(space, GramSpace)):
            matrix = np.diag(scale * space.diagonal())
            for step, change in pairs:
                for update, weight in self._terms(step, change, matrix.dot(step)):
                    matrix = scipy.linalg.blas.dger(weight, update, update, a=matrix, overwrite_a=True)
            return MatrixOperator(matrix)
        updates, weights = Basis(space, 2 * len(pairs)), list[float]()

        def product(vector: Vector) -> Vector:
            return scale * space.lower(vector) + updates.combine(np.array(weights) * updates.pairings(vector))

        for step, change in pairs:
            for update, weight in self._terms(step, change, product(step)):
                updates.append(update)
                weights.append(weight)
        return Operator((space.size, space.size), product, product)


class SymmetricRankOne(QuasiNewton):
    memory = 20

    def _scale(self, step: Vector, change: Vector) -> float:
        return self.space.dual_norm(change) / self.space.norm(step)

    def _terms(self, step: Vector, change: Vector, image: Vector) -> Iterator[tuple[Vector, float]]:
        space, residual = self.space, change - image
        if abs(curvature := space.pair(residual, step)) > _SKIP * space.norm(step) * space.dual_norm(residual):
            yield residual, 1 / curvature


class BFGS(QuasiNewton):
    memory = 30

    def _scale(self, step: Vector, change: Vector) -> float:
        """The curvature along the step. The usual yᵀM⁻¹y / sᵀy follows the few stiff directions instead."""
        return max(self.space.pair(change, step), 0.0) / self.space.norm(step) ** 2

    def _terms(self, step: Vector, change: Vector, image: Vector) -> Iterator[tuple[Vector, float]]:
        own, seen = self.space.pair(image, step), self.space.pair(change, step)
        if not own > 0:
            return
        if seen <= 1e-8 * own:
            share = (1 - _DAMPED) * own / (own - seen)
            change, seen = share * change + (1 - share) * image, _DAMPED * own
        yield image, -1 / own
        yield change, 1 / seen


MODELS: dict[str, type[QuasiNewton]] = {"sr1": SymmetricRankOne, "lbfgs": BFGS}
