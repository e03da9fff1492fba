"""Lower and upper bounds on a vector."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._linalg.device import HOST, Device, is_array
from .._linalg.space import Space, Vector
from .convert import as_vector

# A start keeps this share of a bound's size, or of the gap between two, from it.
MARGIN = 1e-2
WARM_MARGIN = 1e-6  # For one that is near a solution.


class Infinity(NamedTuple):
    """Which bounds only stand for none."""

    least: float = 1e19  # As in Ipopt and AMPL ...
    ratio: float = 1e9  # ... if they are also this many times the variable's unit, and its other bound.


INFINITY = Infinity()


def _may_be_pairs(bounds: Any, sides: list[Vector]) -> bool:
    """Whether two sides of two entries are more likely SciPy's (lower, upper) for each of two variables."""
    if any(side.size != 2 or not side[0] < side[1] for side in sides):
        return False
    is_fixed = sides[0] == sides[1]
    if all(is_array(side) for side in bounds):
        return isinstance(bounds, np.ndarray) and bool(is_fixed.any())
    return isinstance(bounds, list) or bool(is_fixed.all() or (isinstance(bounds[0], tuple) and is_fixed.any()))


def _constant(value: float, size: int, device: Device) -> Vector:
    """Zeros that are never written to take no memory."""
    return device.xp.full(size, value) if value else device.xp.zeros(size)


@dataclass(frozen=True, eq=False)
class Box:
    lower: Vector
    upper: Vector

    @classmethod
    def checked(cls, bounds: Any, name: str, size: int | None = None, device: Device = HOST) -> "Box":
        """From a user's (lower, upper). Without `size`, a scalar pair stays of length one."""
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError(f"{name} is not a pair; expected (lower, upper), each a scalar or an array")
        ends = zip(bounds, (-np.inf, np.inf), ("lower", "upper"), strict=True)
        sides = [
            as_vector(far if side is None else side, f"{name}'s {word} side", None, device) for side, far, word in ends
        ]
        if _may_be_pairs(bounds, sides):
            raise ValueError(
                f"{name} is {bounds!r}, which may be (lower, upper), or SciPy's pair for each of two entries; "
                "expected a tuple of two NumPy arrays: all the lower limits, and all the upper ones"
            )
        if size is None:
            size = next((side.size for side in sides if side.size != 1), 1)
        for side in sides:
            if side.size not in (1, size):
                raise ValueError(f"{name} has a side of shape {side.shape}; expected a scalar or shape ({size},)")
        lower, upper = (side if side.size == size else _constant(float(side[0]), size, device) for side in sides)
        if (is_bad := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
            i = int(np.flatnonzero(is_bad)[0])
            raise ValueError(
                f"{name} has lower {lower[i]} and upper {upper[i]} at index {i}; "
                "expected lower <= upper, with a finite number between them"
            )
        return cls(lower, upper)

    @classmethod
    def unlimited(cls, space: Space) -> "Box":
        return cls(space.full(-np.inf), space.full(np.inf))

    def opened(self, infinity: Infinity = INFINITY, units: Vector | float = 1.0) -> "Box":
        """Without the bounds that stand for none."""
        if not any((np.isfinite(side) & (abs(side) >= infinity.least)).any() for side in (self.lower, self.upper)):
            return self

        def is_none(upper: Vector, lower: Vector) -> np.ndarray:
            return (upper >= infinity.least) & (upper >= infinity.ratio * np.maximum(units, lower))

        lower = np.where(is_none(-self.lower, -self.upper), -np.inf, self.lower)
        upper = np.where(is_none(self.upper, self.lower), np.inf, self.upper)
        return Box(lower, upper)

    def towards(self, x: Vector, aim: Vector) -> Vector:
        """`aim`, but no entry more than half way from x to a bound."""
        return np.clip(aim, (x + self.lower) / 2, (x + self.upper) / 2)

    def interior(self, x: Vector, margin: float, lengths: Vector | float = 1.0) -> Vector:
        """The nearest point that keeps this share of each bound's size, or of the gap between two, from it."""
        width = self.upper - self.lower

        def inset(bounds: Vector) -> Vector:
            return np.where(np.isfinite(bounds), margin * np.minimum(np.maximum(abs(bounds), lengths), width), 0.0)

        return np.clip(x, self.lower + inset(self.lower), self.upper - inset(self.upper))

    def clip(self, x: Vector) -> Vector:
        raised = np.maximum(x, self.lower)
        return np.minimum(raised, self.upper, out=raised)

    def holds(self, x: Vector) -> np.ndarray:
        """Entry by entry."""
        return (self.lower <= x) & (x <= self.upper)

    def room(self, x: Vector) -> Vector:
        """The distance of each entry from its nearer bound."""
        return np.minimum(x - self.lower, self.upper - x)
