"""The compiled kernels, each against the library routine that it replaces."""

import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyamg
import scipy.sparse

from sarc_mf._linalg.multigrid.cycle import Multigrid
from sarc_mf._linalg.operators.base import MatrixOperator
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import Work


class Kernel(NamedTuple):
    ours: Callable[[], Any]
    library: Callable[[], Any]
    traffic: int  # Bytes that one call must move at the least; 0 where that is not the limit.


def seconds(function: Callable[[], Any]) -> float:
    function()
    return min(timeit.repeat(function, number=2, repeat=7)) / 2


def kernels(size: int) -> dict[str, Kernel]:
    """On the five-point Laplacian with size² rows."""
    matrix = scipy.sparse.csr_array(pyamg.gallery.poisson((size, size)))
    n, operator = size * size, MatrixOperator(matrix)
    space, (p, q, x, r) = Space(n), np.random.default_rng(0).standard_normal((4, n))
    sweeps = {
        f"{when}smoother": ("gauss_seidel", {"sweep": way}) for when, way in (("pre", "forward"), ("post", "backward"))
    }

    def hierarchy() -> Any:
        return pyamg.ruge_stuben_solver(matrix, max_coarse=200, **sweeps)

    def numpy_update() -> float:
        np.add(x, 1e-9 * p, out=x)
        np.subtract(r, 1e-9 * q, out=r)
        return np.linalg.norm(r)

    cycle, theirs = Multigrid(matrix, Work()), hierarchy().aspreconditioner()
    product = 12 * matrix.nnz + 20 * n
    # Each matrix's triangles twice, both transfers once, and ten passes over a vector.
    triangles, transfers = (
        sum(a.nbytes for each in two for a in each) for two in (cycle._matrices[:2], cycle._matrices[2:])
    )
    cycle_traffic = 32 * n + 2 * triangles + transfers + 10 * cycle._vectors[0].nbytes
    return {
        "V-cycle": Kernel(lambda: cycle.apply(p), lambda: theirs @ p, cycle_traffic),
        "set-up": Kernel(lambda: Multigrid(matrix, Work()), hierarchy, 0),
        "product": Kernel(lambda: operator.apply(p), lambda: matrix @ p, product),
        "adjoint": Kernel(lambda: operator.adjoint(p), lambda: matrix.T @ p, product),
        "Krylov update": Kernel(lambda: space.krylov_update(1e-9, p, q, x, r), numpy_update, 48 * n),
    }


def bandwidth() -> float:
    """Bytes a second that one core moves in NumPy's `a += b`, on arrays far larger than the cache."""
    a, b = np.ones((2, 60_000_000))
    return 3 * a.nbytes / seconds(lambda: np.add(a, b, out=a))


class _Kernels:
    param_names = ["kernel"]
    params = ["V-cycle", "set-up", "product", "adjoint", "Krylov update"]
    size: int

    def setup(self, name: str) -> None:
        self.kernel = kernels(self.size)[name]
        self.kernel.ours()

    def time_kernel(self, name: str) -> None:
        self.kernel.ours()

    def track_speedup(self, name: str) -> float:
        return seconds(self.kernel.library) / seconds(self.kernel.ours)


class Small(_Kernels):
    size = 128


class Large(_Kernels):
    size = 1024
