"""Inequalities as equalities: c(x) − s = 0, with the bounds on the slacks s."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from .._caching import cached_property
from .._data.box import Box
from .._linalg.blocks.gram_space import GramSpace
from .._linalg.device import HOST
from .._linalg.operators.base import (
    FACTORISED_SIZE,
    BlockOperator,
    BorderedOperator,
    MatrixOperator,
    Operator,
    Split,
    StoredOperator,
    blocks_of,
    narrow_indices,
    plus_diagonal,
    rows_of,
    same_pattern,
    with_data,
)
from .._linalg.operators.traits import is_shared, joined
from .._linalg.space import Index, Space, SparseMatrix, Vector, diagonal_space

# Dense derivatives stay dense with up to this many slacks ...
_DENSE_SLACKS = 250
# ... or this many for each variable.
_PER_VARIABLE = 3


class _Extension(NamedTuple):
    """How the matrices of one pattern are masked, and placed in a larger one."""

    given: SparseMatrix  # Only its pattern is kept.
    kept: np.ndarray  # Which of its entries are not masked.
    larger: SparseMatrix  # With its constant entries ...
    places: Index  # ... and the given ones here.

    @classmethod
    def with_columns(cls, matrix: SparseMatrix, free: np.ndarray, pick: SparseMatrix) -> Self:
        """Each of `pick`'s entries goes at the end of its row."""
        (m, k), ends = matrix.shape, matrix.indptr[1:][np.diff(pick.indptr) > 0]
        data, indices = np.insert(np.zeros(matrix.nnz), ends, -1.0), np.insert(matrix.indices, ends, k + pick.indices)
        larger = scipy.sparse.csr_array((data, indices, matrix.indptr + pick.indptr), (m, k + pick.shape[1]))
        return cls(with_data(matrix, data[:0]), free[matrix.indices], narrow_indices(larger), np.flatnonzero(data == 0))

    @classmethod
    def padded(cls, matrix: SparseMatrix, free: np.ndarray, size: int) -> Self:
        data, starts = np.zeros(matrix.nnz), np.pad(matrix.indptr, (0, size - free.size), mode="edge")
        larger = scipy.sparse.csr_array((data, matrix.indices, starts), shape=(size, size))
        return cls(with_data(matrix, data[:0]), free[matrix.indices] & free[rows_of(matrix)], larger, slice(None))

    def filled(self, matrix: SparseMatrix) -> SparseMatrix:
        data = self.larger.data.copy()
        data[self.places] = matrix.data * self.kept
        return with_data(self.larger, data)


class Slacks:
    """The variables z = (x, s). A fixed variable keeps its place, with its derivatives masked."""

    def __init__(self, box: Box, row_bounds: Box, space: Space, rows: Space) -> None:
        self.size, self._everywhere = box.lower.size, space.everywhere
        self.rows = np.flatnonzero(row_bounds.lower < row_bounds.upper)
        if self.rows.size:
            space.device.require_host("inequalities")
        lower = np.concatenate([box.lower, row_bounds.lower[self.rows]])
        upper = np.concatenate([box.upper, row_bounds.upper[self.rows]])
        self.box = Box(lower, upper)
        self._is_sparse = self.rows.size > max(_DENSE_SLACKS, _PER_VARIABLE * self.size)
        self._targets = np.where(row_bounds.lower == row_bounds.upper, row_bounds.lower, 0.0)
        self.free = self.box.lower < self.box.upper
        self._masked = not space.everywhere(self.free)
        self._any = not rows.everywhere(row_bounds.lower == row_bounds.upper)
        self._extensions: dict[str, _Extension] = {}
        self._shared: dict[str, tuple[StoredOperator, StoredOperator]] = {}

    @cached_property
    def _pick(self) -> SparseMatrix:
        """The slacks' columns of the Jacobian."""
        count, rows = self.rows.size, self._targets.size
        entries = -np.ones(count), np.arange(count), np.searchsorted(HOST.array(self.rows), np.arange(rows + 1))
        return scipy.sparse.csr_array(entries, shape=(rows, count))

    def _extension(self, use: str, matrix: SparseMatrix, make: Callable[[SparseMatrix], _Extension]) -> _Extension:
        """One is kept for each use, while the pattern stays."""
        known = self._extensions.get(use)
        if known is None or not same_pattern(known.given, matrix):
            known = self._extensions[use] = make(matrix)
        return known

    def _extended(
        self, use: str, given: StoredOperator, make: Callable[[StoredOperator], StoredOperator]
    ) -> StoredOperator:
        """The same for a matrix that is shared among ranks, while its entries stay."""
        if (known := self._shared.get(use)) is None or not given.has_entries_of(known[0]):
            known = self._shared[use] = given, make(given)
        return known[1].counted_by(given.tally)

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
        if self.rows.size:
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

    def _columns(self, use: str, block: Operator, free: np.ndarray, pick: SparseMatrix) -> Operator:
        """A block with its fixed columns zeroed, and then `pick`, which has the slacks' columns for these rows."""
        (m, k), width = block.shape, pick.shape[1]
        block = self._stored(block)
        if is_shared(block):

            def extend(own: StoredOperator) -> StoredOperator:
                own = own.scaled(1.0, free * 1.0) if self._masked else own
                return joined([[own, own.from_own(pick)]]) if self._any and use != "state" else own

            return self._extended(use, block, extend)
        if isinstance(block, MatrixOperator) and scipy.sparse.issparse(block.matrix):
            extension = self._extension(use, block.matrix, lambda m: _Extension.with_columns(m, free, pick))
            return MatrixOperator(extension.filled(block.matrix), block.tally)
        if isinstance(block, MatrixOperator):
            return MatrixOperator(np.concatenate([block.matrix * free, pick.toarray()], axis=1), block.tally)
        if not width:
            return Operator((m, k), lambda v: block.apply(free * v), lambda w: free * block.adjoint(w))
        return Operator(
            (m, k + width),
            lambda v: block.apply(free * v[:k]) + pick @ v[k:],
            lambda w: np.concatenate([free * block.adjoint(w), pick.T @ w]),
        )

    def jacobian(self, jacobian: Operator) -> Operator:
        """Slacks join the control."""
        if not (self._masked or self._any):
            return jacobian
        free, pick = self.free[: self.size], self._pick
        if (blocks := blocks_of(jacobian)) is None:
            return self._columns("whole", jacobian, free, pick)
        m = blocks.shape[0]
        is_masked = self._masked and not self._everywhere(free[:m])
        state = self._columns("state", blocks.state, free[:m], pick[:m, :0]) if is_masked else blocks.state
        control = self._columns("control", blocks.control, free[m:], pick[:m])
        blocks = BlockOperator(state, control, Split(slice(0, m), slice(m, None)), blocks.preconditioner, blocks.modes)
        if not isinstance(jacobian, BorderedOperator):
            return blocks
        return BorderedOperator(blocks, self._columns("further", jacobian.side_rows, free, pick[m:]), jacobian.rows)

    def hessian(self, hessian: Operator, diagonal: Vector, masked: bool = True) -> Operator:
        """A symmetric operator on x, padded for the slacks, plus a diagonal."""
        n, masked, hessian = self.size, masked and self._masked, self._stored(hessian)
        free = self.free[:n] if masked else 1.0
        if is_shared(hessian):

            def pad(own: StoredOperator) -> StoredOperator:
                own = own.scaled(*[self.free[:n].astype(np.float64)] * 2) if masked else own
                slacks = scipy.sparse.csr_array((self.rows.size,) * 2)
                return joined([[own, None], [None, own.from_own(slacks)]]) if self._any else own

            return self._extended("masked" if masked else "padded", hessian, pad).shifted(diagonal)
        if isinstance(hessian, MatrixOperator) and scipy.sparse.issparse(matrix := hessian.matrix):
            if masked or self.rows.size:
                kept = self.free[:n] | (not masked)
                use = "masked" if masked else "padded"
                extension = self._extension(use, matrix, lambda m: _Extension.padded(m, kept, diagonal.size))
                matrix = extension.filled(matrix)
            return MatrixOperator(plus_diagonal(matrix, diagonal, FACTORISED_SIZE), hessian.tally)
        if isinstance(hessian, MatrixOperator):
            dense = np.diag(diagonal)
            dense[:n, :n] += hessian.matrix * np.outer(free, free) if masked else hessian.matrix
            return MatrixOperator(dense, hessian.tally)

        def product(v: Vector) -> Vector:
            return self.join(free * hessian.apply(free * v[:n])) + diagonal * v

        return Operator((diagonal.size, diagonal.size), product, product)
