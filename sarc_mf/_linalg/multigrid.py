"""A compiled V(1,1)-cycle over a hierarchy that pyamg sets up."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .direct import SparseLU
from .operators import narrow_indices, unsigned_csr
from .space import Space
from .vectors import SparseMatrix, Vector, compiled, import_quietly
from .work import SolveFailure, Work

_COARSEST = 200
# Single precision spans this ratio of diagonal entries with room to spare for the vectors.
_SINGLE_RANGE = 1e10
# Added to the unit right-hand side, so that decaying tails never become slow subnormal numbers.
_FLOOR = 1e-22

Triple = tuple[Any, Any, Any]


@dataclass(frozen=True)
class _Level:
    """One level, numbered in the order of its forward sweep."""

    lower: Triple
    upper: Triple
    inverse_diagonal: Any
    prolongation: Triple


def _pyamg_levels(matrix: SparseMatrix, aggregation: bool) -> list[Any]:
    """Neither set-up draws random numbers: local weighting avoids pyamg's spectral-radius estimate."""
    pyamg = import_quietly("pyamg")
    common = {"max_coarse": _COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if aggregation:
                smooth = ("jacobi", {"weighting": "local"})
                solver = pyamg.smoothed_aggregation_solver(
                    matrix.copy(), smooth=smooth, improve_candidates=None, **common
                )
            else:
                strength = ("classical", {"theta": 0.25, "norm": "min"})
                solver = pyamg.ruge_stuben_solver(matrix, strength=strength, interpolation="direct", **common)
        except ValueError as error:
            raise SolveFailure("multigrid set-up failed") from error
    return list(solver.levels)


def _csr(matrix: Any) -> SparseMatrix:
    return narrow_indices(scipy.sparse.csr_array(matrix))


def _sweep_order(level: Any) -> tuple[Any, Any]:
    """The order of the forward sweep, and its inverse.

    Coarse points go first. That smooths better than the natural order, and frees neighbouring rows
    from waiting for each other.
    """
    size = level.A.shape[0]
    coarse = np.asarray(getattr(level, "splitting", np.ones(size)), dtype=bool)
    order = np.concatenate([np.flatnonzero(coarse), np.flatnonzero(~coarse)]).astype(np.uint32)
    position = np.empty_like(order)
    position[order] = np.arange(size, dtype=np.uint32)
    return order, position


def _triangles(matrix: SparseMatrix, order: Any, position: Any, scale: float, dtype: Any) -> list[Triple]:
    parts = [
        (np.zeros(order.size + 1, np.uint32), np.empty(matrix.nnz, np.uint32), np.empty(matrix.nnz, dtype))
        for _ in range(2)
    ]
    compiled().split_rows(unsigned_csr(matrix), order, position, scale, *parts)
    return [(ptr, indices[: ptr[-1]].copy(), data[: ptr[-1]].copy()) for ptr, indices, data in parts]


def _transposed(part: Triple) -> Triple:
    indptr, indices, data = part
    size = indptr.size - 1
    matrix = scipy.sparse.csr_array((data, indices.view(np.int32), indptr.view(np.int32)), shape=(size, size))
    return unsigned_csr(narrow_indices(matrix.T.tocsr()))


class Multigrid:
    """An approximate inverse of a sparse matrix whose diagonal has one sign.

    `apply(rhs, transpose=True)` is the exact transpose of the cycle, up to rounding.
    """

    # A set-up takes about as long as this many preconditioned Krylov iterations.
    setup_cost = 50.0

    def __init__(self, matrix: SparseMatrix, space: Space, work: Work, *, aggregation: bool = False) -> None:
        diagonal = matrix.diagonal()
        sign = float(np.sign(diagonal[0]))
        diagonal *= sign
        if not diagonal.min() > 0 or matrix.indices.dtype != np.int32:
            raise SolveFailure("multigrid needs a diagonal of one sign and 32-bit indices")
        work.counts.multigrid_setups += 1
        self._space, self._work = space, work
        self._scale = sign / diagonal.max()
        dtype = np.float32 if diagonal.max() <= _SINGLE_RANGE * diagonal.min() else np.float64
        levels = _pyamg_levels(matrix if sign > 0 else -matrix, aggregation)
        if len(levels) == 1:
            raise SolveFailure("the matrix does not coarsen")
        orders = [_sweep_order(level) for level in levels]
        self._order, self._position = orders[0]
        self._rhs = [np.zeros(order.size, dtype) for order, _ in orders]
        self._x = [np.zeros(order.size, dtype) for order, _ in orders]
        self.entries = sum(level.A.nnz for level in levels)
        self._coarsest = SparseLU(_csr(levels.pop().A) * abs(self._scale), Work())
        self._levels = []
        for k, (order, position) in enumerate(orders[:-1]):
            level, levels[k] = levels[k], None  # Free each level once it is converted.
            fine = _csr(level.A)
            lower, upper = _triangles(fine, order, position, abs(self._scale), dtype)
            indptr, indices, weights = unsigned_csr(_csr(_csr(level.P)[order]))
            prolongation = (indptr, orders[k + 1][1][indices], weights.astype(dtype))
            inverse = (1 / (abs(self._scale) * fine.diagonal()[order])).astype(dtype)
            self._levels.append(_Level(lower, upper, inverse, prolongation))

    @functools.cached_property
    def _transposed_levels(self) -> list[_Level]:
        return [
            _Level(_transposed(level.upper), _transposed(level.lower), level.inverse_diagonal, level.prolongation)
            for level in self._levels
        ]

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        self._work.counts.v_cycles += 1
        kernels, b, x = compiled(), self._rhs, self._x
        levels = self._transposed_levels if transpose else self._levels
        size = self._space.plain_norm(rhs)
        kernels.gather(rhs, self._order, 1 / size if size else 0.0, _FLOOR, b[0])
        for k, level in enumerate(levels):
            kernels.descend(level.lower, level.upper, level.inverse_diagonal, level.prolongation, b[k], x[k], b[k + 1])
        x[-1][:] = self._coarsest.apply(b[-1].astype(np.float64), transpose)
        for k, level in reversed(list(enumerate(levels))):
            kernels.ascend(level.lower, level.upper, level.inverse_diagonal, level.prolongation, b[k], x[k], x[k + 1])
        out = np.empty(rhs.size)
        kernels.gather(x[0], self._position, size * self._scale, 0.0, out)
        return out
