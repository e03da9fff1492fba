"""Rows of a Jacobian that are multiples of earlier ones.

Factors take them as they take any dependent rows. Solvers that need a square state block must not see them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..spaces.space import Space
from ..spaces.vectors import Vector

# Two rows are multiples of each other if their products with three random vectors are, to this accuracy.
_PARALLEL = 1e-12


def _images(product: Callable[[Vector], Vector], size: int) -> Vector:
    return np.array([product(Space(size).random(seed)) for seed in range(3)])


@dataclass(frozen=True, eq=False)
class Repeats:
    """Row i is `factors[i]` times the distinct row `sources[i]`, and those are the rows `kept`."""

    kept: np.ndarray
    sources: np.ndarray
    factors: Vector

    @classmethod
    def of(cls, product: Callable[[Vector], Vector], size: int) -> "Repeats | None":
        """From products with a matrix that has `size` columns. None if all its rows are distinct."""
        images = _images(product, size)
        lengths = np.copysign(np.linalg.norm(images, axis=0), images[0])
        if not lengths.all():
            return None
        order = np.argsort(images[0] / lengths)
        is_new = np.append(True, abs(np.diff((images / lengths)[:, order])).max(axis=0) > _PARALLEL)
        if is_new.all():
            return None
        first = np.empty(order.size, np.intp)  # The earliest row of which each is a multiple.
        first[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
        kept, sources = np.unique(first, return_inverse=True)
        return cls(kept, sources, lengths / lengths[first])

    def hold_for(self, product: Callable[[Vector], Vector], size: int) -> bool:
        """Whether another matrix repeats its rows in the same way."""
        image = product(Space(size).random(0))
        error = abs(image - self.spread(image[self.kept]))
        return bool(np.all(error <= _PARALLEL * (abs(image) + abs(self.factors) * abs(image[self.kept]).mean())))

    @cached_property
    def _squares(self) -> Vector:
        return self.summed(self.factors)

    def spread(self, values: Vector) -> Vector:
        """The values of all rows, from those of the distinct ones."""
        return self.factors * values[self.sources]

    def summed(self, multipliers: Vector) -> Vector:
        """The distinct rows' multipliers that have the same effect. It is the transpose of `spread`."""
        return np.asarray(np.bincount(self.sources, self.factors * multipliers), np.float64)

    def mean(self, values: Vector) -> Vector:
        """The values of the distinct rows that fit best."""
        return self.summed(values) / self._squares

    def shared(self, multipliers: Vector) -> Vector:
        """The least multipliers of all rows that have the same effect."""
        return self.spread(multipliers / self._squares)
