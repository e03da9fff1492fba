"""Inequalities as equalities: c(x) − s = 0, with the limits on the slacks s."""

import numpy as np
import scipy.sparse

from .._linalg.blocks.gram_space import GramSpace
from .._linalg.operators.base import (
    BlockOperator,
    BorderedOperator,
    MatrixOperator,
    Operator,
    Split,
    blocks_of,
    plus_diagonal,
)
from .._linalg.spaces.space import Space, diagonal_space
from .._linalg.spaces.vectors import SparseMatrix, Vector
from .._model.box import Box

# Dense derivatives stay dense with up to this many slacks, or this many for each variable.
_DENSE_SLACKS, _PER_VARIABLE = 250, 3


class Slacks:
    """The variables z = (x, s). A fixed variable keeps its place, with its derivatives masked."""

    def __init__(self, box: Box, limits: Box, space: Space, rows: Space) -> None:
        self.size, self._everywhere = box.lower.size, space.everywhere
        self.rows = np.flatnonzero(limits.lower < limits.upper)
        self.box = Box(
            *(np.concatenate([a, b[self.rows]]) for a, b in ((box.lower, limits.lower), (box.upper, limits.upper)))
        )
        self._is_sparse = self.rows.size > max(_DENSE_SLACKS, _PER_VARIABLE * self.size)
        self._targets = np.where(limits.lower == limits.upper, limits.lower, 0.0)
        self.free = self.box.lower < self.box.upper
        self._masked, self._any = not space.everywhere(self.free), not rows.everywhere(limits.lower == limits.upper)
        starts = np.searchsorted(self.rows, np.arange(rows.size + 1))
        self._pick = scipy.sparse.csr_array(
            (-np.ones(self.rows.size), np.arange(self.rows.size), starts), shape=(rows.size, self.rows.size)
        )

    def join(self, x: Vector, s: Vector | float = 0.0) -> Vector:
        if not self.rows.size:
            return x
        z = np.empty(x.size + self.rows.size)
        z[: x.size], z[x.size :] = x, s
        return z

    def x(self, z: Vector) -> Vector:
        return z[: self.size] if self.rows.size else z

    def mask(self, z: Vector) -> Vector:
        return z * self.free if self._masked else z

    def residual(self, c: Vector, s: Vector) -> Vector:
        residual = c - self._targets
        residual[self.rows] -= s
        return residual

    def space(self, space: Space, weights: Vector) -> Space:
        """x's space, extended by these weights for the slacks."""
        if not self._any:
            return space
        if not isinstance(space, GramSpace):
            return diagonal_space(self.join(space.diagonal(), weights), space.team)
        gram = self.hessian(space.gram, self.join(np.zeros(self.size), weights), masked=False)
        return space.with_gram(gram, self.join(space.diagonal(), weights))

    def _stored(self, operator: Operator) -> Operator:
        """Beside many slacks, a dense matrix is a small part of a sparse one."""
        if self._is_sparse and isinstance(operator, MatrixOperator) and isinstance(operator.matrix, np.ndarray):
            (m, n), data = operator.shape, operator.matrix.ravel()  # Zeros are stored, so that the pattern stays.
            matrix = scipy.sparse.csr_array((data, np.tile(np.arange(n), m), n * np.arange(m + 1)), (m, n))
            return MatrixOperator(matrix, operator.tally)
        return operator

    def _columns(self, block: Operator, free: np.ndarray, pick: SparseMatrix) -> Operator:
        """A block with its fixed columns zeroed, and then `pick`, which has the slacks' columns for these rows."""
        (m, k), width = block.shape, pick.shape[1]
        if not (self._masked or self._any):
            return block
        block = self._stored(block)
        if isinstance(block, MatrixOperator) and scipy.sparse.issparse(block.matrix):
            data, indices, starts = block.matrix.data, block.matrix.indices, block.matrix.indptr
            data = data * free[indices] if self._masked else data
            if pick.nnz:  # Each goes at the end of its row.
                ends = starts[1:][np.diff(pick.indptr) > 0]
                data, indices = np.insert(data, ends, -1.0), np.insert(indices, ends, k + pick.indices)
                starts = starts + pick.indptr
            return MatrixOperator(scipy.sparse.csr_array((data, indices, starts), (m, k + width)), block.tally)
        if isinstance(block, MatrixOperator):
            return MatrixOperator(np.concatenate([block.matrix * free, pick.toarray()], axis=1), block.tally)
        return Operator(
            (m, k + width),
            lambda v: block.apply(free * v[:k]) + pick @ v[k:],
            lambda w: np.concatenate([free * block.adjoint(w), pick.T @ w]),
            None if block.near is None else self._columns(MatrixOperator(block.near), free, pick).matrix,
        )

    def jacobian(self, jacobian: Operator) -> Operator:
        """Slacks join the control."""
        free, pick = self.free[: self.size], self._pick
        if (blocks := blocks_of(jacobian)) is None:
            return self._columns(jacobian, free, pick)
        m = blocks.shape[0]
        is_masked = self._masked and not self._everywhere(free[:m])
        state = self._columns(blocks.state, free[:m], pick[:m, :0]) if is_masked else blocks.state
        control = self._columns(blocks.control, free[m:], pick[:m])
        blocks = BlockOperator(state, control, Split(slice(0, m), slice(m, None)), blocks.preconditioner, blocks.modes)
        if not isinstance(jacobian, BorderedOperator):
            return blocks
        return BorderedOperator(blocks, self._columns(jacobian.further, free, pick[m:]), jacobian.rows)

    def hessian(self, hessian: Operator, diagonal: Vector, masked: bool = True) -> Operator:
        """A symmetric operator on x, padded for the slacks, plus a diagonal."""
        n, masked, hessian = self.size, masked and self._masked, self._stored(hessian)
        free = self.free[:n] if masked else 1.0
        if isinstance(hessian, MatrixOperator) and scipy.sparse.issparse(matrix := hessian.matrix):
            data, starts = matrix.data, np.pad(matrix.indptr, (0, self.rows.size), mode="edge")
            if masked:
                data = data * self.free[matrix.indices] * np.repeat(self.free[:n], np.diff(matrix.indptr))
            padded = scipy.sparse.csr_array((data, matrix.indices, starts), shape=(diagonal.size,) * 2)
            return MatrixOperator(plus_diagonal(padded, diagonal), hessian.tally)
        if isinstance(hessian, MatrixOperator):
            dense = np.diag(diagonal)
            dense[:n, :n] += hessian.matrix * np.outer(free, free) if masked else hessian.matrix
            return MatrixOperator(dense, hessian.tally)

        def product(v: Vector) -> Vector:
            return self.join(free * hessian.apply(free * v[:n])) + diagonal * v

        has_sparse_part = hessian.matrix is None and hessian.near is not None
        near = self.hessian(MatrixOperator(hessian.near), diagonal, masked).matrix if has_sparse_part else None
        return Operator((diagonal.size, diagonal.size), product, product, near)
