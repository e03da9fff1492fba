"""One round of the search for entries: group testing, with the columns hashed into buckets.

A product with signs on one bucket gives a row's unknown entry, if the row has only one there. A second product, whose
weights are a code for each column, tells which column that is, as the quotient of the two results. A quotient that is
no column's code shows that the row had several.
"""

import math

import numpy as np

from .remainder import Remainder

# A code has as many levels as leaves rounding below this share of their spacing, and several digits if that is too few.
_RESOLVED = 1e-3
# A quotient whose own noise is above this share is not trusted.
_TRUSTED = 0.03
# What a round costs beside its products, in buckets.
_OVERHEAD = 3

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.


def best_modulus(samples: list[np.ndarray], columns: int) -> int:
    """The number of buckets that isolates most entries for its cost, in sample rows that list their places.

    Places are taken modulo this number. On a grid all rows are alike, and one round then finds everything.
    """
    longest = max(each.size for each in samples)

    def worth(buckets: int) -> float:
        alone = sum(np.count_nonzero(np.bincount(each % buckets) == 1) for each in samples)
        return alone / (_OVERHEAD + (buckets if buckets < columns else buckets / 2))  # A single column needs no code.

    return max([*range(1, min(2 * longest + 3, columns)), columns], key=worth)


def _bucket_entries(remainder: Remainder, bucket: np.ndarray, rng: np.random.Generator) -> Entries:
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


def isolated_entries(remainder: Remainder, columns: np.ndarray, buckets: int, rng: np.random.Generator) -> Entries:
    """The remainder's entries in `columns` that have a bucket to themselves in their row."""
    found = [_bucket_entries(remainder, columns[first::buckets], rng) for first in range(buckets)]
    rows, places, values = (np.concatenate(each) for each in zip(*found, strict=True))
    return rows, places, values
