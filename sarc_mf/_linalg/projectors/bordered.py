"""The projectors for a PDE with a few side constraints, or with repeated rows, from the PDE's own."""

import numpy as np
import scipy.linalg

from ..._caching import cached_property
from ..operators.base import BorderedOperator, Operator, RepeatedOperator
from ..spaces.team import Shares
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure
from .base import Projector, WrappingProjector

# Each side constraint costs one adjoint solve at each point, to this accuracy.
_RTOL = 1e-7
# The rows are dependent if their Gram matrix, with a unit diagonal, has an eigenvalue below this.
_DEPENDENT = 1e-10


class BorderedProjector(WrappingProjector):
    """In the coordinates of the PDE's null space the side constraints are a few vectors, which it projects out."""

    def __init__(self, jacobian: BorderedOperator, inner: Projector) -> None:
        self._side_rows, self._rows = jacobian.side_rows, jacobian.rows
        self._shares = Shares.of(jacobian.side_rows.shape[0], inner.coordinates.team)
        super().__init__(jacobian, inner, inner.dimension - self._shares.total)

    def precondition(self, inverse: Operator, is_users: bool = True) -> None:
        super().precondition(inverse, is_users)
        self.__dict__.pop("_directions", None)

    @cached_property
    def _reduced_rows(self) -> Vector:
        rows = map(self._side_rows.adjoint, self._shares.units())
        return np.array([self._inner.reduce(row, _RTOL) for row in rows]).reshape(
            self._shares.total, self.coordinates.size
        )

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


class RepeatedRowsProjector(WrappingProjector):
    """Repeats that contradict each other leave a drift, on which the fallback takes over."""

    def __init__(self, jacobian: RepeatedOperator, inner: Projector) -> None:
        super().__init__(jacobian, inner, inner.dimension)
        self._repeats = jacobian.repeats

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._inner.least_norm(self._repeats.mean(c), rtol)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._repeats.shared(self._inner.multipliers(dual, rtol))


def bordered(jacobian: Operator, inner: Projector) -> Projector:
    """`inner` is for the Jacobian's state and control blocks, which may be all of it."""
    if isinstance(jacobian, RepeatedOperator):
        return RepeatedRowsProjector(jacobian, bordered(jacobian.distinct, inner))
    return BorderedProjector(jacobian, inner) if isinstance(jacobian, BorderedOperator) else inner
