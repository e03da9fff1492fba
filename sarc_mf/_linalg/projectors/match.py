"""The shift of the matching preconditioner for the reduced Hessian (Pearson and Wathen, 2012).

Take J = [K, B], a Hessian near diag(h_y, h_u), and C = B h_u⁻¹ Bᵀ. In terms of the state, the reduced Hessian is
h_y + KᵀC⁻¹K. With D = sqrt(h_y C) that is within a factor of two of (K + D)ᵀ C⁻¹ (K + D), whatever the mesh and however
small h_u is.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse

from ..operators.base import BlockOperator, MatrixOperator, Operator, plus_diagonal
from ..operators.patterns import is_diagonal, is_mass_like, largest_in_rows, rows_of
from ..spaces.space import Space
from ..spaces.team import ALONE, Team
from ..spaces.vectors import Index, SparseMatrix, Vector

# The shift is chosen anew when it is off by more than this factor.
_DRIFT = 2.0
# A row sum stands for a mass matrix's row if it is at least this share of the diagonal entry.
_LEAST_SUM = 0.2
# A region is a volume if this share of the entries in its rows of K lie within it.
_THICK = 0.82


def _lumped(sums: Vector, diagonal: Vector) -> Vector:
    """The row sums; or, as some of a quadratic element's vanish, the diagonal scaled to their total."""
    if np.all(sums >= _LEAST_SUM * diagonal):
        return sums
    return diagonal * max(sums.sum() / diagonal.sum(), _LEAST_SUM)


def row_sums(operator: Operator) -> Vector:
    ones = np.ones(operator.shape[1])
    return operator.apply(ones) if operator.approximation is None else operator.approximation @ ones


def lumped_hessian(hessian: Operator, blocks: BlockOperator, space: Space) -> tuple[Vector, ...] | None:
    """h_y and h_u, if a diagonal stands for the Hessian on rough vectors as it does on smooth ones."""
    parts, matrix = (blocks.split.state, blocks.split.control), hessian.approximation
    if hessian.matrix is None and matrix is not None:
        hessian = MatrixOperator(matrix)
    if scipy.sparse.issparse(matrix) and is_diagonal(matrix):
        return tuple(abs(matrix.data[part]) for part in parts)
    metric, signs = space.diagonal(), space.signs.astype(np.float64)
    sums, rough, found = abs(hessian.apply(np.ones(metric.size))), abs(hessian.apply(signs)), []
    diagonal = None if hessian.entries is None else abs(hessian.entries.diagonal())
    for part in parts:
        # This ratio is 1 for a diagonal matrix, near ½ for a mass matrix, and huge for a stiffness.
        if rough[part].sum() > 4 * sums[part].sum():
            return None
        if diagonal is not None:
            found.append(_lumped(sums[part], diagonal[part]))
        elif np.all(sums[part] >= 1e-6 * rough[part]):
            found.append(sums[part])
        else:
            found.append(_lumped(sums[part], metric[part] * (rough[part] > 0) * rough[part].sum() / metric[part].sum()))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Pairing:
    """A control of its own for each equation, so that B has a square part which is like a mass matrix.

    The exceptions are `fixed` rows, which hold one state and no control, as a Dirichlet condition does.
    """

    square: Operator  # With ones on the fixed rows' diagonal.
    fixed: np.ndarray
    rows: Index  # The others ...
    columns: Index  # ... their controls ...
    spare: np.ndarray  # ... and the controls that are left, such as those of boundary nodes.
    spare_block: Operator | None  # None if no rank has any.
    team: Team = ALONE

    @functools.cached_property
    def consistent_diagonal(self) -> Vector | None:
        """If the square part is a symmetric mass matrix and is not lumped, its diagonal, scaled to its total."""
        square, rows = self.square, Space(self.square.shape[0], self.team)
        if self.team.all(is_diagonal(square.entries)) or not square.is_symmetric(rows):
            return None
        diagonal, ones = square.entries.diagonal(), np.ones(rows.size)
        trace, total = rows.pairs((diagonal, ones), (row_sums(square), ones))
        return diagonal * abs(total / trace)

    @classmethod
    def of(cls, blocks: BlockOperator, team: Team) -> "Pairing | None":
        """Under MPI each rank pairs its own rows with its own controls."""
        own = cls._of_entries(blocks) if blocks.shape[0] else None
        if not team.all(own is not None) or own is None:
            return None
        return own._across_ranks(blocks, team) if team.distributed else own

    def _across_ranks(self, blocks: BlockOperator, team: Team) -> "Pairing | None":
        """With the whole of B in place of this rank's block."""
        control, (m, k), own = blocks.control, blocks.control.shape, self.square.matrix
        if not team.all(not control.apply(np.ones(k))[self.fixed].any()):
            return None
        diagonal = np.zeros(m)
        diagonal[self.fixed] = own.diagonal()[self.fixed]

        def placed(size: int, places: Index, values: Vector) -> Vector:
            whole = np.zeros(size)
            whole[places] = values
            return whole

        square = Operator(
            (m, m),
            lambda v: control.apply(placed(k, self.columns, v[self.rows])) + diagonal * v,
            lambda w: placed(m, self.rows, control.adjoint(w)[self.columns]) + diagonal * w,
        )
        spare = Operator(
            (m, self.spare.size),
            lambda v: control.apply(placed(k, self.spare, v)),
            lambda w: control.adjoint(w)[self.spare],
        )
        return replace(
            self, square=square.with_own(own), spare_block=None if team.all(not self.spare.size) else spare, team=team
        )

    @classmethod
    def _of_entries(cls, blocks: BlockOperator) -> "Pairing | None":
        state, control = (scipy.sparse.csr_array(each.entries) for each in (blocks.state, blocks.control))
        (m, k), none, every = control.shape, np.zeros(0, np.intp), slice(None)
        if m == k and control.diagonal().all() and is_mass_like(control):
            given = blocks.control
            square = (
                MatrixOperator(control, given.tally) if isinstance(given, MatrixOperator) else MatrixOperator(control)
            )
            return cls(square, none, every, every, none, None)
        acts = np.bincount(rows_of(control), control.data != 0, m) > 0
        rows, fixed = np.flatnonzero(acts), np.flatnonzero(~acts)
        if not 0 < rows.size <= k or (own := state[fixed]).count_nonzero() > np.count_nonzero(state.diagonal()[fixed]):
            return None
        columns, is_spare = largest_in_rows(control[rows] if fixed.size else control), np.ones(k, bool)
        is_spare[columns] = False
        if own.count_nonzero() < fixed.size or np.count_nonzero(is_spare) > k - rows.size:
            return None
        square = control @ scipy.sparse.csr_array((np.ones(rows.size), (columns, rows)), shape=(k, m))
        square = scipy.sparse.csr_array(square + scipy.sparse.diags_array(~acts * square.diagonal().mean()))
        square.sort_indices()
        if not _is_safely_invertible(square):
            return None
        spare = np.flatnonzero(is_spare)
        return cls(
            MatrixOperator(square),
            fixed,
            rows,
            columns,
            spare,
            MatrixOperator(control[:, spare]) if spare.size else None,
        )


def _is_safely_invertible(square: SparseMatrix) -> bool:
    """A mass matrix between two different spaces may be nearly singular. Its pattern is then not symmetric."""
    ones = scipy.sparse.csr_array((np.ones(square.nnz), square.indices, square.indptr), shape=square.shape)
    probe = np.random.default_rng(0).random(square.shape[0])
    return is_mass_like(square) and np.mean(abs(ones @ probe - ones.T @ probe) > 1e-9) < 0.5


def _is_thick(state: SparseMatrix, region: np.ndarray) -> bool:
    """Whether some nodes fill a volume. On a boundary D would vanish with the mesh width, and gain nothing."""
    neighbours = state[np.flatnonzero(region)].indices
    return np.mean(region[neighbours[state.diagonal()[neighbours] != 0]]) > _THICK


@dataclass(frozen=True, eq=False)
class Match:
    """The diagonals D, C and h_u."""

    shift: Vector
    schur: Vector
    control: Vector

    @classmethod
    def of(
        cls, blocks: BlockOperator, pairing: Pairing | None, state: Vector, control: Vector, team: Team
    ) -> "Match | None":
        if not team.all(control.min() > 0):
            return None
        if pairing is not None:
            signs, schur = np.sign(diagonal := pairing.square.entries.diagonal()), np.zeros(state.size)
            mass = _lumped(signs * row_sums(pairing.square), signs * diagonal)
            schur[pairing.rows] = mass[pairing.rows] ** 2 / control[pairing.columns]
        else:
            matrix = scipy.sparse.csr_array(blocks.control.matrix)
            sums, diagonal = matrix @ (matrix.T @ np.ones(state.size) / control), matrix.power(2) @ (1 / control)
            if not sums.sum() > 0.5 * diagonal.sum():  # B is a derivative, not a mass.
                return None
            schur = _lumped(sums, diagonal)
            if not _is_thick(scipy.sparse.csr_array(blocks.state.approximation), schur > 0):
                return None
        signs = np.where(blocks.state.entries.diagonal() < 0, -1.0, 1.0)
        shift = np.sqrt(state * schur)
        # The bound fails if K has eigenvalues near −D, as the Helmholtz operator has.
        is_near = (signs * row_sums(blocks.state) < -shift / 2) & (shift > 0)
        near, shifted = team.sums(np.array([np.count_nonzero(is_near), np.count_nonzero(shift)], np.float64))
        if not shifted or near > 0.7 * shifted:
            return None
        return cls(signs * shift, schur, control)

    def following(self, state: Vector, control: Vector) -> "Match | None":
        """For other diagonals of the Hessian, if only h_y has changed."""
        if not np.array_equal(control, self.control):
            return None
        return replace(self, shift=np.copysign(np.sqrt(state * self.schur), self.shift))

    def resembles(self, other: "Match") -> bool:
        ratios, typical = self.control / other.control, abs(other.shift).mean() or 1e-300
        shifts = (abs(self.shift) + typical) / (abs(other.shift) + typical)
        return all(values.min() >= 1 / _DRIFT and values.max() <= _DRIFT for values in (ratios, shifts))

    def shifted(self, state: Operator) -> Operator:
        """K + D."""
        matrix, shift = plus_diagonal(scipy.sparse.csr_array(state.entries), self.shift), self.shift
        if isinstance(state, MatrixOperator):
            return MatrixOperator(matrix, state.tally)
        maps = (lambda v: state.apply(v) + shift * v), (lambda w: state.adjoint(w) + shift * w)
        if state.inverses is None:
            return Operator(state.shape, *maps, matrix)
        return Operator(state.shape, *maps).with_own(matrix, state.inverses.shifted(shift))


class Matcher:
    """Keeps the pairing while the control block stays, and the match while the Hessian resembles it."""

    def __init__(self, team: Team) -> None:
        self._team, self._control = team, None
        self.pairing: Pairing | None = None
        self.match: Match | None = None
        self.has_refused = False  # A Hessian that no diagonal stands for. No other is tried.

    def pair(self, blocks: BlockOperator) -> Literal["whole", "partial"] | None:
        team, state = self._team, blocks.state
        control = blocks.control.own if team.distributed else blocks.control.matrix
        is_shared = state.inverses is not None and blocks.preconditioner is None
        if self.has_refused or control is None or (state.approximation is None and not is_shared):
            return None
        if not team.all(control.shape[1]):
            return None
        if not team.all(self._control is control):
            if self._control is None or self.pairing is not None:
                self.pairing = Pairing.of(blocks, team)
            self.match, self._control = None, control
        return "partial" if self.pairing is None else "whole"

    def can_match(self, blocks: BlockOperator, hessian: Callable[[], Operator | None], space: Space) -> bool:
        self.match = self.match or self._matched(blocks, hessian(), space)
        self.has_refused = self.match is None
        return not self.has_refused

    def follow(self, blocks: BlockOperator, hessian: Operator, space: Space) -> bool:
        """True if the match has had to change."""
        old, new = self.match, self._matched(blocks, hessian, space)
        if new is None or (old is not None and self._team.all(new.resembles(old))):
            return False
        self.match = new
        return True

    def _matched(self, blocks: BlockOperator, hessian: Operator | None, space: Space) -> Match | None:
        diagonals = hessian and lumped_hessian(hessian, blocks, space)
        if not self._team.all(diagonals) or not diagonals:
            return None
        state, control = diagonals
        following = self.match and self.match.following(state, control)
        return following if self._team.all(following) else Match.of(blocks, self.pairing, state, control, self._team)
