"""An assembled square block: what its entries show about how to solve with it, and its simplest preconditioners."""

import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..._caching import cached_property
from ..direct.analysis import Forecast, forecast, inverse_permutation
from ..direct.general import Band
from ..direct.ldl import SymmetricPattern
from ..kernels.loading import COMPILED_SIZE, PART_ENTRIES, compiled, each
from ..operators.base import (
    MatrixOperator,
    Operator,
    StoredOperator,
    diagonal_of,
    is_diagonal,
    narrow_indices,
    rows_of,
    same_pattern,
    vector_components,
)
from ..operators.traits import is_mass_like
from ..space import Space, SparseMatrix, Vector, axpby
from ..team import SolveFailure, Work

# One solve with a preconditioner may take at most this many iterations.
MOST_ITERATIONS = 400

# The residual that the cycles must leave of a smooth right-hand side, which is their worst case.
RESIDUAL = 0.1
_MOST_CYCLES = 6
# The relative change of the matrix past which its old inverse no longer serves.
_CHANGE = 0.4

# A smaller diagonal block is not worth a call from Python, and is joined to its small neighbours.
_SMALLEST = 100

Kind = Literal["mass", "saddle", "vector", "convective", "scalar"]

# Related solvers remember this many patterns between them.
_REMEMBERED = 6
# The skew part of an upwind scheme reaches this share of the diagonal where the cell Péclet number is about 1.
_SKEW = 0.2


class Inverse(Protocol):
    """An approximate inverse."""

    cost: float  # Of a Krylov iteration with it, in the units of `Forecast`.
    setup_cost: float  # In such iterations.

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector: ...


class Jacobi:
    setup_cost = 0.0

    def __init__(self, diagonal: Vector, cost: float) -> None:
        if (diagonal == 0).any():
            raise SolveFailure("a diagonal entry is zero")
        self._inverse, self.cost = 1 / diagonal, cost

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return rhs * self._inverse


@dataclass
class Given:
    """The user's preconditioner, another library's, or none."""

    operator: Operator | None
    cost: float = 0.0
    setup_cost: float = 0.0
    tally: Callable[[], None] = lambda: None

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        if self.operator is None:
            return rhs.copy()
        self.tally()
        return self.operator.adjoint(rhs) if transpose else self.operator.apply(rhs)


class FixedCycles:
    """The stationary iteration on the matrix that `inverse` was built from."""

    def __init__(self, inverse: Inverse, operator: StoredOperator, space: Space, count: int, smooth: Vector) -> None:
        self._inverse, self._operator, self._space, self.count = inverse, operator, space, count
        self._smooth, self._checked = smooth, weakref.ref(operator)
        self.cost, self.setup_cost = count * inverse.cost, inverse.setup_cost / count

    @classmethod
    def measured(
        cls, inverse: Inverse, operator: StoredOperator, space: Space, share: float = RESIDUAL
    ) -> "FixedCycles":
        """With as few cycles as leave that share of the residual, or `SolveFailure` if the iteration is too slow."""
        x, rhs = space.zeros(), space.ones()
        residual = rhs
        for count in range(1, _MOST_CYCLES + 1):
            x += inverse.apply(residual)
            residual = rhs - operator.apply(x)
            if space.plain_norm(residual) <= share * space.plain_norm(rhs):
                return cls(inverse, operator, space, count, x)
        raise SolveFailure("the cycles converge too slowly")

    def serves(self, operator: StoredOperator) -> bool:
        """Whether `operator` acts like the old one, on its diagonal and on a smooth vector."""
        if operator is self._checked():
            return True
        diagonal, image = self._operator.diagonal(), self._operator.apply(self._smooth)
        change = operator.apply(self._smooth) - image
        moved = abs(operator.diagonal() - diagonal) > _CHANGE * abs(diagonal)
        squares = self._space.pairs((change, change), (image, image), (moved.astype(np.float64), abs(diagonal)))
        if squares[0] > _CHANGE**2 * squares[1] or squares[2]:
            return False
        self._checked = weakref.ref(operator)
        return True

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        x = self._inverse.apply(rhs, transpose)
        for _ in range(self.count - 1):
            residual = self._operator.adjoint(x) if transpose else self._operator.apply(x)
            axpby(1.0, rhs, -1.0, residual)
            axpby(1.0, self._inverse.apply(residual, transpose), 1.0, x)
        return x


class Entries(NamedTuple):
    """A CSR pattern, and where its values are in another matrix's."""

    indptr: np.ndarray
    indices: np.ndarray
    places: np.ndarray

    def of(self, matrix: SparseMatrix) -> SparseMatrix:
        size = self.indptr.size - 1
        return scipy.sparse.csr_array((matrix.data[self.places], self.indices, self.indptr), shape=(size, size))


class Stage(NamedTuple):
    start: int
    stop: int
    block: Entries | None  # None if its rows can be solved one by one.


@dataclass(frozen=True, eq=False)
class Stages:
    """What the pattern alone shows. Rows and columns are numbered as `order` lists them."""

    order: np.ndarray | slice
    stages: list[Stage]
    below: Entries  # All that is outside the diagonal blocks, and off the diagonal.
    depth: int  # The longest chain of diagonal blocks in which each depends on the one before.

    @classmethod
    def of(cls, matrix: SparseMatrix) -> "Stages | None":
        """From the strongly connected components (Tarjan, 1972). None if they gain nothing."""
        count, labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        # SciPy numbers a component after those that it depends on, but does not promise to.
        if count == 1 or np.any(labels[matrix.indices] > np.repeat(labels, np.diff(matrix.indptr))):
            return None
        sizes = np.bincount(labels)
        first = np.flatnonzero(np.r_[True, np.maximum(sizes[1:], sizes[:-1]) >= _SMALLEST])
        ends, singly = np.cumsum(np.add.reduceat(sizes, first)), np.maximum.reduceat(sizes, first) == 1
        if first.size == 1 and not singly[0]:
            return None
        numbered = scipy.sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        order: np.ndarray | slice = slice(None)
        if np.any(labels[1:] < labels[:-1]):
            order = np.argsort(labels, kind="stable")
            numbered = numbered[order][:, order]
        starts, rows, lengths = np.r_[0, ends[:-1]], rows_of(numbered), np.diff(ends, prepend=0)
        edge = np.where(np.repeat(singly, lengths), np.arange(labels.size), np.repeat(starts, lengths))
        outside = numbered.indices < edge[rows]
        below, inside = (_chosen(numbered, each) for each in (outside, ~outside))
        stages, depths = [], np.zeros(labels.size, np.int32)
        for start, stop, is_plain in zip(starts.tolist(), ends.tolist(), singly, strict=True):
            own = slice(inside.indptr[start], inside.indptr[stop])
            starts_of_rows = inside.indptr[start : stop + 1] - own.start
            block = Entries(starts_of_rows, inside.indices[own] - start, inside.places[own])
            stages.append(Stage(start, stop, None if is_plain else block))
            depths[start:stop] = depths[below.indices[below.indptr[start] : below.indptr[stop]]].max(initial=0)
            depths[start:stop] += not is_plain
        return cls(order, stages, below, int(depths.max()))


def _chosen(numbered: SparseMatrix, flags: np.ndarray) -> Entries:
    indptr = np.r_[0, np.cumsum(flags)][numbered.indptr].astype(np.int32)
    return Entries(indptr, numbered.indices[flags].astype(np.int32, copy=False), numbered.data[flags])


def _solve_in_place(inverse: Inverse, x: Vector, transpose: bool) -> None:
    x[:] = inverse.apply(x, transpose)


class Substitution:
    """Solves stage by stage, with an inverse for each diagonal block."""

    def __init__(self, matrix: SparseMatrix, form: Stages, inverses: Sequence[Inverse]) -> None:
        self._order, (indptr, indices, places), waiting = form.order, form.below, iter(inverses)
        self._back = None if isinstance(form.order, slice) else inverse_permutation(form.order)
        self._below = indptr.view(np.uint32), indices.view(np.uint32), matrix.data[places]
        self._stages = [(start, stop, None if block is None else next(waiting)) for start, stop, block in form.stages]
        diagonal = matrix.diagonal()[form.order]
        for start, stop, inverse in self._stages:
            if inverse is not None:
                diagonal[start:stop] = 1.0
        if not diagonal.all():
            raise SolveFailure("a diagonal entry is zero")
        self._inverse_diagonal = 1 / diagonal
        # As those of several sources are. Only factors have no scratch, so that threads can share them.
        has_factors = all(getattr(inverse, "is_reentrant", False) for *_, inverse in self._stages)
        self._are_independent = has_factors and not places.size and sum(one.cost for one in inverses) > 2 * PART_ENTRIES
        self.cost = 2.0 * (places.size + diagonal.size) + sum(inverse.cost for inverse in inverses)
        distinct = {id(inverse): inverse.setup_cost * inverse.cost for inverse in inverses}
        self.setup_cost = sum(distinct.values()) / self.cost

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        kernels, x = compiled(), rhs.copy() if self._back is None else rhs[self._order]
        if self._are_independent:
            each(_solve_in_place, [(inverse, x[start:stop], transpose) for start, stop, inverse in self._stages])
            return x if self._back is None else x.take(self._back)
        for start, stop, inverse in reversed(self._stages) if transpose else self._stages:
            if not transpose:
                kernels.substitute(self._below, self._inverse_diagonal, x, start, stop)
            if inverse is not None:
                x[start:stop] = inverse.apply(x[start:stop], transpose)
            if transpose:
                kernels.substitute_back(self._below, self._inverse_diagonal, x, start, stop)
        return x if self._back is None else x.take(self._back)


@dataclass(eq=False)
class Pattern:
    """What all blocks with one pattern share."""

    matrix: SparseMatrix
    analysed: dict[bool, SymmetricPattern] = field(default_factory=dict)  # By whether the values are symmetric.
    factors_pay: bool = False  # Whether iterations on such a block have cost more than its factors would have.

    @cached_property
    def forecast(self) -> Forecast:
        return forecast(self.matrix)

    @cached_property
    def band(self) -> Band:
        return Band(self.matrix)

    @cached_property
    def probe(self) -> np.ndarray:
        return Space(self.matrix.shape[0]).random(0)

    @cached_property
    def stages(self) -> Stages | None:
        return Stages.of(self.matrix)


@dataclass
class Patterns:
    _known: list[Pattern] = field(default_factory=list)

    def of(self, matrix: SparseMatrix) -> Pattern:
        pattern = next((each for each in self._known if same_pattern(each.matrix, matrix)), None) or Pattern(matrix)
        pattern.matrix = matrix  # Lets go of the old values.
        self._known = [pattern, *(each for each in self._known if each is not pattern)][:_REMEMBERED]
        return pattern


class Block:
    def __init__(
        self,
        matrix: SparseMatrix,
        work: Work,
        patterns: Patterns,
        modes: np.ndarray | None = None,
        is_part: bool = False,
    ) -> None:
        """The columns of `modes` are the user's near-null vectors. A part is a diagonal block of a larger one."""
        self.is_small = matrix.shape[0] < COMPILED_SIZE and not is_part  # It then loads no kernels.
        if not (self.is_small or matrix.data.all()):  # Stored zeros, as in Dirichlet rows, would hide the structure.
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        self.matrix, self.space, self.work = narrow_indices(matrix), Space(matrix.shape[0]), work
        self.modes, self.is_part, self._patterns, self.pattern = modes, is_part, patterns, patterns.of(matrix)

    def related(self, matrix: SparseMatrix, modes: np.ndarray | None = None) -> "Block":
        return Block(matrix, self.work, self._patterns, modes)

    @cached_property
    def is_symmetric(self) -> bool:
        return MatrixOperator(self.matrix).is_symmetric(self.space)

    def _is_convective(self) -> bool:
        """Whether its skew part is a fair share of the whole, which makes multigrid several times as slow."""
        if self.is_symmetric:
            return False
        operator, probe = MatrixOperator(self.matrix), self.space.signs.astype(np.float64)
        skew = operator.apply(probe) - operator.adjoint(probe)
        return bool(np.median(abs(skew) / np.maximum(abs(diagonal_of(self.matrix)), 1e-300)) > _SKEW)

    @property
    def stages(self) -> Stages | None:
        is_plain = self.is_small or self.is_part or self.matrix.indices.dtype != np.int32 or is_diagonal(self.matrix)
        return None if is_plain else self.pattern.stages

    @cached_property
    def parts(self) -> list["Block"]:
        """The diagonal blocks of its block-triangular form, if it has one. Equal ones are one object."""
        parts: list[Block] = []
        if self.stages is None:
            return parts
        known: dict[int, Block] = {}
        modes = None if self.modes is None else self.modes[self.stages.order]
        for start, stop, entries in self.stages.stages:
            if entries is not None:
                matrix = entries.of(self.matrix)
                part = known.get(key := zlib.crc32(matrix.data))
                if not (part and same_pattern(part.matrix, matrix) and np.array_equal(part.matrix.data, matrix.data)):
                    own = None if modes is None else modes[start:stop]
                    part = known[key] = Block(matrix, self.work, self._patterns, own, is_part=True)
                parts.append(part)
        return parts

    @property
    def pieces(self) -> list["Block"]:
        """Its parts, or else itself."""
        return [self] if self.stages is None else self.parts

    @cached_property
    def multiplier_rows(self) -> np.ndarray:
        """Where the diagonal is zero or of the rarer sign, as in the pressure rows of a flow."""
        diagonal = diagonal_of(self.matrix)
        return diagonal * np.sign(np.sign(diagonal).sum()) <= 0

    @cached_property
    def components(self) -> np.ndarray | None:
        """If it acts on a vector field, its rows by node and component."""
        return vector_components(self.matrix)

    @cached_property
    def kind(self) -> Kind:
        if self.multiplier_rows.any():
            return "saddle"
        if is_mass_like(MatrixOperator(self.matrix), self.space):
            return "mass"
        if self.modes is not None or self.components is not None:
            return "vector"
        return "convective" if self._is_convective() else "scalar"
