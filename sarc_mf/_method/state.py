"""Everything that one outer iteration hands to the next, or one solve to the next. The phases of a solve are:

Optimality ── normal steps stop helping ──→ Restoration, which holds a `State` ── the violation is halved ──→ Optimality
Optimality ── tol is met, at negative curvature ──→ LeavingSaddle ── a step is accepted ──→ Optimality
"""

import math
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from .._api.options import Options
from .._api.result import Status
from .._data.records import Factors, Summary, Tolerance, replace
from .._data.saved import PerVariable, Record, Saved, Signed
from .._evaluation.evaluator import Evaluator
from .._linalg.device import is_array
from .._linalg.formulations import History
from .._linalg.operators.base import Operator, named_blocks
from .._linalg.space import EPS, Space, Vector
from .funnel import MeritFunction
from .hessians import Approximation
from .linearise import Lineariser
from .point import Point, Step, Verdict
from .radius import StepControl
from .subproblems import Forcing, Subproblems

# After this many steps in a row disagree with the slopes at their ends, the derivatives are checked by differences.
_SUSPECT_STEPS = 6
# The growth of the multipliers in one step counts this much after the next ...
_FADING = 0.85
# ... or half, if the logarithm of their latest growth is within this.
_STEADY = 0.01
# An objective that has fallen this many times its first size, or an x that has grown so, has no limit.
_ENDLESS = 1e15
# A fall below this share of Σ|gᵢxᵢ| may be only an error of the steps, on an endless face of minima.
_CANCELLED = 1e-6

# Normal steps have stopped helping after this many in a row ...
_POOR_STEPS = 10
# ... promise less than this share of the violation.
_POOR_GAIN = 0.03
# The iteration has stalled after this many steps that rounding hides and that lower no residual.
_IDLE_STEPS = 8

# A residual is at its floor within this many times its noise.
NOISES = 4.0
# The optimality also is at this share of the gradient.
ROUNDING = 1e-13
# A gain shows in f from this multiple of its noise.
_VISIBLE_GAIN = 1e3
# A stricter tolerance gets this many iterations ...
_PATIENCE = 60
# ... and this many that are futile.
_MOST_FUTILE = 3

SETBACKS = (Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)


def _largest_error_bar(point: Point) -> float:
    """That noise in the values can explain. At a greater slope, f shows whether a step gains.

    A difference is also uncertain across a steep bend or a kink, but that is no reason to stop.
    """
    noise = point.values.f_noise + point.multiplier_norm * point.weighted_noise
    return math.sqrt(_VISIBLE_GAIN * noise * max(point.gradient_norm, 1.0) / point.length)


@dataclass(frozen=True)
class Goal:
    """Owns the tolerance that is wanted, and what to fall back on if it proves out of reach."""

    wanted: Tolerance
    is_provisional: bool = False
    fallback: Tolerance | None = None  # One that would do ...
    reserve: Point | None = field(default=None, repr=False)  # ... and a point that has met it. That is not saved.
    steps_left: int | None = None
    futile_steps: int = 0
    has_digits: bool = False  # Whether x was accurate when the tolerance was last met.
    has_settled: bool = False  # For the fallback, at the present point.
    first_slope: float | None = None  # What `rtol` is relative to.

    @classmethod
    def first(cls, options: Options, slope: float) -> Self:
        wanted = options.first_tolerance
        if options.rtol is None:
            return cls(wanted, options.fixed_tol is None)
        optimality = max(options.rtol * slope, options.tol or 1e-300)
        return cls(replace(wanted, optimality=optimality), first_slope=slope)

    @property
    def is_overdue(self) -> bool:
        return self.steps_left == 0 or self.futile_steps >= _MOST_FUTILE

    @staticmethod
    def floors(point: Point) -> tuple[float, float]:
        """The optimality and the violation below which noise hides any gain."""
        return max(NOISES * point.gradient_noise, ROUNDING * point.gradient_norm), NOISES * point.noise

    def aim(self, point: Point) -> Tolerance:
        """What is wanted. A `tol` is in the user's units, and is converted at the rate of this point's residuals."""
        scaling, summary, tol = point.evaluator.scaling, point.summary, point.options.fixed_tol
        if tol is None or scaling.is_identity:
            return self.wanted

        def limit(own: float, users: float, units: Factors) -> float:
            return tol * own / users if own and users else tol * point.space.least(np.atleast_1d(1 / units))

        violation, optimality = summary.reported or (summary.violation, summary.optimality)
        relative = 0.0 if self.first_slope is None else (point.options.rtol or 0.0) * self.first_slope
        own = limit(summary.optimality, optimality, scaling.gradient)
        if is_array(scaling.variables) and not self.has_settled:
            # The user's norm adds up slopes in different units, and hides the blocks whose unit is large.
            own = min(own, max(tol / min(scaling.objective, 1.0), self.floors(point)[0]))
        feasibility = limit(summary.violation, violation, scaling.rows)
        return Tolerance(max(own, relative), feasibility, limit(0.0, 0.0, scaling.variables))

    def in_force(self, point: Point, is_gaining: bool) -> Tolerance:
        """What is wanted, as far as it can be had."""
        wanted, (optimality, feasibility) = self.aim(point), self.floors(point)
        if point.options.fixed_tol is not None:  # The floor is a goal only if tol is all but out of reach.
            is_hopeless = point.summary.error_bar > 0.7 * wanted.optimality
            return replace(wanted, optimality=optimality) if is_hopeless else wanted
        if not self.is_provisional and self.first_slope is None:  # An error in x is chased below that share.
            optimality = NOISES * point.gradient_noise
        if is_gaining:
            optimality -= NOISES * max(point.summary.error_bar - _largest_error_bar(point), 0.0)
        return Tolerance(max(wanted.optimality, optimality), max(wanted.feasibility, feasibility), wanted.distance)

    def tightened(self, optimality: float, feasibility: float) -> Self:
        wanted = Tolerance(optimality, feasibility, self.wanted.distance)
        return replace(self, wanted=wanted, is_provisional=False)

    def with_fallback(self, fallback: Tolerance, reserve: Point | None, has_digits: bool, is_newton: bool) -> Self:
        """Newton's steps from an accurate point go on until they are futile."""
        steps_left = _PATIENCE if self.steps_left is None and not (has_digits and is_newton) else self.steps_left
        return replace(self, fallback=fallback, reserve=reserve, steps_left=steps_left, has_digits=has_digits)

    def without_fallback(self) -> Self:
        return replace(self, fallback=None, reserve=None, steps_left=None, futile_steps=0, has_digits=False)

    def unsettled(self) -> Self:
        """For the next point."""
        return self if self.fallback is None else replace(self, has_settled=False)

    def after_step(self, old: Point, new: Point) -> Self:
        """Newton's step is futile if it neither halves the residuals nor changes the first six digits of f."""
        if self.fallback is None:
            return self
        before, after = (max(each.optimality, each.values.tested_violation) for each in (old, new))
        is_futile = after > before / 2 and math.isclose(new.summary.f, old.summary.f, rel_tol=1e-6)
        futile_steps = self.futile_steps + int(is_futile and new.quasi_newton is None)
        steps_left = None if self.steps_left is None else max(self.steps_left - 1, 0)
        return replace(self, steps_left=steps_left, futile_steps=futile_steps)

    def settled(self, tolerance: Tolerance) -> Self:
        return replace(self, wanted=tolerance, reserve=None, steps_left=None, futile_steps=0, has_settled=True)

    def resumed(self, options: Options, had_tol: bool, slope: float) -> Self:
        """Under options that may have changed. `slope` stands in for the one at the start, if that was not kept."""
        fresh = self.first(options, slope if self.first_slope is None else self.first_slope)
        return self if fresh.is_provisional and not had_tol and self.first_slope is None else fresh


@dataclass(frozen=True)
class Evidence:
    """Owns the grounds for suspecting a saddle, wrong derivatives, or the edge of a function's domain."""

    least_curvature: Signed | None = None
    suspect_steps: int = 0
    non_finite: str | None = None  # The function to blame for the latest rejections.
    multiplier_growth: Signed = 0.0  # The logarithm of their growth, with earlier steps fading.
    degenerate_f: Signed | None = None  # Where multipliers without a limit have been met, and looked past.
    has_returned: bool = False  # To the best point, from a stationary one above it.

    @property
    def doubts_derivatives(self) -> bool:
        return self.suspect_steps >= _SUSPECT_STEPS

    def with_curvatures(self, curvatures: Vector) -> Self:
        """From Ritz values, in rising order."""
        if not curvatures.size or (self.least_curvature is not None and self.least_curvature <= curvatures[0]):
            return self
        return replace(self, least_curvature=float(curvatures[0]))

    def after_trial(self, verdict: Verdict, step: Step | None = None) -> Self:
        """A function is cleared by a finite trial of Algorithm 1's `step`, unless a short radius only kept it so."""
        if verdict.non_finite is not None:
            return replace(self, non_finite=verdict.non_finite)
        cleared = step is not None and not verdict.negligible and not (verdict.accepted and step.restricted)
        return replace(self, non_finite=None) if cleared else self

    def after_move(self, old: Point, new: Point, old_residual: Vector) -> Self:
        """The Lagrangian's change should lie between its slopes at the two ends. That costs no evaluation."""
        space, rows, step = new.nlp.space, new.nlp.multiplier_space, new.values.x - old.values.x
        before, size = old.multiplier_norm, new.multiplier_norm
        growth = min(max(math.log(size / before), -1.0), 1.0) if before and size else 0.0
        kept = _FADING if abs(growth) > _STEADY else 0.5
        self = replace(self, multiplier_growth=kept * self.multiplier_growth + growth)
        by_constraints, first, last = space.totals(
            rows.own_pair(new.values.c - old.values.c, new.multipliers),
            space.own_pair(old_residual, step),
            space.own_pair(new.residual, step),
        )
        change = new.values.f - old.values.f - by_constraints
        noise = 1e3 * (new.values.f_noise + new.weighted_noise * size)
        if max(abs(change), abs(first), abs(last)) <= 10 * noise:
            return self
        suspect = abs(change - (first + last) / 2) > abs(first - last) / 2 + 1e-3 * abs(change) + noise
        return replace(self, suspect_steps=self.suspect_steps + 1 if suspect else 0)

    def in_restoration(self, inner: "Evidence") -> Self:
        """`inner` is that of the elastic problem, whose trial points are the ones that count now."""
        return replace(self, non_finite=inner.non_finite or self.non_finite)

    def past_degenerate(self, f: float) -> Self:
        return replace(self, multiplier_growth=0.0, degenerate_f=f)

    def after_return(self) -> Self:
        return replace(self, has_returned=True)

    def with_derivatives_checked(self) -> Self:
        return replace(self, suspect_steps=0)


@dataclass(frozen=True)
class Origin:
    """Owns what is remembered of the start."""

    f: Signed
    length: float
    x: PerVariable | None  # Kept until Newton's method has been tried from it.

    def spent(self) -> Self:
        return replace(self, x=None)

    def shows_unbounded(self, point: Point) -> bool:
        fall = self.f - point.summary.f
        far = point.length > _ENDLESS * self.length
        deep = fall > 1e5 * _ENDLESS * max(abs(self.f), 1 / point.evaluator.scaling.objective)
        if not (far or deep) or point.values.tested_violation > max(point.tolerance.feasibility, 1e13 * point.rounding):
            return False
        x = point.summary.x
        return fall > _CANCELLED * point.evaluator.space.pair(abs(point.evaluator.gradient(x)), abs(x))


@dataclass(frozen=True)
class Incumbent:
    """Owns the best point so far, which a failed solve returns."""

    summary: Summary

    def after_move(self, point: Point, penalty: float, restoring: bool) -> Self:
        best, latest = self.summary, point.summary
        violation_weight = max(penalty, 2 * point.multiplier_norm)
        better = restoring or latest.f - best.f <= violation_weight * (best.violation - latest.violation)
        return type(self)(latest) if better else self


def _poorness(point: Point, step: Step) -> int:
    """A step counts once more for each power of ten by which it falls short, as multipliers explode in a jam."""
    gain = max(1 - step.linearised_violation / point.values.violation, EPS) if point.values.violation else 1.0
    return 1 + min(max(int(math.log10(_POOR_GAIN / gain)), 0), _POOR_STEPS // 2 - 1)


@dataclass(frozen=True)
class Optimality:
    """Algorithm 1's own steps. It counts the signs that they have stopped working."""

    poor_normal_steps: int = 0
    idle_steps: int = 0
    least_error: float | None = None  # The KKT error after the last step that was not idle.

    @property
    def needs_restoration(self) -> bool:
        return self.poor_normal_steps > _POOR_STEPS

    @property
    def has_stalled(self) -> bool:
        return self.idle_steps >= _IDLE_STEPS

    def after_trial(self, old: Point, new: Point, step: Step, verdict: Verdict) -> "Optimality":
        """`new` is the iterate that stands after the verdict."""
        least = (1 - _POOR_GAIN) * old.values.violation
        is_futile = new.values.f >= old.values.f and new.values.violation > least
        is_poor = (step.linearised_violation > least or is_futile) and not new.is_feasible
        count = self.poor_normal_steps + _poorness(old, step) if is_poor else 0
        own, error = replace(self, poor_normal_steps=count), new.error
        if (verdict.accepted and not verdict.negligible) or own.least_error is None or error < 0.9 * own.least_error:
            return replace(own, idle_steps=0, least_error=error)
        return replace(own, idle_steps=own.idle_steps + 1) if verdict.negligible else own

    def restarted(self) -> Self:
        return replace(self, poor_normal_steps=0, idle_steps=0)

    def on_new_problem(self) -> "Optimality":
        return Optimality(self.poor_normal_steps, 0, self.least_error)

    def at_saddle(self) -> "LeavingSaddle":
        return LeavingSaddle(self.poor_normal_steps, self.idle_steps, self.least_error)


@dataclass(frozen=True)
class LeavingSaddle(Optimality):
    """The point meets tol, and steps follow the negative curvature that the search has found there."""

    def after_trial(self, old: Point, new: Point, step: Step, verdict: Verdict) -> Optimality:
        phase = super().after_trial(old, new, step, verdict)
        return Optimality(phase.poor_normal_steps, phase.idle_steps, phase.least_error) if verdict.accepted else phase


@dataclass(frozen=True)
class Outcome:
    """What one iteration did."""

    accepted: bool
    step_norm: float
    ratio: float
    is_resolved: bool = False  # Whether the gain that it promised was well above the noise in f.
    reduction: float = 1.0  # The factor by which it has lowered the optimality.


@dataclass(frozen=True)
class Ending:
    status: Status
    detail: str = ""


class Loop(Protocol):
    """What restoration needs of a `Run`."""

    evaluator: Evaluator

    def start(self, x: Vector, warm: None) -> "State": ...

    def advance(self, state: "State") -> "State": ...

    def save(self, state: "State") -> Record: ...

    def load(self, saved: Saved) -> "State": ...


@dataclass(frozen=True)
class Restoration:
    """The steps are those of another run, on the elastic problem."""

    first_violation: float
    run: Loop | None = None
    inner: "State | None" = None
    restarts: int = 0

    @property
    def has_converged(self) -> bool:
        return self.inner is not None and self.inner.has_converged

    def restarted(self) -> Self:
        return replace(self, run=None, inner=None, restarts=self.restarts + 1)

    def on_new_problem(self) -> Self:
        return self


Phase = Optimality | Restoration


@dataclass(frozen=True)
class State:
    """Only its caches are ever written to, so an exception leaves the solver where it was."""

    lineariser: Lineariser
    point: Point
    phase: Phase
    control: StepControl
    merit: MeritFunction
    forcing: Forcing
    evidence: Evidence
    origin: Origin
    best: Incumbent
    goal: Goal
    outcome: Outcome | None = None  # Of the step that led here; None if no step could be tried.
    ending: Ending | None = None

    @property
    def penalty(self) -> float:
        """π, which counts as zero until the first step has set it."""
        return self.merit.penalty or 0.0

    @property
    def has_failed(self) -> bool:
        return self.ending is not None and self.ending.status in SETBACKS

    @property
    def has_converged(self) -> bool:
        return self.ending is not None and self.ending.status is Status.CONVERGED

    @property
    def has_stalled(self) -> bool:
        return self.ending is not None and self.ending.status is Status.STALLED

    def ended(self, status: Status, detail: str = "") -> Self:
        return replace(self, ending=Ending(status, detail))

    def restarted(self, radius: float | None = None) -> Self:
        """For going on where earlier steps are no guide."""
        return replace(self, control=self.control.restarted(radius), phase=self.phase.restarted())


class Workspace:
    """A cache. All of it can be made again from the state."""

    def __init__(self) -> None:
        self._subproblems: Subproblems | None = None

    def clear(self) -> None:
        self._subproblems = None

    def keep_only(self, point: Point) -> None:
        """Free the Lanczos bases of other points."""
        if self._subproblems is not None and self._subproblems.point is not point:
            self.clear()

    def subproblems(self, state: State) -> Subproblems:
        """The state's point has been prepared."""
        point = state.point
        if self._subproblems is None or self._subproblems.point is not point:
            self._subproblems = Subproblems(point, state.forcing.tolerances(point), state.lineariser.planner)
        return self._subproblems


def _outline(evaluator: Evaluator, jacobian: Operator) -> tuple[object, ...]:
    """What two problems must share. Patterns and values may differ, as each cache tests those for itself."""
    forms = [(name, block.shape, type(block.matrix)) for name, block in named_blocks(jacobian).items()]
    bounds = evaluator.row_bounds
    return forms, np.flatnonzero(bounds.lower < bounds.upper).tobytes(), evaluator.box is None, evaluator.has_hessian


@dataclass(frozen=True, eq=False)
class SetUp:
    """Orders, factors, hierarchies, recovered matrices and secants."""

    evaluator: Evaluator
    lineariser: Lineariser
    history: History
    quasi_newton: Approximation | None
    outline: tuple[object, ...]

    @classmethod
    def left_by(cls, state: State) -> "SetUp":
        """What has proved slow is remembered. What has failed gets another chance."""
        point, old = state.point, state.point.history
        history = History(slow=old.slow, recovered=old.recovered, is_indefinite=old.is_indefinite)
        outline = _outline(point.evaluator, point.true_jacobian)
        return cls(point.evaluator, state.lineariser, history, point.quasi_newton, outline)

    def handed_to(
        self, fresh: Lineariser, evaluator: Evaluator, jacobian: Operator, rows: Space
    ) -> tuple[Lineariser, History]:
        """For a problem with this first Jacobian. If that is not like this one, it gets nothing."""
        old = self.lineariser
        is_alike = self.outline == _outline(evaluator, jacobian) and type(fresh) is type(old)
        if not evaluator.work.team.all(is_alike and evaluator.scaling.is_like(self.evaluator.scaling)):
            return fresh, History()
        evaluator.recovery = self.evaluator.recovery
        old.planner.turn_to_another_problem(rows)
        return old, self.history

    def stand_in_for(self, fresh: Approximation | None) -> Approximation | None:
        old = self.quasi_newton
        if fresh is None or old is None or type(fresh) is not type(old):
            return fresh
        new = fresh.evaluator
        is_alike = new.space.size == old.evaluator.space.size and new.scaling.is_like(old.evaluator.scaling)
        return fresh.with_pairs_of(old) if new.work.team.all(is_alike) else fresh
