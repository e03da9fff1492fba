"""What is known of the functions at one point."""

from dataclasses import dataclass

from .._linalg.spaces.vectors import Vector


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

    x: Vector
    f: float
    violation: float
    multipliers: Vector
    optimality: float
    bound_multipliers: Vector | None = None
    error_bar: float = 0.0  # The part of `optimality` that stands for the error of differences.
    reported: tuple[float, float] | None = None  # The violation and the optimality in the user's units, if they differ.
