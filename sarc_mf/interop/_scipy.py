"""The method for `scipy.optimize.minimize`. SciPy's optimisers are imported only when it is called."""

import contextlib
import functools
import inspect
import math
import operator
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._api.options import Keywords, Options
from .._api.problem import Problem
from .._api.result import Result, Status
from .._data.box import Box
from .._data.convert import EvaluationError, Memo, as_matrix, as_pattern, as_scalar, as_vector, is_operator
from .._driver.solver import solve_to_bounds
from .._evaluation.differences import Differenced, Differences, difference_operator, second_differences
from .._linalg.space import EPS, Space, Vector
from .._linalg.team import NonFinite, OutOfTime, Work
from ._products import symmetric_operator

_SCHEMES = ("2-point", "3-point", "cs")

# SciPy's statuses are integers, with 0 for success in all methods but trust-constr, and 99 for a callback's stop.
_CODES = {
    Status.RUNNING: -1,
    Status.CONVERGED: 0,
    Status.ITERATION_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
    Status.STALLED: 4,
    Status.NON_FINITE: 5,
    Status.BAD_DERIVATIVES: 6,
    Status.TIME_LIMIT: 7,
    Status.OUT_OF_MEMORY: 8,
    Status.EVALUATION_LIMIT: 9,
    Status.STOPPED_BY_USER: 99,
}
_PROBLEM_KEYWORDS = ("metric", "multiplier_metric", "jacobian_preconditioner", "hessian_preconditioner")
_KEPT_MARGIN = 1e-10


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
        self._work, self._blamed = work, "objective" if name == "fun" else name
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
            self.differences = Differences(self._blamed, self._checked, self.value, x0.size, box, work, pattern, step)

    def _call(self, function: Any, x: Vector, *arguments: Any) -> Any:
        if not self.is_allowed(x):
            raise NonFinite(self._blamed)
        try:
            return function(x.copy(), *arguments)
        except EvaluationError as error:
            if self._rows is None:  # At the start.
                message = f"{self.name} failed at x0 ({error}); expected a start that can be evaluated"
                raise ValueError(message) from error
            raise NonFinite(self._blamed) from error

    def _counted(self, x: Any) -> Any:
        if self.name == "fun":
            self._work.count_evaluation()
        self.evaluations += 1
        return self._fun(x)

    def _checked(self, x: Vector) -> Vector:
        value = self._call(self._counted, x)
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
        return np.imag(self._counted(x + 1e-30j * unit)) / 1e-30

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
    is_inequality = term.row_bounds.lower < term.row_bounds.upper
    term.kept = np.asarray(getattr(given, "keep_feasible", False), bool) & is_inequality
    if term.kept.any() and not (term.linear and term.holds(x0)):
        ignored(f"keep_feasible of {name}, which needs a LinearConstraint that x0 meets")
        term.kept[:] = False
    return term


def _stacked(parts: list[Any], size: int) -> Any:
    if len(parts) == 1:
        return parts[0]
    if any(map(is_operator, parts)):
        ends = np.cumsum([part.shape[0] for part in parts])

        def adjoint(w: Vector) -> Any:
            return sum(map(transposed_product, parts, np.split(w.ravel(), ends[:-1])))

        def apply(v: Vector) -> Vector:
            return np.concatenate([np.array(aslinearoperator(part).matvec(v.flatten())) for part in parts])

        return LinearOperator((ends[-1], size), apply, adjoint, dtype=np.float64)
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")
    return np.vstack(parts)


def _summed(parts: list[Any], size: int) -> Any:
    if not any(map(is_operator, parts)):
        return functools.reduce(operator.add, parts)
    return symmetric_operator(size, lambda v: sum(np.array(aslinearoperator(part).matvec(v.copy())) for part in parts))


class _Translation:
    """A SciPy problem as a `Problem`, and a `Result` as SciPy's."""

    def __init__(self, objective: Term, terms: list[Term], box: Box | None) -> None:
        self._objective, self._terms, self._box = objective, terms, box
        self._ends = np.cumsum([term.size for term in terms], dtype=np.int64)[:-1]
        lower = np.concatenate([[], *(term.row_bounds.lower for term in terms)])
        upper = np.concatenate([[], *(term.row_bounds.upper for term in terms)])
        self._row_bounds = Box(lower, upper)

    def _values(self, x: Vector) -> Vector:
        return np.concatenate([[], *(term.value(x) for term in self._terms)])

    def _jacobian(self, x: Vector) -> Any:
        return _stacked([term.jacobian(x) for term in self._terms], x.size)

    def _parts(self, multipliers: Vector) -> list[tuple[Term, Vector]]:
        return list(zip(self._terms, np.split(multipliers, self._ends), strict=False))

    def _hessian(self, x: Vector, multipliers: Vector) -> Any:
        parts = [term.hessian(x, -weights) for term, weights in self._parts(multipliers) if not term.linear]
        return _summed([self._objective.hessian(x, np.ones(1)), *parts], x.size)

    def _given_jacobian(self, x: Vector) -> Any:
        parts = [
            scipy.sparse.csr_array((term.size, x.size)) if term.differences else term.jacobian(x)
            for term in self._terms
        ]
        return _stacked(parts, x.size)

    def _differenced_jacobian(self) -> Any:
        terms, starts = self._terms, [0, *self._ends]
        placed = zip(starts, terms, strict=True)
        parts = [(slice(k, k + term.size), term.differences) for k, term in placed if term.differences]
        is_given = any(not (term.differences or term.linear) for term in terms)
        return Differenced(self._jacobian, tuple(parts), self._given_jacobian if is_given else None)

    def _inner_bounds(self) -> tuple[Vector, Vector]:
        """Rows that are kept feasible aim just inside, so that rounding cannot carry a step out."""
        lower, upper = self._row_bounds.lower, self._row_bounds.upper
        kept = np.concatenate([term.kept for term in self._terms])
        sides = [np.where(np.isfinite(side), abs(side), 0.0) for side in (lower, upper)]
        margins = kept * _KEPT_MARGIN * np.minimum(np.maximum(np.maximum(*sides), 1.0), upper - lower)
        return lower + margins, upper - margins

    def problem(self, approximate: bool, **keywords: Any) -> Problem:
        objective, terms = self._objective, self._terms
        has_hessian = any(term.has_hessian and not term.linear for term in (objective, *terms))
        if approximate and has_hessian:
            ignored("hess or hessp, as hessian_approximation is given")
        if terms:
            keywords["constraints"] = self._values
            is_whole = not any(term.differences for term in terms) and not all(term.linear for term in terms)
            keywords["jacobian"] = self._jacobian if is_whole else self._differenced_jacobian()
            keywords["constraint_bounds"] = self._inner_bounds()
        if self._box is not None:
            keywords["bounds"] = (self._box.lower, self._box.upper)
        own = objective.differences
        gradient = objective.jacobian if own is None else Differenced(objective.jacobian, ((slice(None), own),))
        hessian = self._hessian if has_hessian and not approximate else None
        return Problem(objective.value, gradient, hessian=hessian, **keywords)

    def result(self, result: Result) -> Any:
        from scipy.optimize import OptimizeResult

        x, objective, terms, parts = result.x, self._objective, self._terms, self._parts(result.multipliers)
        gradient, slope, c = np.full(x.size, np.nan), np.full(x.size, np.nan), self._values(x)
        with contextlib.suppress(OutOfTime, NonFinite):  # Differences may be past the time limit.
            gradient = objective.jacobian(x).flatten()
            slope = gradient - sum(transposed_product(term.jacobian(x), weights) for term, weights in parts)
        values, v = [term.value(x).copy() for term in terms], [-weights for _, weights in parts]
        if self._box is not None:  # trust-constr lists the bounds as a last constraint.
            values, v, slope = [*values, x.copy()], [*v, -result.bound_multipliers], slope - result.bound_multipliers
        # SLSQP lists equalities first, then lower and upper limits as inequalities "≥ 0".
        lower, upper, multipliers = self._row_bounds.lower, self._row_bounds.upper, result.multipliers
        ordered = [multipliers[lower == upper]]
        for term, weights in parts:
            low, high = term.row_bounds.lower, term.row_bounds.upper
            ordered.append(np.maximum(weights, 0)[(low < high) & np.isfinite(low)])
            ordered.append(np.maximum(-weights, 0)[(low < high) & np.isfinite(high)])
        return OptimizeResult(
            x=x,
            fun=result.fun,
            success=result.success,
            status=_CODES[result.status],
            message=result.message,
            nit=result.nit,
            niter=result.nit,
            nfev=objective.evaluations,
            njev=objective.jacobian_evaluations,
            nhev=objective.hessian_evaluations,
            jac=gradient,
            grad=gradient,
            lagrangian_grad=slope,
            optimality=float(abs(slope).max()),
            constr=values,
            constr_violation=float(abs(c - self._row_bounds.clip(c)).max(initial=0)),
            constr_nfev=[term.evaluations for term in terms],
            constr_njev=[term.jacobian_evaluations for term in terms],
            constr_nhev=[term.hessian_evaluations for term in terms],
            constr_penalty=result.penalty,
            v=v,
            multipliers=np.concatenate(ordered),
            cg_niter=result.counts.lanczos_steps,
            execution_time=result.time,
            method="sarc",
        )

    def callback(self, callback: Callable[..., Any]) -> Callable[[Result], Any]:
        """Choose among SciPy's three signatures as SciPy does, by the parameters."""
        try:
            parameters = inspect.signature(callback).parameters
        except ValueError:  # A built-in, such as `list.append`.
            return lambda result: callback(result.x)
        if set(parameters) == {"intermediate_result"}:
            return lambda result: callback(intermediate_result=self.result(result))
        # Any other default is the caller's own, as in `lambda x, log=log: ...`.
        places = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        if len(places) >= 2 and (places[1].default is places[1].empty or places[1].default is None):
            return lambda result: callback(result.x.copy(), self.result(result))
        return lambda result: callback(result.x)


def _box(bounds: Any, size: int) -> Box | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return Box.checked((bounds.lb, bounds.ub), "bounds", size)
    pairs = [
        [
            default if side is None else as_scalar(side, f"a side of bounds[{k}]")
            for side, default in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        for k, pair in enumerate(bounds)
    ]
    return Box.checked(tuple(np.transpose(pairs)), "bounds", size) if pairs else None


def _solver_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Our options for SciPy's. Those of `solve` pass through, and any other draws a warning, as in SciPy."""
    options = {name: value for name, value in options.items() if value is not None}
    for name in ("tol", "gtol"):  # Zero switches SciPy's test off, and leaves the end to its others.
        if options.get(name) == 0:
            del options[name]
    ftol = options.pop("ftol", None)
    if ftol is not None:
        options.pop("tol", None)  # As in SciPy's methods, where it is only the default for this.
    for theirs, ours in (("gtol", "tol"), ("maxiter", "max_iter"), ("maxfun", "max_evaluations")):
        if theirs in options:
            options[ours] = options.pop(theirs)
    for name in sorted(options.keys() - Keywords.__annotations__.keys()):
        ignored(f"the option {name!r}")
        del options[name]
    return options | ({"_ftol": ftol} if ftol else {})


def sarc(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """A method for ``scipy.optimize.minimize(..., method=sarc_mf.sarc)``.

    It takes what trust-constr and SLSQP take, and warns of anything that it does not use.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp
        As in `minimize`. Missing derivatives are made by differences, or by a quasi-Newton model.
    bounds : Bounds, or pairs with None
        They hold at every evaluation. A solution lies on its active bounds if the stopping test holds there too.
    constraints : dict, LinearConstraint or NonlinearConstraint, or a list of them
        A constraint's `jac` may also give a LinearOperator, or a `StateControlJacobian` if it is the only one.
    callback : function, optional
        ``callback(xk)``, ``callback(intermediate_result)``, or trust-constr's ``callback(xk, state)``, in which
        `state` may default to None. ``StopIteration`` or True stops the solve.
    tol, gtol : float, optional
        The `tol` of `solve`, in the 2-norm. Zero is taken as none.
    ftol : float, optional
        The precision of f that is wanted. It can only add to the accuracy that no `tol` gives.
    maxiter, maxfun : int, optional
        Its `max_iter` and `max_evaluations`.
    disp, verbose, iprint : optional
        Level 1 prints the summary, and level 2 the iterations as well.
    eps, finite_diff_rel_step : float, optional
        The step of central differences, until they prove inaccurate.
    **options
        Any option of `solve`; and `metric`, `multiplier_metric` and the two preconditioners of `Problem`.

    Returns
    -------
    OptimizeResult
        With the fields of SLSQP (``jac`` is the gradient; ``multipliers`` are for f − λᵀc, equalities first) and
        those of trust-constr (``v`` is for f + vᵀc, with the bounds' last; ``optimality`` and ``constr_violation`` are
        maximum norms). Its ``status`` is 0 converged, 1 iteration limit, 2 infeasible, 3 unbounded, 4 stalled,
        5 non-finite, 6 bad derivatives, 7 time limit, 8 out of memory, 9 evaluation limit, 99 stopped by the callback,
        or −1 in a callback before the end.
    """
    x0 = as_vector(x0, "x0")
    box = _box(bounds, x0.size)
    first = x0 if box is None else box.clip(x0)
    step, absolute = options.pop("finite_diff_rel_step", None), options.pop("eps", None)
    step = absolute / np.maximum(abs(first), 1) if step is None and absolute is not None else step
    loudness, detail = options.pop("verbose", 0), options.pop("iprint", 1)
    loudness = max(loudness, detail if options.pop("disp", False) else 0)
    extras = {name: options.pop(name) for name in _PROBLEM_KEYWORDS if name in options}
    keywords = _solver_keywords(options)
    # Differences are made here, and must heed the limits.
    limits = Options(time_limit=keywords.get("time_limit"), max_evaluations=keywords.get("max_evaluations"))
    deadline = math.inf if limits.time_limit is None else time.perf_counter() + limits.time_limit
    work = Work(deadline=deadline, most_evaluations=limits.max_evaluations or math.inf)
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    constraints = constraints.ravel() if isinstance(constraints, np.ndarray) else constraints or ()
    objective = objective_term(fun, first, args, jac, hess, hessp, box=box, work=work, step=step)
    terms = [constraint_term(f"constraints[{k}]", given, first, box, work, step) for k, given in enumerate(constraints)]
    if guards := [term for term in terms if term.kept.any()]:
        for term in (each for each in (objective, *terms) if not each.linear):
            term.is_allowed = lambda x: all(guard.holds(x) for guard in guards)
    translation = _Translation(objective, terms, box)
    watcher = None if callback is None else translation.callback(callback)
    problem = translation.problem("hessian_approximation" in keywords, **extras)
    result = solve_to_bounds(problem, x0, callback=watcher, verbose=loudness >= 2, **keywords)
    if loudness:
        print(result)
    return translation.result(result)
