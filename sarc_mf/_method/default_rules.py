"""The default rules: those of the paper, made independent of scale and safeguarded."""

import math
from dataclasses import replace

from .._linalg.vectors import EPS, Vector
from .._linalg.work import NonFinite
from .._model.differences import typical_length
from .._model.evaluator import Values
from .composite import Composer, Step
from .point import Point
from .rules import Rules, Verdict
from .state import Controls

ETA_1, ETA_2 = 1e-4, 0.75
NU = 0.1
FIRST_NEWTON = 3.0
FIRST_RADIUS = 0.3
FIRST_TANGENT = 3.0
FIRST_BENT = 0.5
FIRST_SIGMA = 1e-3
SIGMA_CUT = 0.01
GROW = 4.0
GROW_MAX = 10.0
GROW_OK = 1.5
CONTRACTION = 0.7
AIM = 0.35
BENT_AIM = 0.2
PENALTY_DECAY = 0.1
PENALTY_LAMBDA = 0.2
PENALTY_UP = 1.5
BOUND = 10.0
CORRECT_BELOW = 1e-4
HELD_CREDIT = 0.0
CORRECTIONS = 2
REST = 0.3
SHRINK_LO, SHRINK_HI = 0.1, 0.5


class DefaultRules(Rules):
    safeguards = True

    def multiplier_bound(self, point: Point) -> float:
        space, values = self._evaluator.space, point.values
        if values.violation <= self._options.tol:
            return math.inf
        return BOUND * space.dual_norm(point.gradient) * typical_length(space, values.x) / values.violation

    def step(self, composer: Composer, controls: Controls) -> Step:
        point = composer.point
        length = typical_length(self._evaluator.space, point.values.x)
        first = not controls.radius
        if first:
            near = point.values.violation <= REST * self._options.tol or composer.normal.newton.length <= FIRST_NEWTON * length
            controls.radius = (FIRST_NEWTON if near else FIRST_RADIUS) * length
            controls.bent_radius = FIRST_BENT * length
        resting = point.values.violation <= REST * self._options.tol
        normal = composer.normal.none if resting else composer.normal.safeguarded(controls.radius)
        subproblem = composer.tangential(normal)
        if not controls.sigma:
            reach = max(subproblem.cauchy_length(), length)
            controls.sigma = FIRST_SIGMA * subproblem.slope / reach / reach
        longest = controls.radius
        if first:
            longest = math.inf if point.values.violation <= self._options.tol else FIRST_TANGENT * length
        if controls.sigma:
            subproblem.converge(controls.sigma, composer.forcing, longest * (controls.norm_ratio or math.inf))
        if subproblem.steps and subproblem.curvatures[0] <= 0:
            longest = min(longest, controls.bent_radius)
            controls.sigma = controls.sigma or subproblem.sigma_for(longest)
        step = composer.compose(normal, controls.sigma, longest, controls.penalty, controls.norm_ratio)
        controls.sigma = step.sigma
        if step.tangential_length:
            controls.norm_ratio = step.regularised_length / step.tangential_length
        if first:
            controls.radius = max(controls.radius, step.tangential_length)
        return step

    @staticmethod
    def _decreases(point: Point, step: Step) -> tuple[float, float]:
        length = step.regularised_length
        cubic = step.sigma / 3 * length * length * length
        return -step.objective_change - cubic, point.values.violation - step.linearised_violation

    def penalty(self, point: Point, step: Step, controls: Controls) -> float:
        objective, feasibility = self._decreases(point, step)
        rows = self._evaluator.multiplier_space
        least = -objective / ((1 - NU) * feasibility) if feasibility > 1e-12 * point.values.violation else 0.0
        price = min(rows.norm(point.multipliers), self.multiplier_bound(point))
        wanted = max(PENALTY_UP * least, PENALTY_LAMBDA * price)
        if wanted <= 0 and point.values.violation > 0:
            wanted = controls.penalty or max(abs(objective), EPS * abs(point.values.f)) / point.values.violation or 1.0
        error = max(
            point.optimality / max(controls.largest_optimality, self._options.tol),
            point.values.violation / max(controls.largest_violation, self._options.tol),
        )
        if controls.debts or error > 0.9 * controls.error_at_last_fall or wanted >= controls.penalty:
            return max(wanted, controls.penalty)
        controls.error_at_last_fall = error
        return max(wanted, PENALTY_DECAY * controls.penalty)

    def judge(self, point: Point, step: Step, trial: Values, controls: Controls) -> Verdict:
        here, penalty = point.values, controls.penalty
        rows, space = self._evaluator.multiplier_space, self._evaluator.space
        objective, feasibility = self._decreases(point, step)
        predicted = objective + penalty * feasibility
        price = penalty + rows.norm(point.multipliers)
        noise = 20 * EPS * (abs(here.f) + penalty * here.violation) + 2 * price * (step.drift + point.noise)

        def ratio_at(f: float, violation: float) -> float:
            actual = here.f - f + penalty * (here.violation - violation)
            return (actual + noise) / (max(predicted, 0.0) + noise) if predicted > 0 or noise else -math.inf

        ratio = ratio_at(trial.f, trial.violation)
        verdict = Verdict(trial, ratio >= ETA_1, ratio, predicted <= noise, 0.0, ratio)
        if ratio >= ETA_2 and not (point.projector.exact or step.held):
            return verdict
        correction, contraction, left = self._correction(point, step, trial, 0.1)
        hoped = ratio_at(trial.f + space.pair(point.gradient, correction), left)
        verdict = replace(verdict, contraction=contraction, model_ratio=hoped)
        if ratio >= (CORRECT_BELOW if step.held else ETA_1) or not (hoped >= max(ETA_1, ratio + 0.2) and contraction <= CONTRACTION):
            return verdict
        if controls.credit and (not step.held or HELD_CREDIT > contraction):
            return replace(verdict, accepted=True, on_credit=True)
        for _ in range(int(CORRECTIONS)):
            try:
                corrected = self._evaluator.values(trial.x + correction)
            except NonFinite:
                break
            better = ratio_at(corrected.f, corrected.violation)
            if better >= max(ETA_1, verdict.ratio):
                return replace(verdict, trial=corrected, accepted=True, ratio=better)
            if not 1 - better < 0.3 * (1 - ratio):
                break
            trial, ratio = corrected, better
            correction, _, _ = self._correction(point, step, trial, 0.1)
        return verdict

    def _correction(self, point: Point, step: Step, trial: Values, rtol: float) -> tuple[Vector, float, float]:
        space, projector = self._evaluator.space, point.projector
        error = trial.c - step.normal.remainder
        correction, left = projector.least_norm(error, rtol), step.linearised_violation
        moved = max(space.norm(projector.dependent(step.vector)), 1e-3 * step.length)
        solved = projector.full_rank
        if space.norm(correction) > CONTRACTION * moved and step.normal.damping:
            correction, solved = projector.damped(error, step.normal.damping, rtol), False
        if not solved:
            left = self._evaluator.multiplier_space.dual_norm(trial.c + point.jacobian.apply(correction))
        return correction, space.norm(correction) / moved, left

    def adapt(self, composer: Composer, step: Step, verdict: Verdict, controls: Controls) -> None:
        longest = max(step.normal.length, step.tangential_length)
        contraction = max(verdict.contraction, 1e-9)
        if verdict.accepted:
            if verdict.ratio >= ETA_2:
                growth = min(max(GROW, AIM / contraction), GROW_MAX if abs(verdict.ratio - 1) < 0.05 else GROW)
            else:
                growth = min(AIM / contraction, GROW if verdict.model_ratio >= ETA_2 else GROW_OK)
                if verdict.ratio >= 0.25:
                    growth = max(growth, 1.0)
                elif verdict.model_ratio < 0.25:
                    growth = min(growth, 0.7)
            if verdict.on_credit:
                growth = min(growth, 1.0)
            controls.radius = max(growth * longest, controls.radius if growth >= 1 else 0.0)
            controls.bent_radius = min(max(BENT_AIM / contraction, 0.25) * longest, max(growth * longest, controls.bent_radius))
            if max(verdict.ratio, verdict.model_ratio) >= ETA_2 and controls.sigma:
                space, point = self._evaluator.space, composer.point
                length = typical_length(space, point.values.x)
                floor = 1e-12 * space.dual_norm(point.gradient) / length / length / (controls.norm_ratio or 1.0)**3
                controls.sigma = min(controls.sigma, max(SIGMA_CUT * controls.sigma, floor, 1e-150))
            return
        shrink = SHRINK_HI
        if verdict.trial is None:
            shrink = 0.25
        else:
            shrink = min(shrink, AIM / contraction)
            if verdict.model_ratio < ETA_1:
                shrink = min(shrink, math.sqrt(0.5 / (1 - verdict.model_ratio)))
        length = typical_length(self._evaluator.space, composer.point.values.x)
        controls.radius = max(shrink, SHRINK_LO) * longest
        if controls.radius > FIRST_TANGENT * length and shrink < SHRINK_LO:
            controls.radius = math.sqrt(controls.radius * FIRST_TANGENT * length)
