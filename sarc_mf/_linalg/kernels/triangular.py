"""Kernels on sparse factors: solves, and the diagonal of the inverse (Takahashi, Fagan and Chin, 1973)."""

import numpy as np

from .basic import Array
from .loading import kernel

# Unsigned, as the indices are. Four columns of a front are taken in one pass, which shares the cost of a short loop.
_ONE, _TWO, _THREE, _FOUR = (np.uint64(k) for k in (1, 2, 3, 4))


@kernel(reorder=True, allocates=False)
def forward(lower: Array, names: Array, shapes: Array, inverse: Array, x: Array, part: Array) -> None:
    """Overwrite x with (L D)⁻¹ x. `part` is scratch, as long as the largest front."""
    stored = named = done = np.uint64(0)
    for s in range(shapes.shape[0]):
        size, count = np.uint64(shapes[s, 0]), np.uint64(shapes[s, 1])
        if count == _ONE:  # Most fronts are leaves with one pivot, and gain nothing from a dense copy.
            factor = x[names[named]]
            for j in range(size - _ONE):
                x[names[named + _ONE + j]] -= factor * lower[stored + j]
            x[names[named]] = inverse[done, 0] * factor
            stored, named, done = stored + size - _ONE, named + size, done + _ONE
            continue
        for i in range(size):
            part[i] = x[names[named + i]]
        for block in range(count // _FOUR):
            k = block * _FOUR
            rest = size - k - _FOUR
            a = stored + _THREE  # Where each column leaves the triangle.
            b = a + rest + _TWO
            c = b + rest + _ONE
            d = c + rest
            xa = part[k]
            xb = part[k + _ONE] - xa * lower[stored]
            xc = part[k + _TWO] - xa * lower[a - _TWO] - xb * lower[b - _TWO]
            xd = part[k + _THREE] - xa * lower[a - _ONE] - xb * lower[b - _ONE] - xc * lower[c - _ONE]
            part[k + _ONE], part[k + _TWO], part[k + _THREE] = xb, xc, xd
            for j in range(rest):
                part[k + _FOUR + j] -= xa * lower[a + j] + xb * lower[b + j] + xc * lower[c + j] + xd * lower[d + j]
            stored = d + rest
        for last in range(count - count % _FOUR, count):
            factor, rest = part[last], last + _ONE
            for j in range(size - rest):
                part[rest + j] -= factor * lower[stored + j]
            stored += size - rest
        for i in range(count, size):
            x[names[named + i]] = part[i]
        above = 0.0
        for i in range(count):
            coupling = inverse[done + i, 1]
            below = coupling * part[i + _ONE] if coupling else 0.0
            x[names[named + i]], above = inverse[done + i, 0] * part[i] + below + above, coupling * part[i]
        named, done = named + size, done + count


@kernel(reorder=True, allocates=False)
def backward(upper: Array, names: Array, shapes: Array, x: Array, part: Array) -> None:
    """Overwrite x with U⁻¹ x, from Uᵀ. The first two arrays end where their entries do."""
    stored, named = np.uint64(upper.size), np.uint64(names.size)
    for s in range(shapes.shape[0] - 1, -1, -1):
        size, count = np.uint64(shapes[s, 0]), np.uint64(shapes[s, 1])
        named -= size
        if count == _ONE:
            stored, total = stored - size + _ONE, 0.0
            for j in range(size - _ONE):
                total += x[names[named + _ONE + j]] * upper[stored + j]
            x[names[named]] -= total
            continue
        for i in range(size):
            part[i] = x[names[named + i]]
        for back in range(count % _FOUR):
            rest, total = count - back, 0.0
            stored -= size - rest
            for j in range(size - rest):
                total += part[rest + j] * upper[stored + j]
            part[rest - _ONE] -= total
        for block in range(count // _FOUR):
            k = (count // _FOUR - _ONE - block) * _FOUR
            rest = size - k - _FOUR
            d = stored - rest
            c = d - rest
            b = c - rest - _ONE
            a = b - rest - _TWO
            xa, xb, xc, xd = part[k], part[k + _ONE], part[k + _TWO], part[k + _THREE]
            for j in range(rest):
                known = part[k + _FOUR + j]
                xa, xb = xa - known * upper[a + j], xb - known * upper[b + j]
                xc, xd = xc - known * upper[c + j], xd - known * upper[d + j]
            stored = a - _THREE
            xc -= xd * upper[c - _ONE]
            xb -= xd * upper[b - _ONE] + xc * upper[b - _TWO]
            xa -= xd * upper[a - _ONE] + xc * upper[a - _TWO] + xb * upper[stored]
            part[k], part[k + _ONE], part[k + _TWO], part[k + _THREE] = xa, xb, xc, xd
        for i in range(count):
            x[names[named + i]] = part[i]


@kernel(reorder=False, allocates=False)
def equilibrate(upper: tuple[Array, Array, Array], scale: Array, sweeps: int, factors: Array) -> None:
    """Scale a symmetric matrix in place, until the largest entry of each row is near 1 (Ruiz, 2001).

    `factors` is scratch.
    """
    indptr, indices, data = upper
    for _ in range(sweeps):
        for i in range(scale.size):
            factors[i] = 0.0
        for i in range(scale.size):
            largest = factors[i]  # Its column is complete, as only rows above reach it.
            for k in range(indptr[i], indptr[i + 1]):
                size = abs(data[k]) * scale[i] * scale[indices[k]]
                largest, factors[indices[k]] = max(largest, size), max(factors[indices[k]], size)
            factors[i] = largest
        for i in range(scale.size):
            scale[i] /= np.sqrt(factors[i] if factors[i] else 1.0)
    for i in range(scale.size):
        for k in range(indptr[i], indptr[i + 1]):
            data[k] *= scale[i] * scale[indices[k]]


@kernel(reorder=False, allocates=False)
def subtract_product(upper: tuple[Array, Array, Array], x: Array, out: Array) -> None:
    """out −= A x, for the symmetric A whose upper triangle is given."""
    indptr, indices, data = upper
    for i in range(x.size):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += data[k] * x[indices[k]]
            if indices[k] != i:
                out[indices[k]] -= data[k] * x[i]
        out[i] -= total


@kernel(reorder=False, allocates=False)
def scatter(x: Array, scale: Array, position: Array, out: Array) -> None:
    for i in range(x.size):
        out[position[i]] = scale[i] * x[i]


@kernel(reorder=False, allocates=False)
def gather(x: Array, scale: Array, position: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = scale[i] * x[position[i]]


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
