"""The projector for J = [K, B] with a nonsingular state block K."""

from collections.abc import Callable

import numpy as np

from ..blocks.solver import BlockSolver
from ..operators.base import BlockOperator
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import Work
from .base import NullSpace, Projector


class StateControlProjector(Projector):
    """The norm counts the control only, so the control is the coordinate of a null-space step."""

    name = "state/control"
    full_rank = solves_for_state = measures_residuals = True

    def __init__(
        self, jacobian: BlockOperator, control_space: Space, solver: BlockSolver, slow: Callable[[], None] | None = None
    ) -> None:
        """`slow` is told of a long solve."""
        super().__init__(jacobian, control_space, control_space.dimension)
        self.blocks, self._split, self._solver = jacobian, jacobian.split, solver
        self._slow = slow

    def _solve(self, rhs: Vector, rtol: float, transpose: bool = False) -> Vector:
        self._solver.use(self.blocks.state, self.blocks.preconditioner, modes=self.blocks.modes)
        return self._solver.solve(rhs, rtol, transpose, self._slow)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._split.join(self._solve(-c, rtol), np.zeros(self.coordinates.size))

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._solve(dual[self._split.state], rtol, transpose=True)

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return self._split.join(self._solve(-self.blocks.control.apply(coordinates), rtol), coordinates)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        reduced = dual[self._split.control] - self.blocks.control.adjoint(self.multipliers(dual, rtol))
        if minus is not None:
            reduced -= minus
        return reduced

    def residual_for(self, dual: Vector) -> Vector:
        return self._split.join(np.zeros(self.jacobian.shape[0]), dual)

    def dependent(self, step: Vector) -> Vector:
        return self._split.join(step[self._split.state], np.zeros(self.coordinates.size))

    def riesz(self, dual: Vector) -> Vector:
        inverse = self._inverse_hessian
        if inverse is None:
            return super().riesz(dual)
        if inverse.shape[0] == self.coordinates.size:
            return inverse.apply(dual)
        return inverse.apply(self._split.join(np.zeros(self.jacobian.shape[0]), dual))[self._split.control]


def control_coordinates(jacobian: BlockOperator, work: Work) -> NullSpace:
    """The null space, with the control as its Euclidean coordinate."""
    return StateControlProjector(jacobian, Space(jacobian.control.shape[1], work.team), BlockSolver(work))
