"""Checked and counted calls of the user's functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.operators.base import BlockOperator, BorderedOperator, Operator, Split
from .._linalg.spaces.space import Space
from .._linalg.spaces.team import T
from .._linalg.spaces.vectors import EPS, Map, SparseMatrix, Vector
from .._linalg.spaces.work import Counts, NonFinite, Work
from .box import Box
from .convert import Caller, as_operator, as_scalar, as_vector, is_operator
from .copies import Copies, as_pattern
from .differences import CENTRAL_ERROR, Differenced, difference_jacobian, difference_operator, require_small
from .jacobian import StateControlJacobian
from .memo import Memo
from .metric import as_space
from .model import Model, Summary, Values
from .problem import Problem


def _tally(counts: Counts, name: str) -> Callable[[], None]:
    return lambda: setattr(counts, name, getattr(counts, name) + 1)


class _Memos:
    def __init__(self, space: Space) -> None:
        self.objective = Memo[float](space)
        self.constraints, self.gradient = Memo[Vector](space), Memo[Vector](space)
        # The points of differences are kept apart, so as not to crowd out the iterate.
        self.nearby_gradient, self.nearby_jacobian = Memo[Vector](space, 4), Memo[Operator](space, 4)
        self.forget_operators(space)

    def forget_operators(self, space: Space) -> None:
        self.jacobian, self.hessian = Memo[Operator](space), Memo[Operator](space)
        self.preconditioner, self.hessian_preconditioner = Memo[Operator](space), Memo[Operator](space)


class Evaluator(Model):
    """The user's problem in the solver's own types. A NaN or infinity raises `NonFinite`.

    Arguments and results are copied, so a callback may overwrite the one and reuse the other.
    """

    def __init__(self, problem: Problem, size: int, work: Work, recovery_memory: float = 0.0) -> None:
        """`recovery_memory` is the bytes that sparse copies of operators may take."""
        self.problem, self.work, self.call, self._team = problem, work, Caller(work.team), work.team
        self.has_hessian = problem.hessian is not None
        self.has_hessian_preconditioner = problem.hessian_preconditioner is not None
        self.space = space = as_space(problem.metric, "metric", size, self.call, work.deadline)
        self.box = None
        if problem.bounds is not None:
            self.box = self._team.together(lambda: Box.checked(problem.bounds, "bounds", size))
        self._noise = EPS
        for name, needed in (("gradient", True), ("jacobian", problem.constraints is not None)):
            if needed and getattr(problem, name) is None:
                if self._team.distributed:
                    raise ValueError(f"{name} is missing, and differences would gather x; under MPI, supply it")
                require_small(size, name)
                self._noise = CENTRAL_ERROR
        self._rows: int | None = None
        self._recovery_memory = 0.0 if self._team.distributed else recovery_memory
        self._states = 0  # As a `StateControlJacobian` has declared them.
        self._memos = _Memos(space)
        self._latest: dict[str, SparseMatrix] = {}

    def gives(self, name: str) -> bool:
        """Whether a derivative is the user's own, and not made by differences here or in an adapter."""
        function = getattr(self.problem, name)
        return function is not None and not isinstance(function, Differenced)

    def _evaluate(self, name: str, convert: Callable[[Any], T], *arguments: Vector) -> T:
        if hasattr(self.work.counts, name):
            _tally(self.work.counts, name)()
        function = getattr(self.problem, name)
        return self._team.together(lambda: convert(self.call(function, *(each.copy() for each in arguments))))

    def _operator(self, value: Any, name: str, shape: tuple[int, int], count: str, symmetric: bool = False) -> Operator:
        tally, like = _tally(self.work.counts, count), self._latest.get(name)
        operator = as_operator(value, name, shape, self.call, tally, symmetric=symmetric, like=like)
        if scipy.sparse.issparse(operator.matrix):
            self._latest[name] = operator.matrix
        return operator

    def _symmetric(self, name: str, size: int, count: str, *arguments: Vector) -> Operator:
        return self._evaluate(name, lambda value: self._operator(value, name, (size, size), count, True), *arguments)

    def _objective(self, x: Vector) -> float:
        f = self._evaluate("objective", lambda value: as_scalar(value, "objective"), x)
        f = self._team.sum(f if self._team.rank == 0 else 0 * f)  # The same bits on every rank.
        if not math.isfinite(f):
            raise NonFinite("objective")
        return f

    def _constraints(self, x: Vector) -> Vector:
        c = np.zeros(0)
        if self.problem.constraints is not None:
            c = self._evaluate("constraints", lambda value: as_vector(value, "constraints", self._rows), x)
        if self._rows is None:
            self.multiplier_space = as_space(
                self.problem.multiplier_metric, "multiplier_metric", c.size, self.call, self.work.deadline
            )
            self.copies = Copies(self.work, self._recovery_memory, *self._patterns(c.size))
            self._rows = c.size
        if not math.isfinite(self.multiplier_space.plain_norm(c)):
            raise NonFinite("constraints")
        return c

    def _patterns(self, rows: int) -> tuple[SparseMatrix, SparseMatrix]:
        problem, n = self.problem, self.space.size
        if self._team.distributed:
            return None, None
        hessian = as_pattern(problem.hessian_sparsity, "hessian_sparsity", (n, n))
        whole = None if hessian is None else scipy.sparse.csr_array(hessian + hessian.T)  # One triangle will do.
        return as_pattern(problem.jacobian_sparsity, "jacobian_sparsity", (rows, n)), whole

    def objective(self, x: Vector) -> float:
        return self._memos.objective.get(x, lambda: self._objective(x))

    def constraints(self, x: Vector) -> Vector:
        """The first call also sets `multiplier_space` and `copies`."""
        return self._memos.constraints.get(x, lambda: self._constraints(x))

    def values(self, x: Vector) -> Values:
        if not self.space.is_finite(x):
            raise NonFinite("the step")
        f, c = self.objective(x), self.constraints(x)
        return Values(x, f, c, self.multiplier_space.dual_norm(c), EPS * abs(f))

    def _gradient(self, x: Vector) -> Vector:
        if self.problem.gradient is None:
            return difference_jacobian(self._objective, x, lambda: self.objective(x), self.box, self.work)
        gradient = self._evaluate("gradient", lambda value: as_vector(value, "gradient", x.size), x)
        if not math.isfinite(self.space.plain_norm(gradient)):
            raise NonFinite("gradient")
        return gradient

    def gradient(self, x: Vector) -> Vector:
        return self._memos.gradient.get(x, lambda: self._gradient(x))

    def _jacobian(self, x: Vector) -> Operator:
        if self.problem.constraints is None:
            return self._as_jacobian(np.zeros((0, x.size)))
        if self.problem.jacobian is None:
            return self._as_jacobian(
                difference_jacobian(self._constraints, x, lambda: self.constraints(x), self.box, self.work)
            )
        return self._evaluate("jacobian", self._as_jacobian, x)

    def _as_jacobian(self, value: Any) -> Operator:
        m, n = self.multiplier_space.size, self.space.size
        if not isinstance(value, StateControlJacobian):
            return self._operator(value, "jacobian", (m, n), "jacobian_products")
        if value.shape != (m, n):
            raise ValueError(f"jacobian has shape {value.shape}; expected {(m, n)}")
        self._states = m = value.state.shape[0]
        if self._team.distributed and value.preconditioner is None and not is_operator(value.state):
            raise ValueError(
                "jacobian's state block is a matrix without a preconditioner, but pyamg cannot work across MPI ranks; "
                "pass a preconditioner, such as a PETSc PC through sarc_mf.interop.from_petsc"
            )
        state = self._operator(value.state, "jacobian's state block", (m, m), "jacobian_products")
        control = self._operator(value.control, "jacobian's control block", (m, n - m), "jacobian_products")
        inverse = value.preconditioner
        if inverse is not None:
            inverse = self._operator(inverse, "jacobian's preconditioner", (m, m), "preconditioner_products")
        blocks = BlockOperator(state, control, Split(slice(0, m), slice(m, n)), inverse, value.near_null_space)
        if value.further_rows is None or not (value.shape[0] > m or self._team.distributed):
            return blocks
        further = self._operator(
            value.further_rows, "jacobian's further rows", (value.shape[0] - m, n), "jacobian_products"
        )
        return BorderedOperator(blocks, further, Split(slice(0, m), slice(m, None)))

    def jacobian(self, x: Vector) -> Operator:
        return self._memos.jacobian.get(x, lambda: self._jacobian(x))

    def copied(self, x: Vector, jacobian: Operator) -> Operator:
        return self.copies.jacobian(jacobian)

    def _given_hessian(self, x: Vector, multipliers: Vector) -> Operator:
        key = np.concatenate([x, multipliers])
        return self._memos.hessian.get(
            key, lambda: self._symmetric("hessian", x.size, "hessian_products", x, multipliers)
        )

    def _nearby(self, z: Vector) -> Operator:
        return self._memos.nearby_jacobian.get(z, lambda: self._jacobian(z))

    def _differences(self, slope: Map, x: Vector, base: Vector) -> Operator:
        tally = _tally(self.work.counts, "hessian_products")
        return difference_operator(slope, x, base, self.space, self.box, self._noise, tally)

    def hessian(self, x: Vector, multipliers: Vector, gradient: Vector, jacobian: Operator) -> Operator:
        if self.has_hessian:
            return self.copies.hessian(self._given_hessian(x, multipliers))
        base = gradient - jacobian.adjoint(multipliers)

        def slope(z: Vector) -> Vector:
            return self._memos.nearby_gradient.get(z, lambda: self._gradient(z)) - self._nearby(z).adjoint(multipliers)

        return self._differences(slope, x, base)

    def constraint_hessian(self, x: Vector, weights: Vector, jacobian: Operator, amplification: float) -> Map:
        if not self.has_hessian:
            return self._differences(lambda z: self._nearby(z).adjoint(weights), x, jacobian.adjoint(weights)).apply
        with_c, without = (
            self._given_hessian(x, -amplification * weights),
            self._given_hessian(x, np.zeros_like(weights)),
        )
        return lambda vector: (with_c.apply(vector) - without.apply(vector)) / amplification

    def summarise(self, values: Values, multipliers: Vector, residual: Vector) -> tuple[float, Summary]:
        optimality = self.space.dual_norm(residual)
        return optimality, Summary(values.x, values.f, values.violation, multipliers, optimality)

    def underlying(self, values: Values) -> tuple["Evaluator", Values]:
        return self, values

    def forget(self) -> None:
        self._memos.forget_operators(self.space)

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        if self.problem.jacobian_preconditioner is None:
            return None
        size = self.multiplier_space.size
        return self._memos.preconditioner.get(
            x, lambda: self._symmetric("jacobian_preconditioner", size, "preconditioner_products", x)
        )

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        if not self.has_hessian_preconditioner:
            return None
        size = x.size - self._states
        return self._memos.hessian_preconditioner.get(
            np.concatenate([x, multipliers]),
            lambda: self._symmetric("hessian_preconditioner", size, "preconditioner_products", x, multipliers),
        )
