"""Bounds that are written as constraints, such as `lambda x: x` for x ≥ 0.

They often mark the edge of the objective's domain. A difference across that edge is meaningless, and so is a step.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse

from .._data.box import Box
from .._data.records import Summary
from .._data.saved import Record, Saved
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, SparseMatrix, Vector
from .._linalg.spaces.work import NonFinite

# A row is a bound if its slope predicts where it meets its limit, to this share of the way ...
_LINEAR = 1e-6
# ... while the other variables move by this share of their sizes.
_SHAKE = 0.01


@dataclass(frozen=True, eq=False)
class ImpliedBounds:
    """Each array has a row for the lower bounds, and one for the upper ones."""

    values: Vector
    rows: np.ndarray  # The constraint that implies each, or −1.
    slopes: Vector

    @classmethod
    def found(
        cls, constraints: Callable[[Vector], Vector], jacobian: SparseMatrix, x: Vector, box: Box, row_bounds: Box
    ) -> Self:
        """It takes one value of the constraints for each side that has candidates."""
        jacobian, c = scipy.sparse.csr_array(jacobian, copy=True), constraints(x)
        jacobian.eliminate_zeros()
        single = np.flatnonzero((np.diff(jacobian.indptr) == 1) & (row_bounds.lower < row_bounds.upper))
        columns, slopes = jacobian.indices[jacobian.indptr[single]], jacobian.data[jacobian.indptr[single]]
        own = cls(np.array([box.lower, box.upper]), np.full((2, x.size), -1), np.ones((2, x.size)))
        shaken = box.towards(x, x + _SHAKE * np.where(x != 0, x, 1.0) * Space(x.size).random(0))
        for side, sign in enumerate((1.0, -1.0)):
            limits = np.where(sign * slopes > 0, row_bounds.lower[single], row_bounds.upper[single])
            edges = x[columns] + (limits - c[single]) / slopes
            is_candidate = (box.lower[columns] < edges) & (edges < box.upper[columns])
            if not is_candidate.any():
                continue
            point = shaken.copy()
            for k in np.flatnonzero(is_candidate)[np.argsort(sign * edges[is_candidate])]:  # The tightest is last.
                point[columns[k]] = edges[k]
            with contextlib.suppress(NonFinite, ArithmeticError, ValueError):
                misses = constraints(point)[single] - limits
                is_bound = is_candidate & (abs(misses) <= _LINEAR * abs(limits - c[single]))
                edges = edges - misses / slopes
                edges[abs(edges) <= 10 * EPS * abs(x[columns])] = 0.0
                places = side, columns[is_bound]
                own.values[places], own.rows[places], own.slopes[places] = (
                    edges[is_bound],
                    single[is_bound],
                    slopes[is_bound],
                )
        is_empty = own.values[0] >= own.values[1]  # The constraints themselves will show that.
        own.values[:, is_empty], own.rows[:, is_empty] = [box.lower[is_empty], box.upper[is_empty]], -1
        return own

    @property
    def box(self) -> Box:
        return Box(*self.values)

    def as_constraints(self, point: Summary) -> Summary:
        """With their multipliers given to the rows that imply them."""
        if point.bound_multipliers is None:
            return point
        z, multipliers = point.bound_multipliers.copy(), point.multipliers.copy()
        for rows, slopes, is_held in zip(self.rows, self.slopes, (z > 0, z < 0), strict=True):
            is_held &= rows >= 0
            multipliers[rows[is_held]] += z[is_held] / slopes[is_held]
            z[is_held] = 0.0
        return replace(point, multipliers=multipliers, bound_multipliers=z)

    def save(self) -> Record:
        values = np.where(self.rows >= 0, self.values, 0.0)
        return {"implied_bounds": values, "implied_rows": self.rows * 1.0, "implied_slopes": self.slopes}

    @classmethod
    def load(cls, saved: Saved, box: Box, count: int) -> Self:
        """`count` is the number of constraints."""
        values, rows, slopes = (
            saved.array(f"implied_{name}", 2, box.lower.size) for name in ("bounds", "rows", "slopes")
        )
        rows = np.clip(rows, -1, count - 1).astype(np.intp)
        return cls(np.where(rows >= 0, values, [box.lower, box.upper]), rows, slopes)
