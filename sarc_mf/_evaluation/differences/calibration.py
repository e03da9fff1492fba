"""The widths at which each variable's difference is as accurate as the noise allows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..._data.box import Box
from ..._linalg.spaces.vectors import EPS, Vector
from .stencil import Stencil

# Each round compares two widths, whose truncation errors differ by this factor.
_CONTRAST = 16.0
_ROUNDS = 6
# The truncation error to aim for, as a share of the error that noise causes.
_BALANCED = 0.7
# The least such share that can be told from noise.
_SEEN = 0.2
# No width exceeds this share of a variable's size.
_WIDEST = 0.1
# A variable whose width falls this far below the usual one has a scale of its own.
_NARROW = 1 / 30
# It holds until some variable has moved by this share of its size.
_REACH = 1e-2


@dataclass(frozen=True, eq=False)
class Calibration:
    x: Vector
    order: int
    noise: Vector
    precision: float  # The noise as a share of the values.
    lengths: Vector  # A variable's size is |x|, or this if that is more.
    shares: Vector  # The widths, per size.
    inflation: Vector  # The whole error, per error that noise causes.
    is_narrow: np.ndarray  # Whether a variable has a scale of its own.
    is_replicated: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the usual widths would have done."""
        return self.precision <= 1e3 * EPS and not self.is_narrow.any()

    def replicated(self, disagreement: Any, noise: Vector, gains: Vector) -> "Calibration":
        """With errors no less than two passes at other widths differ by. Noise may grow with the distance from x."""
        shares = _largest_in_columns(disagreement, 1 / (noise + 1e-300)) / np.where(gains > 0, gains, 1.0)
        return replace(self, inflation=self.inflation * np.maximum(shares, 1.0), is_replicated=True)

    def sizes(self, x: Vector) -> Vector:
        return np.maximum(abs(x), self.lengths)

    def holds_at(self, x: Vector) -> bool:
        return bool((abs(x - self.x) <= _REACH * self.sizes(self.x)).all())


def _largest_in_columns(matrix: Any, weights: Vector) -> Vector:
    if scipy.sparse.issparse(matrix):
        return (scipy.sparse.diags_array(weights) @ abs(matrix)).max(axis=0).toarray().ravel()
    return (weights[:, None] * abs(matrix)).max(axis=0, initial=0.0)


def calibrate(
    slopes: Callable[[Stencil, np.ndarray], Any],
    x: Vector,
    base: Vector,
    noise: Vector,
    lengths: Vector,
    order: int,
    box: Box | None,
) -> Calibration:
    """`slopes` gives the Jacobian's columns in a mask, by a stencil."""
    sizes, ratio, power = np.maximum(abs(x), lengths), _CONTRAST ** (1 / order), 1 / (order + 1)
    precision = max(float((noise / (abs(base) + 1e3 * noise + 1e-300))[base != 0].max(initial=0.0)), EPS)
    least, most = 100 * EPS * abs(x) + 1e-16 * lengths, _WIDEST * sizes
    widths = np.minimum(precision**power * sizes, most)
    best, inflation, wanted = widths, np.full(x.size, np.inf), np.ones(x.size, bool)
    for _ in range(_ROUNDS):
        wide = Stencil(x, ratio * widths, order, box)
        coarse = slopes(wide, wanted)
        narrow = wide.narrowed(ratio)
        truncation = _largest_in_columns(coarse - slopes(narrow, wanted), 1 / (noise + 1e-300)) / (_CONTRAST - 1)
        found, gains = abs(narrow.steps), narrow.gains
        share = truncation / np.where(gains > 0, gains, 1.0)
        factors = np.where(share < _SEEN, 4.0, np.maximum((_BALANCED / np.maximum(share, _SEEN)) ** power, 1e-3))
        is_done = (factors > 0.5) & (factors < 2) | (factors > 1) & ((found < widths / 2) | (widths >= most))
        is_better = wanted & ((factors > 0.5) | ((1 + share) * best < inflation * found))
        best, inflation = np.where(is_better, found, best), np.where(is_better, 1 + share, inflation)
        widths = np.clip(factors * found, least, most)
        if not (wanted := wanted & ~is_done).any():
            break
    is_narrow = (best > 0) & (best < _NARROW * EPS**power * sizes)
    lengths = np.where(is_narrow, np.where(x != 0, 1e-3 * abs(x), best / EPS**power), lengths)
    shares = np.where(best > 0, best / np.maximum(abs(x), lengths), EPS**power)
    return Calibration(x, order, noise, precision, lengths, shares, np.minimum(inflation, 1e100), is_narrow)
