"""The limits of the stopping test."""

from dataclasses import dataclass
from typing import Self

# With no `tol`, the residuals must be within this in the user's units too, unless noise forbids it.
DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class Tolerance:
    optimality: float
    feasibility: float
    distance: float  # A limit that is this near may have a multiplier.

    @classmethod
    def of(cls, tol: float) -> Self:
        return cls(tol, tol, tol)
