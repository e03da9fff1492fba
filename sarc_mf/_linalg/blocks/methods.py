"""The methods for a square block. A `BlockSolver` tries those for the block's form, from the cheapest up.

A block-triangular matrix is solved by substitution, and a method then applies to each of its diagonal blocks.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..device import NeedsHost
from ..direct.analysis import MOST_ENTRIES, pivot_groups
from ..direct.general import UnsymmetricFactors, pivoted_factors
from ..direct.ldl import SymmetricFactors, SymmetricPattern
from ..kernels.loading import COMPILED_SIZE
from ..multigrid.coarsening import classical_levels
from ..multigrid.cycle import Multigrid, aggregation_multigrid
from ..multigrid.gpu import GpuMultigrid
from ..operators.base import MatrixOperator, Operator, StoredOperator, is_diagonal, rows_of
from ..operators.traits import DistributedMatrix, MultigridKind, is_mass_like, is_shared
from ..space import Space, Vector, are_equal
from ..team import SolveFailure, TooLarge, Work
from .block import MOST_ITERATIONS, RESIDUAL, Block, FixedCycles, Given, Inverse, Jacobi, Substitution

# Factors are refused if they leave this share of a random right-hand side.
_INACCURATE = 1e-5
# A small block is factorised as a band, which needs no compilation, up to this many operations.
_QUICK_BAND = 2e7

# What an iterative solver that suits a block costs, per entry: a few set-ups, and more where it needs many iterations.
SUITED_COST = {"mass": 200.0, "scalar": 200.0, "convective": 900.0, "vector": 1500.0, "saddle": 8000.0}
# What PETSc's set-up is taken to cost, in iterations.
_PETSC_SETUP = 30.0

Form = Literal["assembled", "shared", "preconditioned", "products"]


def _groups(block: Block) -> np.ndarray:
    rows = np.flatnonzero(block.multiplier_rows)
    return pivot_groups(block.matrix[rows], rows, block.matrix.shape[0])


class Multifrontal:
    """L D Lᵀ or L D U, from an analysis that all blocks with this pattern share."""

    is_reentrant = True

    def __init__(self, block: Block) -> None:
        matrix, rows, symmetric = block.matrix, rows_of(block.matrix), block.is_symmetric
        used = np.flatnonzero(matrix.indices <= rows) if symmetric else slice(None)
        if (pattern := block.pattern.analysed.get(symmetric)) is None:
            groups = functools.partial(_groups, block)
            pattern = SymmetricPattern.after(None, rows[used], matrix.indices[used], groups, block.work)
            block.pattern.analysed[symmetric] = pattern
        self._factors: SymmetricFactors | UnsymmetricFactors
        if symmetric:
            self._factors = SymmetricFactors(pattern, matrix.data[used], block.work)
            if self._factors.dependent.size:
                raise SolveFailure("the block is singular")
        else:
            position = pattern.analysis.position
            is_below = position[rows] > position[matrix.indices]
            self._factors = UnsymmetricFactors(pattern, matrix.data, is_below, block.work)
        self.cost = block.pattern.forecast.multifrontal_solve
        self.setup_cost = (1 if symmetric else 2) * pattern.analysis.solves_per_factorisation

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        factors = self._factors
        return factors.estimate(rhs) if isinstance(factors, SymmetricFactors) else factors.estimate(rhs, transpose)


def factorised(block: Block) -> Inverse:
    """The cheapest factors that are accurate. Free pivoting comes last, as it spoils any order and fills far more."""
    probe, norm = block.pattern.probe, block.space.plain_norm
    is_band = block.is_small and block.pattern.band.operations <= _QUICK_BAND
    builders: list[Callable[[], Inverse]] = [] if is_band else [lambda: Multifrontal(block)]
    builders.append(lambda: pivoted_factors(block.matrix, block.work, block.pattern.band, block.is_symmetric))
    for build in builders:
        try:
            factors = build()
        except MemoryError:
            raise TooLarge from None
        if norm(probe - block.matrix @ factors.apply(probe)) <= _INACCURATE * norm(probe):
            return factors
    raise SolveFailure("the factors are too inaccurate")


class SaddlePoint:
    """The Schur complement C A⁻¹ G − S is replaced by the least-squares commutator (Elman et al., 2006).

    With D the diagonal of A, and L = C D⁻¹ G − S, its inverse is L⁻¹ (C D⁻¹ A D⁻¹ G − S) L⁻¹. That needs no mesh and no
    viscosity, and follows convection and time steps. Where A is purely viscous, L's diagonal serves alone, and unlike
    the commutator it needs no more iterations on a finer mesh.
    """

    def __init__(self, block: Block, inverse_of: Callable[[Block], Inverse]) -> None:
        self._first, self._second = np.flatnonzero(~block.multiplier_rows), np.flatnonzero(block.multiplier_rows)
        if self._first.size <= self._second.size:
            raise SolveFailure("too many diagonal entries are zero")
        halves = self._first, self._second
        (a, g), (c, s) = ([block.matrix[rows][:, columns] for columns in halves] for rows in halves)
        self._a, self._g, self._c, self._s = map(MatrixOperator, (a, g, c, s))
        leading = block.related(a, None if block.modes is None else block.modes[self._first])
        self._leading, self._scale = inverse_of(leading), 1 / a.diagonal()
        laplacian = block.related(c @ scipy.sparse.diags_array(self._scale) @ g - s)
        self._laplacian, self._diagonal = None, laplacian.matrix.diagonal()
        if not self._diagonal.all():
            raise SolveFailure("the Schur complement is singular")
        self.cost = self._leading.cost + block.matrix.nnz + 30.0 * block.space.size
        is_viscous = leading.is_symmetric and np.median(abs(self._scale * (a @ np.ones(a.shape[0])))) < 1e-8
        if not is_viscous:
            self._laplacian = inverse_of(laplacian)
            self.cost += 2 * self._laplacian.cost + block.matrix.nnz
        self.setup_cost = self._leading.setup_cost

    def _schur(self, rhs: Vector, transpose: bool) -> Vector:
        if self._laplacian is None:
            return rhs / self._diagonal
        pressure = self._laplacian.apply(rhs, transpose)
        if transpose:
            image = self._g.adjoint(self._scale * self._a.adjoint(self._scale * self._c.adjoint(pressure)))
            return self._laplacian.apply(image - self._s.adjoint(pressure), True)
        image = self._c.apply(self._scale * self._a.apply(self._scale * self._g.apply(pressure)))
        return self._laplacian.apply(image - self._s.apply(pressure))

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        out = np.empty(rhs.size)
        if transpose:
            out[self._first] = first = self._leading.apply(rhs[self._first], True)
            out[self._second] = self._schur(self._g.adjoint(first) - rhs[self._second], True)
        else:
            out[self._second] = second = self._schur(-rhs[self._second], False)
            out[self._first] = self._leading.apply(rhs[self._first] - self._g.apply(second))
        return out


@dataclass(frozen=True, eq=False)
class System:
    """A square block, with whatever has come with it."""

    operator: Operator
    space: Space
    work: Work
    preconditioner: Operator | None
    modes: np.ndarray | None  # Its near-null vectors.
    block: Block | None  # Its entries, if this process has them all.

    @property
    def form(self) -> Form:
        if self.preconditioner is not None:
            return "preconditioned"
        if self.block is not None:
            return "assembled"
        return "shared" if is_shared(self.operator) else "products"

    @property
    def has_one_method(self) -> bool:
        has_solvers = isinstance(self.operator, DistributedMatrix) or self.operator.is_resident
        return self.block is None and not (self.form == "shared" and has_solvers)

    @property
    def is_quick_to_set_up(self) -> bool:
        return self.has_one_method if self.block is None else self.block.is_small

    @property
    def has_saddle_point(self) -> bool:
        return self.block is not None and any(piece.kind == "saddle" for piece in self.block.pieces)

    @cached_property
    def as_matrix(self) -> StoredOperator:
        """What a preconditioner of the library's or PETSc's is made for."""
        stored = self.operator.stored if self.block is None else MatrixOperator(self.block.matrix)
        assert stored is not None
        return stored

    def has_entries_of(self, other: "System") -> bool:
        if self.form == "shared":
            return self.operator.has_entries_of(other.operator)
        if self.block is None or other.block is None or self.block.pattern is not other.block.pattern:
            return False
        return self.block is other.block or are_equal(self.block.matrix.data, other.block.matrix.data)


class BlockMethod(ABC):
    """One way to precondition a block. Costs are in the units of `Forecast`; across ranks they only set the order."""

    name: str
    form: Form
    exact = False  # Whether it factorises, so that its failure shows that the block is singular.

    def cost(self, system: System) -> float:
        """What it would cost to set up and start on; infinite if it does not apply."""
        return 0.0

    def solve_cost(self, system: System) -> float:
        """What each solve would add to that, where it can be forecast."""
        return math.inf

    def describe(self, system: System) -> str:
        return self.name

    @abstractmethod
    def build(self, system: System) -> Inverse:
        """The preconditioner, or `SolveFailure`."""


def _entries(system: System) -> Block:
    assert system.block is not None
    return system.block


def _by_parts(block: Block, build: Callable[[Block], Inverse]) -> Inverse:
    if block.stages is None:
        return build(block)
    inverses = {part: build(part) for part in dict.fromkeys(block.parts)}
    return Substitution(block.matrix, block.stages, [inverses[part] for part in block.parts])


class _Factors(BlockMethod):
    name, form, exact = "factors", "assembled", True

    def cost(self, system: System) -> float:
        block = _entries(system)
        if block.is_small:
            return 1.0
        total, entries, analysed = 1.0, 0.0, set()
        for piece in dict.fromkeys(block.pieces):
            found, symmetric = piece.pattern.forecast, piece.is_symmetric
            total += found.multifrontal(symmetric, symmetric in piece.pattern.analysed or piece.pattern in analysed)
            entries += found.entries / (3 if symmetric else 1.5)
            analysed.add(piece.pattern)
        return total if entries <= MOST_ENTRIES else math.inf

    def solve_cost(self, system: System) -> float:
        return sum(piece.pattern.forecast.multifrontal_solve for piece in _entries(system).pieces)

    def build(self, system: System) -> Inverse:
        return _by_parts(_entries(system), factorised)


class _Suited(BlockMethod):
    """The iterative method for each kind of block."""

    name, form = "multigrid", "assembled"

    def cost(self, system: System) -> float:
        block = _entries(system)
        if is_diagonal(block.matrix):
            return 0.0
        if block.stages and all(part.space.size < COMPILED_SIZE for part in block.parts):
            return MOST_ITERATIONS * block.matrix.nnz * SUITED_COST["scalar"]  # Cycles on these are all overhead.
        return sum(SUITED_COST[piece.kind] * piece.matrix.nnz for piece in block.pieces)

    def describe(self, system: System) -> str:
        if not (pieces := _entries(system).pieces):
            return "substitution"
        return "Jacobi" if pieces[-1].kind == "mass" else self.name

    def build(self, system: System) -> Inverse:
        return self._by_stages(_entries(system))

    def _by_stages(self, block: Block) -> Inverse:
        depth = block.stages.depth if block.stages else 1

        def accurate(part: Block) -> Inverse:
            """The errors of a chain of stages add up."""
            return FixedCycles.measured(self._whole(part), MatrixOperator(part.matrix), part.space, RESIDUAL / depth)

        return _by_parts(block, accurate if depth > 1 else self._whole)

    def _whole(self, block: Block) -> Inverse:
        if block.kind == "mass":
            return Jacobi(block.matrix.diagonal(), 2.0 * block.matrix.nnz)
        if block.kind == "saddle":
            return SaddlePoint(block, self._by_stages)
        if block.kind == "vector":
            return aggregation_multigrid(block.matrix, block.components, block.modes, block.work)
        return Multigrid(block.matrix, block.work, classical_levels)


class _Aggregation(_Suited):
    """It gets the blocks on which that has failed, so it is taken to need the longest solve allowed."""

    name = "aggregation multigrid"

    def cost(self, system: System) -> float:
        return max(8.0 * MOST_ITERATIONS * _entries(system).matrix.nnz, 2 * super().cost(system))

    def describe(self, system: System) -> str:
        return self.name

    def _whole(self, block: Block) -> Inverse:
        if block.kind == "saddle":
            return SaddlePoint(block, self._by_stages)
        return aggregation_multigrid(block.matrix, None, None, block.work, is_definite=False)


class _SharedJacobi(BlockMethod):
    """For a mass matrix, and as the last resort across ranks."""

    name, form = "Jacobi", "shared"

    def cost(self, system: System) -> float:
        return 0.0 if is_mass_like(system.as_matrix, system.space) else 3.0 * MOST_ITERATIONS

    def build(self, system: System) -> Inverse:
        diagonal = system.as_matrix.diagonal()
        return Jacobi(np.where(diagonal != 0, diagonal, 1.0), 1.0)


def _distributed(system: System) -> DistributedMatrix:
    assert isinstance(system.operator, DistributedMatrix)
    return system.operator


@dataclass(frozen=True)
class _PetscMultigrid(BlockMethod):
    """Classical multigrid is the faster for a scalar field, and aggregation for a vector field."""

    name: str
    kind: MultigridKind
    form = "shared"

    def cost(self, system: System) -> float:
        """The pressure rows of a flow have zeros on the diagonal."""
        matrix = system.operator
        if not (isinstance(matrix, DistributedMatrix) and matrix.offers(self.kind)):
            return math.inf
        if not system.space.everywhere(matrix.diagonal() != 0):
            return math.inf
        is_vector = system.modes is not None or matrix.has_vector_nodes
        return _PETSC_SETUP * (1 if is_vector == (self.kind == "aggregation") else 2)

    def build(self, system: System) -> Inverse:
        counts = system.work.counts
        counts.multigrid_setups += 1
        cycle = _distributed(system).multigrid(self.kind, system.modes)
        return Given(cycle, 1.0, _PETSC_SETUP, counts.tally("v_cycles"))


class _PetscFactors(BlockMethod):
    name, form, exact = "PETSc's factors", "shared", True

    def cost(self, system: System) -> float:
        return 2.0 * MOST_ITERATIONS if isinstance(system.operator, DistributedMatrix) else math.inf

    def build(self, system: System) -> Inverse:
        system.work.counts.factorisations += 1
        return Given(_distributed(system).factors(), 1.0, _PETSC_SETUP)


class _GpuMultigrid(BlockMethod):
    """A vector field needs aggregation, which is the host's."""

    name, form = "multigrid", "shared"

    def cost(self, system: System) -> float:
        return _PETSC_SETUP if system.operator.is_resident and system.modes is None else math.inf

    def build(self, system: System) -> Inverse:
        return GpuMultigrid(system.as_matrix.own, system.space, system.work)


class _OnHost(BlockMethod):
    name, form = "the host's methods", "shared"

    def cost(self, system: System) -> float:
        return 2.0 * MOST_ITERATIONS if system.operator.is_resident else math.inf

    def build(self, system: System) -> Inverse:
        raise NeedsHost("a block that classical multigrid does not suit")


class _UsersSolver(BlockMethod):
    name, form = "your preconditioner", "preconditioned"

    def build(self, system: System) -> Inverse:
        return Given(system.preconditioner)


class _Unpreconditioned(BlockMethod):
    name, form = "Krylov iterations without a preconditioner", "products"

    def build(self, system: System) -> Inverse:
        return Given(None)


# The earlier wins a tie.
METHODS: tuple[BlockMethod, ...] = (
    _Factors(),
    _Suited(),
    _Aggregation(),
    _SharedJacobi(),
    _PetscMultigrid("hypre's multigrid", "classical"),
    _PetscMultigrid("PETSc's multigrid", "aggregation"),
    _PetscFactors(),
    _GpuMultigrid(),
    _OnHost(),
    _UsersSolver(),
    _Unpreconditioned(),
)
