"""What a result hands to a warm start, beyond its point and multipliers."""

from dataclasses import dataclass

import numpy as np

from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector

_LEGS = 3


@dataclass(frozen=True, eq=False)
class Leg:
    """One warm solve: the residuals at its start, and the move that removed them."""

    residual: Vector
    c: Vector
    step: Vector
    multiplier_step: Vector


@dataclass(frozen=True, eq=False)
class Trail:
    largest_optimality: float  # These two set the inner tolerances, which would otherwise start loose again.
    largest_violation: float
    legs: tuple[Leg, ...] = ()

    def extended(self, leg: Leg) -> tuple[Leg, ...]:
        return (*self.legs, leg)[-_LEGS:]

    def predict(self, residual: Vector, c: Vector, space: Space, rows: Space) -> tuple[Vector, Vector] | None:
        """The move that earlier legs suggest for these residuals, if their own residuals explain most of them.

        Along a sweep this extrapolates the solution, without knowing the parameter (Anderson, 1965).
        """
        if not self.legs:
            return None
        duals = [*((leg.residual, leg.c) for leg in self.legs), (residual, c)]
        primals = [(space.riesz(r), rows.riesz(v)) for r, v in duals]
        gram = np.array([[space.pair(r, p) + rows.pair(v, q) for p, q in primals] for r, v in duals])
        weights = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-11)[0]
        if not weights @ gram[:-1, -1] > 0.75 * gram[-1, -1]:
            return None
        return weights @ np.array([leg.step for leg in self.legs]), weights @ np.array(
            [leg.multiplier_step for leg in self.legs]
        )
