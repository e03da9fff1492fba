"""The projectors whose norm is the matching preconditioner."""

import weakref

import numpy as np

from ..._caching import cached_property
from ..blocks.solver import BlockSolver
from ..operators.base import BlockOperator, Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector, axpby, combined
from .base import Projector
from .match import Match, Pairing
from .state_control import StateControlProjector


class _Shifted:
    """The solver for K + D, which is handed that matrix only when it is asked to solve."""

    def __init__(self, blocks: BlockOperator, match: Match, solver: BlockSolver) -> None:
        self._blocks, self._match, self._solver = blocks, match, solver
        self._made: weakref.ref[Operator] | None = None  # It is freed when the solver moves on.

    def __call__(self) -> BlockSolver:
        if self._made is None or (operator := self._made()) is None:
            operator = self._match.shifted(self._blocks.state)
            self._made = weakref.ref(operator)
        self._solver.use(operator, modes=self._blocks.modes)
        return self._solver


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
        self._shifted, self._square = _Shifted(jacobian, match, shifted), square
        self._mass = pairing.square.own.data if pairing.is_lumped else None
        self._is_plain = not (pairing.spare.size or pairing.fixed.size) and isinstance(pairing.columns, slice)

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
            control = np.empty(self._k)
            control[pairing.columns], control[pairing.spare] = paired[pairing.rows], spare
        return self._split.join(state, control)

    def _control_multipliers(self, dual: Vector, rtol: float) -> Vector:
        """The multipliers that explain the paired controls' part of `dual`."""
        paired = dual[self._split.control][self._pairing.columns]
        if self._pairing.fixed.size:
            paired, own = np.zeros(self._m), paired
            paired[self._pairing.rows] = own
        return self._divide(paired, rtol, True)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        # Any state gives J n = −c; this one makes n short in the Hessian's norm.
        state, fixed = self._shifted().cycles(-c), self._pairing.fixed
        if fixed.size and (block := self.blocks.state.stored):
            state[fixed] = -c[fixed] / block.diagonal()[fixed]
        return self._completed(state, np.zeros(self._pairing.spare.size), c, rtol)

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
            reduced = np.append(
                reduced, dual[self._split.control][pairing.spare] - pairing.spare_block.adjoint(multipliers)
            )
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


class PartialMatchingProjector(StateControlProjector):
    """For any other control that acts as a source: on part of the domain, or from a space of its own.

    The inverse is T h_u⁻¹ Tᵀ, where T = I − h_u⁻¹ Bᵀ C⁻¹ D (K + D)⁻¹ B damps the controls that the state follows well.
    D (K + D)⁻¹ is applied as I − K (K + D)⁻¹, so that the cycles' error is rough, and does no harm.
    """

    name = "partial matching"
    preconditioned = True

    def __init__(
        self, jacobian: BlockOperator, control_space: Space, solver: BlockSolver, match: Match, shifted: BlockSolver
    ) -> None:
        super().__init__(jacobian, control_space, solver)
        self.match, self._shifted = match, _Shifted(jacobian, match, shifted)
        self._inverse_schur = np.divide(1.0, match.schur, out=np.zeros(match.schur.size), where=match.shift != 0)

    def riesz(self, dual: Vector) -> Vector:
        solver, state, control, inverse = self._shifted(), self.blocks.state, self.blocks.control, self._inverse_schur
        source = inverse * control.apply(dual / self.match.control)
        middle = (dual - control.adjoint(source - solver.cycles(state.adjoint(source), True))) / self.match.control
        source = control.apply(middle)
        return middle - control.adjoint(inverse * (source - state.apply(solver.cycles(source)))) / self.match.control
