"""Vector updates, compiled for long vectors and in NumPy for short ones."""

import functools
import importlib
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Map = Callable[[Vector], Vector]
Index = slice | NDArray[np.intp]
SparseMatrix = Any  # scipy.sparse.csr_array in canonical form; SciPy ships no types.

EPS = float(np.finfo(np.float64).eps)

# Below this length a kernel saves less than its loading costs, so small problems never touch numba.
COMPILED_SIZE = 4000


def import_quietly(name: str) -> ModuleType:
    """Import a heavy dependency without letting it edit the caller's warning filters."""
    with warnings.catch_warnings():
        return importlib.import_module(name)


@functools.cache
def compiled(module: str = "kernels") -> ModuleType:
    """A module of numba kernels."""
    return import_quietly(f"{__package__}.{module}")


def axpby(a: float, x: Vector, b: float, y: Vector) -> None:
    """y = a x + b y, in place."""
    if y.size >= COMPILED_SIZE:
        compiled().axpby(float(a), x, float(b), y)
    else:
        y *= b
        y += a * x
