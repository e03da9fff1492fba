"""The default rules: σ, μ and the radius, each measured in the problem's own units.

The constants were chosen on perturbed starts of small CUTEst problems and on the gallery, where
the counts change little when any one of them is doubled or halved.
"""

import math

from .._linalg.spaces.vectors import EPS
from .._model.differences import typical_length
from .._model.model import Values
from .acceptance import ETA_1, ETA_2, Assessment, model_decreases
from .composite import Composer
from .point import Point
from .rules import Rules, Verdict
from .state import Controls
from .step import Step

# The first normal step is whole if it is within this many typical lengths of x, else this short.
FIRST_NEWTON, FIRST_RADIUS = 3.0, 0.3
# At first the cubic term's slope is this share of the gradient, at the length of a Cauchy step.
FIRST_SIGMA = 1e-3
SIGMA_CUT = 0.01  # After a very good step.
# The radius grows to this multiple of a very good step, or as far as the model's error, taken to
# grow with the length, stays tolerable.
GROW, GROW_MOST, TOLERABLE_ERROR = 4.0, 100.0, 0.2
# Limits on a step after a rejection, as shares of the rejected one.
SHRINK_MOST, SHRINK_LEAST = 0.1, 0.4
# The contraction to aim for; less along negative curvature, where a step always fills its radius.
AIM, BENT_AIM = 0.35, 0.2
# Negative curvature is not followed if it gains less than this share of the penalty that it incurs.
# Along a continuum of minimisers it is an artefact of the multipliers' error, and leads nowhere.
WEAK_CURVATURE = 0.1
# The share of the decrease kept for feasibility, (10), and the margin over the least μ that gives it.
NU, PENALTY_MARGIN = 0.1, 1.5
# μ is at least this share of ‖λ‖, which early estimates overstate, and falls at most tenfold at a time.
PENALTY_SHARE, PENALTY_DECAY = 0.2, 0.1
# A μ this many times larger than it need be may fall without a new low, this many times in a solve.
EXCESSIVE, FREE_FALLS = 30.0, 20
# ‖λ‖‖c‖ in the Hessian is at most this multiple of f's change over a typical length.
MULTIPLIER_BOUND = 10.0
# A violation within this share of tol is left alone: near a singular J, chasing it ruins the multipliers.
REST = 0.3
# Over this share of a typical length, a smooth function is its quadratic model, and any miss is noise.
MINUTE = 1e-8


class DefaultRules(Rules):
    safeguards = True

    def _length(self, point: Point) -> float:
        return typical_length(self._model.space, point.values.x)

    def multiplier_bound(self, point: Point) -> float:
        if point.values.tested_violation <= self._options.tol:
            return math.inf
        return MULTIPLIER_BOUND * point.gradient_norm * self._length(point) / point.values.violation

    def step(self, composer: Composer, controls: Controls) -> Step:
        point, first = composer.point, not controls.radius
        resting, length = point.values.tested_violation <= REST * self._options.tol, self._length(point)
        if first:
            near = resting or composer.normal.newton.length <= FIRST_NEWTON * length
            controls.radius, controls.bent_radius = (FIRST_NEWTON if near else FIRST_RADIUS) * length, length
        normal = composer.normal.none if resting else composer.normal.safeguarded(controls.radius)
        subproblem = composer.tangential(normal)
        if not controls.sigma:
            reach = max(subproblem.cauchy_length(), length)
            controls.sigma = FIRST_SIGMA * subproblem.slope / reach / reach
        # From a feasible start a convex model sets its own scale, however far x0 is from the solution.
        longest = controls.radius if not first else math.inf if resting else length
        if controls.sigma:
            subproblem.converge(controls.sigma, composer.forcing, longest * (controls.norm_ratio or math.inf))
        if subproblem.steps and subproblem.curvatures[0] <= 0:
            longest = min(longest, controls.bent_radius)
            controls.sigma = controls.sigma or subproblem.sigma_for(longest)
            cost = controls.penalty * controls.constraint_curvature
            if -subproblem.curvatures[0] * controls.norm_ratio**2 < WEAK_CURVATURE * cost:
                controls.sigma = max(controls.sigma, subproblem.convexifying_sigma())
        step = composer.compose(normal, controls.sigma, longest, controls.penalty, controls.norm_ratio)
        controls.sigma = step.sigma
        if step.tangential_length:
            controls.norm_ratio = step.regularised_length / step.tangential_length
        if first:
            controls.radius = max(controls.radius, step.tangential_length)
        return step

    def penalty(self, point: Point, step: Step, controls: Controls) -> float:
        """μ may fall, but only finitely often short of a new low of the KKT error, so it cannot cycle."""
        (objective, feasibility), violation = model_decreases(point, step), point.values.violation
        least = -objective / ((1 - NU) * feasibility) if feasibility > 1e-12 * violation else 0.0  # (11)
        price = min(self._model.multiplier_space.norm(point.multipliers), self.multiplier_bound(point))
        wanted = max(PENALTY_MARGIN * least, PENALTY_SHARE * price)
        if wanted <= 0 < violation:
            wanted = controls.penalty or max(abs(objective), EPS * abs(point.values.f)) / violation or 1.0
        error = controls.progress(point, self._options.tol)
        if controls.debts or wanted >= controls.penalty:
            return max(wanted, controls.penalty)
        if error <= 0.9 * controls.error_at_last_fall:
            controls.error_at_last_fall = error
        elif controls.penalty > EXCESSIVE * wanted and controls.free_falls < FREE_FALLS:
            controls.free_falls += 1
        else:
            return controls.penalty
        return max(wanted, PENALTY_DECAY * controls.penalty)

    def judge(self, point: Point, step: Step, trial: Values, controls: Controls) -> Verdict:
        return Assessment(point, step, controls, self._model).verdict(trial, controls.credit)

    def adapt(self, point: Point, step: Step, verdict: Verdict, controls: Controls) -> None:
        """Set the radius; the next step raises σ as far as it must to keep within it."""
        longest = max(step.normal.length, step.tangential_length)
        if not verdict.accepted:
            shrink, usual = _shrinkage(verdict), self._length(point)
            if verdict.trial is not None and step.length <= MINUTE * usual:
                controls.jitter = max(controls.jitter, abs(verdict.trial.f - point.values.f - step.objective_change))
            controls.radius = max(shrink, SHRINK_MOST) * longest
            if shrink < SHRINK_MOST and controls.radius > usual:  # Far out of scale: halve the exponent.
                controls.radius = math.sqrt(controls.radius * usual)
            return
        if verdict.trial is not None and step.length:
            error = self._model.multiplier_space.dual_norm(verdict.trial.c - step.normal.remainder)
            controls.constraint_curvature = 2 * max(error - step.drift - point.noise, 0.0) / step.length / step.length
        growth = min(_growth(verdict), 1.0) if controls.debts else _growth(verdict)
        controls.radius = max(growth * longest, controls.radius if growth >= 1 else 0.0)
        bent = max(BENT_AIM / max(verdict.contraction, EPS), 0.25) * longest
        controls.bent_radius = min(bent, max(growth * longest, controls.bent_radius))
        if max(verdict.ratio, verdict.model_ratio) >= ETA_2:
            # Below the floor, curvature that is only rounding error would give long steps.
            length, ratio = self._length(point), controls.norm_ratio or 1.0
            floor = 1e-12 * point.gradient_norm / length / length / ratio / ratio / ratio
            controls.sigma = min(controls.sigma, max(SIGMA_CUT * controls.sigma, floor, 1e-150))


def _growth(verdict: Verdict) -> float:
    """The contraction grows in proportion to the step, so it tells how long the next may be."""
    aimed = AIM / max(verdict.contraction, EPS)
    if verdict.ratio >= ETA_2:
        return max(GROW, min(aimed, TOLERABLE_ERROR / max(verdict.error, EPS), GROW_MOST))
    growth = min(aimed, GROW if verdict.model_ratio >= ETA_2 and not verdict.on_credit else 1.0)
    if verdict.ratio >= 0.25:
        return max(growth, 1.0)
    return growth if verdict.model_ratio >= 0.25 else min(growth, 0.7)


def _shrinkage(verdict: Verdict) -> float:
    """Interpolate for the step at which the model would have held (Gould, Porcelli and Toint, 2012)."""
    if verdict.trial is None:
        return 0.25
    shrink = min(SHRINK_LEAST, AIM / max(verdict.contraction, EPS))
    if verdict.model_ratio < ETA_1:  # The error is cubic in the length, and the decrease about linear.
        shrink = min(shrink, math.sqrt(0.5 / (1 - verdict.model_ratio)))
    return shrink
