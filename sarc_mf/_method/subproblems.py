"""The subproblems at one point, how accurately they are solved, and the composite step p = n + t."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._caching import cached_property
from .._data.records import replace
from .._data.saved import Positive
from .._linalg.operators.base import Operator, StoredOperator
from .._linalg.planner import Planner
from .._linalg.space import EPS, Map, Vector, axpby, combined, formula
from .._subproblems.tangential import PROBE_STEPS, SAFE_ERROR, Tangential
from .point import Normal, NormalStep, Point, Step

# Up to this many variables, any call of the user's is taken to be cheap.
SMALL_PROBLEM = 200
# Where each may be a simulation, the checks get this share of those so far ...
_SIMULATED_SHARE = 1 / 3
# ... or else this many.
_FEWEST_SIMULATIONS = 15
# Where it takes iterative solves, the search gets this share of the Lanczos steps so far ...
_SOLVED_SHARE = 0.1
# ... or else this many.
_FEWEST_SOLVES = 4

# The forcing term is _LOOSEST · (KKT error / largest KKT error) ** _POWER.
_LOOSEST = 0.03
_POWER = 0.75
# Inner solves are at least this accurate ...
_LOOSEST_INNER = 1e-2
# ... and have this share of the forcing term.
_INNER_SHARE = 0.3
# After a Lanczos run of more steps than this with iterative solves, accuracy costs more than another iteration would.
_LONG_RUN = 12
# The forcing term is then _LONG_LOOSEST · √(KKT error / largest KKT error), and inner solves are as loose.
_LONG_LOOSEST = 0.1
# An estimate of the condition number falls at most by this factor in an iteration ...
_FADING = 0.3
# ... and is cut off at this.
_MOST_CONDITION = 1e11
# Inexactness is allowed to take up this share of tol.
TOL_SHARE = 0.3

# A looser run would miss the flat directions, which hold most of the error in x.
_ESTIMATE_FORCING = 0.03
# A few very flat directions show only when the rest of the residual is gone. With exact projections the run aims at
# this share ...
_DEEP_FORCING = 1e-9
# ... for this many steps, or for three times as many with an assembled Hessian.
_DEEP_STEPS = 20
# Shifted factors precondition the true Hessian in all but its flat directions, which this many steps reach.
_UNSHIFTED_STEPS = 5
# Lanczos would never move a variable that is exactly on a ridge. It is given this share of the gradient.
_SEED = 1e-6


class Budget(NamedTuple):
    steps: int
    most: int  # While the least curvature is falling fast.


WHOLE_SEARCH = Budget(100, 200)
ITERATIVE_SEARCH = Budget(50, 100)


def has_cheap_products(point: Point, is_simulated: bool) -> bool:
    if isinstance(point.hessian, StoredOperator):
        return True
    if is_simulated:
        return False
    evaluator = point.evaluator
    return evaluator.has_cheap_differences if evaluator.uncertainty.parts else point.space.dimension <= SMALL_PROBLEM


def share_of_simulations(point: Point) -> Budget:
    gradients, products = point.evaluator.functions.gradients, point.work.counts.hessian_products
    spent = gradients + products if point.evaluator.has_hessian else gradients
    steps = max(int(_SIMULATED_SHARE * spent), _FEWEST_SIMULATIONS)
    return Budget(steps, 2 * steps)


def share_of_solves(point: Point) -> Budget:
    return Budget(max(int(_SOLVED_SHARE * point.work.counts.lanczos_steps), _FEWEST_SOLVES), ITERATIVE_SEARCH.most)


class Tolerances(NamedTuple):
    forcing: float  # For Lanczos.
    inner: float  # For the projector's solves.
    final: bool  # Whether this step should be the last.
    is_expensive: bool  # Whether Lanczos runs are long or take cycles, and need not be accurate for the limiter's sake.


@dataclass(frozen=True)
class Forcing:
    """Owns the scales against which progress is measured, and what the latest Lanczos runs have shown."""

    largest_optimality: float = 0.0
    largest_violation: float = 0.0
    lanczos_steps: int = 0
    condition: Positive | None = None  # Of the reduced Hessian, as recent runs have seen it.

    def at(self, point: Point) -> Self:
        optimality = max(self.largest_optimality, min(point.optimality, point.gradient_norm))
        violation = max(self.largest_violation, point.values.tested_violation)
        return replace(self, largest_optimality=optimality, largest_violation=violation)

    def after_run(self, curvatures: Vector) -> Self:
        """From its Ritz values. A short run sees little of the spectrum, so an old estimate fades slowly."""
        seen = float(curvatures[-1] / curvatures[0]) if curvatures.size and curvatures[0] > 0 else 1.0
        condition = min(max(seen, _FADING * (self.condition or 0.0)), _MOST_CONDITION)
        return replace(self, lanczos_steps=curvatures.size, condition=condition)

    def progress(self, point: Point) -> float:
        """The KKT error, relative to the largest so far."""
        optimality = point.optimality / max(self.largest_optimality, point.tolerance.optimality)
        violation = point.values.tested_violation / max(self.largest_violation, point.tolerance.feasibility)
        return max(optimality, violation)

    def tolerances(self, point: Point) -> Tolerances:
        """They tighten as the residuals fall, for superlinear convergence, but never far past tol."""
        tol = point.tolerance.optimality
        enough = TOL_SHARE * tol / max(point.error, tol)
        is_long, progress = self.lanczos_steps > _LONG_RUN and not point.projector.exact, min(self.progress(point), 1.0)
        wanted = max(_LONG_LOOSEST * math.sqrt(progress) if is_long else _LOOSEST * progress**_POWER, 1e-6)
        # Better one tight step than two loose ones. On a quadratic programme a new run would only repeat this one.
        final = wanted <= 10 * enough or point.is_quadratic
        forcing = min(enough, 0.1) if final else wanted
        if (limit := point.limiter.loosest_forcing(point.projector)) is not None:
            forcing = min(forcing, limit)
        inner = min(forcing if is_long else _INNER_SHARE * forcing, _LOOSEST_INNER)
        inner = min(inner, SAFE_ERROR / math.sqrt(self.condition or 1.0))
        return Tolerances(forcing, inner, final, (is_long or point.projector.bounds_condition) and limit is None)


def _goal(point: Point, is_final: bool, dual: Vector, forcing: float, slope: float) -> float:
    """For a Lanczos residual along `dual`: what meets the stopping test, whose norm differs, if that is near."""
    if (residual := point.projector.residual_for(dual)) is None:
        return forcing * slope
    enough = TOL_SHARE * point.tolerance.optimality / point.space.dual_norm(residual)
    return min(max(enough, forcing * slope * (_LOOSEST if is_final else 1.0)), max(forcing, _LOOSEST) * slope)


@formula
def _off_ridges(gradient: Vector, curvature: Vector, seed: float) -> Vector:
    return np.where((gradient == 0) & (curvature < 0), seed, gradient)


class Predictor:
    """Finishes the steps from one point. `forcing` and `floor` limit their drift; `forcing` may be zero."""

    def __init__(self, point: Point, hessian: Operator, forcing: float, floor: float) -> None:
        self.point, self._hessian, self._forcing, self._floor = point, hessian, forcing, floor
        self.values = point.values
        self._space, self._rows = point.space, point.multiplier_space

    def finish(self, step: Step, penalty: float) -> Step:
        """Fill in the predictions, once the step is on the linearised constraints and the limiter allows it."""
        point, violation_weight = self.point, penalty + self.point.multiplier_norm
        step, error = self.predicted(step)
        allowed = self._allowed_drift(step, violation_weight)
        if step.drift > allowed and not point.projector.exact and step.multipliers is None:
            step, _ = self.predicted(self.returned(step, error, allowed))
        return point.limiter.limit(step, self, allowed, violation_weight)

    def predicted(self, step: Step) -> tuple[Step, Vector]:
        """The step with its predictions, and the vector by which c + J p misses its aim."""
        point, rows, vector = self.point, self._rows, step.vector
        aim, image = step.normal.remainder - point.values.c, self._hessian.apply(vector)
        error = point.jacobian.apply(vector) - aim
        axpby(1.0, point.residual, 0.5, image)
        by_step, by_aim, *squares = rows.totals(
            self._space.own_pair(image, vector),
            rows.own_pair(aim, point.multipliers),
            rows.own_dual_square(step.normal.remainder),
            rows.own_dual_square(error),
            self._space.own_square(vector),
        )
        change, (left, drift, length) = by_step + by_aim, (math.sqrt(abs(each)) for each in squares)
        return replace(step, length=length, objective_change=change, linearised_violation=left, drift=drift), error

    def _allowed_drift(self, step: Step, violation_weight: float) -> float:
        """How far c + J p may miss its aim without blurring the merit model (Heinkenschloss and Ridzal, 2014)."""
        if not self._forcing:
            return self._floor
        objective_gain = abs(step.objective_change) / violation_weight if violation_weight > 0 else math.inf
        gain = max(self.point.values.violation - step.linearised_violation, objective_gain)
        return max(self._forcing * gain, self._floor)

    def returned(self, step: Step, error: Vector, allowed: float) -> Step:
        """One more solve returns the step to the linearised constraints."""
        rtol = min(max(0.5 * allowed / step.drift, 1e-8), 0.1)
        return replace(step, vector=step.vector + self.point.projector.least_norm(error, rtol))


class Subproblems:
    """A cache: after a rejection, whatever σ has left alone is used again."""

    def __init__(self, point: Point, tolerances: Tolerances, planner: Planner) -> None:
        self._planner = planner
        self.point, self._space = point, point.space
        self._fixed = fixed = point.options.inner_tol
        self.forcing, self._rtol = fixed or tolerances.forcing, fixed or tolerances.inner
        self._is_expensive, projector = tolerances.is_expensive and not fixed, point.projector
        if not fixed and projector.exact and projector.dimension <= PROBE_STEPS and self._space.dimension <= 1000:
            self.forcing = min(self.forcing, 1e-8)  # Lanczos can span the whole null space at little cost.
        drift = fixed or (0.0 if tolerances.final else self.forcing)
        floor = TOL_SHARE * point.weighted(point.tolerance.feasibility) * (fixed or 1.0)
        self._drift, self._is_final = (drift, floor), tolerances.final
        self.normal = Normal(point.values.c, projector, self._space, point.multiplier_space, self._rtol)
        self._tangential: Tangential | None = None
        self._tangential_for: NormalStep | None = None
        self._unit_product: Vector | None = None
        self.has_searched = self._is_decided = False
        self._to_solution: tuple[Vector, Vector] | None = None
        self._estimate_steps = 0  # Those that were simulations.

    @property
    def _hessian(self) -> Operator:
        assert self.point.hessian is not None
        return self.point.hessian

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.point, self._hessian, *self._drift)

    def release(self) -> None:
        """Free the long vectors before the next point needs its own. No step is asked for after this."""
        self._tangential = self._tangential_for = self._unit_product = None
        self.normal.release()

    def _subproblem(self, gradient: Vector, rtol: float) -> Tangential:
        point, memory = self.point, self.point.options.lanczos_memory
        review = functools.partial(self._planner.review, point.projector, point.hints, point.history)
        hessian, is_free = self._hessian.apply, not (self._fixed or point.options.follows_paper)
        # A barrier's pull on the variables that it holds is more than the stopping test counts.
        goal = functools.partial(_goal, point, self._is_final and point.hints.barrier is None) if is_free else None
        return Tangential(gradient, hessian, point.projector, self._space, rtol, memory, point.work, review, goal)

    def _hessian_times(self, normal: NormalStep) -> Vector:
        """B n. Steps without damping are parallel, so one product serves them all."""
        if normal.damping:
            return self._hessian.apply(normal.vector)
        if self._unit_product is None:
            self._unit_product = self._hessian.apply(normal.vector) / normal.length
        return normal.length * self._unit_product

    def _is_rounding(self, gradient: Vector) -> bool:
        left, whole = self._space.plain_norms(gradient, self.point.gradient)
        return left <= 10 * EPS * whole

    def tangential(self, normal: NormalStep) -> Tangential:
        """Subproblem (6) after this normal step."""
        if self._tangential is None or not (self.has_searched or self._tangential_for is normal):
            point, gradient = self.point, self.point.residual
            if normal.length > 0:
                gradient = combined(np.add, gradient, self._hessian_times(normal))
            if self._is_rounding(gradient):
                gradient = np.zeros_like(gradient)
            elif isinstance(hessian := point.hessian, StoredOperator) and not point.options.follows_paper:
                gradient = _off_ridges(gradient, hessian.diagonal(), _SEED * self._space.plain_norm(gradient))
            if self._is_expensive:  # The violation may call for a tight step when the gradient is all but within tol.
                size = max(self._space.dual_norm(gradient), point.optimality, tol := point.tolerance.optimality)
                self.forcing = max(self.forcing, TOL_SHARE * tol / size)
            self._tangential = None  # Free the old basis first.
            self._tangential, self._tangential_for = self._subproblem(gradient, self._rtol), normal
        return self._tangential

    @property
    def curvatures(self) -> Vector:
        """The Ritz values behind the latest step, in rising order."""
        return np.zeros(0) if self._tangential is None else self._tangential.curvatures

    def search_curvature(self, budget: Budget, is_negative: Callable[[Vector], bool]) -> tuple[Vector, bool]:
        """Ritz values from a Lanczos run with a random start, and whether they settle the curvature's sign.

        Later steps from here follow the least of them.
        """
        if not self.has_searched or self._tangential is None:
            search = self._subproblem(self._space.zeros(), self._fixed or 1e-4)
            steps = max(budget.steps - self._estimate_steps, budget.steps // 2)
            self._is_decided = search.search(steps, budget.most, is_negative)
            self._tangential, self.has_searched = search, True
        return self._tangential.curvatures, self._is_decided

    def to_solution(self, is_simulated: bool) -> tuple[Vector, Vector]:
        """The tangential and the normal part of Newton's step on the problem itself, without any barrier's gradient."""
        if self._to_solution is None:
            self._to_solution = self._newton_parts(is_simulated)
        return self._to_solution

    def _newton_parts(self, is_simulated: bool) -> tuple[Vector, Vector]:
        point, gradient = self.point, self.point.slope
        if self._is_rounding(gradient):
            return self._space.zeros(), self.normal.newton.vector
        projector, c = point.projector, point.values.c
        if projector.is_convex and not projector.exact:  # One digit is enough.
            return projector.newton(gradient, 0 * c).step, projector.newton(0 * gradient, c).step
        if projector.is_flat:  # A shift that is too small to speak of may still dwarf a flat direction's curvature.
            subproblem, sigma = self._error_problem(self._hessian.apply)
            subproblem.deepen(sigma, _DEEP_FORCING, _UNSHIFTED_STEPS, _UNSHIFTED_STEPS)
            if (subproblem.curvatures > 0).all():
                return subproblem.solve(sigma, _ESTIMATE_FORCING)[0], self.normal.newton.vector
        subproblem, sigma = self._error_problem(functools.partial(projector.convexified, self._hessian))
        if is_simulated:
            budget = share_of_simulations(point)
            subproblem.deepen(sigma, _DEEP_FORCING, budget.steps // 2, budget.most)
            self._estimate_steps = subproblem.steps
        elif projector.exact:
            subproblem.converge(sigma, _DEEP_FORCING, most=_DEEP_STEPS * (3 if self._hessian.is_assembled else 1))
        return subproblem.solve(sigma, min(self.forcing, _ESTIMATE_FORCING))[0], self.normal.newton.vector

    def _error_problem(self, hessian: Map) -> tuple[Tangential, float]:
        """With the σ that gives a step as long as x where there is no curvature."""
        point = self.point
        memory, work = point.options.lanczos_memory, point.work
        subproblem = Tangential(point.slope, hessian, point.projector, self._space, self._rtol, memory, work)
        return subproblem, subproblem.slope / point.length**2

    @cached_property
    def newton(self) -> Step:
        """By one solve with the KKT matrix. It counts as a normal step that leaves nothing for a tangential one."""
        point, c = self.point, self.point.values.c
        step, multipliers = point.projector.newton(point.residual, c, point.limiter.newton, self._rtol)
        remainder = np.zeros(c.size) if point.projector.full_rank else c + point.jacobian.apply(step)
        normal = NormalStep(step, self._space.norm(step), remainder, True)
        return Step(step, normal, 0.0, 0.0, 0.0, False, multipliers=multipliers)

    def compose(
        self, normal: NormalStep, sigma: float, radius: float, penalty: float, norm_ratio: float | None = None
    ) -> Step:
        """The step for σ, or for as much more as keeps its tangential part within `radius`."""
        subproblem, least = self.tangential(normal), sigma
        if subproblem.steps and norm_ratio and radius < math.inf:
            sigma = max(sigma, subproblem.sigma_for(radius * norm_ratio))
        tangent, regularised = subproblem.solve(sigma, self.forcing)
        length = self._space.norm(tangent)
        for _ in range(4):
            if not length > 1.2 * radius:
                break
            sigma = max(sigma, subproblem.sigma_for(regularised * radius / length))
            tangent, regularised = subproblem.solve(sigma, self.forcing)
            length = self._space.norm(tangent)
        if self.has_searched and self._space.pair(self.point.residual, tangent) > 0:
            tangent = -tangent
        restricted = sigma > least or not normal.whole or length > 0.8 * radius
        step = Step(combined(np.add, normal.vector, tangent), normal, length, regularised, sigma, restricted)
        return self.predictor.finish(step, penalty)
