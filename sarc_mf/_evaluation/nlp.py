"""An equality-constrained problem as the method sees it."""

from typing import Protocol

from .._data.box import Box
from .._data.tolerance import Tolerance
from .._data.values import Summary, Values
from .._linalg.operators.base import Operator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector
from .evaluator import Evaluator


class NLP(Protocol):
    """The `Evaluator` itself, or a layer's reformulation of it. A NaN or infinity raises `NonFinite`."""

    space: Space
    box: Box | None  # The bounds that x stays inside.

    @property
    def multiplier_space(self) -> Space: ...

    @property
    def evaluator(self) -> Evaluator:
        """The user's own problem."""

    def values(self, x: Vector) -> Values: ...

    def constraints(self, x: Vector) -> Vector:
        """At x itself, which `values` may move."""

    def gradient(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Operator:
        """By the user's own products."""

    def recovered(self, x: Vector, jacobian: Operator) -> Operator:
        """The Jacobian at x, with sparse copies in place of the operators that have them."""

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """The Hessian of the Lagrangian."""

    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Operator:
        """The Hessian of weights·c. Multiplying the weights by `amplification` makes f's part small beside it."""

    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        """The optimality that the stopping test takes, and the point in the user's terms. `residual` is g − Jᵀλ."""

    def slope(self, x: Vector, residual: Vector) -> Vector:
        """That residual without the terms that a layer has added."""

    def underlying(self, values: Values) -> Values:
        """The evaluator's values at this point."""
