"""Linear maps as the solver sees them. Every product returns a new array and spares its argument."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..device import is_array, is_on_gpu, is_sparse
from ..kernels.loading import (
    COMPILED_SIZE,
    PART_ENTRIES,
    SHARED_SIZE,
    by_rows,
    compiled,
    count_parts,
    each,
    entrywise,
    slices,
)
from ..space import Index, Map, Space, SparseMatrix, Vector, are_equal, assign, axpby, is_compiled

# A sparse matrix is factorised as dense if it has no more places than this ...
_DENSE_PLACES = 40_000
# ... or is at least this full.
FULL_SHARE = 0.25

# Far above rounding in a product, and far below an asymmetry that conjugate gradients would feel.
_ASYMMETRY = 1e-10
# A Hessian with fewer rows is likely to be factorised as dense, so that no other kernel would be compiled.
FACTORISED_SIZE = 200


def is_full(matrix: Any) -> bool:
    return not scipy.sparse.issparse(matrix) or matrix.nnz >= FULL_SHARE * matrix.shape[0] * matrix.shape[1]


def is_dense(matrix: Any) -> bool:
    return is_full(matrix) or matrix.shape[0] * matrix.shape[1] <= _DENSE_PLACES


def rows_of(matrix: SparseMatrix) -> np.ndarray:
    """The row of each entry."""
    if is_on_gpu(matrix.data):
        compiled("gpu").fill_rows(matrix.shape[0], matrix.indptr, rows := np.empty_like(matrix.indices))
        return rows
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def same_pattern(a: SparseMatrix, b: SparseMatrix) -> bool:
    return are_equal(a.indptr, b.indptr) and are_equal(a.indices, b.indices)


def with_data(matrix: SparseMatrix, data: Vector) -> SparseMatrix:
    """Other entries in the same pattern. SciPy's constructor would check it again, which takes five times as long."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=data)
    return other


def is_diagonal(matrix: SparseMatrix) -> bool:
    """Whether a CSR matrix stores its whole diagonal and nothing else."""
    if matrix.nnz != matrix.shape[0]:
        return False
    starts = matrix.indptr  # As many rows as entries, and none of them empty.
    return are_equal(matrix.indices, starts[:-1]) and bool((starts[1:] > starts[:-1]).all())


def vector_components(matrix: SparseMatrix) -> np.ndarray | None:
    """If the matrix couples the components of a vector field, its rows by node and component.

    Components may alternate, or follow each other. A constant in any one of them must leave most rows at rest, as a
    translation does in elasticity. A sample of rows decides.
    """
    size = matrix.shape[0]
    if min(np.count_nonzero(matrix.data > 0), np.count_nonzero(matrix.data < 0)) <= size:  # As in an M-matrix.
        return None
    rows = np.random.default_rng(0).integers(size, size=300)
    sample = matrix[rows]
    whole = abs(sample).sum(axis=1)
    for width in (width for width in (3, 2) if size % width == 0):
        for nodes in (np.arange(size).reshape(-1, width), np.arange(size).reshape(width, -1).T):
            component = np.empty(size, np.intp)
            component[nodes] = np.arange(width)
            keys, length = rows_of(sample) * width + component[sample.indices], rows.size * width
            sums = np.bincount(keys, sample.data, length).reshape(-1, width)
            sizes = np.bincount(keys, abs(sample.data), length).reshape(-1, width)
            others = whole - sizes[np.arange(rows.size), component[rows]]
            if np.mean((abs(sums).sum(axis=1) < 0.1 * others) & (others > 0.03 * whole)) > 0.5:
                return nodes
    return None


def places_of_largest(matrix: SparseMatrix) -> np.ndarray:
    """Of the first largest magnitude in each row, none being empty. SciPy's `argmax` loops in Python."""
    if is_on_gpu(matrix.data):
        places = np.empty(matrix.shape[0], np.intp, like=matrix.data)
        compiled("gpu").find_largest(places.size, matrix.indptr, matrix.data, places)
        return places
    sizes, lengths = abs(matrix.data), np.diff(matrix.indptr)
    leading = np.flatnonzero(sizes == np.repeat(np.maximum.reduceat(sizes, matrix.indptr[:-1]), lengths))
    return leading[np.searchsorted(leading, matrix.indptr[:-1])]


def largest_in_rows(matrix: SparseMatrix) -> np.ndarray:
    """Their columns."""
    return matrix.indices[places_of_largest(matrix)].astype(np.intp)


def no_tally() -> None:
    """Products with the library's own matrices are not counted."""


class Operator:
    """A map given by its products."""

    matrix: Any = None  # Unless it is assembled, on the host.

    def __init__(self, shape: tuple[int, int], apply: Map, adjoint: Map) -> None:
        self.shape = shape
        self._apply = apply
        self._adjoint = adjoint

    def apply(self, vector: Vector) -> Vector:
        return self._apply(vector)

    def adjoint(self, vector: Vector) -> Vector:
        return self._adjoint(vector)

    @property
    def is_assembled(self) -> bool:
        return self.matrix is not None

    @property
    def is_resident(self) -> bool:
        """Whether it is a sparse matrix on a GPU."""
        return False

    @property
    def has_entries(self) -> bool:
        """Whether it was given as a matrix of this process, on either device."""
        return self.is_assembled or self.is_resident

    def scaled(self, left: Vector | float, right: Vector | float) -> "Operator":
        return Operator(self.shape, lambda v: left * self.apply(right * v), lambda w: right * self.adjoint(left * w))

    @property
    def stored(self) -> "StoredOperator | None":
        """The map itself, if its entries are to be had."""
        return None

    def has_entries_of(self, other: "Operator") -> bool:
        """Whether both are known to be the same matrix."""
        return False

    def assembled(self) -> Any:
        """The whole map as one matrix; None if some of it is given by products."""
        return self.matrix

    def is_symmetric(self, space: Space) -> bool:
        """Judge symmetry from one random product on each side."""
        probe = space.signs.astype(np.float64)
        image = self.apply(probe)
        skew, whole = space.plain_norms(image - self.adjoint(probe), image)
        return skew <= _ASYMMETRY * whole


class StoredOperator(Operator, ABC):
    """A map whose entries are stored. Where they are divided among ranks, all methods but `own` are collective."""

    tally: Callable[[], None]  # It is called for each product.

    @property
    def stored(self) -> Self:
        return self

    @property
    @abstractmethod
    def own(self) -> Any:
        """The block of this process's rows and columns."""

    @property
    def count(self) -> int:
        """Of the entries in this process's rows."""
        return self.own.size

    def diagonal(self) -> Vector:
        return self.own.diagonal()

    @abstractmethod
    def from_own(self, own: SparseMatrix) -> "StoredOperator":
        """An operator on the same processes, with no entries beyond each one's own block."""

    def shifted(self, diagonal: Vector) -> "StoredOperator":
        return self._with_own(plus_diagonal(scipy.sparse.csr_array(self.own), diagonal))

    def scaled(self, left: Vector | float, right: Vector | float) -> "StoredOperator":
        if not is_sparse(own := self.own):
            return self._with_own(np.reshape(left, (-1, 1)) * own * right)
        left = left[rows_of(own)] if is_array(left) else left
        right = right[own.indices] if is_array(right) else right
        return self._with_own(with_data(own, own.data * (left * right)))

    def mapped(self, function: Map) -> "StoredOperator":
        """With a function of each entry."""
        return self.from_own(with_data(self.own, function(self.own.data)))

    def part(self, rows: Index, columns: Index) -> "StoredOperator":
        if isinstance(rows, slice) and isinstance(columns, slice):  # In one pass.
            return self.from_own(self.own[rows, columns])
        return self.from_own(self.own[rows][:, columns])

    def transposed(self) -> "StoredOperator":
        return self.from_own(self.own.T.tocsr())

    def times(self, other: "StoredOperator") -> "StoredOperator":
        return self.from_own(type(self.own)(self.own @ other.own))

    def counted_by(self, tally: Callable[[], None]) -> Self:
        other = copy.copy(self)
        other.tally = tally
        return other

    def uncounted(self) -> Self:
        return self.counted_by(no_tally)

    def _with_own(self, own: SparseMatrix) -> "StoredOperator":
        return self.from_own(own).counted_by(self.tally)


def unsigned_csr(matrix: SparseMatrix) -> tuple[Any, Any, Any]:
    """The arrays of a matrix with 32-bit indices, as the kernels take them."""
    return matrix.indptr.view(np.uint32), matrix.indices.view(np.uint32), matrix.data


def narrow_indices(matrix: SparseMatrix) -> SparseMatrix:
    """Switch a CSR matrix to 32-bit indices in place where they suffice, as pyamg requires."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def diagonal_of(matrix: Any) -> Vector:
    """On all threads."""
    if not scipy.sparse.issparse(matrix) or matrix.shape[0] < COMPILED_SIZE or matrix.indices.dtype != np.int32:
        return matrix.diagonal()
    out = np.empty(min(matrix.shape))
    by_rows(compiled().read_diagonal, out.size, matrix.nnz, *unsigned_csr(matrix), out)
    return out


class MatrixOperator(StoredOperator):
    """A dense array or CSR matrix that the solver owns."""

    def __init__(self, matrix: Any, tally: Callable[[], None] = no_tally) -> None:
        self.shape = matrix.shape
        self.matrix = matrix
        self.tally = tally
        self._arrays = None
        if scipy.sparse.issparse(matrix):
            narrow_indices(matrix)
            if max(self.shape) >= COMPILED_SIZE and matrix.indices.dtype == np.int32:
                self._arrays = unsigned_csr(matrix)

    @property
    def own(self) -> Any:
        return self.matrix

    def from_own(self, own: SparseMatrix) -> "MatrixOperator":
        return MatrixOperator(own)

    def diagonal(self) -> Vector:
        return diagonal_of(self.matrix)

    def has_entries_of(self, other: Operator) -> bool:
        """A matrix that the user returns again is kept as one object."""
        return self.matrix is other.matrix

    @cached_property
    def _is_diagonal(self) -> bool:
        return self.shape[0] == self.shape[1] and is_diagonal(self.matrix)

    def apply(self, vector: Vector) -> Vector:
        self.tally()
        if self._arrays is None:
            return self.matrix.dot(vector)
        out, (indptr, indices, data) = np.empty(self.shape[0]), self._arrays
        if self._is_diagonal:
            entrywise(np.multiply, out.size, data, vector, out)
        elif data.size < 2 * PART_ENTRIES:
            compiled().csr_product(indptr, indices, data, vector, out)
        else:
            bands = slices(out.size, count_parts(data.size))
            each(compiled().csr_product, [(indptr[band.start :], indices, data, vector, out[band]) for band in bands])
        return out

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def _column_bands(self) -> list[tuple[slice, slice]]:
        """Columns, with the rows that reach them. A matrix that is far from banded is left whole."""
        (m, n), count = self.shape, count_parts(self.matrix.nnz)
        if count > 1:
            widths = np.array(by_rows(compiled().bandwidths, m, self.matrix.nnz, *unsigned_csr(self.matrix)[:2]))
            least, largest = int(widths[:, 0].min()), int(widths[:, 1].max())
            while count > 1 and 4 * count * (largest - least) > n:
                count //= 2
        if count == 1:
            return [(slice(0, n), slice(0, m))]
        return [(band, slice(*np.clip([band.start - largest, band.stop - least], 0, m))) for band in slices(n, count)]

    def adjoint(self, vector: Vector) -> Vector:
        if self._arrays is not None and self._is_diagonal:
            return self.apply(vector)
        self.tally()
        if self._arrays is None:
            return self._transposed.dot(vector)
        out, (indptr, indices, data) = np.empty(self.shape[1]), self._arrays
        calls = [
            (indptr[rows.start :], indices, data, vector[rows], out[columns], columns.start)
            for columns, rows in self._column_bands
        ]
        each(compiled().csr_adjoint, calls)
        return out


def _squared(operator: Operator) -> Operator:
    """An assembled map, with each entry squared."""
    if isinstance(operator, BorderedOperator):
        blocks = cast(BlockOperator, _squared(operator.blocks))
        return BorderedOperator(blocks, _squared(operator.side_rows), operator.rows)
    if isinstance(operator, BlockOperator):
        return BlockOperator(_squared(operator.state), _squared(operator.control), operator.split)
    if isinstance(operator, StoredOperator) and operator.is_resident:
        return operator.mapped(lambda entries: entries * entries)
    matrix = operator.assembled()
    return MatrixOperator(with_data(matrix, matrix.data**2) if scipy.sparse.issparse(matrix) else matrix**2)


class Norms:
    """Those of a map's rows and columns. They are exact for a matrix, and otherwise come from a few random products."""

    def __init__(self, operator: Operator) -> None:
        is_exact = operator.is_assembled or operator.is_resident
        self._operator, self._squares = operator, _squared(operator) if is_exact else None

    def of_rows(self, scale: Vector | float, columns: Space) -> Vector:
        """With the columns scaled."""
        if self._squares is not None:
            return np.sqrt(self._squares.apply(scale * scale * columns.ones()))
        return _sampled(self._operator.apply, scale, columns)

    def of_columns(self, scale: Vector | float, rows: Space) -> Vector:
        """With the rows scaled."""
        if self._squares is not None:
            return np.sqrt(self._squares.adjoint(scale * scale * rows.ones()))
        return _sampled(self._operator.adjoint, scale, rows)


def _sampled(product: Map, scale: Vector | float, space: Space) -> Vector:
    return np.sqrt(sum(product(scale * space.random(seed)) ** 2 for seed in range(4)) / 4)


def row_norms(operator: Operator, scale: Vector | float, space: Space) -> Vector:
    return Norms(operator).of_rows(scale, space)


def plus_diagonal(matrix: SparseMatrix, diagonal: Vector, compiled_size: int = COMPILED_SIZE) -> SparseMatrix:
    """The sum, sharing index arrays where it can. SciPy's takes five times as long, and drops zeros."""
    if diagonal.size < compiled_size or matrix.indices.dtype != np.int32:
        return matrix + scipy.sparse.diags_array(diagonal, format="csr")
    arguments = *unsigned_csr(matrix), diagonal, (data := np.empty(matrix.nnz))
    if sum(by_rows(compiled().shift_diagonal, diagonal.size, matrix.nnz, *arguments)) == diagonal.size:
        return with_data(matrix, data)
    room = matrix.nnz + diagonal.size
    starts, columns, data = np.zeros(diagonal.size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room)
    compiled().add_diagonal(*unsigned_csr(matrix), diagonal, (starts, columns, data))
    count = starts[-1]
    return scipy.sparse.csr_array((data[:count], columns[:count].view(np.int32), starts.view(np.int32)), matrix.shape)


def scaled_difference(a: Operator, b: Operator, factor: float) -> Operator:
    """(a − b)·factor for two symmetric maps. It is a matrix if both are, and keeps a pattern that they share."""

    def product(vector: Vector) -> Vector:
        return factor * (a.apply(vector) - b.apply(vector))

    if a.matrix is None or b.matrix is None:
        return Operator(a.shape, product, product)
    if not (scipy.sparse.issparse(a.matrix) and scipy.sparse.issparse(b.matrix)):
        return MatrixOperator(factor * np.asarray(a.matrix - b.matrix))
    if not same_pattern(a.matrix, b.matrix):
        return MatrixOperator(factor * (a.matrix - b.matrix))
    return MatrixOperator(with_data(a.matrix, factor * (a.matrix.data - b.matrix.data)))


def diagonal_like(like: StoredOperator, diagonal: Vector) -> StoredOperator:
    """A diagonal matrix, stored with the pattern of another, so that one analysis serves the factors of both."""
    if isinstance(like.matrix, np.ndarray):
        return MatrixOperator(np.diag(diagonal))
    zero = like.mapped(np.zeros_like)
    if not like.is_assembled:
        return zero.shifted(diagonal)
    return MatrixOperator(plus_diagonal(zero.own, diagonal, FACTORISED_SIZE))


@dataclass(frozen=True)
class Split:
    """Where the state and the control sit in x; or, among the constraints, the PDE and the side constraints."""

    state: Index
    control: Index

    def join(self, state: Vector, control: Vector) -> Vector:
        whole = np.empty(state.size + control.size, like=state)
        parts = (self.state, state), (self.control, control)
        if not is_compiled(whole, SHARED_SIZE):
            whole[self.state], whole[self.control] = state, control
        elif isinstance(self.state, slice) and isinstance(self.control, slice):
            for index, part in parts:
                assign(whole[index], part)
        else:
            each(whole.__setitem__, parts)
        return whole


class BlockOperator(Operator):
    """A Jacobian with a square state block K and a control block B."""

    def __init__(
        self,
        state: Operator,
        control: Operator,
        split: Split,
        preconditioner: Operator | None = None,
        modes: np.ndarray | None = None,
    ) -> None:
        """The columns of `modes` are near-null vectors of K."""
        self.modes = modes
        self.shape = (state.shape[0], state.shape[1] + control.shape[1])
        self.state = state
        self.control = control
        self.split = split
        self.preconditioner = preconditioner

    def apply(self, vector: Vector) -> Vector:
        image = self.state.apply(vector[self.split.state])
        axpby(1.0, self.control.apply(vector[self.split.control]), 1.0, image)
        return image

    def adjoint(self, vector: Vector) -> Vector:
        return self.split.join(self.state.adjoint(vector), self.control.adjoint(vector))

    @property
    def is_assembled(self) -> bool:
        return self.state.matrix is not None and self.control.matrix is not None

    @property
    def is_resident(self) -> bool:
        return self.state.is_resident and self.control.is_resident

    def assembled(self) -> Any:
        if not self.is_assembled:
            return None
        return self._whole

    @cached_property
    def _whole(self) -> SparseMatrix:
        m, n = self.shape
        places = self.split.join(np.arange(m, dtype=float), np.arange(m, n, dtype=float)).astype(np.intp)
        blocks = [scipy.sparse.csr_array(block.matrix) for block in (self.state, self.control)]
        whole = scipy.sparse.hstack(blocks, format="csr")
        return whole if np.array_equal(places, np.arange(n)) else whole[:, places]


class BorderedOperator(Operator):
    """A Jacobian with state and control blocks, and a few side constraints."""

    def __init__(self, blocks: BlockOperator, side_rows: Operator, rows: Split) -> None:
        self.shape = (blocks.shape[0] + side_rows.shape[0], blocks.shape[1])
        self.blocks, self.side_rows, self.rows = blocks, side_rows, rows

    def apply(self, vector: Vector) -> Vector:
        return self.rows.join(self.blocks.apply(vector), self.side_rows.apply(vector))

    def adjoint(self, vector: Vector) -> Vector:
        image = self.blocks.adjoint(vector[self.rows.state])
        image += self.side_rows.adjoint(vector[self.rows.control])
        return image

    @property
    def is_assembled(self) -> bool:
        return self.blocks.is_assembled and self.side_rows.is_assembled

    def assembled(self) -> Any:
        return self._whole if self.is_assembled else None

    @cached_property
    def _whole(self) -> SparseMatrix:
        whole = scipy.sparse.vstack([self.blocks.assembled(), scipy.sparse.csr_array(self.side_rows.matrix)], "csr")
        numbers = np.split(np.arange(self.shape[0], dtype=float), [self.blocks.shape[0]])
        places = self.rows.join(*numbers).astype(np.intp)
        return whole if np.all(places[1:] > places[:-1]) else whole[places]


def blocks_of(jacobian: Operator) -> BlockOperator | None:
    """Its state and control blocks, if it has them."""
    blocks = jacobian.blocks if isinstance(jacobian, BorderedOperator) else jacobian
    return blocks if isinstance(blocks, BlockOperator) else None


def named_blocks(jacobian: Operator) -> dict[str, Operator]:
    """The operators that the user has given. One that is the whole Jacobian has an empty name."""
    if (blocks := blocks_of(jacobian)) is None:
        return {"": jacobian}
    side_rows = {"further rows": jacobian.side_rows} if isinstance(jacobian, BorderedOperator) else {}
    return {"state block": blocks.state, "control block": blocks.control, **side_rows}


def _columns(jacobian: Operator, start: int, stop: int) -> Operator:
    if jacobian.matrix is not None:
        return MatrixOperator(jacobian.matrix[:, start:stop])
    (m, n), adjoint = jacobian.shape, jacobian.adjoint
    margins = start, n - stop
    return Operator((m, stop - start), lambda v: jacobian.apply(np.pad(v, margins)), lambda w: adjoint(w)[start:stop])


def split_at(jacobian: Operator, states: int) -> BlockOperator:
    """With its first columns as the state block."""
    n = jacobian.shape[1]
    split = Split(slice(0, states), slice(states, n))
    return BlockOperator(_columns(jacobian, 0, states), _columns(jacobian, states, n), split)
