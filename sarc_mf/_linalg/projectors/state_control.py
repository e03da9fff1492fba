"""The projector for J = [K, B] with a nonsingular state block K, and the one that adds side constraints."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._caching import cached_property
from ..blocks.solver import BlockSolver
from ..operators.base import BlockOperator, BorderedOperator, Operator
from ..space import Space, Vector
from ..team import Shares, SolveFailure, Work
from .base import NullSpace, Projector

# Each side constraint costs one adjoint solve at each point, to this accuracy.
_RTOL = 1e-7
# The rows are dependent if their Gram matrix, with a unit diagonal, has an eigenvalue below this.
_DEPENDENT = 1e-10


class StateControlProjector(Projector):
    """The norm counts the control only, so the control is the coordinate of a null-space step."""

    name = "state/control"
    full_rank = solves_for_state = True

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
        return self._split.join(self._solve(-c, rtol), self.coordinates.zeros())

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
        return self._split.join(self.coordinates.plain(self.jacobian.shape[0]).zeros(), dual)

    def dependent(self, step: Vector) -> Vector:
        return self._split.join(step[self._split.state], self.coordinates.zeros())

    def riesz(self, dual: Vector) -> Vector:
        inverse = self._inverse_hessian
        if inverse is None:
            return super().riesz(dual)
        if inverse.shape[0] == self.coordinates.size:
            return inverse.apply(dual)
        return inverse.apply(self._split.join(self.coordinates.plain(self.jacobian.shape[0]).zeros(), dual))[
            self._split.control
        ]


def control_coordinates(jacobian: BlockOperator, work: Work) -> NullSpace:
    """The null space, with the control as its Euclidean coordinate."""
    return StateControlProjector(jacobian, Space(jacobian.control.shape[1], work.team), BlockSolver(work))


class BorderedProjector(Projector):
    """In the coordinates of the PDE's null space the side constraints are a few vectors, which it projects out."""

    full_rank = True

    def __init__(self, jacobian: BorderedOperator, inner: Projector) -> None:
        inner.coordinates.device.require_host("further rows")
        self._inner, self._side_rows, self._rows = inner, jacobian.side_rows, jacobian.rows
        self._shares = Shares.of(jacobian.side_rows.shape[0], inner.coordinates.team)
        super().__init__(jacobian, inner.coordinates, inner.dimension - self._shares.total)
        self.name, self.preconditioned = inner.name, inner.preconditioned
        self.solves_for_state, self.bounds_condition = inner.solves_for_state, inner.bounds_condition

    def precondition(self, inverse: Operator, is_users: bool = True) -> None:
        self._inner.precondition(inverse, is_users)
        self.preconditioned, self.has_users_norm = self._inner.preconditioned, self._inner.has_users_norm
        self.__dict__.pop("_directions", None)

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return self._inner.lift(coordinates, rtol)

    def dependent(self, step: Vector) -> Vector:
        return self._inner.dependent(step)

    @cached_property
    def _reduced_rows(self) -> Vector:
        rows = map(self._side_rows.adjoint, self._shares.units())
        reduced = [self._inner.reduce(row, _RTOL) for row in rows]
        return np.reshape(reduced, (self._shares.total, self.coordinates.size))

    @cached_property
    def _directions(self) -> Vector:
        """The shortest coordinates that change one side constraint by 1, and leave the others."""
        steepest = np.array([self._inner.riesz(row) for row in self._reduced_rows]).reshape(self._reduced_rows.shape)
        gram = np.array([self.coordinates.pair_rows([steepest], row) for row in self._reduced_rows])
        if not (gram.diagonal() > 0).all():
            raise SolveFailure("a further row does not depend on the control")
        scale = 1 / np.sqrt(gram.diagonal())
        gram *= np.outer(scale, scale)
        if not scipy.linalg.eigvalsh(gram)[0] > _DEPENDENT:
            raise SolveFailure("the further rows are dependent")
        return np.einsum("ij,jk", np.linalg.inv(gram).T * np.outer(scale, scale), steepest)

    def _side_multipliers(self, reduced: Vector) -> Vector:
        return self.coordinates.pair_rows([self._directions], reduced)

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        step = self._inner.least_norm(c[self._rows.state], rtol)
        left = self._shares.gathered(c[self._rows.control] + self._side_rows.apply(step))
        return step - self._inner.lift(np.einsum("i,ij", left, self._directions), rtol)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        side_rows = self._side_multipliers(self._inner.reduce(dual, rtol))[self._shares.own]
        return self._rows.join(self._inner.multipliers(dual - self._side_rows.adjoint(side_rows), rtol), side_rows)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        reduced = self._inner.reduce(dual, rtol, minus)
        for _ in range(2):  # The second pass removes what cancellation has left.
            reduced -= np.einsum("i,ij", self._side_multipliers(reduced), self._reduced_rows)
        return reduced

    def riesz(self, dual: Vector) -> Vector:
        primal = self._inner.riesz(dual)
        return primal - np.einsum("i,ij", self.coordinates.pair_rows([self._reduced_rows], primal), self._directions)
