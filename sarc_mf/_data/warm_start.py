"""What a result hands to a warm start, beyond its point and multipliers."""

from dataclasses import dataclass

import numpy as np

from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, Vector
from .scaling import UNSCALED, Scaling

_SECANTS = 3


@dataclass(frozen=True, eq=False)
class Secant:
    """One warm solve: the residuals at its start, and the move that removed them."""

    residual: Vector
    c: Vector
    step: Vector
    multiplier_step: Vector


@dataclass(frozen=True, eq=False)
class WarmStart:
    largest_optimality: float  # These two set the inner tolerances, which would otherwise start loose again.
    largest_violation: float
    secants: tuple[Secant, ...] = ()
    scaling: Scaling = UNSCALED  # Those of all the above, and of the result's σ and penalty.
    precision: float = EPS  # Of the gradient.

    def for_other_variables(self) -> "WarmStart":
        return (
            WarmStart(self.largest_optimality, self.largest_violation)
            if self.scaling.is_identity
            else WarmStart(0.0, 0.0)
        )

    def extended(self, secant: Secant) -> tuple[Secant, ...]:
        return (*self.secants, secant)[-_SECANTS:]

    def predict(self, residual: Vector, c: Vector, space: Space, rows: Space) -> tuple[Vector, Vector] | None:
        """The move that earlier solves suggest for these residuals, if their own residuals explain most of them.

        Along a sweep this extrapolates the solution, without knowing the parameter (Anderson, 1965).
        """
        if not self.secants:
            return None
        duals = [*((each.residual, each.c) for each in self.secants), (residual, c)]
        primals = [(space.riesz(r), rows.riesz(v)) for r, v in duals]
        gram = np.array([[space.pair(r, p) + rows.pair(v, q) for p, q in primals] for r, v in duals])
        weights = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-11)[0]
        if not weights @ gram[:-1, -1] > 0.75 * gram[-1, -1]:
            return None
        steps = np.array([each.step for each in self.secants])
        return weights @ steps, weights @ np.array([each.multiplier_step for each in self.secants])
