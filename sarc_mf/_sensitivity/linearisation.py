"""The optimality conditions of a solution, linearised with its active bounds held, and verified solves with them."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._api.options import Options
from .._api.result import Result
from .._caching import cached_property
from .._data.box import Box
from .._data.records import DEFAULT_TOL, Tolerance
from .._evaluation.differences import difference_operator
from .._evaluation.evaluator import Evaluator
from .._linalg.formulations import History, Switch
from .._linalg.operators.base import Operator, blocks_of, row_norms
from .._linalg.planner import Planner
from .._linalg.projectors.base import KKTStep
from .._linalg.space import Space, Vector
from .._linalg.team import NonFinite, SolveFailure, T
from .._method.barrier.boundary import Boundary
from .._method.barrier.form import StandardForm, lumped_weights
from .._method.barrier.points import BarrierLineariser, curvature_scale
from .._method.barrier.problem import Barrier, BarrierParameter
from .._method.linearise import Lineariser
from .._method.point import Context, Point
from .._method.steps.choice import prepared
from .._subproblems.tangential import MOST_STEPS, PROBE_STEPS, Tangential

SINGULAR = "the reduced Hessian is singular, so the solution is not isolated and has no derivative"
_DEPENDENT = "the active constraints are linearly dependent, and this change of them has no solution"
# A Ritz value below this share of the largest is zero.
_FLAT = 1e-13
# Inner solves have this share of the whole's tolerance ...
_INNER = 0.3
# ... or this share, if no preconditioner keeps the condition number low.
_UNPRECONDITIONED = 0.01
# A solution passes if its true residual is within _VERIFIED · max(rtol, _LEAST_RTOL).
_VERIFIED = 10.0
_LEAST_RTOL = 1e-9
# Otherwise it gets at most this many corrections ...
_MOST_REFINEMENTS = 8
# ... of this accuracy.
_CORRECTION_RTOL = 1e-3
# A product with a differential operator is far smaller than its terms, of which this share counts.
_TERMS = 1e-2
# A diagonal that spans this ratio is a sign of variables in different units.
_SPREAD = 1e4
# The point is a solution, whatever its residuals. Only the threshold for J's rank depends on this.
_ANY = Tolerance(1e-14, np.inf, 1e-14)

# A bound is in doubt unless its multiplier or its distance, each per its typical size, is this many times the other ...
_CLEAR = 1e4
# ... and is itself above this.
_TINY = 1e-6
# It is weakly active if both are within the error of a Newton step, which is at least this.
_LEAST_ERROR = 1e-9
# The typical multiplier of a variable with no slope or curvature of its own, per the mean in its block.
_LEAST_SLOPE = 1e-3
# Doubts get this many Newton steps ...
_ROUNDS = 6
# ... of this accuracy.
_RTOL = 1e-6

# A residual has changed if it is this many times what the result states ...
_GROWN = 10.0
# ... beyond this share of its terms, which noise or another rounding could explain.
_UNCERTAIN = 1e-5
# A product is wrong if it is off by this share ...
_WRONG = 1e-2
# ... and by this multiple of what two differences disagree by.
_BEYOND_DOUBT = 10.0
# Those have the widths that would suit gradients with these relative errors.
_NOISES = (1e-10, 1e-8)


@dataclass(frozen=True, eq=False)
class ActiveSet:
    variables: np.ndarray  # Whether each is held by a bound ...
    rows: np.ndarray  # ... and whether each constraint is an equality, or at a bound.


class _GaussNewtonEvaluator(Evaluator):
    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        return self.gauss_newton(x, multipliers)


class Linearisation:
    """H dx − Jᵀ dλ = −dg and J dx = −dc, in the method's units, by the projector that a solve would choose."""

    def __init__(
        self, evaluator: Evaluator, x: Vector, multipliers: Vector, active: ActiveSet, options: Options
    ) -> None:
        self.evaluator, self.x, self.multipliers, self.active = evaluator, x, multipliers * active.rows, active
        rows = evaluator.multiplier_space
        context = Context(evaluator, options, _ANY, History())
        if evaluator.space.everywhere(~active.variables) and rows.everywhere(active.rows):
            self._lineariser = Lineariser(Planner(rows, evaluator.work, options.linear_solver))
            self._point = self._lineariser.point(context, evaluator.values(x), multipliers, None)
        else:
            self._lineariser, self._point = self._with_bounds(context)

    def _with_bounds(self, context: Context) -> tuple[Lineariser, Point]:
        """Held variables are fixed, and the other rows get free slacks, so no logarithm is left in the barrier."""
        evaluator, x, active, c = self.evaluator, self.x, self.active, self.evaluator.constraints(self.x)
        box = Box(np.where(active.variables, x, -np.inf), np.where(active.variables, x, np.inf))
        row_bounds = Box(np.where(active.rows, c, -np.inf), np.where(active.rows, c, np.inf))
        form = StandardForm(evaluator, box, row_bounds, x)
        barrier = Barrier(form, BarrierParameter.first(form, 1.0, 1.0))
        values = barrier.values(form.slacks.join(x, c[form.slacks.rows]))
        scale = curvature_scale(barrier, values.x, self.hessian, evaluator.jacobian(x))
        lineariser = BarrierLineariser(Planner(form.multiplier_space, evaluator.work, context.options.linear_solver))
        context, boundary = replace(context, nlp=barrier), Boundary.at(barrier, values.x, scale)
        return lineariser, lineariser.point(context, values, self.multipliers, None, boundary)

    def with_gauss_newton(self) -> "Linearisation":
        """Itself, unless f is a sum of squares whose Jacobian has both products, and no Hessian is given."""
        old, residuals = self.evaluator, self.evaluator.functions.residuals
        if residuals is None or old.has_hessian or not residuals.has_matvec(old.users_x(self.x)):
            return self
        evaluator = _GaussNewtonEvaluator(old.functions, 0.0, old.scaling, old.uncertainty)
        return Linearisation(evaluator, self.x, self.multipliers, self.active, self._point.options)

    @property
    def is_gauss_newton(self) -> bool:
        return isinstance(self.evaluator, _GaussNewtonEvaluator)

    @cached_property
    def hessian(self) -> Operator:
        return self.evaluator.hessian(self.x, self.multipliers)

    def _retried(self, action: Callable[[], T]) -> T:
        """With a fallback projector after each failure."""
        while True:
            try:
                if self._point.hessian is None:
                    self._point = _in_scaled_variables(prepared(self._lineariser, self._point))
                return action()
            except Switch as switch:
                self._point = self._lineariser.switched(self._point, switch)
            except SolveFailure as failure:
                if (point := self._lineariser.fallback(self._point)) is None:
                    raise np.linalg.LinAlgError(f"the optimality conditions could not be solved: {failure}") from None
                self._point = point

    def solve(self, dg: Vector, dc: Vector, rtol: float) -> KKTStep:
        """The solution, once the user's own products have borne it out."""
        dg, dc = np.pad(dg * ~self.active.variables, (0, self._point.values.x.size - dg.size)), dc * self.active.rows
        step, multipliers = self._retried(lambda: self._refined(dg, dc, rtol))
        return KKTStep(step[: self.x.size] * ~self.active.variables, multipliers * self.active.rows)

    def _refined(self, dg: Vector, dc: Vector, rtol: float) -> KKTStep:
        """Iterative refinement, until the true residual is negligible, or else the correction that it calls for is."""
        space, solution = self._point.space, self._solve(dg, dc, rtol)
        for _ in range(_MOST_REFINEMENTS):
            dual, primal, error = self._residuals(dg, dc, solution)
            if error <= _VERIFIED * max(rtol, _LEAST_RTOL):
                return solution
            correction = self._solve(dual, primal, max(rtol, _CORRECTION_RTOL), is_correction=True)
            solution = KKTStep(*(a + b for a, b in zip(solution, correction, strict=True)))
            is_small = space.norm(correction.step) <= max(rtol, _LEAST_RTOL) * space.norm(solution.step)
            if is_small and self._residuals(dg, dc, solution, by_entry=False)[2] <= _VERIFIED * max(rtol, _LEAST_RTOL):
                return solution
        raise SolveFailure("its residual does not fall. Rescale the variables, or give a metric")

    def _residuals(
        self, dg: Vector, dc: Vector, solution: KKTStep, by_entry: bool = True
    ) -> tuple[Vector, Vector, float]:
        """Both true residuals, and their size beside the terms that cancel in them.

        With exact solves each entry is judged by its own terms, so that no scaling can hide one.
        """
        point, (step, multipliers), n = self._point, solution, self.x.size
        space, rows, jacobian = point.space, point.multiplier_space, point.true_jacobian
        hessian = self.evaluator.given_hessian(self.x, self.multipliers) if self.evaluator.has_hessian else self.hessian
        free = np.pad(~self.active.variables, (0, step.size - n))
        curvature = free * np.pad(hessian.apply((free * step)[:n]), (0, step.size - n))
        dual, primal = dg + curvature - jacobian.adjoint(multipliers), dc + jacobian.apply(step)
        dual_terms = abs(dg) + abs(curvature) + _TERMS * abs(jacobian.adjoint(multipliers * rows.signs))
        terms = abs(dc) + _TERMS * abs(jacobian.apply(step * space.signs))
        errors = [space.dual_norm(dual) / (space.dual_norm(dual_terms) or 1.0)]
        errors.append(rows.dual_norm(primal) / (rows.dual_norm(terms) or 1.0))
        if by_entry and point.projector.exact and self.evaluator.problem.metric is None:
            errors.append(-space.least(-abs(dual[:n]) / np.where(dual_terms[:n] > 0, dual_terms[:n], np.inf)))
        return dual, primal, max(errors)

    def _subproblem(self, gradient: Vector, rtol: float) -> Tangential:
        point = self._point
        assert point.hessian is not None
        review = functools.partial(self._lineariser.planner.review, point.projector, point.hints, point.history)
        memory, nlp = point.options.lanczos_memory, point.nlp
        return Tangential(gradient, point.hessian.apply, point.projector, nlp.space, rtol, memory, point.work, review)

    def _solve(self, dg: Vector, dc: Vector, rtol: float, is_correction: bool = False) -> KKTStep:
        point, projector = self._point, self._point.projector
        assert point.hessian is not None
        rows = point.multiplier_space
        inner = rtol * (_INNER if projector.bounds_condition else _UNPRECONDITIONED)
        is_newton = projector.holds_hessian and not (projector.is_shifted or projector.is_flat)
        if is_newton:
            step, multipliers = projector.newton(dg, dc, None, inner)
        else:
            step = projector.least_norm(dc, inner) if rows.plain_norm(dc) else np.zeros(dg.size)
        violation = 0.0 if projector.full_rank or is_correction else rows.plain_norm(dc)
        if violation and rows.plain_norm(projector.jacobian.apply(step) + dc) > 1e-3 * violation:
            raise np.linalg.LinAlgError(_DEPENDENT)
        if is_newton:
            return KKTStep(step, multipliers)
        subproblem = self._subproblem(dg + point.hessian.apply(step) if rows.plain_norm(dc) else dg, inner)
        step += subproblem.newton(min(rtol, 1e-12) if projector.exact and projector.dimension <= PROBE_STEPS else rtol)
        if subproblem.steps >= MOST_STEPS or not _is_definite(subproblem.curvatures):
            raise np.linalg.LinAlgError(SINGULAR)
        if not rows.dimension:
            return KKTStep(step, 0 * dc)
        return KKTStep(step, projector.multipliers(dg + point.hessian.apply(step), inner))

    def flattest(self) -> Vector | None:
        """The direction of least curvature in a small problem, if there is any direction. It raises if that is flat."""
        return self._retried(self._flattest)

    def _flattest(self) -> Vector | None:
        space = self._point.space
        is_free = np.pad(~self.active.variables, (0, space.size - self.x.size), constant_values=True)
        search = self._subproblem(space.random(1) * is_free, 1e-10)
        search.span()
        if not _is_definite(search.curvatures):
            raise np.linalg.LinAlgError(SINGULAR)
        if not search.steps:
            return None
        direction = search.flattest()
        assert self._point.hessian is not None
        # A Ritz value has the errors of all the products, and the direction's own product has far less.
        if not self._point.space.pair(self._point.hessian.apply(direction), direction) > _FLAT * search.curvatures[-1]:
            raise np.linalg.LinAlgError(SINGULAR)
        return direction[: self.x.size] * ~self.active.variables


def _in_scaled_variables(point: Point) -> Point:
    """Jacobi's preconditioner, where Lanczos has none and the Hessian's diagonal shows that it needs one."""
    projector, hessian = point.projector, point.hessian
    assert hessian is not None
    if projector.exact and not projector.holds_hessian and hessian.is_assembled:
        diagonal = hessian.matrix.diagonal()
        ratios = diagonal / point.hints.space.diagonal()
        if not projector.preconditioned and 0 < _SPREAD * ratios.min() < ratios.max():
            jacobi = Operator(hessian.shape, lambda dual: dual / diagonal, lambda dual: dual / diagonal)
            projector.precondition(jacobi, is_users=False)
    return point


def _is_definite(curvatures: Vector) -> bool:
    return not curvatures.size or curvatures[0] > _FLAT * curvatures[-1]


class _Margins(NamedTuple):
    """For variables and then constraints, at the nearer bound. Equal bounds have an infinite pull."""

    pulls: Vector
    distances: Vector

    @property
    def is_held(self) -> np.ndarray:
        return self.pulls > self.distances

    def are_within(self, error: float) -> np.ndarray:
        return np.maximum(abs(self.pulls), abs(self.distances)) <= error

    @property
    def is_doubtful(self) -> np.ndarray:
        both = abs(np.array(self))
        return self.are_within(_TINY) | (np.isfinite(both).all(axis=0) & (both.max(axis=0) < _CLEAR * both.min(axis=0)))


class ActiveBounds:
    """The bounds and the constraints' bounds in one list, seen from a solution."""

    def __init__(self, evaluator: Evaluator, x: Vector, multipliers: Vector) -> None:
        self._evaluator, self._x, self._multipliers = evaluator, x, multipliers
        box, row_bounds = evaluator.box or Box.checked((None, None), "bounds", x.size), evaluator.row_bounds
        self._box = Box(np.r_[box.lower, row_bounds.lower], np.r_[box.upper, row_bounds.upper])
        self._values = np.r_[x, evaluator.constraints(x)]
        is_lower = self._values - self._box.lower <= self._box.upper - self._values
        self._signs, self._nearer = np.where(is_lower, 1.0, -1.0), np.where(is_lower, self._box.lower, self._box.upper)
        self._is_equal = self._box.lower == self._box.upper

    def _sizes(self) -> tuple[Vector, Vector]:
        """Those of a multiplier and of a distance, from the size of x in each block, the gradient and the curvature."""
        evaluator, x, space = self._evaluator, self._x, self._evaluator.space
        jacobian, shares = evaluator.jacobian(x), lumped_weights(space)
        rough = abs(evaluator.hessian(x, self._multipliers).apply(space.signs.astype(np.float64)))
        is_state = np.arange(x.size) < (blocks.shape[0] if (blocks := blocks_of(jacobian)) else 0)
        lengths, slopes = np.zeros(x.size), np.zeros(x.size)
        for block in (is_state, ~is_state):
            ones = block.astype(np.float64)
            length = max(-space.least(-abs(x[block])), space.least(np.atleast_1d(evaluator.scaling.sizes)) / 10)
            own = length * rough + abs(evaluator.gradient(x))
            total, mass = space.pairs((own, ones), (shares, ones))
            floor = _LEAST_SLOPE * total / mass if total else 1.0
            lengths[block], slopes[block] = length, np.maximum(own, floor * shares)[block]
        heights = np.maximum(row_norms(jacobian, lengths, space), 1e-300)
        typical = space.pair(slopes, lengths) / space.dimension
        return np.r_[slopes, typical / heights], np.r_[lengths, heights]

    def _margins(self, sizes: tuple[Vector, Vector], values: Vector, multipliers: Vector) -> _Margins:
        pulls = np.where(self._is_equal, np.inf, self._signs * multipliers / sizes[0])
        return _Margins(pulls, np.where(self._is_equal, 0.0, self._signs * (values - self._nearer) / sizes[1]))

    def _residual(self, multipliers: Vector) -> Vector:
        return self._evaluator.gradient(self._x) - self._evaluator.jacobian(self._x).adjoint(multipliers)

    def newton(self, linear: Linearisation) -> KKTStep:
        """The step to the exact solution with those bounds held."""
        n, jacobian = self._x.size, self._evaluator.jacobian(self._x)
        is_held = np.r_[linear.active.variables, linear.active.rows]
        move, gaps = np.split(np.where(is_held, self._nearer - self._values, 0.0), [n])
        dg = self._residual(linear.multipliers) + linear.hessian.apply(move)
        step, change = linear.solve(dg, jacobian.apply(move) - gaps, _RTOL)
        return KKTStep(step + move, change)

    def linearised(self, options: Options) -> tuple[Linearisation, int]:
        """With the number of bounds that are weakly active. Doubts are settled by the primal-dual active-set method."""
        evaluator, x, team = self._evaluator, self._x, self._evaluator.work.team

        def holding(is_held: np.ndarray) -> Linearisation:
            return Linearisation(evaluator, x, self._multipliers, ActiveSet(*np.split(is_held, [x.size])), options)

        if team.all((self._is_equal | np.isinf(self._nearer)).all()):
            return holding(self._is_equal), 0
        sizes = self._sizes()
        margins = self._margins(sizes, self._values, np.r_[self._residual(self._multipliers), self._multipliers])
        linear = holding(is_held := margins.is_held)
        if team.all(not margins.is_doubtful.any()):
            return linear, 0
        for _ in range(_ROUNDS):
            step, change = self.newton(linear)
            multipliers = linear.multipliers + change
            forces = np.r_[self._residual(multipliers) + linear.hessian.apply(step), multipliers]
            values = self._values + np.r_[step, evaluator.jacobian(x).apply(step)]
            margins = self._margins(sizes, values, forces * is_held)
            length = -evaluator.space.least(-abs(step) / sizes[1][: x.size])
            is_weak = margins.are_within(max(3 * length * (length + _RTOL), _LEAST_ERROR))
            if team.all(not (turned := (margins.is_held != is_held) & ~margins.are_within(_LEAST_ERROR)).any()):
                break
            linear = holding(is_held := is_held ^ turned)
        return linear, int(team.sum(float(np.count_nonzero(is_weak | turned))))


def _unexplained(slopes: Vector, values: Vector, box: Box, weights: Vector) -> Vector:
    """Each slope, cut to the distance from the bound that would hold it."""
    return np.minimum(np.maximum(slopes, weights * (values - box.upper)), weights * (values - box.lower))


def _has_grown(space: Space, residual: Vector, stated: float, terms: Vector) -> bool:
    return space.dual_norm(residual) > _GROWN * stated + _UNCERTAIN * space.dual_norm(terms)


def require_same_residuals(evaluator: Evaluator, result: Result) -> None:
    """Raise ValueError unless the result solves the evaluator's problem as well as it says that it does."""
    functions, x, multipliers = evaluator.functions, result.x, result.multipliers
    space, rows, box = functions.space, functions.multiplier_space, functions.box or Box.unlimited(functions.space)
    c, jacobian, bounds = functions.constraints(x), functions.jacobian(x), functions.row_bounds
    stated = max(result.constr_violation, DEFAULT_TOL / _GROWN * space.least(np.atleast_1d(evaluator.scaling.rows)))
    rough = DEFAULT_TOL * jacobian.apply(x * space.signs)
    is_other = not space.everywhere(box.holds(x)) or _has_grown(rows, c - bounds.clip(c), stated, rough)
    if functions.has_first_derivatives and not is_other:
        gradient, pull = functions.gradient(x), jacobian.adjoint(multipliers)
        slopes = _unexplained(gradient - pull, x, box, lumped_weights(space))
        weights = lumped_weights(rows)
        gaps = _unexplained(weights * multipliers, bounds.clip(c), bounds, np.ones(c.size))
        is_other = _has_grown(space, slopes, result.optimality, abs(gradient) + abs(pull))
        is_other |= _has_grown(rows, gaps, result.optimality, c)
    if is_other:
        raise ValueError("result is for another problem: its x does not meet this one's bounds, or is not stationary")


def require_right_curvature(linear: Linearisation, step: Vector) -> bool:
    """Raise ValueError if the second derivatives are wrong along a step. False if that is zero, and shows nothing."""
    evaluator, x, space = linear.evaluator, linear.x, linear.evaluator.space
    functions = evaluator.functions
    if linear.is_gauss_newton:
        assert functions.residuals is not None
        if functions.residuals.tangent_error(evaluator.users_x(x)) > _WRONG:
            raise ValueError(
                "residual_jacobian's matvec is not the transpose of its rmatvec; expected the true tangent"
            )
        return True
    if not (evaluator.has_hessian and functions.has_first_derivatives):
        return True
    if not space.plain_norm(step):
        return False
    weights, is_free = evaluator.users_multipliers(linear.multipliers), ~linear.active.variables

    def slope(z: Vector) -> Vector:
        return functions.given_slope(evaluator.users_x(z), weights, True, z is not x) / evaluator.scaling.gradient

    claimed, base = is_free * evaluator.given_hessian(x, linear.multipliers).apply(step), slope(x)
    with contextlib.suppress(NonFinite):
        noises = (max(each, each * evaluator.uncertainty.precision * 1e11) for each in _NOISES)
        near, far = (is_free * difference_operator(slope, x, base, space, evaluator.box, n).apply(step) for n in noises)
        functions.jacobian_anew(evaluator.users_x(x))
        error, doubt, size = map(space.dual_norm, (claimed - near, near - far, near))
        if error > _WRONG * size + _BEYOND_DOUBT * doubt and (size or space.dual_norm(base)):
            raise ValueError(
                f"hessian is off by {error / (size or error):.0%} from differences of the gradients; "
                "expected the Hessian of objective(x) - lam @ constraints(x)"
            )
    return True
