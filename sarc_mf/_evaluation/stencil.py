"""One pass of differences over all variables, and the widths at which it is as accurate as noise allows.

SciPy's public `approx_fprime` has neither central differences, nor bounds, nor sparsity.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._data.box import Box
from .._linalg.recovery import Colouring
from .._linalg.space import EPS, Map, Vector
from .._linalg.team import NonFinite

# By order: the offsets of the one-sided formula and of the central one, and the weights of the changes there.
_OFFSETS = {1: np.array([[1.0], [1]]), 2: np.array([[1.0, 2], [1, -1]]), 4: np.array([[1.0, 2, 3, 4], [1, -1, 2, -2]])}
_WEIGHTS = {
    1: np.array([[1.0], [1]]),
    2: np.array([[2, -1 / 2], [1 / 2, -1 / 2]]),
    4: np.array([[4, -3, 4 / 3, -1 / 4], [2 / 3, -2 / 3, -1 / 12, 1 / 12]]),
}
_GAINS = {order: np.sqrt((each**2).sum(axis=1) + each.sum(axis=1) ** 2) for order, each in _WEIGHTS.items()}
# Where a function is not finite, the formula turns one-sided, and its step is multiplied by each of these in turn.
_RETREATS = (1.0, -1.0, -1e-3, -1.0, -1e-3, -1.0)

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
# A measurement of noise holds until some variable has moved by this share of its size.
NOISE_HOLDS = 1e-2


def _divisors(steps: Vector) -> Vector:
    """A variable that cannot move has no slope."""
    return steps if np.count_nonzero(steps) == steps.size else np.where(steps != 0, steps, np.inf)


class Stencil:
    """Central where the bounds leave room. Otherwise one-sided: away from a bound, or else from zero."""

    def __init__(self, x: Vector, widths: Vector, order: int, box: Box | None) -> None:
        self.x, self.order, self._box = x, order, box
        self._central = np.ones(x.size, np.intp)
        steps = np.where(x < 0, -widths, widths)
        if box is not None:
            above, below = (box.upper - x) / (2 * order), (x - box.lower) / (2 * order)
            if np.count_nonzero(has_room := np.minimum(above, below) >= widths) < x.size:
                inwards = np.where(above >= below, np.minimum(widths, above), -np.minimum(widths, below))
                steps, self._central = np.where(has_room, steps, inwards), has_room.astype(np.intp)
        self.steps = (x + steps) - x

    def narrowed(self, ratio: float) -> Self:
        other = copy.copy(self)
        other.steps, other._central = (self.x + self.steps / ratio) - self.x, self._central.copy()
        return other

    @property
    def gains(self) -> Vector:
        """The error in each variable's slope, per unit of noise in the values."""
        return _GAINS[self.order][self._central] / abs(_divisors(self.steps))

    def changes(self, function: Map, base: Vector, members: Any) -> Vector:
        """One row for each offset of these variables, which move together."""
        x, retreats = self.x, iter(_RETREATS)
        while True:
            try:
                rows = []
                for offsets in _OFFSETS[self.order][self._central[members]].T:
                    point = x.copy()
                    point[members] += offsets * self.steps[members]
                    rows.append(function(point) - base)
                return np.array(rows)
            except NonFinite:
                if (factor := next(retreats, None)) is None:
                    raise
                self._retreat(members, factor)

    def _retreat(self, members: Any, factor: float) -> None:
        x, steps = self.x, factor * self.steps
        if self._box is not None:
            steps = np.where(self._box.holds(x + 2 * self.order * steps), steps, -steps)
        self._central[members], self.steps[members] = 0, ((x + steps) - x)[members]

    def _columns(self, function: Map, base: Vector, wanted: np.ndarray) -> Iterator[tuple[int, Vector, Vector]]:
        for i in np.flatnonzero(wanted).tolist():
            changes = self.changes(function, base, i)
            yield i, _WEIGHTS[self.order][self._central[i]] @ changes / (self.steps[i] or np.inf), changes[0]

    def _dense(self, function: Map, base: Vector, wanted: np.ndarray) -> tuple[Vector, Vector]:
        x, moves = self.x, (self.steps[:, None] * _OFFSETS[self.order].take(self._central, 0)).tolist()
        values = np.empty((x.size, self.order, base.size))
        values[:] = base
        for i in wanted.nonzero()[0].tolist():
            try:
                for k, move in enumerate(moves[i]):
                    point = x.copy()
                    point[i] += move
                    values[i, k] = function(point)
            except NonFinite:
                self._retreat(i, _RETREATS[0])
                values[i] = base + self.changes(function, base, i)
        values -= base
        weights = _WEIGHTS[self.order].take(self._central, 0) / _divisors(self.steps)[:, None]
        return np.einsum("ik,ikj->ji", weights, values), abs(values[:, 0]).sum(axis=0)

    def slopes(
        self, function: Map, base: Vector, colouring: Colouring | None, sparse: bool, wanted: np.ndarray | None = None
    ) -> tuple[Any, Vector]:
        """The Jacobian, with zeros in the columns that are not `wanted`, and the sum of each row's changes."""
        shape, moved = (base.size, self.x.size), np.zeros(base.size)
        wanted = self.steps != 0 if wanted is None else wanted & (self.steps != 0)
        if colouring is not None:
            pattern, data = colouring.pattern, np.zeros(colouring.pattern.nnz)
            for colour, (entries, rows) in enumerate(colouring.groups):
                if (members := wanted & (colouring.colours == colour)).any():
                    changes, columns = self.changes(function, base, members), pattern.indices[entries]
                    weights, steps = _WEIGHTS[self.order][self._central[columns]], self.steps[columns]
                    data[entries] = (weights * changes.T[rows]).sum(axis=1) / _divisors(steps)
                    moved += abs(changes[0])
            return scipy.sparse.csr_array((data, pattern.indices, pattern.indptr), shape=shape), moved
        if not sparse:
            return self._dense(function, base, wanted)
        places, values, lengths = [np.zeros(0, np.intp)], [np.zeros(0)], np.zeros(shape[1] + 1, np.intp)
        for i, column, change in self._columns(function, base, wanted):
            places.append(np.flatnonzero((column != 0) | (change != 0)))
            values.append(column[places[-1]])
            lengths[i + 1] = places[-1].size
            moved += abs(change)
        arrays = np.concatenate(values), np.concatenate(places), np.cumsum(lengths)
        return scipy.sparse.csc_array(arrays, shape=shape).tocsr(), moved

    def audit(self, function: Map, base: Vector, jacobian: Any) -> tuple[Vector, float]:
        """How far one more difference, along all variables at once, is from the Jacobian's. Also its gain of noise."""
        shares = 0.25 + 0.25 * (np.arange(1, self.x.size + 1) * 0.6180339887 % 1)
        move = (self.x + shares * self.steps) - self.x
        changes = [function(self.x + offset * move) - base for offset in _OFFSETS[self.order][0]]
        return abs(_WEIGHTS[self.order][0] @ changes - jacobian @ move), float(_GAINS[self.order][0])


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
        return bool((abs(x - self.x) <= NOISE_HOLDS * self.sizes(self.x)).all())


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
