"""The search for an operator's entries, with no pattern to go by.

Each round probes only the columns that are still unexplained, or through the adjoint the rows, if those are fewer.
So the rounds shrink quickly, and a full row or column ends as one product.

One round of the search for entries: group testing, with the columns hashed into buckets.
A product with signs on one bucket gives a row's unknown entry, if the row has only one there. A second product, whose
weights are a code for each column, tells which column that is, as the quotient of the two results. A quotient that is
no column's code shows that the row had several.

The low-rank part of an operator whose rows are full, from a few of its rows and columns.
Most entries of a few rows lie in one small subspace, and the sparse part shows as scattered outliers.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..spaces.vectors import Vector
from .remainder import Estimate, Remainder, is_entry, rough

# A code has as many levels as leaves rounding below this share of their spacing, and several digits if that is too few.
_RESOLVED = 1e-3
# A quotient whose own noise is above this share is not trusted.
_TRUSTED = 0.03
# What a round costs beside its products, in buckets.
_OVERHEAD = 3

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.

MOST_RANK = 15
# There are this many more samples than the rank, by which to tell outliers.
_SPARE = 5
# The subspace is the best of this many, each from a random choice of places.
_TRIALS = 40
# It must hold this share of all places.
_HELD = 0.7
# The fit's error may be this multiple of a product's.
_SLACK = 10.0

# This many rows are read whole before each round, to see how long they are.
_SAMPLES = 4
# This many full rows or columns are ordinary.
FEW_LINES = 20
# A row is full if it has more entries than this ...
_LONGEST = 500
# ... or than this share of the operator's shorter side.
_LONGEST_SHARE = 0.05
# A search that has not ended after this many rounds is not getting anywhere.
_MOST_ROUNDS = 30
# Where a round finds entries for under this share of the unexplained rows ...
_LEAST_FOUND = 0.01
# ... the noise is taken to be this much larger.
_LOOSER = 4.0
# Products with a larger error cannot be told apart.
_MOST_TOLERANCE = 1e-3


def best_modulus(samples: list[np.ndarray], columns: int) -> int:
    """The number of buckets that isolates most entries for its cost, in sample rows that list their places.

    Places are taken modulo this number. On a grid all rows are alike, and one round then finds everything.
    """
    longest = max(each.size for each in samples)

    def worth(buckets: int) -> float:
        alone = sum(np.count_nonzero(np.bincount(each % buckets) == 1) for each in samples)
        return alone / (_OVERHEAD + (buckets if buckets < columns else buckets / 2))  # A single column needs no code.

    return max([*range(1, min(2 * longest + 3, columns)), columns], key=worth)


def _bucket_entries(remainder: Remainder, bucket: np.ndarray, rng: np.random.Generator) -> Triplets:
    most_levels = max(_RESOLVED / remainder.tolerance, 4.0)
    digits = math.ceil(math.log(bucket.size) / math.log(most_levels))
    levels = math.ceil(bucket.size ** (1 / digits) + 1e-6) if digits else 1
    places, codes = np.arange(bucket.size), np.empty((digits, bucket.size))
    for code in codes:  # The random part makes it unlikely that a mixture passes for a single entry.
        places, digit = np.divmod(places, levels)
        code[:] = (digit + rng.uniform(0.1, 0.9, bucket.size)) / levels
    signs = rng.choice([-1.0, 1.0], bucket.size)
    images, noise = remainder.combined(bucket, np.vstack([signs, signs * codes]))
    rows = np.flatnonzero(abs(images[0]) > (levels / _TRUSTED if digits else 1.0) * noise)
    values, places = images[0, rows], np.zeros(rows.size, np.intp)
    quotients = images[1:, rows] / values
    for quotient in quotients[::-1]:
        places = places * levels + (np.clip(quotient, 0, 1) * levels).astype(np.intp)
    np.minimum(places, bucket.size - 1, out=places)
    alone = (abs(quotients - codes[:, places]) <= noise[rows] / abs(values)).all(axis=0)
    places = places[alone]
    return rows[alone].astype(np.int32), bucket[places].astype(np.int32), values[alone] * signs[places]


def isolated_entries(remainder: Remainder, columns: np.ndarray, buckets: int, rng: np.random.Generator) -> Triplets:
    """The remainder's entries in `columns` that have a bucket to themselves in their row."""
    found = [_bucket_entries(remainder, columns[first::buckets], rng) for first in range(buckets)]
    rows, places, values = (np.concatenate(each) for each in zip(*found, strict=True))
    return rows, places, values


def _subspace(samples: Vector, tolerance: float, rng: np.random.Generator) -> Vector | None:
    """A basis, in columns, for most columns of `samples`; None unless it is far smaller than they are long."""
    filled, count = np.flatnonzero(abs(samples).max(axis=0) > 1e-4), len(samples)
    tests = samples[:, rng.choice(filled, 400)]
    tests /= np.linalg.norm(tests, axis=0)
    best = None
    for _ in range(_TRIALS):
        vectors, sizes, _ = np.linalg.svd(tests[:, rng.choice(400, count + _SPARE)], full_matrices=False)
        basis = vectors[:, sizes > tolerance]
        if basis.shape[1] <= (count - _SPARE if best is None else best.shape[1] - 1):
            errors = np.linalg.norm(tests - basis @ (basis.T @ tests), axis=0)
            best = basis if np.mean(errors <= tolerance) >= _HELD else best
    return best


def _fitted(basis: Vector, samples: Vector, tolerance: float) -> Vector:
    """The coefficients of each column of `samples`. While one does not fit, its worst entry is left out."""
    weights = np.einsum("ij,jk", np.linalg.pinv(basis), samples)
    errors = np.linalg.norm(samples - np.einsum("ij,jk", basis, weights), axis=0)
    places = np.flatnonzero(errors > tolerance * np.linalg.norm(samples, axis=0))[:20_000]
    kept = np.ones((places.size, len(samples)))
    for _ in range(_SPARE):
        bases, values = kept[:, :, None] * basis, kept * samples[:, places].T
        inverses = np.linalg.pinv(bases)
        weights[:, places] = np.einsum("kij,kj->ik", inverses, values)
        misses = values - np.einsum("kij,jk->ki", bases, weights[:, places])
        leverages = np.einsum("kij,kji->ki", bases, inverses)
        kept[np.arange(places.size), np.argmax(misses**2 / np.maximum(1 - leverages, 1e-12), axis=1)] = 0.0
        is_off = np.linalg.norm(misses, axis=1) > tolerance * np.linalg.norm(values, axis=1)
        places, kept = places[is_off], kept[is_off]
    return weights


def with_low_rank_part(
    remainder: Remainder, samples: list[Vector], columns: np.ndarray, longest: int, rng: np.random.Generator
) -> Remainder | None:
    """From full `samples` of its columns, and more from among `columns`. None if the rank is not low."""
    tolerance, basis = _SLACK * remainder.tolerance, None
    for index in rng.permutation(columns)[: MOST_RANK + 2 * _SPARE].tolist():
        if np.count_nonzero(is_entry(sample := remainder.column(index))) > longest:
            samples = [*samples, sample]
            if len(samples) % 4 == 0 and len(samples) > _SPARE:
                stack = np.array(samples)
                stack /= np.partition(abs(stack), -longest)[:, [-longest]]  # An entry that is no outlier.
                if (basis := _subspace(stack, tolerance, rng)) is not None or len(samples) >= MOST_RANK + _SPARE:
                    break
    if basis is None:
        return None
    left, rank = _fitted(basis, stack, tolerance), basis.shape[1]
    # The other factor follows from rows in which each term of this one is well seen.
    weights = np.linalg.norm(left, axis=0) ** 2
    rows = np.unique(rng.choice(weights.size, 20 * (rank + _SPARE), p=weights / weights.sum()))
    chosen = np.zeros(0, np.intp)
    while chosen.size < 2 * rank + _SPARE and rows.size:
        best = scipy.linalg.qr(left[:, rows], mode="r", pivoting=True)[1][:rank]
        chosen, rows = np.append(chosen, rows[best]), np.delete(rows, best)
    transposed, scales = remainder.transposed(), np.sqrt(weights[chosen])[:, None]
    right = _fitted(
        left[:, chosen].T / scales, np.array([transposed.column(i) for i in chosen.tolist()]) / scales, tolerance
    )
    old = remainder.estimate
    return replace(remainder, estimate=Estimate(old.sparse, np.vstack([old.left, left]), np.vstack([old.right, right])))


class NotSparse(Exception):
    """The operator has no sparse copy within the limits."""


def longest_row(shape: tuple[int, int]) -> int:
    return int(np.clip(_LONGEST_SHARE * min(shape), FEW_LINES, _LONGEST))


class Search:
    """It works on the operator or on its transpose, and turns from one to the other."""

    def __init__(self, remainder: Remainder, most_entries: float, rng: np.random.Generator) -> None:
        self._remainder, self._most_entries, self._rng = remainder, most_entries, rng
        self._longest, self._is_transposed = longest_row(remainder.operator.shape), False
        # Rows, and then columns, that have been read whole. Any error that is left in them is noise.
        self._settled = [np.zeros(size, bool) for size in remainder.operator.shape]

    def _turn(self) -> None:
        self._remainder, self._is_transposed = self._remainder.transposed(), not self._is_transposed
        self._settled.reverse()

    def completed(self) -> Remainder:
        """The remainder with an estimate that explains it, or `NotSparse`."""
        for _ in range(_MOST_ROUNDS):
            if self._remainder.tolerance > _MOST_TOLERANCE:
                break
            sides = zip((self._remainder, self._remainder.transposed()), self._settled, strict=True)
            rows, columns = (np.flatnonzero(side.unexplained_rows() & ~settled) for side, settled in sides)
            if not (rows.size or columns.size):
                return self._remainder.transposed() if self._is_transposed else self._remainder
            if 0 < rows.size < columns.size or not columns.size:
                self._turn()
                rows, columns = columns, rows
            self._round(rows, columns)
        raise NotSparse

    def _round(self, rows: np.ndarray, columns: np.ndarray) -> None:
        buckets = columns.size
        if columns.size > _SAMPLES:
            if not (samples := self._short_rows(rows, columns)):
                return
            is_probed = np.zeros(self._settled[1].size, bool)
            is_probed[columns] = True
            if sum(np.count_nonzero(is_probed[each]) for each in samples) < sum(each.size for each in samples) / 2:
                is_probed[:] = True  # These entries are too small to show in their columns.
            places = [(np.cumsum(is_probed) - 1)[each[is_probed[each]]] for each in samples]
            columns = np.flatnonzero(is_probed)
            buckets = best_modulus(places, columns.size)
        found = isolated_entries(self._remainder, columns, buckets, self._rng)
        self._require_room(found[0].size)
        self._remainder = self._remainder.plus(*found)
        if buckets == columns.size:
            self._settled[1][columns] = True
        elif found[0].size <= _LEAST_FOUND * min(rows.size, columns.size):
            self._loosen()

    def _loosen(self) -> None:
        self._remainder = replace(self._remainder, tolerance=_LOOSER * self._remainder.tolerance)

    def _require_room(self, entries: float) -> None:
        estimate = self._remainder.estimate
        if estimate.sparse.nnz + estimate.left.size + estimate.right.size + entries > self._most_entries:
            raise NotSparse

    def _short_rows(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """The unknown entries' columns in a sample of the rows. A sample that is full or empty is dealt with here."""
        remainder, rng = self._remainder, self._rng
        if not rows.size:  # The entries are too small to show in a whole row.
            (image,), noise = remainder.combined(columns, rough(rng, columns.size)[None])
            rows = np.flatnonzero(abs(image) > noise)
        transposed = remainder.transposed()
        samples = [transposed.column(row) for row in rng.choice(rows, min(_SAMPLES, rows.size), replace=False)]
        entries = [np.flatnonzero(is_entry(each)) for each in samples]
        full = [each for each, found in zip(samples, entries, strict=True) if found.size > self._longest]
        if len(full) > 1 or len(full) == len(samples) > 0:
            found = with_low_rank_part(transposed, full, rows, self._longest, rng)
            if found is None or found.estimate.rank > MOST_RANK:
                raise NotSparse
            self._remainder = found.transposed()
            return []
        if not (entries := [each for each in entries if 0 < each.size <= self._longest]):
            self._loosen()
            return []
        self._require_room(rows.size * min(each.size for each in entries) / 2)
        return entries
