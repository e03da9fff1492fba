"""SciPy's ways to state an objective or a constraint, brought to one form."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._data.box import Box
from .._data.convert import as_matrix, as_pattern, as_vector, is_operator
from .._data.failure import EvaluationError
from .._evaluation.differences.first import Differences
from .._evaluation.differences.second import difference_operator, second_differences
from .._evaluation.memo import Memo
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import EPS, Vector
from .._linalg.spaces.work import NonFinite, Work
from ._products import symmetric_operator

_SCHEMES = ("2-point", "3-point", "cs")


def ignored(what: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(f"sarc does not use {what}", OptimizeWarning, stacklevel=4)


class Term:
    """A vector function with limits: the objective, or one of SciPy's constraint objects.

    `jac` is a function or a difference scheme. `hess` is a function of x and the weights of the
    rows, an update strategy, a scheme, or None.
    """

    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        hess: Any,
        x0: Vector,
        box: Box | None,
        work: Work,
        *,
        step: Any = None,
        sparsity: Any = None,
        size: int | None = None,
    ) -> None:
        from scipy.optimize import HessianUpdateStrategy

        self.name, self._fun, self._jac, self._hess, self._box = name, fun, jac, hess, box
        self._work = work
        self._strategy = isinstance(hess, HessianUpdateStrategy)
        for word, value, valid in (("jac", jac, False), ("hess", hess, self._strategy)):
            if not (valid or value is None or callable(value) or (isinstance(value, str) and value in _SCHEMES)):
                raise TypeError(f"{name}'s {word} is {value!r}; expected a function or one of {_SCHEMES}")
        self._values, self._jacobians = Memo[Vector](Space(x0.size)), Memo[Any](Space(x0.size))
        self._last: tuple[Vector, Any] | None = None
        self.evaluations = self.jacobian_evaluations = self.hessian_evaluations = 0
        self.linear = False
        self.is_allowed: Callable[[Vector], bool] = lambda x: True  # No function is called elsewhere.
        self.is_joint = False  # Whether a call of jac is one of fun too.
        self._rows = size
        self.size = self._rows = size or self.value(x0).size
        self.row_bounds = Box(np.zeros(self.size), np.zeros(self.size))
        self.kept = np.zeros(self.size, bool)  # The rows that every evaluation must meet.
        self.differences = None
        if not (callable(jac) or jac == "cs"):
            pattern = as_pattern(sparsity, f"{name}'s finite_diff_jac_sparsity", (self.size, x0.size))
            blamed = "objective" if name == "fun" else name
            self.differences = Differences(blamed, self._checked, self.value, x0.size, box, work, pattern, step)

    def _call(self, function: Any, x: Vector, *arguments: Any) -> Any:
        if not self.is_allowed(x):
            raise NonFinite("objective" if self.name == "fun" else self.name)
        try:
            return function(x.copy(), *arguments)
        except EvaluationError as error:
            if self._rows is None:  # At the start.
                raise ValueError(
                    f"{self.name} failed at x0 ({error}); expected a start that can be evaluated"
                ) from error
            raise NonFinite("objective" if self.name == "fun" else self.name) from error

    def _checked(self, x: Vector) -> Vector:
        def counted(x: Vector) -> Any:
            if self.name == "fun":
                self._work.count_evaluation()
            self.evaluations += 1
            return self._fun(x)

        value = self._call(counted, x)
        if self.name == "fun" and np.size(value) != 1:
            raise ValueError(f"fun has shape {np.shape(value)}; expected a scalar")
        return as_vector(value, self.name, self._rows)

    def value(self, x: Vector) -> Vector:
        return self._values.get(x.copy(), lambda: self._checked(x))

    def holds(self, x: Vector) -> bool:
        """Whether its `kept` rows do."""
        return bool(np.all(self.row_bounds.holds(self.value(x)) | ~self.kept))

    def _derivative(self, x: Vector) -> Any:
        if callable(self._jac):
            self.jacobian_evaluations += 1
            if self.is_joint:
                self.value(x)
            value = self._call(self._jac, x)
            return value if is_operator(value) else as_matrix(value, f"{self.name}'s jac", (self.size, x.size))
        columns = [self._complex_step(x, np.eye(1, x.size, i)[0]) for i in range(x.size)]
        return np.reshape(columns, (x.size, self.size)).T

    def _complex_step(self, x: Vector, unit: Vector) -> Any:
        self._work.check_time()
        if self.name == "fun":
            self._work.count_evaluation()
        self.evaluations += 1
        return np.imag(self._fun(x + 1e-30j * unit)) / 1e-30

    def jacobian(self, x: Vector) -> Any:
        if self.differences is not None:
            return self.differences.at(x.copy()).jacobian
        return self._jacobians.get(x.copy(), lambda: self._derivative(x))

    @property
    def has_hessian(self) -> bool:
        return self._strategy or callable(self._hess)

    def hessian(self, x: Vector, weights: Vector) -> Any:
        """The Hessian of weights·value, as a matrix or a LinearOperator."""
        if self._strategy:
            return self._updated(x, weights)
        if callable(self._hess):
            self.hessian_evaluations += 1
            value = self._hess(x.copy(), weights.copy())
            return value if is_operator(value) else as_matrix(value, f"{self.name}'s hess", (x.size, x.size))
        if self.differences is not None:
            second = second_differences(self.differences, x.copy(), weights)
            return symmetric_operator(x.size, second.apply) if second.matrix is None else second.matrix

        def slope(point: Vector) -> Vector:
            return transposed_product(self.jacobian(point), weights)

        operator = difference_operator(slope, x, slope(x), Space(x.size), self._box, EPS)
        return symmetric_operator(x.size, operator.apply)

    def _updated(self, x: Vector, weights: Vector) -> Vector:
        """The user's strategy, updated as SciPy updates it: at the new weights, from the last point."""
        jacobian = self.jacobian(x)
        if self._last is None:
            self._hess.initialize(x.size, "hess")
        elif not np.array_equal(x, self._last[0]):
            change = transposed_product(jacobian, weights) - transposed_product(self._last[1], weights)
            if change.any():
                self._hess.update(x - self._last[0], change)
        self._last = x, jacobian
        return self._hess.get_matrix()


def transposed_product(jacobian: Any, weights: Vector) -> Vector:
    return np.array(jacobian.rmatvec(weights.copy()) if is_operator(jacobian) else jacobian.T @ weights).ravel()


def objective_term(fun: Any, x0: Vector, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any, **rest: Any) -> Term:
    if hess is not None and hessp is not None:
        ignored("hessp, as hess is given")

    def second(x: Vector, _: Vector) -> Any:
        return hess(x, *args) if hess is not None else symmetric_operator(x.size, lambda v: hessp(x.copy(), v, *args))

    first = (lambda x: np.ravel(jac(x, *args))) if callable(jac) else jac
    given = callable(hess) or (hess is None and hessp is not None)
    term = Term("fun", lambda x: fun(x, *args), first, second if given else hess, x0, size=1, **rest)
    term.is_joint = getattr(jac, "__self__", None) is fun  # As `minimize` hands on jac=True.
    return term


def _is_default_strategy(hess: Any) -> bool:
    """NonlinearConstraint fills in a missing `hess` with BFGS(), which is dense and cannot be indefinite."""
    from scipy.optimize import BFGS

    settings = ("exception_strategy", "min_curvature", "init_scale")
    return type(hess) is BFGS and all(np.array_equal(getattr(hess, name), getattr(BFGS(), name)) for name in settings)


def _from_dict(
    name: str, given: dict[str, Any], x0: Vector, box: Box | None, work: Work, step: Any
) -> tuple[Term, Any]:
    kind, args = str(given.get("type")).lower(), given.get("args", ())
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(
            f"{name} has type {given.get('type')!r} and keys {list(given)}; expected 'eq' or 'ineq', and 'fun'"
        )
    for key in given.keys() - {"type", "fun", "jac", "args"}:
        ignored(f"the key {key!r} of {name}")
    jac = given.get("jac")
    first = (lambda x: jac(x, *args)) if callable(jac) else jac
    term = Term(name, lambda x: given["fun"](x, *args), first, None, x0, box, work, step=step)
    return term, (0.0, 0.0 if kind == "eq" else np.inf)


def constraint_term(name: str, given: Any, x0: Vector, box: Box | None, work: Work, step: Any) -> Term:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(given, dict):
        term, row_bounds = _from_dict(name, given, x0, box, work, step)
    elif isinstance(given, LinearConstraint):
        matrix = as_matrix(given.A, f"{name}'s A", (given.A.shape[0], x0.size))
        zero = scipy.sparse.csr_array((x0.size, x0.size))
        term = Term(name, lambda x: matrix @ x, lambda x: matrix, lambda x, v: zero, x0, box, work)
        term.linear, row_bounds = True, (given.lb, given.ub)
    elif isinstance(given, NonlinearConstraint):
        if (sparsity := given.finite_diff_jac_sparsity) is not None and (callable(given.jac) or given.jac == "cs"):
            ignored(f"finite_diff_jac_sparsity of {name}, as its jac is not made by differences")
        hess = None if _is_default_strategy(given.hess) else given.hess
        step = step if given.finite_diff_rel_step is None else given.finite_diff_rel_step
        term = Term(name, given.fun, given.jac, hess, x0, box, work, step=step, sparsity=sparsity)
        row_bounds = given.lb, given.ub
    else:
        raise TypeError(
            f"{name} is of type {type(given).__name__}; expected a dict, LinearConstraint or NonlinearConstraint"
        )
    term.row_bounds = Box.checked(row_bounds, name, term.size)
    term.kept = np.asarray(getattr(given, "keep_feasible", False), bool) & (
        term.row_bounds.lower < term.row_bounds.upper
    )
    if term.kept.any() and not (term.linear and term.holds(x0)):
        ignored(f"keep_feasible of {name}, which needs a LinearConstraint that x0 meets")
        term.kept[:] = False
    return term
