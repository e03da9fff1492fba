"""The default rules' judgement of a trial point: ratio (13) with room for rounding, and second-order corrections."""

import contextlib
import math

from .._linalg.spaces.vectors import EPS, Vector
from .._linalg.spaces.work import NonFinite
from .._model.frozen import replace
from .._model.model import Values
from .point import Point
from .state_solve import corrected_points
from .step import Step, Verdict
from .valley import towards_floor

ETA_1 = 1e-4  # A step is accepted from this ratio ...
ETA_2 = 0.75  # ... and very good from this one.
# A correction longer than its step is no second-order effect.
_LONGEST_CORRECTION = 1.0
# A step that a radius has shortened is a guess, so the test is relaxed for it only if its correction is this short.
_RESTRICTED_CONTRACTION = 0.2
# Corrections towards a state equation end once the violation that is left takes less than this off the ratio.
_NEGLIGIBLE_LOSS = 0.1
_CORRECTIONS, _VALLEY_CORRECTIONS = 2, 3


def _cubic_term(step: Step) -> float:
    """It counts the tangential step only, as the radius already holds the normal one."""
    length = step.regularised_length
    return step.sigma / 3 * length * length * length


def model_decreases(point: Point, step: Step) -> tuple[float, float]:
    """The two parts of (9): the one without π, and the one that π multiplies."""
    return -step.objective_change - _cubic_term(step), point.values.violation - step.linearised_violation


class Assessment:
    """The merit function's view of one step."""

    def __init__(self, point: Point, step: Step, penalty: float, f_noise: float) -> None:
        model = point.model
        self._point, self._step, self._penalty, self._model = point, step, penalty, model
        objective, feasibility = model_decreases(point, step)
        self._predicted = objective + penalty * feasibility
        here, price = point.values, penalty + model.multiplier_space.norm(point.multipliers)
        # Added to both sides of the ratio, which then tends to 1 where the decrease cannot be measured.
        self._noise = (
            4 * f_noise + 20 * (here.f_noise + EPS * penalty * here.violation) + 2 * price * (step.drift + point.noise)
        )

    def _ratio(self, f: float, violation: float) -> float:
        here, expected = self._point.values, max(self._predicted, 0.0) + self._noise
        actual = here.f - f + self._penalty * (here.violation - violation) + self._noise
        return actual / expected if expected > 0 else -math.inf

    def verdict(self, trial: Values, may_relax: bool) -> Verdict:
        point, step, ratio = self._point, self._step, self._ratio(trial.f, trial.violation)
        verdict = Verdict(trial, ratio >= ETA_1, ratio, self._predicted <= 10 * self._noise, 0.0, ratio)
        if self._predicted > self._noise:
            quadratic = self._predicted + _cubic_term(step)
            verdict = replace(verdict, model_error=abs(ratio * self._predicted / quadratic - 1))
        if ratio >= ETA_2 and (point.projector.holds_hessian or not (point.projector.exact or step.restricted)):
            return verdict  # The contraction would cost a solve, and change nothing.
        correction, contraction, left = self._correction(trial)
        hoped = self._ratio(trial.f + self._model.space.pair(point.gradient, correction), left)
        verdict = replace(verdict, contraction=contraction, corrected_ratio=hoped)
        is_curable = hoped >= max(ETA_1, ratio + 0.2) and contraction <= _LONGEST_CORRECTION
        if is_curable and ratio < ETA_2 and point.projector.solves_for_state and not may_relax:
            return self._on_state_equation(verdict, trial, correction)
        has_dense_kkt = point.projector.holds_hessian and point.lineariser.projectors.dense_kkt
        if has_dense_kkt and not verdict.accepted and hoped < ETA_1:
            return self._in_valley(verdict, trial)
        if verdict.accepted or not is_curable:
            return verdict
        if may_relax and (not step.restricted or contraction < _RESTRICTED_CONTRACTION):
            return replace(verdict, accepted=True, relaxed=True)
        return self._corrected(verdict, trial, correction)

    def _correction(self, trial: Values) -> tuple[Vector, float, float]:
        """The second-order correction, its length per length of the step, and the violation it should leave."""
        point, step, space = self._point, self._step, self._model.space
        projector, error = point.projector, trial.c - step.normal.remainder
        correction, solved = projector.least_norm(error, 0.03), projector.full_rank
        moved = max(space.norm(projector.dependent(step.vector)), 1e-3 * step.length)
        if space.norm(correction) > _LONGEST_CORRECTION * moved and step.normal.damping:
            correction, solved = projector.damped(error, step.normal.damping, 0.03), False
        left = step.linearised_violation
        if not solved:
            left = self._model.multiplier_space.dual_norm(trial.c + point.jacobian.apply(correction))
        return correction, space.norm(correction) / moved, left

    def _limited(self, trial: Values, correction: Vector) -> Vector:
        so_far = trial.x - self._point.values.x
        whole = so_far + correction
        clipped = self._point.limiter.clip(whole)
        return correction if clipped is whole else clipped - so_far

    def _corrected(self, verdict: Verdict, trial: Values, correction: Vector) -> Verdict:
        """Evaluate the corrected point, and correct again if that came much closer."""
        ratio = verdict.ratio
        for attempt in range(_CORRECTIONS):
            if attempt:
                correction = self._correction(trial)[0]
            try:
                trial = self._model.values(trial.x + self._limited(trial, correction))
            except NonFinite:
                break
            before, ratio = ratio, self._ratio(trial.f, trial.violation)
            if ratio >= ETA_1:
                return replace(verdict, trial=trial, accepted=True, ratio=ratio)
            if not 1 - ratio < 0.3 * (1 - before):
                break
        return verdict

    def _on_state_equation(self, verdict: Verdict, trial: Values, correction: Vector) -> Verdict:
        """The best of the corrected points."""
        with contextlib.suppress(NonFinite):
            for values in corrected_points(self._point, self._step, trial, correction):
                if (ratio := self._ratio(values.f, values.violation)) > verdict.ratio:
                    verdict = replace(verdict, trial=values, accepted=ratio >= ETA_1, ratio=ratio)
                if self._ratio(values.f, self._step.linearised_violation) - ratio <= _NEGLIGIBLE_LOSS:
                    break
        return verdict

    def _in_valley(self, verdict: Verdict, trial: Values) -> Verdict:
        """The model of f is at fault, perhaps only because a straight step has climbed the side of a curved valley."""
        with contextlib.suppress(NonFinite):
            for _ in range(_VALLEY_CORRECTIONS):
                correction = towards_floor(self._point, self._step, trial)
                if not self._model.space.norm(correction) <= _LONGEST_CORRECTION * self._step.length:
                    break
                trial = self._model.values(trial.x + self._limited(trial, correction))
                if (ratio := self._ratio(trial.f, trial.violation)) >= ETA_1:
                    return replace(verdict, trial=trial, accepted=True, ratio=ratio)
        return verdict
