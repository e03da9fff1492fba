"""Small frozen records that all layers share, and the way to copy one.

Copies of frozen records. `dataclasses.replace` is five times as slow, and took a tenth of a small solve.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from .._linalg.spaces.vectors import Vector
from .saved import PerRow, PerVariable, Positive, Signed

__all__ = ["replace"]

# With no `tol`, the residuals must be within this in the user's units too, unless noise forbids it.
DEFAULT_TOL = 1e-6


if TYPE_CHECKING:  # So that the names and types of the changes are checked.
    from dataclasses import replace
else:

    def replace(old: object, /, **changes: object) -> object:
        """Cached properties are left behind."""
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
