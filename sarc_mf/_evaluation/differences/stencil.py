"""One pass of differences over all variables, at given widths.

SciPy's public `approx_fprime` has neither central differences, nor bounds, nor sparsity.
"""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._data.box import Box
from ..._linalg.recovery.colouring import Colouring
from ..._linalg.spaces.vectors import Map, Vector
from ..._linalg.spaces.work import NonFinite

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
