"""The numba kernels that solve with multifrontal factors, and scale and refine those solves."""

import numpy as np

from .basic import Array
from .loading import kernel


@kernel(reorder=True, allocates=False)
def forward(lower: Array, names: Array, shapes: Array, inverse: Array, x: Array, part: Array) -> None:
    """Overwrite x with (L D)⁻¹ x. `part` is scratch, as long as the largest front."""
    one = np.uint64(1)
    stored = named = done = np.uint64(0)
    for s in range(shapes.shape[0]):
        size, count = np.uint64(shapes[s, 0]), np.uint64(shapes[s, 1])
        if count == one:  # Most fronts are leaves with one pivot, and gain nothing from a dense copy.
            factor = x[names[named]]
            for j in range(size - one):
                x[names[named + one + j]] -= factor * lower[stored + j]
            x[names[named]] = inverse[done, 0] * factor
            stored, named, done = stored + size - one, named + size, done + one
            continue
        for i in range(size):
            part[i] = x[names[named + i]]
        for k in range(count):
            factor, rest = part[k], k + one
            for j in range(size - rest):
                part[rest + j] -= factor * lower[stored + j]
            stored += size - rest
        for i in range(count, size):
            x[names[named + i]] = part[i]
        above = 0.0
        for k in range(count):
            coupling = inverse[done + k, 1]
            below = coupling * part[k + one] if coupling else 0.0
            x[names[named + k]], above = inverse[done + k, 0] * part[k] + below + above, coupling * part[k]
        named, done = named + size, done + count


@kernel(reorder=True, allocates=False)
def backward(upper: Array, names: Array, shapes: Array, x: Array, part: Array) -> None:
    """Overwrite x with U⁻¹ x, from Uᵀ. The first two arrays end where their entries do."""
    one, stored, named = np.uint64(1), np.uint64(upper.size), np.uint64(names.size)
    for s in range(shapes.shape[0] - 1, -1, -1):
        size, count = np.uint64(shapes[s, 0]), np.uint64(shapes[s, 1])
        named -= size
        if count == one:
            stored, total = stored - size + one, 0.0
            for j in range(size - one):
                total += x[names[named + one + j]] * upper[stored + j]
            x[names[named]] -= total
            continue
        for i in range(size):
            part[i] = x[names[named + i]]
        for back in range(count):
            rest, total = count - back, 0.0
            stored -= size - rest
            for j in range(size - rest):
                total += part[rest + j] * upper[stored + j]
            part[rest - one] -= total
            x[names[named + rest - one]] = part[rest - one]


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
