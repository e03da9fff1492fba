"""Matrices whose rows are divided among MPI ranks. Each rank's columns are those of its own entries of a vector."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeGuard

import numpy as np
import scipy.sparse

from ..spaces.team import Team
from ..spaces.vectors import Map, SparseMatrix, Vector
from .base import MatrixOperator, Operator, StoredOperator, no_tally

BlockRows = Sequence[Sequence[StoredOperator | None]]  # By rows, with None for zero.
MultigridKind = Literal["classical", "aggregation"]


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
        self, hessian: StoredOperator, state: StoredOperator, corner: StoredOperator, kept: np.ndarray
    ) -> Map | None:
        """For [[H, Kᵀ], [K, corner]], as in `multigrid.pairs`; None if its coarsest level is not convex."""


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
    return isinstance(operator, BlockDiagonal | DistributedMatrix)


def joined(blocks: BlockRows) -> StoredOperator:
    """It counts its products as the first block does."""
    present = [block for row in blocks for block in row if block is not None]
    if holders := [block for block in present if isinstance(block, DistributedMatrix)]:
        whole: StoredOperator = holders[0].joined(blocks)
    else:
        own = scipy.sparse.bmat([[block and block.own for block in row] for row in blocks], format="csr")
        whole = present[0].from_own(scipy.sparse.csr_array(own))
    whole.tally = present[0].tally
    return whole
