"""Matrices whose rows may be divided among MPI ranks, and their traits, judged by products so that all ranks agree."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeGuard

import numpy as np
import scipy.sparse

from ..device import HOST, is_sparse
from ..space import Map, Space, SparseMatrix, Vector, formula, space_like
from ..team import Team
from .base import MatrixOperator, Operator, StoredOperator, is_diagonal, no_tally
from .gpu import GpuMatrix

BlockRows = Sequence[Sequence[StoredOperator | None]]  # By rows, with None for zero.
MultigridKind = Literal["classical", "aggregation"]

# A row sum stands for a mass matrix's row if it is at least this share of the diagonal entry.
_LEAST_SUM = 0.2
# This share of such rows suffices, as those of a quadratic element's vertices sum to zero or less.
_MASS_ROWS = 0.6


class BlockDiagonal(StoredOperator):
    """A SciPy matrix on each rank, coupled to no other."""

    def __init__(self, own: SparseMatrix, team: Team, tally: Callable[[], None] = no_tally) -> None:
        self.shape, self.tally, self._own, self._team = own.shape, tally, MatrixOperator(own), team

    def apply(self, vector: Vector) -> Vector:
        self.tally()
        return self._own.apply(vector)

    def adjoint(self, vector: Vector) -> Vector:
        self.tally()
        return self._own.adjoint(vector)

    @property
    def own(self) -> SparseMatrix:
        return self._own.matrix

    def from_own(self, own: SparseMatrix) -> "BlockDiagonal":
        return BlockDiagonal(own, self._team)

    def has_entries_of(self, other: Operator) -> bool:
        return self is other or (isinstance(other, BlockDiagonal) and self._team.all(self.own is other.own))


class SymmetricInverse(NamedTuple):
    apply: Map
    negative: int  # The number of negative eigenvalues ...
    zero: int  # ... and of pivots that vanish.


class PairTransfers(Protocol):
    """The prolongations of a state block K."""

    def cycle(
        self, hessian: StoredOperator, state: StoredOperator, dual_block: StoredOperator, kept: np.ndarray
    ) -> Map | None:
        """For [[H, Kᵀ], [K, dual_block]], as in `multigrid.pairs`; None if its coarsest level is not convex."""


class DistributedMatrix(StoredOperator):
    """One that another library holds, and can solve with. It never changes. A solver may raise `SolveFailure`."""

    @abstractmethod
    def adopted(self, other: StoredOperator) -> "DistributedMatrix":
        """As a matrix of this library."""

    @abstractmethod
    def joined(self, blocks: BlockRows) -> "DistributedMatrix":
        """Each rank has its own rows of each block in turn, and so for the columns."""

    @abstractmethod
    def offers(self, kind: MultigridKind) -> bool: ...

    @property
    @abstractmethod
    def has_vector_nodes(self) -> bool:
        """Whether it is stored with several rows for each node."""

    @abstractmethod
    def multigrid(self, kind: MultigridKind, modes: np.ndarray | None) -> Operator: ...

    @abstractmethod
    def transfers(self) -> PairTransfers: ...

    @abstractmethod
    def factors(self) -> Operator: ...

    @abstractmethod
    def symmetric_factors(self) -> SymmetricInverse: ...


def is_shared(operator: Operator | None) -> TypeGuard[StoredOperator]:
    """Whether its entries are divided among ranks, or are on a GPU. Only `StoredOperator`'s algebra reaches them."""
    return isinstance(operator, BlockDiagonal | DistributedMatrix | GpuMatrix)


def joined(blocks: BlockRows) -> StoredOperator:
    """It counts its products as the first block does."""
    present = [block for row in blocks for block in row if block is not None]
    if holders := [block for block in present if isinstance(block, DistributedMatrix)]:
        whole: StoredOperator = holders[0].joined(blocks)
    else:
        owns = [[None if block is None else block.own for block in row] for row in blocks]
        own = scipy.sparse.bmat(owns, format="csr")
        whole = present[0].from_own(scipy.sparse.csr_array(own))
    whole.tally = present[0].tally
    return whole


def row_sums(matrix: StoredOperator) -> Vector:
    """The product is not counted."""
    return matrix.uncounted().apply(space_like(matrix.own.data, matrix.shape[1]).ones())


def absolute_sums(matrix: StoredOperator) -> Vector:
    return row_sums(matrix.mapped(np.abs))


@formula
def _is_lacking(sums: Vector, diagonal: Vector) -> np.ndarray:
    return sums < _LEAST_SUM * diagonal


def lumped(sums: Vector, diagonal: Vector, team: Team) -> Vector:
    """A mass matrix's row sums; or, as some of a quadratic element's vanish, its diagonal scaled to their total."""
    lacking, total, trace = team.each_sum(_is_lacking(sums, diagonal).any(), sums.sum(), diagonal.sum())
    return diagonal * max(total / trace, _LEAST_SUM) if lacking else sums


def lumped_mass(matrix: StoredOperator | None, space: Space) -> Vector | None:
    """None unless it is a mass matrix."""
    if matrix is None or not is_mass_like(matrix, space):
        return None
    return lumped(row_sums(matrix), matrix.diagonal(), space.team)


def adjoint_mismatch(apply: Map, adjoint: Map, columns: Space, rows: Space) -> float:
    """How far w·(A v) is from v·(Aᵀw) for random v and w, relative to their usual size."""
    v, w = columns.random(2), rows.random(3)
    image, back = apply(v), adjoint(w)
    size = rows.plain_norm(image) + columns.plain_norm(back)
    return abs(rows.pair(image, w) - columns.pair(back, v)) / size if size else 0.0


def is_lopsided(matrix: StoredOperator, space: Space, if_triangular: float, otherwise: float) -> bool:
    """Whether the skew part of one process's matrix exceeds these shares. Two products come first."""
    if is_sparse(matrix.own) and is_diagonal(matrix.own):
        return False
    matrix, probe = matrix.uncounted(), space.signs.astype(np.float64)
    image = matrix.apply(probe)
    if not space.plain_norm(image - matrix.adjoint(probe)) > if_triangular * space.plain_norm(image):
        return False
    entries = scipy.sparse.coo_array(HOST.csr(matrix.own) if is_sparse(matrix.own) else matrix.own)
    offsets = (entries.row - entries.col)[entries.data != 0]
    return offsets.min() >= 0 or offsets.max() <= 0 or abs(entries - entries.T).sum() > otherwise * abs(entries).sum()


def is_diagonal_everywhere(matrix: StoredOperator, space: Space) -> bool:
    if isinstance(matrix, GpuMatrix):
        return matrix.is_diagonal
    return space.team.all(matrix.count == matrix.shape[0] and is_diagonal(matrix.own))


def is_mass_like(matrix: StoredOperator, space: Space) -> bool:
    """Row sums over the diagonal are near 0 for a differential operator, and 1 or more for a mass matrix."""
    diagonal = matrix.diagonal()
    return space.share(row_sums(matrix) / np.where(diagonal != 0, diagonal, np.inf) > _LEAST_SUM) > _MASS_ROWS


def is_elliptic(matrix: StoredOperator, space: Space) -> bool:
    """Whether it looks like a scalar elliptic operator, which classical multigrid suits.

    Its diagonal has one sign, the other entries mostly have the other, and most of them have a mirror image.
    """
    diagonal, sizes = matrix.diagonal(), matrix.mapped(np.abs)
    if space.share(diagonal > 0) < 1 and space.share(diagonal < 0) < 1:
        return False
    own, weight = sizes.own, abs(diagonal).sum()
    sums = [weight, row_sums(sizes).sum() - weight, np.sum(row_sums(matrix) * np.sign(diagonal)) - weight]
    weight, others, signed, skew = space.team.each_sum(*sums, abs((own - own.T).data).sum())
    return bool(0 < others <= 2 * weight and signed < -0.4 * others and skew <= 0.5 * others)


def dominance_lacking(matrix: StoredOperator, space: Space) -> Vector:
    """What the diagonal of a symmetric matrix lacks for Gershgorin's test to prove it positive semidefinite."""
    diagonal = matrix.diagonal()
    others = 0.0 if is_diagonal_everywhere(matrix, space) else (1 - 1e-12) * (absolute_sums(matrix) - abs(diagonal))
    return np.maximum(others - diagonal, 0.0)


def is_diagonally_dominant(operator: Operator, space: Space) -> bool:
    """Whether Gershgorin's test proves a symmetric map positive semidefinite. One without entries fails it."""
    if isinstance(dense := operator.matrix, np.ndarray):
        return bool((2 * dense.diagonal() >= abs(dense).sum(axis=1)).all())
    return isinstance(operator, StoredOperator) and space.everywhere(dominance_lacking(operator, space) == 0)


def has_negative_diagonal(operator: Operator, space: Space) -> bool:
    return isinstance(operator, StoredOperator) and space.least(operator.diagonal()) < 0
