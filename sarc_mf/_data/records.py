"""Small frozen records that all layers share: values, summaries, tolerances, units and warm starts."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np

from .._caching import cached_property
from .._linalg.space import EPS, Space, Vector
from .box import Box
from .saved import PerRow, PerVariable, Positive, Signed

__all__ = ["replace"]

# With no `tol`, the residuals must be within this in the user's units too, unless noise forbids it.
DEFAULT_TOL = 1e-6

Factors = Vector | float  # One for each entry, or one for all.
VariableFactors = Annotated[Vector, "variables", 1e-300] | Positive
RowFactors = Annotated[Vector, "rows", 1e-300] | Positive

_SECANTS = 3


if TYPE_CHECKING:  # So that the names and types of the changes are checked.
    from dataclasses import replace
else:

    def replace(old: object, /, **changes: object) -> object:
        """Five times as fast as that of `dataclasses`. Cached properties are left behind."""
        new, values, fields = object.__new__(type(old)), old.__dict__, old.__dataclass_fields__
        kept = values if len(values) == len(fields) else {name: values[name] for name in fields}
        object.__setattr__(new, "__dict__", kept | changes)
        return new


@dataclass(frozen=True, eq=False)
class Values:
    """The objective and the constraints at x, all finite."""

    x: Vector
    f: float
    c: Vector
    violation: float
    f_noise: float  # The rounding error in f.

    @property
    def tested_violation(self) -> float:
        """What the stopping test compares with tol. A layer may weigh `violation` differently."""
        return self.violation


@dataclass(frozen=True, eq=False)
class Summary:
    """What a result reports of a point: in the user's variables, but the method's units."""

    x: PerVariable
    f: Signed
    violation: float
    multipliers: PerRow
    optimality: float
    bound_multipliers: PerVariable | None = None
    error_bar: float = 0.0  # The part of `optimality` that stands for the error of differences.
    reported: tuple[float, float] | None = None  # The violation and the optimality in the user's units, if they differ.


@dataclass(frozen=True)
class Tolerance:
    optimality: Positive
    feasibility: Positive
    distance: Positive  # A limit that is this near may have a multiplier.

    @classmethod
    def of(cls, tol: float) -> Self:
        return cls(tol, tol, tol)


def is_one(factors: Factors) -> bool:
    return isinstance(factors, (float, int)) and factors == 1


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
        x = times(summary.x, self.variables)
        multipliers = summary.multipliers * self.multipliers
        z = summary.bound_multipliers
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
        if not self.scaling.is_identity:
            return WarmStart(0.0, 0.0)
        return WarmStart(self.largest_optimality, self.largest_violation)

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
        steps, weights = np.stack([each.step for each in self.secants]), space.device.array(weights)
        return weights @ steps, weights @ np.stack([each.multiplier_step for each in self.secants])
