"""The matching preconditioner for the reduced Hessian (Pearson and Wathen, 2012).

Take J = [K, B], and a Hessian near diag(h_y, h_u). In terms of the state, the reduced Hessian is
h_y + KᵀQK with Q = h_u / B². With D = sqrt(h_y / Q) that is within a factor of two of
(K + D)ᵀ Q (K + D), whatever the mesh and however small h_u is.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..blocks.solver import BlockSolver
from ..operators.base import BlockOperator, MatrixOperator, Operator, plus_diagonal
from ..operators.patterns import is_diagonal, largest_in_rows, row_sum_ratios
from ..spaces.space import Space
from ..spaces.vectors import Vector
from .base import Projector
from .state_control import StateControlProjector

# The shift is chosen anew when it is off by more than this factor.
_DRIFT = 2.0


def lumped(hessian: Operator, space: Space) -> Vector | None:
    """Row sums, if they stand for the Hessian on rough vectors as they do on smooth ones."""
    if scipy.sparse.issparse(hessian.matrix) and is_diagonal(hessian.matrix):
        return abs(hessian.matrix.data)
    sums, rough = abs(hessian.apply(np.ones(space.size))), abs(hessian.apply(space.signs.astype(np.float64)))
    counted = sums > 1e-14 * sums.max()
    # The mean of diagonal / row sum: 1 for a diagonal matrix, near ½ for a mass matrix, huge for a stiffness.
    return sums if not counted.any() or np.mean(rough[counted] / sums[counted]) <= 4 else None


@dataclass(frozen=True)
class Layout:
    """How a control block acts: column j is a bump of mass `mass[j]` at row `rows[j]`."""

    rows: np.ndarray | slice
    mass: Vector
    signs: Vector  # Those of K's diagonal on these rows, which D must share.

    @classmethod
    def of(cls, jacobian: BlockOperator) -> "Layout | None":
        control = scipy.sparse.csr_array(jacobian.control.matrix)
        (m, k), rows = control.shape, slice(None)
        if m == k and (is_diagonal(control) or row_sum_ratios(control).min() > 0.2):
            mass = control @ np.ones(k)
            return cls(rows, mass, jacobian.state.matrix.diagonal()) if mass.all() else None
        columns = control.T.tocsr()
        if not 0 < k <= m or np.diff(columns.indptr).min() == 0:
            return None
        places, mass = largest_in_rows(columns), columns @ np.ones(m)
        if np.any(abs(mass) <= 0.5 * (abs(columns) @ np.ones(m))) or np.unique(places).size < k:
            return None
        return cls(places, mass, jacobian.state.matrix.diagonal()[places])


@dataclass(frozen=True)
class Match:
    """D, and the inverse of Q, on the rows that the control acts on."""

    layout: Layout
    shift: Vector
    inverse_weight: Vector

    @classmethod
    def of(cls, jacobian: BlockOperator, layout: Layout, diagonal: Vector) -> "Match | None":
        state, control = diagonal[jacobian.split.state][layout.rows], diagonal[jacobian.split.control]
        if not control.min() > 0:
            return None
        inverse_weight = layout.mass**2 / control
        return cls(layout, np.copysign(np.sqrt(state * inverse_weight), layout.signs), inverse_weight)

    def resembles(self, other: "Match") -> bool:
        ratios, typical = self.inverse_weight / other.inverse_weight, abs(other.shift).mean()
        shifts = (abs(self.shift) + typical) / np.maximum(abs(other.shift) + typical, 1e-300)
        return all(values.min() >= 1 / _DRIFT and values.max() <= _DRIFT for values in (ratios, shifts))

    def shifted(self, state: MatrixOperator) -> Operator:
        """K + D."""
        diagonal = np.zeros(state.shape[0])
        diagonal[self.layout.rows] = self.shift
        return MatrixOperator(plus_diagonal(scipy.sparse.csr_array(state.matrix), diagonal), state.tally)


class MatchingProjector(Projector):
    """For a square, mass-like B: the state is the coordinate, and the control follows from it.

    A projection then needs no solve with K, which may even be singular. The only hard solves are
    with K + D, and as they only precondition, two V-cycles serve.
    """

    name = "matching"
    full_rank = True

    def __init__(self, jacobian: BlockOperator, match: Match, shifted: BlockSolver, control: BlockSolver) -> None:
        super().__init__(jacobian, Space(jacobian.shape[0]), jacobian.shape[0])
        assert isinstance(jacobian.state, MatrixOperator)
        self.match, self.blocks, self._split = match, jacobian, jacobian.split
        self._shifted_block, self._shifted, self._control = match.shifted(jacobian.state), shifted, control
        self._diagonal = is_diagonal(scipy.sparse.csr_array(jacobian.control.matrix))
        self._consistent = not self._diagonal and jacobian.control.is_symmetric(self.coordinates)
        self.preconditioned = True

    def _solver(self) -> BlockSolver:
        self._shifted.use(self._shifted_block)
        return self._shifted

    def _divide(self, rhs: Vector, rtol: float, transpose: bool = False) -> Vector:
        """B⁻¹ rhs."""
        if self._diagonal:
            return rhs / self.match.layout.mass
        self._control.use(self.blocks.control)
        return self._control.solve(rhs, rtol, transpose)

    def _completed(self, state: Vector, c: Vector | None, rtol: float) -> Vector:
        """The step with this state for which J p = −c."""
        image = self.blocks.state.apply(state)
        if c is not None:
            image += c
        control = self._divide(image, rtol)
        return self._split.join(state, np.negative(control, out=control))

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        # Any state gives J n = −c; this one makes n short in the Hessian's norm.
        return self._completed(self._solver().cycles(-c), c, rtol)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        rhs = dual[self._split.state] + self.match.shift * self._divide(dual[self._split.control], rtol, True)
        return self._solver().solve(rhs, rtol, transpose=True)

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return self._completed(coordinates, None, rtol)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        reduced = self.blocks.state.adjoint(self._divide(dual[self._split.control], rtol, True))
        np.subtract(dual[self._split.state], reduced, out=reduced)
        if minus is not None:
            reduced -= minus
        return reduced

    def riesz(self, dual: Vector) -> Vector:
        solver, match = self._solver(), self.match
        middle = solver.cycles(dual, transpose=True)
        if self._consistent:  # Q⁻¹ = B h_u⁻¹ Bᵀ is a multiple of B if h_u is, and lumping would blur that.
            scale = np.sqrt(match.inverse_weight / abs(match.layout.mass))
            middle = np.sign(match.layout.mass) * scale * self.blocks.control.apply(scale * middle)
        else:
            middle *= match.inverse_weight
        return solver.cycles(middle)


class PartialMatchingProjector(StateControlProjector):
    """For a control on part of the domain: D lives there, and K (K + D)⁻¹ is restricted to it."""

    name = "partial matching"

    def __init__(
        self,
        jacobian: BlockOperator,
        control_space: Space,
        solver: BlockSolver,
        match: Match,
        shifted: BlockSolver,
    ) -> None:
        super().__init__(jacobian, control_space, solver)
        assert isinstance(jacobian.state, MatrixOperator)
        self.match, self._shifted, self._shifted_block = match, shifted, match.shifted(jacobian.state)
        self.preconditioned = True

    def riesz(self, dual: Vector) -> Vector:
        self._shifted.use(self._shifted_block)
        state, layout = self.blocks.state, self.match.layout
        source = np.zeros(state.shape[0])
        source[layout.rows] = dual / layout.mass
        middle = self._shifted.cycles(state.adjoint(source), transpose=True)
        source[layout.rows] = self.match.inverse_weight * middle[layout.rows]
        return state.apply(self._shifted.cycles(source))[layout.rows] / layout.mass
