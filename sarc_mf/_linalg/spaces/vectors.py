"""Vector updates, compiled for long vectors and in NumPy for short ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.loading import COMPILED_SIZE, compiled
from ..kernels.threads import SHARED_SIZE, entrywise

Vector = NDArray[np.float64]
Map = Callable[[Vector], Vector]
Index = slice | NDArray[np.intp]
SparseMatrix = Any  # scipy.sparse.csr_array in canonical form; SciPy ships no types.

EPS = float(np.finfo(np.float64).eps)
# So many entries of a few vectors stay in the second-level cache.
PIECE = 16_000


def axpby(a: float, x: Vector, b: float, y: Vector) -> None:
    """y = a x + b y, in place."""
    if y.size >= COMPILED_SIZE:
        entrywise(compiled().axpby, y.size, float(a), x, float(b), y)
    else:
        if b != 1:
            y *= b
        y += a * x


def combined(function: np.ufunc, x: Vector, other: Vector | float, out: Vector | None = None) -> Vector:
    """An arithmetic function of two arguments, on all threads."""
    if x.size < SHARED_SIZE:
        return function(x, other, out)
    out = np.empty(x.size) if out is None else out
    entrywise(function, x.size, x, other, out)
    return out


def copied(x: Vector) -> Vector:
    """On all threads, which also share the cost of fresh pages."""
    if x.size < SHARED_SIZE:
        return x.copy()
    entrywise(np.copyto, x.size, out := np.empty(x.size), x)
    return out


def are_equal(x: np.ndarray, y: np.ndarray) -> bool:
    """Arrays that differ usually show it in a sample."""
    if x is y or x.shape != y.shape or x.size < PIECE:
        return x is y or np.array_equal(x, y)
    return np.array_equal(x[::997], y[::997]) and all(entrywise(np.array_equal, x.size, x, y))


def in_pieces(function: Callable[..., tuple[Any, ...]], *arrays: Any) -> tuple[Any, ...]:
    """An entrywise function of long arrays, taken in pieces whose temporaries stay in the cache. Scalars pass whole."""
    size = arrays[0].size
    if size <= 2 * PIECE:
        return function(*arrays)
    results: list[Any] = []
    for start in range(0, size, PIECE):
        part = slice(start, start + PIECE)
        found = function(*(each[part] if isinstance(each, np.ndarray) else each for each in arrays))
        results = results or [np.empty(size, each.dtype) for each in found]
        for result, each in zip(results, found, strict=True):
            result[part] = each
    return tuple(results)
