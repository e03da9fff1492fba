"""The slope of a noisy function along a line, from a cubic that is fitted to its values."""

from typing import NamedTuple, Self

import numpy as np

from ..._linalg.spaces.vectors import Vector

# As shares of the span. They are uneven, since rounded values can climb in even steps, and show no noise at all.
NODES = np.array([0, 0.071, 0.163, 0.229, 0.347, 0.419, 0.523, 0.641, 0.709, 0.827, 0.911, 1])
_POWERS = np.vander(NODES, 4, increasing=True)
_FIT = np.linalg.pinv(_POWERS)


class Fit(NamedTuple):
    slope: float  # At the start of the line.
    deviation: float  # Its standard deviation, by what the cubic leaves unexplained.
    middle_slope: float
    curvature: float

    @classmethod
    def of(cls, span: float, values: Vector) -> Self:
        _, linear, square, cube = coefficients = _FIT @ values
        noise = np.linalg.norm(values - _POWERS @ coefficients) / np.sqrt(NODES.size - coefficients.size)
        deviation = float(noise * np.linalg.norm(_FIT[1]))
        return cls(
            linear / span, deviation / span, (linear + square + 0.75 * cube) / span, (2 * square + 3 * cube) / span**2
        )

    def agrees_with(self, other: "Fit") -> bool:
        return abs(self.slope - other.slope) <= 3 * (self.deviation + other.deviation)
