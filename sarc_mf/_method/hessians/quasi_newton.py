"""What a stand-in for the Hessian offers, and the limited-memory SR1 model.

SciPy's `SR1` and `BFGS` are dense matrices, and start from the identity.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._api.options import MOST_PATIENCE
from ..._data.records import Summary
from ..._data.saved import Record, Saved
from ..._evaluation.evaluator import Evaluator
from ..._linalg.operators.base import Operator
from ..._linalg.spaces.space import Basis
from ..._linalg.spaces.vectors import Vector

# No model keeps more pairs than this.
MOST_PAIRS = 50
# A model gets max(_PER_VARIABLE · n, _LEAST_PATIENCE) gradients.
_PER_VARIABLE = 10
_LEAST_PATIENCE = 60
# SR1 keeps this many pairs.
_PAIRS = 20
# It skips an update if the cosine between its direction and the step is below this.
_SKIP = 1e-6


@dataclass(frozen=True, eq=False)
class Approximation(ABC):
    """An approximation of the Lagrangian's Hessian, for the steps. A solution is judged by the true one."""

    evaluator: Evaluator
    steps: tuple[Vector, ...] = ()
    changes: tuple[Vector, ...] = ()  # Of the Lagrangian's gradient, at fixed multipliers.
    is_minimised: bool = False  # Whether its quadratic programme is solved outright, bounds and all.

    @abstractmethod
    def updated(self, step: Vector, change: Vector) -> Self: ...

    @abstractmethod
    def operator(self, at: Summary, guess: float) -> Operator:
        """`guess` is the multiple of the metric that it takes until a step has shown curvature."""

    @property
    def is_guess(self) -> bool:
        return not self.steps

    @property
    def is_exhausted(self) -> bool:
        """Whether Newton's method would now be the cheaper."""
        patience = min(max(_PER_VARIABLE * self.evaluator.space.dimension, _LEAST_PATIENCE), MOST_PATIENCE)
        return self.evaluator.functions.gradients > patience

    @property
    def has_seen_concavity(self) -> bool:
        return any(self.evaluator.space.pair(*pair) < 0 for pair in zip(self.changes, self.steps, strict=True))

    def with_pairs_of(self, other: Self) -> Self:
        """`other` is the model of a related problem."""
        for step, change in zip(other.steps, other.changes, strict=True):
            self = self.updated(step, change)
        return self

    def save(self) -> Record:
        return {"sr1_steps": np.array(self.steps), "sr1_changes": np.array(self.changes)} if self.steps else {}

    def loaded(self, saved: Saved) -> Self:
        if not saved.has_array("sr1_steps"):
            return self
        steps = saved.array("sr1_steps", range(MOST_PAIRS + 1), self.evaluator.space.size)
        for step, change in zip(steps, saved.array("sr1_changes", *steps.shape), strict=True):
            self = self.updated(step, change)
        return self


class SymmetricRankOne(Approximation):
    def updated(self, step: Vector, change: Vector) -> Self:
        if not self.evaluator.space.norm(step):  # Only slacks have moved.
            return self
        return replace(self, steps=(*self.steps, step)[-_PAIRS:], changes=(*self.changes, change)[-_PAIRS:])

    def operator(self, at: Summary, guess: float) -> Operator:
        """B = γM + Σ w rrᵀ, rebuilt from the pairs."""
        space, pairs = self.evaluator.space, list(zip(self.steps, self.changes, strict=True))
        scales = (space.dual_norm(change) / space.norm(step) for step, change in pairs[::-1])
        scale, updates, weights = next(filter(None, scales), guess), Basis(space, len(pairs)), list[float]()

        def product(vector: Vector) -> Vector:
            return scale * space.lower(vector) + updates.combine(np.array(weights) * updates.pairings(vector))

        for step, change in pairs:
            residual = change - product(step)
            curvature = space.pair(residual, step)
            if abs(curvature) > _SKIP * space.norm(step) * space.dual_norm(residual):
                updates.append(residual)
                weights.append(1 / curvature)
        return Operator((space.size, space.size), product, product)


class GaussNewton(Approximation):
    """For a sum of squares. It needs no pairs."""

    def updated(self, step: Vector, change: Vector) -> Self:
        return self

    def operator(self, at: Summary, guess: float) -> Operator:
        return self.evaluator.gauss_newton(at.x, at.multipliers)

    @property
    def is_guess(self) -> bool:
        return False
