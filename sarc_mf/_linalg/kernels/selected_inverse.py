"""The diagonal of an inverse from sparse factors (Takahashi, Fagan and Chin, 1973). SciPy has only solves."""

import numpy as np

from .basic import Array
from .loading import kernel


@kernel(reorder=False)
def inverse_diagonal(starts: Array, rows: Array, values: Array, pivots: Array) -> Array:
    """For L D Lᵀ, where the arrays hold L's columns below its unit diagonal. Only that pattern is filled."""
    diagonal, inverse = 1.0 / pivots, np.zeros(values.size)
    places = np.full(pivots.size, -1, np.int64)
    for j in range(pivots.size - 1, -1, -1):
        for own in range(starts[j], starts[j + 1]):
            places[rows[own]] = own
        for own in range(starts[j], starts[j + 1]):
            k = rows[own]
            inverse[own] -= values[own] * diagonal[k]
            for entry in range(starts[k], starts[k + 1]):
                other = places[rows[entry]]
                if other >= 0:
                    inverse[other] -= values[own] * inverse[entry]
                    inverse[own] -= values[other] * inverse[entry]
        for own in range(starts[j], starts[j + 1]):
            diagonal[j] -= values[own] * inverse[own]
            places[rows[own]] = -1
    return diagonal
