"""The merit function, and the default rules' test of a trial point: ratio (13) inside a funnel on the violation."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._data.records import Values, replace
from .._data.saved import Positive
from .._linalg.space import EPS, Vector
from .._linalg.team import NonFinite
from .point import Point, Step, Verdict

_MOST_CORRECTIONS = 20
_RTOL = 0.03
# Corrections go on while each is, on average, at most this share of the one before.
_SLOWEST = 0.5

ETA_1 = 1e-4  # A step is accepted from this ratio ...
ETA_2 = 0.75  # ... and very good from this one.
_NU = 0.1  # The share of the decrease that is kept for feasibility, (10).
_MARGIN = 1.5  # Over the least π that gives it.
# π is at least this share of ‖λ‖, which early estimates overstate.
_MULTIPLIER_SHARE = 0.5
# From one step to the next, π ≥ min(_PENALTY_KEPT · old π, _MOST_EXCESS · needed π).
_PENALTY_KEPT = 0.8
_MOST_EXCESS = 1e3
_FIRST_WIDTH = 10.0  # The funnel's first width is this times max(violation, 1).
_NARROWING = 0.5  # Most steps that narrow it keep at least this share.
# Beyond this length of x it widens with the square, or no unbounded curve could be followed ...
_FAR = 1e3
# ... but only for a step from inside it, or from a violation within this share of the constraints' terms.
_RETURNED = 1e-2
# A correction is tried if it is no longer than its step, and should add this much to the ratio.
_WORTHWHILE = 0.2
# A step that a radius has shortened is a guess, so it is relaxed only if its correction is this short.
_RESTRICTED_CONTRACTION = 0.2
# Over this share of a typical length, a smooth function is its quadratic model, and any miss is noise.
_TINY_STEP = 1e-8
# The value of a simulation is taken to be uncertain by this share, or by what tiny steps have shown.
_SOLVER_ERROR = 1e-11


class Trial(NamedTuple):
    """What a kind of step asks of the test of acceptance."""

    measures_contraction: bool  # Even after a very good step. It costs a solve.
    forgives_noise: bool = False  # Whether a step passes if its predicted and actual changes are both below f's error.
    corrections: Callable[[Point, Step, Values], Iterator[Values]] | None = None  # For a step that fails because of f.


@dataclass(frozen=True)
class MeritFunction(ABC):
    """f + π‖c‖. Owns the penalty π, which the paper calls μ, and gives the verdict on a trial point."""

    penalty: float | None = None

    @abstractmethod
    def updated(self, point: Point, step: Step) -> Self:
        """(11), (12)."""

    @abstractmethod
    def judge(self, point: Point, step: Step, how: Trial) -> Verdict:
        """(13). It evaluates the trial point, and `NonFinite` passes through."""

    def after(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """Take note of how well the model predicted f."""
        return self

    def after_restoration(self, violation: float) -> Self:
        """Take note that steps came to a halt at this violation."""
        return self

    @property
    def noise_seen(self) -> float:
        """The largest miss of the model of f over a tiny step."""
        return 0.0


def second_order_correction(point: Point, step: Step, trial: Values) -> tuple[Vector, float, float]:
    """The correction, its length per length of the step, and the violation that it should leave."""
    space, projector, error = point.space, point.projector, trial.c - step.normal.remainder
    correction, is_solved = projector.least_norm(error, _RTOL), projector.full_rank
    moved = max(space.norm(projector.dependent(step.vector)), 1e-3 * step.length)
    if space.norm(correction) > moved and step.normal.damping:
        correction, is_solved = projector.damped(error, step.normal.damping, _RTOL), False
    left = step.linearised_violation
    if not is_solved:
        left = point.multiplier_space.dual_norm(trial.c + point.jacobian.apply(correction))
    return correction, space.norm(correction) / moved, left


def corrected_points(
    point: Point, step: Step, trial: Values, correction: Vector, goes_on: Callable[[Values], bool]
) -> Iterator[Values]:
    """Repeated corrections, from the first, with Anderson's acceleration (1965), while the caller `goes_on`.

    If the constraints are linear in the variables that move, this is GMRES, and converges even where the corrections
    alone would not.
    """
    nlp, space = point.nlp, point.space
    targets: list[Vector] = []
    corrections: list[Vector] = []
    gram = np.zeros((_MOST_CORRECTIONS, _MOST_CORRECTIONS))
    for k in range(_MOST_CORRECTIONS):
        targets.append(trial.x + correction - point.values.x)
        corrections.append(correction)
        lowered = space.lower(correction)
        gram[k, : k + 1] = gram[: k + 1, k] = space.pairs(*((lowered, each) for each in corrections))
        if not 0 < gram[k, k] <= _SLOWEST ** (2 * k) * gram[0, 0]:
            return
        scale = 1 / np.sqrt(gram.diagonal()[: k + 1])
        weights = scale * np.linalg.lstsq(gram[: k + 1, : k + 1] * np.outer(scale, scale), scale, rcond=1e-12)[0]
        terms = (weight * target for weight, target in zip(weights / weights.sum(), targets, strict=True))
        yield (trial := nlp.values(point.values.x + point.limiter.clip(sum(terms, space.zeros()))))
        if not goes_on(trial):
            return
        correction = second_order_correction(point, step, trial)[0]


def _cubic_term(step: Step) -> float:
    """It counts the tangential step only, as the radius already holds the normal one."""
    length = step.regularised_length
    return step.sigma / 3 * length * length * length


def _model_decreases(point: Point, step: Step) -> tuple[float, float]:
    """The two parts of (9): the one without π, and the one that π multiplies."""
    return -step.objective_change - _cubic_term(step), point.values.violation - step.linearised_violation


class _Assessment:
    """The trial points of one step."""

    def __init__(self, point: Point, step: Step, penalty: float, width: float, seen_noise: float) -> None:
        self._point, self._step, self._penalty = point, step, penalty
        self._solver_error = max(_SOLVER_ERROR * abs(point.values.f), 3 * seen_noise)
        here, tolerated = point.values, point.weighted(point.tolerance.feasibility)
        if here.violation <= max(width, _RETURNED * point.weighted_noise / EPS):
            width *= max(point.length / _FAR, 1.0) * max(point.length / _FAR, 1.0)
        self._width = max(width, here.violation, tolerated, 10 * point.weighted_noise)
        self._objective, feasibility = _model_decreases(point, step)
        self._predicted = self._objective + penalty * feasibility
        # Added to both sides of the ratio, which then tends to 1 where the decrease cannot be measured.
        rounding = 20 * (here.f_noise + EPS * penalty * here.violation)
        violation_weight = penalty + point.multiplier_norm
        self._noise = rounding + 2 * violation_weight * (step.drift + point.weighted_noise)

    def _ratio(self, f: float, violation: float) -> float:
        here, expected = self._point.values, max(self._predicted, 0.0) + self._noise
        actual = here.f - f + self._penalty * (here.violation - violation) + self._noise
        return actual / expected if expected > 0 else -math.inf

    def _lowers_f(self, trial: Values) -> bool:
        """That is enough for a step that promises more for f than the violation is worth."""
        here = self._point.values
        return self._objective > self._penalty * here.violation and here.f - trial.f >= ETA_1 * self._objective

    def _passes(self, trial: Values) -> bool:
        is_inside = trial.violation <= self._width
        return is_inside and (self._lowers_f(trial) or self._ratio(trial.f, trial.violation) >= ETA_1)

    def _may_relax(self, trial: Values, contraction: float) -> bool:
        """Whether the next step may be left to make the correction."""
        return trial.violation <= self._width and (not self._step.restricted or contraction < _RESTRICTED_CONTRACTION)

    def _is_within_solver_error(self, trial: Values) -> bool:
        here = self._point.values
        rise = trial.f - here.f + self._penalty * (trial.violation - here.violation)
        return max(self._predicted, rise) <= self._solver_error

    def verdict(self, trial: Values, how: Trial) -> Verdict:
        point, step, ratio = self._point, self._step, self._ratio(trial.f, trial.violation)
        verdict = Verdict(trial, self._passes(trial), ratio, self._predicted <= 10 * self._noise, 0.0, ratio)
        if self._predicted > self._noise:
            quadratic = self._predicted + _cubic_term(step)
            verdict = replace(verdict, model_error=abs(ratio * self._predicted / quadratic - 1))
        if verdict.accepted and ratio >= ETA_2 and not how.measures_contraction:
            return verdict  # The contraction would cost a solve, and change nothing.
        if how.forgives_noise and not verdict.accepted and self._is_within_solver_error(trial):
            return replace(verdict, accepted=True, negligible=True, ratio=1.0)
        if how.corrections is None and not point.multiplier_space.dimension:
            return verdict
        correction, contraction, left = second_order_correction(point, step, trial)
        hoped = self._ratio(trial.f + point.space.pair(point.gradient, correction), left)
        verdict = replace(verdict, contraction=contraction, corrected_ratio=hoped)
        is_worthwhile = hoped >= ETA_1 and (hoped >= ratio + _WORTHWHILE or trial.violation > self._width)
        if how.corrections is not None and not verdict.accepted and hoped < ETA_1:
            return self._corrected(verdict, how.corrections(point, step, trial))
        if verdict.accepted or not (is_worthwhile and contraction <= 1):
            return verdict
        if self._may_relax(trial, contraction):
            return replace(verdict, accepted=True, relaxed=True)
        return self._corrected(verdict, corrected_points(point, step, trial, correction, self._is_violation_to_blame))

    def _corrected(self, verdict: Verdict, points: Iterator[Values]) -> Verdict:
        """The first of the points that passes, if any does."""
        with contextlib.suppress(NonFinite):
            for values in points:
                if self._passes(values):
                    return replace(verdict, trial=values, accepted=True, ratio=self._ratio(values.f, values.violation))
        return verdict

    def _is_violation_to_blame(self, values: Values) -> bool:
        loss = self._ratio(values.f, self._step.linearised_violation) - self._ratio(values.f, values.violation)
        return loss > _WORTHWHILE / 2 or values.violation > self._width


@dataclass(frozen=True)
class Funnel(MeritFunction):
    """After Gould and Toint (2010). Its width outlasts any change of μ or π, so neither can make the iterates cycle."""

    width: Positive | None = None  # The limit on the violation.
    seen_noise: float = 0.0  # The largest miss of the model of f over a tiny step.

    def updated(self, point: Point, step: Step) -> Self:
        (objective, feasibility), violation = _model_decreases(point, step), point.values.violation
        least = -objective / ((1 - _NU) * feasibility) if feasibility > 1e-12 * violation else 0.0  # (11)
        penalty = max(_MARGIN * least, _MULTIPLIER_SHARE * point.multiplier_norm)
        if penalty <= 0 < violation and not point.is_feasible:
            penalty = self.penalty or max(abs(objective), EPS * abs(point.values.f)) / violation or 1.0
        kept = min(_PENALTY_KEPT * (self.penalty or 0.0), _MOST_EXCESS * penalty or math.inf)
        penalty = max(penalty, kept)
        return replace(self, penalty=penalty, width=self.width or _FIRST_WIDTH * max(violation, 1.0))

    def judge(self, point: Point, step: Step, how: Trial) -> Verdict:
        assert self.penalty is not None and self.width is not None
        trial = point.nlp.values(point.values.x + step.vector)
        return _Assessment(point, step, self.penalty, self.width, self.seen_noise).verdict(trial, how)

    def after(self, point: Point, step: Step, verdict: Verdict) -> Self:
        trial = verdict.trial
        if trial is not None and verdict.accepted and trial.f >= point.values.f:
            return replace(self, width=self._narrowed(point.values.violation, trial.violation, verdict))
        if verdict.accepted or trial is None or step.length > _TINY_STEP * point.length:
            return self
        miss = abs(trial.f - point.values.f - step.objective_change)
        return replace(self, seen_noise=max(self.seen_noise, miss))

    def _narrowed(self, before: float, after: float, verdict: Verdict) -> float:
        """The width after a step that has not lowered f, from the violations before and after it."""
        assert self.width is not None
        if verdict.ratio > 0 and after < before:
            return self.width * max(after / before, _NARROWING)
        if verdict.relaxed:
            return math.sqrt(self.width * max(before, after))
        return _NARROWING * self.width + (1 - _NARROWING) * max(before, after)

    def after_restoration(self, violation: float) -> Self:
        return replace(self, penalty=None, width=min(self.width or math.inf, violation))

    @property
    def noise_seen(self) -> float:
        return self.seen_noise
