"""The default merit function, whose penalty follows the multipliers up and down."""

from dataclasses import dataclass
from typing import Self

from .._linalg.spaces.vectors import EPS
from .._model.frozen import replace
from .._model.saved import Record, Saved
from .acceptance import Assessment, model_decreases
from .parts import MeritFunction
from .point import Point
from .step import Step, Verdict

# The share of the decrease kept for feasibility, (10), and the margin over the least π that gives it.
_NU, _MARGIN = 0.1, 1.5
# π is at least this share of ‖λ‖, which early estimates overstate, and falls at most tenfold at a time.
_MULTIPLIER_SHARE, _DECAY = 0.2, 0.1
# A π this many times larger than it need be may fall without a new low of the KKT error, this often in a solve.
_EXCESSIVE, _MOST_RESETS = 30.0, 20
# Over this share of a typical length, a smooth function is its quadratic model, and any miss is noise.
_TINY_STEP = 1e-8


@dataclass(frozen=True)
class AdaptiveMerit(MeritFunction):
    error_at_decrease: float | None = None  # The relative KKT error when the penalty last fell at a new low.
    resets: int = 0  # How often it has fallen without one.
    seen_noise: float = 0.0  # The largest miss of the model of f over a tiny step.
    allowed_noise: float | None = None  # What the ratio tolerates of that, once it has caused a stall.

    def updated(self, point: Point, step: Step, progress: float, watched: bool) -> Self:
        """π may fall, but only finitely often short of a new low of the KKT error, so it cannot cycle."""
        (objective, feasibility), violation = model_decreases(point, step), point.values.violation
        least = -objective / ((1 - _NU) * feasibility) if feasibility > 1e-12 * violation else 0.0  # (11)
        price = point.model.multiplier_space.norm(point.multipliers)
        wanted, penalty = max(_MARGIN * least, _MULTIPLIER_SHARE * price), self.penalty or 0.0
        if wanted <= 0 < violation:
            wanted = penalty or max(abs(objective), EPS * abs(point.values.f)) / violation or 1.0
        if watched or wanted >= penalty:
            return replace(self, penalty=max(wanted, penalty))
        lower = max(wanted, _DECAY * penalty)
        if self.error_at_decrease is None or progress <= 0.9 * self.error_at_decrease:
            return replace(self, penalty=lower, error_at_decrease=progress)
        if penalty > _EXCESSIVE * wanted and self.resets < _MOST_RESETS:
            return replace(self, penalty=lower, resets=self.resets + 1)
        return self

    def judge(self, point: Point, step: Step, may_relax: bool) -> Verdict:
        assert self.penalty is not None
        trial = point.model.values(point.values.x + step.vector)
        may_relax = may_relax and not point.projector.holds_hessian  # A correction costs far less than new factors.
        return Assessment(point, step, self.penalty, self.allowed_noise or 0.0).verdict(trial, may_relax)

    def after(self, point: Point, step: Step, verdict: Verdict) -> Self:
        if verdict.accepted or verdict.trial is None or step.length > _TINY_STEP * point.length:
            return self
        miss = abs(verdict.trial.f - point.values.f - step.objective_change)
        return replace(self, seen_noise=max(self.seen_noise, miss))

    @property
    def noise_seen(self) -> float:
        return self.seen_noise

    def allowing_for_noise(self, point: Point) -> Self | None:
        noisy = self.allowed_noise is None and self.seen_noise > point.values.f_noise
        return replace(self, allowed_noise=self.seen_noise) if noisy else None

    def save(self) -> Record:
        return {
            "penalty": self.penalty,
            "error_at_penalty_decrease": self.error_at_decrease,
            "penalty_resets": self.resets,
            "seen_noise": self.seen_noise,
            "allowed_noise": self.allowed_noise,
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(
            saved.optional("penalty"),
            saved.optional("error_at_penalty_decrease"),
            saved.count("penalty_resets"),
            saved.number("seen_noise"),
            saved.scale("allowed_noise"),
        )
