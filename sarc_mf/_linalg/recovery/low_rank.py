"""The low-rank part of an operator whose rows are full, from a few of its rows and columns.

Most entries of a few rows lie in one small subspace, and the sparse part shows as scattered outliers.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..spaces.vectors import Vector
from .remainder import Estimate, Remainder, is_entry

MOST_RANK = 15
# There are this many more samples than the rank, by which to tell outliers.
_SPARE = 5
# The subspace is the best of this many, each from a random choice of places.
_TRIALS = 40
# It must hold this share of all places.
_HELD = 0.7
# The fit's error may be this multiple of a product's.
_SLACK = 10.0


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
