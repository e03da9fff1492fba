"""An equality-constrained problem as the method sees it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._linalg.operators.base import Operator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import Work
from .box import Box
from .copies import Copies
from .tolerance import Tolerance

if TYPE_CHECKING:
    from .evaluator import Evaluator


@dataclass(frozen=True, eq=False)
class Values:
    """The objective and the constraints at x, all finite."""

    x: Vector
    f: float
    c: Vector
    violation: float
    f_noise: float  # The rounding error in f.

    @property
    def tested_violation(self) -> float:
        """What the stopping test compares with tol. A layer may weigh `violation` differently."""
        return self.violation


@dataclass(frozen=True, eq=False)
class Summary:
    """What a result reports of a point: in the user's variables, but the method's units."""

    x: Vector
    f: float
    violation: float
    multipliers: Vector
    optimality: float
    bound_multipliers: Vector | None = None
    error_bar: float = 0.0  # The part of `optimality` that stands for the error of differences.
    reported: tuple[float, float] | None = None  # The violation and the optimality in the user's units, if they differ.


class Model(ABC):
    """The user's problem itself, or a layer's reformulation of it. A NaN or infinity raises `NonFinite`."""

    space: Space
    multiplier_space: Space
    box: Box | None  # The bounds that x stays inside.
    work: Work
    copies: Copies
    evaluator: "Evaluator"  # The user's own problem.
    has_hessian: bool
    has_hessian_preconditioner: bool

    @abstractmethod
    def values(self, x: Vector) -> Values: ...

    @abstractmethod
    def constraints(self, x: Vector) -> Vector:
        """At x itself, which `values` may move."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector) -> Operator:
        """By the user's own products."""

    @abstractmethod
    def copied(self, x: Vector, jacobian: Operator) -> Operator:
        """The Jacobian at x, with sparse copies in place of the operators that have them."""

    @abstractmethod
    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """The Hessian of the Lagrangian."""

    @abstractmethod
    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Operator:
        """The Hessian of weights·c. Multiplying the weights by `amplification` makes f's part small beside it."""

    @abstractmethod
    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        """The optimality that the stopping test takes, and the point in the user's terms. `residual` is g − Jᵀλ."""

    @abstractmethod
    def underlying(self, values: Values) -> tuple["Evaluator", Values]:
        """The user's own problem, and its values at this point."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the operators that are remembered."""

    @abstractmethod
    def jacobian_preconditioner(self, x: Vector) -> Operator | None: ...

    @abstractmethod
    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None: ...
