"""Vector updates, compiled for long vectors and in NumPy for short ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.loading import COMPILED_SIZE, compiled

Vector = NDArray[np.float64]
Map = Callable[[Vector], Vector]
Index = slice | NDArray[np.intp]
SparseMatrix = Any  # scipy.sparse.csr_array in canonical form; SciPy ships no types.

EPS = float(np.finfo(np.float64).eps)


def axpby(a: float, x: Vector, b: float, y: Vector) -> None:
    """y = a x + b y, in place."""
    if y.size >= COMPILED_SIZE:
        compiled().axpby(float(a), x, float(b), y)
    else:
        if b != 1:
            y *= b
        y += a * x
