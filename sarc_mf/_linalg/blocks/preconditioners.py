"""What a preconditioner for a square block offers, and the simplest ones."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from ..direct.forecast import Forecast
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure, Work

# One solve with a preconditioner may take at most this many iterations.
MOST_ITERATIONS = 400


class Inverse(Protocol):
    """An approximate inverse, with its set-up cost in applications."""

    setup_cost: float

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector: ...


@dataclass(frozen=True)
class Block:
    """An assembled block, with the forecast for its factorisation."""

    matrix: SparseMatrix
    forecast: Forecast
    space: Space
    work: Work


class Candidate(ABC):
    """One way to precondition a block. Costs are in the units of `Forecast`."""

    exact = False  # Whether its failure shows that the block is singular.

    @abstractmethod
    def cost(self, block: Block) -> float:
        """What it would cost to set up and use; infinite if it does not apply."""

    @abstractmethod
    def build(self, block: Block) -> Inverse:
        """The preconditioner, or `SolveFailure`."""

    @abstractmethod
    def iteration_cost(self, block: Block, inverse: Inverse) -> float:
        """The cost of one Krylov iteration with what `build` gave."""


class Jacobi:
    setup_cost = 0.0

    def __init__(self, matrix: SparseMatrix) -> None:
        self._diagonal = matrix.diagonal()
        if not self._diagonal.all():
            raise SolveFailure("a diagonal entry is zero")

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        return rhs / self._diagonal


class Given:
    """The user's preconditioner, or none."""

    setup_cost = 0.0

    def __init__(self, operator: Operator | None) -> None:
        self._operator = operator

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        if self._operator is None:
            return rhs.copy()
        return self._operator.adjoint(rhs) if transpose else self._operator.apply(rhs)
