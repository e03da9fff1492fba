"""Checked and counted calls of the user's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.operators import BlockOperator, MatrixOperator, Operator, Split
from .._linalg.space import Space
from .._linalg.vectors import SparseMatrix, Vector
from .._linalg.work import Counts, NonFinite, Work
from .convert import as_operator, as_scalar, as_vector
from .differences import difference_hessian
from .jacobian import StateControlJacobian
from .metric import as_space
from .problem import Problem


@dataclass(frozen=True)
class Values:
    """The objective and the constraints at x, all finite."""

    x: Vector
    f: float
    c: Vector
    violation: float


class _Caller:
    """Calls user code under the floating-point error settings that the user chose."""

    def __init__(self) -> None:
        self._settings = np.geterr()

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with np.errstate(**self._settings):
            return function(*arguments)


def _tally(counts: Counts, name: str) -> Callable[[], None]:
    return lambda: setattr(counts, name, getattr(counts, name) + 1)


class Evaluator:
    """The problem in the solver's own types. A NaN or infinity raises `NonFinite`.

    Arguments and results are copied, so a callback may overwrite the one and reuse the other.
    """

    def __init__(self, problem: Problem, size: int, work: Work) -> None:
        self.problem, self.work = problem, work
        self.call = _Caller()
        self.space = as_space(problem.metric, "metric", size, self.call)
        self._multiplier_space: Space | None = None
        self._declares_blocks = False
        self._latest: dict[str, SparseMatrix] = {}
        self._last_hessian: tuple[Vector, Vector, Operator] | None = None

    @property
    def multiplier_space(self) -> Space:
        assert self._multiplier_space is not None, "the constraints give its size"
        return self._multiplier_space

    def _evaluate(self, name: str, *arguments: Vector) -> Any:
        if hasattr(self.work.counts, name):
            _tally(self.work.counts, name)()
        return self.call(getattr(self.problem, name), *(argument.copy() for argument in arguments))

    def _operator(self, value: Any, name: str, shape: tuple[int, int], count: str, symmetric: bool = False) -> Operator:
        tally, like = _tally(self.work.counts, count), self._latest.get(name)
        operator = as_operator(value, name, shape, self.call, tally, symmetric=symmetric, like=like)
        if scipy.sparse.issparse(operator.matrix):
            self._latest[name] = operator.matrix
        return operator

    def objective(self, x: Vector) -> float:
        f = as_scalar(self._evaluate("objective", x), "objective")
        if not math.isfinite(f):
            raise NonFinite("objective")
        return f

    def constraints(self, x: Vector) -> Vector:
        size = None if self._multiplier_space is None else self._multiplier_space.size
        value = () if self.problem.constraints is None else self._evaluate("constraints", x)
        c = as_vector(value, "constraints", size)
        if size is None:
            self._multiplier_space = as_space(self.problem.multiplier_metric, "multiplier_metric", c.size, self.call)
        if not self.multiplier_space.is_finite(c):
            raise NonFinite("constraints")
        return c

    def values(self, x: Vector) -> Values:
        if not self.space.is_finite(x):
            raise NonFinite("the step")
        f, c = self.objective(x), self.constraints(x)
        violation = self.multiplier_space.dual_norm(c)
        if not math.isfinite(violation):
            raise NonFinite("constraints")
        return Values(x, f, c, violation)

    def gradient(self, x: Vector) -> Vector:
        gradient = as_vector(self._evaluate("gradient", x), "gradient", x.size)
        if not math.isfinite(self.space.plain_norm(gradient)):
            raise NonFinite("gradient")
        return gradient

    def jacobian(self, x: Vector) -> Operator:
        m, n = self.multiplier_space.size, x.size
        if self.problem.constraints is None:
            return MatrixOperator(np.zeros((0, n)))
        value = self._evaluate("jacobian", x)
        self._declares_blocks = isinstance(value, StateControlJacobian)
        if not self._declares_blocks:
            return self._operator(value, "jacobian", (m, n), "jacobian_products")
        if value.shape != (m, n):
            raise ValueError(f"jacobian has shape {value.shape}; expected {(m, n)}")
        state = self._operator(value.state, "jacobian's state block", (m, m), "jacobian_products")
        control = self._operator(value.control, "jacobian's control block", (m, n - m), "jacobian_products")
        inverse = value.preconditioner
        if inverse is not None:
            inverse = self._operator(inverse, "jacobian's preconditioner", (m, m), "preconditioner_products")
        return BlockOperator(state, control, Split(slice(0, m), slice(m, n)), inverse)

    def hessian(self, x: Vector, multipliers: Vector, gradient: Vector, jacobian: Operator) -> Operator:
        """The Hessian of the Lagrangian; `gradient` and `jacobian` are those at x."""
        if self.problem.hessian is not None:
            last = self._last_hessian
            if last is None or last[0] is not x or self.multiplier_space.plain_norm(last[1] - multipliers) > 0:
                value = self._evaluate("hessian", x, multipliers)
                operator = self._operator(value, "hessian", (x.size, x.size), "hessian_products", symmetric=True)
                last = self._last_hessian = x, multipliers, operator
            return last[2]
        return difference_hessian(
            lambda point: self.gradient(point) - self.jacobian(point).adjoint(multipliers),
            x,
            gradient - jacobian.adjoint(multipliers),
            self.space,
            _tally(self.work.counts, "hessian_products"),
        )

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        name, m = "jacobian_preconditioner", self.multiplier_space.size
        if self.problem.jacobian_preconditioner is None:
            return None
        return self._operator(self._evaluate(name, x), name, (m, m), "preconditioner_products", symmetric=True)

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        name = "hessian_preconditioner"
        if self.problem.hessian_preconditioner is None:
            return None
        size = x.size - multipliers.size if self._declares_blocks else x.size
        value = self._evaluate(name, x, multipliers)
        return self._operator(value, name, (size, size), "preconditioner_products", symmetric=True)
