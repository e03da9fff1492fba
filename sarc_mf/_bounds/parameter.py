"""The barrier parameter μ, and how it falls."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._model.frozen import replace
from .._model.saved import Record, Saved
from .standard_form import StandardForm

# μ is multiplied by a factor that starts at the first of these and tends to the second.
_FIRST_FACTOR, _LAST_FACTOR = 0.03, 0.003
# The solve is given up after this many stalls that count.
_MOST_STALLS = 3


@dataclass(frozen=True, eq=False)
class BarrierParameter:
    """Owns μ, and the weight ω of each logarithm, for the lower limits and for the upper ones."""

    mu: float
    weights: tuple[Vector, ...]
    cold_mu: float  # What μ is at a cold start.
    stalls: int = 0

    @classmethod
    def first(cls, form: StandardForm, cold_mu: float, share: float) -> Self:
        mu = cold_mu * share
        return cls(mu, tuple(mu * form.shares[side.places] for side in form.sides), cold_mu)

    def _scaled(self, factor: float, form: StandardForm, duals: Vector) -> Self:
        """`duals` estimates the signed bound multipliers. A weight stops falling where its distance would be lost."""
        mu = max(factor * self.mu, 1e-40 * self.cold_mu)
        weights = (np.maximum(mu * form.shares[s.places], s.sign * duals[s.places] * s.nearest) for s in form.sides)
        return replace(self, mu=mu, weights=tuple(weights))

    def lowered(self, form: StandardForm, duals: Vector) -> Self:
        return self._scaled(min(max(math.sqrt(self.mu / self.cold_mu), _LAST_FACTOR), _FIRST_FACTOR), form, duals)

    def predicted(self, mu: float, weights: Vector) -> Self:
        """`weights` lists the lower limits, and then the upper ones."""
        return replace(self, mu=mu, weights=tuple(np.split(weights, [self.weights[0].size])))

    def after_stall(self, form: StandardForm, duals: Vector, counts: bool) -> Self | None:
        """A barrier problem that has stalled is as solved as it can be. None if that has happened too often."""
        if self.stalls >= _MOST_STALLS:
            return None
        return replace(self._scaled(_LAST_FACTOR, form, duals), stalls=self.stalls + bool(counts))

    def save(self) -> Record:
        lower, upper = self.weights
        numbers = {"mu": self.mu, "cold_mu": self.cold_mu, "barrier_stalls": self.stalls}
        return {**numbers, "lower_weights": lower, "upper_weights": upper}

    @classmethod
    def load(cls, saved: Saved, form: StandardForm) -> Self:
        sides, tiny = zip(("lower_weights", "upper_weights"), form.sides, strict=True), math.ulp(0.0)
        weights = tuple(saved.array(name, side.size, least=tiny) for name, side in sides)
        return cls(saved.number("mu", tiny), weights, saved.number("cold_mu", tiny), saved.count("barrier_stalls"))
