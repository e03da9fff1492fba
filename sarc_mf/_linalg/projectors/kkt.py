"""The constraint preconditioner (Gould, Hribar and Nocedal, 2001), from a solver for the KKT matrix."""

import numpy as np

from ..kkt.system import KKTSystem
from ..operators.base import Operator
from ..spaces.space import Space
from ..spaces.vectors import Vector
from ..spaces.work import SolveFailure
from .base import KKTStep, Projector

# With an exact preconditioner, Lanczos's second vector cancels to the solver's error of at most this share.
_CANCELLED = 1e-6


class KKTProjector(Projector):
    """Projects in the norm of G, which is the model's Hessian, with any barrier, made convex.

    Where G is the Hessian itself, Lanczos ends after one step, and the composite step for σ = 0 is Newton's.
    The system needs H, which needs the multipliers, so a point first gets a projector without one.
    """

    holds_hessian, most_steps = True, 60

    def __init__(self, name: str, jacobian: Operator, space: Space, system: KKTSystem | None = None) -> None:
        self._rows = int(space.team.sum(jacobian.shape[0]))
        super().__init__(jacobian, space, max(space.dimension - self._rows, 0))
        self.name, self.preconditioned, self._given = name, True, system
        self.exact = system is not None and system.exact
        self._reduced: tuple[Vector, Vector] | None = None  # The latest dual coordinates, and their primal ones.
        self._rtol = 1e-6  # Of the solve that gave them.

    @property
    def full_rank(self) -> bool:  # type: ignore[override]
        return self._given is not None and self._given.full_rank

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self._given is not None and self._given.is_convex

    @property
    def is_shifted(self) -> bool:  # type: ignore[override]
        return self.system.raised is not None and not self.is_convex

    @property
    def is_flat(self) -> bool:  # type: ignore[override]
        return self.system.raised is not None and self.is_convex

    @property
    def system(self) -> KKTSystem:
        if self._given is None:
            raise SolveFailure("the Hessian is not known")
        return self._given

    def _solve(self, dual: Vector | None, c: Vector | None, rtol: float) -> tuple[Vector, Vector]:
        """The p and y with G p + Jᵀy = dual and J p = −c."""
        m, n = self.jacobian.shape
        rhs = np.concatenate([np.zeros(n) if dual is None else dual, np.zeros(m) if c is None else -c])
        solution = self.system.solve(rhs, rtol)
        return solution[:n], solution[n:]

    def newton(self, residual: Vector, c: Vector, guess: KKTStep | None = None, rtol: float | None = None) -> KKTStep:
        start = None if guess is None else -np.concatenate([guess.step, -guess.multipliers])
        solution = self.system.solve(np.concatenate([residual, c]), rtol, start)
        return KKTStep(-solution[: residual.size], solution[residual.size :])

    def convexified(self, hessian: Operator, step: Vector) -> Vector:
        image = hessian.apply(step)
        return image if self.system.raised is None else image + self.system.raised * step

    def least_norm(self, c: Vector, rtol: float) -> Vector:
        return self._solve(None, c, rtol)[0]

    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        return self._solve(dual, None, rtol)[1] if self._rows else np.zeros(0)

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        """The part in the range of Jᵀ is taken off, or its rounding errors would swamp the rest."""
        rest, norm = super().reduce(dual, rtol, minus), self.coordinates.plain_norm
        if norm(rest) <= _CANCELLED * norm(dual):
            return np.zeros(rest.size)
        size = norm(rest)
        step, multipliers = self._solve(rest, None, rtol)
        rest -= self.jacobian.adjoint(multipliers)
        if self.exact and norm(rest) <= _CANCELLED * size:  # What is left may be only that solve's error.
            step, multipliers = self._solve(rest, None, rtol)
            rest -= self.jacobian.adjoint(multipliers)
        self._reduced, self._rtol = (rest.copy(), step), rtol
        return rest

    def riesz(self, dual: Vector) -> Vector:
        norm, same = self.coordinates.plain_norm, 1e-12 if self.exact else self._rtol
        if self._reduced is not None and norm(dual - self._reduced[0]) <= same * norm(dual):
            step = self._reduced[1]  # One solve serves both.
        else:
            step = self._solve(dual, None, self._rtol)[0]
        # Where the solver's error has made the square negative, nothing is left of the vector.
        return step if self.coordinates.pair(dual, step) >= 0 else np.zeros(step.size)
