"""What a projector offers, and the one that a solver for the KKT matrix gives (Gould, Hribar and Nocedal, 2001)."""

import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..kkt.system import KKTSystem
from ..operators.base import Operator
from ..space import Space, Vector
from ..team import SolveFailure

# With an exact preconditioner, Lanczos's second vector cancels to the solver's error of at most this share.
_CANCELLED = 1e-6


class KKTStep(NamedTuple):
    """The p and Δλ with H p − JᵀΔλ = −(g − Jᵀλ) and J p = −c."""

    step: Vector
    multipliers: Vector


class NullSpace:
    """Coordinates on a subspace, with the norm of the cubic term. This base is the whole space.

    `lift` maps coordinates to a step, and `reduce` is its transpose. `riesz` maps dual coordinates to
    primal ones, and so sets the norm. Each `rtol` is the relative accuracy asked of the inner solves.
    """

    exact = False  # Whether results are exact to rounding whatever `rtol` is.
    preconditioned = False  # Whether `riesz` is a preconditioner, and not the Riesz map of `coordinates`.
    has_users_norm = False  # Whether that is `hessian_preconditioner`.

    most_steps = sys.maxsize  # Of Lanczos, beyond which only rounding is left to chase.

    def __init__(self, coordinates: Space, dimension: int) -> None:
        self.coordinates = coordinates
        self.dimension = dimension  # If the Jacobian has full rank.

    def is_spanned_by(self, count: int) -> bool:
        """Whether a further Lanczos vector could only be rounding error that no test of its length would show."""
        return False

    def riesz(self, dual: Vector) -> Vector:
        return self.coordinates.riesz(dual)

    def lift(self, coordinates: Vector, rtol: float) -> Vector:
        return coordinates

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        """The coordinates of `dual`, less the dual coordinates `minus`, as a new array."""
        return dual.copy() if minus is None else dual - minus


class LongRun(NamedTuple):
    """A Lanczos run that is far from its end."""

    steps: int
    is_convex: bool


class Projector(NullSpace, ABC):
    """Solves and projections with one Jacobian J."""

    name: str
    reason = ""  # Why it was chosen.
    holds_hessian = False  # Whether its norm is that of G, the Hessian made convex, so that it can give `newton`.
    is_convex = False  # Whether it has shown that the Hessian needs no shift to speak of.
    is_shifted = False  # Whether G has a shift to speak of; an iterative solver may know neither.
    is_flat = False  # Whether it has one too small to speak of, which then sets the length of Newton's step.
    solves_for_state = False  # Whether the control is the coordinate, and `least_norm` a solve for the state.
    has_stable_multipliers = False  # Whether one solve finds them to rounding, so that an estimate is no help.
    bounds_condition = False  # Whether its preconditioner keeps the reduced Hessian's condition number low.
    full_rank = False  # Whether J n = −c is known to have a solution.

    def __init__(self, jacobian: Operator, coordinates: Space, dimension: int) -> None:
        super().__init__(coordinates, dimension)
        self.jacobian = jacobian
        self._inverse_hessian: Operator | None = None

    @abstractmethod
    def least_norm(self, c: Vector, rtol: float) -> Vector:
        """The n of least norm, in the projector's own norm, among the minimisers of ‖c + J n‖."""

    @abstractmethod
    def multipliers(self, dual: Vector, rtol: float) -> Vector:
        """The λ that leaves `dual` − Jᵀλ least, in the projector's own norm."""

    def newton(self, residual: Vector, c: Vector, guess: KKTStep | None = None, rtol: float | None = None) -> KKTStep:
        """Newton's step with G as the Hessian. Without `rtol` it is rough. `guess` is a step for similar arguments."""
        raise SolveFailure("the projector does not hold the Hessian")

    def convexified(self, hessian: Operator, step: Vector) -> Vector:
        """G p."""
        return hessian.apply(step)

    def damping_for(self, c: Vector, radius: float, rtol: float) -> float:
        """The damping that gives `damped` a length of about `radius`; 0 if that is not to be had."""
        return 0.0

    def damped(self, c: Vector, damping: float, rtol: float) -> Vector:
        """The Levenberg-Marquardt step, which minimises ‖c + J n‖² + damping·‖n‖²."""
        return self.least_norm(c, rtol)

    def residual_for(self, dual: Vector) -> Vector | None:
        """What exact multipliers would leave of a gradient with these dual coordinates, if that costs no solve."""
        return None

    def dependent(self, step: Vector) -> Vector:
        """The part of a step that is in the variables which `least_norm` moves."""
        return step

    def precondition(self, inverse: Operator, is_users: bool = True) -> None:
        """Take the norm from an approximate inverse of the reduced Hessian, if its shape fits."""
        if self.coordinates.team.all(inverse.shape[0] in (self.coordinates.size, self.jacobian.shape[1])):
            self._inverse_hessian, self.preconditioned, self.has_users_norm = inverse, True, is_users

    def is_spanned_by(self, count: int) -> bool:
        return self.exact and self.full_rank and count >= self.dimension


class OrthogonalProjector(Projector):
    """Projects in the metric of x's space. The coordinates of a step are the step itself."""

    def __init__(self, jacobian: Operator, space: Space, multiplier_space: Space) -> None:
        super().__init__(jacobian, space, max(space.dimension - multiplier_space.dimension, 0))
        self.space = space
        self.multiplier_space = multiplier_space

    def _without_range(self, dual: Vector, rtol: float) -> Vector:
        return dual - self.jacobian.adjoint(self.multipliers(dual, rtol))

    def reduce(self, dual: Vector, rtol: float, minus: Vector | None = None) -> Vector:
        # Subtracting first lets the projection remove the drift of earlier Lanczos vectors too.
        dual = super().reduce(dual, rtol, minus)
        reduced = self._without_range(dual, rtol)
        if self.space.plain_norm(reduced) < 1e-3 * self.space.plain_norm(dual):
            reduced = self._without_range(reduced, rtol)  # Cancellation has magnified the error.
        return reduced

    def riesz(self, dual: Vector) -> Vector:
        if self._inverse_hessian is None:
            return super().riesz(dual)
        step = self._inverse_hessian.apply(dual)
        return step + self.least_norm(self.jacobian.apply(step), 1e-10)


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
