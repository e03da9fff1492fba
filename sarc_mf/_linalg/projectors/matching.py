"""The matching preconditioner for the reduced Hessian (Pearson and Wathen, 2012), and the projector in its norm.

Take J = [K, B], a Hessian near diag(h_y, h_u), and C = B h_u⁻¹ Bᵀ. In terms of the state, the reduced Hessian is
h_y + KᵀC⁻¹K. With D = sqrt(h_y C) that is within a factor of two of (K + D)ᵀ C⁻¹ (K + D), whatever the mesh and however
small h_u is.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..blocks.solver import BlockSolver
from ..device import device_of
from ..operators import traits
from ..operators.base import BlockOperator, MatrixOperator, Operator, StoredOperator, largest_in_rows
from ..operators.traits import DistributedMatrix
from ..space import Index, Space, SparseMatrix, Vector, axpby, combined, formula, in_pieces, zeros_like
from ..team import ALONE, Team
from .base import Projector

# The shift is chosen anew when it is off by more than this factor.
_DRIFT = 2.0


def _stored(operator: Operator) -> StoredOperator:
    assert operator.stored is not None
    return operator.stored


def lumped_hessian(hessian: Operator, blocks: BlockOperator, space: Space) -> tuple[Vector, ...] | None:
    """h_y and h_u, if a diagonal stands for the Hessian on rough vectors as it does on smooth ones."""
    parts, stored, team = (blocks.split.state, blocks.split.control), hessian.stored, space.team
    is_sparse = not isinstance(hessian.matrix, np.ndarray)
    if stored is not None and is_sparse and traits.is_diagonal_everywhere(stored, space):
        return tuple(abs(stored.own.data[part]) for part in parts)
    metric, signs, product = space.diagonal(), space.signs.astype(np.float64), (stored or hessian).apply
    sums, rough, found = abs(product(space.ones())), abs(product(signs)), []
    diagonal = None if stored is None else abs(stored.diagonal())
    for part in parts:
        vanishes = np.any(sums[part] < 1e-6 * rough[part])
        totals = [rough[part].sum(), sums[part].sum(), metric[part].sum(), vanishes]
        on_rough, on_smooth, mass, vanishing = team.each_sum(*totals)
        if on_rough > 4 * on_smooth:  # The ratio is 1 for a diagonal, near ½ for a mass, and huge for a stiffness.
            return None
        if diagonal is not None:
            found.append(traits.lumped(sums[part], diagonal[part], team))
        elif vanishing:
            found.append(traits.lumped(sums[part], metric[part] * (rough[part] > 0) * on_rough / mass, team))
        else:
            found.append(sums[part])
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Pairing:
    """A control of its own for each equation, so that B has a square part which is like a mass matrix.

    The exceptions are `fixed` rows, which hold one state and no control, as a Dirichlet condition does.
    """

    square: StoredOperator  # With constants on the fixed rows' diagonal.
    fixed: np.ndarray
    rows: Index  # The others ...
    columns: Index  # ... their controls ...
    spare: np.ndarray  # ... and the controls that are left, such as those of boundary nodes.
    spare_block: Operator | None  # None if no rank has any.
    team: Team = ALONE

    @cached_property
    def controls(self) -> int:
        """On all ranks."""
        return int(self.team.sum(self.square.shape[0] - self.fixed.size + self.spare.size))

    @cached_property
    def is_lumped(self) -> bool:
        return traits.is_diagonal_everywhere(self.square, Space(0, self.team))

    @cached_property
    def consistent_diagonal(self) -> Vector | None:
        """If the square part is a symmetric mass matrix and is not lumped, its diagonal, scaled to its total."""
        square, rows = self.square, Space(self.square.shape[0], self.team)
        if self.is_lumped or not square.is_symmetric(rows):
            return None
        diagonal, ones = square.diagonal(), rows.ones()
        trace, total = rows.pairs((diagonal, ones), (traits.row_sums(square), ones))
        return diagonal * abs(total / trace)

    @classmethod
    def of(cls, blocks: BlockOperator, team: Team) -> "Pairing | None":
        """Under MPI each rank pairs its own rows with its own controls."""
        control = _stored(blocks.control)
        if isinstance(control.matrix, np.ndarray):
            control = MatrixOperator(scipy.sparse.csr_array(control.matrix))
        (m, k), own, none, every = control.shape, control.own, team.device.xp.zeros(0, np.intp), slice(None)
        if team.all(m == k and (control.diagonal() != 0).all()) and traits.is_mass_like(control, Space(m, team)):
            return cls(control, none, every, every, none, None, team)
        acts = traits.absolute_sums(control) > 0
        rows, fixed = np.flatnonzero(acts), np.flatnonzero(~acts)
        columns = _own_controls(own, rows) if _are_fixed(_stored(blocks.state), fixed) else None
        if not team.all(columns is not None) or columns is None or not team.sum(rows.size):
            return None
        picked = team.device.sparse.csr_array((Space(rows.size, team).ones(), (columns, rows)), shape=(k, m))
        square = control.times(control.from_own(picked))
        square = square.shifted(~acts * team.sum(square.diagonal().sum()) / team.sum(m))
        if not _is_safely_invertible(square, Space(m, team)):
            return None
        spare = np.flatnonzero(np.bincount(columns, minlength=k) == 0)
        spare_block = None if team.all(not spare.size) else control.part(every, spare)
        return cls(square, fixed, rows, columns, spare, spare_block, team)


def _are_fixed(state: StoredOperator, rows: np.ndarray) -> bool:
    """Whether these rows have nothing but their diagonal entries."""
    if not rows.size:
        return True
    entries = int(np.count_nonzero(device_of(rows).sparse.csr_array(state.own)[rows].data))
    return int(np.count_nonzero(state.diagonal()[rows])) == entries == rows.size


def _own_controls(control: SparseMatrix, rows: np.ndarray) -> np.ndarray | None:
    """The largest in each of these rows, if no two are the same."""
    if rows.size > control.shape[1] or not np.diff(control.indptr)[rows].all():
        return None
    columns = largest_in_rows(control if rows.size == control.shape[0] else control[rows]) if rows.size else rows
    return columns if not columns.size or np.bincount(columns).max() <= 1 else None


def _is_safely_invertible(square: StoredOperator, space: Space) -> bool:
    """A mass matrix between two different spaces may be nearly singular. Its pattern is then not symmetric."""
    ones, probe = square.mapped(np.ones_like), space.random(0)
    return traits.is_mass_like(square, space) and space.share(abs(ones.apply(probe) - ones.adjoint(probe)) > 1e-9) < 0.5


@formula
def _schur(mass: Vector, control: Vector) -> Vector:
    return mass * mass / control


def _shift(state: Vector, schur: Vector, diagonal: Vector, row_sums: Vector) -> tuple[Vector, np.ndarray]:
    """D, with the signs of K's diagonal; and where K may have eigenvalues near −D, as the Helmholtz operator has."""
    signs, size = np.where(diagonal < 0, -1.0, 1.0), np.sqrt(state * schur)
    return signs * size, (signs * row_sums < -size / 2) & (size > 0)


@formula
def _is_alike(new: Vector, old: Vector, floor: float) -> np.ndarray:
    ratio = (abs(new) + floor) / (abs(old) + floor)
    return (ratio >= 1 / _DRIFT) & (ratio <= _DRIFT)


@dataclass(frozen=True, eq=False)
class Match:
    """The diagonals D, C and h_u."""

    shift: Vector
    schur: Vector
    control: Vector

    @classmethod
    def of(cls, blocks: BlockOperator, pairing: Pairing, state: Vector, control: Vector, team: Team) -> "Match | None":
        if not team.all(np.all(control > 0)):
            return None
        block = _stored(blocks.state)
        signs = np.sign(diagonal := pairing.square.diagonal())
        mass = traits.lumped(combined(np.multiply, signs, traits.row_sums(pairing.square)), abs(diagonal), team)
        schur = zeros_like(state)
        schur[pairing.rows] = _schur(mass[pairing.rows], control[pairing.columns])
        shift, is_near = in_pieces(_shift, state, schur, block.diagonal(), traits.row_sums(block))
        near, shifted = team.each_sum(np.count_nonzero(is_near), np.count_nonzero(shift != 0))
        if not shifted or near > 0.7 * shifted:  # The bound then fails.
            return None
        return cls(shift, schur, control)

    def resembles(self, other: "Match") -> bool:
        typical = float(abs(other.shift).sum()) / max(other.shift.size, 1) or 1e-300
        pairs = (self.control, other.control, 0.0), (self.shift, other.shift, typical)
        return all(_is_alike(*pair).all() for pair in pairs)


class Matcher:
    """Keeps the pairing while the control block stays, and the match while the Hessian resembles it."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._control: Operator | None = None
        self.pairing: Pairing | None = None
        self.match: Match | None = None
        self.has_refused = False  # A control block or a Hessian that does not suit. No other is tried.

    def can_match(self, blocks: BlockOperator, hessian: Callable[[], Operator | None], space: Space) -> bool:
        state, control = blocks.state, blocks.control
        is_shared = isinstance(state, DistributedMatrix) and blocks.preconditioner is None
        has_entries = isinstance(control, StoredOperator) and (state.is_assembled or state.is_resident or is_shared)
        if self.has_refused or not has_entries or self._team.all(not control.shape[1]):
            return False
        if self._control is None or not control.has_entries_of(self._control):
            self.pairing, self.match, self._control = Pairing.of(blocks, self._team), None, control
        if self.pairing is not None and self.match is None:
            self.match = self._matched(blocks, hessian(), space)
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
        assert self.pairing is not None
        diagonals = None if hessian is None else lumped_hessian(hessian, blocks, space)
        return None if diagonals is None else Match.of(blocks, self.pairing, diagonals[0], diagonals[1], self._team)


class MatchingProjector(Projector):
    """Where each equation has a control of its own, those controls follow from the state and the spare ones.

    These two are then the coordinates, and a projection needs no solve with K, which may even be singular. The only
    hard solves are with K + D, and as they only precondition, two V-cycles serve.
    """

    name = "matching"
    full_rank = preconditioned = bounds_condition = True

    def __init__(
        self,
        jacobian: BlockOperator,
        pairing: Pairing,
        match: Match,
        shifted: BlockSolver,
        square: BlockSolver,
        rows: Space,
    ) -> None:
        self._m, self._k = jacobian.control.shape
        super().__init__(jacobian, rows.plain(self._m + pairing.spare.size), pairing.controls)
        self.match, self.blocks, self._split, self._pairing = match, jacobian, jacobian.split, pairing
        self._solver, self._square = shifted, square
        self._made: weakref.ref[Operator] | None = None  # K + D, which is freed when the solver moves on.
        self._mass = pairing.square.own.data if pairing.is_lumped else None
        self._is_plain = not (pairing.spare.size or pairing.fixed.size) and isinstance(pairing.columns, slice)

    def _shifted(self) -> BlockSolver:
        """The solver for K + D, which is handed that matrix only when it is asked to solve."""
        if self._made is None or (operator := self._made()) is None:
            operator = _stored(self.blocks.state).shifted(self.match.shift)
            self._made = weakref.ref(operator)
        self._solver.use(operator, modes=self.blocks.modes)
        return self._solver

    def _divide(self, rhs: Vector, rtol: float, transpose: bool = False) -> Vector:
        """A solve with B's square part."""
        if self._mass is not None:
            return combined(np.divide, rhs, self._mass)
        self._square.use(self._pairing.square)
        return self._square.solve(rhs, rtol, transpose)

    def _completed(self, state: Vector, spare: Vector, c: Vector | None, rtol: float) -> Vector:
        """The step with this state and these spare controls for which J p = −c."""
        pairing, image = self._pairing, self.blocks.state.apply(state)
        if c is not None:
            image += c
        if pairing.spare_block is not None:
            image += pairing.spare_block.apply(spare)
        control = paired = self._divide(combined(np.multiply, image, -1.0, image), rtol)
        if not self._is_plain:
            control = np.empty(self._k, like=state)
            control[pairing.columns], control[pairing.spare] = paired[pairing.rows], spare
        return self._split.join(state, control)

    def _control_multipliers(self, dual: Vector, rtol: float) -> Vector:
        """The multipliers that explain the paired controls' part of `dual`."""
        paired = dual[self._split.control][self._pairing.columns]
        if self._pairing.fixed.size:
            paired, own = np.zeros(self._m, like=dual), paired
            paired[self._pairing.rows] = own
        return self._divide(paired, rtol, True)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        # Any state gives J n = −c; this one makes n short in the Hessian's norm.
        state, fixed = self._shifted().cycles(-c), self._pairing.fixed
        if fixed.size and (block := self.blocks.state.stored):
            state[fixed] = -c[fixed] / block.diagonal()[fixed]
        return self._completed(state, np.zeros(self._pairing.spare.size, like=c), c, rtol)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        rhs = dual[self._split.state] + self.match.shift * self._control_multipliers(dual, rtol)
        return self._shifted().solve(rhs, rtol, transpose=True)

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return self._completed(coordinates[: self._m], coordinates[self._m :], None, rtol)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        pairing, multipliers = self._pairing, self._control_multipliers(dual, rtol)
        reduced = self.blocks.state.adjoint(multipliers)
        axpby(1.0, dual[self._split.state], -1.0, reduced)
        reduced[pairing.fixed] = 0.0
        if pairing.spare_block is not None:
            spare = dual[self._split.control][pairing.spare] - pairing.spare_block.adjoint(multipliers)
            reduced = np.append(reduced, spare)
        if minus is not None:
            axpby(-1.0, minus, 1.0, reduced)
        return reduced

    @cached_property
    def _consistent_scale(self) -> Vector | None:
        """C is a multiple of a consistent mass B if h_u is, and lumping would blur that. With this s it is s |B| s."""
        diagonal = self._pairing.consistent_diagonal
        return None if diagonal is None else np.sqrt(self.match.schur / abs(diagonal))

    def riesz(self, dual: Vector) -> Vector:
        solver, pairing, scale = self._shifted(), self._pairing, self._consistent_scale
        middle = solver.cycles(dual[: self._m], transpose=True)
        if scale is None or pairing.consistent_diagonal is None:
            combined(np.multiply, middle, self.match.schur, middle)
        else:
            middle = np.copysign(scale, pairing.consistent_diagonal) * pairing.square.apply(scale * middle)
        state = solver.cycles(middle)
        state[pairing.fixed] = 0.0
        return np.append(state, dual[self._m :] / self.match.control[pairing.spare]) if pairing.spare.size else state
