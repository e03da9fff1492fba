"""The factorisation of a sparse matrix that is not symmetric, but needs no pivoting in a symmetric order.

SuperLU would order the matrix every time, and is two to five times as slow on the rest.
"""

import numpy as np

from ..kernels.loading import compiled
from ..spaces.vectors import Vector
from ..spaces.work import Work
from .analysis import with_room
from .ldl import SymmetricPattern


class UnsymmetricFactors:
    """L D U. A zero pivot makes the solutions infinite, so the caller must test one."""

    def __init__(self, pattern: SymmetricPattern, data: Vector, is_below: np.ndarray, work: Work) -> None:
        """`is_below` marks the entries of `data` that `pattern` has mirrored."""
        work.counts.factorisations += 1
        analysis, kernels = pattern.analysis, compiled("unsymmetric")
        size, fronts, width = analysis.position.size, analysis.children.size, int(analysis.widths.max())
        values = (np.bincount(pattern.slots, data * side, pattern.indices.size) for side in (~is_below, is_below))
        matrix, tree = (
            (pattern.indptr, pattern.indices, *values),
            (analysis.starts, analysis.children, analysis.parents),
        )
        self._triangles: tuple[Vector, ...] = np.empty(analysis.entries + 1), np.empty(analysis.entries + 1)
        self._rest = np.empty(analysis.widths.sum(), np.uint32), np.empty((fronts, 2), np.int64), np.empty((size, 2))
        self._position, self._ones, self._widest = analysis.position, np.ones(size), width
        lists, at = (
            (np.full(size, -1, np.int64), np.empty(size, np.uint64), np.empty((fronts, 3), np.int64)),
            np.zeros(7, np.int64),
        )
        stack, room = np.empty(width * width), np.empty(width * width)
        scratch = np.empty(2 * kernels.PANEL * width + kernels.TILE**2)
        while at[0] < fronts:
            work.check_time()
            if kernels.factorise(matrix, tree, (*self._triangles, *self._rest), (*lists, stack, room, scratch), at):
                stack = with_room(stack, at[2] + width * width)
        widths, pivots = self._rest[1].T
        self._triangles = tuple(each[: np.sum(pivots * (2 * widths - pivots - 1)) // 2] for each in self._triangles)
        self._rest = self._rest[0][: widths.sum()], *self._rest[1:]

    def estimate(self, rhs: Vector, transpose: bool = False) -> Vector:
        """The solution without refinement."""
        kernels, x, out = compiled("triangular"), np.empty(rhs.size), np.empty(rhs.size)
        kernels.scatter(np.ascontiguousarray(rhs), self._ones, self._position, x)
        lower, upper = self._triangles[:: -1 if transpose else 1]
        kernels.forward(lower, *self._rest, x, scratch := np.empty(self._widest))
        kernels.backward(upper, *self._rest[:2], x, scratch)
        kernels.gather(x, self._ones, self._position, out)
        return out
