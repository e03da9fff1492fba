"""The optimality conditions of a solution, linearised with some bounds held, and solves with them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._api.options import Options
from .._caching import cached_property
from .._data.box import Box
from .._data.tolerance import Tolerance
from .._evaluation.evaluator import Evaluator
from .._linalg.operators.base import Operator
from .._linalg.plan.history import History, Switch
from .._linalg.plan.planner import Planner
from .._linalg.projectors.base import KKTStep
from .._linalg.spaces.team import T
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import SolveFailure
from .._method.barrier.barrier import Barrier
from .._method.barrier.boundary import Boundary
from .._method.barrier.lineariser import BarrierLineariser, curvature_scale
from .._method.barrier.parameter import BarrierParameter
from .._method.barrier.standard_form import StandardForm
from .._method.methods.choice import prepared
from .._method.points.lineariser import Lineariser
from .._method.points.point import Context, Point
from .._steps.tangential import MOST_STEPS, PROBE_STEPS, Tangential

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
        box, row_bounds = (
            Box(np.where(held, at, -np.inf), np.where(held, at, np.inf))
            for held, at in ((active.variables, x), (active.rows, c))
        )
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
                self._point = self._lineariser.switched(self._point, switch.event)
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
        return Tangential(
            gradient, point.hessian.apply, point.projector, nlp.space, rtol, memory, nlp.evaluator.work, review
        )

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
