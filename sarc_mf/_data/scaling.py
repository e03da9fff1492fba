"""The units in which the method sees x, c and f, and what a result hands on in them to a warm start."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from .._caching import cached_property
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, Vector
from .box import Box
from .records import Summary
from .saved import Positive

Factors = Vector | float  # One for each entry, or one for all.
VariableFactors = Annotated[Vector, "variables", 1e-300] | Positive
RowFactors = Annotated[Vector, "rows", 1e-300] | Positive

_SECANTS = 3


def is_one(factors: Factors) -> bool:
    return not isinstance(factors, np.ndarray) and factors == 1


def times(vector: Vector, factors: Factors) -> Vector:
    """It may be the vector itself."""
    return vector if is_one(factors) else vector * factors


def over(vector: Vector, factors: Factors) -> Vector:
    return vector if is_one(factors) else vector / factors


@dataclass(frozen=True, eq=False)
class Scaling:
    variables: VariableFactors = 1.0
    rows: RowFactors = 1.0
    lengths: VariableFactors = 1.0  # The size that each variable has, even where it is zero, in the user's units.
    objective: Positive = 1.0

    @cached_property
    def gradient(self) -> Factors:
        return self.objective / self.variables

    @cached_property
    def multipliers(self) -> Factors:
        return self.objective / self.rows

    @property
    def sizes(self) -> Factors:
        """The lengths, in the method's units."""
        return self.lengths / self.variables

    def is_like(self, other: "Scaling", within: float = 1.0) -> bool:
        """Whether no unit differs by more than this factor, in this process."""
        ratios = (vars(self)[name] / vars(other)[name] for name in ("variables", "rows", "objective"))
        return all(np.all((ratio <= within) & (ratio >= 1 / within)) for ratio in ratios)

    @property
    def is_identity(self) -> bool:
        return is_one(self.variables) and is_one(self.rows) and self.objective == 1

    def reported(self, summary: Summary) -> Summary:
        """In the user's units."""
        if summary.reported is not None:
            summary = replace(summary, violation=summary.reported[0], optimality=summary.reported[1], reported=None)
        if self.is_identity:
            return summary
        x, multipliers, z = (
            times(summary.x, self.variables),
            summary.multipliers * self.multipliers,
            summary.bound_multipliers,
        )
        z = z if z is None else z * self.gradient
        return replace(summary, x=x, f=summary.f * self.objective, multipliers=multipliers, bound_multipliers=z)


UNSCALED = Scaling()


def scaled_box(box: Box, factors: Factors) -> Box:
    return box if is_one(factors) else Box(box.lower / factors, box.upper / factors)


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
