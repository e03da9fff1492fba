"""The numba kernels. Reach them through `vectors.compiled`, which imports this module on first use.

They are hand-written because NumPy cannot fuse passes over memory, BLAS wakes threads for short
loops, and pyamg's cycle is slower (docs/performance.md has the ratios). Index arrays are unsigned,
which spares numba its test for negative indices. Sums are this process's share only: callers go
through a `Space`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Entries of a vector that stay in the first-level cache while a basis streams past.
_CHUNK = 2048


def _kernel(*, reorder: bool) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call. `reorder` lets sums be vectorised, which pays only in long loops."""
    flags = {"contract", "reassoc"} if reorder else {"contract"}

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"fastmath": flags, "nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(function)  # type: ignore[call-overload]
        except RuntimeError:  # No writable cache folder: compile in every process.
            return numba.njit(**options)(function)  # type: ignore[call-overload]

    return decorate


@_kernel(reorder=True)
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@_kernel(reorder=False)
def axpby(a: float, x: Array, b: float, y: Array) -> None:
    """y = a x + b y."""
    for i in range(x.size):
        y[i] = a * x[i] + b * y[i]


@_kernel(reorder=True)
def krylov_update(step: float, direction: Array, image: Array, solution: Array, residual: Array) -> float:
    """Move a solution and its residual along a direction; return the residual's sum of squares."""
    total = 0.0
    for i in range(solution.size):
        solution[i] += step * direction[i]
        value = residual[i] - step * image[i]
        residual[i] = value
        total += value * value
    return total


@_kernel(reorder=True)
def row_dots(rows: Array, x: Array, out: Array) -> None:
    """out += rows @ x."""
    for start in range(0, x.size, _CHUNK):
        piece = x[start : start + _CHUNK]
        for k in range(rows.shape[0]):
            row = rows[k, start : start + _CHUNK]
            total = 0.0
            for i in range(piece.size):
                total += row[i] * piece[i]
            out[k] += total


@_kernel(reorder=False)
def add_rows(rows: Array, weights: Array, out: Array) -> None:
    """out += weights @ rows."""
    for start in range(0, out.size, _CHUNK):
        piece = out[start : start + _CHUNK]
        for k in range(rows.shape[0]):
            row = rows[k, start : start + _CHUNK]
            weight = weights[k]
            for i in range(piece.size):
                piece[i] += weight * row[i]


@_kernel(reorder=False)
def csr_product(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """out = A x."""
    for i in range(out.size):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += data[k] * x[indices[k]]
        out[i] = total


@_kernel(reorder=False)
def csr_adjoint(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """out += Aᵀ x."""
    for i in range(x.size):
        value = x[i]
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k] * value


@_kernel(reorder=False)
def split_rows(
    matrix: tuple[Array, Array, Array],
    order: Array,
    position: Array,
    scale: float,
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
) -> None:
    """Fill `lower` and `upper` with the strict triangles of scale·A, renumbered by `order`.

    `position` is the inverse of `order`. The outputs must have room for every entry.
    """
    indptr, indices, data = matrix
    below = above = 0
    for i in range(order.size):
        row = order[i]
        for k in range(indptr[row], indptr[row + 1]):
            j = position[indices[k]]
            if j < i:
                lower[1][below] = j
                lower[2][below] = scale * data[k]
                below += 1
            elif j > i:
                upper[1][above] = j
                upper[2][above] = scale * data[k]
                above += 1
        lower[0][i + 1] = below
        upper[0][i + 1] = above


@_kernel(reorder=False)
def gather(x: Array, order: Array, scale: float, offset: float, out: Array) -> None:
    """out = scale·x[order] + offset, in the precision of `out`."""
    for i in range(order.size):
        out[i] = scale * x[order[i]] + offset


@_kernel(reorder=False)
def descend(
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
    inverse_diagonal: Array,
    prolongation: tuple[Array, Array, Array],
    rhs: Array,
    x: Array,
    coarse_rhs: Array,
) -> None:
    """One forward Gauss-Seidel sweep from zero, then restrict the residual.

    After that sweep the residual is −U x, so the pair costs one pass over the matrix.
    """
    indptr, indices, data = lower
    for i in range(x.size):
        total = rhs[i]
        for k in range(indptr[i], indptr[i + 1]):
            total -= data[k] * x[indices[k]]
        x[i] = total * inverse_diagonal[i]
    for i in range(coarse_rhs.size):
        coarse_rhs[i] = 0
    indptr, indices, data = upper
    starts, columns, weights = prolongation
    for i in range(x.size):
        if indptr[i] == indptr[i + 1]:
            continue
        total = x.dtype.type(0)
        for k in range(indptr[i], indptr[i + 1]):
            total -= data[k] * x[indices[k]]
        for k in range(starts[i], starts[i + 1]):
            coarse_rhs[columns[k]] += weights[k] * total


@_kernel(reorder=False)
def ascend(
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
    inverse_diagonal: Array,
    prolongation: tuple[Array, Array, Array],
    rhs: Array,
    x: Array,
    coarse_x: Array,
) -> None:
    """Add the coarse correction, then one backward Gauss-Seidel sweep."""
    indptr, indices, data = upper
    starts, columns, weights = prolongation
    for i in range(x.size):
        total = x[i]
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * coarse_x[columns[k]]
        x[i] = total
    lower_indptr, lower_indices, lower_data = lower
    for i in range(x.size - 1, -1, -1):
        total = rhs[i]
        for k in range(lower_indptr[i], lower_indptr[i + 1]):
            total -= lower_data[k] * x[lower_indices[k]]
        for k in range(indptr[i], indptr[i + 1]):
            total -= data[k] * x[indices[k]]
        x[i] = total * inverse_diagonal[i]
