"""Checked, counted and remembered calls of the user's functions, in the user's units."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._api.least_squares import LeastSquares
from .._api.problem import Problem, StateControlJacobian
from .._caching import cached_property
from .._data.box import Box
from .._data.convert import Caller, Memo, as_operator, as_pattern, as_scalar, as_space, as_vector, is_operator
from .._data.records import Summary
from .._data.saved import Record, Saved
from .._linalg.operators.base import (
    BlockOperator,
    BorderedOperator,
    Operator,
    Split,
    StoredOperator,
)
from .._linalg.operators.traits import adjoint_mismatch, is_lopsided
from .._linalg.space import EPS, Space, SparseMatrix, Vector, copied
from .._linalg.team import NonFinite, T, Work
from .differences import Differenced, Differences
from .residuals import Residuals

# An approximate Hessian may be somewhat asymmetric, but this share of its size is a mistake.
_LOPSIDED = 0.1
# So is this share, if one triangle is empty.
_TRIANGULAR = 1e-6

# A row is a bound if its slope predicts where it meets its limit, to this share of the way ...
_LINEAR = 1e-6
# ... while the other variables move by this share of their sizes.
_SHAKE = 0.01

# An assembled Hessian's symmetry is checked this often, since the first may lack the constraints' terms.
_SYMMETRY_CHECKS = 3
# An operator's is checked once, when it has had this many products.
_MANY_PRODUCTS = 200


class Asymmetric(ValueError):
    def __init__(self) -> None:
        super().__init__("hessian is not symmetric; expected the whole matrix, with both triangles")


def require_symmetric(hessian: Operator, space: Space) -> None:
    """It costs two products."""
    if not hessian.has_entries or hessian.stored is None:
        # One pairing is only a sample of the asymmetry, and may be half as large again.
        if adjoint_mismatch(hessian.apply, hessian.apply, space, space) > 1.5 * _LOPSIDED:
            raise Asymmetric
        return
    if is_lopsided(hessian.stored, space, _TRIANGULAR, _LOPSIDED):
        raise Asymmetric


@dataclass(frozen=True, eq=False)
class ImpliedBounds:
    """Bounds that are written as constraints, and often mark the edge of f's domain. Rows are lower, then upper."""

    values: Vector
    rows: np.ndarray  # The constraint that implies each, or −1.
    slopes: Vector

    @classmethod
    def found(
        cls, constraints: Callable[[Vector], Vector], jacobian: SparseMatrix, x: Vector, box: Box, row_bounds: Box
    ) -> Self:
        """It takes one value of the constraints for each side that has candidates."""
        jacobian, c = scipy.sparse.csr_array(jacobian, copy=True), constraints(x)
        jacobian.eliminate_zeros()
        single = np.flatnonzero((np.diff(jacobian.indptr) == 1) & (row_bounds.lower < row_bounds.upper))
        columns, slopes = jacobian.indices[jacobian.indptr[single]], jacobian.data[jacobian.indptr[single]]
        own = cls(np.array([box.lower, box.upper]), np.full((2, x.size), -1), np.ones((2, x.size)))
        shaken = box.towards(x, x + _SHAKE * np.where(x != 0, x, 1.0) * Space(x.size).random(0))
        for side, sign in enumerate((1.0, -1.0)):
            bounds = np.where(sign * slopes > 0, row_bounds.lower[single], row_bounds.upper[single])
            edges = x[columns] + (bounds - c[single]) / slopes
            is_candidate = (box.lower[columns] < edges) & (edges < box.upper[columns])
            if not is_candidate.any():
                continue
            point = shaken.copy()
            for k in np.flatnonzero(is_candidate)[np.argsort(sign * edges[is_candidate])]:  # The tightest is last.
                point[columns[k]] = edges[k]
            with contextlib.suppress(NonFinite, ArithmeticError, ValueError):
                misses = constraints(point)[single] - bounds
                is_bound = is_candidate & (abs(misses) <= _LINEAR * abs(bounds - c[single]))
                edges = edges - misses / slopes
                edges[abs(edges) <= 10 * EPS * abs(x[columns])] = 0.0
                places = side, columns[is_bound]
                own.values[places] = edges[is_bound]
                own.rows[places] = single[is_bound]
                own.slopes[places] = slopes[is_bound]
        is_empty = own.values[0] >= own.values[1]  # The constraints themselves will show that.
        own.values[:, is_empty], own.rows[:, is_empty] = [box.lower[is_empty], box.upper[is_empty]], -1
        return own

    @property
    def box(self) -> Box:
        return Box(*self.values)

    def as_constraints(self, point: Summary) -> Summary:
        """With their multipliers given to the rows that imply them."""
        if point.bound_multipliers is None:
            return point
        z, multipliers = point.bound_multipliers.copy(), point.multipliers.copy()
        for rows, slopes, is_held in zip(self.rows, self.slopes, (z > 0, z < 0), strict=True):
            is_held &= rows >= 0
            multipliers[rows[is_held]] += z[is_held] / slopes[is_held]
            z[is_held] = 0.0
        return replace(point, multipliers=multipliers, bound_multipliers=z)

    def save(self) -> Record:
        values = np.where(self.rows >= 0, self.values, 0.0)
        return {"implied_bounds": values, "implied_rows": self.rows * 1.0, "implied_slopes": self.slopes}

    @classmethod
    def load(cls, saved: Saved, box: Box, count: int) -> Self:
        """`count` is the number of constraints."""
        names = "implied_bounds", "implied_rows", "implied_slopes"
        values, rows, slopes = (saved.array(name, 2, box.lower.size) for name in names)
        rows = np.clip(rows, -1, count - 1).astype(np.intp)
        return cls(np.where(rows >= 0, values, [box.lower, box.upper]), rows, slopes)


class _Memos:
    def __init__(self, space: Space) -> None:
        self.objective, self.constraints = Memo[float](space), Memo[Vector](space)
        self.both = Memo[tuple[float, Vector]](space, 2)
        # The points of differences are kept apart, so as not to crowd out the iterate.
        self.nearby_gradient, self.nearby_jacobian = Memo[Vector](space, 4), Memo[Operator](space, 4)
        self.forget_first_derivatives(space)
        self.forget_operators(space)

    def forget_first_derivatives(self, space: Space) -> None:
        self.gradient, self.jacobian = Memo[Vector](space), Memo[Operator](space)

    def forget_operators(self, space: Space) -> None:
        self.jacobian, self.hessian = Memo[Operator](space), Memo[Operator](space)
        self.preconditioner, self.hessian_preconditioner = Memo[Operator](space), Memo[Operator](space)


class Functions:
    """The user's problem in the solver's own types. A NaN or infinity raises `NonFinite`.

    Arguments and results are copied, so a callback may overwrite the one and reuse the other.
    """

    space: Space
    multiplier_space: Space
    is_elastic = False  # Whether these are restoration's, and not the user's.

    def __init__(
        self,
        problem: Problem,
        size: int,
        work: Work,
        checks_symmetry: bool = False,
        space: Space | None = None,
        earlier: "Functions | None" = None,
    ) -> None:
        """Without a `space`, it is the problem's metric that makes one. Equal `earlier` matrices are shared."""
        self._symmetry_checks = _SYMMETRY_CHECKS * checks_symmetry
        self.problem, self.work, self.call, self._team = problem, work, Caller(work.team, work.clock), work.team
        like = earlier.space if earlier else None
        self.space = space = space or as_space(problem.metric, "metric", size, self.call, work, like)
        self.box = None
        if problem.bounds is not None:
            self.box = self._team.together(lambda: Box.checked(problem.bounds, "bounds", size, space.device))
        for name, needed in (("gradient", True), ("jacobian", problem.constraints is not None)):
            if needed and getattr(problem, name) is None and self._team.distributed:
                raise ValueError(f"{name} is missing, and differences would gather x; under MPI, supply it")
        self.states = 0  # As a `StateControlJacobian` has declared them.
        self.ranks_disagree = False  # On the objective's value.
        self.has_hessian_matrix = False
        self._latest_jacobian: Operator | None = None
        self._implied: ImpliedBounds | None = None
        self._rows: int | None = None
        self._memos = _Memos(space)
        self._latest: dict[str, StoredOperator] = dict(earlier._latest) if earlier else {}
        self._earlier_rows: Space | None = earlier.multiplier_space if earlier else None
        self.residuals: Residuals | None = None
        if isinstance(squares := problem.objective, LeastSquares) and problem.gradient == squares.gradient:
            self.residuals = Residuals(self._team.together(squares.renewed), space, self.call, work)

    @property
    def gradients(self) -> int:
        """How many have been made, by the user or by differences."""
        return self.differenced_gradient.passes if self.differenced_gradient else self.work.counts.gradient

    def tally(self, name: str) -> Callable[[], None]:
        return self.work.count_evaluation if name == "objective" else self.work.counts.tally(name)

    def _called(self, name: str, convert: Callable[[Any], T], *arguments: Vector) -> Callable[[], T]:
        if hasattr(self.work.counts, name):
            self.tally(name)()
        return lambda: convert(self.call(name, getattr(self.problem, name), *map(copied, arguments)))

    def _evaluate(self, name: str, convert: Callable[[Any], T], *arguments: Vector) -> T:
        return self._team.together(self._called(name, convert, *arguments))

    def _vector(self, name: str, size: int | None, x: Vector) -> Vector:
        """A reduction must follow at once, for any error to reach all ranks."""

        def convert(value: Any) -> Vector:
            if name == "objective":
                return np.array([as_scalar(value, name)])
            return as_vector(value, name, size, self.space.device)

        return self._team.eventually(self._called(name, convert, x), size or 0)

    def _operator(self, value: Any, name: str, shape: tuple[int, int], count: str, symmetric: bool = False) -> Operator:
        tally, like = self.tally(count), self._latest.get(name)
        operator = as_operator(value, name, shape, self.call, tally, symmetric=symmetric, like=like)
        if isinstance(operator, StoredOperator) and not isinstance(operator.matrix, np.ndarray):
            self._latest[name] = operator
        return operator

    def _symmetric(self, name: str, size: int, count: str, *arguments: Vector) -> Operator:
        return self._evaluate(name, lambda value: self._operator(value, name, (size, size), count, True), *arguments)

    def _both(self, x: Vector) -> tuple[float, Vector]:
        """From an objective that returns its gradient too."""

        def as_pair(value: Any) -> tuple[float, Vector]:
            if isinstance(value, float) and not math.isfinite(value):
                raise NonFinite("objective")
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise TypeError(
                    f"objective gave one {type(value).__name__}; expected (value, gradient), as gradient is True"
                )
            if not math.isfinite(f := as_scalar(value[0], "objective's value")):
                raise NonFinite("objective")
            self.work.counts.gradient += 1
            return f, as_vector(value[1], "objective's gradient", x.size, self.space.device)

        return self._memos.both.get(x, lambda: self._evaluate("objective", as_pair, x))

    def _objective(self, x: Vector) -> float:
        if self.residuals is not None:
            own = self.residuals.value(x)
        elif self.problem.gradient is True:
            own = self._both(x)[0]
        else:
            own = self._vector("objective", 1, x).item()
        f = own
        if self._team.distributed:  # The same bits on every rank.
            f, total = map(float, self._team.sums(np.array([own if self._team.rank == 0 else 0 * own, own])))
            self.ranks_disagree |= not math.isclose(total, f * self._team.ranks, rel_tol=1e-9) and math.isfinite(total)
        if not math.isfinite(f):
            raise NonFinite("objective")
        return f

    def _constraints(self, x: Vector) -> Vector:
        c = np.zeros(0, like=x)
        if self.problem.constraints is not None:
            c = self._vector("constraints", self._rows, x)
        if self._rows is None:
            self._team.sum(0.0)
            self._count_rows(c.size)
        if not math.isfinite(self.multiplier_space.plain_norm(c)):
            raise NonFinite("constraints")
        return c

    def _count_rows(self, m: int) -> None:
        problem, team, n = self.problem, self._team, self.space.size
        metric, like = problem.multiplier_metric, self._earlier_rows
        self.multiplier_space = as_space(metric, "multiplier_metric", m, self.call, self.work, like)
        row_bounds = (0, 0) if problem.constraint_bounds is None else problem.constraint_bounds
        self.row_bounds = team.together(lambda: Box.checked(row_bounds, "constraint_bounds", m, team.device))
        self.patterns: tuple[SparseMatrix, SparseMatrix] = None, None
        if not team.distributed:
            hessian = as_pattern(problem.hessian_sparsity, "hessian_sparsity", (n, n))
            whole = None if hessian is None else scipy.sparse.csr_array(hessian + hessian.T)  # One triangle will do.
            self.patterns = as_pattern(problem.jacobian_sparsity, "jacobian_sparsity", (m, n)), whole
        self._rows = m

    def objective(self, x: Vector) -> float:
        return self._memos.objective.get(x, lambda: self._objective(x))

    def constraints(self, x: Vector) -> Vector:
        """The first call also sets `multiplier_space`, `row_bounds` and `patterns`."""
        return self._memos.constraints.get(x, lambda: self._constraints(x))

    def _differenced(self, name: str, function: Any, value: Any, pattern: SparseMatrix = None) -> Differenced:
        differences = Differences(name, function, value, self.space.size, self.box, self.work, pattern)
        return Differenced(lambda x: differences.at(x).jacobian, ((slice(None), differences),))

    @cached_property
    def differenced_gradient(self) -> Differenced | None:
        if (given := self.problem.gradient) is not None:
            return given if isinstance(given, Differenced) else None
        fresh, remembered = lambda x: np.array([self._objective(x)]), lambda x: np.array([self.objective(x)])
        return self._differenced("objective", fresh, remembered)

    @cached_property
    def differenced_jacobian(self) -> Differenced | None:
        if (given := self.problem.jacobian) is not None or self.problem.constraints is None:
            return given if isinstance(given, Differenced) else None
        return self._differenced("constraints", self._constraints, self.constraints, self.patterns[0])

    def _gradient(self, x: Vector) -> Vector:
        if self.differenced_gradient is not None:
            gradient = self.work.clock.run("differences", self.differenced_gradient, x).ravel()
        elif self.residuals is not None:
            gradient = self.residuals.gradient(x)
        elif self.problem.gradient is True:
            gradient = self._both(x)[1]
        else:
            gradient = self._vector("gradient", x.size, x)
        if not math.isfinite(self.space.plain_norm(gradient)):
            raise NonFinite("objective" if self.differenced_gradient else "gradient")
        return gradient

    def gradient(self, x: Vector) -> Vector:
        return self._memos.gradient.get(x, lambda: self._gradient(x))

    def _jacobian(self, x: Vector) -> Operator:
        if self.problem.constraints is None:
            return self._as_jacobian(np.zeros((0, x.size), like=x))
        if self.differenced_jacobian is not None and self.problem.jacobian is None:
            return self._as_jacobian(self.work.clock.run("differences", self.differenced_jacobian, x))
        self._latest_jacobian = self._evaluate("jacobian", self._as_jacobian, x)
        return self._latest_jacobian

    def _as_jacobian(self, value: Any) -> Operator:
        m, n = self.multiplier_space.size, self.space.size
        if not isinstance(value, StateControlJacobian):
            return self._operator(value, "jacobian", (m, n), "jacobian_products")
        if value.shape != (m, n):
            raise ValueError(f"jacobian has shape {value.shape}; expected {(m, n)}")
        self.states = m = value.state.shape[0]
        if self._team.distributed and value.preconditioner is None and not is_operator(value.state):
            raise ValueError(
                "jacobian's state block is a matrix without a preconditioner, but pyamg cannot work across MPI ranks; "
                "pass a preconditioner, or the block as a PETSc Mat through sarc_mf.interop.from_petsc"
            )
        state = self._operator(value.state, "jacobian's state block", (m, m), "jacobian_products")
        control = self._operator(value.control, "jacobian's control block", (m, n - m), "jacobian_products")
        inverse = value.preconditioner
        if inverse is not None:
            inverse = self._operator(inverse, "jacobian's preconditioner", (m, m), "preconditioner_products")
        blocks = BlockOperator(state, control, Split(slice(0, m), slice(m, n)), inverse, value.near_null_space)
        if value.further_rows is None or not (value.shape[0] > m or self._team.distributed):
            return blocks
        shape = value.shape[0] - m, n
        side_rows = self._operator(value.further_rows, "jacobian's further rows", shape, "jacobian_products")
        return BorderedOperator(blocks, side_rows, Split(slice(0, m), slice(m, None)))

    def jacobian(self, x: Vector) -> Operator:
        return self._memos.jacobian.get(x, lambda: self._jacobian(x))

    def jacobian_anew(self, x: Vector) -> None:
        """After calls far from x, bring back there any simulation of which earlier operators are views."""
        if self._latest_jacobian is not None and not self._latest_jacobian.is_assembled:
            self._jacobian(x)

    @property
    def has_first_derivatives(self) -> bool:
        """Whether none is made by differences."""
        problem = self.problem
        given = [problem.gradient] if problem.constraints is None else [problem.gradient, problem.jacobian]
        return not any(each is None or isinstance(each, Differenced) for each in given)

    def gives(self, name: str) -> bool:
        """Whether a first derivative is the user's own, at least in some rows that are not constant."""
        if differenced := getattr(self, f"differenced_{name}"):
            return differenced.given is not None
        return getattr(self.problem, name) is not None

    def given_slope(self, x: Vector, multipliers: Vector, with_objective: bool, is_nearby: bool) -> Vector:
        """g − Jᵀλ, without the terms that are differenced. A point that `is_nearby` is no iterate."""
        memos, partly, slope = self._memos, self.differenced_jacobian, self.space.zeros()
        if with_objective and self.gives("gradient"):
            slope = memos.nearby_gradient.get(x, lambda: self._gradient(x)) if is_nearby else self.gradient(x)
        if partly is not None and (given := partly.given) is not None:
            jacobian = memos.nearby_jacobian.get(x, lambda: self._as_jacobian(self.call("jacobian", given, x)))
        elif self.gives("jacobian"):
            jacobian = memos.nearby_jacobian.get(x, lambda: self._jacobian(x)) if is_nearby else self.jacobian(x)
            # It may be a view that has moved on.
            if not jacobian.is_assembled and jacobian is not self._latest_jacobian:
                jacobian = self._jacobian(x)
        else:
            return slope
        return slope - jacobian.adjoint(multipliers)

    def _hessian(self, x: Vector, multipliers: Vector) -> Operator:
        hessian = self._symmetric("hessian", x.size, "hessian_products", x, multipliers)
        self.has_hessian_matrix = isinstance(hessian, StoredOperator)
        if self._symmetry_checks and (hessian.has_entries or self.work.counts.hessian_products >= _MANY_PRODUCTS):
            require_symmetric(hessian, self.space)
            self._symmetry_checks = self._symmetry_checks - 1 if hessian.has_entries else 0
        return hessian

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        return self._memos.hessian.get(x, lambda: self._hessian(x, multipliers), multipliers)

    def has_curved_constraints(self, x: Vector) -> bool:
        """Whether the user's Hessian depends on the multipliers. The memory keeps the one for zero multipliers."""
        rows, probe = self.multiplier_space, self.space.random(0)
        flat = self.hessian(x, rows.zeros()).apply(probe)
        return not self.space.everywhere(flat == self._hessian(x, rows.random(0)).apply(probe))

    def find_implied_bounds(self, x: Vector) -> None:
        """Where the objective is differenced, take the constraints that are bounds for bounds too."""
        if self.gives("gradient") or self.problem.constraint_bounds is None or not self.constraints(x).size:
            return
        if (matrix := self.jacobian(x).matrix) is not None:
            box = self.box or Box.unlimited(self.space)
            self._keep_within(ImpliedBounds.found(self.constraints, matrix, x, box, self.row_bounds.opened()))

    def _keep_within(self, implied: ImpliedBounds) -> None:
        if (implied.rows >= 0).any():
            self._implied, self.box = implied, implied.box
            for differenced in filter(None, (self.differenced_gradient, self.differenced_jacobian)):
                for _, part in differenced.parts:
                    part.box = self.box

    def whole_point(self, point: Summary) -> Summary:
        """In the terms of the user's problem, if these functions have changed it."""
        return point if self._implied is None else self._implied.as_constraints(point)

    def with_true_residuals(self, point: Summary) -> Summary:
        """Those of the eliminated equations too."""
        return point

    def save(self) -> Record:
        return {} if self._implied is None else self._implied.save()

    def load(self, saved: Saved, x: Vector) -> None:
        """Take up what `save` gave at x."""
        if saved.has_array("implied_rows"):
            count = self.constraints(x).size
            self._keep_within(ImpliedBounds.load(saved, self.box or Box.unlimited(self.space), count))

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Values within this do not crowd out those that are remembered."""
        memos = self._memos
        kept = memos.objective.copy(), memos.constraints.copy()
        try:
            yield
        finally:
            memos.objective, memos.constraints = kept

    def forget_operators(self) -> None:
        self._memos.forget_operators(self.space)

    def forget_first_derivatives(self) -> None:
        self._memos.forget_first_derivatives(self.space)

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        if self.problem.jacobian_preconditioner is None:
            return None
        size = self.multiplier_space.size
        make = functools.partial(self._symmetric, "jacobian_preconditioner", size, "preconditioner_products", x)
        return self._memos.preconditioner.get(x, make)

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        if self.problem.hessian_preconditioner is None:
            return None
        size = x.size - self.states
        make = functools.partial(self._symmetric, "hessian_preconditioner", size, "preconditioner_products")
        return self._memos.hessian_preconditioner.get(x, lambda: make(x, multipliers), multipliers)
