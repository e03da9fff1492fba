"""What a rule set decides, and the paper's own rules."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._model.model import Model, Values
from .._model.options import Options
from .composite import Composer
from .point import Point
from .state import Controls
from .step import Step


@dataclass(frozen=True)
class Verdict:
    """The judgement of one trial point. `trial` is None if its values were not finite."""

    trial: Values | None
    accepted: bool
    ratio: float
    negligible: bool = False  # Whether rounding hides the predicted decrease.
    contraction: float = 0.0  # The length of the second-order correction, per length of the step.
    model_ratio: float = 0.0  # The ratio that a perfect correction would give.
    error: float = math.inf  # Of the quadratic model, as a share of its predicted decrease.
    on_credit: bool = False


class Rules(ABC):
    """The choices that Algorithm 1 leaves open."""

    safeguards: bool

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options = model, options

    @abstractmethod
    def step(self, composer: Composer, controls: Controls) -> Step:
        """Step 1."""

    @abstractmethod
    def penalty(self, point: Point, step: Step, controls: Controls) -> float:
        """Step 2."""

    @abstractmethod
    def judge(self, point: Point, step: Step, trial: Values, controls: Controls) -> Verdict:
        """Step 3."""

    @abstractmethod
    def adapt(self, point: Point, step: Step, verdict: Verdict, controls: Controls) -> None:
        """Step 4: set σ and the radius."""

    def multiplier_bound(self, point: Point) -> float:
        """The longest multipliers that the Hessian is given."""
        return math.inf


class PaperRules(Rules):
    """Algorithm 1 with equation (77), the constants of section 4, σ₀ = μ₋₁ = 1 and θ = 1."""

    safeguards = False
    ETA_1, ETA_2, NU, TAU_1, TAU_2, LEAST_SIGMA = 0.01, 0.9, 1e-4, 2.0, 1.0, 1e-16

    def step(self, composer: Composer, controls: Controls) -> Step:
        controls.sigma, controls.penalty = controls.sigma or 1.0, controls.penalty or 1.0
        controls.radius = 1 / math.sqrt(controls.sigma)  # (4)
        return composer.compose(composer.normal.scaled(controls.radius), controls.sigma, math.inf, controls.penalty)

    @staticmethod
    def _decreases(point: Point, step: Step) -> tuple[float, float]:
        """The two parts of (9): the one without μ, and the one that μ multiplies."""
        length = math.hypot(step.normal.length, step.regularised_length)
        cubic = step.sigma / 3 * length * length * length
        return -step.objective_change - cubic, point.values.violation - step.linearised_violation

    def penalty(self, point: Point, step: Step, controls: Controls) -> float:
        objective, feasibility = self._decreases(point, step)
        least = -objective / ((1 - self.NU) * feasibility) if feasibility > 0 else 0.0  # (11)
        if controls.penalty < least:  # (12)
            return max(least, self.TAU_1 * controls.penalty, controls.penalty + self.TAU_2)
        return controls.penalty

    def judge(self, point: Point, step: Step, trial: Values, controls: Controls) -> Verdict:
        objective, feasibility = self._decreases(point, step)
        predicted = objective + controls.penalty * feasibility
        actual = point.values.f - trial.f + controls.penalty * (point.values.violation - trial.violation)
        ratio = actual / predicted if predicted > 0 else -math.inf  # (13)
        return Verdict(trial, ratio >= self.ETA_1, ratio)

    def adapt(self, point: Point, step: Step, verdict: Verdict, controls: Controls) -> None:
        if not verdict.accepted:  # (77)
            controls.sigma *= 2
        elif verdict.ratio >= self.ETA_2:
            controls.sigma = max(min(controls.sigma, point.optimality), self.LEAST_SIGMA)
