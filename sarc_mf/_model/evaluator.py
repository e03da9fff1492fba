"""Checked and counted calls of the user's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.operators import BlockOperator, MatrixOperator, Operator, Split
from .._linalg.vectors import EPS, Map, SparseMatrix, Vector
from .._linalg.work import Counts, NonFinite, Work
from .box import Box
from .convert import as_operator, as_scalar, as_vector
from .differences import CENTRAL_ERROR, difference_jacobian, difference_operator, require_small
from .jacobian import StateControlJacobian
from .memo import Memo
from .metric import as_space
from .model import Model, Values
from .problem import Problem


class _Caller:
    """Calls user code under the floating-point error settings that the user chose."""

    def __init__(self) -> None:
        self._settings = np.geterr()

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with np.errstate(**self._settings):
            return function(*arguments)


def _tally(counts: Counts, name: str) -> Callable[[], None]:
    return lambda: setattr(counts, name, getattr(counts, name) + 1)


@dataclass
class _Memos:
    objective: Memo[float]
    constraints: Memo[Vector]
    gradient: Memo[Vector]
    jacobian: Memo[Operator]


class Evaluator(Model):
    """The user's problem in the solver's own types. A NaN or infinity raises `NonFinite`.

    Arguments and results are copied, so a callback may overwrite the one and reuse the other.
    """

    def __init__(self, problem: Problem, size: int, work: Work) -> None:
        self.problem, self.work, self.call = problem, work, _Caller()
        self.has_hessian = problem.hessian is not None
        self.has_hessian_preconditioner = problem.hessian_preconditioner is not None
        self.space = as_space(problem.metric, "metric", size, self.call)
        self.box = None if problem.bounds is None else Box.checked(problem.bounds, "bounds", size)
        self._noise = EPS
        for name, needed in (("gradient", True), ("jacobian", problem.constraints is not None)):
            if needed and getattr(problem, name) is None:
                require_small(size, name)
                self._noise = CENTRAL_ERROR
        self._rows: int | None = None
        self._declares_blocks = False
        self._memos = _Memos(Memo(size), Memo(size), Memo(size), Memo(size))
        self._latest: dict[str, SparseMatrix] = {}
        self._hessians: tuple[Vector, Memo[Operator]] | None = None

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

    def _objective(self, x: Vector) -> float:
        f = as_scalar(self._evaluate("objective", x), "objective")
        if not math.isfinite(f):
            raise NonFinite("objective")
        return f

    def _constraints(self, x: Vector) -> Vector:
        value = () if self.problem.constraints is None else self._evaluate("constraints", x)
        c = as_vector(value, "constraints", self._rows)
        if self._rows is None:
            self.multiplier_space = as_space(self.problem.multiplier_metric, "multiplier_metric", c.size, self.call)
            self._rows = c.size
        if not math.isfinite(self.multiplier_space.plain_norm(c)):
            raise NonFinite("constraints")
        return c

    def objective(self, x: Vector) -> float:
        return self._memos.objective.get(x, lambda: self._objective(x))

    def constraints(self, x: Vector) -> Vector:
        """The first call also sets `multiplier_space`."""
        return self._memos.constraints.get(x, lambda: self._constraints(x))

    def values(self, x: Vector) -> Values:
        if not self.space.is_finite(x):
            raise NonFinite("the step")
        f, c = self.objective(x), self.constraints(x)
        return Values(x, f, c, self.multiplier_space.dual_norm(c), EPS * abs(f))

    def _gradient(self, x: Vector) -> Vector:
        if self.problem.gradient is None:
            return difference_jacobian(self._objective, x, lambda: self.objective(x), self.box)
        gradient = as_vector(self._evaluate("gradient", x), "gradient", x.size)
        if not math.isfinite(self.space.plain_norm(gradient)):
            raise NonFinite("gradient")
        return gradient

    def gradient(self, x: Vector) -> Vector:
        return self._memos.gradient.get(x, lambda: self._gradient(x))

    def _jacobian(self, x: Vector) -> Operator:
        m, n = self.multiplier_space.size, x.size
        if self.problem.constraints is None:
            return MatrixOperator(np.zeros((0, n)))
        if self.problem.jacobian is None:
            value = difference_jacobian(self._constraints, x, lambda: self.constraints(x), self.box)
        else:
            value = self._evaluate("jacobian", x)
        if not isinstance(value, StateControlJacobian):
            return self._operator(value, "jacobian", (m, n), "jacobian_products")
        self._declares_blocks = True
        if value.shape != (m, n):
            raise ValueError(f"jacobian has shape {value.shape}; expected {(m, n)}")
        state = self._operator(value.state, "jacobian's state block", (m, m), "jacobian_products")
        control = self._operator(value.control, "jacobian's control block", (m, n - m), "jacobian_products")
        inverse = value.preconditioner
        if inverse is not None:
            inverse = self._operator(inverse, "jacobian's preconditioner", (m, m), "preconditioner_products")
        return BlockOperator(state, control, Split(slice(0, m), slice(m, n)), inverse)

    def jacobian(self, x: Vector) -> Operator:
        return self._memos.jacobian.get(x, lambda: self._jacobian(x))

    def _given_hessian(self, x: Vector, multipliers: Vector) -> Operator:
        def evaluate() -> Operator:
            value = self._evaluate("hessian", x, multipliers)
            return self._operator(value, "hessian", (x.size, x.size), "hessian_products", symmetric=True)

        if self._hessians is None or self._hessians[0] is not x:
            self._hessians = x, Memo(x.size)
        return self._hessians[1].get(multipliers, evaluate)

    def _differences(self, slope: Map, x: Vector, base: Vector) -> Operator:
        tally = _tally(self.work.counts, "hessian_products")
        return difference_operator(slope, x, base, self.space, self.box, self._noise, tally)

    def hessian(self, x: Vector, multipliers: Vector, gradient: Vector, jacobian: Operator) -> Operator:
        if self.has_hessian:
            return self._given_hessian(x, multipliers)
        base = gradient - jacobian.adjoint(multipliers)
        return self._differences(lambda z: self.gradient(z) - self.jacobian(z).adjoint(multipliers), x, base)

    def constraint_hessian(self, x: Vector, weights: Vector, jacobian: Operator, dwarf: float) -> Map:
        if not self.has_hessian:
            return self._differences(lambda z: self.jacobian(z).adjoint(weights), x, jacobian.adjoint(weights)).apply
        with_c, without = self._given_hessian(x, -dwarf * weights), self._given_hessian(x, np.zeros_like(weights))
        return lambda vector: (with_c.apply(vector) - without.apply(vector)) / dwarf

    def underlying(self, x: Vector) -> tuple[Model, Vector, Box | None]:
        return self, x, self.box

    def forget(self) -> None:
        self._memos.jacobian, self._hessians = Memo(self.space.size), None

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        name, m = "jacobian_preconditioner", self.multiplier_space.size
        if self.problem.jacobian_preconditioner is None:
            return None
        return self._operator(self._evaluate(name, x), name, (m, m), "preconditioner_products", symmetric=True)

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        name = "hessian_preconditioner"
        if not self.has_hessian_preconditioner:
            return None
        size = x.size - multipliers.size if self._declares_blocks else x.size
        value = self._evaluate(name, x, multipliers)
        return self._operator(value, name, (size, size), "preconditioner_products", symmetric=True)
