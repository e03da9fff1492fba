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
FIRST_RADIUS = 3.0
FIRST_TANGENT = 1.0
FIRST_SIGMA = 1e-3
SIGMA_CUT = 0.01
GROW = 4.0
GROW_OK = 1.5
MOST_DEBTS = 4
CONTRACTION = 0.7
AIM = 0.35
PENALTY_DECAY = 0.1
PENALTY_LAMBDA = 1.0
PENALTY_UP = 1.5
BOUND = 10.0
SHRINK_LO, SHRINK_HI = 0.1, 0.5


class DefaultRules(Rules):
    safeguards = True

    def multiplier_bound(self, point: Point, controls: Controls) -> float:
        space, values = self._evaluator.space, point.values
        if values.violation <= self._options.tol:
            return math.inf
        return BOUND * space.dual_norm(point.gradient) * typical_length(space, values.x) / values.violation

    def step(self, composer: Composer, controls: Controls) -> Step:
        length = typical_length(self._evaluator.space, composer.point.values.x)
        first = not controls.radius
        if first or (composer.escaping and not controls.sigma):
            controls.radius = FIRST_RADIUS * length
        normal, longest = composer.normal.safeguarded(controls.radius), controls.radius
        if not controls.sigma:
            subproblem = composer.tangential(normal)
            cauchy = subproblem.cauchy_length()
            reach = max(cauchy, length)
            controls.sigma = FIRST_SIGMA * subproblem.slope / reach / reach
            if cauchy:
                subproblem.converge(controls.sigma, composer.forcing)
            if subproblem.steps and subproblem.curvatures[0] > 0:
                longest = math.inf if not composer.cheap else max(longest, 10 * cauchy)
            else:
                longest = FIRST_TANGENT * length
                controls.sigma = max(controls.sigma, subproblem.sigma_for(longest))
        step = composer.compose(normal, controls.sigma, longest, controls.penalty)
        controls.sigma = step.sigma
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
        rows, space = self._evaluator.multiplier_space, self._evaluator.space
        least = -objective / ((1 - NU) * feasibility) if feasibility > 1e-12 * point.values.violation else 0.0
        price = min(rows.norm(point.multipliers), self.multiplier_bound(point, controls))
        wanted = max(PENALTY_UP * least, PENALTY_LAMBDA * price)
        if wanted <= 0 and point.values.violation > 0:
            wanted = max(abs(objective), EPS * abs(point.values.f)) / point.values.violation or 1.0
        if controls.debts:
            return max(wanted, controls.penalty)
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
        correction = None
        if ratio < ETA_2 and rows.size:
            error = trial.c - step.normal.remainder
            correction = point.projector.least_norm(error, 1e-2)
            left = step.linearised_violation
            if not point.projector.full_rank:
                left = rows.dual_norm(trial.c + point.jacobian.apply(correction))
            hoped = ratio_at(trial.f + space.pair(point.gradient, correction), left)
            verdict = replace(verdict, contraction=space.norm(correction) / step.length, model_ratio=hoped)
        if not controls.debts:
            controls.anchor_f, controls.anchor_violation = here.f, here.violation
        gain = controls.anchor_f - trial.f + penalty * (controls.anchor_violation - trial.violation)
        if gain + noise >= ETA_1 * max(predicted, 0.0) and (verdict.accepted or controls.debts):
            controls.debts = 0
            return replace(verdict, accepted=True)
        if verdict.accepted:
            return verdict
        if correction is None or verdict.model_ratio < ETA_1 or verdict.contraction > CONTRACTION:
            return verdict
        if controls.debts < MOST_DEBTS:
            controls.debts += 1
            return replace(verdict, accepted=True)
        try:
            corrected = self._evaluator.values(trial.x + correction)
        except NonFinite:
            return verdict
        ratio = ratio_at(corrected.f, corrected.violation)
        return replace(verdict, trial=corrected, accepted=True, ratio=ratio) if ratio >= ETA_1 else verdict

    def adapt(self, composer: Composer, step: Step, verdict: Verdict, controls: Controls) -> None:
        longest = max(step.normal.length, step.tangential_length)
        if verdict.accepted:
            if verdict.ratio >= ETA_2:
                growth = GROW
            else:
                growth = min(AIM / max(verdict.contraction, 1e-9), GROW if verdict.model_ratio >= ETA_2 else GROW_OK)
                if verdict.ratio >= 0.25:
                    growth = max(growth, 1.0)
                elif verdict.model_ratio < 0.25:
                    growth = min(growth, 0.7)
            controls.radius = max(growth * longest, controls.radius if growth >= 1 else 0.0)
            if max(verdict.ratio, verdict.model_ratio) >= ETA_2:
                controls.sigma = max(SIGMA_CUT * controls.sigma, 1e-150)
            return
        shrink = SHRINK_HI
        if verdict.trial is None:
            shrink = 0.25
        else:
            if verdict.contraction > 0:
                shrink = min(shrink, AIM / verdict.contraction)
            if verdict.model_ratio < ETA_1:
                shrink = min(shrink, math.sqrt(0.5 / (1 - verdict.model_ratio)))
        controls.radius = max(shrink, SHRINK_LO) * longest
