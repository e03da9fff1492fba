"""The projector for a Jacobian with repeated rows, from that of its distinct ones."""

from ..operators.base import Operator, RepeatedOperator
from ..spaces.vectors import Vector
from .base import Projector


class RepeatedRowsProjector(Projector):
    """Repeats that contradict each other leave a drift, on which a sturdier projector takes over."""

    full_rank = True

    def __init__(self, jacobian: RepeatedOperator, inner: Projector) -> None:
        super().__init__(jacobian, inner.coordinates, inner.dimension)
        self._inner, self._repeats = inner, jacobian.repeats
        self.name, self.preconditioned, self.solves_for_state = inner.name, inner.preconditioned, inner.solves_for_state

    @property
    def core(self) -> Projector:
        return self._inner.core

    def precondition(self, inverse: Operator, is_users: bool = True) -> None:
        self._inner.precondition(inverse, is_users)
        self.preconditioned, self.has_users_norm = self._inner.preconditioned, self._inner.has_users_norm

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._inner.least_norm(self._repeats.mean(c), rtol)

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._repeats.shared(self._inner.multipliers(dual, rtol))

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return self._inner.lift(coordinates, rtol)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        return self._inner.reduce(dual, rtol, minus)

    def riesz(self, dual: Vector) -> Vector:
        return self._inner.riesz(dual)

    def dependent(self, step: Vector) -> Vector:
        return self._inner.dependent(step)
