"""The numba kernels of block substitution. SciPy's triangular solve cannot stop at a block."""

import numpy as np

from .basic import Array
from .loading import kernel
from .multigrid import Triple


@kernel(reorder=False, allocates=False)
def substitute(below: Triple, inverse_diagonal: Array, x: Array, start: int, stop: int) -> None:
    """Take from some rows of x what the earlier ones give them, and divide by the diagonal."""
    indptr, indices, data = below
    for i in range(np.uint64(start), np.uint64(stop)):
        total = x[i]
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            total -= data[k] * x[indices[k]]
        x[i] = total * inverse_diagonal[i]


@kernel(reorder=False, allocates=False)
def substitute_back(below: Triple, inverse_diagonal: Array, x: Array, start: int, stop: int) -> None:
    """The transpose of `forward`."""
    indptr, indices, data = below
    for count in range(stop - start):
        i = np.uint64(stop - 1 - count)
        x[i] = value = x[i] * inverse_diagonal[i]
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            x[indices[k]] -= data[k] * value
