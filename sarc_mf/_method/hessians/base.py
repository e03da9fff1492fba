"""What a quasi-Newton model starts from: B₀ = R + γM, with any known regulariser R, and the metric M."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._data.saved import Record, Saved
from ..._evaluation.evaluator import Evaluator
from ..._linalg.blocks.gram_space import GramSpace
from ..._linalg.blocks.solver import BlockSolver
from ..._linalg.operators import traits
from ..._linalg.operators.base import MatrixOperator, Operator
from ..._linalg.operators.patterns import is_mass_like
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import Vector
from .quasi_newton import MOST_PAIRS

# The pairs take at most this many bytes, as their algebra is bound by memory traffic ...
_MEMORY = 160e6
# ... but there are at least this many.
_FEWEST_PAIRS = 10
# Sizes are taken for units if their logarithms have this standard deviation ...
_SPREAD = 0.7
# ... and explain this share of the gradient's variance.
_EXPLAINED = 0.5


def _units(evaluator: Evaluator, x: Vector) -> Vector | None:
    """Each variable's size, from its bounds or its start, if the gradient is far more even in those units."""
    space, box, slopes = evaluator.space, evaluator.box, abs(evaluator.gradient(x))
    widths = np.full(x.size, np.inf) if box is None else box.upper - box.lower
    best, least = None, _EXPLAINED
    for sizes in (abs(x), np.where(widths < np.inf, widths, abs(x)))[: 1 if box is None else 2]:
        is_known = ((sizes > 0) & (slopes > 0)).astype(float)
        logs = np.log([np.where(is_known, sizes, 1.0), np.where(is_known, slopes, 1.0)])
        count, *totals = space.pairs((is_known, is_known), (logs[0], is_known), (logs[1], is_known))
        means = np.array(totals) / (count or 1.0)
        own, of_slopes = (logs - means[:, None]) * is_known
        spread, before, after = space.pairs((own, own), (of_slopes, of_slopes), (own + of_slopes, own + of_slopes))
        if spread > _SPREAD**2 * count and after < least * before:
            best, least = np.where(sizes > 0, sizes / np.exp(means[0]), 1.0), after / before
    return best


def _lumped(matrix: Any) -> Vector | None:
    """The diagonal that stands for a mass matrix."""
    if not is_mass_like(matrix):
        return None
    diagonal = matrix.diagonal()
    return diagonal * (matrix.sum() / diagonal.sum())


@dataclass(frozen=True, eq=False)
class Base:
    """Mass matrices are lumped, since any other matrix costs a solve for each pair."""

    space: Space
    diagonal: Vector  # Of M.
    metric: GramSpace | None  # Unless M is diagonal.
    regulariser: Any  # None, a diagonal or a sparse matrix.
    pairs: int  # How many are kept.
    solver: BlockSolver
    has_units: bool = False  # Whether M is a guess from the sizes of the variables.

    @classmethod
    def of(cls, evaluator: Evaluator, x: Vector, memory: float) -> Self:
        space, regulariser = evaluator.space, evaluator.regulariser()
        diagonal, metric = space.diagonal(), space if isinstance(space, GramSpace) else None
        if metric is not None and (gram := metric.gram.stored) and traits.is_mass_like(gram, space):
            ones = np.ones(space.size)
            diagonal, metric = diagonal * space.pair(space.lower(ones), ones) / space.pair(diagonal, ones), None
        if scipy.sparse.issparse(regulariser) and (lumped := _lumped(regulariser)) is not None:
            regulariser = lumped
        units = _units(evaluator, x) if evaluator.problem.metric is None else None
        pairs = int(min(max(_MEMORY / 16 / space.largest_size, _FEWEST_PAIRS), memory / 16 / space.largest_size))
        solver = BlockSolver(replace(evaluator.work.untallied(), team=space.team))
        diagonal = diagonal if units is None else units**-2
        return cls(space, diagonal, metric, regulariser, min(max(pairs, 3), MOST_PAIRS), solver, units is not None)

    @property
    def has_regulariser(self) -> bool:
        return self.regulariser is not None

    def regulariser_times(self, vector: Vector) -> Vector:
        return self.regulariser @ vector if scipy.sparse.issparse(self.regulariser) else self.regulariser * vector

    def metric_times(self, vector: Vector) -> Vector:
        return self.diagonal * vector if self.metric is None else self.metric.lower(vector)

    def dual_square(self, dual: Vector) -> float:
        return self.space.pair(dual, dual / self.diagonal) if self.metric is None else self.metric.dual_norm(dual) ** 2

    def at(self, scale: float) -> tuple[Vector, Space | None]:
        """B₀'s diagonal; and B₀ as a metric, unless that is all of it."""
        regulariser, diagonal = self.regulariser, scale * self.diagonal
        is_matrix = scipy.sparse.issparse(regulariser)
        if regulariser is not None:
            diagonal = diagonal + (regulariser.diagonal() if is_matrix else regulariser)
        if self.metric is None and not is_matrix:
            return diagonal, None

        def product(vector: Vector) -> Vector:
            return scale * self.metric_times(vector) + (0.0 if regulariser is None else self.regulariser_times(vector))

        gram: Operator = Operator((diagonal.size,) * 2, product, product)
        if self.metric is None or self.metric.gram.matrix is not None:
            matrix = scale * (
                scipy.sparse.diags_array(self.diagonal) if self.metric is None else self.metric.gram.matrix
            )
            if regulariser is not None:
                matrix = matrix + (regulariser if is_matrix else scipy.sparse.diags_array(regulariser))
            gram = MatrixOperator(scipy.sparse.csr_array(matrix).sorted_indices())
        return diagonal, GramSpace(gram, self.solver.another(), self.space.team, diagonal)

    def save(self) -> Record:
        return {"secant_weights": self.diagonal} if self.has_units else {}

    def with_units(self, diagonal: Vector | None) -> Self:
        """With an earlier guess, or with none."""
        if diagonal is not None and self.metric is None:
            return replace(self, diagonal=diagonal, has_units=True)
        return replace(self, diagonal=self.space.diagonal(), has_units=False) if self.has_units else self

    def loaded(self, saved: Saved) -> Self:
        name = "secant_weights"
        return self.with_units(saved.array(name, self.space.size, least=1e-300) if saved.has_array(name) else None)
