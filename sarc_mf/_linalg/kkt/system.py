"""What the solvers for the KKT matrix share: their interface, the search for a shift, and side constraints."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..operators.base import BorderedOperator, Operator
from ..space import Map, Vector
from ..team import Shares, Team

# The search for δ starts at this share of the last one (Wächter and Biegler, 2006) ...
_RETRY = 1 / 3
# ... and grows by this factor.
GROWTH = 8.0
_MOST_TRIES = 30
# Without a last one, it starts at this share of the curvature that is expected.
_FIRST = 1e-2


class Curvatures(NamedTuple):
    """What the Hessian's entries are judged against."""

    metric: Vector  # M's diagonal.
    least: float  # Curvature below this multiple of M does not count.
    expected: float  # The multiple that the gradient suggests.
    barrier: Vector | None = None  # The part of the Hessian's diagonal that is not the user's.
    is_final: bool = False  # Whether the point meets tol, so that what is asked is whether it is a saddle.


class ShiftSearch:
    """Remembers the last δ that was needed."""

    def __init__(self) -> None:
        self._last: float | None = None

    def shifts(self, scales: Curvatures, ceiling: float = math.inf) -> Iterator[float]:
        """Zero, and then rising values of δ, from `ceiling` at most. The last that is drawn is taken to have served."""
        yield 0.0
        first = _FIRST * scales.expected if self._last is None else min(ceiling, _RETRY * self._last)
        for k in range(_MOST_TRIES):
            self._last = max(first, scales.least) * GROWTH**k
            yield self._last


def kkt_product(hessian: Operator, jacobian: Operator) -> Map:
    size = jacobian.shape[1]

    def product(vector: Vector) -> Vector:
        top = hessian.apply(vector[:size])
        if jacobian.is_assembled and not jacobian.shape[0]:
            return top
        top += jacobian.adjoint(vector[size:])
        return np.concatenate([top, jacobian.apply(vector[:size])])

    return product


class KKTSystem(ABC):
    """[[G, Jᵀ], [J, 0]], where G is the Hessian H, raised so as to be positive definite on the null space of J.

    A vector holds the entries of the variables, and then those of the constraints.
    """

    exact: bool  # Whether solutions are exact to rounding, whatever `rtol` is.
    full_rank = True  # Whether J p = −c has a solution for every c. If not, solves are in the sense of least squares.
    raised: Vector | None  # The diagonal G − H, unless it is zero.
    is_convex: bool  # Whether H itself is known to be positive definite there.

    @abstractmethod
    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        """The solution, or `SolveFailure`. Without `rtol` it is rough, and serves only to judge a step.

        `guess` is such a solution for a similar right-hand side, or, with `rtol`, for this one.
        """


class SideRowElimination:
    """By their Schur complement, which takes one solve for each."""

    def __init__(self, inverse: Map, jacobian: BorderedOperator, team: Team) -> None:
        (m, n), side_rows = jacobian.blocks.shape, jacobian.side_rows
        self._inner, self._jacobian, self._shares = inverse, jacobian, Shares.of(side_rows.shape[0], team)
        answers = [inverse(np.append(side_rows.adjoint(unit), np.zeros(m))) for unit in self._shares.units()]
        self._answers = np.reshape(answers, (self._shares.total, n + m))
        columns = [self._shares.gathered(side_rows.apply(answer[:n])) for answer in answers]
        self.schur = np.reshape(columns, (self._shares.total,) * 2).T
        self._inverse = np.linalg.pinv(self.schur)

    def apply(self, rhs: Vector) -> Vector:
        n, rows = self._jacobian.shape[1], self._jacobian.rows
        solution = self._inner(np.append(rhs[:n], rhs[n:][rows.state]))
        missed = self._jacobian.side_rows.apply(solution[:n]) - rhs[n:][rows.control]
        multipliers = self._inverse @ self._shares.gathered(missed)
        solution -= np.einsum("i,ij", multipliers, self._answers)
        return np.append(solution[:n], rows.join(solution[n:], multipliers[self._shares.own]))
