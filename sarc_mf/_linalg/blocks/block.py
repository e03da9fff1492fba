"""An assembled square block, and what its entries show about how to solve with it."""

import zlib
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..._caching import cached_property
from ..direct.forecast import Forecast, forecast
from ..direct.general import Band
from ..direct.ldl import SymmetricPattern
from ..kernels.loading import COMPILED_SIZE
from ..operators.base import MatrixOperator, narrow_indices
from ..operators.patterns import is_diagonal, is_mass_like, same_pattern, vector_components
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Work
from .stages import Stages

Kind = Literal["mass", "saddle", "vector", "convective", "scalar"]

# Related solvers remember this many patterns between them.
_REMEMBERED = 6
# The skew part of an upwind scheme reaches this share of the diagonal where the cell Péclet number is about 1.
_SKEW = 0.2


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
        return bool(np.median(abs(skew) / np.maximum(abs(self.matrix.diagonal()), 1e-300)) > _SKEW)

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
        diagonal = self.matrix.diagonal()
        return diagonal * np.sign(np.sign(diagonal).sum()) <= 0

    @cached_property
    def components(self) -> np.ndarray | None:
        """If it acts on a vector field, its rows by node and component."""
        return vector_components(self.matrix)

    @cached_property
    def kind(self) -> Kind:
        if self.multiplier_rows.any():
            return "saddle"
        if is_mass_like(self.matrix):
            return "mass"
        if self.modes is not None or self.components is not None:
            return "vector"
        return "convective" if self._is_convective() else "scalar"
