"""What is left of an operator once an estimate of it is taken off."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..operators.base import Operator
from ..operators.patterns import with_data
from ..spaces.vectors import SparseMatrix, Vector

# An error is put down to rounding up to this multiple of the operator's precision ...
_MARGIN = 10.0
# ... and up to this share anyway.
_LEAST_TOLERANCE = 1e-12


def _row_sizes(matrix: SparseMatrix) -> Vector:
    """Those of the terms that a product sums, if its vector's entries are about 1."""
    return with_data(matrix, abs(matrix.data)) @ np.ones(matrix.shape[1])


def rough(rng: np.random.Generator, size: int) -> Vector:
    """Random signs, with sizes between ½ and 1."""
    entries = rng.uniform(-0.5, 0.5, size)
    return entries + np.copysign(0.5, entries)


def is_entry(line: Vector) -> np.ndarray:
    """A mask for a row or column. A transform spreads its rounding errors, so the largest entry sets a floor."""
    sizes = abs(line)
    return sizes > 1e-14 * sizes.max()


def measured_tolerance(operator: Operator, vector: Vector, image: Vector) -> float:
    """The relative error that rounding could explain, from how far one more product is from proportion."""
    rows = np.flatnonzero(image)[:: 1 + image.size // 2000]
    errors = abs(operator.apply(0.7 * vector)[rows] / (0.7 * image[rows]) - 1)
    return max(_MARGIN * float(np.quantile(errors, 0.75)) if rows.size else 0.0, _LEAST_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Remainder:
    """A − `estimate`. Random products that serve nothing else tell what is still unexplained."""

    operator: Operator
    estimate: SparseMatrix
    tolerance: float
    tests: tuple[tuple[Vector, Vector], ...]  # A vector and its image: under A, and then under Aᵀ if that is needed.

    @cached_property
    def _by_column(self) -> SparseMatrix:
        return self.estimate.tocsc()

    def transposed(self) -> Self:
        (m, n), given = self.operator.shape, self.operator
        adjoint = Operator((n, m), given.adjoint, given.apply)
        return type(self)(adjoint, self.estimate.T, self.tolerance, self.tests[::-1])

    def with_entries(self, sparse: SparseMatrix) -> Self:
        return replace(self, estimate=sparse)

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: Vector) -> Self:
        """With these entries added to the estimate. Where they cancel an earlier mistake, no entry is left."""
        found = scipy.sparse.csr_array((values, (rows, columns)), shape=self.operator.shape)
        if not self.estimate.nnz:
            return self.with_entries(found)
        total = scipy.sparse.csr_array(self.estimate) + found
        if values.size:
            sums = total[rows, columns]
            if (junk := (sums != 0) & (abs(sums) <= 10 * self.tolerance * abs(values))).any():
                total -= scipy.sparse.csr_array((sums[junk], (rows[junk], columns[junk])), shape=total.shape)
        return self.with_entries(total)

    def unexplained_rows(self) -> np.ndarray:
        """As a mask."""
        vector, image = self.tests[0]
        if not self.estimate.nnz:
            return image != 0
        error = self.estimate @ vector
        error -= image
        return np.abs(error, out=error) > self.tolerance * _row_sizes(self.estimate)

    def is_explained(self) -> bool:
        return not (self.unexplained_rows().any() or (self.tests[1:] and self.transposed().unexplained_rows().any()))

    def combined(self, columns: np.ndarray, weights: Vector) -> tuple[Vector, Vector]:
        """Its products with the rows of `weights` on some columns, and the noise in each row of those."""
        m, n = self.operator.shape
        images = np.empty((len(weights), m))
        for image, each in zip(images, weights, strict=True):
            vector = np.zeros(n)
            vector[columns] = each
            image[:] = self.operator.apply(vector)
        noise = abs(images[0])
        if self.estimate.nnz:
            part = self._by_column[:, columns]
            for image, each in zip(images, weights, strict=True):
                image -= part @ each
            noise += _row_sizes(part)
        noise *= self.tolerance
        return images, noise

    def column(self, index: int) -> Vector:
        """With zeros for what is noise."""
        (image,), noise = self.combined(np.array([index]), np.ones((1, 1)))
        image[abs(image) <= noise] = 0.0
        return image
